"""One session's delayed responses. A host repeats its request until it gets the result, and that must act only once."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bridge.core.gateway import Gateway
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.tasks import Tasks
from bridge.core.writing.outcome import Batch, Caller, Outcome
from bridge.hart.status import Response
from bridge.hartip.directory import MAX_DELAYED
from bridge.profiles.model import Role
from bridge.profiles.raw_commands import Meaning

FACE = "hart_ip"
AT_ONCE = 0.004
"""Seconds. What is settled by then, as a refusal is, needs no delayed response."""
PATIENCE = 5.0
"""A host that has not asked for so long has given up. Its request is then not begun, unless it is a trip."""
_READ_LIFE, _TRIP_LIFE, _WRITE_LIFE = 5.0, 2.5, 60.0
"""Seconds for which a result waits to be fetched. After that, the same request is a new one."""
_CODES = {
    Status.BadNotWritable: Response.WRITE_PROTECTED,
    Status.BadOutOfRange: Response.TOO_LARGE,
    Status.BadTypeMismatch: Response.INVALID_SELECTION,
    Status.BadInvalidArgument: Response.INVALID_SELECTION,
    Status.BadArgumentsMissing: Response.TOO_FEW_BYTES,
    Status.BadNotSupported: Response.NOT_IMPLEMENTED,
    Status.BadTooManyOperations: Response.BUSY,
    Status.BadShutdown: Response.BUSY,
    Status.BadNoCommunication: Response.DELAYED_DEAD,
    Status.BadRequestTimeout: Response.DELAYED_DEAD,
    Status.Uncertain: Response.DELAYED_DEAD,
}
"""Any other refusal is "access restricted". None may be a code on which a host sends a write again by itself."""


class Result(NamedTuple):
    code: int
    data: bytes = b""


def result_of(outcome: Outcome) -> Result:
    if outcome.value and (outcome.status.is_good or outcome.value["response_code"]):
        return Result(outcome.value["response_code"], bytes.fromhex(outcome.value["data"]))
    return Result(_CODES.get(outcome.status, Response.ACCESS_RESTRICTED))


@dataclass(slots=True)
class _Request:
    meaning: Meaning
    address: bytes | None
    asked_at: float
    result: Result | None = None
    ended_at: float = math.inf
    writes: int = 0
    """Of anybody to the device, when it ended."""
    first_answer: Callable[[Result], None] | None = None


class DelayedResponses:
    def __init__(self, gateway: Gateway, tasks: Tasks, host: str, role: Role) -> None:
        self.caller = Caller(FACE, host, role)
        self.is_closed = False
        self._gateway, self._tasks = gateway, tasks
        self._loop = asyncio.get_running_loop()
        self._requests: dict[tuple[Device, int, bytes], _Request] = {}
        self._reading: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By loop. A session has one read at a time in a loop's queue, so the sessions take turns."""

    def follow_up(self, device: Device, command: int, data: bytes) -> Result | None:
        """None unless this repeats a request that is under way, or whose result waits."""
        key, now = (device, command, data), self._loop.time()
        if (request := self._requests.get(key)) is None or request.address != device.long_address:
            return None
        if request.result is None:
            request.asked_at = now
            return Result(Response.DELAYED_RUNNING)
        del self._requests[key]
        is_outdated = request.writes != _writes_to(device)
        if _has_lapsed(request, now) or (is_outdated and (request.meaning.is_read or request.meaning.trips)):
            return None
        # It may be a new request, and then the old result would be a lie. But it may not, and must not act twice.
        return Result(Response.DELAYED_DEAD) if is_outdated and now - request.asked_at > PATIENCE else request.result

    def begin(
        self, device: Device, command: int, data: bytes, meaning: Meaning, answer: Callable[[Result], None]
    ) -> None:
        now = self._loop.time()
        for key, other in list(self._requests.items()):
            is_superseded = other.result and key[0] is device and not (meaning.is_read or other.meaning.is_read)
            if is_superseded or _has_lapsed(other, now):
                del self._requests[key]
        if len(self._requests) >= MAX_DELAYED * (2 if meaning.trips else 1):
            answer(Result(Response.BUSY))
            return
        request = self._requests[device, command, data] = _Request(
            meaning, device.long_address, now, first_answer=answer
        )
        self._tasks.spawn(self._carry_out(device, command, data, request))
        self._loop.call_later(AT_ONCE, _answer_first, request, Result(Response.DELAYED_INITIATED))

    async def _carry_out(self, device: Device, command: int, data: bytes, request: _Request) -> None:
        batch = Batch(lambda: self.is_closed or self._loop.time() - request.asked_at > PATIENCE)
        caller, is_read = Caller(FACE, self.caller.user, self.caller.role, batch), request.meaning.is_read
        async with self._reading[device.loop.name] if is_read else contextlib.nullcontext():
            if self._gateway.device(device.name) is not device or (is_read and batch.has_left()):
                outcome = Outcome(Status.BadNoCommunication)
            else:
                outcome = await self._gateway.send(device.name, command, data, caller)
        request.result, request.ended_at, request.writes = result_of(outcome), self._loop.time(), _writes_to(device)
        is_done_with = request.first_answer or (outcome.status is Status.BadOperationAbandoned and batch.has_left())
        if is_done_with and self._requests.get(key := (device, command, data)) is request:
            del self._requests[key]
        _answer_first(request, request.result)


def _answer_first(request: _Request, result: Result) -> None:
    answer, request.first_answer = request.first_answer, None
    if answer:
        answer(result)


def _has_lapsed(request: _Request, now: float) -> bool:
    life = _READ_LIFE if request.meaning.is_read else _TRIP_LIFE if request.meaning.trips else _WRITE_LIFE
    return now - request.ended_at > life


def _writes_to(device: Device) -> int:
    return device.changes.versions.total() + device.life.restarts
