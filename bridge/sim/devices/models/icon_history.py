"""The curves and logs of an ICON3000 rev. 2, laid out as in sections 8.3.20 to 8.3.39 of its manual."""

import math
import struct
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial

from bridge.hart import values
from bridge.sim.devices.device import Answer
from bridge.sim.devices.replies import select, take

OPENING, CLOSING = 0, 1
"""The types of a full-stroke curve."""
PST_PASSED, PST_RESET = 0x01, 0x10

_NO_TIME = bytes((6, 2, 236)) + ((6 * 3600 + 28 * 60 + 15) * values.TICKS_PER_SECOND).to_bytes(4)
_COMMISSIONED = datetime(2024, 1, 15, 8, 0)
_TEMPERATURES = (23, 24, 31, 25)
"""Electronics, terminal board, motor and EFS card."""
_VOLTS = 400
_SAMPLES_PER_PART = 17


def stamp(moment: datetime) -> bytes:
    return values.encode_date(moment.date()) + values.encode_time(moment.time())


@dataclass(frozen=True, slots=True)
class Curve:
    header: bytes
    """The header's reply, from the date on."""
    samples: bytes


def stroke_curve(moment: datetime, direction: int, seconds: float, friction: float = 1.0) -> Curve:
    """The torque at each percent of position."""
    header = stamp(moment) + struct.pack(">3b2H", *_TEMPERATURES[:3], _VOLTS, min(round(seconds), 0xFFFF))
    return Curve(header, struct.pack(">102H", *(round(friction * torque_at(at, direction)) for at in range(101)), 0))


def torque_at(position: float, direction: int) -> float:
    """Highest where the valve leaves or enters its seat."""
    position = min(max(position, 0), 100)
    return 24 + (38 if direction == OPENING else 30) * math.exp(-position / 6) + 3 * math.sin(position / 9)


def pst_curve(moment: datetime, from_open: bool, travel: int, stroke_time: float, mode: int) -> Curve:
    """The time at which each percent was reached, going out (51 samples) and coming back (50)."""
    step = stroke_time / 100
    out = [0.2 + step * at if at <= travel else 0.0 for at in range(51)]
    back = [0.2 + step * (travel - at) if at <= travel else 0.0 for at in range(1, 51)]
    passed, duration = 1, 0.2 + step * travel
    fields = (*_TEMPERATURES, _VOLTS, passed, not from_open, duration, duration, 0.4, travel, mode, PST_PASSED, 0)
    return Curve(stamp(moment) + struct.pack(">4bH2B3f3BI", *fields), struct.pack(">102f", *out, *back, 0))


def fail_safe_curve(moment: datetime, closing: bool, seconds: float) -> Curve:
    header = stamp(moment) + struct.pack(">4bH2B", *_TEMPERATURES, _VOLTS, 0, not closing)
    return Curve(header, struct.pack(">102f", *(0.1 + seconds * at / 100 for at in range(101)), 0))


@dataclass(slots=True)
class Curves:
    """Curve 0 is the reference, and 1 the most recent."""

    capacity: int
    header_size: int
    reference: Curve | None
    recent: list[Curve]

    def add(self, curve: Curve) -> None:
        self.recent = [curve, *self.recent][: self.capacity]

    def get(self, number: int) -> Curve | None:
        select(number <= self.capacity)
        if number == 0:
            return self.reference
        return self.recent[number - 1] if number <= len(self.recent) else None

    def header(self, number: int) -> bytes:
        curve = self.get(number)
        return curve.header if curve else _NO_TIME.ljust(self.header_size, b"\xff")

    def part(self, number: int, index: int) -> bytes:
        """68 bytes: 34 torques or 17 times."""
        curve, size = self.get(number), 4 * _SAMPLES_PER_PART
        return curve.samples[index * size : (index + 1) * size] if curve else b"\xff" * size


@dataclass(slots=True)
class Log:
    """Record 1 is the most recent."""

    capacity: int
    empty: bytes
    records: list[bytes] = field(default_factory=list)

    def add(self, record: bytes) -> None:
        self.records = [record, *self.records][: self.capacity]

    def read(self, data: bytes) -> bytes:
        number = int.from_bytes(take(data, 2))
        select(1 <= number <= self.capacity)
        return data[:2] + (self.records[number - 1] if number <= len(self.records) else self.empty)


def _day(number: int) -> datetime:
    return _COMMISSIONED + timedelta(days=number)


