"""Who asks for a write or an action, and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bridge.core.points.quality import Status
from bridge.profiles.model import Role

Progress = Callable[[int, int], None]
"""Told of an upload's transactions: how many are done, of how many."""
Answer = tuple[int, int]
"""The command that a device has turned down, and its response code."""


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """A request with several commands, which a face hands to the gate in their order, without awaiting any."""

    has_left: Callable[[], bool] = lambda: False
    """Whether its client has gone. Of what has not had its turn by then, only trips and safeguards go out."""


@dataclass(frozen=True, slots=True)
class Caller:
    face: str
    """"opcua", "mqtt", "sparkplug", "cli", or "bridge" for what the configuration asks for."""
    user: str
    role: Role
    batch: Batch | None = None

    @property
    def has_left(self) -> bool:
        return self.batch is not None and self.batch.has_left()


@dataclass(frozen=True, slots=True)
class Outcome:
    status: Status
    """Good; Bad; or Uncertain, when the device may or may not have acted."""
    message: str = ""
    """Why it is not Good. With Good, a warning: the device has the command, and is set up to do nothing about it."""
    value: Any = None
    """After a write, the device's value. After an action, its result, which is fit for strict JSON."""
    answer: Answer | None = field(default=None, compare=False, repr=False)


class Refusal(Exception):
    """Ends a command with a status that is not Good. The message says what happened and what to do next."""

    def __init__(self, status: Status, message: str, answer: Answer | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.answer = answer
