"""Takes one device's checked orders to their outcomes: from the table, by joining a like one, or through the queue."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import Priority
from bridge.core.records.audit import AuditRecord
from bridge.core.records.journal.entries import Author, Origin
from bridge.core.settings import DeviceSettings
from bridge.core.tasks import Tasks
from bridge.core.writing.attempts import ACTIONS, OWN, Attempts
from bridge.core.writing.checks import Order
from bridge.core.writing.device_commands import DeviceCommands
from bridge.core.writing.outcome import Batch, Caller, Outcome, Refusal
from bridge.core.writing.queueing import standing
from bridge.core.writing.queueing.command_queue import Lane, Ticket
from bridge.core.writing.queueing.intent import Intent, Kind
from bridge.core.writing.queueing.streaks import Streak, Streaks
from bridge.core.writing.rechecks import Rechecks
from bridge.core.writing.steps.command import Command, unknown
from bridge.core.writing.steps.eeprom import Burns
from bridge.profiles.codecs import Value
from bridge.profiles.model import Point, Role

STOPPING = Status.BadShutdown, "the bridge is stopping"
MAX_JOINED, MAX_JOINED_TRIPS = 2, 32


@dataclass(slots=True, eq=False)
class Ask:
    """One caller's attempt."""

    order: Order
    caller: Caller
    record: AuditRecord
    patience: float
    """Seconds for which it may wait."""
    expires_at: float
    """Its own expiry, on the loop's clock."""
    deadline: float = math.inf
    outcome: asyncio.Future[Outcome] = field(default_factory=asyncio.Future)


@dataclass(slots=True)
class _Party:
    """The attempts that one command serves. The first is the one that the trail names as its cause."""

    asks: list[tuple[Ask, Streak]]
    asked_at: float
    first_in_streak: int
    restarts: int


