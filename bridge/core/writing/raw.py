"""A command that comes as bytes. A read has its share of the line. All else becomes what the gate knows."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from dataclasses import fields
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from bridge.core.allowance import TimeShare
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device, HomeLoop
from bridge.core.polling.pending_request import Priority
from bridge.core.records.audit import SECRET, plain
from bridge.core.writing.checks import Order, check_rights, order_call
from bridge.core.writing.gate import MAX_WAIT, Gate
from bridge.core.writing.outcome import Caller, Outcome, Refusal
from bridge.core.writing.queueing.intent import Intent, Kind
from bridge.core.writing.steps import conditions
from bridge.core.writing.steps.command import Command, accepted
from bridge.hart.frame import Frame
from bridge.profiles.checking import coerce
from bridge.profiles.codecs import Value
from bridge.profiles.model import Action, Argument, Point, Profile, Role, Spec, Step
from bridge.profiles.raw_commands import PASSWORD_READ, Meaning, bytes_before_secret, meaning_of, reads_secret, selector
from bridge.profiles.standard import ADDITIONAL_STATUS

COMMANDS = "commands/"
MAX_DATA = 253
READ_SHARE, _READ_SAVINGS = 0.25, 3.0
"""Of a loop's time, and the seconds that can be saved up. It is less than commands get, so they keep some."""
_INTRODUCTIONS, _INTRODUCTION_LIFE = (1, 3, 12, 13, 20), 900.0
"""A host lists a device with these, and has 2 s of patience. Once in so many seconds, each waits for no share."""
NOT_ALL_OF_IT = 8
"""HART's warning that the device has another value than was asked for, which the reply then holds."""

Write = Callable[[str, str, object, Caller, float | None], Coroutine[None, None, Outcome]]


