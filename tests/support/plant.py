"""A real gateway on simulated devices, joined by a line in memory. It works in virtual and in real time."""

import contextlib
from dataclasses import dataclass

from bridge.core.gateway import Gateway
from bridge.core.settings import GatewaySettings, JournalSettings, LoopSettings
from bridge.core.writing.outcome import Caller
from bridge.hart.frame import Kind
from bridge.profiles.library import Library
from bridge.profiles.model import Role
from bridge.sim.devices import make_device
from bridge.sim.line import Line
from tests.support.virtual import until
from tests.support.wire import link_on

ICON = "biffi-icon3000-r2"
LIBRARY = Library()


def caller(role="service"):
    return Caller("test", "tester", Role(role))


@dataclass
class Plant:
    gateway: Gateway
    line: Line
    devices: dict
    """The simulated devices, by the names that the gateway has for them."""

    @property
    def loop(self):
        return self.gateway.loops["loop1"]

    @property
    def name(self):
        return next(iter(self.devices))

    @property
    def device(self):
        """The first simulated device."""
        return self.devices[self.name]

    def __getitem__(self, path):
        """A reading of the first device."""
        return self.gateway.table.devices[self.name][path]

    def points(self, name=None):
        return self.gateway.table.devices[name or self.name]

    def commands_sent(self):
        return [frame.command for frame in self.line.frames(Kind.REQUEST)]

    async def write(self, path, value, role="service", name=None, **more):
        return await self.gateway.write(name or self.name, path, value, caller(role), **more)

    async def call(self, action, role="service", name=None, **arguments):
        return await self.gateway.call(name or self.name, action, arguments, caller(role))

    async def good(self, path, name=None, timeout=400):
        """Waits until a point is Good, and returns its value."""
        points = self.points(name)
        await until(lambda: path in points.layout.all_by_path and points[path].quality.is_good, timeout)
        return points[path].value


@contextlib.asynccontextmanager
async def running(
    state_dir, devices=None, *, speed=1, loop=None, each=None, library=LIBRARY, online=True, journal=None, **settings
):
    """Runs a gateway "gw1" with one loop "loop1".

    `devices` maps names to kinds or simulated devices (default: one ICON3000v2, "XV-101"). `settings` are keys for
    every device (writable by default), `each` has keys by device name, and `loop` keys for the loop. In real time,
    pass a `speed` such as 30. `journal` has the keys of `[journal]`; without it, none is kept.
    """
    made = {
        name: make_device(kind, address=address, library=library) if isinstance(kind, str) else kind
        for address, (name, kind) in enumerate((devices or {"XV-101": ICON}).items())
    }
    line = Line([device for device in made.values() if device], speed=speed)
    entries = []
    for address, name in enumerate(made):
        entry = {"name": name, "writable": True, **settings, **(each or {}).get(name, {})}
        entries.append(entry if entry.keys() & {"tag", "long_tag", "long_address"} else {"address": address, **entry})
    table = {"name": "loop1", "url": "memory", "baud": 1200 * speed, "devices": entries, **(loop or {})}

    def link_for(name, loop):
        # Pieces that are within the link's latency change no frame's time, and cost a fraction of single characters.
        line.stride = max(1, int(loop.latency_ms / 1000 / line.character_time)) if speed == 1 else 1
        return link_on(line, name, **loop.model_dump(include={"baud", "latency_ms", "master", "listen_only"}))

    state_dir.mkdir(exist_ok=True)
    journal = None if journal is None else JournalSettings.model_validate(journal)
    gateway = Gateway(GatewaySettings(name="gw1", state_dir=state_dir), library, link_for, journal=journal)
    await gateway.start([LoopSettings.model_validate(table)])
    try:
        if online:
            await until(lambda: all(gateway.table.devices[n]["link/online"].value for n, d in made.items() if d), 120)
        yield Plant(gateway, line, made)
    finally:
        await gateway.stop()
        await gateway.close()
        gateway.tasks.raise_failure()
