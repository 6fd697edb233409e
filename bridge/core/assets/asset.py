"""One device's part in the journal: it follows the device's points, and gives it those of its tests and its drift."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache

from bridge.core.assets.drift import Approved, Drift
from bridge.core.assets.settings_watch import SettingsWatch, recall_settings, record_for
from bridge.core.assets.valve_health import ValveHealth
from bridge.core.documents.parameter_set import ParameterSet
from bridge.core.documents.values import counted
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.core.polling.device import Device
from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.journal import Journal
from bridge.core.settings import JournalSettings
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Collected, Point, StrokeTest
from bridge.profiles.standard import DIFFERENCES, DRIFT

log = logging.getLogger(__name__)

DAY = 86_400
_GRACE_DAYS = 1
"""On top of a device's own period: it tests at a set hour, and only when the valve is free."""
_SETTLE = 3.0
"""Seconds from a sign of something new to the look, in which the device can store it."""

Shown = tuple[str, Value, str | None, Status]
"""A path, a value, a unit, and a quality."""


@lru_cache(maxsize=256)
def _signs_of(layout: Layout) -> dict[Point, list[Collected]]:
    signs: dict[Point, list[Collected]] = {}
    for collected in (*layout.profile.tests.values(), *layout.profile.logs.values()):
        for path in collected.after:
            signs.setdefault(layout.all_by_path[path], []).append(collected)
    return signs


@lru_cache(maxsize=256)
def _own_points(layout: Layout) -> tuple[Point, ...]:
    folders = tuple(f"{test.folder}/" for test in layout.profile.tests.values())
    return tuple(point for point in layout.points if point.path.startswith(folders) or point in (DRIFT, DIFFERENCES))


def collected_from(device: Device) -> list[Collected]:
    """The tests and logs that the bridge is to fetch. Unasked, it spends no battery on them, and sends no write."""
    profile, own = device.layout.profile, device.settings
    choice = not device.is_wireless if own.collect is None else own.collect
    return [
        collected
        for collected in (*profile.tests.values(), *profile.logs.values())
        if (collected.key in choice if isinstance(choice, list) else choice)
        and (own.select_curves or not collected.action.changes_device)
        and not device.loop.settings.listen_only
    ]


