"""The one way from a face to the wire: checks, a turn, the work, and the audit trail around them."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import Priority
from bridge.core.records.audit import SECRET, Audit, AuditRecord, plain
from bridge.core.settings import LoopSettings
from bridge.core.tasks import Tasks
from bridge.core.writing.attempts import ACTIONS, OWN, Attempts, new_record
from bridge.core.writing.checks import Order, find_action, find_point, order_call, order_write, secret_arguments
from bridge.core.writing.dispatch import STOPPING, Ask, Dispatch, value_in
from bridge.core.writing.outcome import Caller, Outcome, Progress, Refusal
from bridge.core.writing.queueing.intent import Kind
from bridge.core.writing.steps.command import Command
from bridge.profiles.model import Point

__all__ = ["ACTIONS", "MAX_WAIT", "Gate"]

MAX_WAIT = 30.0
"""Seconds that a command may wait for its turn. Later than this is not "now"."""
_EACH_AHEAD = 650
"""Characters, 6 s at 1200 baud: how much longer it may wait for each other device of its loop that has commands."""
_DELAYS_AHEAD = 5
"""Delayed responses that may come before a command's turn: the one under way, and its own reads."""
_OVER_THE_AIR = 10.0
"""Seconds for one, until it has been measured."""
LONGEST_DRAIN = 60.0
_LAST_TRIPS = 15.0
"""Seconds for which a closing loop takes more trips. Later ones wait for the loop that follows it."""
_LOOK_AGAIN = 0.01
_RELOADING = Status.BadShutdown, "its loop is being reloaded; try again in a moment"


