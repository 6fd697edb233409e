"""Reading a gateway's journal in tests."""

import asyncio

from bridge.core.records.journal.archive import Query
from bridge.core.records.journal.entries import Kind
from tests.support.plant import running
from tests.support.virtual import until

SWEEP = 1300
"""Seconds in which every setting is read again, and every test and log looked at."""


def keeping(state_dir, devices=None, journal=None, **settings):
    return running(state_dir, devices, journal=journal or {}, **settings)


async def entries(plant, *kinds, path=None):
    assert await plant.gateway.journal.flush()
    query = Query(kinds=tuple(map(Kind, kinds)) or tuple(Kind), path=path)
    return await plant.gateway.journal.archive.listed(query, 100_000)


async def changes(plant):
    return [(entry.path, entry.old, entry.new, entry.details["origin"]) for entry in await entries(plant, "setting")]


async def swept(plant):
    """Waits until all settings have been read."""
    assets = plant.gateway.keeper.assets
    await until(lambda: all((a := assets.get(n)) and a.watch and a.watch.has_read_all for n in plant.devices), 3000, 1)
    await asyncio.sleep(2)


async def looked(plant):
    """Waits until all tests and logs have been looked at since the device came online."""
    asset = plant.gateway.keeper.assets[plant.name]
    await until(lambda: asset.collected and len(asset.looked_at) == len(asset.collected), 5000, 1)
