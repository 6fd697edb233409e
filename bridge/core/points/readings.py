"""The one path from a reply to the point table, for polls, bursts and replies to the other master alike."""

import logging
import math
import time
from collections.abc import Iterable
from functools import lru_cache

from bridge.core.points.cached import Age, CacheWatch
from bridge.core.points.freshness import Freshness, Poll
from bridge.core.points.quality import Status, variable_quality
from bridge.core.points.read_list import STATUS, Item, Key, Lane
from bridge.core.points.table import DevicePoints, Reading
from bridge.hart import commands, status, units
from bridge.hart.commands import Slot
from bridge.hart.frame import Frame
from bridge.hart.status import Response
from bridge.profiles.codecs import Value, ValueType, is_float_form
from bridge.profiles.layout import Layout
from bridge.profiles.library import UNIT_REFERENCE
from bridge.profiles.model import Block, Health, Point, PollClass
from bridge.profiles.standard import ADDITIONAL_STATUS, EXTENDED_STATUS_BYTE

log = logging.getLogger(__name__)

ASK_AGAIN = 60.0
"""Seconds until something that the device lacks is asked for again, or 30 fast periods if that is longer."""
_CLASSIFICATIONS = Block(8)
_STATUS_LIFE = 30.0
"""How long a Good from Command 9 vouches for readings that come without a status."""
_STATUS_MARGIN = 2.0
_TROUBLE = status.MALFUNCTION | status.PRIMARY_OUT_OF_LIMITS | status.NON_PRIMARY_OUT_OF_LIMITS
_NEWS = _TROUBLE | status.CURRENT_SATURATED | status.MORE_STATUS
_LIMITS_FROM_THE_PV: dict[Key, int] = {commands.LOOP_CURRENT: status.CURRENT_SATURATED, commands.PERCENT_OF_RANGE: 0}