class Gate:
    def __init__(
        self, find: Callable[[str], Device | None], audit: Audit, tasks: Tasks, part_of: Sequence[LoopSettings] = ()
    ) -> None:
        self.closed = False
        self.after_command: Callable[[Device], None] = lambda device: None
        self._find, self._part_of = find, part_of
        self._tasks = tasks
        self._attempts = Attempts(audit)
        self._dispatches: dict[str, dict[Device, Dispatch]] = {}
        """By loop."""
        self._leaving: dict[str, Device] = {}
        """By name: the devices of loops that are about to close. They take only trips."""
        self._why = STOPPING
        self._is_shut = False
        self._reopened = asyncio.Event()

    async def write(self, name: str, path: str, value: object, caller: Caller, expires: float | None = None) -> Outcome:
        return await self._write(name, path, value, caller, expires, find_point)

    async def trip(self, name: str, bit: Point, caller: Caller, expires: float | None) -> Outcome:
        """Sets it even if the configuration does not show it, as its action would."""

        def find(device: Device, path: str) -> Point:
            return device.layout.all_by_path.get(path) or find_point(device, path)

        return await self._write(name, bit.path, True, caller, expires, find)

    async def _write(
        self,
        name: str,
        path: str,
        value: object,
        caller: Caller,
        expires: float | None,
        find: Callable[[Device, str], Point],
    ) -> Outcome:
        # Until the path is known, the value may be a password that was sent to a misspelt one.
        record = new_record(caller, name, path)
        try:
            device = self._device(name)
            point = find(device, path)
            record = replace(record, old=value_in(device, point), new=SECRET if point.secret else plain(value))
            order = order_write(device, point, value, caller)
        except Refusal as refusal:
            return self._attempts.finish(record, refusal)
        again = partial(self._write, name, path, value, caller, None, find)
        return await self._submit(device, order, caller, record, expires, again)

    async def call(
        self,
        name: str,
        key: str,
        arguments: Mapping[str, object],
        caller: Caller,
        expires: float | None = None,
        progress: Progress | None = None,
    ) -> Outcome:
        record = new_record(caller, name, ACTIONS + key)
        try:
            device = self._device(name)
            action = find_action(device, key)
            hidden = secret_arguments(device.layout, action)
            given = (argument.key for argument in action.arguments if argument.key in arguments)
            record = replace(record, new={key: SECRET if key in hidden else plain(arguments[key]) for key in given})
            order = order_call(device, action, arguments, caller, progress)
        except Refusal as refusal:
            return self._attempts.finish(record, refusal)
        return await self._submit(
            device, order, caller, record, expires, lambda: self.call(name, key, arguments, caller)
        )

    async def order(
        self, device: Device, path: str, shown: object, caller: Caller, make: Callable[[], Order], expires: float | None
    ) -> Outcome:
        """A command that is neither a write of one point nor an action. The audit trail has `shown` as its value."""
        record = replace(new_record(caller, device.name, path), new=shown)
        try:
            order = make()
        except Refusal as refusal:
            return self._attempts.finish(record, refusal)
        return await self._submit(device, order, caller, record, expires, None)

    async def own(self, device: Device, what: str, order: Order) -> Outcome:
        """A write that the configuration asks for."""
        return await self._submit(device, order, OWN, new_record(OWN, device.name, what), None, None)

    async def tidy(self, device: Device, what: str, order: Order, caller: Caller) -> Outcome:
        """A write that finishes what an earlier one has begun. A loop that is closing still takes it."""
        return await self._submit(device, order, caller, new_record(caller, device.name, what), None, None, True)

    def refuse(self, name: str, path: str, caller: Caller, status: Status, message: str, new: object = None) -> Outcome:
        """Audits an outcome, as a rule a refusal, that was settled before the gate."""
        self._attempts.note(replace(new_record(caller, name, path), new=new, status=status, message=message[:500]))
        return Outcome(status, message)

    def addressee(self, name: str) -> Device | None:
        """The device that a command for this name would go to, in the middle of a reload too."""
        return self._leaving.get(name) or self._find(name)

    def is_urgent(self, name: str, path: str) -> bool:
        """Whether some value of this point or action is a trip."""
        device = self.addressee(name)
        if device is None:
            return False
        layout = device.layout
        if path.startswith(ACTIONS):
            action = layout.actions.get(path[len(ACTIONS) :])
            return bool(action and (action.urgent or action.cancels))
        point = layout.by_path.get(path)
        return bool(point and any(bit.urgent or bit.cancels for bit in layout.all_bits.get(point, [point])))

    def close(self) -> None:
        """Refuses new commands. Nothing more is set going, except a trip that has been accepted."""
        self.closed = True
        for dispatches in self._dispatches.values():
            for dispatch in dispatches.values():
                dispatch.turns.withdraw_all_but_urgent(*STOPPING)

    def flush(self) -> None:
        """Writes the counts of repeated attempts."""
        self._attempts.close()

    @contextlib.contextmanager
    def winding_down(self, devices: Collection[Device], for_good: bool) -> Iterator[None]:
        """Around the closing of their loops, and the opening of those that follow. Call `drain` first within it."""
        self._leaving = {device.name: device for device in devices}
        self._why = STOPPING if for_good else _RELOADING
        for dispatch in self._of_leaving():
            dispatch.turns.withdraw_all_but_urgent(*self._why)
        try:
            yield
        finally:
            for device in devices:
                self._dispatches.get(device.loop.name, {}).pop(device, None)
            self._reopened.set()
            self._leaving, self._is_shut, self._reopened = {}, False, asyncio.Event()

    async def drain(self, patience: float, tidy: Callable[[], Awaitable[None]] | None = None) -> None:
        """Waits for the commands under way. After `patience`, only for trips yet to go out, and bits to be cleared.

        A trip that comes later waits until `winding_down` ends, and then goes to the device's new loop. `tidy` runs
        after those commands, while trips are still taken.
        """
        now = asyncio.get_running_loop().time
        start = now()

        def is_awaited(command: Command) -> bool:
            return now() - start < (LONGEST_DRAIN if command.is_owing else patience)

        async def wait() -> None:
            while any(is_awaited(c) for dispatch in self._of_leaving() for c in dispatch.turns.commands):
                self._is_shut = now() - start > _LAST_TRIPS
                await asyncio.sleep(_LOOK_AGAIN)

        await wait()
        if tidy:
            self._is_shut = False
            await tidy()
            await wait()
        self._is_shut = True

    def _of_leaving(self) -> list[Dispatch]:
        found = (self._dispatches.get(device.loop.name, {}).get(device) for device in self._leaving.values())
        return [dispatch for dispatch in found if dispatch]

    def _device(self, name: str) -> Device:
        device = self.addressee(name)
        if device is None:
            raise Refusal(Status.BadNodeIdUnknown, "there is no device of this name")
        return device

    async def _submit(
        self,
        device: Device,
        order: Order,
        caller: Caller,
        record: AuditRecord,
        expires: float | None,
        again: Callable[[], Awaitable[Outcome]] | None,
        tidies: bool = False,
    ) -> Outcome:
        left = math.inf if expires is None else expires - time.time()
        closing = Refusal(*self._why) if self._leaving.get(device.name) is device and not tidies else None
        try:
            if self.closed:
                raise Refusal(*STOPPING)
            if not left > 0:
                raise Refusal(Status.BadRequestTimeout, "it had expired when it arrived")
            if device.loop.settings.listen_only:
                raise Refusal(Status.BadNotWritable, "its loop only listens")
            if closing and self._is_shut:
                raise closing
            dispatch = self._dispatch(device)
            ask = Ask(order, caller, record, self._patience(device, order), device.loop.now() + left)
            command = dispatch.take(ask, closing)
        except Refusal as refusal:
            if refusal is closing and again and order.intent.kind is Kind.TRIP:
                return await asyncio.shield(self._tasks.spawn(_after(self._reopened, again)))
            return self._attempts.finish(record, refusal)
        try:
            return await asyncio.shield(ask.outcome)
        except asyncio.CancelledError:
            # A command goes on without its caller. An upload that nobody waits for only wastes the line.
            if command and order.priority is Priority.BACKGROUND:
                command.withdraw(Refusal(Status.BadOperationAbandoned, "its caller has gone"))
            raise

    def _dispatch(self, device: Device) -> Dispatch:
        of_loop = self._dispatches.setdefault(device.loop.name, {})
        if device not in of_loop:
            whole = next((loop for loop in self._part_of if loop.name == device.loop.name), device.loop.settings)
            of_loop[device] = Dispatch(device, self._attempts, self._tasks, self.after_command, whole.devices)
        return of_loop[device]

    def _patience(self, device: Device, order: Order) -> float:
        if order.priority is Priority.BACKGROUND:
            return math.inf
        others = (dispatch for other, dispatch in self._dispatches[device.loop.name].items() if other is not device)
        ahead = sum(bool(other.turns.queue.tickets) for other in others) * device.loop.pace.cost(_EACH_AHEAD)
        delay = max(device.plan.delay(device.loop.now()), _OVER_THE_AIR * device.is_wireless)
        return MAX_WAIT + ahead + _DELAYS_AHEAD * delay


async def _after(event: asyncio.Event, work: Callable[[], Awaitable[Outcome]]) -> Outcome:
    await event.wait()
    return await work()
