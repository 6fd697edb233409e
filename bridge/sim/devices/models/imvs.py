"""The Biffi IMVS2000v2 valve monitor, on a valve that is normally open."""

import struct
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum

from bridge.hart import status
from bridge.hart.commands import PV
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Block, Point
from bridge.sim.devices.common import variable_information, write_assignments
from bridge.sim.devices.device import Answer
from bridge.sim.devices.models.imvs_curves import (
    BAR,
    BREAK_TIME,
    PSI,
    PSI_PER_BAR,
    Curve,
    CurveMemory,
    Graph,
    Origin,
    pressure_at,
)
from bridge.sim.devices.models.valve import Valve
from bridge.sim.devices.replies import WriteErrors, select, take
from bridge.sim.devices.state import ASSIGNMENTS
from bridge.sim.devices.template import ADDITIONAL_STATUS, splice, with_value
from bridge.sim.devices.universal import discarded

U8, U32, ENUM, FLOAT, DATE, TIME = 128, 132, 134, 136, 138, 140
"""The read commands of the parameter families."""

_POSITION, _REQUEST, _PRESSURE_1, _ACTIVE_ALARMS, _COMMON_FAILURE = 0, 1, 2, 5, 16
_PRESSURES, _ALARM_WORDS = (2, 3, 4), (17, 18, 19)
_MANUAL_PST, _CLEAR_LOG, _RESET_ALARMS, _PRESSURE_UNIT = 13, 20, 21, 22
_PRIMARY_CHOICES = frozenset({_POSITION, *_PRESSURES})
_OTHER_CHOICES = frozenset({*range(6), 7, 10, 11, *range(14, 20)})
_TODAY, _TIME_OF_DAY = Block(DATE, b"\0"), Block(TIME, b"\0")
_LOG_LENGTH = 50
_LOG_RESET, _LOG_POWER_ON, _LOG_FIRST_ALARM = 1, 2, 3
_MAINTENANCE_ALARM = 43
_SENSOR_BAR = 10.0


class Result(IntEnum):
    PASSED = 1
    FAILED = 2
    IN_PROGRESS = 3
    CONFIGURATION_ERROR = 4


@dataclass(frozen=True, slots=True)
class Procedure:
    """The codes that belong to one command variable."""

    status: int
    enabled: int
    date: int
    time: int
    origin: Origin | None
    failure_alarm: int

    @property
    def partial(self) -> bool:
        return self.origin in (Origin.BASELINE_PST, Origin.MANUAL_PST)


# A failure is that of a valve that did not move: CAL, CLNM or PSNM, counted through the three alarm words.
_PROCEDURES = {
    6: Procedure(status=7, enabled=12, date=5, time=2, origin=None, failure_alarm=44),
    8: Procedure(status=10, enabled=8, date=6, time=3, origin=Origin.BASELINE, failure_alarm=22),
    9: Procedure(status=11, enabled=8, date=7, time=4, origin=Origin.MAINTENANCE, failure_alarm=22),
    12: Procedure(status=14, enabled=9, date=8, time=5, origin=Origin.BASELINE_PST, failure_alarm=10),
    13: Procedure(status=15, enabled=9, date=9, time=6, origin=Origin.MANUAL_PST, failure_alarm=10),
}


@dataclass(slots=True)
class Run:
    command: int
    home: float
    turn_at: float
    duration: float
    elapsed: float = 0.0


def _log_record(kind: int, active: bool, at: datetime) -> bytes:
    return struct.pack(">4BH2B", kind, active, at.day, at.month, at.year, at.hour, at.minute)


_FIRST_RECORDS = (
    _log_record(20, False, datetime(2024, 2, 3, 14, 25)),
    _log_record(20, True, datetime(2024, 2, 3, 14, 10)),
    _log_record(_LOG_POWER_ON, True, datetime(2024, 1, 15, 8, 0)),
)