class RawCommands:
    def __init__(self, gate: Gate, write: Write) -> None:
        """`write` is that of the faces, which takes note of heartbeats."""
        self._gate, self._write_point = gate, write
        self._shares: WeakKeyDictionary[HomeLoop, tuple[asyncio.Lock, TimeShare]] = WeakKeyDictionary()
        self._introducing: WeakKeyDictionary[HomeLoop, asyncio.Lock] = WeakKeyDictionary()
        self._introduced: WeakKeyDictionary[Device, dict[int, float]] = WeakKeyDictionary()

    async def send(
        self,
        name: str,
        number: int,
        data: bytes,
        caller: Caller,
        expires: float | None = None,
        *,
        only_trips: bool = False,
    ) -> Outcome:
        """With a reply, the outcome's value has its `response_code`, `device_status` and `data` in hex.

        `only_trips` is for a caller who is over a limit: nothing else in its command word is written.
        """
        path, device = f"{COMMANDS}{number}", self._gate.addressee(name)
        meaning = meaning_of(device.layout, number, data) if device else Meaning(Role.SERVICE)
        # Its path says what it is about, and keeps a password's bytes out of the trail.
        path = next(iter(meaning.values)).path if len(meaning.values) == 1 else path
        try:
            if device is None:
                raise Refusal(Status.BadNodeIdUnknown, "there is no device of this name")
            _check(device, PASSWORD_READ if reads_secret(_kin(device), number, data) else meaning, number, data, caller)
        except Refusal as refusal:
            new = _audited(device, meaning, number, data) if device and meaning.role else None
            return self._gate.refuse(name, path, caller, refusal.status, f"{name}: {path} refused: {refusal}", new)
        if meaning.is_read:
            return await self._read(device, number, data, caller)
        if not (meaning.values or (meaning.action and len(meaning.action.steps) == 1)):
            return await self._send_once(device, meaning, number, data, caller, expires)
        if meaning.trips:
            return await self._trip(device, meaning, path, data, caller, expires, only_trips)
        if meaning.action:
            outcome = await self._gate.call(name, meaning.action.key, meaning.arguments, caller, expires)
        else:
            outcome = await self._write(device, meaning, path, caller, expires)
        if secret := next((point for point in meaning.values if point.secret), None):
            data = selector(secret).ljust(len(data), b"\0")
        return _answered(device, outcome, number, data)

    async def _read(self, device: Device, number: int, data: bytes, caller: Caller) -> Outcome:
        command, reply = Command(device, Priority.COMMAND, device.loop.now() + MAX_WAIT), None
        # Command 48 with data would clear the bridge's own "more status" bit.
        data = b"" if number == ADDITIONAL_STATUS.command else data
        ask = partial(command.ask_for_host, number, data, _echo(device, number, data))
        try:
            command.check()
            if self._is_introduction(device, number):
                async with self._introducing.setdefault(device.loop, asyncio.Lock()):
                    command.since = device.loop.now()
                    reply = await ask(alternates=True)
            else:
                reply = await self._in_its_share(command, caller, ask)
            accepted(reply)
        except Refusal as refusal:
            return Outcome(refusal.status, f"{device.name}: Command {number} failed: {refusal}", _shown(reply))
        return Outcome(Status.Good, "", _shown(reply))

    def _is_introduction(self, device: Device, number: int) -> bool:
        times, now = self._introduced.setdefault(device, {}), device.loop.now()
        if number not in _INTRODUCTIONS or now < times.get(number, -math.inf) + _INTRODUCTION_LIFE:
            return False
        times[number] = now
        return True

    async def _in_its_share(self, command: Command, caller: Caller, ask: Callable[[], Awaitable[Frame]]) -> Frame:
        loop = command.device.loop
        turn, share = self._shares.setdefault(loop, (asyncio.Lock(), TimeShare(READ_SHARE, _READ_SAVINGS)))
        async with turn:
            command.check()
            await asyncio.sleep(share.seconds_until(loop.now()))
            if caller.has_left:
                raise Refusal(Status.BadOperationAbandoned, "the client left before its turn came")
            command.check()
            command.deadline, command.since = math.inf, loop.now()
            try:
                return await ask()
            finally:
                share.spend(command.line_seconds)

    async def _write(
        self, device: Device, meaning: Meaning, path: str, caller: Caller, expires: float | None
    ) -> Outcome:
        if len(values := meaning.values) == 1:
            return await self._write_point(device.name, path, next(iter(values.values())), caller, expires)
        values = {point: value for point, value in values.items() if not _is_odd_but_kept(device, point, value)}
        action, given = _record_write(values), {f"v{n}": value for n, value in enumerate(values.values())}
        shown = {point.path: plain(value) for point, value in values.items()}
        make = partial(order_call, device, action, given, caller, None)
        return await self._gate.order(device, path, shown, caller, make, expires)

    async def _trip(
        self,
        device: Device,
        meaning: Meaning,
        path: str,
        data: bytes,
        caller: Caller,
        expires: float | None,
        only_trips: bool,
    ) -> Outcome:
        """A trip in a word goes by itself and first. The word follows, and never changes a protected bit."""
        name, word = device.name, meaning.trips[0].word
        asks = [self._gate.trip(name, bit, caller, expires) for bit in meaning.trips]
        asks += [] if only_trips else [self._write(device, meaning, path, caller, expires)]
        outcomes = await asyncio.shield(asyncio.gather(*asks))
        failed = [outcome for outcome in outcomes if not outcome.status.is_good]
        failed += [Outcome(Status.BadTooManyOperations, "there are too many commands")] * only_trips
        done = [bit.path for bit, outcome in zip(meaning.trips, outcomes, strict=False) if outcome.status.is_good]
        assert word and word.codec and word.write
        if not done:
            return _answered(device, failed[0], word.write.command, data)
        # An error code would say that nothing has happened.
        device = self._gate.addressee(name) or device
        has = device.points.reading(word).value if word.readable else device.memory.words.get(word.path)
        if has == meaning.values[word]:
            return _answered(device, outcomes[0], word.write.command, data)
        rest = (failed or outcomes)[0]
        held = data.replace(word.codec.encode(meaning.values[word]), word.codec.encode(has or 0))
        message = f"{name}: {' and '.join(done)} is set, but not the rest of the word. {rest.message}".strip()
        return Outcome(rest.status, message, _reply(NOT_ALL_OF_IT, _status_of(device), held))

    async def _send_once(
        self, device: Device, meaning: Meaning, number: int, data: bytes, caller: Caller, expires: float | None
    ) -> Outcome:
        replies: list[Frame] = []
        action, shown = meaning.action, bytes_before_secret(_kin(device), number, data)

        async def work(command: Command) -> None:
            await conditions.require(command, action.require if action else (), None)
            device.changes.other_master_used(number)  # it may select a curve in the middle of an upload
            command.last_write_follows()
            await command.send(number, data, repeatable=False, heard=replies.append)

        # Nobody knows what the bytes do, so a trip withdraws it.
        order = Order(work, meaning.role or Role.SERVICE, intent=Intent(Kind.MOVEMENT))
        audited = _audited(device, meaning, number, data)
        outcome = await self._gate.order(device, f"{COMMANDS}{number}", audited, caller, lambda: order, expires)
        return Outcome(outcome.status, outcome.message, _shown(replies[-1], shown) if replies else None)


