"""One gateway under attack: the real process, its lines and devices, a broker, two clients and the oracle."""

import asyncio
import contextlib
import itertools

from bridge.sim.devices import make_device
from bridge.sim.devices.state import LONG_TAG
from bridge.sim.hartip_server import HartIpServer
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort
from tests.faults import asks
from tests.faults.box import Clock, Disk
from tests.faults.clients import MqttClient, OpcUaClient
from tests.faults.oracle import HOSTILE_TAG, Oracle, Watched
from tests.faults.pulse import PERIOD, PULSE
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.process import BridgeProcess, eventually

SPEED = 32
RECOVER_WITHIN = 60.0
MAX_LOG_LINES = 80
ICON = "biffi-icon3000-r2"
DEVICES = {
    "XV-101": (ICON, 0, "variables/temperature"),
    "XV-102": (ICON, 1, "variables/temperature"),
    "PT-103": ("transmitter-hart5", 2, "dynamic/pv"),
    "PT-201": ("transmitter", 0, "dynamic/pv"),
}
ON_THE_LINE, BYSTANDER = ("XV-101", "XV-102", "PT-103"), "PT-201"
SENTINELS = {name: sentinel for name, (_, _, sentinel) in DEVICES.items()}

_ICON_KEYS = """profile = "biffi-icon3000-r2"
include = ["identity", "status", "link", "variables/commands", "variables/position*",
  "variables/temperature", "parameters/pst_*", "parameters/password", "parameters/set_open_reference_curve"]
rates = { "variables/temperature" = 0.5 }"""
CONFIG = """
[gateway]
name = "gw1"
state_dir = "state"

[opcua]
endpoint = "opc.tcp://127.0.0.1:{opcua_port}"
security = "none"
anonymous_role = "operator"
history = {{ flush_seconds = 1 }}

[mqtt]
url = "{broker}"
role = "engineer"
keepalive = 4
reconnect_max = 0.5
command_max_age = 1.5
buffer = {{ save_interval = 0.5, replay_delay = 0.5 }}

[[loops]]
name = "line"
url = "{modem}"
baud = {baud}
latency_ms = 120
rates = {{ fast = 0.5 }}

[[loops.devices]]
name = "XV-101"
address = 0
writable = true
{icon_keys}

[[loops.devices]]
name = "XV-102"
address = 1
{icon_keys}

[[loops.devices]]
name = "PT-103"
address = 2

[[loops]]
name = "network"
url = "{hart_ip}"
rates = {{ fast = 0.25 }}

[[loops.devices]]
name = "PT-201"
address = 0
"""


