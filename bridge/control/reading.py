"""Reads chosen points from a device now, with as few requests as may be."""

import contextlib
import time
from collections.abc import Iterable, Sequence

from bridge.core.points.quality import Status
from bridge.core.points.read_list import ASSIGNMENTS, IDENTITY, Key, key_of
from bridge.core.points.table import Reading
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import Priority
from bridge.core.writing.outcome import Progress, Refusal
from bridge.core.writing.steps.command import Command
from bridge.hart.commands import DYNAMIC, PERCENT_OF_RANGE
from bridge.profiles.library import unit_sources as unit_sources
from bridge.profiles.model import Point

_FEW = 8
"""Up to this many requests go ahead of the polls. More would leave the service's own readings to go stale."""
_FROM_ANY_REPLY = ("status/device", "status/extended", "status/health", "identity/change_counter")


async def read_now(device: Device, points: Sequence[Point], progress: Progress | None = None) -> dict[str, Reading]:
    layout = device.layout
    wanted = [point for point in points if point.readable]
    needed = unit_sources(layout) if any(point.device_unit for point in wanted) else []
    needed += wanted
    if any(point.path == "status/health" for point in wanted):
        needed += (point for point in layout.all_points if point.health)
    groups = _by_key(needed)
    batches = _batches(device, groups)
    reader = _Reader(device, groups, Priority.COMMAND if len(batches) <= _FEW else Priority.BACKGROUND)
    has_variables = any(code < PERCENT_OF_RANGE for code in layout.variables)
    if has_variables and device.plan.item(ASSIGNMENTS) and any(point.variable in DYNAMIC for point in wanted):
        await reader.learn_assignments()
    for done, batch in enumerate(batches):
        if progress:
            progress(done, len(batches))
        await reader.read(batch)
    summaries = [point for point in wanted if point.path.startswith(_FROM_ANY_REPLY)]
    if summaries:
        await reader.read_status(summaries)
    return {point.path: reader.taken.get(point.path) or reader.reading(point) for point in points}


def _by_key(points: Iterable[Point]) -> dict[Key, list[Point]]:
    groups: dict[Key, list[Point]] = {}
    for point in points:
        if (key := key_of(point)) is not None:
            groups.setdefault(key, []).append(point)
    return groups


def _batches(device: Device, keys: Iterable[Key]) -> list[list[Key]]:
    """In the order of their first keys, so that a unit is known before the values that are in it."""
    batches: list[list[Key]] = []
    slots: list[Key] = []
    for key in keys:
        if not device.plan.is_in_slots(key):
            batches.append([key])
        elif 0 < len(slots) < device.plan.slots:
            slots.append(key)
        else:
            batches.append(slots := [key])
    return batches


class _Reader:
    def __init__(self, device: Device, groups: dict[Key, list[Point]], priority: Priority) -> None:
        self.taken: dict[str, Reading] = {}
        """Each as it was when it arrived: at the end of a long read, the first would be overdue in the table."""
        self._device, self._groups = device, groups
        self._command = Command(device, priority)
        self._since = device.loop.now()

    def reading(self, point: Point, failure: Status | None = None) -> Reading:
        points = self._device.points
        if point.path not in points.layout.all_by_path:
            return Reading(None, Status.BadNoCommunication, time.time())  # another device has taken its place
        reading = points[point.path]
        if failure and (not reading.quality.is_bad or reading.quality is Status.BadWaitingForInitialData):
            return reading._replace(quality=failure)
        return reading

    async def learn_assignments(self) -> None:
        """A dynamic variable takes its type and unit from the device variable that it stands for."""
        if not self._device.plan.schedule.aliases and self._device.online:
            with contextlib.suppress(Refusal):
                await self._command.ask(ASSIGNMENTS.command, reply_length=4)

    async def read_status(self, points: list[Point]) -> None:
        failure = None
        try:
            self._command.check()
            await self._command.ask(IDENTITY.command, reply_length=22)
        except Refusal as refusal:
            failure = refusal.status
        self.taken |= {point.path: self.reading(point, failure) for point in points}

    async def read(self, batch: list[Key]) -> None:
        failure = await self._ask(batch)
        for key in batch:
            # One variable that the device lacks may have spoilt the request for all.
            own = await self._ask([key]) if failure and len(batch) > 1 else failure
            self.taken |= {point.path: self.reading(point, own) for point in self._groups[key]}

    async def _ask(self, keys: list[Key]) -> Status | None:
        device = self._device
        in_slots = device.plan.dynamic_in_slots
        try:
            self._command.check()
            await self._command.read(self._groups[key][0] for key in keys if device.plan.read_at(key) <= self._since)
        except Refusal as refusal:
            return await self._ask(keys) if in_slots != device.plan.dynamic_in_slots else refusal.status
        return None
