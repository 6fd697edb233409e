"""One write or action under way: its requests, and the reasons for which it may not go on."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable

from bridge.core.device import Device
from bridge.core.jobs import Job, NoAnswer, Priority
from bridge.core.outcome import Refusal
from bridge.core.plan import Poll
from bridge.core.quality import Status
from bridge.core.schedule import Key, key_of
from bridge.hart.frame import Frame
from bridge.hart.status import Response, describe_response, succeeded
from bridge.profiles.model import Block, Condition, Point

JUST_READ = 2.5
"""Seconds for which a reading is fresh enough to decide a precondition."""

_ERRORS: dict[int, Status] = {
    Response.TOO_LARGE: Status.BadOutOfRange,
    Response.TOO_SMALL: Status.BadOutOfRange,
    Response.WRITE_PROTECTED: Status.BadNotWritable,
    Response.ACCESS_RESTRICTED: Status.BadUserAccessDenied,
    Response.NOT_IMPLEMENTED: Status.BadNotSupported,
}


class Overtaken(Exception):
    """What a write was built from has changed since it was read."""


def unknown(why: str) -> Refusal:
    return Refusal(Status.Uncertain, f"the outcome is unknown: {why}. Check the device before you try again.")


class Command:
    def __init__(self, device: Device, priority: Priority, deadline: float = math.inf) -> None:
        self.device = device
        self.priority = priority
        self.deadline = deadline
        """On the loop's clock: by when its first write must be on the wire."""
        self.before_write: Callable[[], Awaitable[None]] | None = None
        self.withdrawn: Refusal | None = None
        self.has_written = False
        """A request has gone out that the device has acted on, or may have."""
        self.writes = 0
        self.tidying = False
        """What it does now finishes what it has begun, and goes on even if it is withdrawn."""
        self._session = device.session
        self._restarts = device.restarts
        self._read: dict[Key, tuple[float, tuple[int, int]]] = {}

    def check(self) -> None:
        """Raises Refusal if the command may not go on."""
        device = self.device
        if device.session != self._session or not device.online:
            raise Refusal(Status.BadNoCommunication, "the device has gone offline or has been replaced")
        if self.withdrawn and not self.tidying:
            raise self.withdrawn
        if not self.has_written:
            self._restarts = device.restarts
            if device.loop.now() > self.deadline:
                raise Refusal(Status.BadRequestTimeout, "it expired while it waited for the line")
        elif device.restarts != self._restarts:
            raise Refusal(Status.BadInvalidState, "the device restarted in the middle of it")

    async def ask(self, command: int, data: bytes = b"", reply_length: int = 24, echo: bytes | None = None) -> Frame:
        """A request that only reads. The reply may be an error."""
        request = self.device.request(command, data, data if echo is None else echo)
        return await self._perform(Job(request, self.priority, self.device, reply_length=reply_length))

    async def send(
        self, command: int, data: bytes, echo: bytes = b"", repeatable: bool = True, built_on: Key | None = None
    ) -> Frame:
        """A request that changes the device, which has accepted it when this returns.

        With `built_on`, raises Overtaken instead of sending if anybody has written to that since we read it.
        """
        device = self.device
        if not device.settings.writable:
            raise Refusal(Status.BadNotWritable, "the device is read-only. Set writable = true in the configuration.")
        if self.before_write:
            await self.before_write()

        def check() -> None:
            self.check()
            if built_on is not None and self._read[built_on][1] != self._version(built_on):
                raise Overtaken

        def on_send() -> None:
            self.has_written = True
            self.writes += 1
            for key in device.written_by(command, data):
                device.versions[key] += 1
            if built_on is not None:
                self._read[built_on] = -math.inf, self._version(built_on)

        written, request = self.has_written, device.request(command, data, echo)
        job = Job(request, self.priority, device, None, len(data), repeatable=repeatable, check=check, on_send=on_send)
        try:
            reply = await device.loop.master.perform(job)
            accepted(reply)
        except (NoAnswer, Refusal) as trouble:
            if job.in_doubt:
                raise unknown(f"Command {command} was sent, and then: {trouble}") from None
            self.has_written = written
            raise _unreachable(trouble) if isinstance(trouble, NoAnswer) else trouble from None
        return reply

    async def read(self, points: Iterable[Point], with_fast: bool = False) -> bytes:
        """Reads points into the table, with as few requests as may be, and returns the data of the last reply.

        `with_fast` lets the fast variables that are due use the spare slots.
        """
        plan, data = self.device.plan, b""
        keys = list(dict.fromkeys(key for point in points if (key := key_of(point)) is not None))
        packed = [key for key in keys if plan.is_in_slots(key)]
        for key in keys:
            if key not in packed:
                data = await self._poll(plan.poll_of([key]))
        while packed:
            batch = packed[: plan.slots]
            spare = plan.fast_variables(self.device.loop.now() + 1) if with_fast else []
            asked = list(dict.fromkeys(batch + spare))[: plan.slots]
            data = await self._poll(plan.poll_of(asked))
            plan = self.device.plan
            del packed[: min(len(batch), plan.slots)]
        return data

    def has_just_read(self, key: Key) -> bool:
        """Whether this command's last request read `key`, and nobody has written to it since."""
        moment, version = self._read.get(key, (-math.inf, None))
        return version == self._version(key) and self.device.loop.now() - moment < 0.25

    def value(self, point: Point) -> object:
        reading = self.device.points.reading(point)
        if reading.quality.is_bad:
            raise Refusal(Status.BadInvalidState, f"{point.path} cannot be read: it is {reading.quality.name}")
        return reading.value

    async def require(self, conditions: Iterable[Condition], also: Iterable[Point] = ()) -> None:
        """Raises Refusal with the reason of the first condition that does not hold. `also` is read along with them."""
        conditions = list(conditions)
        now, plan = self.device.loop.now(), self.device.plan
        subjects = [point for condition in conditions for point in self.subjects(condition)]
        old = [
            point for point in subjects if (key := key_of(point)) is not None and now - plan.read_at(key) > JUST_READ
        ]
        # A reading may be older than the command that changed it, so it alone is no ground for a refusal.
        old += [point for condition in conditions if not self.holds(condition) for point in self.subjects(condition)]
        if old:
            await self.read([*old, *also])
        for condition in conditions:
            if not self.holds(condition):
                for point in self.subjects(condition):
                    self.value(point)
                raise Refusal(Status.BadInvalidState, condition.reason)

    def subjects(self, condition: Condition) -> list[Point]:
        return [self.device.layout.all_by_path[path] for path in condition.paths]

    def holds(self, condition: Condition) -> bool:
        readings = map(self.device.points.reading, self.subjects(condition))
        return any(not r.quality.is_bad and (r.value in condition.values) != condition.negated for r in readings)

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        self.check()

    def note_read(self, key: Key, version: tuple[int, int] | None = None) -> None:
        self._read[key] = self.device.loop.now(), version or self._version(key)

    def _version(self, key: Key) -> tuple[int, int]:
        return self.device.restarts, self.device.versions[key]

    async def _poll(self, poll: Poll) -> bytes:
        job = self.device.job_for(poll, self.priority)
        versions: dict[Key, tuple[int, int]] = {}
        job.on_send = lambda: versions.update((key, self._version(key)) for key in poll.keys)
        reply = await self._perform(job)
        accepted(reply)
        for key, version in versions.items():
            self.note_read(key, version)
        return reply.data if isinstance(poll.keys[0], Block) else b""

    async def _perform(self, job: Job) -> Frame:
        job.check = self.check
        try:
            return await self.device.loop.master.perform(job)
        except NoAnswer as silence:
            raise _unreachable(silence) from None


def accepted(reply: Frame) -> bytes:
    """The reply's data. Raises Refusal if the device has turned the request down."""
    if not succeeded(reply.response_code, reply.data):
        status = _ERRORS.get(reply.response_code, Status.BadRequestNotAllowed)
        raise Refusal(
            status, f"the device answers Command {reply.command} with {describe_response(reply.response_code)}"
        )
    return reply.data


def _unreachable(silence: NoAnswer) -> Refusal:
    return Refusal(Status.BadNoCommunication, f"the device cannot be reached: {silence}")
