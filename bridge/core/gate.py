"""The one way from a face to the wire: role, limits, order, audit."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from bridge.core.actions import run_action, run_write
from bridge.core.audit import SECRET, Audit, AuditRecord
from bridge.core.command import Command, unknown
from bridge.core.device import Device
from bridge.core.jobs import Priority
from bridge.core.outcome import Caller, Outcome, Progress, Refusal
from bridge.core.quality import Status
from bridge.core.tasks import Tasks
from bridge.core.uploads import Uploader
from bridge.profiles.checking import NOW, WrongType, coerce
from bridge.profiles.codecs import Value
from bridge.profiles.model import Action, Point, Role, Spec
from bridge.toml_input import nearest, quote

log = logging.getLogger(__name__)

ACTIONS = "actions/"
MAX_WAIT = 30.0
"""Seconds that a command may wait for its turn. Later than this is not "now"."""
MAX_QUEUED = {Priority.URGENT: 16, Priority.COMMAND: 16, Priority.BACKGROUND: 4}
"""For each device."""
_AUDIT_WAIT = 5.0
_URGENT_AUDIT_WAIT = 0.25

Work = Callable[[Command], Awaitable[Any]]


@dataclass(frozen=True, slots=True)
class Order:
    """A command that has passed the checks which need no wire."""

    work: Work
    role: Role
    priority: Priority = Priority.COMMAND
    cancels: bool = False
    changes_device: bool = True
    point: Point | None = None
    """The point whose value the outcome carries."""


@dataclass(slots=True)
class _Queue:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    commands: dict[Command, Order] = field(default_factory=dict)


class Gate:
    def __init__(self, find: Callable[[str], Device | None], audit: Audit, tasks: Tasks) -> None:
        self.closed = False
        self._find = find
        self._audit = audit
        self._tasks = tasks
        self._queues: WeakKeyDictionary[Device, dict[Priority, _Queue]] = WeakKeyDictionary()

    async def write(self, name: str, path: str, value: object, caller: Caller, expires: float | None = None) -> Outcome:
        # Until the path is known, the value may be a password that was sent to a misspelt one.
        record = _record(caller, name, path)
        try:
            device = self._device(name)
            point = _look_up(device.layout.by_path, path, "point", Status.BadNodeIdUnknown)
            record = replace(
                record, old=device.points.reading(point).value, new=SECRET if point.secret else _plain(value)
            )
            if point.role is None:
                raise Refusal(Status.BadNotWritable, "the point is read-only")
            _check_rights(device, caller, point.role)
            checked = _coerce(point, value)
        except Refusal as refusal:
            return self._finish(record, refusal)
        priority = Priority.URGENT if point.urgent else Priority.COMMAND
        cancels = point.cancels and bool(checked)
        order = Order(lambda command: run_write(command, point, checked), point.role, priority, cancels, point=point)
        return await self._submit(device, order, record, expires)

    async def call(
        self,
        name: str,
        key: str,
        arguments: Mapping[str, object],
        caller: Caller,
        expires: float | None = None,
        progress: Progress | None = None,
    ) -> Outcome:
        record = _record(caller, name, ACTIONS + key)
        try:
            device = self._device(name)
            action = _look_up(device.layout.actions, key, "action", Status.BadMethodInvalid)
            record = replace(
                record, new={a.key: _plain(arguments[a.key]) for a in action.arguments if a.key in arguments}
            )
            _check_rights(device, caller, action.role, action.changes_device)
            checked = _arguments(action, arguments)
        except Refusal as refusal:
            return self._finish(record, refusal)
        if action.upload:
            work: Work = lambda command: _upload(command, action, checked, progress)  # noqa: E731
            order = Order(work, action.role, Priority.BACKGROUND, changes_device=action.changes_device)
        else:
            priority = Priority.URGENT if action.urgent else Priority.COMMAND
            order = Order(lambda command: run_action(command, action, checked), action.role, priority, action.cancels)
        return await self._submit(device, order, record, expires)

    async def own(self, device: Device, what: str, order: Order) -> Outcome:
        """A write that the configuration asks for."""
        record = _record(Caller("bridge", "configuration", Role.SERVICE), device.name, what)
        return await self._submit(device, order, record, None)

    def refuse(self, name: str, path: str, caller: Caller, status: Status, message: str) -> Outcome:
        """Audits a refusal that a face has made itself."""
        self._audit.record(replace(_record(caller, name, path), status=status, message=message[:500]))
        return Outcome(status, message)

    def is_urgent(self, name: str, path: str) -> bool:
        device = self._find(name)
        if device is None:
            return False
        layout = device.layout
        target = layout.actions.get(path[len(ACTIONS) :]) if path.startswith(ACTIONS) else layout.by_path.get(path)
        return bool(target and target.urgent)

    def close(self) -> None:
        """Refuses new commands, and withdraws those that have not touched their device yet."""
        self.closed = True
        for queue in (queue for queues in self._queues.values() for queue in queues.values()):
            for command in queue.commands:
                if not command.has_written or command.priority is Priority.BACKGROUND:
                    command.withdrawn = Refusal(Status.BadShutdown, "the bridge is stopping")

    def _device(self, name: str) -> Device:
        device = self._find(name)
        if device is None:
            raise Refusal(Status.BadNodeIdUnknown, "there is no device of this name")
        return device

    async def _submit(self, device: Device, order: Order, record: AuditRecord, expires: float | None) -> Outcome:
        queues = self._queues.setdefault(device, {priority: _Queue() for priority in MAX_QUEUED})
        queue = queues[order.priority]
        patience = math.inf if order.priority is Priority.BACKGROUND else MAX_WAIT
        left = math.inf if expires is None else expires - time.time()
        try:
            if self.closed:
                raise Refusal(Status.BadShutdown, "the bridge is stopping")
            if not left > 0:
                raise Refusal(Status.BadRequestTimeout, "it had expired when it arrived")
            if device.loop.settings.listen_only:
                raise Refusal(Status.BadNotWritable, "its loop only listens")
            if not device.online:
                raise Refusal(Status.BadNoCommunication, "the device is offline")
            if len(queue.commands) >= MAX_QUEUED[order.priority]:
                raise Refusal(
                    Status.BadTooManyOperations, f"{len(queue.commands)} commands already wait for the device"
                )
        except Refusal as refusal:
            return self._finish(record, refusal)
        if order.cancels:
            for other, theirs in queues[Priority.COMMAND].commands.items():
                if theirs.role is Role.OPERATOR:
                    other.withdrawn = Refusal(Status.BadOperationAbandoned, f"{record.path} has overtaken it")
        command = Command(
            device, order.priority, device.loop.now() + min(left, patience if order.changes_device else math.inf)
        )
        queue.commands[command] = order
        task = self._tasks.spawn(self._carry_out(command, queue, order, record))
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            # A sequence that has begun must end properly; an upload that nobody waits for only wastes the line.
            if order.priority is Priority.BACKGROUND:
                command.withdrawn = Refusal(Status.BadOperationAbandoned, "its caller has gone")
            raise

    async def _carry_out(self, command: Command, queue: _Queue, order: Order, record: AuditRecord) -> Outcome:
        device, urgent = command.device, order.priority is Priority.URGENT
        record = replace(record, id=secrets.token_hex(6))
        device.urgent_commands += urgent
        result: Refusal | None = None
        value = None
        try:
            async with queue.turn:
                command.check()
                if order.point and not order.point.secret:
                    record = replace(record, old=device.points.reading(order.point).value)
                command.before_write = self._audit_first(record, urgent)
                value = await order.work(command)
        except Refusal as refusal:
            result = refusal
        except asyncio.CancelledError:
            stopping = Refusal(Status.BadShutdown, "the bridge is stopping")
            result = unknown("the bridge stopped in the middle of it") if command.has_written else stopping
        finally:
            del queue.commands[command]
            device.urgent_commands -= urgent
            device.loop.link.wake()
        if command.has_written and device.online:
            device.own_changes += command.writes
            if order.role is not Role.OPERATOR and record.face != "bridge":
                device.plan.read_again(device.loop.now())  # one parameter may move others
        if order.point and order.point in device.layout.index:
            reading = device.points.reading(order.point)
            value = None if reading.quality.is_bad else reading.value
        return self._finish(record, result, value, command.has_written)

    def _audit_first(self, record: AuditRecord, urgent: bool) -> Callable[[], Awaitable[None]]:
        """What a command awaits before each write: that the trail says it is about to go out."""
        durable: asyncio.Future[bool] | None = None

        async def wait() -> None:
            nonlocal durable
            if durable is None:
                durable = self._audit.record(replace(record, time=time.time()))
                await asyncio.wait([durable], timeout=_URGENT_AUDIT_WAIT if urgent else _AUDIT_WAIT)
            if not urgent and not (durable.done() and durable.result()):
                why = self._audit.fault or "the disk does not answer"
                raise Refusal(
                    Status.BadResourceUnavailable, f"the audit trail cannot be written ({why}). Check the disk."
                )

        return wait

    def _finish(self, record: AuditRecord, refusal: Refusal | None, value: Any = None, wrote: bool = False) -> Outcome:
        status, message = Status.Good, ""
        if refusal:
            status, subject = refusal.status, record.path.removeprefix(ACTIONS)
            verb = "" if status is Status.Uncertain else " failed" if wrote else " refused"
            message = f"{_tame(record.device)}: {_tame(subject)}{verb}: {refusal.message}"
        self._audit.record(replace(record, time=time.time(), status=status, message=message))
        if wrote or (
            refusal and record.face == "bridge" and status not in (Status.BadShutdown, Status.BadNoCommunication)
        ):
            who = f"{quote(record.user)} over {record.face}"
            log.log(
                logging.WARNING if refusal else logging.INFO,
                "%s, by %s",
                message or f"{record.device}: {record.path} done",
                who,
            )
        return Outcome(status, message, value)


def _record(caller: Caller, device: str, path: str) -> AuditRecord:
    return AuditRecord(
        time.time(), caller.face, caller.user[:128], caller.role, device[:128], path[:256], None, None, None
    )


def _tame(text: str) -> str:
    return text if text.isprintable() else quote(text)


def _plain(value: object) -> Value:
    """What was asked for, small enough and fit for strict JSON."""
    if value is None or isinstance(value, str):
        return value and value[:256]
    fits = isinstance(value, int | float) and abs(value) < 1e300
    return value if fits and isinstance(value, int | float) else f"(an unusable {type(value).__name__})"


def _look_up(table: Mapping[str, Any], key: str, what: str, status: Status) -> Any:
    if key not in table:
        # Only its own folder is searched, since comparing with every path would stall the loop.
        folder, _, leaf = key.rpartition("/")
        close = [other for other in table if other.rpartition("/")[0] == folder or other.endswith("/" + leaf)]
        raise Refusal(
            status, f"there is no such {what}{nearest(key, [o for o in close if abs(len(o) - len(key)) < 3][:50])}"
        )
    return table[key]


def _check_rights(device: Device, caller: Caller, role: Role, changes_device: bool = True) -> None:
    if not caller.role.allows(role):
        raise Refusal(Status.BadUserAccessDenied, f"it needs the role {role}, and the caller's role is {caller.role}")
    if changes_device and not device.settings.writable:
        raise Refusal(Status.BadNotWritable, "the device is read-only. Set writable = true in the configuration.")


def _coerce(spec: Spec, value: object, prefix: str = "") -> Value:
    try:
        return coerce(spec, value)
    except ValueError as error:
        status = Status.BadTypeMismatch if isinstance(error, WrongType) else Status.BadOutOfRange
        raise Refusal(status, f"{prefix}{error}") from None


def _arguments(action: Action, given: Mapping[str, object]) -> dict[str, Value]:
    known = {argument.key: argument for argument in action.arguments}
    for key in given:
        if key not in known:
            hint = nearest(key, known) or f"; it takes {', '.join(known) or 'none'}"
            raise Refusal(Status.BadInvalidArgument, f"it has no argument {quote(key)}{hint}")
    checked = {}
    for key, argument in known.items():
        value = argument.default if given.get(key) is None else given[key]
        if value is None:
            raise Refusal(Status.BadArgumentsMissing, f"the argument {quote(key)} is missing")
        # "Now" is settled when it is written, not while it waits.
        checked[key] = NOW if value == NOW == argument.default else _coerce(argument, value, f"{key}: ")
    return checked


async def _upload(command: Command, action: Action, arguments: dict[str, Value], progress: Progress | None) -> Any:
    device = command.device

    def report(done: int, total: int) -> None:
        device.set_own({"link/upload_progress": min(99, 100 * done // total)})
        if progress:
            progress(done, total)

    device.set_own({"link/upload_progress": 0})
    try:
        result = await Uploader(command, action, arguments, report).run()
    except Refusal:
        device.set_own({"link/upload_progress": 0})
        raise
    device.set_own({"link/upload_progress": 100})
    if result["kind"] == "curve":
        kept = {"action": action.key, "arguments": arguments, "time": time.time(), "result": result}
        key = "/".join((action.key, *map(str, arguments.values())))
        device.loop.memory.keep_curve(device.name, key, kept | {"long_address": device.memory.long_address})
    return result
