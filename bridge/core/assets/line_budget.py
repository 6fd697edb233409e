"""The share of one loop's time that collecting may take, and the reads that are paid from it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bridge.core.allowance import TimeShare
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import Priority
from bridge.core.writing.checks import Order
from bridge.core.writing.gate import ACTIONS, Gate
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.steps.command import Command
from bridge.profiles.model import Action

SAVINGS = 40.0
"""Seconds of the line that can be saved up. What has not been signalled leaves half of them to what has."""

T = TypeVar("T")


class LineBudget:
    """A curve is read in one go, and paid off afterwards."""

    def __init__(self, share: float, gate: Gate) -> None:
        self._share, self._gate = TimeShare(share, SAVINGS), gate
        self._now = asyncio.get_running_loop().time

    def seconds_until(self, is_signalled: bool) -> float:
        """Until there is enough for the next read."""
        return self._share.seconds_until(self._now(), 0 if is_signalled else SAVINGS / 2)

    async def spend(
        self,
        device: Device,
        session: int,
        action: Action,
        is_signalled: bool,
        work: Callable[[Command], Awaitable[T]],
        uploads: bool = True,
    ) -> T:
        """Runs a part of an upload in the gaps between polls, if the device has been there since `session`."""
        while seconds := self.seconds_until(is_signalled):  # noqa: ASYNC110
            await asyncio.sleep(seconds + 0.01)
        results: list[T] = []

        async def metered(command: Command) -> None:
            try:
                if device.life.session != session:
                    raise Refusal(Status.BadNoCommunication, "the device has been away meanwhile")
                results.append(await work(command))
            finally:
                self._share.spend(command.line_seconds)

        if not (uploads and action.changes_device):
            await metered(Command(device, Priority.BACKGROUND))
        else:
            # Selecting a curve is a write, so it takes the one way that writes take, and is audited.
            order = Order(metered, action.role, Priority.BACKGROUND)
            if not (outcome := await self._gate.own(device, ACTIONS + action.key, order)).status.is_good:
                raise Refusal(outcome.status, outcome.message)
        return results[0]
