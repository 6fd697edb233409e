"""What a command handler returns, or raises."""

from dataclasses import dataclass
from typing import NamedTuple

from bridge.hart.status import Response


class Reply(NamedTuple):
    """Data with a warning. A handler that simply succeeds returns bytes."""

    code: int
    data: bytes


class Refused(Exception):
    """An error reply, which has no data."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


@dataclass(frozen=True, slots=True)
class WriteErrors:
    """The response codes that a manual gives to a bad write. With 0, the device drops the value and says nothing."""

    unknown_code: int = Response.INVALID_SELECTION
    read_only: int = Response.WRITE_PROTECTED
    too_large: int = Response.TOO_LARGE
    too_small: int = Response.TOO_SMALL
    illegal: int = Response.INVALID_SELECTION


def take(data: bytes, size: int) -> bytes:
    """The first `size` bytes of a request, which must have that many."""
    if len(data) < size:
        raise Refused(Response.TOO_FEW_BYTES)
    return data[:size]


def select(valid: object) -> None:
    if not valid:
        raise Refused(Response.INVALID_SELECTION)
