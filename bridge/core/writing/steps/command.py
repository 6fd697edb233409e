"""One write or action under way: its requests, and the reasons for which it may not go on."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence

from bridge.core.points.freshness import Poll
from bridge.core.points.quality import Status
from bridge.core.points.read_list import Key, key_of
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import AFTER_TRIP, IN_LINE, PRESSING, Job, NoAnswer, Priority, Rank
from bridge.core.records.journal.entries import Author
from bridge.core.settings import DeviceSettings
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.queueing.command_queue import Lane, Ticket
from bridge.core.writing.queueing.intent import Kind
from bridge.core.writing.queueing.streaks import Streak
from bridge.hart.frame import Frame
from bridge.hart.status import Response, describe_response, succeeded
from bridge.links.base import Request
from bridge.profiles.codecs import Value
from bridge.profiles.model import Block, Condition, Point

READ_ONLY = "the device is read-only. Set writable = true in the configuration."
_JUST_READ = 0.25
_SOON = 1.6
"""Seconds, times the stretch: a fast variable that is due by then comes along with a read-back."""
_BASIS_LIFE = 5.0
"""Seconds for which a write may rest on a reading. Not every change is overheard: the device makes some itself."""

_ERRORS: dict[int, Status] = {
    Response.TOO_LARGE: Status.BadOutOfRange,
    Response.TOO_SMALL: Status.BadOutOfRange,
    Response.WRITE_PROTECTED: Status.BadNotWritable,
    Response.ACCESS_RESTRICTED: Status.BadUserAccessDenied,
    Response.NOT_IMPLEMENTED: Status.BadNotSupported,
}

_OWN_ERRORS: dict[tuple[int, int], tuple[Status, str]] = {
    (35, 9): (Status.BadOutOfRange, "lower range value too high"),
    (35, 10): (Status.BadOutOfRange, "lower range value too low"),
    (35, 11): (Status.BadOutOfRange, "upper range value too high"),
    (35, 12): (Status.BadOutOfRange, "upper range value too low"),
    (35, 13): (Status.BadOutOfRange, "both range values out of limits"),
    (35, 14): (Status.BadOutOfRange, "span too small"),
    (35, 29): (Status.BadOutOfRange, "invalid span"),
    (40, 11): (Status.BadInvalidState, "loop current not active: the device is in multidrop mode"),
    (43, 9): (Status.BadInvalidState, "applied process too high"),
    (43, 10): (Status.BadInvalidState, "applied process too low"),
}
"""By command and response code: those that mean something else on each command."""

_numbers = itertools.count()
_Version = tuple[int, int]


class Overtaken(Exception):
    """What a write was built from may have changed since it was read."""

    def __init__(self, in_doubt: bool) -> None:
        self.in_doubt = in_doubt
        """An attempt has gone out, and the device may have acted on it."""


class NotKept(Refusal):
    """The device has answered a write with success, and does not have the value."""

    def __init__(self, what: str) -> None:
        why = f"the device answered the write, but {what}. Check its user level, write protection and mode."
        super().__init__(Status.BadRequestNotAllowed, why)


def unknown(why: str) -> Refusal:
    return Refusal(Status.Uncertain, f"the outcome is unknown: {why.rstrip('.')}. Check the device before you retry.")


class Command:
    def __init__(
        self, device: Device, priority: Priority, deadline: float = math.inf, ticket: Ticket | None = None
    ) -> None:
        self.device = device
        self.priority = priority
        self.deadline = deadline
        """On the loop's clock: by when its first write must be on the wire."""
        self.ticket = ticket or Ticket()
        self.streak = Streak(self.ticket.intent)
        self.since = device.loop.now()
        """When it began to wait for the line."""
        self.is_held: Callable[[], bool] | None = None
        self.on_out: Callable[[], None] | None = None
        self.keeps: set[Point] = set()
        """Bits that it must no longer clear, because a trip has overtaken it."""
        self.before_write: Callable[[], Awaitable[None]] | None = None
        self.withdrawn: Refusal | None = None
        self.has_written = False
        """A request has gone out that the device has acted on, or may have."""
        self.writes = 0
        self.unconfirmed: set[Key] = set()
        """What it may have changed and has not read since."""
        self.conditions: list[Condition] = []
        """Those that held when it began."""
        self.warnings: list[str] = []
        """What its caller must know although it is Good. Each goes on from "it is set, but"."""
        self.on_change: Callable[[int], None] | None = None
        """Told of each command that the device has acted on, or may have."""
        self.on_loop: Sequence[DeviceSettings] = ()
        """All that are configured on its loop. A gateway that lives for one command runs only one of them."""
        self.author: Author | None = None
        """Whom the journal names for what it changes."""
        self.line_seconds = 0.0
        self.is_tidying = False
        self._is_last_write = self._must_tidy = False
        self._number = next(_numbers)
        self._roused = asyncio.Event()
        self._pending: Job | None = None
        self._session = device.life.session
        self._restarts = device.life.restarts
        self._read: dict[Key, tuple[float, _Version]] = {}
        self._wrote: dict[Key, _Version] = {}
        self._blamed: set[Key] = set()

    @property
    def is_current(self) -> bool:
        """Whether the device that it was meant for has been there all along."""
        return self.device.life.session == self._session and self.device.online

    @property
    def is_owing(self) -> bool:
        """Whether it would do harm to cut it short: a trip has yet to go out, or a bit to be cleared."""
        return (self.ticket.intent.kind is Kind.TRIP and not self.ticket.is_out) or (
            self._must_tidy and self.has_written
        )

    def start_anew(self) -> None:
        """The device that it was meant for is back."""
        self._session = self.device.life.session

    def last_write_follows(self) -> None:
        """Once that has gone out, what is left lets the other devices' commands go first."""
        self._is_last_write = True

    def went_out(self) -> None:
        """The device has been given its last write, or needs none."""
        if not self.ticket.is_out:
            self.ticket.is_out, self.since = True, self.device.loop.now()
            if self.on_out:
                self.on_out()

    @contextlib.contextmanager
    def owing(self, owes: bool = True) -> Iterator[None]:
        """Around a sequence that must clear what it sets."""
        before, self._must_tidy = self._must_tidy, self._must_tidy or owes
        try:
            yield
        finally:
            self._must_tidy = before

    def withdraw(self, why: Refusal) -> None:
        self.withdrawn, self.ticket.is_withdrawn = self.withdrawn or why, True
        if self._pending and not self.ticket.is_begun:
            self._pending.finish(self.withdrawn)  # at once, so that its successor has the device's next turn
        self.rouse()

    def rouse(self) -> None:
        self._roused.set()

    async def sleep_until(self, moment: float) -> None:
        """Or until it is roused."""
        self._roused.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(None if moment == math.inf else moment):
                await self._roused.wait()

    def check(self) -> None:
        """Raises Refusal if the command may not go on."""
        device = self.device
        if not self.is_current:
            raise Refusal(Status.BadNoCommunication, "the device has gone offline or has been replaced")
        if self.withdrawn and not self.is_tidying:
            raise self.withdrawn
        if not self.has_written:
            self._restarts = device.life.restarts
            if device.loop.now() > self.deadline:
                raise Refusal(Status.BadRequestTimeout, "it expired while it waited for its turn")
        elif device.life.restarts != self._restarts:
            raise Refusal(Status.BadInvalidState, "the device restarted in the middle of it")

    @contextlib.contextmanager
    def tidying(self, despite_restart: bool = False) -> Iterator[None]:
        """What happens in here finishes what it has begun, and goes on even if it is withdrawn."""
        before, self.is_tidying = self.is_tidying, True
        if despite_restart:
            self._restarts = self.device.life.restarts
        try:
            yield
        finally:
            self.is_tidying = before

    async def ask(self, command: int, data: bytes = b"", reply_length: int = 24, echo: bytes | None = None) -> Frame:
        """A request that only reads. The reply may be an error."""
        request = self.device.request(command, data, data if echo is None else echo)
        return await self._perform(Job(request, self.priority, self.device, reply_length=reply_length))

    async def ask_for_host(self, command: int, data: bytes, echo: bytes, alternates: bool = False) -> Frame:
        request = self.device.request(command, data, echo)
        job = Job(request, self.priority, self.device, is_for_host=True, alternates=alternates)
        reply = await self._perform(job)
        self.line_seconds += (len(reply.data) - job.reply_length) * self.device.loop.pace.character_time
        return reply

    async def ask_address(self, polling_address: int) -> Frame:
        """One Command 0 to whoever is there. Raises NoAnswer, and that says nothing of our own device."""
        self.check()
        request = Request(bytes((polling_address,)), 0)
        return await self._submit(Job(request, self.priority, attempts=1, reply_length=22, check=self.check))

    async def remember(self) -> None:
        """Makes sure that the device's memory would outlast a crash, before a write that relies on that."""
        if not await self.device.loop.memory.is_saved():
            raise Refusal(Status.BadResourceUnavailable, "the state directory cannot be written. Check the disk.")

    async def send(
        self,
        command: int,
        data: bytes,
        echo: bytes = b"",
        repeatable: bool = True,
        built_on: Key | None = None,
        sending: Callable[[], None] | None = None,
        heard: Callable[[Frame], None] | None = None,
    ) -> Frame:
        """A request that changes the device, which has accepted it when this returns.

        With `built_on`, raises Overtaken instead of sending once our reading of that can no longer be trusted.
        `sending` is called at the moment of each attempt, and `heard` with the reply, even if that is an error.
        """
        device = self.device
        if not device.settings.writable:
            raise Refusal(Status.BadNotWritable, READ_ONLY)
        if self.before_write:
            await self.before_write()
        self.check()
        written, unconfirmed, restarts = self.has_written, set(self.unconfirmed), device.life.restarts
        basis = None if built_on is None else self._read.pop(built_on)
        keys = device.written_by(command, data)

        def check() -> None:
            # An attempt that met a busy device has done nothing, so the command can still expire.
            self.has_written = written or job.in_doubt
            self.check()
            if not (written or job.is_delayed) and device.loop.now() > self.deadline:
                raise Refusal(Status.BadRequestTimeout, "it expired before it could be repeated")
            if basis and built_on is not None:
                read_at, version = basis
                old = device.loop.now() - read_at > _BASIS_LIFE and not job.is_delayed
                if old or self._version(built_on) != (self._wrote.get(built_on) if job.is_repeat else version):
                    raise Overtaken(job.in_doubt)

        def on_send() -> None:
            nonlocal restarts
            self.has_written, restarts = True, device.life.restarts
            self.unconfirmed.update(keys)
            self._blame(keys)
            if sending:
                sending()
            for key in keys:
                device.changes.written(key, device.loop.now())
                self._wrote[key] = self._version(key)

        request = device.request(command, data, echo)
        job = Job(request, self.priority, device, None, len(data), repeatable=repeatable, check=check, on_send=on_send)
        try:
            reply = await self._submit(job, writes=True)
            if heard:
                heard(reply)
            accepted(reply)
        except (NoAnswer, Refusal, Overtaken) as trouble:
            self.writes += job.in_doubt
            if job.in_doubt and self.on_change:
                self.on_change(command)
            if not job.in_doubt:
                self.has_written, self.unconfirmed = written, unconfirmed
            elif not isinstance(trouble, Overtaken):
                raise unknown(f"Command {command} was sent, and then: {trouble}") from None
            raise _unreachable(trouble) if isinstance(trouble, NoAnswer) else trouble from None
        self.writes += 1
        if self.on_change:
            self.on_change(command)
        if self._is_last_write:
            self.went_out()
        if device.life.restarts != restarts:
            # What was checked beforehand, such as its user level, no longer held when the request arrived.
            raise unknown(f"the device had just restarted when it got Command {command}")
        return reply

    async def read(self, points: Iterable[Point], with_fast: bool = False) -> bytes:
        """Reads points into the table, with as few requests as may be, and returns the data of the last reply.

        `with_fast` lets the fast variables use the spare slots.
        """
        plan, data = self.device.plan, b""
        keys = list(dict.fromkeys(key for point in points if (key := key_of(point)) is not None))
        packed = [key for key in keys if plan.is_in_slots(key)]
        for key in keys:
            if key not in packed:
                data = await self._poll(plan.poll_of([key]))
        while packed:
            batch = packed[: plan.slots]
            spare = (
                plan.fast_variables(self.device.loop.now() + _SOON * self.device.loop.pace.stretch) if with_fast else []
            )
            asked = list(dict.fromkeys(batch + spare))[: plan.slots]
            data = await self._poll(plan.poll_of(asked), own=len(batch))
            plan = self.device.plan
            del packed[: min(len(batch), plan.slots)]
        return data

    def has_just_read(self, key: Key) -> bool:
        """Whether this command's last request read `key`, and nobody has written to it since."""
        moment, version = self._read.get(key, (-math.inf, None))
        return version == self._version(key) and self.device.loop.now() - moment < _JUST_READ

    def wrote_last(self, key: Key) -> bool:
        """Whether the last write to `key` that the bridge knows of was this command's."""
        return self._wrote.get(key) == self._version(key)

    def note_read(self, key: Key) -> None:
        self._read[key] = self.device.loop.now(), self._version(key)

    def value(self, point: Point) -> Value:
        """Raises Refusal unless the device has given a current value."""
        reading = self.device.points.reading(point)
        if not reading.quality.is_current:
            raise Refusal(Status.BadInvalidState, f"{point.path} cannot be read: it is {reading.quality.name}")
        return reading.value

    async def pause(self, seconds: float) -> None:
        now = self.device.loop.now
        end = now() + seconds
        self.check()
        while now() < end:
            await self.sleep_until(end + 1e-6)
            self.check()

    def end(self) -> None:
        """From now on, only what it has left unconfirmed can be its doing."""
        changes = self.device.changes
        for key in (key for key in self._blamed if changes.author_of(key) is self.author):
            if self.author and key in self.unconfirmed:
                changes.blame(key, self.author, self.device.loop.now())
            else:
                changes.absolve(key)

    def _blame(self, keys: Iterable[Key]) -> None:
        if self.author:
            for key in keys:
                self.device.changes.blame(key, self.author)
                self._blamed.add(key)

    def _version(self, key: Key) -> _Version:
        return self.device.life.restarts, self.device.changes.versions[key]

    async def _poll(self, poll: Poll, own: int = 0) -> bytes:
        """Variables beyond the first `own` are fast ones that have come along."""
        job = self.device.job_for(poll, self.priority)
        if self.has_written and not self._wrote:
            # A request that names no point, such as a trim, answers for what is read after it.
            self._blame(poll.keys[: own or None])
        if 0 < own < len(poll.keys):
            job.polled_characters = job.characters * (len(poll.keys) - own) // len(poll.keys)
        versions: dict[Key, _Version] = {}
        job.on_send = lambda: versions.update((key, self._version(key)) for key in poll.keys)
        reply = await self._perform(job)
        accepted(reply)
        self._read.update((key, (self.device.loop.now(), version)) for key, version in versions.items())
        self.unconfirmed.difference_update(poll.keys)
        return reply.data if isinstance(poll.keys[0], Block) else b""

    async def _perform(self, job: Job) -> Frame:
        # A loop that has stopped looks at its jobs no more.
        self.check()
        job.check = self.check
        try:
            return await self._submit(job)
        except NoAnswer as silence:
            raise _unreachable(silence) from None

    async def _submit(self, job: Job, writes: bool = False) -> Frame:
        on_send = job.on_send

        def begin() -> None:
            self.ticket.is_begun = True
            self.line_seconds += self.device.loop.pace.cost(job.characters)
            if on_send:
                on_send()

        job.priority, job.rank = self._place(writes)
        job.on_send, job.is_held, self._pending = begin, self.is_held, job
        try:
            return await self.device.loop.perform(job)
        finally:
            self._pending = None

    def _place(self, writes: bool) -> tuple[Priority, Rank]:
        lane = self.ticket.lane
        if lane < Lane.ORDINARY and not self.ticket.is_out:
            return Priority.URGENT, (lane, self.since, self._number)
        priority = max(self.priority, Priority.COMMAND)
        if self.ticket.is_begun and (writes or not self.has_written):
            return priority, (PRESSING[0], self.since, self._number)
        return priority, (AFTER_TRIP if lane < Lane.ORDINARY else IN_LINE, self.since, self._number)


def accepted(reply: Frame) -> bytes:
    """The reply's data. Raises Refusal if the device has turned the request down."""
    if not succeeded(reply.response_code, reply.data):
        code = reply.response_code
        status, meaning = _OWN_ERRORS.get((reply.command, code), (_ERRORS.get(code, Status.BadRequestNotAllowed), ""))
        answer = f"response code {code} ({meaning})" if meaning else describe_response(code)
        raise Refusal(status, f"the device answers Command {reply.command} with {answer}", (reply.command, code))
    return reply.data


def _unreachable(silence: NoAnswer) -> Refusal:
    return Refusal(Status.BadNoCommunication, f"the device cannot be reached: {silence}")
