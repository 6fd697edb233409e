"""Compares one device's settings with its record as they are read, and words each change as an entry."""

import math
import time
from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from bridge.core.documents.values import label_of, same_symbol, show
from bridge.core.points.quality import Status
from bridge.core.points.read_list import key_of
from bridge.core.points.table import DevicePoints, Reading
from bridge.core.polling.device import Device
from bridge.core.records.journal.entries import ELSEWHERE, REPLACEMENT, Author, Entry, Kind, Origin, Record
from bridge.core.records.journal.journal import Journal
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.library import unit_sources
from bridge.profiles.model import Point, PollClass

IDENTITY = ("profile", "manufacturer", "model", "manufacturer_id", "device_type", "device_id", "long_address")
_PROFILE = "identity/profile"
_LONGEST_DOUBT = 120.0
_NO_VALUE = (Status.BadSensorFailure, Status.BadDecodingError)
_UNREAD = (Status.BadWaitingForInitialData, Status.BadNoCommunication, Status.UncertainLastUsableValue)
_ORIGINS = {
    Origin.OTHER_MASTER: "by another master",
    Origin.ELSEWHERE: "not through the bridge",
    Origin.REPLACEMENT: "with the new device",
}


@lru_cache(maxsize=256)
def settings_of(layout: Layout) -> dict[Point, int]:
    """Each with a bit of its own, for sets of them."""
    return {point: 1 << place for place, point in enumerate(point for point in layout.points if point.setting)}


def recall_settings(record: Record, points: DevicePoints) -> None:
    """Shows those that have not been read yet. What Command 0 tells comes at once, or not at all."""
    now = time.time()
    for point in settings_of(points.layout):
        is_unread = points.reading(point).quality is Status.BadWaitingForInitialData
        if is_unread and key_of(point) is not None and record.values.get(point.path) is not None:
            points.recall(point, record.values[point.path], record.units.get(point.path, point.unit), now)


def record_for(device: Device, journal: Journal) -> Record:
    """That of the device that is online now. If another has had its name, this notes the replacement."""
    address, former = str(device.memory.long_address), journal.records.get(device.name)
    record = former if former and former.long_address == address else Record(device.name, address)
    identity = {f"identity/{key}": device.points[f"identity/{key}"].value for key in IDENTITY}
    known = record.identity | {path: value for path, value in identity.items() if value is not None}
    before, profile = record.identity.get(_PROFILE), known[_PROFILE]
    if known != record.identity:
        record.identity = known
        journal.begin(record)
    if before not in (None, profile):
        details = {"name": "Profile", "origin": Origin.ELSEWHERE.value, "away": True, "long_address": address}
        message = f"The device has the profile {profile} in place of {before}"
        journal.add(record, Entry(device.name, Kind.SETTING, _PROFILE, before, profile, message, details))
    if former and former is not record:
        record.former = former.former | {path: (v, former.units.get(path)) for path, v in former.values.items()}
        record.raised = former.raised.copy()
        earlier: dict[str, list[Any]] = former.predecessors | {former.long_address: [former.tests, former.bookmarks]}
        tests, bookmarks = earlier.pop(address, [{}, {}])
        record.tests, record.bookmarks = dict(tests), dict(bookmarks)
        record.predecessors = dict(list(earlier.items())[-2:])
        message = f"{_spelt(record)} has replaced {_spelt(former)}"
        details = {"origin": Origin.REPLACEMENT.value, "long_address": address}
        change = ("identity/long_address", former.long_address, address)
        journal.add(record, Entry(device.name, Kind.REPLACED, *change, message, details))
    return record


def _spelt(record: Record) -> str:
    return f"{record.identity.get('identity/model') or 'the device'} {record.long_address}"


