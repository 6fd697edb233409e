"""One loop: its link, its devices, and the clock that watches over both."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from bridge.core.points.read_list import STATUS
from bridge.core.points.selection import select
from bridge.core.points.table import PointTable
from bridge.core.polling.claims import Claims
from bridge.core.polling.counters import show_all_counters, show_counters
from bridge.core.polling.device import Device
from bridge.core.polling.discovery import Discovery, Found, found_before
from bridge.core.polling.identification import Identification, identity_in, identity_request
from bridge.core.polling.line_load import LoadMeter
from bridge.core.polling.master import Master
from bridge.core.polling.pending_request import IN_LINE, Job, NoAnswer, Priority
from bridge.core.polling.scheduler import Scheduler
from bridge.core.records.known_devices import Memory
from bridge.core.settings import DeviceSettings, LoopSettings
from bridge.core.tasks import Tasks
from bridge.hart import commands
from bridge.hart.commands import Identity
from bridge.hart.frame import BROADCAST, Frame, Kind
from bridge.links.base import Link
from bridge.profiles.layout import Layout, Shape
from bridge.profiles.library import Library
from bridge.released import keeps_old_members

log = logging.getLogger(__name__)

TICK = 0.25
_TICK_GROUPS = 4
REVIEW = 5.0
"""Seconds between updates of the load and the counters."""
SILENCE = 30.0
"""A device that is not even asked, on a jammed or merely overheard line, is offline after this much silence."""
STALL = 60.0
_LOOK_AGAIN = 0.01


@dataclass(frozen=True, slots=True)
class Site:
    """What the loops of one gateway share."""

    table: PointTable
    library: Library
    memory: Memory
    tasks: Tasks
    set_up: Callable[[Device], Awaitable[None]]
    """Makes the writes that a device's settings ask for, through the gate."""
    on_demand: bool = False
    """Devices are identified, and then sent only what a caller asks for: no polls, and no writes of our own."""
    claims: Claims | None = None
    reply_listeners: Sequence[Callable[[Device, Frame], None]] = ()


def first_layout(settings: DeviceSettings, library: Library, memory: Memory) -> Layout:
    """The layout of a device that has not answered yet: the one it had last time, or that of its named profile."""
    shape = memory.of(settings.name).shape or Shape()
    if settings.profile not in (None, shape.profile) or shape.profile not in library.profiles:
        shape = Shape(settings.profile or Shape().profile)
    return select(library.layout(shape), settings)