def _check(device: Device, meaning: Meaning, number: int, data: bytes, caller: Caller) -> None:
    if meaning.role is None:
        raise Refusal(Status.BadUserAccessDenied, meaning.objection)
    check_rights(device, caller, meaning.role, not meaning.is_read)
    if not 0 <= number <= 0xFFFF or len(data) > MAX_DATA:
        raise Refusal(Status.BadRequestTooLarge, f"a command is 0 to 65535, and has up to {MAX_DATA} bytes")
    if meaning.objection:
        raise Refusal(Status.BadArgumentsMissing, meaning.objection)
    if meaning.is_read and device.loop.settings.listen_only:
        raise Refusal(Status.BadNotReadable, "its loop only listens")
    for point, code in meaning.units.items():
        unit, own = device.readings.unit(code, device.readings.classification(point)), device.points.reading(point).unit
        if unit != own:
            why = f"its value is in {unit or 'no unit'}, and {point.path} in {own or 'one that has not been read yet'}"
            raise Refusal(Status.BadInvalidArgument, why)


def _kin(device: Device) -> list[Profile]:
    """The profiles of its type. It keeps their passwords though it is served as generic, or is another revision."""
    start = (device.long_address or b"")[:2]
    return [profile for profile in device.loop.library.profiles.values() if profile.address_start == start]


def _audited(device: Device, meaning: Meaning, number: int, data: bytes) -> object:
    shown = bytes_before_secret(_kin(device), number, data)
    if len(meaning.values) == 1:
        [(point, value)] = meaning.values.items()
        return SECRET if point.secret else plain(value)
    return data[:MAX_DATA].hex() if shown is None else f"{data[:shown].hex()} {SECRET}"


def _answered(device: Device, outcome: Outcome, number: int, data: bytes) -> Outcome:
    """With the reply that the command would have got. The device has these values, and a write's reply repeats them."""
    reply = _reply(0, _status_of(device), data) if outcome.status.is_good else None
    if outcome.answer and outcome.answer[0] == number:
        reply = _reply(outcome.answer[1], _status_of(device), b"")
    return Outcome(outcome.status, outcome.message, reply)


def _status_of(device: Device) -> int:
    return int(device.points["status/device"].value or 0)


def _echo(device: Device, number: int, data: bytes) -> bytes:
    """What the reply must start with, where that is known. It keeps a late reply from passing for this one."""
    return data[:1] if any(block.command == number and block.request for block in device.layout.blocks) else b""


def _is_odd_but_kept(device: Device, point: Point, value: Value) -> bool:
    """A tool hands back what it has read, such as a date that is none."""
    try:
        coerce(point, value)
    except ValueError:
        return point in device.layout.index and device.points.last_read(point) == value
    return False


def _record_write(values: Mapping[Point, Value]) -> Action:
    """An action that gives each point of a record its value, unless it has that."""
    arguments = tuple(
        Argument(key=f"v{n}", **{field.name: getattr(point, field.name) for field in fields(Spec)})
        for n, point in enumerate(values)
    )
    return Action(
        key="write",
        name="Write",
        role=max((point.role for point in values if point.role), key=list(Role).index, default=Role.SERVICE),
        arguments=arguments,
        require=tuple(condition for point in values for condition in point.require),
        steps=(Step(set={point.path: f"$v{n}" for n, point in enumerate(values)}, skip_same=True),),
    )


def _shown(reply: Frame | None, keep: int | None = None) -> dict[str, Any] | None:
    """With `keep`, only so many bytes are shown, and zeros for the rest."""
    if reply is None:
        return None
    return _reply(reply.response_code, reply.device_status, reply.data[:keep].ljust(len(reply.data), b"\0"))


def _reply(response_code: int, device_status: int, data: bytes) -> dict[str, Any]:
    return {"response_code": response_code, "device_status": device_status, "data": data.hex()}
