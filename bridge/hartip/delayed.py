"""One session's delayed responses. A host repeats its request until it gets the result, and that must act only once."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.core.gateway import Gateway
from bridge.core.points.quality import Status
from bridge.core.points.read_list import key_of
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
_SECOND_COPY = 10.0
"""Seconds after a write's result has been fetched, in which one of its datagrams may come again, or late."""
_MOST_KEPT = 1024
"""Requests under way and results that wait, together."""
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
    asked_at: float
    first_answer: Callable[[Result], None] | None
    result: Result | None = None
    lapses_at: float = math.inf
    state: object = None
    """Of what it is about, when it ended."""
    is_overtaken: bool = False
    """The host has since asked for another value of the same point."""
    sequences: set[int] = field(default_factory=set)
    """Of the datagrams that have asked for it."""


_Key = tuple[str, bytes | None, int, bytes]


class DelayedResponses:
    def __init__(self, gateway: Gateway, tasks: Tasks, host: str, role: Role) -> None:
        self.caller = Caller(FACE, host, role)
        self.is_closed = False
        self._gateway, self._tasks = gateway, tasks
        self._loop = asyncio.get_running_loop()
        self._requests: dict[_Key, _Request] = {}
        self._fetched: dict[_Key, _Request] = {}
        self._reads: set[asyncio.Task[None]] = set()
        self._reading: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By loop. A session has one read at a time in a loop's queue, so the sessions take turns."""

    def follow_up(self, device: Device, command: int, data: bytes, sequence: int | None) -> Result | None:
        """None unless this repeats a request that is under way, or whose result waits. A datagram has a `sequence`."""
        key, now = (device.name, device.long_address, command, data), self._loop.time()
        if (copied := self._fetched.get(key)) and sequence in copied.sequences and now <= copied.lapses_at:
            return _vouched_for(copied, device, now)
        request = self._requests.get(key)
        if request is None or now > request.lapses_at or (request.is_overtaken and request.meaning.trips):
            return None
        request.sequences |= _numbers(sequence)
        if request.result is None:
            request.asked_at = now
            return Result(Response.DELAYED_RUNNING)
        is_made_again = request.meaning.is_read or request.meaning.trips
        if is_made_again and request.state != _state(device, request.meaning):
            return None
        self._hand_over(key, request)
        return _vouched_for(request, device, now)

    def close(self) -> None:
        """Its writes see for themselves that the host has left."""
        self.is_closed = True
        for task in self._reads:
            task.cancel()

    def forget_fetched(self) -> None:
        self._fetched.clear()

    def begin(
        self,
        device: Device,
        command: int,
        data: bytes,
        meaning: Meaning,
        answer: Callable[[Result], None],
        sequence: int | None,
        only_trips: bool = False,
    ) -> None:
        now, key = self._loop.time(), (device.name, device.long_address, command, data)
        self._requests = {known: other for known, other in self._requests.items() if now <= other.lapses_at}
        running = sum(other.result is None for other in self._requests.values())
        is_full = running >= MAX_DELAYED or len(self._requests) >= _MOST_KEPT
        if is_full and not (meaning.trips and self._has_room_for_trip(device, meaning)):
            answer(Result(Response.BUSY))
            return
        for (name, *_), other in self._requests.items():
            if name == device.name and not meaning.trips and not other.meaning.values.keys().isdisjoint(meaning.values):
                other.is_overtaken = True
        request = self._requests[key] = _Request(meaning, now, answer, sequences=_numbers(sequence))
        task = self._tasks.spawn(self._carry_out(device, key, request, only_trips))
        if meaning.is_read:
            self._reads.add(task)
            task.add_done_callback(self._reads.discard)
        self._loop.call_later(AT_ONCE, _answer_first, request, Result(Response.DELAYED_INITIATED))

    def _has_room_for_trip(self, device: Device, meaning: Meaning) -> bool:
        """Unless the same is under way already."""
        return not any(
            name == device.name and other.result is None and other.meaning.trips == meaning.trips
            for (name, *_), other in self._requests.items()
            if not other.is_overtaken
        )

    async def _carry_out(self, device: Device, key: _Key, request: _Request, only_trips: bool) -> None:
        batch = Batch(lambda: self.is_closed or self._loop.time() - request.asked_at > PATIENCE)
        caller, meaning = Caller(FACE, self.caller.user, self.caller.role, batch), request.meaning
        name, address, command, data = key
        async with self._reading[device.loop.name] if meaning.is_read else contextlib.nullcontext():
            found = self._gateway.addressee(name)
            if not found or found.long_address != address or (meaning.is_read and batch.has_left()):
                outcome = Outcome(Status.BadNoCommunication)
            else:
                outcome = await self._gateway.send(name, command, data, caller, only_trips=only_trips)
        life = _READ_LIFE if meaning.is_read else _TRIP_LIFE if meaning.trips else _WRITE_LIFE
        is_given_up = batch.has_left() and (meaning.is_read or outcome.status is Status.BadOperationAbandoned)
        request.result, request.lapses_at = result_of(outcome), -math.inf if is_given_up else self._loop.time() + life
        request.state = _state(self._gateway.addressee(name) or device, meaning)
        if request.first_answer:
            self._hand_over(key, request)
            _answer_first(request, request.result)

    def _hand_over(self, key: _Key, request: _Request) -> None:
        if self._requests.get(key) is request:
            del self._requests[key]
        request.lapses_at = self._loop.time() + _SECOND_COPY
        # A host may use one number for all. Unless it is seen not to, the same trip again is a new one.
        is_told_apart = len(request.sequences) > bool(request.meaning.trips)
        if is_told_apart and not request.meaning.is_read and request.result != Result(Response.BUSY):
            self._fetched[key] = request
            if len(self._fetched) > MAX_DELAYED:
                del self._fetched[next(iter(self._fetched))]


def _numbers(sequence: int | None) -> set[int]:
    return set() if sequence is None else {sequence}


def _vouched_for(request: _Request, device: Device, now: float) -> Result:
    """What looks like a repeat may be a new request, and an old success would then be a lie. It must not act twice."""
    assert request.result
    is_outdated = request.is_overtaken or request.state != _state(device, request.meaning)
    is_in_doubt = is_outdated and (request.meaning.values or now - request.asked_at > PATIENCE)
    return Result(Response.DELAYED_DEAD) if is_in_doubt and not request.result.code else request.result


def _answer_first(request: _Request, result: Result) -> None:
    answer, request.first_answer = request.first_answer, None
    if answer:
        answer(result)


def _state(device: Device, meaning: Meaning) -> object:
    """It changes when anybody writes to what the request is about: its points, or for all we know any."""
    versions, keys = device.changes.versions, [key_of(point) for point in meaning.values]
    written = [versions[key] for key in keys if key is not None] if keys else versions.total()
    return device.life, device.life.session, device.life.restarts, written
