"""The Biffi ICON3000 actuator: the valve and the command word, which both revisions share. Alone, it is rev. 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import ClassVar, Literal

from bridge.hart import status
from bridge.hart.commands import PV, QV, SV, TV
from bridge.profiles.layout import Layout
from bridge.profiles.model import Block
from bridge.sim.devices.models.icon_history import CLOSING, OPENING, torque_at
from bridge.sim.devices.models.valve import Valve
from bridge.sim.devices.replies import WriteErrors
from bridge.sim.devices.state import LOOP, OUTPUT
from bridge.sim.devices.template import ADDITIONAL_STATUS, splice, with_bit

COMMANDS, STATUS_1, STATUS_2, REQUEST, DEAD_BAND, ALARMS_1, ALARMS_2, WARNINGS = 0, 1, 2, 3, 4, 6, 7, 8
_OPENING_TIME, _CLOSING_TIME, _ESD_ACTION, _ESD_PERCENT, _FAIL_SAFE_ACTION, _FAIL_SAFE_POSITION = 9, 10, 11, 12, 23, 25
_VALVE_ACTUATOR = 91
_VALVE_VARIABLES = frozenset({3, 4, 11, 12, 13, 14, 15, 18, 19, 20, 23, 25, 26})
_ESD_ACTIVE, _INTERLOCK_OPEN_ACTIVE, _INTERLOCK_CLOSE_ACTIVE = 1 << 4, 1 << 8, 1 << 9
_SELECTOR_BITS: dict["Selector", int] = {"remote": 5, "local": 6, "off": 7}
STALL_ALARMS = 1 << 1 | 1 << 2 | 1 << 17 | 1 << 18
# Beside a stall: thermostat, position sensor, main voltage and lost phase.
_HALTING_ALARMS = STALL_ALARMS | 1 << 0 | 1 << 6 | 1 << 8 | 1 << 14

Selector = Literal["remote", "local", "off"]
StatusMap = dict[tuple[int, int], tuple[int, int]]
"""Where Command 48 (byte, bit) repeats a bit of a variable (code, bit)."""


class Command(IntFlag):
    OPEN = 0x001
    CLOSE = 0x002
    STOP = 0x004
    ESD = 0x008
    POSITIONER = 0x010
    INTERLOCK_OPEN = 0x020
    INTERLOCK_CLOSE = 0x040
    PST = 0x080
    BASELINE_PST = 0x100
    FAIL_SAFE = 0x200


class Source(IntEnum):
    """What moves the valve, numbered as in the event log."""

    BUS = 1
    ESD = 4
    FAIL_SAFE = 7
    BUS_REQUEST = 8
    ANALOG_REQUEST = 9
    PST = 17


_DIGITAL_CONTROL = int(Command.OPEN | Command.CLOSE | Command.STOP | Command.POSITIONER)


@dataclass(slots=True)
class PartialStroke:
    home: float
    travel: float
    pause: float
    baseline: bool
    elapsed: float = 0.0


class Icon(Valve):
    parameter_errors = WriteErrors(unknown_code=17, too_large=0, too_small=0, illegal=0)
    common_practice = frozenset({42, 54, 59, 95})
    burst_commands = frozenset({1, 2, 3, 9, 48})
    position_code: ClassVar[int] = SV
    torque_code: ClassVar[int] = TV
    temperature_code: ClassVar[int] = QV
    defined_commands: ClassVar[int] = 0x07F
    status_map: ClassVar[StatusMap] = {(6, 0): (WARNINGS, 5), (8, 6): (ALARMS_1, 8)}

    def __init__(self, layout: Layout, address: int, device_id: int, tag: str) -> None:
        super().__init__(layout, address, device_id, tag)
        self.stroke_time = 20.0
        self.interlock_starts_pst = False
        """Rev. 1 with "Interlock Mode" set to "Advanced"."""
        self.pst: PartialStroke | None = None
        self._selector: Selector = "remote"
        self._memory = 0
        """The memorized Open (1) or Close (-1)."""
        self._direction = 0
        self._set_off_from = 0.0
        self._held = {STATUS_1: 0, STATUS_2: 0}
        """Status bits set from outside. ESD and the interlocks among them act as the hardwired inputs."""
        self.variables |= {COMMANDS: 0, ALARMS_1: 0, ALARMS_2: 0, WARNINGS: 0, REQUEST: 82.1, self.resolve(PV): 0.0}
        self.variables |= {self.position_code: 82.1, self.torque_code: 0.0, self.temperature_code: 23.0}
        self.variables[_ESD_ACTION] = self.variables[_ESD_ACTION] or 1
        self.units.update({self.resolve(PV): 57, self.position_code: 57, self.torque_code: 57})
        self.units[self.temperature_code] = 32
        self.records[LOOP] = bytes((address, 0))
        self.set_range(57, 0, 100)
        # Not write protected, and the analog channel is an input.
        self.records[OUTPUT] = splice(self.records[OUTPUT], 15, bytes((0, 250, 1)))
        self.show()

    @property
    def commands(self) -> int:
        return int(self.variables[COMMANDS])

    @commands.setter
    def commands(self, word: int) -> None:
        self.put_variable(COMMANDS, word)

    @property
    def position(self) -> float:
        return self.variables[self.position_code]

    @position.setter
    def position(self, percent: float) -> None:
        self.put_variable(self.position_code, percent)

    @property
    def selector(self) -> Selector:
        return self._selector

    @selector.setter
    def selector(self, position: Selector) -> None:
        self._selector = position
        self.show()

    @property
    def esd(self) -> bool:
        return bool(self.commands & Command.ESD or self._held[STATUS_1] & _ESD_ACTIVE)

    @property
    def alarmed(self) -> bool:
        return bool(self.variables[ALARMS_1] or self.variables[ALARMS_2])

    @property
    def fail_safe(self) -> bool:
        signal_lost = self.loop_current_mode and self.loop_current() < 2 and self.variables[_FAIL_SAFE_ACTION]
        return self.selector == "remote" and bool(self.commands & Command.FAIL_SAFE or signal_lost)

    def _interlocked(self, direction: int) -> bool:
        command, wired = (
            (Command.INTERLOCK_OPEN, _INTERLOCK_OPEN_ACTIVE)
            if direction > 0
            else (Command.INTERLOCK_CLOSE, _INTERLOCK_CLOSE_ACTIVE)
        )
        return bool(self.commands & command or self._held[STATUS_1] & wired)

    def loop_current(self) -> float:
        """An input, which the control system drives whatever the mode."""
        return 4 + 0.16 * self.variable(PV)

    def classification(self, code: int) -> int:
        return _VALVE_ACTUATOR if code in _VALVE_VARIABLES else super().classification(code)

    def status_bits(self) -> int:
        more = self.records[ADDITIONAL_STATUS]
        # Note 1 to table 6 counts warnings too, though tables 75 and 76 do not.
        malfunction = status.MALFUNCTION if self.alarmed or self.variables[WARNINGS] or more[6] or more[8] else 0
        return malfunction | (0 if self.loop_current_mode else status.CURRENT_FIXED)

    # Changes

    def variable_changed(self, code: int, old: float) -> None:
        if code == COMMANDS:
            self._obey(int(old))
        elif code in self._held:
            self._hold(code, int(old))
        elif code == self.position_code:
            self._set_off_from = self.position
        self.run(0)
        self.show()

    def record_changed(self, block: Block, old: bytes) -> None:
        if block == LOOP:
            self._obey(self.commands)
        elif block == ADDITIONAL_STATUS:
            new = self.records[block]
            for (byte, bit), (code, place) in self.status_map.items():
                if (new[byte] ^ old[byte]) >> bit & 1:
                    self.put_variable(code, with_bit(int(self.variables[code]), place, new[byte] >> bit & 1))
        self.show()

    def restarted(self) -> None:
        self.variables[COMMANDS] = self._memory = 0
        self.pst = None
        self.run(0)
        self.show()

    def _hold(self, code: int, old: int) -> None:
        new = int(self.variables[code])
        raised, cleared = new & ~old, old & ~new
        if code == STATUS_1:
            for position, bit in _SELECTOR_BITS.items():
                if cleared >> bit & 1 and not raised & 0xE0:
                    self._selector = "local" if position == "remote" else "remote"
                if raised >> bit & 1:
                    self._selector = position
            raised &= ~0xE0
        self._held[code] = (self._held[code] | raised) & ~cleared

    def _obey(self, old: int) -> None:
        word = self.commands & self.defined_commands
        if self.loop_current_mode:
            word &= ~_DIGITAL_CONTROL
        self.variables[COMMANDS] = word
        raised, both = word & ~old, Command.OPEN | Command.CLOSE
        if self.loop_current_mode or word & (Command.STOP | Command.POSITIONER) or word & both == both:
            self._memory = 0
        elif raised & both:
            self._memory = 1 if raised & Command.OPEN else -1
        if raised & (Command.PST | Command.BASELINE_PST):
            self.start_pst(baseline=bool(raised & Command.BASELINE_PST))
        elif self.interlock_starts_pst and raised & (Command.INTERLOCK_OPEN | Command.INTERLOCK_CLOSE):
            self.start_pst(baseline=False)

    # The valve

    def run(self, seconds: float) -> None:
        # Section 9.3: only Stop or the end of travel resets the module's memory, so it outlasts an ESD.
        if self.selector != "remote":
            self._memory = 0
        if self.pst:
            self._run_pst(self.pst, seconds)
            return
        target, source = self._target()
        way = 0 if target is None else (target > self.position) - (target < self.position)
        if way and source is not Source.ESD and self._interlocked(way) and not self.interlock_starts_pst:
            way = 0
        if way or self._direction:
            self._turn(way, source)
            if way and target is not None:
                reach = 100 * seconds / self.stroke_time
                arrived = reach >= abs(target - self.position)
                self.variables[self.position_code] = target if arrived else self.position + way * reach
                self._turn(0 if arrived else way, source)
            self.show()
        # The end of travel resets the command that led there.
        if self._memory and self.position == (100 if self._memory > 0 else 0):
            self.variables[COMMANDS] = self.commands & ~int(Command.OPEN if self._memory > 0 else Command.CLOSE)
            self._memory = 0

    def _target(self) -> tuple[float | None, Source]:
        if self.esd and self.variables[_ESD_ACTION] and self.esd_has_priority():
            return self._safe_position(_ESD_ACTION, _ESD_PERCENT), Source.ESD
        if self.selector != "remote" or int(self.variables[ALARMS_1]) & _HALTING_ALARMS:
            return None, Source.BUS
        if self.fail_safe and self.variables[_FAIL_SAFE_ACTION]:
            return self._safe_position(_FAIL_SAFE_ACTION, _FAIL_SAFE_POSITION), Source.FAIL_SAFE
        if self.loop_current_mode or self.commands & Command.POSITIONER:
            request = min(max(self.request, 0.0), 100.0)
            settled = not self._direction and abs(request - self.position) <= self.variables[DEAD_BAND]
            return None if settled else request, Source.ANALOG_REQUEST if self.loop_current_mode else Source.BUS_REQUEST
        return {1: 100.0, -1: 0.0}.get(self._memory), Source.BUS

    @property
    def request(self) -> float:
        return self.variable(PV) if self.loop_current_mode else self.variables[REQUEST]

    def _safe_position(self, action: int, percent: int) -> float | None:
        return {1: 0.0, 2: 100.0, 4: self.variables[percent]}.get(int(self.variables[action]))

    def _turn(self, way: int, source: Source) -> None:
        if way != self._direction:
            if abs(self.position - self._set_off_from) == 100:
                self.variables[_OPENING_TIME if self.position else _CLOSING_TIME] = self.stroke_time
                self.stroked(source)
                self.wear_a_stroke()
            self._direction, self._set_off_from = way, self.position
            self.turned(way, source)
        # Torque is positive in closing.
        torque = self.friction * torque_at(self.position, OPENING if way > 0 else CLOSING)
        self.variables[self.torque_code] = round(-way * torque, 1)

    def start_pst(self, baseline: bool) -> None:
        if not self.pst and not self.pst_obstructed() and self.position in (0, 100):
            self.pst = PartialStroke(self.position, 10, 2, baseline)

    def test_itself(self) -> None:
        self.start_pst(baseline=False)

    def pst_obstructed(self) -> bool:
        return self.selector != "remote" or self.alarmed or self.esd or self.fail_safe

    def _run_pst(self, test: PartialStroke, seconds: float) -> None:
        leg = test.travel * self.stroke_time / 100
        aborted = self.pst_obstructed() or bool(self.commands & Command.STOP)
        test.elapsed += 0 if aborted else seconds
        left = 2 * leg + test.pause - test.elapsed
        outward = -1 if test.home else 1
        out = max(min(test.elapsed, leg, left), 0) / leg
        self.variables[self.position_code] = test.home + outward * test.travel * out
        over = aborted or left <= 0
        self._turn(0 if over else outward if test.elapsed < leg else -outward if left < leg else 0, Source.PST)
        self.pst_went_on(test, min(test.elapsed / (2 * leg + test.pause), 1), aborted)
        if over:
            self.pst = None
            self.wear_a_stroke()
            self.run(seconds if aborted else -left)
        self.show()

    # What rev. 2 adds to

    def esd_has_priority(self) -> bool:
        return self.selector == "remote"

    def turned(self, way: int, source: Source) -> None:
        """The motor has started, reversed or stopped."""

    def stroked(self, source: Source) -> None:
        """The valve has gone from one end to the other."""

    def pst_went_on(self, test: PartialStroke, progress: float, aborted: bool) -> None:
        """A partial-stroke test has reached `progress`, from 0 to 1."""

    def show(self) -> None:
        """Brings the status words and Command 48 into line with the valve and the alarms."""
        position, way, warned = self.position, self._direction, bool(self.variables[WARNINGS])
        ready = self.selector == "remote" and not self.alarmed
        no_open, no_close = self._interlocked(1), self._interlocked(-1)
        positioner = self.loop_current_mode or self.commands & Command.POSITIONER
        first: dict[int, object] = {
            0: position <= 0,
            1: position >= 100,
            2: way < 0,
            3: way > 0,
            4: self.esd or self.pst,
        }
        first |= {_SELECTOR_BITS[self.selector]: True, 8: no_open, 9: no_close, 10: self.fail_safe, 16: ready}
        first |= {18: 0 < position < 100, 29: positioner}
        second = {5: ready and not no_close and position > 0, 6: ready and not no_open and position < 100}
        second |= {16: 0 < position < 100, 17: no_open or no_close, 18: bool(way), 19: self.alarmed, 20: warned}
        self.variables[STATUS_1] = word_of(first) | self._held[STATUS_1]
        self.variables[STATUS_2] = word_of(second) | self._held[STATUS_2]
        more = bytearray(self.records[ADDITIONAL_STATUS])
        for (byte, bit), (code, place) in self.status_map.items():
            more[byte] = with_bit(more[byte], bit, int(self.variables[code]) >> place & 1)
        more[14] = more[14] & 0xF8 | word_of({0: warned, 1: self.alarmed, 2: not ready})
        self.records[ADDITIONAL_STATUS] = bytes(more)


def word_of(bits: Mapping[int, object]) -> int:
    return sum(1 << bit for bit, on in bits.items() if on)
