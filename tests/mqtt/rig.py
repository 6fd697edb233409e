"""The MQTT face on a point table that tests fill by hand, with a gate that only takes notes."""

import asyncio
import contextlib
import time

from bridge.core.points.quality import Status
from bridge.core.points.table import PointTable, Reading
from bridge.core.records.store import Store
from bridge.core.writing.outcome import Outcome
from bridge.mqtt.broker.packets import Splitter
from bridge.mqtt.face import MqttFace
from bridge.mqtt.settings import MqttSettings
from bridge.profiles.codecs import ValueType
from bridge.profiles.layout import Layout, Shape
from bridge.profiles.model import Action, Argument, Point, PollClass, Profile, Role
from tests.support.mosquitto import Recorder

ROOT = "hart/gw1"
XV = f"{ROOT}/XV-101"
POSITION = "variables/position"


def point(path, kind, **details):
    return Point(path=path, name=path.rpartition("/")[2].title(), type=ValueType(kind), source="test", **details)


def action(key, **arguments):
    declared = tuple(Argument(key=name, name=name, type=ValueType(kind)) for name, kind in arguments.items())
    return Action(key=key, name=key.title(), role=Role.OPERATOR, arguments=declared)


_WORD = point("variables/status", "bits")
_WRITABLE = {"role": Role.OPERATOR}
POINTS = [
    point("link/online", "bool"),
    point(POSITION, "float", unit="%", minimum=0, maximum=100, poll=PollClass.FAST),
    point("variables/request", "float", unit="%", **_WRITABLE),
    point("variables/mode", "enum", options={0: "Local", 1: "Remote"}, **_WRITABLE),
    point("variables/trim", "s8", **_WRITABLE),
    point("variables/offset", "s16", **_WRITABLE),
    point("variables/wide", "s32", **_WRITABLE),
    point("variables/count", "u32", **_WRITABLE),
    point("dynamic/pv", "float", device_unit=True),
    point("identity/tag", "string", **_WRITABLE),
    point("parameters/password", "string", readable=False, secret=True, **_WRITABLE),
    _WORD,
    point("variables/status/open", "bool", word=_WORD, bit=1),
]
ACTIONS = [
    action("open"),
    action("stop"),
    action("esd", active="bool"),
    action("set_position", position="float"),
    action("read", a="u8", b="u8"),
]


def layout_of(points):
    return Layout(Shape(), Profile(name="test"), points, {action.key: action for action in ACTIONS})


LAYOUT = layout_of(POINTS)


class Bench:
    """Stands in for the Gateway."""

    def __init__(self, folder, name="gw1", devices=("XV-101",), layout=LAYOUT):
        self.name, self.state_dir = name, folder / name
        self.state_dir.mkdir(exist_ok=True)
        self.table, self.store = PointTable(), Store(self.state_dir)
        self.commands, self.refusals = [], []
        self.gate = asyncio.Event()
        self.gate.set()
        for device in devices:
            self.table.add(device, "loop1", True, layout, time.time())
            self.put("link/online", True, device=device)

    def put(self, path, value, quality=Status.Good, *, device="XV-101", at=None, unit=None):
        points = self.table.devices[device]
        target = points.layout.by_path[path]
        points.set(target, Reading(value, quality, time.time() if at is None else at, unit or target.unit))
        points.publish()

    def mark_all(self, quality):
        for device in self.table.devices.values():
            device.mark([p for p in device.layout.points if p.readable and not p.word], quality, time.time())
            device.publish()

    def fall_silent(self):
        for device in self.table.devices.values():
            words = [point for point in device.layout.points if point.readable and not point.word]
            device.mark(words, Status.BadNoCommunication, time.time())
            self.put("link/online", False, device=device.name)

    async def write(self, device, path, value, caller, expires=None):
        self.commands.append((path, value))
        self.caller, self.expires = caller, expires
        if not self.is_urgent(device, path):
            await self.gate.wait()
        return Outcome(Status.Good)

    async def call(self, device, action, arguments, caller, expires=None, progress=None):
        return await self.write(device, f"actions/{action}", dict(arguments), caller, expires)

    def refuse(self, device, path, caller, status, message):
        self.refusals.append((path, status))
        return Outcome(status, message)

    def is_urgent(self, device, path):
        return path == "actions/stop"


def running(gateway, url, feed=None, **settings):
    buffer = {"replay_delay": 0, "save_interval": 0.05, "replay_rate": 100_000} | settings.pop("buffer", {})
    settings = {"url": url, "role": "operator", "reconnect_max": 0.1, "buffer": buffer} | settings
    return serving(gateway, MqttSettings.model_validate(settings), feed)


@contextlib.asynccontextmanager
async def serving(gateway, settings, feed=None):
    """The face, started, run and stopped as the service does it."""
    face = MqttFace(settings, gateway, feed)
    await face.start()
    task = asyncio.create_task(face.run())
    try:
        yield face
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await face.stop()


async def online(seen, root=ROOT, since=0):
    await seen.wait(f"{root}/state", lambda message: message.json == {"state": "online"}, since)


async def retained(port, topic="#", **options):
    """What a client that comes now is given. Our own message comes back behind all that is retained."""
    with Recorder(port, topic, "test/end", **options) as late:
        late.publish("test/end", "end")
        await late.wait("test/end")
        return {message.topic: message for message in late.messages if message.retain}


def history(seen, path=POSITION, device=XV):
    entries = (message.json["points"].get(path) for message in seen.on(f"{device}/history"))
    return [entry for entry in entries if entry]


class Relay:
    """Sits between the gateway and a broker, and plays a bad network."""

    def __init__(self, port):
        self.passing = asyncio.Event()
        self.passing.set()
        self.tamper = lambda packet: packet
        """Rewrites each packet on its way to the gateway."""
        self._port = port
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *error):
        self._server.close()
        self.cut()
        self.passing.set()

    def cut(self):
        """What was held up is lost."""
        while self._writers:
            self._writers.pop().transport.abort()

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        await self.passing.wait()
        broker_reader, broker_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers.append(broker_writer)
        await asyncio.gather(self._copy(reader, broker_writer, None), self._copy(broker_reader, writer, Splitter()))

    async def _copy(self, reader, writer, splitter):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                await self.passing.wait()
                if writer.is_closing():
                    return
                if splitter:
                    splitter.feed(data)
                    data = b"".join(self.tamper(packet.raw) for packet in iter(splitter.next, None))
                writer.write(data)
