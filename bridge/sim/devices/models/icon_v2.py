"""The ICON3000v2 (device revision 2): its further variables, command codes, clock, tests and card reports."""

from datetime import datetime

from bridge.hart.status import Response
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Block, Point
from bridge.sim.devices.common import write_assignments
from bridge.sim.devices.device import Answer, Device
from bridge.sim.devices.models import icon_history
from bridge.sim.devices.models.icon import (
    ALARMS_1,
    ALARMS_2,
    STALL_ALARMS,
    STATUS_1,
    WARNINGS,
    Command,
    Icon,
    PartialStroke,
    Source,
    word_of,
)
from bridge.sim.devices.models.icon_history import CLOSING, OPENING, PST_PASSED, PST_RESET, History, stamp
from bridge.sim.devices.replies import Refused, select, take
from bridge.sim.devices.universal import discarded

ENUM, BITS, FLOAT, DATE, U32, STR8, CARD = 132, 134, 136, 138, 140, 144, 162
"""The read commands of the parameter families."""

_ANALOG_REQUEST, _PST_PROGRESS, _PST_STATUS, _PST_RESET_CONDITIONS = 71, 54, 55, 56
_EFS_INPUT_MODE, _PST_MODE, _INTERLOCK_MODE, _LOGGER_MODE, _MEMORY_MODE, _FORCE_SELECTOR = 36, 38, 69, 82, 83, 8
_RESET_ALARMS, _CLEAR_LOGS, _CLEAR_RECENT_LOG, _ACTUATOR_RESET = 13, 14, 86, 87
_COMMAND_CODES = frozenset({7, _RESET_ALARMS, _CLEAR_LOGS, 85, _CLEAR_RECENT_LOG, _ACTUATOR_RESET, 90, 91})
_PST_TRAVEL, _PST_PAUSE, _SAMPLE_INTERVAL = 19, 20, 104
_CLOCK, _LOG_START, _PASSWORD = Block(DATE, b"\x00"), Block(DATE, b"\x0b"), Block(STR8, b"\x00")
_SERVICE = 2
_CARDS = (b"BASE", b"AIN-AOUT", b"TERMINAL", b"EFS", b"HRT2000V4")

# Table 76 lists the alarms in the order of their variables, without the reserved bits.
_ALARM_BITS = [(ALARMS_1, bit) for bit in (0, 1, 2, *range(5, 22), *range(24, 32))]
_ALARM_BITS += [(ALARMS_2, bit) for bit in range(1, 15)]
_STATUS_MAP = {divmod(index, 8): place for index, place in enumerate(_ALARM_BITS)}
# Alarm Extended #5 is the EFS mid-travel alarm, which has a bit of its own here.
_STATUS_MAP[5, 2] = _STATUS_MAP.pop((3, 0))
_STATUS_MAP |= {(14, 3 + bit): (WARNINGS, bit) for bit in range(5)}
_STATUS_MAP |= {(15, bit): (WARNINGS, place) for bit, place in {0: 6, 1: 7, 3: 18, 4: 16, 5: 17}.items()}

# Tables 327 and 328: the log's code for each bit.
_LOG_CODES = {
    ALARMS_1: {
        0: 2, 1: 6, 2: 5, 5: 3, 6: 9, 7: 10, 8: 11, 9: 13, 10: 14, 11: 1, 12: 17, 13: 4, 14: 12, 15: 18, 17: 7, 18: 8,
        19: 19, 20: 16, 21: 15, 28: 29,
    },
    ALARMS_2: {2: 17, **{bit: bit + 17 for bit in range(3, 12)}, 12: 30, 13: 31, 14: 32},
    WARNINGS: {**{bit: bit + 1 for bit in range(8)}, 16: 11, 17: 12, 18: 13, 19: 10},
}  # fmt: skip
# Table 295: the reset condition that each bit of Alarms 1 gives.
_RESET_CONDITIONS = {11: 5, 6: 6, 0: 7, 8: 8, 14: 9, 5: 10, 17: 11, 18: 11, 1: 12, 2: 12, 7: 13, 9: 14, 10: 15, 12: 16}


