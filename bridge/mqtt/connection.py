"""One connection to a broker, on the event loop.

A broker answers a ping only after all that came before it, and behind all that it had queued for us. So an answered
ping confirms what we published, which bounds what is under way, and dates what arrives later, which unmasks a command
that sat in a frozen connection.
"""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from bridge.mqtt import packets
from bridge.mqtt.session import Accepted, Ended, Limits, Login, Message, Session, Subscribed, Will, correlation_property

log = logging.getLogger(__name__)

SLICE = 0.001
"""The seconds of work after which the event loop gets its turn."""
MIN_WINDOW, FIRST_WINDOW, MAX_WINDOW = 4096, 16_384, 65_536
LIVE_WINDOWS = 4
"""A backlog may have one window of bytes unconfirmed, and live messages this many: they always find room."""
_FIRST_PACKET_ID = 1000  # paho numbers its subscriptions from 1.


@dataclass(slots=True)
class Traffic:
    messages: int = 0
    bytes: int = 0
    rejected: int = 0


@dataclass(frozen=True, slots=True)
class _Ping:
    time: float
    bytes_before: int
    qos1_before: int
    confirmed: Callable[[], None] | None


class Connection(asyncio.Protocol):
    def __init__(self, name: str, traffic: Traffic, max_age: float | None) -> None:
        """With a `max_age`, it pings often enough to tell whether a message may be older than that."""
        self.name = name
        self.on_message: Callable[[Message], None] = lambda message: None
        self.on_room: Callable[[], None] = lambda: None
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[Ended] = self._loop.create_future()
        self.accepted = asyncio.Event()
        self.subscribed = asyncio.Event()
        self.limits = Limits(keepalive=0)
        self._traffic = traffic
        self._max_age = max_age
        self._transport: asyncio.Transport | None = None
        self._session: Session | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._splitter = packets.Splitter()
        self._no_properties = b""
        self._complaints: set[str] = set()

        self._out: list[bytes] = []
        self._held: deque[tuple[bytes, bool]] = deque()
        self._window = FIRST_WINDOW
        self._bytes = self._bytes_pinged = self._bytes_confirmed = 0
        self._qos1 = self._qos1_sent = self._qos1_acknowledged = 0
        self._pings: deque[_Ping] = deque()
        self._answered: deque[_Ping] = deque()
        self._quickest = math.inf
        self._heard = self._pinged = self._current_as_of = self._loop.time()
        self._doubt_until = 0.0

    def open(self, login: Login, will: Will) -> None:
        self._no_properties = packets.NO_PROPERTIES if login.version5 else b""
        self._session = Session(login, will, self._out.append)
        self.flush()

    def subscribe(self, filters: dict[str, int]) -> None:
        assert self._session
        self._session.subscribe(filters)
        self.flush()

    @property
    def has_room(self) -> bool:
        return self._bytes - self._bytes_confirmed < self._window * LIVE_WINDOWS and not self._held

    @property
    def has_room_to_spare(self) -> bool:
        return self._bytes - self._bytes_confirmed < self._window and not self._held

    @property
    def is_late(self) -> bool:
        """Whether a message that arrives now may have been on its way for longer than `max_age`."""
        now = self._loop.time()
        return self._max_age is not None and (now - self._current_as_of > self._max_age or now < self._doubt_until)

    def publish(
        self, topic: bytes, payload: bytes, *, retain: bool = False, qos: int = 0, correlation: bytes | None = None
    ) -> None:
        """Adds a message to the next `flush`. Callers ask for room first: nothing else bounds the queues."""
        packet_id = _FIRST_PACKET_ID + self._qos1 % 60_000 if qos and self.limits.qos else 0
        properties = self._no_properties
        if correlation is not None and properties:
            properties = correlation_property(correlation)
        packet = packets.publish(topic, payload, retain, packet_id, properties)
        if len(packet) > self.limits.packet_size:
            self._traffic.rejected += 1
            self._complain(f"takes packets of up to {self.limits.packet_size:,} bytes", topic.decode() + " is larger")
            return
        self._bytes += len(packet)
        self._traffic.messages += 1
        if packet_id or self._held:
            self._qos1 += bool(packet_id)
            self._held.append((packet, bool(packet_id)))
            self._release()
        else:
            self._out.append(packet)

    def flush(self) -> None:
        if self._bytes - self._bytes_pinged >= self._window // 2:
            self._ping(None)
        if self._out and self._transport and not self._transport.is_closing():
            data = b"".join(self._out)
            self._traffic.bytes += len(data)
            self._transport.write(data)
        self._out.clear()

    def confirm(self, confirmed: Callable[[], None]) -> None:
        """Calls back once the broker has all that was published so far; never, if the connection ends first."""
        self._ping(confirmed)
        self.flush()

    async def confirmed(self) -> None:
        done = asyncio.Event()
        self.confirm(done.set)
        await done.wait()

    def disconnect(self, why: Ended) -> None:
        """Leaves in good order, so that the broker drops the will."""
        if self._session and self._transport and not self.ended.done():
            self._session.disconnect()
            self.flush()
            self._transport.close()
        self.end(why)

    def end(self, why: Ended) -> None:
        """Drops the connection, with whatever is still on its way."""
        if not self.ended.done():
            self.ended.set_result(why)
        if self._timer:
            self._timer.cancel()
        if self._transport:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # asyncio sets TCP_NODELAY by itself.
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        cause = getattr(error, "reason", None) or getattr(error, "strerror", None)
        self.end(Ended(str(cause).replace("_", " ").lower() if cause else "it closed the connection"))

    def data_received(self, data: bytes) -> None:
        self._heard = self._loop.time()
        self._splitter.feed(data)
        self._read()
        if self._transport and hasattr(socket, "TCP_QUICKACK"):
            # A broker that uses Nagle's algorithm holds a command back until we acknowledge its last packet.
            with contextlib.suppress(OSError, AttributeError):
                self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _read(self) -> None:
        deadline = time.perf_counter() + SLICE
        while self._transport and not self.ended.done():
            try:
                packet = self._splitter.next()
            except ValueError:
                self.end(Ended("it does not answer in MQTT"))
                return
            if packet is None:
                self._transport.resume_reading()
                break
            self._handle(packet)
            if time.perf_counter() > deadline:
                self._transport.pause_reading()
                self._loop.call_soon(self._read)
                break
        self.flush()

    def _handle(self, packet: packets.Packet) -> None:
        if self._session is None or (not self.accepted.is_set() and packet.kind != packets.CONNACK):
            self.end(Ended("it does not answer in MQTT"))
        elif packet.kind == packets.PINGRESP:
            self._on_pong()
        elif packet.kind == packets.PUBACK:
            self._on_puback(packet.body)
        else:
            match self._session.receive(packet):
                case Message() as message:
                    self._deliver(message)
                case Accepted(limits) if not self.accepted.is_set():
                    self.limits = limits
                    self.accepted.set()
                    self._watch()
                case Subscribed(refused):
                    if refused:
                        self._complain("refuses a subscription", f"let the gateway read {', '.join(refused)}")
                    self.subscribed.set()
                case Ended() as why:
                    self.end(why)

    def _deliver(self, message: Message) -> None:
        try:
            self.on_message(message)
        except Exception:
            # Anybody who may publish chooses these bytes, so a fault of ours must not cost everyone the connection.
            if "fault" not in self._complaints:
                self._complaints.add("fault")
                log.exception("%s: a message on %.200r could not be handled", self.name, message.topic)

    def _ping(self, confirmed: Callable[[], None] | None) -> None:
        self._pinged, self._bytes_pinged = self._loop.time(), self._bytes
        self._pings.append(_Ping(self._pinged, self._bytes, self._qos1, confirmed))
        self._held.append((packets.PING, False))
        self._release()

    def _release(self) -> None:
        """Lets packets go, in order, as far as the broker's limit on unacknowledged messages allows."""
        while self._held:
            packet, counts = self._held[0]
            if counts and self._qos1_sent - self._qos1_acknowledged >= self.limits.receive_maximum:
                break
            self._held.popleft()
            self._qos1_sent += counts
            self._out.append(packet)

    def _on_pong(self) -> None:
        if not self._pings:
            return
        ping, now = self._pings.popleft(), self._loop.time()
        if self._max_age is not None and now - self._current_as_of > self._max_age:
            # A broker that wakes up may answer us before it reads the commands that waited in other sockets.
            self._doubt_until = now + min(1.0, self._max_age)
        self._current_as_of = ping.time
        self._quickest = min(self._quickest, now - ping.time)
        queueing = now - ping.time - self._quickest
        if queueing > 0.5:
            self._window = max(MIN_WINDOW, self._window // 2)
        elif queueing < 0.2 and ping.bytes_before - self._bytes_confirmed >= self._window // 2:
            self._window = min(MAX_WINDOW, self._window + MIN_WINDOW)
        self._bytes_confirmed = ping.bytes_before
        if ping.confirmed:
            self._answered.append(ping)
        self._settle()

    def _on_puback(self, body: bytes) -> None:
        self._qos1_acknowledged = min(self._qos1_acknowledged + 1, self._qos1_sent)
        if len(body) > 2 and body[2] >= 0x80:
            self._traffic.rejected += 1
            self._complain(f"rejects messages (reason 0x{body[2]:02X})", "check its access list and quotas")
        self._release()
        self._settle()

    def _settle(self) -> None:
        while self._answered and self._answered[0].qos1_before <= self._qos1_acknowledged:
            confirmed = self._answered.popleft().confirmed
            assert confirmed
            confirmed()
        self.on_room()

    def _watch(self) -> None:
        keepalive, now = self.limits.keepalive, self._loop.time()
        interval = min(keepalive / 2, self._max_age / 5 if self._max_age else math.inf)
        if self._pings and now - max(self._pings[0].time, self._heard) > keepalive:
            self.end(Ended(f"it has not answered for {keepalive} s"))
            return
        if not self._pings and now - self._pinged >= interval * 0.9:
            self._ping(None)
            self.flush()
        self._timer = self._loop.call_later(interval / 2, self._watch)

    def _complain(self, what: str, advice: str) -> None:
        if what not in self._complaints:
            self._complaints.add(what)
            log.warning("%s: the broker %s; %s", self.name, what, advice)
