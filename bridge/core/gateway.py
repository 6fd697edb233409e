"""The core as the faces see it: the point table, the gate and the loops behind them."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Sequence

from bridge.core.assets.keeper import Keeper
from bridge.core.points.quality import Status
from bridge.core.points.table import PointTable
from bridge.core.polling.claims import Claims
from bridge.core.polling.device import Device
from bridge.core.polling.loop import Loop, Site
from bridge.core.records.audit import Audit
from bridge.core.records.known_devices import Memory
from bridge.core.records.store import Store
from bridge.core.settings import GatewaySettings, JournalSettings, LoopSettings
from bridge.core.tasks import Tasks
from bridge.core.writing.chores import Chores
from bridge.core.writing.gate import LONGEST_DRAIN, Gate
from bridge.core.writing.pending import PendingWrites
from bridge.core.writing.raw import RawCommands
from bridge.core.writing.watchdog import Watchdogs
from bridge.hart.frame import Frame
from bridge.links import open_link
from bridge.links.base import Link
from bridge.profiles.library import Library

STOP_SECONDS = 1.2
"""For commands under way and the transactions in hand, unless a trip needs longer. A full Command 9 takes 1.05 s."""
_START_SPACING = 0.02
"""Seconds between the starts of two loops. A device's first replies change hundreds of points each."""


