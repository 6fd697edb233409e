"""The curves of an IMVS2000, laid out as in sections 8.3.24 to 8.3.61 of its manual."""

import struct
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from functools import partial

from bridge.sim.devices.device import Answer
from bridge.sim.devices.replies import select, take

BAR, PSI = 6, 7
"""The manual's unit codes. HART's own table has them the other way round."""
PSI_PER_BAR = 14.503774
BREAK_TIME = 0.4
SUPPLY, BACK_PRESSURE, PROCESS_PRESSURE = 6.2, 0.1, 42.5
"""In bar, with the valve open."""

_FST, _PST, _SLOT = range(3)
_CAPACITY, _SLOTS, _SAMPLES, _PARTS, _PART_SIZE = 50, 20, 351, 7, 50
_FIRST_SAMPLES_COMMAND, _CHANNELS = 154, 5
_HEADER = struct.Struct(">5BH4BIB6f2IHIfB")


class Graph(IntEnum):
    FST_CLOSE = 0
    FST_OPEN = 1
    PST = 2
    EMPTY = 3


class Origin(IntEnum):
    BASELINE = 1
    MAINTENANCE = 2
    BASELINE_PST = 5
    MANUAL_PST = 6


def pressure_at(position: float) -> float:
    """The cylinder pressure, in bar, that holds the valve against its spring."""
    return SUPPLY * min(max(position, 0), 100) / 100


@dataclass(frozen=True, slots=True)
class Curve:
    graph: Graph
    origin: Origin
    time: datetime
    travel_time: float
    set_point: float
    count: int
    passed: bool = True
    friction: float = 1.0

    @property
    def break_time(self) -> float:
        return BREAK_TIME * self.friction

    @property
    def break_pressure(self) -> float:
        """More air has to leave before the spring moves a valve that sticks, and more has to enter to open it."""
        return 0.8 * SUPPLY * (self.friction if self.graph is Graph.FST_OPEN else 1 / self.friction)

    @property
    def sampling_ms(self) -> int:
        return max(round(1000 * (self.break_time + self.travel_time) / (_SAMPLES - 1)), 1)

    def position(self, sample: int) -> float:
        share = min(max((sample * self.sampling_ms / 1000 - self.break_time) / self.travel_time, 0), 1)
        if self.graph is Graph.PST:
            return 100 - (100 - self.set_point) * (1 - abs(2 * share - 1))
        return 100 * (share if self.graph is Graph.FST_OPEN else 1 - share)

    def sample(self, channel: int, index: int, scale: float) -> float:
        position = self.position(index)
        first, second = scale * pressure_at(position), scale * BACK_PRESSURE
        return (first, second, scale * PROCESS_PRESSURE, position, first - second)[channel]


_COMMISSIONED = datetime(2024, 1, 15, 8, 0)


class CurveMemory:
    """The selection is one for the whole device: either master changes it for both."""

    def __init__(self) -> None:
        self.selection = bytes((1, _FST))
        self.unit = BAR
        self.full_strokes = [Curve(graph, Origin.BASELINE, _COMMISSIONED, 10, 0, 1) for graph in map(Graph, (0, 1))]
        self.partial_strokes = [Curve(Graph.PST, Origin.BASELINE_PST, _COMMISSIONED, 16, 20, 1)]

    def add(self, curve: Curve) -> None:
        """The baselines come first, and then the rest from the most recent on."""
        curves, baselines = (self.partial_strokes, 1) if curve.graph is Graph.PST else (self.full_strokes, 2)
        if curve.origin in (Origin.BASELINE, Origin.BASELINE_PST):
            curves[curve.graph is Graph.FST_OPEN] = curve
        else:
            curves.insert(baselines, curve)
            del curves[_CAPACITY:]

    def handler(self, command: int) -> Answer | None:
        if 0 <= command - _FIRST_SAMPLES_COMMAND < _CHANNELS * _PARTS:
            return partial(self._samples, *divmod(command - _FIRST_SAMPLES_COMMAND, _PARTS))
        return {151: self._selected, 152: self._select, 153: self._header}.get(command)

    def _selected(self, data: bytes) -> bytes:
        return self.selection

    def _select(self, data: bytes) -> bytes:
        number, kind = take(data, 2)
        stored = {_FST: len(self.full_strokes), _PST: len(self.partial_strokes), _SLOT: _SLOTS}
        select(1 <= number <= stored.get(kind, 0))
        self.selection = data[:2]
        return self.selection

    def _curve(self) -> Curve | None:
        """The slots are filled at the local panel only, so here they are empty."""
        number, kind = self.selection
        curves = {_FST: self.full_strokes, _PST: self.partial_strokes}.get(kind, [])
        return curves[number - 1] if 1 <= number <= len(curves) else None

    def _header(self, data: bytes) -> bytes:
        curve = self._curve()
        if curve is None:
            return bytes((self.selection[0], Graph.EMPTY)).ljust(_HEADER.size, b"\0")
        at = curve.time
        when = (at.day, at.month, at.year, at.hour, at.minute, at.second)
        pressures = (0, SUPPLY, BACK_PRESSURE, PROCESS_PRESSURE, PROCESS_PRESSURE, curve.break_pressure)
        times = (round(1000 * curve.break_time), round(1000 * curve.travel_time))
        return _HEADER.pack(
            *(self.selection[0], curve.graph, curve.origin, *when, 1 if curve.passed else 2, curve.sampling_ms),
            *(self.unit, *(self._scale * bar for bar in pressures), *times, _SAMPLES, curve.count, curve.set_point, 1),
        )

    @property
    def _scale(self) -> float:
        return PSI_PER_BAR if self.unit == PSI else 1.0

    def _samples(self, channel: int, part: int, data: bytes) -> bytes:
        curve = self._curve()
        indices = range(part * _PART_SIZE, _SAMPLES if part == _PARTS - 1 else (part + 1) * _PART_SIZE)
        return b"".join(struct.pack(">f", curve.sample(channel, i, self._scale) if curve else 0) for i in indices)