class World:
    def __init__(self, folder, random, *, prelude="", mount=False):
        self.folder, self.random = folder, random
        self.state = folder / "state"
        self.oracle = Oracle(self.state / "audit.jsonl")
        self.bridge = None
        self.frozen_clients = []
        self._prelude, self._mount = prelude, mount
        self._ids = itertools.count(1)
        self._exits = contextlib.AsyncExitStack()
        self._lines_judged = 0
        self.devices = {name: self.new_device(name) for name in DEVICES}

    async def __aenter__(self):
        async with contextlib.AsyncExitStack() as exits:
            self.clock, self.disk = Clock(self.folder), Disk(self.state, self._mount)
            exits.callback(self.disk.close)
            self.broker = exits.enter_context(Mosquitto(self.folder))
            self.line = Line([self.devices[name] for name in ON_THE_LINE], speed=SPEED, bunch_ms=5)
            self.line.faults.random.seed(self.random.random())
            self.modem = await exits.enter_async_context(PtyPort(self.line, self.folder / "modem"))
            network = await exits.enter_async_context(HartIpServer([self.devices[BYSTANDER]]))
            self.opcua_port = free_port()
            places = {"broker": self.broker.url, "modem": self.modem.url, "hart_ip": network.url}
            text = CONFIG.format(opcua_port=self.opcua_port, baud=1200 * SPEED, icon_keys=_ICON_KEYS, **places)
            (self.folder / "bridge.toml").write_text(text)
            self.mqtt = MqttClient(self.broker.port, SENTINELS)
            exits.callback(self.mqtt.recorder.close)
            self.opcua = OpcUaClient(f"opc.tcp://127.0.0.1:{self.opcua_port}", SENTINELS)
            self.faces = {"opcua": self.opcua, "mqtt": self.mqtt}
            exits.push_async_callback(self._leave)
            exits.callback(asyncio.create_task(self._watch()).cancel)
            await self.start()
            await self.recovered()
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, *error):
        await self._exits.aclose()

    async def _leave(self):
        await self.release_clients(0)
        await self.opcua.drop()
        if self.bridge:
            self.bridge.kill()
            self._keep_log()
        with (self.folder / "wire.log").open("w") as stream:
            for sent in self.line.log:
                print(f"{sent.start:.3f} {sent.raw.hex()}", "spoilt" * bool(sent.damaged or sent.lost), file=stream)

    def new_device(self, name):
        kind, address, sentinel = DEVICES[name]
        device = make_device(kind, address=address, device_id=next(self._ids))
        if device.hart_revision > 5:
            device.records[LONG_TAG] = HOSTILE_TAG.encode().ljust(32, b"\0")
        return Watched(name, device, sentinel, self.oracle, writable=name == "XV-101")

    @property
    def valve(self):
        return self.devices["XV-101"].device

    # The process

    async def start(self):
        self.bridge = BridgeProcess(self.folder / "bridge.toml", env=self.clock.env, prelude=self._prelude)
        await self.bridge.ready()
        await self.opcua.connect()

    async def end(self, kill):
        """By SIGKILL or SIGTERM. Consumers must learn of it either way."""
        self.opcua.trusted = False
        if not kill:
            status = await self.bridge.stop()
            self.oracle.require(status == 0, 9, f"SIGTERM has ended it with status {status}")
        self.bridge.kill()
        self.oracle.nothing_pending()
        await self.opcua.drop()
        await self.until(lambda: self.mqtt.state == "offline", 1, "the state topic to say offline")
        await asyncio.sleep(0.1)  # what it had written reaches the devices
        self.doubt(*DEVICES)
        self._keep_log()

    def doubt(self, *names):
        """The bridge has had reason to wonder who these devices are."""
        for name in names:
            self.devices[name].identified = False

    async def release_clients(self, keep):
        while len(self.frozen_clients) > keep:
            relay, client = self.frozen_clients.pop(0)
            relay.close()
            await client.drop()

    # Waiting

    async def until(self, condition, rule, what, timeout=RECOVER_WITHIN):
        try:
            await eventually(lambda: self.oracle.broken or condition(), what, timeout)
        except TimeoutError as error:
            self.oracle.note(rule, str(error))
        self.oracle.verdict()

    async def flowing(self, *names):
        """Waits until each working client shows, as Good, what these devices have said since now."""
        since = PULSE.now()
        views = [(face, name) for face in self.faces.values() if face.trusted for name in names]
        await self._shown_since(since, views)

    async def _shown_since(self, since, views):
        def fresh(face, name):
            value, good = face.shows(name)
            return good and self.oracle.sent_at(name, value) > since

        for face, name in views:
            await self.until(lambda: fresh(face, name), 9, f"a new reading of {name} over {face.name}")  # noqa: B023
            self.oracle.counts["checks of rule 9"] += 1

    async def not_good(self, *names):
        """Holds a fault until every client has been told. The oracle's watch limits how long that may take."""
        views = [(face, name) for face in self.faces.values() for name in names]
        await self.until(lambda: not any(face.shows(name)[1] for face, name in views), 1, f"{names} not to be Good")

    async def _watch(self):
        while True:
            await asyncio.sleep(PERIOD)
            PULSE.beat()
            if self.opcua.trusted and not self.bridge.is_running:
                self.oracle.note(9, "the process has ended: " + "\n".join(self.bridge.log[-30:]))
            for face, name in itertools.product(self.faces.values(), DEVICES):
                if face.trusted:
                    self.oracle.shown(face.name, name, *face.shows(name))

    # Commands

    async def send(self, face, ask, audited=True, **options):
        self.oracle.asked(ask, face, self.devices[ask.device])
        status = await self.faces[face].send(ask, **options)
        if status is None:
            self.oracle.require(ask.closes_at < float("inf"), 6, f"{ask.path} over {face} has had no outcome")
            return None
        self.oracle.answered(ask, status)
        if audited:
            await self.until(lambda: self.oracle.records(ask, status), 8, f"the audit record of {ask.path}, {status}")
        return status

    def command(self, make=None, face=None, **options):
        """Starts a command, by default any over either face."""
        face = face or self.random.choice(list(self.faces))
        return asyncio.create_task(self.send(face, make() if make else asks.any_command(self.random, face), **options))

    async def succeeds(self, make, face, **options):
        """A loaded machine makes faults of its own, so a command is given a few tries."""
        statuses, deadline = [], PULSE.now() + RECOVER_WITHIN
        while "Good" not in statuses and not self.oracle.broken and PULSE.now() < deadline:
            await asyncio.sleep(0.2 * len(statuses))
            statuses.append(await self.send(face, make(), **options))
        self.oracle.require("Good" in statuses, 9, f"{make().path} over {face} keeps failing: {statuses}")

    # After each fault

    async def recovered(self):
        """Everything works again in the same process, and what must be refused still is."""
        oracle, fed = self.oracle, self.bridge.notices.count("WATCHDOG=1")
        await self._shown_since(PULSE.now(), list(itertools.product(self.faces.values(), DEVICES)))
        self.mqtt.trusted = True
        on = self.random.random() < 0.5
        await self.succeeds(asks.position, "mqtt")
        await self.succeeds(lambda: asks.interlock(on), "opcua")
        await asyncio.gather(*(self.send(face, ask) for face, ask in asks.forbidden()))
        tag = "XV-101/identity/long_tag"
        await self.until(lambda: HOSTILE_TAG[-4:] in str(self.mqtt.latest(tag).get("value")), 10, "the tag, as a value")
        await self.until(lambda: self.bridge.notices.count("WATCHDOG=1") > fed, 9, "the watchdog to be fed")
        lines, self._lines_judged = self.bridge.log[self._lines_judged :], len(self.bridge.log)
        oracle.logged(lines)
        oracle.require(len(lines) <= MAX_LOG_LINES, 9, f"one fault has made {len(lines)} log lines")
        messages = self.mqtt.recorder.messages
        oracle.published(messages[: (count := len(messages))])
        del messages[:count]
        oracle.verdict()

    def _keep_log(self):
        self.oracle.logged(self.bridge.log[self._lines_judged :])
        with (self.folder / "bridge.log").open("a") as stream:
            stream.writelines(line + "\n" for line in self.bridge.log)
        self.bridge, self._lines_judged = None, 0
