"""One look at a device's curves of one test: which of them are new, and the fetching of those."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from bridge.core.assets.valve_health import MAX_NEW, ValveHealth
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.steps.command import Command
from bridge.core.writing.steps.uploads import Uploader, keep_curve
from bridge.profiles.build_tests import TIME
from bridge.profiles.codecs import Value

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

    async def run(self) -> None:
        """Raises Refusal. What has been fetched by then is not fetched again."""
        test, health = self._test, self._health
        # A look that takes writes is made only if the signs, which take none, differ from those of the last.
        signs = await self._spend(partial(self._read, test.after), False) if test.action.changes_device else []
        if signs and health.is_caught_up_with(signs):
            return
        counts = await self._spend(partial(self._read, [test.count]), False) if test.count else []
        last = min([test.last, *(int(count or 0) for count in counts)])
        new = (await self._new_tests(last))[::-1]
        for number in range(test.baseline, min(test.latest, last + 1)):
            if (header := await self._header(number)) and self._is_ours(header):
                if not health.is_baseline(header):
                    # In their order, so that each test is compared with the baseline of its day.
                    earlier = sum(str(found.header[TIME]) < str(header[TIME]) for found in new)
                    new.insert(earlier, _Found(number, header, True))
                break
        for found in new:
            await self._fetch(found)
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

    async def _fetch(self, found: _Found) -> None:
        async def read(command: Command) -> tuple[dict[str, Any], float]:
            curve = await self._uploader(command, found.number).run()
            return curve, await self._done_at(command, curve["header"][TIME]["value"])

        curve, done_at = await self._spend(read)
        header = {key: field["value"] for key, field in curve["header"].items()}
        if self._health.mark_of(header) != self._health.mark_of(found.header):
            raise Refusal(Status.BadInvalidState, "a new curve has renumbered the others")
        self._health.take(curve, found.is_baseline, done_at)
        keep_curve(self._device, self._test.action, curve)

    async def _done_at(self, command: Command, stamp: Value) -> float:
        """On the bridge's clock. The device's may be years out, but it tells the curve's age."""
        device_now = datetime.now()
        with contextlib.suppress(Refusal, ValueError):
            device_now = datetime.fromisoformat("T".join(map(str, await self._read(self._test.clock, command))))
        command.check()
        age = (device_now - datetime.fromisoformat(stamp)).total_seconds() if isinstance(stamp, str) else 0.0
        return time.time() - max(0.0, age)
