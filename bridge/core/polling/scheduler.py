"""Decides what one loop sends at each turn.

Trips go first, and then other commands, within their share of the line. The fast points come next, each just in time,
and the gaps between them go to the slower points and to background work. When the polls cannot all fit, the default
periods grow, and each device's main value gets turns of its own.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from bridge.core.points.pace import Demands, Pace
from bridge.core.points.read_list import Group, Lane
from bridge.core.polling.device import Device
from bridge.core.polling.line_share import CommandShare
from bridge.core.polling.pending_request import ATTEMPTS, PRESSING, Addressee, Job, Priority, Rank

TURNAROUND_CHARACTERS = 4
NETWORK_TRANSACTION = 0.02
"""What a HART-IP transaction is taken to cost until one has been timed."""
PROBE_SHARE = 0.085
"""Of the line, for all silent addresses together."""

_FULL_REQUEST = 107  # characters from the start of Command 9 with 8 slots to the end of its reply
_SLACK = 0.2  # of its period: how late a fast point may be, to let one more request into the gap before it
_MAIN_SLACK = 0.1  # the same where main values take turns, so that a late one makes the next ones late too
_YIELDING = 1.5  # of its period: how late a main value may be for the sake of a favoured one
_BEHIND = 0.25  # of its period: a fast point that is this late shows that a crowded line does not keep up
_GROWN = 1.2
_PRESSING = 0.6  # of its period: how late a routine point may be while background work has the gaps
_ROUTINE_RUN = 12  # routine requests, after which background work gets a turn even though they are pressing
_COMMAND_BURST = 1.5  # seconds of the line, times the stretch: what commands may take before polls have their say
_BACKGROUND_PAUSE = 10.0  # seconds between two turns for background work, while commands wait
_CATCHING_UP = 60.0  # seconds, times the stretch: how long the polls may be behind after the last command
_AGEING, _LAST_MOMENT = 0.3, 0.2  # of its life, left: a reading goes ahead of other polls; of commands too
_PATIENT = 0.8  # of its period: how much later a fast point is polled while read-backs may bring it along
_EAGER_AGE = 0.25  # of its period: how old a fast point must be, to be read early on an idle line


def first_pace(character_time: float) -> Pace:
    return Pace(character_time, TURNAROUND_CHARACTERS * character_time or NETWORK_TRANSACTION)


@dataclass(slots=True)
class _Candidate:
    due: float
    device: Device
    group: Group
    period: float


@dataclass(slots=True)
class _Polls:
    """The most deserving group of each kind, over all devices."""

    fast: _Candidate | None = None
    favoured: _Candidate | None = None
    """Of the fast ones on a crowded line: an active device's, or one whose rate the user has set."""
    eager: _Candidate | None = None
    pressing: _Candidate | None = None
    routine: _Candidate | None = None
    background: _Candidate | None = None


def _earlier(best: _Candidate | None, due: float, device: Device, group: Group, period: float) -> _Candidate:
    return best if best and best.due <= due else _Candidate(due, device, group, period)