class IconV2(Icon):
    common_practice = Icon.common_practice | {50}
    position_code, torque_code, temperature_code = 29, 37, 38
    defined_commands = 0x3FF
    status_map = Icon.status_map | _STATUS_MAP

    def __init__(self, layout: Layout, address: int, device_id: int, tag: str) -> None:
        super().__init__(layout, address, device_id, tag)
        self.history = History()
        self.open_limit_shift = self.close_limit_shift = 0.0
        """The sum of all limit adjustments, in percent."""
        for code, value in {_EFS_INPUT_MODE: 0, _PST_MODE: 2, _INTERLOCK_MODE: 1}.items():
            self.set_parameter(ENUM, code, value)
        self.records[_PASSWORD] = b"\x0000000000"
        for card, name in enumerate(_CARDS):
            report = name.ljust(12) + b"0324" + b"%06d" % (device_id % 1_000_000) + b"1.0  2.00 SIMULATED CARD"
            self.records[Block(CARD, bytes((card,)))] = bytes((card,)) + report.ljust(64)
        self._count_curves()

    def unit(self, code: int) -> int:
        """Table 265 gives "percent" to whatever has no unit."""
        unit = super().unit(code)
        return 57 if unit == 251 else unit

    def classification(self, code: int) -> int:
        return 0 if self.resolve(code) == self.temperature_code else Device.classification(self, code)

    def handler(self, command: int) -> Answer | None:
        if command == DATE:
            self.records[_CLOCK] = b"\x00" + stamp(self.clock)
        if command == 51:
            return self._write_assignments
        if command in (CARD, CARD + 1):
            return self._read_card if command == CARD else self._write_card
        if 148 <= command <= 167:
            self.history.memory_mode = int(self.parameter(ENUM, _MEMORY_MODE))
            self.history.sample_interval = int(self.parameter(U32, _SAMPLE_INTERVAL, 60)) & 0xFFFF
            return self.history.handler(command)
        return super().handler(command)

    def get(self, point: Point) -> Value:
        if point.block == _CLOCK:
            self.records[_CLOCK] = b"\x00" + stamp(self.clock)
        return super().get(point)

    def store(self, point: Point, value: Value) -> None:
        super().store(point, "00000000" if point.block == _PASSWORD else value)

    def _write_assignments(self, data: bytes) -> bytes:
        select(take(data, 4)[0] == _ANALOG_REQUEST)
        return write_assignments(self, data)

    def _read_card(self, data: bytes) -> bytes:
        select(take(data, 1)[0] < len(_CARDS))
        return self.records[Block(CARD, data[:1])]

    def _write_card(self, data: bytes) -> bytes:
        report = take(data, 65)
        select(report[0] < len(_CARDS))
        if self.user_level < _SERVICE:
            raise Refused(Response.WRITE_PROTECTED)
        if not discarded(self):
            self.records[Block(CARD, report[:1])] = report
            self.note_change()
        return report

    # Parameters

    def may_write(self, point: Point, value: Value) -> bool:
        if self.parameter(ENUM, _LOGGER_MODE):
            # The notes to tables 301 and 304: a running logger can only be switched off.
            if point.block in (Block(ENUM, bytes((_MEMORY_MODE,))), _LOG_START):
                return False
            if point.block == Block(ENUM, bytes((_LOGGER_MODE,))) and value:
                return False
        return super().may_write(point, value)

    def record_changed(self, block: Block, old: bytes) -> None:
        code = block.request[0] if block.request else -1
        if block == _CLOCK:
            self.clock = datetime.fromisoformat(str(super().get(self.template.blocks[block][0])))
        elif block.command == ENUM and code in _COMMAND_CODES:
            if self.parameter(ENUM, code):
                self._execute(code)
            self.set_parameter(ENUM, code, 0)
        elif block.command == ENUM and code == _FORCE_SELECTOR:
            forced = self.parameter(ENUM, code)
            self.selector = "off" if forced == 1 else "local" if forced == 2 else "remote"
        elif block.command == FLOAT and code <= 1:
            self._adjust_limit(code)
        elif block.command == U32 and 129 <= code <= 132:
            history = self.history
            curves = (history.strokes[CLOSING], history.strokes[OPENING], history.psts, history.fail_safes)[code - 129]
            if 0 < (number := int(self.parameter(U32, code))) <= len(curves.recent):
                curves.reference = curves.recent[number - 1]
        super().record_changed(block, old)

    def _execute(self, code: int) -> None:
        if code == _RESET_ALARMS:
            self.variables |= {ALARMS_1: 0, ALARMS_2: 0, WARNINGS: 0}
        elif code == _CLEAR_LOGS:
            self.history.alarms.records, self.history.warnings.records = [], []
        elif code == _CLEAR_RECENT_LOG:
            for counter in range(85, 91):
                self.set_parameter(U32, counter, 0)
            self.set_parameter(DATE, 10, self.clock.isoformat(timespec="seconds"))
        elif code == _ACTUATOR_RESET:
            self.restart_after_reply()

    def _adjust_limit(self, code: int) -> None:
        shift = self.parameter(FLOAT, code)
        self.set_parameter(FLOAT, code, 0.0)
        if code == 0:
            self.open_limit_shift += shift
        else:
            self.close_limit_shift += shift
        closed, opened = self.parameter(U32, 3), self.parameter(U32, 4)
        moved = (closed if code else opened) + (opened - closed) * shift / 100
        self.set_parameter(U32, 3 if code else 4, max(round(moved), 0))

    def variable_changed(self, code: int, old: float) -> None:
        if code in _LOG_CODES:
            log = self.history.warnings if code == WARNINGS else self.history.alarms
            for bit, entry in _LOG_CODES[code].items():
                if (int(self.variables[code]) & ~int(old)) >> bit & 1:
                    log.add(stamp(self.clock) + bytes((entry,)))
        super().variable_changed(code, old)

    # The valve

    def esd_has_priority(self) -> bool:
        priority = int(self.parameter(BITS, 2))
        return self.selector == "remote" or bool(priority & (0x08 if self.selector == "local" else 0x10))

    def turned(self, way: int, source: Source) -> None:
        self.history.events.add(stamp(self.clock) + bytes(({0: 0, 1: 1, -1: 2}[way], source, 0, 0)))
        self.variables |= {40: int(way > 0), 41: int(way < 0), 46: 1400.0 * abs(way), 48: 1.8 * abs(way)}
        for cycles in (79, 85) if way else ():
            self.set_parameter(U32, cycles, (int(self.parameter(U32, cycles)) + 1) & 0xFFFF_FFFF)

    def stroked(self, source: Source) -> None:
        kind = OPENING if self.position else CLOSING
        self.history.strokes[kind].add(icon_history.stroke_curve(self.clock, kind, self.stroke_time, self.friction))
        if source is Source.FAIL_SAFE:
            self.history.fail_safes.add(icon_history.fail_safe_curve(self.clock, kind == CLOSING, self.stroke_time))
        self._count_curves()

    def _count_curves(self) -> None:
        history = self.history
        counted = {0: history.strokes[OPENING], 1: history.strokes[CLOSING], 2: history.psts, 133: history.fail_safes}
        for code, curves in counted.items():
            self.set_parameter(U32, code, len(curves.recent))

    def start_pst(self, baseline: bool) -> None:
        """Appendix C: an actuator that is not set up for the test ignores the command. Any other obstacle resets it."""
        configured = self.parameter(ENUM, _INTERLOCK_MODE) == 1 and self.parameter(ENUM, _EFS_INPUT_MODE) == 0
        if self.pst or not configured or self.parameter(ENUM, _PST_MODE) not in (2, 3):
            return
        self.variables |= {_PST_PROGRESS: 0.0, _PST_STATUS: 0, _PST_RESET_CONDITIONS: 0}
        if self.pst_obstructed() or self.position not in (0, 100) or not (baseline or self.history.psts.reference):
            self._reset_pst()
        else:
            travel = min(max(self.parameter(U32, _PST_TRAVEL, 10), 1), 50)
            self.pst = PartialStroke(self.position, travel, self.parameter(U32, _PST_PAUSE, 2), baseline)

    def _reset_pst(self) -> None:
        alarms = int(self.variables[ALARMS_1])
        causes = {0: self.selector == "off", 2: self.commands & Command.STOP, 3: self.esd, 4: self.fail_safe}
        causes |= {condition: True for bit, condition in _RESET_CONDITIONS.items() if alarms >> bit & 1}
        self.variables |= {_PST_STATUS: PST_RESET, _PST_RESET_CONDITIONS: word_of(causes)}

    def pst_went_on(self, test: PartialStroke, progress: float, aborted: bool) -> None:
        self.variables[_PST_PROGRESS] = float(int(100 * progress))
        if aborted:
            self._reset_pst()
        elif progress >= 1:
            self.variables[_PST_STATUS] = PST_PASSED
            mode = int(self.parameter(ENUM, _PST_MODE))
            curve = icon_history.pst_curve(self.clock, bool(test.home), int(test.travel), self.stroke_time, mode)
            if test.baseline:
                self.history.psts.reference = curve
            else:
                self.history.psts.add(curve)
            self._count_curves()

    def show(self) -> None:
        super().show()
        closed, opened, closing, opening, _, remote, local, off = (
            int(self.variables[STATUS_1]) >> b & 1 for b in range(8)
        )
        stalled = bool(int(self.variables[ALARMS_1]) & STALL_ALARMS)
        main = word_of({0: opened, 1: closed, 2: opening, 3: closing, 4: not (opening or closing)})
        self.variables |= {30: main, 31: local, 32: off, 33: remote, 34: int(stalled), 35: int(self.alarmed)}
        self.variables |= {36: int(remote and not self.alarmed), 51: self.request, 68: 4 + 0.16 * self.position}
