"""One seeded run: a real gateway with its faces, on a loop of simulated valves, in virtual time."""

import asyncio
import contextlib
import itertools
import logging
import math
import tempfile
import traceback
from pathlib import Path
from random import Random
from unittest import mock

from bridge.core.gateway import Gateway
from bridge.core.settings import GatewaySettings, JournalSettings, LoopSettings
from bridge.logs import OneLine
from bridge.sim.devices import make_device
from bridge.sim.devices.state import LONG_TAG
from tests.rules import faces
from tests.rules.clients import Clients
from tests.rules.history import History, Sample, Upset, Valve
from tests.rules.icon3000 import HOSTILE, WATCHED
from tests.rules.line import FrameLink, Line
from tests.rules.upsets import Upsets
from tests.support.plant import LIBRARY
from tests.support.virtual import VirtualLoop, until

EPOCH = 1_800_000_000.0
SECONDS = 240


class Site:
    def __init__(self, history, folder, tasks):
        self.history = history
        self._random = random = Random(history.seed)
        self._tasks = tasks
        self._ids = itertools.count(0x010000)
        self._now = asyncio.get_running_loop().time
        self.line = Line(history, folder / "audit.jsonl", Random(random.random()))
        self._latency = 50
        self._lay_out()
        settings = GatewaySettings(name="gw1", state_dir=folder, audit_megabytes=100)
        self.gateway = Gateway(
            settings, LIBRARY, lambda name, loop: FrameLink(self.line, loop), journal=JournalSettings()
        )
        self._ports = {}

    def _lay_out(self):
        random = self._random
        live = random.choice([1, 1, 2, 2, 2, 3, 4, 4, 6, 8, 15, random.randint(1, 15)])
        for address in range(live + random.choice([0, 0, 0, 1, 2, 6])):
            valve = Valve(f"XV-{address}", random.choice([1, 2, 2]), dead=address >= live)
            valve.writable = address == 0 or random.random() > 0.15
            valve.analog = address > 0 and random.random() < 0.1
            self.history.valves[valve.name] = valve
            unit = None if valve.dead else self.make_unit(valve, address)
            valve.pinned = unit.device_id if unit and random.random() < 0.5 else None
            self.line.place(valve.name, address, unit)

    def make_unit(self, valve, address):
        unit = make_device(_profile(valve), address=address, device_id=next(self._ids), library=LIBRARY)
        unit.position = self._random.choice([0.0, 100.0, 82.1])
        unit.loop_current_mode = int(valve.analog)
        if address == 0:
            unit.records[LONG_TAG] = HOSTILE.encode().ljust(32, b"\0")
        return unit

    def _loops(self):
        devices = [
            {"name": valve.name, "address": address, "profile": _profile(valve), "writable": valve.writable}
            | ({} if valve.pinned is None else {"device_id": valve.pinned})
            for address, valve in enumerate(self.history.valves.values())
        ]
        table = {"name": "loop1", "url": "memory", "latency_ms": self._latency, "devices": devices}
        return [LoopSettings.model_validate(table)]

    async def reload(self):
        self._latency = 101 - self._latency
        await self.gateway.configure(self._loops(), LIBRARY)

    def _connect(self, face, user, role):
        """All who come over a broker share its name and its role."""
        if face in ("mqtt", "sparkplug"):
            return self._ports[face]
        if (face, user) not in self._ports:
            kind, peer = (faces.OpcUa, self._server) if face == "opcua" else (faces.Cli, self.gateway)
            self._ports[face, user] = kind(peer, self._tasks, user, role)
        return self._ports[face, user]

    async def run(self, seconds):
        gateway, history, random = self.gateway, self.history, self._random
        await gateway.start(self._loops())
        self._server = faces.opcua_server(gateway)
        self._ports = {"mqtt": faces.Mqtt(gateway, "engineer"), "sparkplug": faces.Sparkplug(gateway, "engineer")}
        working = [asyncio.create_task(self._sample())]
        try:
            await until(
                lambda: all(gateway.table.devices[name]["link/online"].value for name in self.line.units), 120, 1
            )
            history.upsets.append(Upset("start", None, 0, self._now()))
            await asyncio.sleep(random.uniform(0, 20))
            end, stormy = self._now() + seconds, random.random() < 0.8
            working += self._start_clients(stormy)
            if stormy:
                await Upsets(self, Random(random.random())).run(random.choice([10, 25, 60]), end)
            await asyncio.sleep(end - self._now())
            for client in working[1:]:
                assert client.cancel(), client.exception()
            await asyncio.sleep(random.choice([0.001, 0.5, 20]))
            history.published = self._ports["mqtt"].snapshot("XV-0")
            assert working[0].cancel(), working[0].exception()
        finally:
            for task in working:
                task.cancel()
            await self._stop()

    def _start_clients(self, stormy):
        """A calm run has neither trips nor upsets, so nothing excuses a stale reading."""
        random = self._random
        clients = Clients(self.history, self.gateway.table, self._connect, Random(random.random()))
        cast = [("control_system", f"dcs{n}", stormy) for n in range(random.choice([0, 0, 1, 1, 2] if stormy else [1]))]
        cast += [("operator", f"operator{n}", random.choice([4, 10, 30])) for n in range(random.choice([1, 2]))]
        cast += [("engineer", 25), ("bungler", 5)]
        if stormy:
            cast += [("shutdown_system", random.choice([8, 25]))] * random.choice([1, 1, 2])
        return [clients.start(*client) for client in cast]

    async def _stop(self):
        stop = Upset("stop", None, self._now(), math.inf)
        self.history.upsets.append(stop)
        await self.gateway.stop()
        await asyncio.sleep(0.1)
        await self._server.close()
        await self.gateway.close()
        self.history.ended = self._now()
        for port in self._ports.values():
            if port.face == "cli":
                port.leave()
        self.gateway.tasks.raise_failure()

    async def _sample(self):
        while True:
            await asyncio.sleep(1.003)
            for name, valve in self.history.valves.items():
                points = self.gateway.table.devices[name]
                readings = {code: points[path] for code, path in WATCHED.items()}
                shown = {code: (reading.value, reading.quality.name) for code, reading in readings.items()}
                valve.samples.append(Sample(self._now(), bool(points["link/online"].value), shown))


