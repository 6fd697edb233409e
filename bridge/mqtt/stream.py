"""What plain topics and Sparkplug share: what is owed to the broker, and in which order it goes.

Answers go first, then live changes, then the backlog: snapshots of whole devices, large messages, stored history.
What waits is a set of points, whose values are taken from the table when their turn comes, so a slow broker cannot
make it grow.
"""

import asyncio
import itertools
import time
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from bridge.core.gateway import Gateway
from bridge.core.points.table import DevicePoints
from bridge.mqtt.broker import connection as wire
from bridge.mqtt.broker.acks import Done
from bridge.mqtt.broker.connection import Connection
from bridge.mqtt.broker.outbox import Urgency
from bridge.mqtt.broker.session import Ended, Will
from bridge.mqtt.buffer import GROUP, Buffer, Change, Record
from bridge.mqtt.commands import Desk
from bridge.mqtt.replay import Replay
from bridge.mqtt.replay import Steps as Steps
from bridge.mqtt.settings import Broker, MqttSettings
from bridge.profiles.model import Point, PollClass

MAX_ANSWERS = 2000
CONFIRM_INTERVAL = 1.0
PATIENT_ROUNDS = 3
"""Changes that stay unconfirmed for this many intervals are kept for replay, before the connection is known dead."""
SAVE_INTERVAL = 1.0
LIVE_SHARE = 3
"""Where live changes alone would fill the line, they get this many bytes for each of the backlog's."""
LARGE_STEP = 60.0
"""After a step of the clock by more seconds than this, consumers get everything again, with the new time."""
_ONLINE, _FAST = "link/online", PollClass.FAST


@dataclass(slots=True)
class _Waiting:
    since: int
    """The buffer's position before the oldest of these changes."""
    points: dict[Point, bool]
    """True for a change, False for a mere repetition."""