@keeps_old_members
class Loop:
    def __init__(self, settings: LoopSettings, link: Link, site: Site) -> None:
        self.name = settings.name
        self.settings = settings
        self.link = link
        self.library, self.memory, self.set_up = site.library, site.memory, site.set_up
        self.devices: dict[str, Device] = {}
        self.tasks = Tasks(site.tasks)
        self.scheduler = Scheduler(link.character_time, self.devices.values())
        self.pace = self.scheduler.pace
        self.on_demand, self.reply_listeners = site.on_demand, site.reply_listeners
        self.scheduler.polling = not (settings.listen_only or site.on_demand)
        self.master = Master(link, self.scheduler, self, self.tasks)
        self.now: Callable[[], float] = self.master.now
        self.is_up = asyncio.Event()
        self.server: Identity | None = None
        self.fault = ""
        """Why the link is down."""
        self.meter = LoadMeter(self.name, self.now())
        self._discovery = Discovery(settings, self.master, self.memory, self.devices.values(), site.table, self._add)
        self._table, self._claims = site.table, site.claims
        self._lives: dict[Device, Identification] = {}
        self._by_address: dict[bytes, Device] = {}
        self._last_request: Frame | None = None
        self._ticked_at = self._heard_at = self.now()
        self._bytes_heard = 0
        self._started = False
        for device in settings.devices:
            self._add(device)
        for device in found_before(settings, self.memory):
            if device.name not in self._table.devices or self._table.devices[device.name].loop == self.name:
                self._add(device)

    @property
    def stretch(self) -> float:
        return self.pace.stretch

    @property
    def is_turning(self) -> bool:
        """False if the loop has hung. A missing port, a silent device or a jammed line is not the loop's fault."""
        now = self.now()
        idle = self.settings.listen_only or not self.devices or not self.is_up.is_set()
        active = now - max(self.master.turned_at, self._heard_at) < STALL
        return now - self._ticked_at < STALL and (idle or active)

    def start(self, delay: float = 0.0, phase: float = 0.0) -> None:
        """Opens the link after `delay`, unless that has been done.

        `phase`, from 0 to 1, shifts its timers. Loops that kept step would all want the event loop at one moment.
        """
        if self._started:
            return
        self._started, self._ticked_at = True, self.now()
        self.tasks.spawn(self._serve(delay))
        self.tasks.spawn(self._tick(phase))
        if self.settings.discover and not self.settings.listen_only:
            self.tasks.spawn(self._discovery.run(self.is_up, self.device_at))

    async def stop(self, timeout: float) -> None:
        """Lets the transaction in hand finish, and closes the link."""
        self.scheduler.stopped = True
        deadline = self.now() + timeout
        while self.master.in_hand and self.now() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        if self.master.in_hand:
            self.master.in_hand.in_doubt = True
            self.master.in_hand.finish(NoAnswer("the bridge is stopping"))
        await self.tasks.finish(0)
        self.master.close()
        for device in self.devices.values():
            device.go_offline()

    async def perform(self, job: Job) -> Frame:
        return await self.master.perform(job)

    def wake(self) -> None:
        self.link.wake()

    async def identify(self, device: Device, priority: Priority, attempts: int) -> None:
        life, since = self._lives[device], self.now()
        deadline = since + SILENCE
        for attempt in range(attempts):
            before = life.hurry(priority, (IN_LINE + attempt, since, 0))
            while life.attempts == before and not (device.online or self.fault or self.now() > deadline):  # noqa: ASYNC110
                await asyncio.sleep(_LOOK_AGAIN)
            if device.online or self.fault:
                return

    def stop_polling(self) -> None:
        """Leaves the line to the commands that are under way."""
        self.scheduler.polling = False
        self.master.weed()

    def adopt(self, found: Found) -> Device | None:
        return self._discovery.adopt(found)

    def device_at(self, long_address: bytes) -> Device | None:
        return self._by_address.get(long_address)

    def complaint(self, device: Device) -> str:
        """Why the device is not online, and what to check."""
        return self.fault or self._lives[device].complaint

    def went_online(self, device: Device) -> None:
        self.scheduler.rebalance()
        self.wake()
        self._by_address = {address: other for address, other in self._by_address.items() if other is not device}
        self._by_address[device.long_address or b""] = device
        if sum(other.online for other in self.devices.values()) == 1:
            self._nudge_all()  # the loop's power may be back

    def went_offline(self, device: Device) -> None:
        self.master.drop(lambda job: job.device is device, "the device is offline")

    def link_changed(self, up: bool, reason: str) -> None:
        self.fault = "" if up else reason
        if up:
            log.info("%s: %s", self.name, reason or "the link is open")
            self.is_up.set()
            self._nudge_all()
            return
        log.warning("%s: %s", self.name, reason)
        self.is_up.clear()
        self.master.drop(lambda job: True, "link lost")
        for device in self.devices.values():
            device.go_offline()

    def overheard(self, frame: Frame) -> None:
        if frame.kind is Kind.REQUEST:
            self._last_request = frame
        elif frame.command in commands.IDENTITY_COMMANDS:
            self._learn_identity(frame)
        if device := self._by_address.get(frame.address) or self._publisher(frame):
            if frame.kind is not Kind.REQUEST:
                self._lives[device].overheard_reply(frame)
            device.overheard(frame)

    def _publisher(self, frame: Frame) -> Device | None:
        """A recorded HART-IP device leaves the first byte of its address empty in the messages that it publishes."""
        if frame.kind is not Kind.BURST or frame.address[0] or not self.settings.is_hart_ip:
            return None
        alike = [device for address, device in self._by_address.items() if address[1:] == frame.address[1:]]
        return alike[0] if len(alike) == 1 else None

    def _learn_identity(self, reply: Frame) -> None:
        try:
            identity = identity_in(reply)
        except NoAnswer:
            return
        if len(reply.address) > 1 and reply.address not in (BROADCAST, identity.long_address):
            return
        if self.settings.is_hart_ip and reply.address == b"\0":
            self.server = identity
        asked = self._last_request if self._last_request and reply.answers(self._last_request) else None
        for device, life in self._lives.items():
            ours = identity_request(device.settings)
            by_tag = asked and ours.data and (asked.command, asked.data) == (ours.command, ours.data)
            if by_tag or (not ours.data and ours.address == reply.address) or device.long_address == reply.address:
                life.overheard_identity(identity)
                return
        if self.settings.discover and self.settings.listen_only and not self.device_at(identity.long_address):
            address = reply.address[0] if len(reply.address) == 1 else None
            if adopted := self.adopt(Found(identity.long_address, address)):
                self._lives[adopted].overheard_identity(identity)

    def _add(self, settings: DeviceSettings) -> Device:
        settings = self.settings.applied_to(settings)
        layout, table = first_layout(settings, self.library, self.memory), self._table
        if points := table.devices.get(settings.name):
            points.reassign(self.name, settings.writable, layout, time.time())
        else:
            points = table.add(settings.name, self.name, settings.writable, layout, time.time())
        device = self.devices[settings.name] = Device(settings, self, points)
        self._lives[device] = life = Identification(device, self._claims)
        show_counters(device, self.meter.load)
        if device.long_address:
            self._by_address.setdefault(device.long_address, device)
        if not self.settings.listen_only:
            self.tasks.spawn(life.run())
        return device

    def _nudge_all(self) -> None:
        for life in self._lives.values():
            life.nudge()

    async def _serve(self, delay: float) -> None:
        await asyncio.sleep(delay)
        await self.link.run(self.master)
        raise RuntimeError(f"the link of {self.name} has ended")

    async def _tick(self, phase: float) -> None:
        # Loops tick in a few groups, since each waking of the process costs more than a tick.
        offset = TICK * int(phase * _TICK_GROUPS) / _TICK_GROUPS
        review_at = self.meter.measured_at + (1 + phase) * REVIEW
        while True:
            await asyncio.sleep(1.5 * TICK - (self.now() - offset + TICK / 2) % TICK)
            now = self._ticked_at = self.now()
            self.master.weed()
            for device in self.devices.values():
                device.tick(now)
            if now >= review_at:
                review_at = now + REVIEW
                self._review(now)
                await show_all_counters(self.devices.values(), self.meter.load)

    def _review(self, now: float) -> None:
        stats = self.link.stats
        self.meter.measure(stats.busy_seconds if self.link.character_time else self.master.seconds_in_hand, now)
        if stats.bytes_heard != self._bytes_heard:
            self._bytes_heard, self._heard_at = stats.bytes_heard, now
        if not self.settings.listen_only:
            self.scheduler.rebalance()
            self.meter.report_overload(self.pace)
            self.link.wake()
        for device, life in self._lives.items():
            item = device.plan.item(STATUS)
            patience = max(SILENCE, 5 * item.period * self.stretch if item else 0)
            # While others answer, it has only had no turn. Its own attempts will tell whether it is there.
            if device.online and now - max(device.life.heard_at, self.master.answered_at) > patience:
                life.lose(f"nothing has been heard from it for {patience:.0f} s. Check the line for noise and traffic.")
        self.memory.catch_up()
