"""A simulated device on the wire, and the handles by which a test steers it."""

import bisect
import math
import struct
from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import ClassVar, NamedTuple

from bridge.hart import status
from bridge.hart.commands import NOT_USED
from bridge.hart.frame import BROADCAST, Frame, Kind, Master
from bridge.hart.status import Response
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point
from bridge.sim.devices import families, universal
from bridge.sim.devices.burst import BurstMode
from bridge.sim.devices.common import COMMON_PRACTICE
from bridge.sim.devices.replies import Refused, Reply
from bridge.sim.devices.state import EXTENDED_STATUS_BYTE, LONG_TAG, TAG, DeviceState
from bridge.sim.devices.template import ADDITIONAL_STATUS, splice, with_bit, with_value

FOREVER = math.inf
RECORDED_REQUESTS = 2000
_DEVICE_STATUS, _EXTENDED_STATUS = "status/device", "status/extended"

Answer = Callable[[bytes], bytes | Reply]


class Request(NamedTuple):
    command: int
    data: bytes
    master: Master


# Polls repeat, so the records of thousands of devices share a few objects.
_request = lru_cache(maxsize=4096)(Request)


class Device(DeviceState):
    """Serves all that is data in a profile. It has no timer: it moves on when it is told the time."""

    common_practice: ClassVar[frozenset[int]] = frozenset({42, 54, 59})
    """Those of its manual, beside the ones that the profile names."""
    burst_commands: ClassVar[frozenset[int]] = frozenset({1, 2, 3, 9, 33, 48})

    def __init__(self, layout: Layout, address: int, device_id: int, tag: str) -> None:
        super().__init__(layout, address, device_id, tag)
        self.silent = False
        self.busy: float = 0
        """How many more requests get response code 32, or FOREVER."""
        self.delayed: dict[int, float] = {}
        """By command: after code 33, how many repeats of the request get code 34."""
        self.missing_commands: set[int] = set()
        self.requests: deque[Request] = deque(maxlen=RECORDED_REQUESTS)
        self.burst_mode = BurstMode(self, self.burst_commands - ({9} if self.hart_revision < 6 else set()))
        self._plans: list[tuple[float, Callable[[], None]]] = []
        self._started = False
        self._restart_due = False
        self._running: dict[tuple[Master, int], tuple[bytes, float]] = {}
        self._heard = self._answered = self._bursts = 0
        self._log_in_by_default()

    # The wire

    @property
    def bursting(self) -> bool:
        return not self.silent and any(message.on for message in self.burst_mode.messages)

    def respond(self, request: Frame, now: float) -> Frame | None:
        if self.silent or request.kind is not Kind.REQUEST or not self._is_addressed(request):
            return None
        self.advance(now)
        self.master = request.master
        self.requests.append(_request(request.command, request.data, request.master))
        self._heard += 1
        code, data = self._hold_off(request) or self.execute(request.command, request.data)
        self._answered += 1
        device_status = self.device_status(request.master)
        self.cold_start.discard(request.master)
        reply = Frame(
            Kind.REPLY, request.address, request.command, data, request.master, self.bursting, code, device_status
        )
        if self._restart_due:
            self.restart()
        return reply

    def burst(self, master: Master, now: float) -> Frame:
        self.advance(now)
        command, request = self.burst_mode.next_request()
        code, data = self.execute(command, request)
        self._bursts += 1
        return Frame(Kind.BURST, self.long_address, command, data, master, True, code, self.device_status(master))

    def advance(self, now: float) -> None:
        """Brings the device up to `now`. The first call sets its clock going."""
        seconds = max(now - self.now, 0.0) if self._started else 0.0
        self.now, self._started = now, True
        while self._plans and (step := max(self._plans[0][0] - self.uptime, 0.0)) <= seconds:
            self.uptime, seconds = self.uptime + step, seconds - step
            self.run(step)
            self._plans.pop(0)[1]()
        self.uptime += seconds
        self.run(seconds)

    def device_status(self, master: Master) -> int:
        more = self.records[ADDITIONAL_STATUS]
        return (
            self.status_bits()
            | self.forced_status
            | (status.CONFIGURATION_CHANGED if master in self.configuration_changed else 0)
            | (status.COLD_START if master in self.cold_start else 0)
            | (status.MORE_STATUS if any(more) and self.status_seen.get(master) != more else 0)
        )

    def _is_addressed(self, request: Frame) -> bool:
        if len(request.address) == 1:
            return request.command == 0 and request.address[0] == self.address
        ours = request.address == self.long_address
        if request.command == 11:
            return (ours or request.address == BROADCAST) and request.data[:6] == self.records[TAG][:6]
        if request.command == 21 and self.hart_revision >= 6:
            return (ours or request.address == BROADCAST) and request.data[:32] == self.records[LONG_TAG]
        return ours

    def _hold_off(self, request: Frame) -> Reply | None:
        if self.busy > 0:
            self.busy -= 1
            return Reply(Response.BUSY, b"")
        if request.command not in self.delayed:
            return None
        key = (request.master, request.command)
        data, repeats = self._running.pop(key, (None, 0))
        if data != request.data:
            self._running[key] = (request.data, self.delayed[request.command])
            return Reply(Response.DELAYED_INITIATED, b"")
        if repeats > 0:
            self._running[key] = (request.data, repeats - 1)
            return Reply(Response.DELAYED_RUNNING, b"")
        return None

    def execute(self, command: int, data: bytes) -> Reply:
        answer = None if command in self.missing_commands else self.handler(command)
        if answer is None:
            return Reply(Response.NOT_IMPLEMENTED, b"")
        try:
            reply = answer(data)
        except Refused as refusal:
            return Reply(refusal.code, b"")
        return reply if isinstance(reply, Reply) else Reply(Response.SUCCESS, reply)

    def handler(self, command: int) -> Answer | None:
        """What answers `command`. A device type puts its own commands first."""
        template = self.template
        if standard := (universal.HART_5 if self.hart_revision < 6 else universal.HART_6).get(command):
            return partial(standard, self)
        if command in template.request_sizes:
            return partial(families.read_parameter, command, self)
        if command in template.reads_of:
            return partial(families.write_parameter, command, self)
        listed = command in self.common_practice or command in self.profile.commands
        listed |= command == 39 and self.eeprom is not None
        if command in COMMON_PRACTICE:
            implied = command == self.profile.variable_command or command in template.variable_writes
            return partial(COMMON_PRACTICE[command], self) if listed or implied else None
        if command in template.variable_writes:
            return partial(families.write_variable, self)
        if listed:
            return {42: self._reset, 95: self._statistics}.get(command)
        return self.burst_mode.handler(command)

    def _reset(self, data: bytes) -> bytes:
        self.restart_after_reply()
        return b""

    def restart_after_reply(self) -> None:
        self._restart_due = True

    def _statistics(self, data: bytes) -> bytes:
        return struct.pack(">3H", self._heard & 0xFFFF, self._answered & 0xFFFF, self._bursts & 0xFFFF)

    # Steering

    def later(self, seconds: float, happen: Callable[[], None]) -> None:
        """On the device's own time."""
        bisect.insort(self._plans, (self.uptime + seconds, happen), key=lambda plan: plan[0])

    def change_at_panel(self, key: str, value: Value) -> None:
        """As a technician would, on a device that counts that as a change of its configuration."""
        self[key] = value
        self.note_change()

    def restart(self) -> None:
        """A power cycle. The configuration, burst mode included, is kept."""
        self._restart_due = False
        self.cold_start.update(Master)
        self.status_seen.clear()
        self._running.clear()
        self._heard = self._answered = self._bursts = 0
        self.fixed_current = None
        self.restore_from_eeprom()
        self._log_in_by_default()
        self.restarted()

    def _log_in_by_default(self) -> None:
        if login := self.profile.login:
            self.user_level = login.default
            self.store(self.template.points[login.user], login.default)

    def received(self, command: int) -> list[bytes]:
        """The data of each recorded request for `command`, oldest first."""
        return [request.data for request in self.requests if request.command == command]

    def alarm(self, key: str, active: bool = True) -> None:
        """Raises or clears an alarm bit, wherever the device shows it."""
        if self.point(key).type is not ValueType.BOOL:
            raise ValueError(f"{key} is not a bit")
        self[key] = active

    def point(self, key: str) -> Point:
        """By its path, or by its source, such as "dv:29"."""
        if key not in self.template.points:
            raise KeyError(f"{self.profile.name} has no point {key!r}")
        return self.template.points[key]

    def __getitem__(self, key: str) -> Value:
        point = self.point(key)
        word = point.word or point
        shared = {_DEVICE_STATUS: self.device_status(Master.PRIMARY), _EXTENDED_STATUS: self.extended_status}
        if word.path in shared:
            return bool(shared[word.path] >> (point.bit or 0) & 1) if point.word else shared[word.path]
        if point.source.startswith("0:") and point.type is not ValueType.STRING:
            value: int = getattr(self, point.path.removeprefix("identity/"))
            return value
        return self.get(point)

    def __setitem__(self, key: str, value: Value) -> None:
        """A change in the process or at the local panel: no limits, no user level, no "configuration changed"."""
        point = self.point(key)
        if point.word:
            if value not in (0, 1):
                raise ValueError(f"{point.path} is true or false, not {value!r}")
            word = self.forced_status if point.word.path == _DEVICE_STATUS else self[point.word.path]
            self._set(point.word, with_bit(int(word or 0), point.bit or 0, value))
        else:
            numbers = {label: number for number, label in (point.options or {}).items()}
            self._set(point, numbers.get(value, value) if isinstance(value, str) else value)

    def _set(self, point: Point, value: Value) -> None:
        textual = point.type in (ValueType.STRING, ValueType.DATE, ValueType.TIME, ValueType.DATETIME)
        expected = str if textual else (int, float) if point.type is ValueType.FLOAT else int
        if value is None or not isinstance(value, expected):
            raise ValueError(f"{point.path} takes a value of type {point.type}, not {value!r}")
        if point.path == _DEVICE_STATUS:
            self.forced_status = int(value) & 0xFF
        elif point.path == _EXTENDED_STATUS:
            record = splice(self.records[ADDITIONAL_STATUS], EXTENDED_STATUS_BYTE, bytes((int(value),)))
            self.put_record(ADDITIONAL_STATUS, record)
        elif point.block and point.block in self.records:
            self.put_record(point.block, with_value(self.records[point.block], point, value))
        elif point.variable is not None and isinstance(value, int | float) and self.unit(point.variable) != NOT_USED:
            if point.codec:
                point.codec.encode(value)  # raises for what the device could not send
            self.put_variable(point.variable, value)
        else:
            raise KeyError(f"{point.path} cannot be set on the device")
