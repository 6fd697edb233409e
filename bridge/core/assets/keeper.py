"""Keeps the journal of a whole gateway: an asset for each device, and collectors for each loop."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from bridge.core.assets.asset import Asset
from bridge.core.assets.collector import Collector
from bridge.core.assets.drift import Approved, load_approved
from bridge.core.assets.line_budget import LineBudget
from bridge.core.points.table import DevicePoints, Listener, PointTable
from bridge.core.polling.device import Device
from bridge.core.polling.loop import Loop
from bridge.core.records.journal.journal import Journal
from bridge.core.records.store import Store, StoreError
from bridge.core.settings import JournalSettings, LoopSettings
from bridge.core.tasks import Tasks
from bridge.core.writing.gate import Gate
from bridge.profiles.layout import Layout
from bridge.profiles.library import Library
from bridge.profiles.model import Point
from bridge.toml_input import InputError

log = logging.getLogger(__name__)

TICK = 1.0
_LAST_WRITE = 1.0
_TICKS_A_ROUND = 60
"""In which each device's tests are held against the clock once."""


class Keeper(Listener):
    def __init__(
        self,
        settings: JournalSettings,
        table: PointTable,
        store: Store,
        gate: Gate,
        find: Callable[[str], Device | None],
        tasks: Tasks,
    ) -> None:
        self.settings = settings
        self.journal = Journal(store, 0)
        self.assets: dict[str, Asset] = {}
        self._table, self._gate, self._find = table, gate, find
        self._tasks, self._collectors = Tasks(tasks), Tasks(tasks)
        self._approved: dict[Path, Approved] = {}
        self._loops: Mapping[str, Loop] = {}
        self._collecting: dict[str, list[Collector]] = {}
        self._former: dict[str, Asset] = {}
        self._is_loaded = self._has_begun = False

    async def configure(
        self, settings: JournalSettings, loops: Sequence[LoopSettings], library: Library
    ) -> list[LoopSettings]:
        """Returns the loops as they are to be made. `start` follows that."""
        loops = [settings.applied_to(loop) for loop in loops]
        files = [device.approved for loop in loops for device in loop.devices if device.approved]
        if files:
            self._approved = await asyncio.to_thread(load_approved, files, library)
            for fault in (found for found in self._approved.values() if isinstance(found, InputError)):
                log.error("the approved settings cannot be used: %s", fault.problems[0])
        self.settings, self.journal.max_bytes = settings, round(settings.max_megabytes * 1e6)
        if settings.enabled:
            await self._load()
        return loops

    async def start(self, loops: Mapping[str, Loop]) -> None:
        """Takes up the devices that are in the table now."""
        await self._collectors.finish(0)
        self._loops = loops
        self._collecting.clear()
        self._table.unsubscribe(self)
        self._former, self.assets = self.assets, {}
        if self.settings.enabled and self._is_loaded:
            self._table.subscribe(self)
            for points in list(self._table.devices.values()):
                self._take_up(points)
                await asyncio.sleep(0)
        self._former = {}
        if self.settings.enabled and not self._has_begun:
            self._has_begun = True
            self._tasks.spawn(self._tick())
            self._tasks.spawn(self.journal.run())

    async def stop(self) -> None:
        """Fetches nothing more."""
        self._loops = {}
        await self._collectors.finish(0)

    async def close(self) -> None:
        await self._tasks.finish(0)
        # A slow disk finishes the batch on the store's own thread.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.journal.flush(), _LAST_WRITE)

    def points_changed(self, device: DevicePoints, points: Sequence[Point]) -> None:
        if asset := self.assets.get(device.name):
            asset.take(points)
        elif device.layout.by_path.get("link/online") in points:
            self._take_up(device)

    def layout_changed(self, device: DevicePoints, old: Layout | None) -> None:
        if asset := self.assets.get(device.name):
            asset.take(())

    def device_removed(self, device: DevicePoints) -> None:
        self.assets.pop(device.name, None)

    async def _load(self) -> None:
        """Without its records, the journal would take every device for a new one."""
        try:
            if not self._is_loaded:
                await self.journal.load()
                self._is_loaded = True
        except StoreError:
            log.debug("the journal waits for the store")

    def _take_up(self, points: DevicePoints) -> None:
        if (device := self._find(points.name)) and points.name not in self.assets:
            approved = self._approved.get(device.settings.approved) if device.settings.approved else None
            asset = self.assets[points.name] = Asset(device, self.settings, self.journal, approved)
            asset.start(self._former.get(points.name))

    async def _tick(self) -> None:
        for count in itertools.count():
            await asyncio.sleep(TICK)
            if self.settings.enabled and not self._is_loaded and count % 10 == 0:
                await self._load()
                if self._is_loaded:
                    await self.start(self._loops)
            self.journal.catch_up()
            for place, asset in enumerate(list(self.assets.values())):
                if asset.tick(look_at_clock=(count + place) % _TICKS_A_ROUND == 0):
                    await asyncio.sleep(0)
                if asset.collected:
                    self._collect(asset)

    def _collect(self, asset: Asset) -> None:
        loop = self._loops.get(asset.device.loop.name)
        if loop is None or loop.on_demand:
            return
        if loop.name not in self._collecting:
            budget, assets = LineBudget(self.settings.line_share / 100, self._gate), partial(self._assets_of, loop)
            self._collecting[loop.name] = [Collector(assets, self.journal, budget, tests) for tests in (True, False)]
            for collector in self._collecting[loop.name]:
                self._collectors.spawn(collector.run())
        for collector in self._collecting[loop.name] if asset.has_news else ():
            collector.news.set()
        asset.has_news = False

    def _assets_of(self, loop: Loop) -> list[Asset]:
        return [asset for name in loop.devices if (asset := self.assets.get(name))]