class Readings:
    """Decodes one device's replies. The caller publishes the changes."""

    def __init__(
        self, points: DevicePoints, plan: Freshness, listen_only: bool, cache: CacheWatch | None = None
    ) -> None:
        self.plan = plan
        self.enums_are_floats: bool | None = None
        """The form that the device's own enums have shown, once one has been other than 0."""
        self.unit_codes: dict[int, int] = {}
        """By variable: the unit code that it last came with."""
        self.misses_status = False
        """Command 48 has failed, and has not been answered since."""
        self._points = points
        self._listen_only = listen_only
        self._statuses: dict[Key, tuple[Status, float, int]] = {}
        """From Command 9: the quality, when it came, and the trouble that the device status told of then."""
        self._named_units: dict[Point, int] = {}
        """Points whose unit depends on another point or on a classification, with their unit codes."""
        self._classifications: dict[int, int] = {}
        self._known_health = -1, Health.NORMAL
        self._cache = cache
        self._age = Age.NEW
        """Of the last variables that came."""
        self._in_use: set[Key] = set()
        """Dynamic variables that have had a value other than 0, or a unit."""
        self._disagreed = self._lacks_command_1 = self._has_news = False
        self._device_status: int | None = None

    def take(self, frame: Frame, now: float, overheard: bool) -> None:
        """The data of a successful reply."""
        data, stamp = frame.data, time.time()
        if self._cache:
            self._watch(self._cache, frame, now)
        if frame.command == ADDITIONAL_STATUS.command:
            self.misses_status = False
        if frame.command == _CLASSIFICATIONS.command:
            self._classifications.update(zip(commands.DYNAMIC, data, strict=False))
        if frame.command in commands.VARIABLE_COMMANDS:
            for slot in commands.read_slots(frame.command, data):
                self._take_slot(slot, frame, now, stamp, overheard)
            if self._has_news:
                self._has_news = False
                self.plan.read_fast_points(now)
        elif item := self.plan.item(Block(frame.command)) or self.plan.item(Block(frame.command, data[:1])):
            self._take_block(item, data, stamp)
            self.plan.refreshed(item.key, now, overheard)
        extended = {9: 0, 48: EXTENDED_STATUS_BYTE, 0: 16}.get(frame.command, len(data))
        if extended < len(data) and self._points.layout.shape.hart_revision >= 6:
            self._set_own("status/extended", data[extended], stamp)
        for point, code in self._named_units.items():
            reading = self._points.reading(point)
            self._points.set(point, reading._replace(unit=self.unit(code, self.classification(point))))

    def lacks_status(self, code: int) -> None:
        """Command 48 has been answered with an error."""
        self.misses_status = code != Response.NOT_IMPLEMENTED
        if self._cache:
            self._cache.awaits_status = False

    def take_status(self, device_status: int, now: float) -> None:
        """The device status byte. Call it last, because health sums up all the bits."""
        stamp = time.time()
        before, self._device_status = self._device_status, device_status
        if before is not None and (before ^ device_status) & _NEWS:
            self._doubt(device_status & ~before, now, stamp)
        self._set_own("status/device", device_status, stamp)
        self.plan.refreshed(STATUS, now)
        if self._known_health[0] != self._points.flag_changes:
            self._known_health = self._points.flag_changes, self._health()
        health = self._known_health[1]
        may_be_worse = self.misses_status and device_status & status.MORE_STATUS and health is not Health.FAILURE
        self._set_own("status/health", int(health), stamp, Status.Uncertain if may_be_worse else Status.Good)

    def settle(self, poll: Poll, reply: Frame, now: float) -> None:
        """Deals with what our own request asked for and did not get."""
        missing = [key for key in poll.keys if self.plan.read_at(key) < now]
        code, plan = reply.response_code, self.plan
        plan.alone.difference_update(key for key in poll.keys if key not in missing)
        if poll.command == 1 and missing and plan.main:
            plan.main.status_good_until, self._lacks_command_1 = -math.inf, True
        elif status.succeeded(code, reply.data):
            returned = len(commands.read_slots(poll.command, reply.data)) if poll.command in (9, 33) else 0
            if 0 < returned < len(poll.keys):
                plan.slots = returned
                missing = [key for key in missing if key in poll.keys[:returned]]
            if poll.command == 3:
                unnamed = (key for key in commands.DYNAMIC if key not in plan.schedule.aliases)
                missing += [key for key in unnamed if plan.read_at(key) < now]
            self._lack(missing, Status.BadNotSupported, now, self._ask_again)
        elif poll.command == 9 and plan.dynamic_in_slots and _rejects_dynamic(poll, code):
            plan.dynamic_in_slots = False
        elif code == Response.NOT_IMPLEMENTED:
            dropped = [item.key for item in plan.schedule.items if self._command(item) == poll.command]
            self._lack(dropped, Status.BadNotSupported, now, math.inf)
        elif len(poll.keys) > 1 and code != Response.ACCESS_RESTRICTED:
            plan.alone.update(poll.keys)
        elif code == Response.INVALID_SELECTION:
            self._lack(missing, Status.BadNotSupported, now, self._ask_again)
        else:
            quality = Status.BadOutOfService if code == Response.ACCESS_RESTRICTED else Status.BadDeviceFailure
            self._lack(missing, quality, now, 0)

    def expire(self, now: float) -> None:
        """Says so of the readings that are overdue."""
        for item in self.plan.newly_overdue(now):
            usable = [point for point in item.points if not self._points.reading(point).quality.is_bad]
            self._points.mark(usable, Status.UncertainLastUsableValue, time.time())

    def classification(self, point: Point) -> int:
        """0 until it is known. The range and the sensor's limits have that of the PV."""
        code = commands.PV if point.block and point.block.command in (14, 15) else point.variable
        item = None if code is None else self.plan.item(code)
        codes = (code, *(other.variable for other in item.points)) if item else (code,)
        return next((found for one in codes if one is not None and (found := self._classifications.get(one))), 0)

    def unit(self, code: int, classification: int = 0) -> str | None:
        """The symbol of a unit code on this device."""
        symbol = self._points.layout.profile.units.get(code)
        if symbol is None:
            return units.unit_symbol(code, classification)
        texts = {path: self._text(path) for path in UNIT_REFERENCE.findall(symbol)}
        if not all(texts.values()):
            return None
        spelt = UNIT_REFERENCE.sub(lambda match: texts[match[1]], symbol)
        if texts and units.UNITS.get(code, spelt) != spelt and not self._disagreed:
            self._disagreed = True
            message = "%s: unit code %d is %s in HART's table, but %s says %r; that unit is used"
            log.warning(message, self._points.name, code, units.UNITS[code], " and ".join(texts), spelt)
        return spelt

    @property
    def _ask_again(self) -> float:
        return max(ASK_AGAIN, 30 * self.plan.schedule.periods[PollClass.FAST])

    def _watch(self, cache: CacheWatch, frame: Frame, now: float) -> None:
        if frame.command in commands.VARIABLE_COMMANDS:
            self._age = cache.age_of(frame, now)
            if cache.take_doubt():
                self.plan.hasten(ADDITIONAL_STATUS)
        elif frame.command == ADDITIONAL_STATUS.command:
            cache.take_status(frame.data)
            variables = (item for item in self.plan.schedule.items if isinstance(item.key, int) and item.key != STATUS)
            for point in (point for item in variables for point in item.points) if cache.has_notice else ():
                if not (reading := self._points.reading(point)).quality.is_bad:
                    self._points.set(point, reading._replace(quality=Status.UncertainLastUsableValue))

    def _doubt(self, raised: int, now: float, stamp: float) -> None:
        """The status byte has news, which may be of a fast variable that this reply did not carry."""
        self.plan.read_fast_points(now)
        for item in self.plan.schedule.items:
            if item.lane is Lane.FAST and self.plan.read_at(item.key) < now and raised & self._bits_about(item.key):
                measured = (point for point in item.points if point.type is ValueType.FLOAT)
                good = [point for point in measured if self._points.reading(point).quality.is_good]
                self._points.mark(good, Status.Uncertain, stamp)
                self.plan.hasten(item.key, now)

    def _bits_about(self, key: Key) -> int:
        """Those of the status byte that may mean this variable."""
        if self.plan.item(key) is self.plan.item(commands.PV):
            return status.MALFUNCTION | status.PRIMARY_OUT_OF_LIMITS
        return status.MALFUNCTION | _LIMITS_FROM_THE_PV.get(key, status.NON_PRIMARY_OUT_OF_LIMITS)

    def _text(self, path: str) -> str:
        point = self._points.layout.all_by_path[path]
        value, options = self._points.last_read(point), point.options
        return options.get(value, "") if options and isinstance(value, int) else "" if value is None else str(value)

    def _command(self, item: Item) -> int | None:
        return None if item.key == STATUS else self.plan.poll_of([item.key]).command

    def _lack(self, keys: Iterable[Key], quality: Status, now: float, at_least: float) -> None:
        for key in keys:
            if item := self.plan.item(key):
                self._points.mark(item.points, quality, time.time())
                self.plan.postpone(key, now + max(at_least, item.period), lacking=True)

    def _take_slot(self, slot: Slot, frame: Frame, now: float, stamp: float, overheard: bool) -> None:
        item = self.plan.item(slot.code)
        if item is None:
            return
        quality, still_due = self._slot_quality(item.key, slot, frame, now)
        self.plan.refreshed(item.key, now, overheard, still_due)
        source = item.points[0]
        assert source.codec
        value = source.codec.decode(slot.raw)
        if source.type is ValueType.ENUM and value:
            self.enums_are_floats = is_float_form(slot.raw)
        if slot.classification:
            codes = (point.variable for point in item.points if point.variable is not None)
            self._classifications.update(dict.fromkeys((slot.code, *codes), slot.classification))
        if self._is_absent(item.key, slot, value):
            value, quality = math.nan, Status.BadNotSupported
            self.plan.postpone(item.key, now + max(self._ask_again, item.period), lacking=True)
        if self.unit_codes.setdefault(slot.code, slot.unit) != slot.unit:
            self.unit_codes[slot.code] = slot.unit
            self._read_unit_names(slot.unit)
        for point in item.points:
            # Under its other names a variable keeps the unit that the profile gives it.
            unit = self._unit_of(point if point.variable == source.variable else source, point, slot.unit)
            own = float(value) if point.type is ValueType.FLOAT and isinstance(value, int) else value
            since = stamp if self._age is Age.NEW else self._time_of_repeat(point, own, quality, stamp)
            self._store(point, own, Status.BadDecodingError if value is None else quality, since, unit)

    def _time_of_repeat(self, point: Point, value: Value, quality: Status, stamp: float) -> float:
        """What comes from a cache keeps its time, also as it goes stale."""
        old = self._points.reading(point)
        goes_stale = quality is Status.UncertainLastUsableValue and not old.quality.is_bad
        return old.timestamp if old.value == value and (old.quality is quality or goes_stale) else stamp

    def _is_absent(self, key: Key, slot: Slot, value: Value) -> bool:
        """HART marks it with NaN. Some devices send 0 for a dynamic variable that they lack."""
        if slot.unit == units.NOT_USED and value != value:
            return True
        if key not in commands.DYNAMIC[1:]:
            return False
        if value or slot.unit != units.NOT_USED:
            self._in_use.add(key)
        return key not in self._in_use

    def _slot_quality(self, key: Key, slot: Slot, frame: Frame, now: float) -> tuple[Status, bool]:
        """The quality, and whether Command 9 must still be asked for a status that this reply lacks."""
        still_due, trouble, good_until = False, frame.device_status & _TROUBLE, math.inf
        if slot.status is not None:
            quality = variable_quality(slot.status)
            self._statuses[key] = quality, now, trouble
            good_until = now + _STATUS_LIFE if quality.is_good and not trouble else -math.inf
        elif key in self._statuses and not self._listen_only and self.plan.is_in_slots(key):
            quality, since, known_trouble = self._statuses[key]
            still_due = not quality.is_good or bool(trouble) or now - since > _STATUS_LIFE
            good_until = -math.inf if still_due else since + _STATUS_LIFE
            if quality.is_good and (new := trouble & ~known_trouble):
                told = _quality_from_device_status(slot.code, new)
                quality = Status.Uncertain if told.is_good and new & self._bits_about(key) else max(quality, told)
                self.plan.hasten(key, now)
        else:
            quality = _quality_from_device_status(slot.code, frame.device_status)
            has_status = self.plan.is_in_slots(key) and self.plan.schedule.variable_command == 9
            still_due = has_status and not self._listen_only
        if (main := self.plan.main) and key == main.reads.keys[0] and not self._lacks_command_1:
            main.status_good_until = good_until - _STATUS_MARGIN
        if (frame.response_code == status.UPDATE_FAILURE or self._age is Age.STALE) and not quality.is_bad:
            quality = Status.UncertainLastUsableValue
        return quality, still_due

    def _take_block(self, item: Item, data: bytes, stamp: float) -> None:
        for point in item.points:
            if len(data) < point.end:
                self._points.mark([point], Status.BadNotSupported, stamp)
                continue
            raw = data[point.offset : point.end]
            value = point.codec.decode(raw) if point.codec else bool(raw[0] >> (point.bit or 0) & 1)
            has_unit = point.unit_offset is not None and point.unit_offset < len(data)
            code = data[point.unit_offset or 0] if has_unit else units.NONE
            self._store(point, value, Status.Good, stamp, self._unit_of(point, point, code))

    def _unit_of(self, source: Point, point: Point, code: int) -> str | None:
        if not source.device_unit:
            return source.unit
        if code not in units.EXPANSION and "{" not in self._points.layout.profile.units.get(code, ""):
            self._named_units.pop(point, None)
            return self.unit(code)
        if point not in self._named_units and not self.classification(point):
            self.plan.hasten(_CLASSIFICATIONS)
        self._named_units[point] = code
        return self.unit(code, self.classification(point))

    def _read_unit_names(self, code: int) -> None:
        for path in UNIT_REFERENCE.findall(self._points.layout.profile.units.get(code, "")):
            point = self._points.layout.all_by_path[path]
            self.plan.hasten(point.block or point.variable or 0)

    def _store(self, point: Point, value: Value, quality: Status, stamp: float, unit: str | None) -> None:
        if isinstance(value, float) and not math.isfinite(value):
            value, quality = None, quality if quality.is_bad else Status.BadSensorFailure
        summary = _summary(self._points.layout)
        if isinstance(value, int) and value & summary.reserved.get(point, 0) and not quality.is_bad:
            quality = Status.BadDecodingError  # it may be a float, and then its bits mean something else
        before = self._points.reading(point).value if point in summary.watched else None
        self._points.set(point, Reading(value, quality, stamp, unit))
        if point in summary.watched:
            self._follow_up(point, before is not None and before != value, summary)

    def _follow_up(self, point: Point, has_changed: bool, summary: "_Summary") -> None:
        """Of a point that speaks for others. The plan may be newer than its last change."""
        if has_changed and point in summary.alarm_words:
            self.plan.hasten(ADDITIONAL_STATUS)
        if point not in summary.signs:
            return
        self._has_news |= has_changed
        if main := self.plan.main:
            main.is_moving, main.is_in_alarm = (
                any(self._points.reading(sign).value for sign in signs) for signs in (summary.moving, summary.alarms)
            )

    def _set_own(self, path: str, value: int, stamp: float, quality: Status = Status.Good) -> None:
        self._points.set(self._points.layout.all_by_path[path], Reading(value, quality, stamp))

    def _health(self) -> Health:
        """The most severe class with a bit set. NE 107 ranks them as Health numbers them."""
        worst = None
        for point, mask, health in _summary(self._points.layout).health:
            value, quality, _, _ = self._points.reading(point)
            if isinstance(value, int) and value & mask and not quality.is_bad:
                worst = min(worst or health, health)
        return worst or Health.NORMAL


