"""A gateway that lives for one command. It has one loop, and sends only what it is asked to."""

import asyncio
import os
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from bridge.control.local_access import LocalAccess
from bridge.control.peers import caller_for
from bridge.core.gateway import Gateway
from bridge.core.records.known_devices import Memory
from bridge.core.records.state_dir import locked
from bridge.core.records.store import Store
from bridge.core.settings import GatewaySettings, JournalSettings, LoopSettings
from bridge.core.tasks import Tasks
from bridge.profiles.library import Library


def own_desk(gateway: Gateway) -> LocalAccess:
    return LocalAccess(gateway, caller_for(os.geteuid(), os.getpid()))


@asynccontextmanager
async def own_gateway(
    settings: GatewaySettings,
    library: Library,
    loop: LoopSettings,
    part_of: Sequence[LoopSettings] = (),
    journal: JournalSettings | None = None,
) -> AsyncIterator[Gateway]:
    """Holds the state directory, as the service would, so that both keep one audit trail and one journal."""
    with locked(settings.state_dir):
        gateway = Gateway(settings, library, on_demand=True, part_of=part_of, journal=journal)
        caller = asyncio.current_task()
        assert caller

        async def watch() -> None:
            try:
                await gateway.tasks.watch()
            except Exception:
                caller.cancel()  # it would wait for ever; the failure is raised below

        watcher = asyncio.create_task(watch())
        try:
            await gateway.start([loop.model_copy(update={"discover": False})])
            yield gateway
        finally:
            watcher.cancel()
            await gateway.stop()
            await gateway.close()
            gateway.tasks.raise_failure()


@asynccontextmanager
async def passing_gateway(library: Library, loop: LoopSettings) -> AsyncIterator[Gateway]:
    """For a loop that no configuration names. It keeps no audit trail, so its devices must be read-only."""
    assert not any(device.writable for device in loop.devices)
    with tempfile.TemporaryDirectory(prefix="hart-bridge-") as folder:
        async with own_gateway(GatewaySettings(name="passing", state_dir=Path(folder)), library, loop) as gateway:
            yield gateway


async def recall(state_dir: Path) -> Memory:
    """What earlier runs have learnt of the devices, if this user may see it."""
    store = Store(state_dir, read_only=True)
    memory = Memory(store, Tasks())
    if store.is_readable():
        await memory.load()
    await store.close()
    return memory
