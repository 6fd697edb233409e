"""paho without its socket and its thread: bytes go in, and bytes and events come out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from bridge.mqtt.packets import PUBLISH, Packet

# MQTT 3.1.1 cannot say how many unacknowledged messages a broker takes. This is Mosquitto's default under MQTT 5.
DEFAULT_RECEIVE_MAXIMUM = 20


@dataclass(frozen=True, slots=True)
class Login:
    client_id: str
    username: str | None
    password: str | None = field(repr=False)
    keepalive: int
    version5: bool


@dataclass(frozen=True, slots=True)
class Will:
    topic: str
    payload: bytes
    retain: bool


@dataclass(frozen=True, slots=True)
class Limits:
    """What a broker allows."""

    keepalive: int
    receive_maximum: int = DEFAULT_RECEIVE_MAXIMUM
    packet_size: int = 0x0FFFFFFF
    qos: int = 1


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes = field(repr=False)
    retained: bool = False
    duplicate: bool = False
    response_topic: str | None = None
    correlation: bytes | None = None
    lifetime: int | None = None
    """The seconds that are left of MQTT 5's message expiry interval."""
    oversized: bool = False
    malformed: bool = False


@dataclass(frozen=True, slots=True)
class Accepted:
    limits: Limits


@dataclass(frozen=True, slots=True)
class Subscribed:
    refused: list[str]


@dataclass(frozen=True, slots=True)
class Ended:
    reason: str
    code: int | None = None
    """MQTT 5's reason code, to which paho also maps the refusals of 3.1.1."""


Event = Accepted | Subscribed | Message | Ended


class _Pipe:
    """Stands in for paho's socket. It takes every packet whole, so paho never has anything queued."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self.unread = bytearray()
        self._write = write

    def recv(self, size: int) -> bytes:
        if not self.unread:
            raise BlockingIOError
        data = bytes(self.unread[:size])
        del self.unread[:size]
        return data

    def send(self, data: bytes) -> int:
        self._write(bytes(data))
        return len(data)

    def setblocking(self, flag: bool) -> None:
        """It never blocks."""

    def close(self) -> None:
        """The connection owns the real socket."""


class _Client(paho.Client):
    pipe: _Pipe

    def _create_socket(self) -> Any:
        return self.pipe

    def read_packet(self) -> bool:
        # loop_read would close the session over a message that paho dislikes, such as one with U+FEFF in a property.
        return self._packet_read() == MQTTErrorCode.MQTT_ERR_SUCCESS


class Session:
    """One clean MQTT session. The broker keeps nothing for it, so no command waits while the gateway is away."""

    def __init__(self, login: Login, will: Will, write: Callable[[bytes], None]) -> None:
        self._login = login
        self._write = write
        self._event: Event | None = None
        self._filters: list[str] = []
        protocol = paho.MQTTv5 if login.version5 else paho.MQTTv311
        client = self._client = _Client(
            CallbackAPIVersion.VERSION2, login.client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.pipe = _Pipe(write)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.username_pw_set(login.username, login.password)
        client.will_set(will.topic, will.payload, 1, will.retain)
        client.connect("pipe", keepalive=login.keepalive)

    def subscribe(self, filters: dict[str, int]) -> None:
        self._filters = list(filters)
        if self._login.version5:
            # So that a command which is published as retained shows it even when it is delivered at once.
            self._client.subscribe([(f, SubscribeOptions(qos, retainAsPublished=True)) for f, qos in filters.items()])
        else:
            self._client.subscribe(list(filters.items()))

    def disconnect(self) -> None:
        self._client.disconnect()

    def receive(self, packet: Packet) -> Event | None:
        self._event = None
        if packet.whole:
            self._client.pipe.unread[:] = packet.raw
            if self._client.read_packet() or self._event:
                return self._event
        if packet.kind != PUBLISH:
            return Ended("it does not answer in MQTT")
        topic, answer = packet.address()
        self._write(answer)
        return Message(topic, b"", retained=bool(packet.raw[0] & 1), oversized=not packet.whole, malformed=packet.whole)

    def _on_connect(self, client: object, data: object, flags: object, reason: ReasonCode, given: object) -> None:
        if reason.is_failure:
            self._event = Ended(str(reason).lower(), reason.value)
            return
        usual = Limits(self._login.keepalive)
        limits = Limits(
            min(usual.keepalive, getattr(given, "ServerKeepAlive", 0) or usual.keepalive),
            min(1000, getattr(given, "ReceiveMaximum", usual.receive_maximum)),
            getattr(given, "MaximumPacketSize", usual.packet_size),
            getattr(given, "MaximumQoS", usual.qos),
        )
        self._event = Accepted(limits)

    def _on_disconnect(self, client: object, data: object, flags: object, reason: ReasonCode, given: object) -> None:
        self._event = self._event or Ended(f"it ended the session ({str(reason).lower()})", reason.value)

    def _on_subscribe(self, client: object, data: object, mid: int, codes: Iterable[ReasonCode], given: object) -> None:
        self._event = Subscribed([topic for topic, code in zip(self._filters, codes, strict=False) if code.is_failure])

    def _on_message(self, client: object, data: object, message: paho.MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        self._event = Message(
            topic,
            bytes(message.payload),
            bool(message.retain),
            bool(message.dup),
            getattr(message.properties, "ResponseTopic", None),
            getattr(message.properties, "CorrelationData", None),
            getattr(message.properties, "MessageExpiryInterval", None),
        )


def correlation_property(data: bytes) -> bytes:
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.CorrelationData = data
    return bytes(properties.pack())  # type: ignore[no-untyped-call]
