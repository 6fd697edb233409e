"""One request on its way through a loop, from its first attempt to its last."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

from bridge.core.plan import Poll
from bridge.hart.frame import Frame
from bridge.hart.timing import transaction_characters
from bridge.links.base import Request

if TYPE_CHECKING:
    from bridge.core.device import Device

ATTEMPTS = 4


class Priority(IntEnum):
    URGENT = 0
    """ESD and Stop."""
    IDENTITY = 1
    """Command 0 to a device in doubt, which all its other requests wait for."""
    COMMAND = 2
    POLL = 3
    """A poll that is being repeated."""
    SEARCH = 4
    """The first request to an address."""
    PROBE = 5
    """A request to an address that has been silent."""
    BACKGROUND = 6


class NoAnswer(Exception):
    """A request has ended without a reply that settles it."""


@dataclass(slots=True, eq=False)
class Job:
    request: Request
    priority: Priority
    device: "Device | None" = None
    """None while searching an address that no device is known at."""
    poll: Poll | None = None
    """What it reads, if it reads points."""
    reply_length: int = 24
    attempts: int = ATTEMPTS
    repeatable: bool = True
    """Whether it may be sent again when the device may already have acted on it."""
    check: Callable[[], None] | None = None
    """Called while it waits, and last at the moment of each attempt. What it raises ends the job."""
    on_send: Callable[[], None] | None = None
    future: asyncio.Future[Frame] | None = None
    in_doubt: bool = False
    """An attempt has gone out that the device may have acted on, and no reply has settled it."""
    is_delayed: bool = False
    """The device has begun a delayed response."""
    is_repeat: bool = False
    not_before: float = 0.0
    first_delay_at: float | None = None

    @property
    def characters(self) -> int:
        return transaction_characters(len(self.request.data), self.reply_length, self.request.preambles)

    def finish(self, result: Frame | Exception) -> None:
        if self.future is None or self.future.done():
            return
        if isinstance(result, Frame):
            self.future.set_result(result)
        else:
            self.future.set_exception(result)
