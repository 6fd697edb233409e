"""The plain topics under `<prefix>/<gateway>/`."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from bridge import __version__
from bridge.core.gateway import Gateway
from bridge.core.points.quality import Status
from bridge.core.points.table import DevicePoints, Reading
from bridge.core.records.journal.journal import Feed
from bridge.mqtt.broker.acks import Done, Fate
from bridge.mqtt.broker.connection import Connection
from bridge.mqtt.broker.outbox import Urgency
from bridge.mqtt.broker.session import Ended, Message, Will
from bridge.mqtt.buffer import GROUP, Change, Record
from bridge.mqtt.events import Events
from bridge.mqtt.inbox import Inbox
from bridge.mqtt.ledger import Ledger
from bridge.mqtt.namespace import Namespace
from bridge.mqtt.payloads import iso_time, reading_json, readings_json, to_json
from bridge.mqtt.retries import Retries
from bridge.mqtt.settings import Broker, MqttSettings
from bridge.mqtt.stream import Steps, Stream
from bridge.mqtt.upkeep import CATALOGUE_PATIENCE, Upkeep
from bridge.profiles.model import Point

log = logging.getLogger(__name__)

ONLINE, OFFLINE = b'{"state":"online"}', b'{"state":"offline"}'
_STUCK = Ended("it takes no messages, and must not go on saying online")
_STEP = 50
_LEAST_GROUP = 20
_POINT_BYTES = 160

_Entry = tuple[str, Point | None, Reading]


class PlainStream(Stream):
    label = "MQTT"
    history_qos = 1

    def __init__(self, settings: MqttSettings, gateway: Gateway, feed: Feed | None = None) -> None:
        super().__init__("mqtt", settings, gateway)
        self.root = f"{settings.prefix}/{gateway.name}"
        self.ledger = Ledger(gateway.store, self.root)
        self.name_clashes = 0
        self.retains, self.qos = settings.retain, settings.qos
        self._namespace = Namespace(self.root, settings.topics)
        self._inbox = Inbox(self.root, self)
        self._retries = Retries()
        self._upkeep = Upkeep(self, self._namespace, self.ledger, self._retries)
        self._events = Events(self, self._namespace, feed) if feed and settings.events else None
        self._state_topic, self._info_topic = f"{self.root}/state", f"{self.root}/info"
        self._instance = secrets.token_hex(8)
        self._broker = ""
        self._first_info: dict[str, bytes] = {}
        self._info = self._seen_info = b""
        self._said_online = self._is_info_due = False
        self._online_due = asyncio.Event()
        self._left_at: float | None = None

    async def load(self) -> None:
        await self.ledger.load()

    async def save(self) -> None:
        await self.ledger.save()

    def next_will(self) -> Will:
        return Will(self._state_topic, OFFLINE, self.settings.retain)

    async def serve(self, broker: Broker, connection: Connection) -> None:
        self._broker, self._said_online, self._seen_info = str(broker), False, b""
        self.qos, self.retains = self.settings.qos, self.settings.retain and connection.limits.retain
        if self.retains != self.settings.retain:
            connection.complain("has no retained messages", "consumers that come later see only what changes")
        self.desk.connected_to(self._broker)
        connection.on_message, connection.on_failure = partial(self._receive, connection), self._distrust
        await self._greet(connection)
        self.attach(connection)
        self._is_info_due = self.qos == 0
        self._upkeep.start(self._broker)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.deliver(connection))
            tasks.create_task(self._stay_true(connection))
            if self._events:
                tasks.create_task(self._events.run(connection))
            while True:
                await self._all_true(connection)
                self._said_online = True
                self._online_due.clear()
                self._say(connection, self._state_topic, ONLINE, self._online_due.set, 0)
                await self._online_due.wait()
                await asyncio.sleep(0.5)

    async def goodbye(self, connection: Connection) -> None:
        self._said_online, self._left_at = False, time.time()
        if self.connection:
            for device in self.table.devices.values():
                # When a reload stops this face alone, the core has not marked the readings Bad.
                if not device["link/online"].quality.is_bad:
                    self.repeat(device, device.layout.points)
            await self.drain(connection)
        self.send_answers(connection)
        fates: list[Fate] = []
        connection.publish(self._state_topic.encode(), OFFLINE, retain=self.retains, qos=1, done=fates.append)
        await connection.confirmed()
        if fates not in ([], [Fate.ACCEPTED]):
            connection.end(Ended("it refused the goodbye, so the will has to speak"))

    def detach(self) -> None:
        super().detach()
        self._retries.clear()

    def renew(self, device: DevicePoints) -> None:
        self._retries.forget(device.name)
        super().renew(device)

    def points_with_room(self, connection: Connection, urgency: Urgency) -> int:
        room, messages = connection.room(urgency, self.qos), self.settings.messages
        if not room or messages == "device":
            return GROUP if room else 0
        return max(1, min(GROUP, room - (messages == "both"), connection.bytes_free(urgency) // _POINT_BYTES))

    def send_changes(self, connection: Connection, device: DevicePoints, changes: Sequence[Change]) -> None:
        start = f"{self._namespace.path(device.name)}/".encode()
        if (now := self._left_at) is not None:
            changes = [
                (p, r if r.quality.is_bad else Reading(r.value, Status.BadShutdown, now, r.unit)) for p, r in changes
            ]
        if self.settings.messages != "device":
            self._send_points(connection, start, device, changes)
        if self.settings.messages != "point":
            topic = start + b"readings"
            for entries, payload in _fitting(connection, topic, [(p.path, p, reading) for p, reading in changes]):
                done = partial(self._points_sent, device, "readings", [point for _, point, _ in entries if point])
                connection.publish(topic, payload, qos=self.qos, done=done)

    def send_snapshot(self, connection: Connection, name: str) -> Steps:
        device = self.table.devices.get(name)
        yield from self._upkeep.steps(connection, name)
        points, sent = device.layout.points if device else (), 0
        while device and sent < len(points):
            yield
            step = points[sent : sent + self._snapshot_step(connection)]
            self.send_changes(connection, device, self.changes(device, step))
            sent += len(step)

    def snapshots_sent(self, connection: Connection) -> None:
        # A broker drops the excess over its rate without a word. It can only be missed in a message at QoS 1.
        if self._is_info_due:
            self._is_info_due = False
            self._say_info(connection)

    def send_history(self, connection: Connection, record: Record, done: Done | None = None) -> Steps:
        name, changes = record
        device, topic = self.table.devices.get(name), f"{self._namespace.path(name)}/history".encode()
        points = device.layout.by_path if device else {}
        for _, payload in _fitting(connection, topic, [(path, points.get(path), r) for path, r in changes]):
            connection.publish(topic, payload, qos=1, done=done)
            yield

    def replay_ended(self) -> None:
        """History has a topic of its own, so there is nothing to put right."""

    def clock_stepped(self) -> None:
        for device in self.table.devices.values():
            self.repeat(device, device.layout.points)

    async def _greet(self, connection: Connection) -> None:
        """One thing at a time, so that it is plain over which of them a broker hangs up."""
        own = {self._state_topic: 0, self._info_topic: 0}
        connection.subscribe(self._inbox.filters | own if self.settings.commands else {})
        await connection.subscribed.wait()
        await connection.confirmed()
        self._first_info.setdefault(self._broker, self._seen_info)
        about = {"version": __version__, "host": socket.gethostname(), "instance": self._instance}
        self._info = to_json(about | {"connected": iso_time(time.time())})
        self._say_info(connection)
        await connection.confirmed()

    async def _all_true(self, connection: Connection) -> None:
        """Waits until the broker has every topic, whatever a crash or its own disk had left there."""
        while True:
            await self.caught_up()
            await self._retries.all_true.wait()
            await connection.confirmed()
            if self.is_caught_up and self._retries.all_true.is_set():
                return

    async def _stay_true(self, connection: Connection) -> None:
        """Takes `online` back while a topic stays wrong.

        A broker that takes nothing does not take `offline` either. But it sends the will.
        """
        was_stuck, accepted = False, 0
        while True:
            await asyncio.sleep(self.settings.keepalive / 2)
            is_stuck = self._said_online and not self._retries.all_true.is_set()
            if is_stuck and was_stuck and accepted == connection.acks.accepted:
                connection.end(_STUCK)
            elif is_stuck and self._retries.untrue_for >= self.settings.keepalive:
                self._say_offline(connection)
            was_stuck, accepted = is_stuck, connection.acks.accepted

    def _say_offline(self, connection: Connection) -> None:
        def done(fate: Fate) -> None:
            if fate is not Fate.ACCEPTED:
                connection.end(_STUCK)

        self._said_online = False
        self._online_due.set()
        connection.publish(self._state_topic.encode(), OFFLINE, retain=self.retains, qos=1, done=done)
        connection.flush()

    def _distrust(self) -> None:
        """A broker that refuses messages at QoS 1 drops those at QoS 0 unseen, so this connection sends no more."""
        if self.qos == 0:
            self.qos = 1
            self.buffer.keep_recent()
            self._upkeep.start(self._broker)
            for name in self.table.devices:
                self.owe(name)

    def _say(
        self, connection: Connection, topic: str, payload: bytes, again: Callable[[], None], patience: int
    ) -> None:
        done = partial(self._retries.settle, (topic, None), again, patience)
        connection.publish(topic.encode(), payload, retain=self.retains, qos=1, done=done)
        connection.flush()

    def _say_info(self, connection: Connection) -> None:
        self._say(connection, self._info_topic, self._info, partial(self._say_info, connection), CATALOGUE_PATIENCE)

    def _snapshot_step(self, connection: Connection) -> int:
        if self.settings.messages == "device":
            return max(_LEAST_GROUP, min(GROUP, connection.bytes_free(Urgency.BACKLOG) // _POINT_BYTES))
        return max(1, min(_STEP, self.points_with_room(connection, Urgency.BACKLOG)))

    def _send_points(
        self, connection: Connection, start: bytes, device: DevicePoints, changes: Sequence[Change]
    ) -> None:
        suffixes, qos, retain = self._upkeep.plan(device.layout).suffixes, self.qos, self.retains
        for point, reading in changes:
            payload = reading_json(point, reading).encode(errors="replace")
            done = partial(self._points_sent, device, "point", (point,)) if qos else None
            connection.publish(start + suffixes[point], payload, retain=retain, qos=qos, done=done)

    def _points_sent(self, device: DevicePoints, form: str, points: Sequence[Point], fate: Fate) -> None:
        """A point may go in two forms, and a broker that takes one can still refuse the other."""
        if fate is Fate.ACCEPTED and not self._retries.failures:
            return
        if fate is not Fate.ACCEPTED:
            self.buffer.keep_recent()
        # Those of a device that has left or changed since are for its snapshot to put right.
        for point in points if self.table.devices.get(device.name) is device else ():
            if device.layout.by_path.get(point.path) is point:
                self._retries.settle((device.name, (form, point)), partial(self.repeat, device, (point,)), None, fate)

    def _receive(self, connection: Connection, message: Message) -> None:
        if message.topic == self._info_topic:
            self._check_info(message.payload)
        elif message.topic == self._state_topic:
            # The will of an earlier connection can come late, in a cluster above all.
            if self._said_online and message.payload != ONLINE:
                self._online_due.set()
        else:
            self._inbox.receive(message, connection.is_late)

    def _check_info(self, payload: bytes) -> None:
        """What a broker holds when we first meet it is our own last run's. Anything new after that is a namesake's."""
        self._seen_info = payload
        if (
            payload
            and self._instance.encode() not in payload
            and payload != self._first_info.get(self._broker, payload)
        ):
            self.name_clashes += 1
            if self.name_clashes == 1:
                log.error(
                    "MQTT %s: another gateway with the same name publishes under %s: %.200r. "
                    "Give each gateway its own [gateway] name.",
                    self._broker,
                    self.root,
                    payload.decode(errors="replace"),
                )


def _fitting(connection: Connection, topic: bytes, entries: list[_Entry]) -> Iterator[tuple[list[_Entry], bytes]]:
    """The entries in as many messages as the broker's limit on a packet calls for."""
    payload = readings_json(entries)
    if len(entries) > 1 and connection.excess(topic, len(payload), 1):
        yield from _fitting(connection, topic, entries[: len(entries) // 2])
        yield from _fitting(connection, topic, entries[len(entries) // 2 :])
    else:
        yield entries, payload