class SettingsWatch:
    """For as long as the device stays online."""

    def __init__(self, device: Device, record: Record, journal: Journal) -> None:
        self.device, self.record = device, record
        self.current = 0
        """The settings whose last reading still holds, or which the device has turned out to lack."""
        self._journal = journal
        self._bits = settings_of(device.layout)
        self._seen = 0
        self._doubts: dict[Point, float] = {}
        self._labels: deque[tuple[str, Author]] = deque(maxlen=4)
        """The options chosen last, and by whom. One may be a unit, which other values follow."""
        self._last_write = "", -math.inf
        """Its path, and until when the other settings may not have been read since."""
        followed = {point.path for point in self._bits}
        for path in record.values.keys() - followed - record.dropped.keys():
            record.dropped[path] = time.time()
            journal.keep(record)

    @property
    def has_read_all(self) -> bool:
        return self._seen.bit_count() == len(self._bits)

    def take(self, points: Iterable[Point]) -> list[Point]:
        """Returns the settings among `points`."""
        settings = [point for point in points if point in self._bits]
        for point in settings:
            reading, bit = self.device.points.reading(point), self._bits[point]
            has_answer = reading.quality.is_current or (reading.quality in _NO_VALUE and reading.value is None)
            if has_answer and not self._compare(point, reading):
                continue
            if reading.quality in _UNREAD:
                self.current &= ~bit
            else:
                self.current, self._seen = self.current | bit, self._seen | bit
        if settings and self.has_read_all and not self.record.is_complete:
            self.record.is_complete = True
            self._journal.keep(self.record)
        return settings

    def settle_doubts(self) -> list[Point]:
        return self.take(list(self._doubts)) if self._doubts else []

    def _compare(self, point: Point, reading: Reading) -> bool:
        """False while it is too early to tell."""
        record, path, value = self.record, point.path, reading.value
        is_known, old_unit = path in record.values, record.units.get(path)
        unit = reading.unit if point.device_unit else None
        author = self.device.changes.author_of(key_of(point))
        if record.dropped.pop(path, None):
            self._journal.keep(record)
        if record.is_complete and not is_known:
            record.added[path] = time.time()
        if is_known and record.values[path] == value and (unit is None or old_unit in (None, unit)):
            self._doubts.pop(point, None)
            if unit and not old_unit:
                self._keep(path, value, unit)
            return True
        if is_known and point.device_unit and not author and self._is_in_doubt(point):
            return False
        if is_known:
            chosen = label_of(point, value) if point.unit_of else unit if unit != old_unit else None
            self._note(point, (record.values[path], old_unit), (value, unit), author or self._chooser(chosen))
        elif (former := record.former.pop(path, None)) and former[0] != value:
            self._note(point, former, (value, unit), author or REPLACEMENT)
        elif author and not former and not self._is_shared(point):
            self._note(point, (None, None), (value, unit), author)
        self._keep(path, value, unit)
        return True

    def _is_shared(self, point: Point) -> bool:
        """Whether a write to its record may have been meant for another point."""
        return bool(point.block and len(self.device.layout.blocks[point.block]) > 1)

    def _keep(self, path: str, value: Value, unit: str | None) -> None:
        self.record.values[path] = value
        self.record.units.pop(path, None)
        if unit:
            self.record.units[path] = unit
        self._journal.keep(self.record)

    def _is_in_doubt(self, point: Point) -> bool:
        """Where a unit is named by another point, the two fit only when both have been read since either changed."""
        plan, now = self.device.plan, self.device.loop.now()
        if not (sources := unit_sources(self.device.layout)):
            return False
        since = self._doubts.setdefault(point, now)
        unread = [key for one in (point, *sources) if (key := key_of(one)) is not None and plan.read_at(key) <= since]
        if unread and now - since < _LONGEST_DOUBT:
            for key in unread:
                plan.hasten(key)
            return True
        del self._doubts[point]
        return False

    def _chooser(self, unit: str | None) -> Author:
        return next((author for label, author in self._labels if unit and same_symbol(label, unit)), ELSEWHERE)

    def _note(self, point: Point, old: tuple[Value, str | None], new: tuple[Value, str | None], author: Author) -> None:
        old_unit, unit = old[1] or point.unit, new[1] or point.unit
        old_text, text = label_of(point, old[0]), label_of(point, new[0])
        if text and author is not ELSEWHERE:
            self._labels.appendleft((text, author))
        away = author is ELSEWHERE and not self._seen & self._bits[point]
        how = _ORIGINS.get(author.origin) or f"by {author.user} over {author.face}"
        how += ", perhaps while it or the device was away" * away
        after, now = None, self.device.loop.now()
        if author.origin in (Origin.BRIDGE, Origin.OTHER_MASTER):
            self._last_write = point.path, now + self.device.plan.schedule.periods[PollClass.SWEEP]
        elif author is ELSEWHERE and now < self._last_write[1] and self._last_write[0] != point.path:
            after = self._last_write[0]
            how += f"; it may have moved with {after}"
        message = f"{point.name} changed from {show(point, old[0], old_unit)} to {show(point, new[0], unit)}, {how}"
        optional = {"unit": unit, "old_unit": old_unit, "text": text, "old_text": old_text}
        optional |= {"user": author.user, "face": author.face, "after": after}
        details = {"name": point.name, "origin": author.origin.value, "away": away}
        details |= {key: given for key, given in optional.items() if given is not None}
        details["long_address"] = self.record.long_address
        entry = Entry(self.record.name, Kind.SETTING, point.path, old[0], new[0], message, details)
        self._journal.add(self.record, entry)