class Asset:
    """It lasts as long as its device and the configuration do."""

    def __init__(self, device: Device, settings: JournalSettings, journal: Journal, approved: Approved | None) -> None:
        self.device = device
        self.watch: SettingsWatch | None = None
        """While the device is online."""
        self.drift: Drift | None = None
        self.collected: list[Collected] = []
        self.health: dict[str, ValveHealth] = {}
        self.signalled: dict[Collected, float] = {}
        """Those that have had a sign of something new, each with the time from which to look."""
        self.looked_at: dict[Collected, float] = {}
        """Since the device came online."""
        self.online_at = 0.0
        self.has_news = False
        """For its loop's collectors."""
        self._settings, self._journal, self._approved = settings, journal, approved
        self._record: Record | None = None
        self._signs: dict[Point, Value] = {}
        self._basis: tuple[int, Layout] | None = None
        self._complaint = ""
        self._is_shown = False

    def start(self, before: "Asset | None") -> None:
        """`before` is the asset that the device has had until a reload."""
        device = self.device
        record = self._journal.records.get(device.name)
        is_unasked = device.points["status/health"].quality is Status.BadWaitingForInitialData
        if record and record.long_address == device.memory.long_address and is_unasked and not device.online:
            self._follow(record)
            recall_settings(record, device.points)
            self._show(Status.UncertainLastUsableValue)
        self.take(device.layout.points)
        if before and before.device is device and before.watch:
            self.signalled, self.looked_at, self.online_at = before.signalled, before.looked_at, before.online_at

    def take(self, points: Sequence[Point]) -> None:
        """On the hot path, so what it finds is shown at the next `tick`."""
        device = self.device
        if not device.online:
            self.watch = self._basis = None
            return
        if self.watch is None or self._basis != (device.life.session, device.layout):
            self.watch, points = self._begin(), device.layout.points
        self._settings_read(self.watch.take(points))
        signs = _signs_of(device.layout)
        for point in filter(signs.__contains__, points) if signs else ():
            value, quality, _, _ = device.points.reading(point)
            if quality.is_current and self._signs.setdefault(point, value) != value:
                self._signs[point] = value
                for collected in signs[point]:
                    self.signalled.setdefault(collected, device.loop.now() + _SETTLE)
                self.has_news = True

    def tick(self, look_at_clock: bool) -> bool:
        """Tells whether there was anything to do."""
        if not (self.watch and self.device.online):
            return False
        self._settings_read(self.watch.settle_doubts())
        if is_due := not self._is_shown or (look_at_clock and bool(self.health)):
            self.show()
        return is_due

    def show(self) -> None:
        if self.watch and self.device.online:
            self._is_shown = True
            self._show(Status.Good)

    def _begin(self) -> SettingsWatch:
        device = self.device
        record = record_for(device, self._journal)
        watch = SettingsWatch(device, record, self._journal)
        self._basis, self.online_at, self._is_shown = (device.life.session, device.layout), device.loop.now(), False
        if record is not self._record:
            self._signs.clear()
        self.looked_at.clear()
        self.has_news = True
        self._follow(record)
        return watch

    def _follow(self, record: Record) -> None:
        device, self._record, self.drift = self.device, record, None
        self.collected = collected_from(device)
        tests = (one for one in self.collected if isinstance(one, StrokeTest))
        limits = device.settings.limits, self._settings.limits
        self.health = {test.key: ValveHealth(test, record, self._journal, *limits) for test in tests}
        watched = (*(f"{health.test.folder}/" for health in self.health.values()), *[DRIFT.path] * bool(self._approved))
        record.raised = [path for path in record.raised if path.startswith(watched)]
        if isinstance(self._approved, ParameterSet):
            try:
                self.drift = Drift(self._approved, record, device.layout)
            except ValueError as error:
                if str(error) != self._complaint:
                    file, self._complaint = device.settings.approved, str(error)
                    log.error("%s: the approved set %s does not fit: %s. Name another.", device.name, file, error)

    def _settings_read(self, settings: list[Point]) -> None:
        if settings and self.drift:
            self.drift.take(settings)
            self._is_shown = False
        if settings and self.watch and self.watch.has_read_all:
            self.has_news, self._is_shown = True, False

    def _show(self, at_best: Status) -> None:
        points, now = self.device.points, time.time()
        found = {shown[0]: shown for shown in (*self._of_drift(), *self._of_tests(now))}
        for point in _own_points(points.layout):
            _, value, unit, quality = found.get(point.path, ("", None, point.unit, Status.BadOutOfService))
            reading = Reading(value, max(quality, at_best), now, unit)
            if points.reading(point)._replace(timestamp=now) != reading:
                points.set(point, reading)
        points.publish()

    def _of_drift(self) -> Iterator[Shown]:
        drift = self.drift
        if drift is None:
            yield from ((point.path, None, None, Status.BadConfigurationError) for point in (DRIFT, DIFFERENCES))
            return
        is_sure = self.watch is not None and self.watch.current & drift.bits == drift.bits
        paths = [point.path for point in drift.differing]
        names = ", ".join(paths[:5]) + ", …" * (len(paths) > 5)
        why = f"{counted(paths, 'setting')} not as approved: {names}" if paths else ""
        is_raised = self._warn(
            DRIFT.path, why if why or is_sure else None, "No setting that is followed differs any more"
        )
        quality = Status.Good if is_sure else Status.UncertainLastUsableValue
        yield DRIFT.path, is_raised, None, quality
        yield DIFFERENCES.path, len(paths), None, quality

    def _of_tests(self, now: float) -> Iterator[Shown]:
        for health in self.health.values():
            # A test may have been done while the bridge or the device was away, or since the looks began to fail.
            test, is_current = health.test, health.test in self.looked_at
            quality = Status.Good if is_current else Status.UncertainLastUsableValue
            lacking = Status.BadNotFound if health.has_caught_up else Status.BadWaitingForInitialData
            for key, value, unit in health.values():
                yield f"{test.folder}/{key}", value, unit, lacking if value is None else quality
            path, findings = f"{test.folder}/warning", health.findings()
            why = f"{test.name}: {'; '.join(findings)}" if findings else "" if is_current and findings == [] else None
            is_raised = self._warn(path, why, f"{test.name}: within its limits again")
            yield path, is_raised, None, max(quality, Status.Uncertain) if findings is None else quality
            path, days = f"{test.folder}/overdue", self._days_between(test) if is_current else None
            is_late = days is not None and now - health.passed_at > days * DAY
            why = f"{test.name}: none has passed for more than {days:g} days" if is_late else ""
            is_raised = self._warn(path, None if days is None else why, f"{test.name}: no longer overdue")
            yield path, is_raised, None, Status.UncertainLastUsableValue if days is None else quality

    def _days_between(self, test: StrokeTest) -> float | None:
        """Infinite without a schedule, and None while the device's has not been read."""
        for table in (self.device.settings.test_days, self._settings.test_days):
            if test.key in table:
                return table[test.key]
        if test.period is None:
            return math.inf
        points, condition = self.device.points, test.scheduled
        readings = [points[path] for path in (test.period, *(condition.paths if condition else ()))]
        if any(reading.value is None and reading.quality is not Status.BadNotSupported for reading in readings):
            return None
        period, *modes = (reading.value for reading in readings)
        is_on = not condition or any((mode in condition.values) != condition.negated for mode in modes)
        return period + _GRACE_DAYS if is_on and isinstance(period, int | float) and period > 0 else math.inf

    def _warn(self, path: str, why: str | None, over: str) -> bool:
        """Whether the warning stands, which the journal is told once. `why` is None while that is not known."""
        record = self._record
        assert record
        if why is not None and self.watch and bool(why) != (path in record.raised):
            record.raised = [*record.raised, path] if why else [other for other in record.raised if other != path]
            details = {"long_address": record.long_address}
            self._journal.add(record, Entry(record.name, Kind.WARNING, path, not why, bool(why), why or over, details))
            log.log(logging.WARNING if why else logging.INFO, "%s: %s", record.name, why or over)
        return path in record.raised
