"""One device on a loop: who it is, whether it answers, and what its replies say."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict
from typing import Protocol

from bridge.core.points.cached import CacheWatch
from bridge.core.points.freshness import Freshness, Poll
from bridge.core.points.pace import Pace
from bridge.core.points.quality import Status
from bridge.core.points.read_list import ASSIGNMENTS, IDENTITY, WIRELESS_RATES, Key, Lane, key_of, schedule_for
from bridge.core.points.readings import Readings
from bridge.core.points.selection import select
from bridge.core.points.table import DevicePoints, Reading
from bridge.core.polling.device_state import BurstMode, Changes, Holds
from bridge.core.polling.life_cycle import LifeCycle, State
from bridge.core.polling.pending_request import Job, Priority
from bridge.core.records.journal.entries import OTHER_MASTER
from bridge.core.records.known_devices import Memory
from bridge.core.settings import DeviceSettings, LoopSettings
from bridge.core.tasks import Tasks
from bridge.hart import commands, status, subdevices
from bridge.hart.commands import Identity
from bridge.hart.frame import Frame, Kind
from bridge.hart.status import NOT_BEGUN
from bridge.links.base import Request
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout, Shape
from bridge.profiles.library import Library
from bridge.profiles.model import Block, Point, PollClass
from bridge.profiles.standard import ADDITIONAL_STATUS
from bridge.released import keeps_old_members

log = logging.getLogger(__name__)

_PER_MASTER = status.COLD_START | status.CONFIGURATION_CHANGED
_RANGE, _RANGING = Block(15), (34, 35, 36, 37, 44, 47)
"""A record, and the common-practice commands that write to it, whether or not the profile has them."""
_STATUS_PAUSE = 3.0
"""Seconds between two reads of Command 48, however fast the bits that call for one flicker."""
_COUNTER_LEAD = 100.0
"""Seconds by which the change counter counts as late when the flag rises, so that background work soon makes way."""
_NEXT_STEP = 0.2
"""Seconds for a command to make its next request. A delayed poll that came between would outdate what it has read."""


class HomeLoop(Protocol):
    """All that a device, and whoever works on it, may ask of its loop. The scheduler, master and link stay hidden."""

    name: str
    settings: LoopSettings
    library: Library
    memory: Memory
    tasks: Tasks
    pace: Pace
    on_demand: bool
    is_up: asyncio.Event
    server: Identity | None
    """Who the HART-IP server is."""
    now: Callable[[], float]
    set_up: Callable[["Device"], Awaitable[None]]
    reply_listeners: Sequence[Callable[["Device", Frame], None]]

    async def perform(self, job: Job) -> Frame:
        """The reply that settles `job`, which may be an error. Raises NoAnswer, or what the job's check raises."""

    def wake(self) -> None:
        """Something may have become due."""

    async def identify(self, device: "Device", priority: Priority, attempts: int) -> None:
        """Asks for an offline device at once, and returns when it is online or has not answered."""

    def device_at(self, long_address: bytes) -> "Device | None": ...

    def went_online(self, device: "Device") -> None: ...

    def went_offline(self, device: "Device") -> None: ...


