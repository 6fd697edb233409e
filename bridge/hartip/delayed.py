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
"""Seconds in which the datagram that has fetched a write's result may come again, because that was lost."""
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
    fetched_by: int | None = None
    """The sequence number of a datagram."""


_Key = tuple[str, bytes | None, int, bytes]


class DelayedResponses:
    def __init__(self, gateway: Gateway, tasks: Tasks, host: str, role: Role) -> None:
        self.caller = Caller(FACE, host, role)
        self.is_closed = False
        self._gateway, self._tasks = gateway, tasks
        self._loop = asyncio.get_running_loop()
        self._requests: dict[_Key, _Request] = {}
        self._fetched: dict[_Key, _Request] = {}
        self._reading: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By loop. A session has one read at a time in a loop's queue, so the sessions take turns."""

    def follow_up(self, device: Device, command: int, data: bytes, sequence: int | None) -> Result | None:
        """None unless this repeats a request that is under way, or whose result waits. A datagram has a `sequence`."""
        key, now = (device.name, device.long_address, command, data), self._loop.time()
        copied = self._fetched.pop(key, None)
        request = self._requests.get(key) or (copied if copied and copied.fetched_by == sequence else None)
        if request is None or now > request.lapses_at or (request.is_overtaken and request.meaning.trips):
            return None
        if request.result is None:
            request.asked_at = now
            return Result(Response.DELAYED_RUNNING)
        self._hand_over(key, request, sequence)
        meaning = request.meaning
        if request.state == _state(device, meaning) and not request.is_overtaken:
            return request.result
        if meaning.is_read or meaning.trips:
            return None
        # It may be a new request, and then the old success would be a lie. But it may not, and must not act twice.
        is_in_doubt = meaning.values or now - request.asked_at > PATIENCE
        return Result(Response.DELAYED_DEAD) if is_in_doubt and not request.result.code else request.result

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
        if len(self._requests) >= MAX_DELAYED and not (meaning.trips and self._has_room_for_trip(device, meaning)):
            answer(Result(Response.BUSY))
            return
        for (name, *_), other in self._requests.items():
            if name == device.name and not meaning.trips and not other.meaning.values.keys().isdisjoint(meaning.values):
                other.is_overtaken = True
        request = self._requests[key] = _Request(meaning, now, answer)
        self._tasks.spawn(self._carry_out(device, key, request, sequence, only_trips))
        self._loop.call_later(AT_ONCE, _answer_first, request, Result(Response.DELAYED_INITIATED))

    def _has_room_for_trip(self, device: Device, meaning: Meaning) -> bool:
        """Unless the same is under way already."""
        return not any(
            name == device.name and other.result is None and other.meaning.trips == meaning.trips
            for (name, *_), other in self._requests.items()
            if not other.is_overtaken
        )

    async def _carry_out(
        self, device: Device, key: _Key, request: _Request, sequence: int | None, only_trips: bool
    ) -> None:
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
            self._hand_over(key, request, sequence)
            _answer_first(request, request.result)

    def _hand_over(self, key: _Key, request: _Request, sequence: int | None) -> None:
        if self._requests.get(key) is request:
            del self._requests[key]
            request.fetched_by, request.lapses_at = sequence, self._loop.time() + _SECOND_COPY
        # A read or a trip is simply made again, and so is what was not begun.
        is_harmless = request.meaning.is_read or request.meaning.trips or request.result == Result(Response.BUSY)
        if sequence is not None and not is_harmless:
            self._fetched[key] = request
            if len(self._fetched) > MAX_DELAYED:
                del self._fetched[next(iter(self._fetched))]


def _answer_first(request: _Request, result: Result) -> None:
    answer, request.first_answer = request.first_answer, None
    if answer:
        answer(result)


def _state(device: Device, meaning: Meaning) -> object:
    """It changes when anybody writes to what the request is about: its points, or for all we know any."""
    versions, keys = device.changes.versions, [key_of(point) for point in meaning.values]
    written = [versions[key] for key in keys if key is not None] if keys else versions.total()
    return device.life, device.life.session, device.life.restarts, written