class Stream(ABC):
    MOVING_ON = Ended("the gateway moves on")
    label: str
    """Its name in the log."""
    retains = False
    qos = 0
    """That of its readings."""
    history_qos = 0

    def __init__(self, name: str, settings: MqttSettings, gateway: Gateway) -> None:
        self.name = name
        self.settings = settings
        self.table = gateway.table
        self.buffer = Buffer(name, settings.buffer, gateway.store)
        self.desk = Desk(name, settings, gateway)
        self.on_snapshot: Callable[[DevicePoints], None] = lambda device: None
        self.connection: Connection | None = None
        """Set while consumers can be reached."""
        self._answers: deque[Callable[[Connection], None]] = deque(maxlen=MAX_ANSWERS)
        self._waiting: dict[DevicePoints, _Waiting] = {}
        self._turns: OrderedDict[DevicePoints, None] = OrderedDict()
        self._owed: OrderedDict[str, None] = OrderedDict()
        self._snapshot: tuple[str, Steps] | None = None
        self._bulk: OrderedDict[Hashable, Callable[[Connection], None]] = OrderedDict()
        self._history: Steps | None = None
        self._backlog_due: int | None = None
        self._draining = False
        self._history_sent = asyncio.Event()
        self._history_turn = asyncio.Lock()
        self._caught_up = asyncio.Event()
        self._wake = asyncio.Event()

    @abstractmethod
    async def load(self) -> None:
        """Takes what it needs from the store, before the first connection."""

    @abstractmethod
    async def save(self) -> None:
        """Keeps what the next run needs, if it has changed."""

    @abstractmethod
    def next_will(self) -> Will: ...

    @abstractmethod
    async def serve(self, broker: Broker, connection: Connection) -> None:
        """Uses a new connection until cancelled, or ends it with MOVING_ON."""

    @abstractmethod
    async def goodbye(self, connection: Connection) -> None: ...

    @abstractmethod
    def send_changes(self, connection: Connection, device: DevicePoints, changes: Sequence[Change]) -> None: ...

    @abstractmethod
    def send_snapshot(self, connection: Connection, name: str) -> Steps:
        """Tells all there is to know of a device, which may have left the table."""

    @abstractmethod
    def snapshots_sent(self, connection: Connection) -> None:
        """The last one that was owed has just gone."""

    @abstractmethod
    def send_history(self, connection: Connection, record: Record, done: Done | None = None) -> Steps: ...

    @abstractmethod
    def replay_ended(self) -> None: ...

    @abstractmethod
    def clock_stepped(self) -> None: ...

    def takes_changes(self, device: DevicePoints) -> bool:
        """False while a device's changes must wait for a snapshot."""
        return True

    def takes_data(self) -> bool:
        """False while even answers and history must wait for snapshots."""
        return True

    def points_with_room(self, connection: Connection, urgency: Urgency) -> int:
        """How many of one device's points may be sent now."""
        return GROUP if connection.room(urgency, self.qos) else 0

    def changes(self, device: DevicePoints, points: Iterable[Point]) -> list[Change]:
        if (clock := self.buffer.clock).earlier:
            return [(point, clock.mend(device.reading(point))) for point in points]
        return [(point, device.reading(point)) for point in points]

    def report(self, device: DevicePoints, points: Sequence[Point]) -> None:
        connection, waiting, since = self.connection, self._waiting.get(device), self.buffer.position
        if waiting and any(map(waiting.points.get, points)):
            # A value is overtaken before it was sent, so only history can still tell of it.
            self.buffer.keep_recent()
        changes = self.changes(device, points if len(points) <= GROUP else _worth_keeping(device, points))
        self.buffer.add(device.name, changes)
        if connection is None:
            self.buffer.keep_recent()
        elif (
            not (waiting or self._answers or self._is_backlog_due(connection))
            and len(points) <= self.points_with_room(connection, Urgency.LIVE)
            and self.takes_changes(device)
        ):
            self.send_changes(connection, device, changes)
            connection.flush()
        else:
            self._queue(device, since).points.update(dict.fromkeys(points, True))

    def repeat(self, device: DevicePoints, points: Iterable[Point]) -> None:
        """Sends points again although they have not changed."""
        if self.connection:
            waiting = self._queue(device, self.buffer.position).points
            for point in points:
                waiting.setdefault(point, False)

    def cover(self, device: DevicePoints) -> None:
        """The snapshot that begins now carries all that waits for this device."""
        if waiting := self._waiting.get(device):
            waiting.points.clear()

    def resume(self) -> None:
        """Looks again at all that `takes_changes` and `takes_data` have held back."""
        self._turns.update(dict.fromkeys(self._waiting))
        self._wake.set()

    def is_owed(self, name: str) -> bool:
        return name in self._owed or (self._snapshot is not None and self._snapshot[0] == name)

    @property
    def owes_snapshots(self) -> bool:
        return bool(self._owed or self._snapshot)

    def renew(self, device: DevicePoints) -> None:
        """The device is new, or has other points."""
        if self._waiting.pop(device, None):
            self.buffer.keep_recent()
        self.owe(device.name)

    def remove(self, device: DevicePoints) -> None:
        self.desk.forget(device.name)
        self.renew(device)

    def owe(self, name: str) -> None:
        """Queues a snapshot. One that is under way for the same device starts again."""
        if self.connection:
            if self._snapshot and self._snapshot[0] == name:
                self._snapshot = None
            self._owed[name] = None
            self._caught_up.clear()
            self._wake.set()

    def owe_bulk(self, key: Hashable, send: Callable[[Connection], None]) -> None:
        """Queues a message that nothing can pass once it has begun, so it waits for all snapshots."""
        if self.connection:
            self._bulk[key] = send
            self._caught_up.clear()
            self._wake.set()

    def answer(self, send: Callable[[Connection], None]) -> None:
        """Queues a command's result. It outlasts a reconnection."""
        self._answers.append(send)
        self._wake.set()

    def attach(self, connection: Connection) -> None:
        self.connection = connection
        connection.on_room = self._wake.set
        self._snapshot, self._owed, self._backlog_due = None, OrderedDict.fromkeys(self.table.devices), None
        self._caught_up.clear()
        self._wake.set()

    def detach(self) -> None:
        self.connection = self._snapshot = self._history = None
        for queue in (self._waiting, self._turns, self._owed, self._bulk):
            queue.clear()
        self.buffer.keep_recent()

    async def remember(self) -> None:
        setting = self.buffer.clock.setting()
        while True:
            await asyncio.sleep(SAVE_INTERVAL)
            if abs(self.buffer.clock.setting() - setting) > LARGE_STEP:
                setting = self.buffer.clock.setting()
                self.clock_stepped()
            # Once after a run of snapshots, not every second during it.
            if not self._owed:
                await self.save()

    def send_answers(self, connection: Connection) -> None:
        while self._answers and self.takes_data():
            self._answers.popleft()(connection)

    def sent_position(self) -> int:
        """The buffer's position up to which every change has been sent."""
        return min((waiting.since for waiting in self._waiting.values()), default=self.buffer.position)

    @property
    def is_caught_up(self) -> bool:
        return self._caught_up.is_set()

    async def caught_up(self) -> None:
        """Waits until all of the backlog but history is sent."""
        await self._caught_up.wait()

    async def deliver(self, connection: Connection) -> None:
        """Sends whatever is owed, until cancelled."""
        send = partial(self.send_history, connection)
        replay = Replay(self.buffer, self.settings.buffer, connection, send, self.send_in_turn)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._pump(connection))
            tasks.create_task(self._confirm(connection))
            tasks.create_task(replay.run(self.caught_up, self.replay_ended))

    async def drain(self, connection: Connection) -> None:
        """Sends all that is owed but history, and waits until the broker has it."""
        self._history, self._draining = None, True
        await self._pump(connection)
        position = self.sent_position()
        await connection.confirmed()
        self.buffer.confirm(position)

    async def _pump(self, connection: Connection) -> None:
        while True:
            self._wake.clear()
            deadline = time.perf_counter() + wire.SLICE
            while (busy := self._send_next(connection)) and time.perf_counter() < deadline:
                pass
            connection.flush()
            if busy:
                await asyncio.sleep(0)
            elif self._draining and not (self._answers or self._turns or self.owes_snapshots or self._bulk):
                return
            else:
                await self._wake.wait()

    def _send_next(self, connection: Connection) -> bool:
        if self._answers and self.takes_data() and connection.room(Urgency.ANSWER, self.history_qos):
            self._answers.popleft()(connection)
            return True
        if self._is_backlog_due(connection) and self._send_backlog(connection, Urgency.LIVE):
            return True
        return self._send_live(connection) or self._send_backlog(connection, Urgency.BACKLOG)

    def _send_live(self, connection: Connection) -> bool:
        if not self._turns or not (room := self.points_with_room(connection, Urgency.LIVE)):
            return False
        device, _ = self._turns.popitem(last=False)
        if (waiting := self._waiting.get(device)) and self.takes_changes(device):
            order: Iterable[Point] = waiting.points
            if len(waiting.points) > room:
                # If not all can go, it should not be the process values that are left behind.
                order = self._by_urgency(waiting)
            points = list(itertools.islice(order, room))
            for point in points:
                del waiting.points[point]
            if waiting.points:
                self._turns[device] = None
            else:
                del self._waiting[device]
            if points:
                self.send_changes(connection, device, self.changes(device, points))
        return True

    def _by_urgency(self, waiting: _Waiting) -> list[Point]:
        """The oldest comes first in any case, so that none waits for ever."""
        oldest, *others = waiting.points
        return [oldest, *sorted(others, key=lambda point: point.poll is not _FAST and point.path != _ONLINE)]

    def _queue(self, device: DevicePoints, since: int) -> _Waiting:
        self._turns[device] = None
        self._wake.set()
        return self._waiting.setdefault(device, _Waiting(since, {}))

    def _is_backlog_due(self, connection: Connection) -> bool:
        return self._backlog_due is not None and connection.published >= self._backlog_due and not self._draining

    def _send_backlog(self, connection: Connection, urgency: Urgency) -> bool:
        if not (self.owes_snapshots or self._bulk):
            self._caught_up.set()
            if self._history is None or not self.takes_data():
                self._backlog_due = None
                return False
        before = connection.published
        has_room = connection.room(urgency, self.qos if self.owes_snapshots or self._bulk else self.history_qos) > 0
        if has_room:
            self._step_backlog(connection)
        if connection.published > before or self._backlog_due is None:
            self._backlog_due = connection.published + LIVE_SHARE * max(256, connection.published - before)
        return has_room

    def _step_backlog(self, connection: Connection) -> None:
        if self._snapshot is None and self._owed:
            name, _ = self._owed.popitem(last=False)
            if device := self.table.devices.get(name):
                self.on_snapshot(device)
            self._snapshot = (name, self.send_snapshot(connection, name))
        if self._snapshot:
            name, steps = self._snapshot
            if next(steps, True):
                self._snapshot = None
                if (device := self.table.devices.get(name)) in self._waiting:
                    self._turns[device] = None
                if not self._owed:
                    self.snapshots_sent(connection)
        elif self._bulk:
            self._bulk.popitem(last=False)[1](connection)
        elif self._history and next(self._history, True):
            self._history = None
            self._history_sent.set()

    async def send_in_turn(self, steps: Steps) -> None:
        """Runs `steps` in the room that all other messages leave."""
        async with self._history_turn:
            self._history = steps
            self._history_sent.clear()
            self._wake.set()
            await self._history_sent.wait()

    async def _confirm(self, connection: Connection) -> None:
        positions: deque[int] = deque(maxlen=PATIENT_ROUNDS)
        while True:
            await asyncio.sleep(CONFIRM_INTERVAL)
            oldest = self.buffer.oldest_unconfirmed
            if oldest is not None:
                if len(positions) == PATIENT_ROUNDS and oldest <= positions[0]:
                    self.buffer.keep_recent()
                else:
                    connection.confirm(partial(self.buffer.confirm, self.sent_position()))
            positions.append(self.buffer.position)


def is_online(device: DevicePoints) -> bool:
    return device[_ONLINE].value is True


def _worth_keeping(device: DevicePoints, points: Sequence[Point]) -> Sequence[Point]:
    """A silence or a stop turns hundreds of parameters Bad at once, which would crowd readings out of history."""
    return points if is_online(device) else [point for point in points if point.poll is _FAST or point.path == _ONLINE]
