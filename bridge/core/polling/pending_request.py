"""One request on its way through a loop, from its first attempt to its last."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from bridge.core.points.freshness import Poll
from bridge.core.polling.device_state import Holds
from bridge.core.polling.life_cycle import LifeCycle
from bridge.hart.frame import Frame
from bridge.hart.timing import transaction_characters
from bridge.links.base import Request

ATTEMPTS = 4


class Priority(IntEnum):
    URGENT = 0
    """A trip, until it has been sent."""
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
    RECHECK = 7
    """A read of what a control system keeps writing. These have a small share of the line to themselves."""


Rank = tuple[int, float, int]
"""Orders the jobs of one priority: a stage, since when its command has waited, and which command came first."""
PRESSING: Rank = (0, 0.0, 0)
"""A command of this stage has begun, and no poll comes between what it has read and what it builds on that."""
AFTER_TRIP, IN_LINE = 1, 2
"""The stages after that: a trip's read-back, and all that takes its turn by how long it has waited."""


class NoAnswer(Exception):
    """A request has ended without a reply that settles it."""


class Addressee(Protocol):
    """The device that a job is for, as the master and the scheduler see it."""

    life: LifeCycle
    holds: Holds
    counters: Counter[str]

    @property
    def online(self) -> bool: ...

    def answered(self, job: "Job", reply: Frame) -> None: ...

    def delayed(self, reply: Frame, until: float) -> None: ...

    def unanswered(self, job: "Job") -> None: ...

    def put_off(self, poll: Poll) -> None: ...


@dataclass(slots=True, eq=False)
class Job:
    request: Request
    priority: Priority
    device: Addressee | None = None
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
    rank: Rank = PRESSING
    is_held: Callable[[], bool] | None = None
    """While this says so, it waits and others pass."""
    polled_characters: int = 0
    """How much of it does the work of a poll."""
    is_in_conflict: bool = False
    """Another delayed response was in its way."""
    is_for_host: bool = False
    """A read for somebody else. Unlike a write, it has no read-back that would bring the fast points along."""
    alternates: bool = False
    """Its host has little patience, so a second poll goes ahead of it only to keep a reading from going stale."""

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
