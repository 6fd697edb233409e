"""A Mosquitto broker on loopback, and a client that records what it is sent.

with Mosquitto(tmp_path) as broker, Recorder(broker.port, "hart/#") as seen:
    await seen.value("hart/gw1/XV-101/variables/position", 82.1)
"""

import asyncio
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
from dataclasses import dataclass

import paho.mqtt.client as paho
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

PATIENCE = 30.0


def program(name):
    """The path of one of Mosquitto's programs. Without it, the test is skipped."""
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    return path or pytest.skip(f"{name} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """`lines` are added to its configuration. It keeps its port, and forgets all else, when it is started again."""

    def __init__(self, folder, *lines, anonymous=True):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / f"mosquitto-{self.port}.log"
        self.process = None
        self._command = [program("mosquitto"), "-c", folder / f"mosquitto-{self.port}.conf"]
        own = [f"user {getpass.getuser()}", f"allow_anonymous {str(anonymous).lower()}", "set_tcp_nodelay true"]
        self._command[-1].write_text("\n".join([*own, f"listener {self.port} 127.0.0.1", *lines, ""]))

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.kill()

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                socket.create_connection(("127.0.0.1", self.port), 1).close()
                return self
            except OSError:
                assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
                time.sleep(0.01)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        """It stops answering, and its sockets stay open."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: object
    arrived: float
    """By time.monotonic()."""

    @property
    def json(self):
        return json.loads(self.payload, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


class Recorder:
    """A paho client on a thread of its own. It is subscribed when made, and again whenever the broker is back."""

    def __init__(self, port, *filters, qos=0, version=5, login=None, tls=None, will=None):
        self.messages = []
        self.latest = {}
        self._subscribed = threading.Event()
        self._filters = [(topic, qos) for topic in filters]
        protocol = paho.MQTTv5 if version == 5 else paho.MQTTv311
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=protocol)
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = lambda *details: self._subscribed.set()
        self.client.on_message = self._on_message
        self.client.reconnect_delay_set(0.05, 0.05)
        if login:
            self.client.username_pw_set(*login)
        if tls:
            self.client.tls_set_context(tls)
        if will:
            self.client.will_set(*will, qos=1, retain=True)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert self._subscribed.wait(PATIENCE), "the broker did not accept the recorder"

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def _on_connect(self, client, userdata, flags, reason, properties):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._filters:
            client.subscribe(self._filters)
        elif not reason.is_failure:
            self._subscribed.set()

    def _on_message(self, client, userdata, raw):
        message = Message(raw.topic, raw.payload, raw.qos, bool(raw.retain), raw.properties, time.monotonic())
        self.latest[message.topic] = message
        self.messages.append(message)

    def publish(self, topic, payload=b"", *, qos=1, retain=False, **properties):
        """A payload that is neither bytes nor text goes as JSON. `properties` are MQTT 5's, as paho names them."""
        packed = Properties(PacketTypes.PUBLISH) if properties else None
        for name, value in properties.items():
            setattr(packed, name, value)
        body = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.client.publish(topic, body, qos, retain, packed)

    def on(self, topic, since=0):
        """The messages that match a topic filter, from position `since` of `messages` on."""
        if "+" in topic or "#" in topic:
            return [message for message in self.messages[since:] if paho.topic_matches_sub(topic, message.topic)]
        return [message for message in self.messages[since:] if message.topic == topic]

    async def wait(self, topic, test=lambda message: True, since=0, timeout=PATIENCE):
        """The first message on `topic` that passes `test`, whether it is already here or yet to come."""
        deadline = time.monotonic() + timeout
        while True:
            count = len(self.messages)
            for message in self.on(topic, since):
                if test(message):
                    return message
            since = count
            assert time.monotonic() < deadline, f"nothing fitting came on {topic}; the last: {self.on(topic)[-1:]}"
            await asyncio.sleep(0.005)

    async def value(self, topic, value, quality="Good", since=0):
        """Waits until a point's topic carries `value`, and returns its payload."""

        def fits(message):
            return message.payload and (message.json["value"], message.json["quality"]) == (value, quality)

        return (await self.wait(topic, fits, since)).json

    async def command(self, device_topic, suffix, payload=b"", **options):
        """Publishes to `<device_topic>/<suffix>`, and returns the device's next result."""
        since = len(self.messages)
        self.publish(f"{device_topic}/{suffix}", payload, **options)
        return (await self.wait(f"{device_topic}/result", since=since)).json