def _rejects_dynamic(poll: Poll, code: int) -> bool:
    """Whether a device has shown that its Command 9 does not know the codes that every device has a value for."""
    certain = (commands.PV, commands.LOOP_CURRENT, commands.PERCENT_OF_RANGE)
    refused = code == Response.INVALID_SELECTION and len(poll.keys) == 1 and poll.keys[0] in certain
    return refused or code == Response.NOT_IMPLEMENTED


def _quality_from_device_status(code: int, device_status: int) -> Status:
    if device_status & status.MALFUNCTION:
        return Status.Uncertain
    limits = {commands.LOOP_CURRENT: status.CURRENT_SATURATED, commands.PV: status.PRIMARY_OUT_OF_LIMITS}
    return Status.UncertainEngineeringUnitsExceeded if device_status & limits.get(code, 0) else Status.Good


class _Summary:
    """The bits that bear on health or quality, gathered by word so that a reply need not look at each."""

    def __init__(self, layout: Layout) -> None:
        masks: dict[tuple[Point, Health], int] = {}
        for point in layout.all_points:
            if point.health:
                key = (point.word or point, point.health)
                masks[key] = masks.get(key, 0) | (1 << (point.bit or 0) if point.word else 1)
        self.health = [(point, mask, health) for (point, health), mask in masks.items()]
        polling = layout.profile.polling
        self.moving = [layout.all_by_path[path] for path in polling.moving]
        self.alarms = [layout.all_by_path[path] for path in polling.alarms]
        self.signs = {point.word or point for point in (*self.moving, *self.alarms)}
        """Any change in one of these has all fast points read."""
        self.alarm_words = {p.word for p in layout.all_points if p.alarm and p.word and p.word.block is None}
        self.alarm_words |= {point for point in self.alarms if point.word is None}
        """And in one of these, Command 48."""
        self.watched = self.signs | self.alarm_words
        self.reserved = {
            word: ~sum(bit.mask for bit in bits)
            for word, bits in layout.all_bits.items()
            if any(bit.safeguard for bit in bits)
        }
        """Of the words that hold a safeguard."""


_summary = lru_cache(maxsize=256)(_Summary)