class Scheduler:
    def __init__(self, character_time: float, devices: Collection[Device]) -> None:
        self.pace = first_pace(character_time)
        self.demand = 0.0
        """The share of the line that the rates asked for would take."""
        self.jobs: list[Job] = []
        self.wake_at = math.inf
        """After `pick` has found nothing: when there will be something."""
        self.polling = True
        self.stopped = False
        self._devices = devices
        self._lives_are_for = (1.0, 1.0)
        """The least stretches by which a reading may have been given its life."""
        self._occupied: set[Addressee] = set()
        """The devices that are at work on a delayed response of ours."""
        self._next_probe = 0.0
        self._share = CommandShare()
        self._background_at = 0.0
        self._commanded_at = -math.inf
        self._is_behind = False
        self._last: Priority | None = None
        self._gap_is_new = False
        """The fast points have just been read, so a request too long for any gap can do no better than this one."""
        self._other_at = 0.0
        self._routine_run = 0
        self._swept_last = False

    def pick(self, now: float) -> Job | None:
        """The job for this turn, taken off the queue or made on the spot."""
        self.wake_at = math.inf
        if self.stopped:
            return None
        self._share.advance(now, _COMMAND_BURST * self.pace.stretch)
        self._occupied = {job.device for job in self.jobs if job.is_delayed and job.device}
        ready = [job for job in self.jobs if self._is_ready(job, now)]
        queued = min(ready, key=_precedence, default=None)
        if queued and queued.priority is Priority.URGENT:
            job: Job | None = queued
        elif any(device.holds.urgent_commands for device in self._devices):
            return None
        else:
            job = self._choose(queued, ready, self._survey(now) if self.polling else _Polls(), now)
        if job is None:
            self._gap_is_new, self._other_at = False, now  # nothing has been kept waiting
            return None
        self._last = job.priority
        if job in ready:
            self.jobs.remove(job)
            self._charge(job, now)
        return job

    def timed(self, job: Job, seconds: float) -> None:
        """An answered job took this long until our next turn, with turnaround, bursts and the other master."""
        beyond = max(0.0, min(seconds, 10.0) - job.characters * self.pace.character_time)
        self.pace.overhead += (beyond - self.pace.overhead) / 8

    def probed(self, seconds: float, now: float) -> None:
        """A silent address has taken `seconds` of the line."""
        self._next_probe = now + seconds * (1 / PROBE_SHARE - 1)

    def rebalance(self) -> None:
        self.pace.fit(sum((device.plan.demand() for device in self._devices if device.online), Demands()))
        self.demand, stretches = self.pace.load, (self.pace.default_stretch, self.pace.user_stretch)
        if any(new > _GROWN * old for new, old in zip(stretches, self._lives_are_for, strict=True)):
            self._lives_are_for = stretches
            for device in self._devices:
                device.plan.grow()
        self._lives_are_for = min(stretches[0], self._lives_are_for[0]), min(stretches[1], self._lives_are_for[1])

    def _charge(self, job: Job, now: float) -> None:
        seconds = self.pace.cost(job.characters)
        if job.priority in (Priority.URGENT, Priority.COMMAND, Priority.RECHECK):
            self._commanded_at = now
        if job.priority is Priority.RECHECK:
            self._share.rechecked(seconds)
        elif job.priority is Priority.COMMAND:
            self._share.commanded(seconds * (1 - job.polled_characters / job.characters))
            self._gap_is_new |= bool(job.polled_characters)

    def _is_ready(self, job: Job, now: float) -> bool:
        device = job.device
        if device and not device.life.is_verified and job.priority is not Priority.IDENTITY:
            return False
        if job.is_held and job.is_held():
            return False
        may_wait = job.priority > Priority.COMMAND and (job.is_in_conflict or job.first_delay_at is None)
        if device in self._occupied and (may_wait or job.is_in_conflict):
            job.not_before = 0.0  # when the delayed response has ended, its priority decides and not its luck
            return False
        paced = {Priority.PROBE: self._next_probe, Priority.RECHECK: self._share.recheck_at}.get(job.priority, 0.0)
        start = max(job.not_before, paced if job.first_delay_at is None else 0.0)
        if device and may_wait:
            start = max(start, device.holds.kept_until)
        if start > now:
            self.wake_at = min(self.wake_at, start)
        return start <= now

    def _survey(self, now: float) -> _Polls:
        polls, lead = _Polls(), self.pace.cost(_FULL_REQUEST)
        if self.pace.favours_main:
            mains = (device.plan.main for device in self._devices if device.life.is_verified)
            weights = [main.weight(now) for main in mains if main and main.turn_at < math.inf]
            self.pace.mean_weight = sum(weights) / len(weights) if weights else 1.0
        for device in self._devices:
            if not device.life.is_verified or device in self._occupied:
                continue
            if device.holds.rest_until > now:
                self.wake_at = min(self.wake_at, device.holds.rest_until)
                continue
            plan = device.plan
            for group, due in plan.groups():
                if group.lane is Lane.FAST and not (due > now and plan.is_left_to_others(group)):
                    if self.pace.character_time or not polls.fast or due - lead < polls.fast.due:
                        self._survey_fast(polls, device, group, due, now)
                elif due > now:
                    self.wake_at = min(self.wake_at, due)
                elif group.lane is Lane.BACKGROUND:
                    if not polls.background or due < polls.background.due:
                        polls.background = _Candidate(due, device, group, plan.period(group))
                else:
                    period = plan.period(group)
                    pressing_at = due if group.is_set else due + _PRESSING * period
                    if pressing_at <= now:
                        polls.pressing = _earlier(polls.pressing, pressing_at, device, group, period)
                    else:
                        polls.routine = _earlier(polls.routine, pressing_at, device, group, period)
        first, favoured = polls.fast, polls.favoured
        self._is_behind = bool(first and self.pace.favours_main and now > first.due + _BEHIND * first.period)
        if first and favoured and favoured.due <= now:
            is_owed = favoured.group.is_set and now > favoured.due + _BEHIND * favoured.period
            if is_owed or now < first.due + _YIELDING * first.period:
                polls.fast = favoured
        return polls

    def _survey_fast(self, polls: _Polls, device: Device, group: Group, due: float, now: float) -> None:
        pace, period = self.pace, device.plan.period(group)
        main = device.plan.main if group.eager else None
        start, eager_at = due - min(pace.cost(_FULL_REQUEST), period * 0.9), due - period * (1 - _EAGER_AGE)
        if group.is_set and pace.favours_main and pace.user_stretch > 1:
            start = max(start, due - device.plan.seconds_for(group))  # any sooner, and it takes more than its share
        if main and main.turn_at < math.inf:
            eager_at = main.eager_at()
            if pace.favours_main:
                period = main.period(now)
                start = min(start, main.turn_at + period - pace.cost(main.reads.characters))
        if group.eager and pace.character_time:
            polls.eager = _earlier(polls.eager, eager_at, device, group, period)
        if pace.favours_main and (group.is_set or (main and main.weight(now) > pace.mean_weight)):
            start -= min(pace.cost(_FULL_REQUEST) / 2, period / 4)  # as a rule, it waits that long for the line
            polls.favoured = _earlier(polls.favoured, start, device, group, period)
        polls.fast = _earlier(polls.fast, start, device, group, period)

    def _choose(self, queued: Job | None, ready: list[Job], polls: _Polls, now: float) -> Job | None:
        if queued and queued.priority < Priority.COMMAND:
            return queued
        command = queued if queued and queued.priority is Priority.COMMAND else None
        if not (command and command.rank[0] == PRESSING[0]):
            if command and self._last is not Priority.COMMAND and (impatient := _impatient(ready)):
                return self._rescue(now, _AGEING, within=2 * self.pace.cost(_FULL_REQUEST)) or impatient
            part = _LAST_MOMENT if command and self._is_free(command) and not command.is_for_host else _AGEING
            if (
                first := self._rescue(now, _LAST_MOMENT)
                or self._not_to_starve(ready, bool(command))
                or self._rescue(now, part)
            ):
                return first
        if command:
            return self._before_command(command, ready, polls, now) or command
        return self._without_commands(ready, polls, now)

    def _not_to_starve(self, ready: list[Job], commands_wait: bool) -> Job | None:
        """A recheck, which has its own share, and the first request to an address."""
        searches = commands_wait and self._last is not Priority.SEARCH
        return next(
            (j for j in ready if j.priority is Priority.RECHECK or (searches and j.priority is Priority.SEARCH)), None
        )

    def _is_free(self, command: Job) -> bool:
        """Whether it need not wait for credit. A read-back that does a poll's work takes nothing from the polls."""
        return self._share.has_credit or command.rank[0] == PRESSING[0] or command.polled_characters > 0

    def _rescue(self, now: float, part: float, within: float = math.inf) -> Job | None:
        """The poll for a reading that is about to go stale, because commands or favoured polls have had its turn."""
        catches_up = now - self._commanded_at <= _CATCHING_UP * self.pace.stretch
        if not (self.polling and (catches_up or (self._is_behind and part <= _LAST_MOMENT))):
            return None
        free = (device for device in self._devices if _answers(device, now) and device not in self._occupied)
        found = [(late, device) for device in free if (late := device.plan.nearly_overdue(now, part))]
        if not found:
            return None
        (limit, group, key), device = min(found, key=lambda pair: pair[0][0])
        if limit - now > within:
            return None
        return device.job_for(device.plan.next_poll(group, now, key), Priority.POLL)

    def _before_command(self, command: Job, ready: list[Job], polls: _Polls, now: float) -> Job | None:
        """What must not wait any longer, so that a stream of commands leaves no reading to go stale."""
        fast, polls.eager = polls.fast, None
        period = fast.device.plan.period(fast.group) if fast and not command.is_for_host else 0.0
        late = fast and now > fast.due + period
        if fast and late and self._last is Priority.COMMAND and not command.is_repeat:
            return self._fast_poll(fast, now)
        if self._is_free(command):
            return None
        if fast and period and now < fast.due + _PATIENT * period:
            polls.fast = None
        if now < self._background_at + _BACKGROUND_PAUSE:
            ready, polls.background = [job for job in ready if job.priority is not Priority.BACKGROUND], None
        return self._without_commands([job for job in ready if job.priority > Priority.COMMAND], polls, now)

    def _without_commands(self, ready: list[Job], polls: _Polls, now: float) -> Job | None:
        fast, queued = polls.fast, min(ready, key=_precedence, default=None)
        period = fast.period if fast else math.inf
        if queued and queued.priority is Priority.POLL:
            return queued
        other, is_routine = self._other(queued, ready, polls, now)
        if other:
            slack = _MAIN_SLACK if self.pace.favours_main else _SLACK
            fits = not fast or now + self.pace.cost(other.characters) <= fast.due + slack * period
            # Main values give way in turn to routine points that are late, or have never been read.
            is_wanted = polls.favoured and polls.favoured.due <= now
            takes_turn = self.pace.favours_main and polls.pressing and not is_wanted
            is_owed = takes_turn or now - self._other_at >= period
            if fits or (fast and self._gap_is_new and (fast.due > now or is_owed)):
                self._gap_is_new, self._other_at = False, now
                self._routine_run = self._routine_run + 1 if is_routine else 0
                self._swept_last = self._swept_last if is_routine else other.future is None
                self._background_at = self._background_at if is_routine else now
                return other
        for candidate in (fast, polls.eager):
            if candidate and (candidate.due <= now or other):
                return self._fast_poll(candidate, now, is_spare=candidate is polls.eager)
            if candidate:
                self.wake_at = min(self.wake_at, candidate.due)
        return None

    def _other(self, queued: Job | None, ready: list[Job], polls: _Polls, now: float) -> tuple[Job | None, bool]:
        """The work that is not fast and has the best claim, and whether it is routine."""
        if queued and queued.priority < Priority.BACKGROUND and self._last is not queued.priority:
            return queued, True
        waiting = next((job for job in ready if job.priority is Priority.BACKGROUND), None)
        has_background = waiting or polls.background
        routine = polls.pressing or (None if has_background else polls.routine)
        if routine and not (has_background and self._routine_run >= _ROUTINE_RUN):
            return _poll(routine, now), True
        if polls.background and not (waiting and self._swept_last):
            return _poll(polls.background, now), False
        return waiting or queued, False

    def _fast_poll(self, candidate: _Candidate, now: float, is_spare: bool = False) -> Job:
        self._gap_is_new = not is_spare
        return _poll(candidate, now, is_spare)


def _answers(device: Device, now: float) -> bool:
    return device.life.is_verified and not device.life.silences and device.holds.rest_until <= now


def _impatient(ready: list[Job]) -> Job | None:
    """A read that alternates with the polls, unless a command of our own has waited longer."""
    rivals = (job for job in ready if job.priority is Priority.COMMAND and (job.alternates or not job.is_for_host))
    first = min(rivals, key=_precedence, default=None)
    return first if first and first.alternates else None


def _precedence(job: Job) -> tuple[int, bool, Rank]:
    """A trip that has twice had no answer lets the others go first."""
    failing = job.priority is Priority.URGENT and job.attempts <= ATTEMPTS - 2
    return job.priority, failing, job.rank


def _poll(candidate: _Candidate, now: float, is_spare: bool = False) -> Job:
    device = candidate.device
    return device.job_for(device.plan.next_poll(candidate.group, now, is_spare=is_spare), Priority.POLL)