@keeps_old_members
class Device:
    def __init__(self, settings: DeviceSettings, loop: HomeLoop, points: DevicePoints) -> None:
        self.name = settings.name
        self.settings = settings
        self.loop = loop
        self.points = points
        self.memory = loop.memory.of(self.name)
        self.identity: Identity | None = None
        self.objection = ""
        """Why what answers in its place is not used."""
        self.life = LifeCycle()
        self.changes = Changes()
        self.holds = Holds()
        self.burst_mode = BurstMode()
        self.counters: Counter[str] = Counter()
        self._status = 0
        self._assignments: tuple[int, ...] = ()
        self._start_readings()
        self.set_own({"link/online": False, "link/upload_progress": 0})

    @property
    def online(self) -> bool:
        return self.life.state is not State.OFFLINE

    @property
    def layout(self) -> Layout:
        return self.points.layout

    @property
    def plan(self) -> Freshness:
        return self.readings.plan

    @property
    def long_address(self) -> bytes | None:
        known = self.settings.long_address or self.memory.long_address
        return self.identity.long_address if self.identity else bytes.fromhex(known) if known else None

    @property
    def is_behind_gateway(self) -> bool:
        server = self.loop.server
        return bool(server and subdevices.may_have_subdevices(server) and server.long_address != self.long_address)

    @property
    def is_wireless(self) -> bool:
        """A wired device behind a wireless gateway lives on its adapter's battery."""
        gateway = self.loop.server if self.is_behind_gateway else None
        over_the_air = gateway and gateway.device_profile == subdevices.WIRELESS_GATEWAY
        return bool(over_the_air or (self.identity and self.identity.is_wireless))

    def request(self, command: int, data: bytes = b"", echo: bytes = b"") -> Request:
        assert self.identity
        return Request(self.identity.long_address, command, data, self.identity.preambles, echo)

    def job_for(self, poll: Poll, priority: Priority) -> Job:
        return Job(self.request(poll.command, poll.data, poll.echo), priority, self, poll, poll.reply_length)

    # What its identification tells it.

    def admit(self, identity: Identity | None, shape: Shape) -> None:
        """Goes online. Only a loop that listens knows a device without its identity."""
        self.identity, self._assignments, self._status, self.objection = identity, (), 0, ""
        self.changes.count_from(identity.change_counter if identity else None)
        self.points.reshape(select(self.loop.library.layout(shape), self.settings), time.time())
        self._start_readings()
        self.life.came_online(self.loop.now())
        slow = (point for item in self.plan.schedule.items if item.lane is Lane.BACKGROUND for point in item.points)
        known = [point for point in slow if self.points.reading(point).value is not None]
        self.points.mark(known, Status.UncertainLastUsableValue, time.time())
        if shape.hart_revision < 6:
            self.points.mark([self.layout.all_by_path["status/extended"]], Status.BadNotSupported, time.time())
        self._show_identity()
        self.loop.went_online(self)

    def reshape(self, shape: Shape) -> None:
        """Takes the points that asking has found."""
        self.points.reshape(select(self.loop.library.layout(shape), self.settings), time.time())
        self._replan()

    def confirm(self, identity: Identity, device_status: int) -> None:
        if device_status & ~self._status & status.COLD_START:
            self._restarted()
        self.life.confirmed(self.loop.now())
        self._check_counter(identity)
        self.loop.wake()

    def turn_away(self, objection: str) -> None:
        if objection != self.objection:
            self.go_offline(Status.BadConfigurationError)
            self.objection = objection

    def go_offline(self, quality: Status = Status.BadNoCommunication) -> None:
        self.objection = ""
        self.life.went_offline()
        self.burst_mode.flagged(False)
        self.loop.went_offline(self)
        shown = (point for point in self.layout.all_points if point.readable and not point.word)
        self.points.mark((point for point in shown if not point.path.startswith("link/")), quality, time.time())
        self.set_own({"link/online": False})

    def forget(self) -> None:
        """Drops the values of a device that another has replaced."""
        blank = Reading(None, Status.BadWaitingForInitialData, time.time())
        for point in self.layout.all_points:
            if point.readable and not point.word and not point.path.startswith("link/"):
                self.points.set(point, blank._replace(unit=point.unit))
        self.points.publish()

    def set_own(self, values: dict[str, Value]) -> None:
        """Sets points that the bridge knows by itself, and publishes all changes."""
        stamp = time.time()
        for path, value in values.items():
            if point := self.layout.all_by_path.get(path):
                quality = Status.BadNotSupported if value is None else Status.Good
                self.points.set(point, Reading(value, quality, stamp, point.unit))
        self.points.publish()

    # What its loop tells it.

    def answered(self, job: Job, reply: Frame) -> None:
        self.life.answered()
        if job.is_delayed and job.first_delay_at is not None and (job.poll or job.priority is Priority.BACKGROUND):
            self.plan.was_delayed(self.loop.now() - job.first_delay_at, self.loop.now())
        if job.poll or self.life.is_verified:
            self._take(reply, job.poll, overheard=False)
        if job.is_delayed and job.priority <= Priority.COMMAND:
            self.holds.keep_for_command(self.loop.now() + _NEXT_STEP)

    def delayed(self, reply: Frame, until: float) -> None:
        self.counters["busy_replies"] += 1
        self.readings.misses_status |= reply.command == ADDITIONAL_STATUS.command and reply.response_code in NOT_BEGUN
        self.holds.rest(until + 0.5)
        self.life.heard(self.loop.now())
        if reply.device_status & status.COLD_START & ~self._status and self.online:
            self._status |= status.COLD_START
            self._restarted()

    def put_off(self, poll: Poll) -> None:
        """Lets the other items have their turn before one that cannot be had just now."""
        for key in poll.keys:
            if item := self.plan.item(key):
                self.plan.postpone(key, self.loop.now() + min(item.period, 30))

    def unanswered(self, job: Job) -> None:
        self.readings.misses_status |= job.request.command == ADDITIONAL_STATUS.command
        if self.life.is_verified:
            # Command 0 decides whether the device has gone, or ignores this one request.
            self.life.doubted()
            if job.poll:
                self.put_off(job.poll)

    def overheard(self, frame: Frame) -> None:
        if frame.kind is Kind.BURST:
            self.counters["bursts"] += 1
            self.burst_mode.heard(frame.command)
        if not self.online:
            return
        if frame.master is not self.loop.settings.master:
            self.changes.other_master_used(frame.command)
        written = self.written_by(frame.command, frame.data)
        is_others = frame.master is not self.loop.settings.master or self.loop.settings.listen_only
        if is_others and frame.kind is Kind.REPLY and status.succeeded(frame.response_code, frame.data):
            for key in (_RANGE,) if frame.command in _RANGING else written:
                self.changes.blame(key, OTHER_MASTER, self.loop.now())
                self.plan.hasten(key)
        for key, point in written.items():
            self.changes.written(key, self.loop.now())
            if frame.kind is Kind.REPLY:
                self.plan.hasten(key)
                if point in self.layout.all_bits and point.codec and len(frame.data) == 5:
                    word = point.codec.decode(frame.data[1:])
                    self.note_strokes(point, word)
                    if not point.readable:
                        self.memory.keep_word(point.path, word)
        if frame.kind is not Kind.REQUEST and frame.response_code < status.Response.BUSY:
            if frame.command == 51:
                self._assign(())
                self.plan.hasten(ASSIGNMENTS)
            self._take(frame, None, overheard=True)

    def tick(self, now: float) -> None:
        if self.online:
            self.readings.expire(now)
            self.points.publish()

    def _take(self, frame: Frame, poll: Poll | None, overheard: bool) -> None:
        if not self.online:
            return
        now = self.loop.now()
        self.life.heard(now)
        self.holds.end_rest()
        self.burst_mode.flagged(frame.burst_mode or frame.kind is Kind.BURST)
        if status.succeeded(frame.response_code, frame.data):
            self.readings.take(frame, now, overheard)
            if frame.command == ASSIGNMENTS.command and self.plan.item(ASSIGNMENTS):
                self._assign(tuple(frame.data[:4]))
            elif frame.command in commands.IDENTITY_COMMANDS:
                self._reidentified(frame.data)
            for listener in self.loop.reply_listeners:
                listener(self, frame)
        elif frame.command == ADDITIONAL_STATUS.command:
            self.readings.lacks_status(frame.response_code)
        if poll:
            self.readings.settle(poll, frame, now)
        device_status = frame.device_status
        if frame.master is not self.loop.settings.master and not self.loop.settings.listen_only:
            # A device keeps these two bits for each master.
            device_status = device_status & ~_PER_MASTER | self._status & _PER_MASTER
        self.readings.take_status(device_status, now)
        self.points.publish()
        self.changes.forget_authors(self.plan.read_at)
        self._follow(device_status, now)

    def _follow(self, device_status: int, now: float) -> None:
        flipped, self._status = device_status ^ self._status, device_status
        raised = flipped & device_status
        if flipped & (status.MORE_STATUS | status.MALFUNCTION):
            earliest = self.plan.read_at(ADDITIONAL_STATUS) + _STATUS_PAUSE
            if earliest <= now:
                self.plan.hasten(ADDITIONAL_STATUS)
            else:
                self.plan.hasten(ADDITIONAL_STATUS, earliest)
        if raised & status.COLD_START:
            self._restarted()
        if raised & status.CONFIGURATION_CHANGED and self.changes.counter is None:
            self.plan.read_again(now)
            self.changes.flag_raised()
            self.life.attention.set()
        elif device_status & status.CONFIGURATION_CHANGED and self.changes.counter is not None:
            # The bit stays set until Command 38, so only the counter tells of a second change.
            pause = self.plan.schedule.periods[PollClass.NORMAL] * self.loop.pace.stretch
            self.plan.hasten(IDENTITY, now - _COUNTER_LEAD if raised else self.plan.read_at(IDENTITY) + pause)
        if flipped:
            self.loop.wake()

    def _restarted(self) -> None:
        log.info("%s: the device has restarted", self.name)
        self.changes.all_may_have_changed(self.loop.now())
        for word, bits in self.layout.all_bits.items():
            if word.path in self.memory.words:
                # For the other bits, their witnesses will tell.
                self.memory.keep_word(word.path, self.memory.words[word.path] & ~sum(b.mask for b in bits if b.cancels))
        self.life.restarted(can_be_asked=not self.loop.settings.listen_only)
        self.plan.read_again(self.loop.now())

    def _reidentified(self, data: bytes) -> None:
        try:
            identity = commands.read_identity(data)
        except commands.ReplyError:
            return
        if self.identity and identity.is_same_device(self.identity):
            self._check_counter(identity)
        elif self.identity and not self.loop.settings.listen_only:
            self.life.doubted()

    def _check_counter(self, identity: Identity) -> None:
        if self.changes.counter_read(identity.change_counter):
            self.plan.read_again(self.loop.now())
            self.plan.hasten(ASSIGNMENTS)
        self.identity = identity
        self._show_identity()

    def _show_identity(self) -> None:
        profile = self.layout.profile
        fields = asdict(self.identity) if self.identity else dict.fromkeys(Identity.__slots__)
        fields |= {"profile": profile.name, "long_address": (self.long_address or b"").hex().upper()}
        maker, model = self.loop.library.names_of(profile, self.identity)
        fields |= {"manufacturer": maker, "model": model, "manual": profile.manual}
        self.set_own({f"identity/{name}": value for name, value in fields.items()} | {"link/online": True})

    def note_strokes(self, word: Point, value: Value) -> None:
        """Remembers whether the device may have latched a stroke, now that it has been given `value`."""
        bits = self.layout.all_bits[word]
        on = [bit for bit in bits if isinstance(value, int) and value & bit.mask]
        if any(bit.cancels for bit in on):
            self.memory.keep_latched(word.path, False)
        elif any(bit.mask & other.suspends for bit in on for other in bits):
            self.memory.keep_latched(word.path, True)

    def written_by(self, command: int, data: bytes) -> dict[Key, Point]:
        """What a request with this data writes to."""
        return {
            key: point
            for point in self.layout.written.get(command, ())
            if (key := key_of(point)) is not None
            and data.startswith(bytes((key,)) if isinstance(key, int) else key.request)
        }

    def _assign(self, assignments: tuple[int, ...]) -> None:
        if assignments != self._assignments:
            self._assignments = assignments
            self._replan()

    def _new_plan(self, before: Freshness | None) -> Freshness:
        rates = (*(WIRELESS_RATES if self.is_wireless else ()), *self.loop.settings.rates_of(self.settings))
        schedule = schedule_for(self.layout, rates, self._assignments)
        return Freshness(schedule, self.loop.pace, before)

    def _replan(self) -> None:
        self.readings.plan = self._new_plan(self.plan)
        self.loop.wake()

    def _start_readings(self) -> None:
        plan, listens = self._new_plan(None), self.loop.settings.listen_only
        item = plan.item(ADDITIONAL_STATUS)
        is_read = item.lane is not Lane.UNPOLLED if item else self.layout.profile.is_explored
        server = self.loop.server if self.is_behind_gateway else None
        may_be_old = server is not None and not subdevices.vouches_for_its_cache(server)
        cache = CacheWatch(may_be_old, awaits_status=(self.is_wireless or may_be_old) and is_read and not listens)
        self.readings = Readings(self.points, plan, listens, cache if self.layout.shape.hart_revision >= 7 else None)