class Dispatch:
    def __init__(
        self,
        device: Device,
        attempts: Attempts,
        tasks: Tasks,
        after: Callable[[Device], None] = lambda device: None,
        on_loop: Sequence[DeviceSettings] = (),
    ) -> None:
        """`after` is called at the end of each command."""
        self.turns = DeviceCommands()
        self._device, self._attempts, self._tasks = device, attempts, tasks
        self._parties: dict[Command, _Party] = {}
        self._streaks = Streaks()
        self._rechecks = Rechecks(device)
        self._burns, self._after, self._on_loop = Burns(device), after, on_loop

    def take(self, ask: Ask, closing: Refusal | None = None) -> Command | None:
        """Sees to it that `ask` gets its outcome, unless this raises Refusal. While `closing`, only trips queue."""
        device, intent, now = self._device, ask.order.intent, self._device.loop.now()
        is_trip = intent.kind is Kind.TRIP
        if not (device.online or is_trip):
            raise closing or _offline(device)
        streak = self._streaks.asked((ask.caller.face, ask.caller.user), intent, now)
        if device.online and (streak.is_cyclic or streak.is_stream):
            # A changing setpoint is read back anyway.
            self._rechecks.want(
                p for p in standing.evidence(device, intent) if streak.is_cyclic or p.word or p not in intent.sets
            )
        if streak.is_cyclic and self._is_settled(ask, streak):
            return None
        if (refusal := streak.standing_refusal(now)) and self.turns.queue.is_clear_for(intent):
            raise Refusal(refusal.status, refusal.message, refusal.answer)
        lane = self._lane(ask.order, streak)
        # A trip that has been tried in vain must not keep a closing loop open with every scan.
        if closing and (lane >= Lane.ORDINARY or streak.failures):
            raise closing
        ask.deadline = math.inf if is_trip else min(now + ask.patience, ask.expires_at)
        if command := self.turns.twin(intent, lane):
            self._add_to(self._parties[command], ask, streak, now)
        else:
            ticket = Ticket(intent, lane, ask.caller.batch, partial(self._would_change, intent))
            command = Command(device, ask.order.priority, ask.deadline, ticket)
            self.turns.join(command, ask.order, ask.record.path.removeprefix(ACTIONS))
            self._parties[command] = _Party([(ask, streak)], now, streak.asks, device.life.restarts)
            self._tasks.spawn(self._carry_out(command))
        return command

    def _would_change(self, intent: Intent) -> bool:
        return not (intent.sets and standing.has_values(self._device, intent.sets))

    def _is_settled(self, ask: Ask, streak: Streak) -> bool:
        """Answers a cyclic write without the line, if it can."""
        device, intent = self._device, ask.order.intent
        if not standing.stands(device, intent):
            return False
        if intent.kind is Kind.TRIP:
            if not self.turns.uphold(intent, ask.record.path.removeprefix(ACTIONS)):
                return False
        elif not self.turns.queue.is_clear_for(intent):
            return False
        self._answer(ask, None, self._value(ask.order.point), warning=standing.warning(device, intent))
        return True

    def _lane(self, order: Order, streak: Streak) -> Lane:
        if order.intent.kind is not Kind.TRIP:
            return Lane.UPLOAD if order.priority is Priority.BACKGROUND else Lane.ORDINARY
        was_away = streak.refusal is not None and streak.refusal.status is Status.BadNoCommunication
        if streak.is_worn and not was_away and all(t.intent.is_same(order.intent) for t in self.turns.queue.tickets):
            return Lane.ORDINARY
        return Lane.ESD if order.first else Lane.STOP

    def _add_to(self, party: _Party, ask: Ask, streak: Streak, now: float) -> None:
        party.asks.append((ask, streak))
        party.asked_at = now
        if ask.order.intent.kind is Kind.TRIP:
            if len(party.asks) > 1 + MAX_JOINED_TRIPS:
                self._answer(party.asks.pop(1)[0], unknown("the same trip is still on its way"))
        elif len(party.asks) > 1 + MAX_JOINED:
            self._answer(party.asks.pop(1)[0], Refusal(Status.BadOperationAbandoned, "a newer one has replaced it"))

    async def _carry_out(self, command: Command) -> None:
        device, party = self._device, self._parties[command]
        order = party.asks[0][0].order
        is_trip = order.intent.kind is Kind.TRIP
        refusal: Refusal | None = None
        result = None
        try:
            if is_trip and (pause := party.asks[0][1].next_try - device.loop.now()) > 0:
                await asyncio.sleep(pause)
            if is_trip and not device.online:
                await self._find(command, party.asks[0][1].is_worn)
            result = await self._serve(command, party)
        except Refusal as failure:
            refusal = failure
        except asyncio.CancelledError:
            refusal = unknown("the bridge stopped in the middle of it") if command.has_written else Refusal(*STOPPING)
        finally:
            first = party.asks[0][0]
            # One that could not be delivered was not refused: it is still the latest word on the valve.
            if is_trip and (command.has_written or refusal is None or refusal.status is Status.BadNoCommunication):
                self.turns.tripped(command)
            self.turns.leave(command)
            command.end()
            del self._parties[command]
            self._extend_batch(first.caller.batch)
            device.loop.wake()
        self._after(device)
        if command.is_current:
            _follow_up(command)
            if command.has_written and order.role is not Role.OPERATOR and first.record.face != OWN.face:
                self._rechecks.configured()
        if command.has_written:
            if order.intent.target is None:
                device.changes.all_may_have_changed(device.loop.now())  # such as by a reset
            self._streaks.written(order.intent)
            party.asks[0][1].asks_served = party.first_in_streak
        for streak in {streak for _, streak in party.asks}:
            streak.ended(refusal, device.loop.now())
        warning = standing.warning(device, order.intent) if command.is_current and not refusal else ""
        warning = " Also, ".join(filter(None, (warning, *command.warnings)))
        has_value = command.is_current and not (refusal and refusal.status is Status.Uncertain)
        for ask, _ in party.asks:
            value = (self._value(ask.order.point) if has_value else None) if ask.order.point else result
            self._answer(ask, refusal, value, wrote=command.has_written, warning=warning, is_cause=ask is first)

    async def _serve(self, command: Command, party: _Party) -> Any:
        """When the first attempt expires unsent, the next that has joined it keeps its place."""
        while True:
            try:
                await self.turns.wait(command)
                return await self._work(command, party)
            except Refusal as refusal:
                if refusal.status is not Status.BadRequestTimeout or command.has_written or len(party.asks) == 1:
                    raise
                self._answer(party.asks.pop(0)[0], refusal)
                command.deadline = party.asks[0][0].deadline

    async def _find(self, command: Command, is_worn: bool) -> None:
        """A trip does not wait until an offline device's turn to be looked for."""
        device = self._device
        address, profile = device.memory.long_address, device.layout.profile
        if is_worn:
            await device.loop.identify(device, Priority.COMMAND, attempts=1)
        else:
            await device.loop.identify(device, Priority.IDENTITY, attempts=2)
        if not device.online:
            raise _offline(device)
        if address not in (None, device.memory.long_address) or device.layout.profile.name != profile.name:
            raise Refusal(Status.BadNoCommunication, "another device has taken its place")
        command.start_anew()

    async def _work(self, command: Command, party: _Party) -> Any:
        device, first = self._device, party.asks[0][0]
        # Who asks only now and then is owed a new reading, whoever else writes the same on every scan.
        streak = command.streak = min((streak for _, streak in party.asks), key=lambda one: (one.is_cyclic, one.asks))
        order, intent = first.order, first.order.intent
        is_wanted = intent.kind in (Kind.TRIP, Kind.SAFEGUARD) or any(not ask.caller.has_left for ask, _ in party.asks)
        if not is_wanted:
            raise Refusal(Status.BadOperationAbandoned, "the client left before its turn came")
        if order.point:
            first.record = replace(first.record, old=value_in(device, order.point))
        since = standing.ANY_TIME if streak.is_cyclic else party.asked_at
        if standing.stands(device, intent, since, repeated=streak.is_repeat):
            return None
        came_meanwhile = intent.kind is Kind.TRIP and streak.ended_at > party.asked_at and not streak.refusal
        if came_meanwhile and device.life.restarts == party.restarts:
            return None  # its like was under way, and nothing has moved the valve since
        if not order.changes_device:
            command.deadline = math.inf  # it is the start that must be in time
        started = replace(first.record, id=secrets.token_hex(6))
        wait = self._attempts.starter(device, started, intent.kind is Kind.TRIP or order.despite_audit)

        async def before_write() -> None:
            first.record = started
            await wait()

        command.before_write, command.on_loop = before_write, self._on_loop
        if order.priority is not Priority.BACKGROUND:  # an upload or a chore changes no setting
            command.author = Author(Origin.BRIDGE, first.record.user, first.record.face)
        if order.role is not Role.OPERATOR:
            command.on_change = partial(self._burns.note, command)
        result = await order.work(command)
        waiting = (other for other in self._parties if other is not command and other.ticket.lane <= Lane.ORDINARY)
        await self._burns.finish(command, is_last=not any(waiting))
        return result

    def _extend_batch(self, batch: Batch | None) -> None:
        """What comes in one request waits for its own predecessors for as long as they take."""
        now = self._device.loop.now()
        for command, party in self._parties.items() if batch else ():
            if (ask := party.asks[0][0]).caller.batch is batch:
                command.deadline = max(command.deadline, min(now + ask.patience, ask.expires_at))

    def _value(self, point: Point | None) -> Value:
        if point is None or (value := value_in(self._device, point)) is None:
            return None
        return None if self._device.points.reading(point).quality.is_bad else value

    def _answer(self, ask: Ask, refusal: Refusal | None, value: Any = None, **how: Any) -> None:
        ask.outcome.set_result(self._attempts.finish(ask.record, refusal, value, **how))


def _offline(device: Device) -> Refusal:
    return Refusal(
        Status.BadNoCommunication,
        f"the device is not used: {device.objection}" if device.objection else "the device is offline",
    )


def _follow_up(command: Command) -> None:
    """Has what a command may have changed read again."""
    device = command.device
    device.changes.we_wrote(command.writes)
    if command.has_written and device.plan.main:
        device.plan.main.commanded(device.loop.now())
    for key in command.unconfirmed:
        if item := device.plan.item(key):
            usable = [point for point in item.points if not device.points.reading(point).quality.is_bad]
            device.points.mark(usable, Status.UncertainLastUsableValue, time.time())
            device.plan.hasten(key)
    device.points.publish()


def value_in(device: Device, point: Point) -> Value:
    return device.points.last_read(point) if (point.word or point) in device.layout.index else None