def _profile(valve):
    return f"biffi-icon3000-r{valve.revision}"


class _Journal(logging.Handler):
    def __init__(self, history):
        super().__init__()
        self._history = history
        self.setFormatter(OneLine(journal=True))

    def emit(self, record):
        (self._history.crashes if record.exc_info else self._history.log).append(self.format(record))


@contextlib.contextmanager
def _surroundings(history, loop):
    """The bridge's clocks follow the virtual one, its log goes into the history, and the disk is not waited for."""
    log = logging.getLogger("bridge")
    level = log.level
    with (
        mock.patch("time.time", lambda: EPOCH + loop.time()),
        mock.patch("time.monotonic", loop.time),
        mock.patch("bridge.opcua.pace.perf_counter", loop.time),
        mock.patch("os.fsync", lambda descriptor: None),
        mock.patch.multiple(log, handlers=[_Journal(history)], propagate=False),
    ):
        log.setLevel(logging.INFO)
        try:
            yield
        finally:
            log.setLevel(level)


def play(seed, seconds=SECONDS):
    history = History(seed)

    async def main(folder):
        async with asyncio.TaskGroup() as tasks:
            await Site(history, folder, tasks).run(seconds)

    with tempfile.TemporaryDirectory() as folder, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        loop = runner.get_loop()
        loop.set_exception_handler(lambda loop, context: history.crashes.append(repr(context)))
        with _surroundings(history, loop):
            try:
                runner.run(main(Path(folder)))
            except Exception:
                history.crashes.append(traceback.format_exc())
        trail = Path(folder) / "audit.jsonl"
        history.audit = trail.read_bytes() if trail.exists() else b""
    return history