def _connection(moment: datetime, level: int, host: bytes, operator: bytes) -> bytes:
    return bytes((level,)) + host.ljust(48, b"\0") + operator.ljust(24, b"\0") + bytes(9) + stamp(moment)


_STROKES = [[stroke_curve(_day(day), kind, 20) for day in (0, 60, 30)] for kind in (OPENING, CLOSING)]
_PSTS = [pst_curve(_day(day), True, 10, 20, 2) for day in (0, 45)]
_FAIL_SAFE = fail_safe_curve(_day(0), True, 4)
_EVENTS = [stamp(_day(day)) + bytes((code, source, 0, 0)) for day, code, source in ((60, 1, 1), (30, 2, 3), (0, 0, 21))]
_SAMPLES = [stamp(_day(day)) + struct.pack(">2b2H", 22 + day, 30 + day, _VOLTS, 0) for day in (3, 2, 1)]
_ALARMS = [stamp(_day(41)) + bytes((12,)), stamp(_day(12)) + bytes((2,))]
_WARNINGS = [stamp(_day(40)) + bytes((4,))]
_CONNECTIONS = [_connection(_day(0), 2, b"SERVICE-LAPTOP", b"COMMISSIONING")]
_NO_SAMPLE = _NO_TIME + b"\xff" * 6


class History:
    def __init__(self) -> None:
        self.strokes = [Curves(100, 14, curves[0], curves[1:]) for curves in _STROKES]
        self.psts = Curves(16, 34, _PSTS[0], _PSTS[1:])
        self.fail_safes = Curves(16, 15, _FAIL_SAFE, [])
        self.events = Log(128, _NO_TIME + b"\xff" * 4, list(_EVENTS))
        self.recorder = Log(256, _NO_SAMPLE, list(_SAMPLES))
        self.t_recorder = Log(256, _NO_SAMPLE, _SAMPLES[:2])
        self.alarms = Log(64, _NO_TIME + b"\xff", list(_ALARMS))
        self.warnings = Log(64, _NO_TIME + b"\xff", list(_WARNINGS))
        self.connections = Log(8, b"\xff" * 82 + _NO_TIME, list(_CONNECTIONS))
        self.memory_mode = 0
        self.sample_interval = 60

    def handler(self, command: int) -> Answer | None:
        handlers: dict[int, Answer] = {
            148: self._stroke_header,
            149: self._stroke_samples,
            150: partial(_header, self.psts),
            151: partial(_samples, self.psts, 0),
            152: partial(_samples, self.psts, 3),
            153: partial(_header, self.fail_safes),
            154: partial(_samples, self.fail_safes, 0),
            155: partial(_samples, self.fail_safes, 3),
            156: partial(self._log_header, self.events),
            157: self.events.read,
            158: partial(self._log_header, self.recorder),
            159: self.recorder.read,
            160: partial(self._log_header, self.t_recorder),
            161: self.t_recorder.read,
            164: self._counts,
            165: self.alarms.read,
            166: self.warnings.read,
            167: self._connection,
        }
        return handlers.get(command)

    def _stroke_header(self, data: bytes) -> bytes:
        number, kind = take(data, 2)
        select(kind <= CLOSING)
        return data[:2] + self.strokes[kind].header(number)

    def _stroke_samples(self, data: bytes) -> bytes:
        transaction, number, kind = take(data, 3)
        select(transaction <= 2 and kind <= CLOSING)
        return data[:3] + self.strokes[kind].part(number, transaction)

    def _log_header(self, log: Log, data: bytes) -> bytes:
        interval = b"" if log is self.events else self.sample_interval.to_bytes(2)
        return len(log.records).to_bytes(2) + stamp(_COMMISSIONED) + bytes((self.memory_mode,)) + interval

    def _counts(self, data: bytes) -> bytes:
        return struct.pack(">3H", *(len(log.records) for log in (self.alarms, self.warnings, self.connections)))

    def _connection(self, data: bytes) -> bytes:
        transaction = take(data, 3)[0]
        select(transaction <= 1)
        record = self.connections.read(data[1:])[2:]
        return data[:3] + (record[49:] if transaction else record[:49])


def _header(curves: Curves, data: bytes) -> bytes:
    return take(data, 1) + curves.header(data[0])


def _samples(curves: Curves, first_part: int, data: bytes) -> bytes:
    transaction, number = take(data, 2)
    select(transaction <= 2)
    return data[:2] + curves.part(number, first_part + transaction)
