import contextlib

import pytest

from bridge.sim.devices import make_device
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort
from tests.support.process import BridgeProcess

SPEED = 16


class Box:
    """A folder with a configuration, and simulated loops on pseudo-terminals."""

    def __init__(self, folder, exits):
        self.folder, self.file, self._exits = folder, folder / "bridge.toml", exits
        self.lines = {}

    async def loop(self, name, device, kind="transmitter", keys=""):
        """Its part of a configuration."""
        line = self.lines[name] = Line([make_device(kind)], speed=SPEED, bunch_ms=4)
        port = await self._exits.enter_async_context(PtyPort(line, self.folder / name))
        loop = f'[[loops]]\nname = "{name}"\nurl = "{port.url}"\nbaud = {1200 * SPEED}\nlatency_ms = 3000\n'
        return f'{loop}[[loops.devices]]\nname = "{device}"\n{keys}\n'

    def write(self, *parts, state_dir="state"):
        self.file.write_text("\n".join([f'[gateway]\nname = "gw1"\nstate_dir = "{state_dir}"', *parts]))

    def start(self, **options):
        return self._exits.enter_context(BridgeProcess(self.file, **options))


@pytest.fixture
async def box(tmp_path):
    async with contextlib.AsyncExitStack() as exits:
        yield Box(tmp_path, exits)