class Gateway:
    def __init__(
        self,
        settings: GatewaySettings,
        library: Library,
        link_for: Callable[[str, LoopSettings], Link] = open_link,
        on_demand: bool = False,
        part_of: Sequence[LoopSettings] = (),
        journal: JournalSettings | None = None,
    ) -> None:
        """`part_of` is the whole configuration, for a gateway that runs only some of its devices.

        Without `journal`, it keeps none.
        """
        self.name = settings.name
        self.state_dir = settings.state_dir
        self.library = library
        self.table = PointTable()
        self.store = Store(settings.state_dir)
        self.loops: dict[str, Loop] = {}
        self.loop_names: list[str] = []
        """In the order of the configuration."""
        self.reply_listeners: list[Callable[[Device, Frame], None]] = []
        """They hear each successful reply, once the table has it. They must be quick, and never raise."""
        self.tasks = Tasks()
        self._keeping = Tasks(self.tasks)
        self._commands = Tasks(self.tasks)
        self.audit = Audit(settings.state_dir, settings.audit_megabytes * 1_000_000, self._keeping)
        self.memory = Memory(self.store, self._keeping)
        self._claims, self._part_of = Claims(self.memory, self.device), part_of
        self._link_for = link_for
        self._on_demand = on_demand
        self.is_draining = False
        """A stop is waiting for commands that must not be cut short."""
        self._gate = gate = Gate(self.device, self.audit, self._commands, part_of)
        self._chores = Chores(gate)
        self._pending = PendingWrites(gate)
        self._watchdogs = Watchdogs(self.table, gate, self.tasks, running=not on_demand)
        journal = journal or JournalSettings(enabled=False)
        self.keeper = Keeper(journal, self.table, self.store, gate, self.device, self._keeping)
        self.journal = self.keeper.journal
        self.write, self.call, self.refuse = self._watchdogs.write, gate.call, gate.refuse
        self.send, self.addressee = RawCommands(gate, self.write).send, gate.addressee

    def is_urgent(self, name: str, path: str) -> bool:
        """Whether a command there may be a trip or a heartbeat, which no limit of a face may hold back."""
        return self._gate.is_urgent(name, path) or self._watchdogs.is_heartbeat(name, path)

    def device(self, name: str) -> Device | None:
        points = self.table.devices.get(name)
        loop = self.loops.get(points.loop) if points else None
        return loop.devices.get(name) if loop else None

    def loop_of(self, device: Device) -> Loop:
        """All of the loop that the device was made for, even if a reload has closed it since."""
        assert isinstance(device.loop, Loop)
        return device.loop

    @property
    def is_turning(self) -> bool:
        return all(loop.is_turning for loop in self.loops.values())

    async def start(self, loops: Sequence[LoopSettings]) -> None:
        """Returns once every configured device is in the table. None has been asked anything yet."""
        await self.prepare(loops)
        self.start_loops()

    async def prepare(self, loops: Sequence[LoopSettings]) -> None:
        """The first half of `start`: fills the table, and opens no link."""
        await self.memory.load()
        loops = await self.keeper.configure(self.keeper.settings, loops, self.library)
        await self._set_loops(loops, self.library)

    def start_loops(self) -> None:
        for number, loop in enumerate(self.loops.values()):
            loop.start(delay=number * _START_SPACING, phase=number / len(self.loops))

    async def configure(
        self, loops: Sequence[LoopSettings], library: Library, journal: JournalSettings | None = None
    ) -> None:
        """Changes to these loops. One whose settings and profiles are the same goes on undisturbed."""
        loops = await self.keeper.configure(journal or self.keeper.settings, loops, library)
        wanted = {settings.name: settings for settings in loops}
        same_profiles = library is self.library
        leaving = [loop for loop in self.loops.values() if not same_profiles or wanted.get(loop.name) != loop.settings]
        with self._gate.winding_down(_devices(leaving), for_good=False):
            await self._drain(leaving, LONGEST_DRAIN)
            await asyncio.gather(*(loop.stop(STOP_SECONDS) for loop in leaving))
            for loop in leaving:
                del self.loops[loop.name]
            await self._set_loops(loops, library)
            self.start_loops()

    async def _drain(self, loops: Collection[Loop], patience: float) -> None:
        for loop in loops:
            loop.stop_polling()
        await self._gate.drain(patience, lambda: self._pending.finish(_devices(loops)))

    async def _set_loops(self, loops: Sequence[LoopSettings], library: Library) -> None:
        self.library, self.loop_names = library, [settings.name for settings in loops]
        self._watchdogs.configure(loops)
        self._claims.configure(self._part_of or loops)
        shared = self.table, library, self.memory, self.tasks, self._set_up
        site = Site(*shared, self._on_demand, self._claims, self.reply_listeners)
        for settings in loops:
            if settings.name not in self.loops:
                self.loops[settings.name] = Loop(settings, self._link_for(settings.name, settings), site)
                await asyncio.sleep(0)
        for name in [name for name in self.table.devices if self.device(name) is None]:
            self.table.remove(name)
        self._watchdogs.show()
        for device in _devices(self.loops.values()):
            self._pending.watch(device)
        await self.keeper.start(self.loops)

    async def _set_up(self, device: Device) -> None:
        self._watchdogs.device_is_online(device)
        self._pending.watch(device)
        await self._chores.run(device)

    async def stop(self) -> None:
        """Ends all traffic and marks every reading Bad. It sends only trips, and what tidies up after a command."""
        now = asyncio.get_running_loop().time
        deadline = now() + STOP_SECONDS
        self._watchdogs.close()
        await self.keeper.stop()
        with self._gate.winding_down(_devices(self.loops.values()), for_good=True):
            self.is_draining = True
            try:
                await self._drain(self.loops.values(), STOP_SECONDS)
            finally:
                self.is_draining = False
            self._gate.close()
        await self._commands.finish(0)
        await asyncio.gather(*(loop.stop(deadline - now()) for loop in self.loops.values()))
        for device in self.table.devices.values():
            own = [point for point in device.layout.points if point.path.startswith("link/")]
            device.mark(own, Status.BadNoCommunication, time.time())
            device.publish()

    async def close(self) -> None:
        """After `stop`, and after the faces have stopped: they use the store to the last."""
        await self.tasks.finish(0)
        self._gate.flush()
        await self.keeper.close()
        await self._keeping.finish(0.3)
        self.audit.close()
        await self.store.close()


def _devices(loops: Iterable[Loop]) -> list[Device]:
    return [device for loop in loops for device in loop.devices.values()]