class Imvs(Valve):
    parameter_errors = WriteErrors(read_only=6, too_large=6, too_small=6, illegal=6)
    common_practice = frozenset({40, 42, 50, 59, 79, 95})
    burst_commands = frozenset({1, 2, 3, 9, 48})
    hides_write_only = False

    def __init__(self, layout: Layout, address: int, device_id: int, tag: str) -> None:
        super().__init__(layout, address, device_id, tag)
        self.stroke_time = 10.0
        self.fail_next_test = False
        self.curves = CurveMemory()
        self.alarm_log = list(_FIRST_RECORDS)
        self.running: Run | None = None
        self._span_primary()
        self._count_curves()

    @property
    def position(self) -> float:
        return self.variables[_POSITION]

    @position.setter
    def position(self, percent: float) -> None:
        self.put_variable(_POSITION, percent)

    @property
    def alarms(self) -> int:
        """All 48 bits, in the order of Command 48 and of the log's alarm types."""
        return sum((int(self.variables[code]) & 0xFFFF) << 16 * index for index, code in enumerate(_ALARM_WORDS))

    def status_bits(self) -> int:
        faulty = self.alarms or self.extended_status
        saturated = status.CURRENT_SATURATED if self.loop_current() >= 20 else 0
        return super().status_bits() | saturated | (status.MALFUNCTION if faulty else 0)

    def handler(self, command: int) -> Answer | None:
        if command in (DATE, TIME):
            self._show_clock()
        own = {51: self._write_assignments, 54: self._variable_information, 142: self._read_alarm_log}
        if command == 152 and discarded(self):
            return lambda data: data[:2]
        return own.get(command) or self.curves.handler(command) or super().handler(command)

    def get(self, point: Point) -> Value:
        if point.block in (_TODAY, _TIME_OF_DAY):
            self._show_clock()
        return super().get(point)

    def _show_clock(self) -> None:
        now = self.clock
        self.records[_TODAY] = struct.pack(">3BH", 0, now.day, now.month, now.year)
        self.records[_TIME_OF_DAY] = bytes((0, now.hour, now.minute))

    def _write_assignments(self, data: bytes) -> bytes:
        select(take(data, 4)[0] in _PRIMARY_CHOICES and _OTHER_CHOICES.issuperset(data[1:4]))
        return write_assignments(self, data)

    def _variable_information(self, data: bytes) -> bytes:
        properties = 0
        return variable_information(self, data) + bytes((properties,))

    def _read_alarm_log(self, data: bytes) -> bytes:
        (index,) = take(data, 1)
        select(index < _LOG_LENGTH)
        return data[:1] + (self.alarm_log[index] if index < len(self.alarm_log) else bytes(8))

    # Changes

    def record_changed(self, block: Block, old: bytes) -> None:
        record = self.records[block]
        if block == _TODAY:
            self.clock = self.clock.replace(year=int.from_bytes(record[3:5]), month=record[2], day=record[1])
        elif block == _TIME_OF_DAY:
            self.clock = self.clock.replace(hour=record[1], minute=record[2], second=0)
        elif block == ASSIGNMENTS:
            self._span_primary()
        elif block == ADDITIONAL_STATUS and record[14:20] != old[14:20]:
            self._set_alarms(int.from_bytes(record[14:20], "little"), self.alarms)

    def variable_changed(self, code: int, old: float) -> None:
        value = self.variables[code]
        if code in _ALARM_WORDS:
            self._set_alarms(self.alarms, self.alarms ^ (int(value) ^ int(old)) << 16 * _ALARM_WORDS.index(code))
        elif code == _PRESSURE_UNIT and value != old:
            self._change_unit(PSI if value else BAR)
        elif code in _PROCEDURES and value:
            self._start(code)
        elif code == _CLEAR_LOG and value:
            self.alarm_log, self.variables[code] = [], 0
        elif code == _RESET_ALARMS and value:
            self._set_alarms(0, self.alarms)
            self._log(_LOG_RESET, True)
            self.variables[code] = 0

    def restarted(self) -> None:
        if self.running:
            self._finish(self.running, passed=False)
        self._log(_LOG_POWER_ON, True)

    def _log(self, kind: int, active: bool) -> None:
        self.alarm_log = [_log_record(kind, active, self.clock), *self.alarm_log][:_LOG_LENGTH]

    def _set_alarms(self, alarms: int, old: int) -> None:
        for bit in range(45):
            if (alarms ^ old) >> bit & 1:
                self._log(_LOG_FIRST_ALARM + bit, bool(alarms >> bit & 1))
        self.variables |= {code: alarms >> 16 * index & 0xFFFF for index, code in enumerate(_ALARM_WORDS)}
        self.variables |= {_ACTIVE_ALARMS: float(alarms.bit_count()), _COMMON_FAILURE: int(alarms != 0)}
        extended = self.extended_status & 0xFE | alarms >> _MAINTENANCE_ALARM & 1
        record = splice(self.records[ADDITIONAL_STATUS], 6, bytes((extended,)))
        self.records[ADDITIONAL_STATUS] = splice(record, 14, alarms.to_bytes(6, "little"))

    def _change_unit(self, unit: int) -> None:
        if unit == self.curves.unit:
            return
        self.curves.unit = unit
        factor = PSI_PER_BAR if unit == PSI else 1 / PSI_PER_BAR
        for code in _PRESSURES:
            self.variables[code] *= factor
            self.units[code] = unit
        for block, (point, *_) in self.template.blocks.items():
            value = self.get(point)
            if point.device_unit and point.unit_offset is not None and isinstance(value, int | float):
                converted = min(round(value * factor), 5800) if isinstance(value, int) else value * factor
                record = with_value(self.records[block], point, converted)
                self.records[block] = splice(record, point.unit_offset, bytes((unit,)))
        self._span_primary()

    def _in_unit(self, bar: float) -> float:
        return bar * PSI_PER_BAR if self.curves.unit == PSI else bar

    def _span_primary(self) -> None:
        """Section 11: 20 mA is an open valve, or the sensor's highest pressure."""
        self.set_range(self.unit(PV), 0, 100 if self.resolve(PV) == _POSITION else self._in_unit(_SENSOR_BAR))

    # Tests

    def test_itself(self) -> None:
        self._start(_MANUAL_PST)

    def _start(self, command: int) -> None:
        procedure = _PROCEDURES[command]
        if self.running:
            self.variables[command] = int(self.running.command == command)
        elif not self.parameter(ENUM, procedure.enabled):
            self.variables |= {command: 0, procedure.status: Result.CONFIGURATION_ERROR}
        else:
            turn_at = self.parameter(FLOAT, 2, 80) if procedure.partial else 0.0
            self.running = Run(command, self.position, turn_at, 2 * self.stroke_time * max(100 - turn_at, 1) / 100)
            self.variables[procedure.status] = Result.IN_PROGRESS

    def run(self, seconds: float) -> None:
        if (run := self.running) is None:
            return
        run.elapsed += seconds
        share = min(run.elapsed / run.duration, 1)
        self.variables[_REQUEST] = run.turn_at if share < 0.5 else run.home
        self._move(run.home + (run.turn_at - run.home) * (1 - abs(2 * share - 1)))
        if share >= 1:
            passed, self.fail_next_test = not self.fail_next_test, False
            self._finish(run, passed)

    def _move(self, position: float) -> None:
        self.variables |= {_POSITION: position, _PRESSURE_1: self._in_unit(pressure_at(position))}

    def _finish(self, run: Run, passed: bool) -> None:
        procedure, now = _PROCEDURES[run.command], self.clock
        self.running = None
        self._move(run.home)
        self.variables |= {run.command: 0, procedure.status: Result.PASSED if passed else Result.FAILED}
        self.variables[_REQUEST] = run.home
        self.set_parameter(DATE, procedure.date, now.date().isoformat())
        self.set_parameter(TIME, procedure.time, now.time().isoformat("minutes"))
        if not passed:
            self._set_alarms(self.alarms | 1 << procedure.failure_alarm, self.alarms)
        if procedure.origin is None:
            return
        for counter in (4, 5) if procedure.partial else (1, 2):
            count = min(int(self.parameter(U32, counter)) + 1, 1_000_000)
            self.set_parameter(U32, counter, count)
        travel_time = run.duration if procedure.partial else run.duration / 2
        for graph in (Graph.PST,) if procedure.partial else (Graph.FST_CLOSE, Graph.FST_OPEN):
            self.curves.add(Curve(graph, procedure.origin, now, travel_time, run.turn_at, count, passed, self.friction))
        # Section 10.6: each baseline figure is followed by that of the latest test.
        latest = procedure.origin in (Origin.MAINTENANCE, Origin.MANUAL_PST)
        for break_code in (22,) if procedure.partial else (8, 14):
            self.set_parameter(FLOAT, break_code + latest, BREAK_TIME * self.friction)
            self.set_parameter(FLOAT, break_code + 2 + latest, travel_time)
        self._count_curves()
        self.wear_a_stroke()

    def _count_curves(self) -> None:
        self.set_parameter(U8, 5, len(self.curves.full_strokes))
        self.set_parameter(U8, 6, len(self.curves.partial_strokes))
