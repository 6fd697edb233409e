"""One look at a device's curves of one test: which of them are new, and the fetching of those."""

import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from bridge.core.assets.valve_health import MAX_NEW, ValveHealth
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.steps.command import Command
from bridge.core.writing.steps.uploads import Uploader, keep_curve
from bridge.profiles.build_tests import TIME
from bridge.profiles.codecs import Value

log = logging.getLogger(__name__)

_TRIES = 3
_PASSING = (Status.BadNoCommunication, Status.BadShutdown, Status.BadInvalidState, Status.BadOperationAbandoned)
"""Refusals that say nothing against the curve itself."""
_CLOCK_SLACK = 120.0

T = TypeVar("T")


class Spend(Protocol):
    async def __call__(self, work: Callable[[Command], Awaitable[T]], uploads: bool = True) -> T:
        """Runs `work` when the line's budget allows. Without `uploads`, it only reads points. Raises Refusal."""


class _Found(NamedTuple):
    number: int
    header: Mapping[str, Value]
    is_baseline: bool


class CurveLook:
    def __init__(self, device: Device, health: ValveHealth, spend: Spend) -> None:
        self._device, self._health, self._test, self._spend = device, health, health.test, spend
        self._skew = 0.0
        """What to add to a time of the device's, taken as UTC, for one on the bridge's clock."""

    async def run(self) -> None:
        """Raises Refusal. What has been fetched by then is not fetched again."""
        test, health = self._test, self._health
        schedule = (*(test.scheduled.paths if test.scheduled else ()), *filter(None, [test.period]))
        if unpolled := [path for path in schedule if path not in self._device.layout.by_path]:
            with contextlib.suppress(Refusal):
                await self._spend(partial(self._read, unpolled), False)
        # A look that takes writes is made only if the signs, which take none, differ from those of the last.
        signs = await self._spend(partial(self._read, test.after), False) if test.action.changes_device else []
        if signs and health.is_caught_up_with(signs):
            return
        counts = await self._spend(partial(self._read, [test.count]), False) if test.count else []
        last = min([test.last, *(int(count or 0) for count in counts)])
        new, baseline = (await self._new_tests(last))[::-1], await self._new_baseline(last)
        if new or baseline:
            self._skew = await self._spend(self._read_skew, False)
        if baseline:
            # In their order, so that each test is compared with the baseline of its day.
            earlier = sum(self._done_at(found) < self._done_at(baseline) for found in new)
            new.insert(earlier if health.has_caught_up else 0, baseline)
        for found in new:
            await self._fetch_or_give_up(found)
        health.caught_up(signs)

    async def _read(self, paths: Sequence[str], command: Command) -> list[Value]:
        points = [self._device.layout.all_by_path[path] for path in paths]
        await command.read(points)
        return [command.value(point) for point in points]

    async def _new_tests(self, last: int) -> list[_Found]:
        """Newest first. Of those from before the first look, only the latest counts."""
        known, new = self._health.known, list[_Found]()
        for number in range(self._test.latest, min(last + 1, self._test.latest + 2 * MAX_NEW)):
            header = await self._header(number)
            if header is None or self._health.mark_of(header) in (known or ()):
                break
            # A stroke that ends meanwhile moves the others down by one.
            marks = (self._health.mark_of(found.header) for found in new)
            if self._is_ours(header) and self._health.mark_of(header) not in marks:
                new.append(_Found(number, header, False))
                if len(new) == (2 if known is None else MAX_NEW):
                    break
        if known is None:
            self._health.begin_after([self._health.mark_of(found.header) for found in new[1:]])
            del new[1:]
        return new

    async def _new_baseline(self, last: int) -> _Found | None:
        for number in range(self._test.baseline, min(self._test.latest, last + 1)):
            if (header := await self._header(number)) and self._is_ours(header):
                return None if self._health.is_baseline(header) else _Found(number, header, True)
        return None

    def _is_ours(self, header: Mapping[str, Value]) -> bool:
        return all(header[key] == value for key, value in self._test.only.items())

    def _uploader(self, command: Command, number: int) -> Uploader:
        arguments = {**self._test.arguments, self._test.number: number}
        return Uploader(command, self._test.action, arguments, lambda done, total: None)

    async def _header(self, number: int) -> dict[str, Value] | None:
        async def read(command: Command) -> dict[str, Value] | None:
            try:
                return await self._uploader(command, number).header()
            except Refusal as refusal:
                if refusal.status is not Status.BadNotFound:
                    raise
                return None

        return await self._spend(read)

    async def _fetch_or_give_up(self, found: _Found) -> None:
        """One that cannot be had must not keep those after it from being fetched."""
        health, mark = self._health, self._health.mark_of(found.header)
        try:
            await self._fetch(found)
        except Refusal as refusal:
            health.failures[mark] += refusal.status not in _PASSING
            if health.failures[mark] < _TRIES or refusal.status in _PASSING:
                raise
            if health.failures[mark] == _TRIES:
                what = f"{self._test.name} of {found.header[TIME]}"
                log.warning("%s: the curve of the %s is left out: %s", self._device.name, what, refusal.message)
            if found.is_baseline:
                return
            health.pass_over(mark)
        del health.failures[mark]

    async def _fetch(self, found: _Found) -> None:
        curve = await self._spend(lambda command: self._uploader(command, found.number).run())
        header = {key: field["value"] for key, field in curve["header"].items()}
        if self._health.mark_of(header) != self._health.mark_of(found.header):
            raise Refusal(Status.BadInvalidState, "a new curve has renumbered the others")
        self._health.take(curve, found.is_baseline, self._done_at(found))
        keep_curve(self._device, self._test.action, curve)

    async def _read_skew(self, command: Command) -> float:
        """The device's clock may be years out. Without one to read, it is taken to show local time."""
        shown = datetime.now().isoformat()
        with contextlib.suppress(Refusal):
            parts = await self._read(self._test.clock, command)
            shown = "T".join(map(str, parts)) if parts and all(parts) else shown
        command.check()
        return time.time() - _seconds(shown)

    def _done_at(self, found: _Found) -> float:
        """A curve from the future is from before the clock was set back: a baseline long ago, a test perhaps now."""
        stamp, now = found.header[TIME], time.time()
        moment = _seconds(stamp) + self._skew if isinstance(stamp, str) else math.inf
        return 0.0 if found.is_baseline and moment > now + _CLOCK_SLACK else max(0.0, min(moment, now))


def _seconds(stamp: str) -> float:
    return (datetime.fromisoformat(stamp) - datetime(1970, 1, 1)).total_seconds()
