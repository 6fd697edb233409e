"""A HART master's side of token passing, as a machine over bytes and a clock that is passed in.

The token comes in two ways. A frame hands it over, and then it must be used within HOLD. Or the line stays silent
for long enough, and then it can be used until somebody else sends.
"""

import math
from dataclasses import dataclass

from bridge.hart import timing
from bridge.hart.decoder import LONGEST_FRAME, Decoder, Garbled
from bridge.hart.frame import MAX_PREAMBLES, Frame, Kind, Master
from bridge.links.base import Failure, LinkStats, Request
from bridge.links.matching import Asked, Unanswered
from bridge.links.settings import LinkSettings

CONFLICT_BACK_OFF = 10.0
"""Seconds without sending, after each request from another master that uses our address."""
LATE_REPLY_PATIENCE = 5.0
"""Seconds for which a reply is still expected after its request has failed."""

_STRAY = 2  # this many characters between frames are a modem's doing, and not somebody's garbled frame
_JAM = 2 * (MAX_PREAMBLES + LONGEST_FRAME)  # characters with neither a frame nor a silence among them
_MISSED_BURSTS = 4  # after the other master has had this many turns without a burst, burst mode is over
_FIRST_CONFLICT_WAIT = 150  # characters: time for a usual reply, and for a real master's next request
_OTHER_MASTER_MEMORY = 60.0
_NEVER = -math.inf


@dataclass(frozen=True, slots=True)
class Answered:
    reply: Frame


@dataclass(frozen=True, slots=True)
class Overheard:
    frame: Frame


@dataclass(frozen=True, slots=True)
class Conflict:
    """Another master uses our address."""


Event = Answered | Overheard | Conflict | Failure


class TokenMachine:
    """Give it what arrives, `poll` it at its `deadline`, and `send` only when it says that you `may_send`."""

    def __init__(self, settings: LinkSettings, stats: LinkStats, now: float) -> None:
        self._master = settings.master
        self._listen_only = settings.listen_only
        self._stats = stats
        self._character = character = timing.character_time(settings.baud)
        self._latency = latency = settings.latency_ms / 1000
        self._rt1 = (timing.RT1_PRIMARY if self._master is Master.PRIMARY else timing.RT1_SECONDARY) * character
        self._pause = 2 * character + latency  # the longest wait for a frame's next character
        # The timers allow for a first character that is seen this late. Only the rest of the latency is added.
        self._excess = max(0.0, latency - (timing.RT1_PRIMARY - timing.STO - 1) * character)

        self._decoder = Decoder()
        self._unanswered = Unanswered(LATE_REPLY_PATIENCE + 2 * latency)
        self._heard_at = now
        self._frame_end = self._other_master_at = self._conflict_at = _NEVER
        self._bursting: bytes | None = None  # the address of the device in burst mode
        self._requests_since_burst = 0
        self._ours_was_last = False
        self._noise = 0  # characters since the last frame or silence

        self._hold_until = self._back_off_until = _NEVER
        self._free_at = self._free_after_frame = now + self._silence()

        self._in_hand: Asked | None = None
        self._echo: Frame | None = None
        self._reply_by = self._give_up_at = _NEVER
        self._failure = Failure.TIMEOUT
        self._sent_seconds = 0.0

        self.usable: bool | None = None
        """True after a frame or a silence, False while noise jams the line, None until one of them."""
        self.missed_turns = 0
        """How many frames in a row handed us the token, and were seen too late to use it."""

    def received(self, data: bytes, now: float) -> list[Event]:
        continued = self._decoder.receiving
        found = self._decoder.feed(data)
        end = now
        if continued and len(found) == 1:
            # A frame's characters follow each other closely, so its earlier ones tell how late these are.
            end = min(now, self._heard_at + (len(data) - self._decoder.since_frame) * self._character)
        self._count(len(data), now)
        events = self._digest(found, end, now) if found else []
        # Some modems add a 0x00 as the carrier drops. It changes nothing.
        dribble = self._noise == 1 and data[-1:] == b"\0" and now - self._frame_end <= 3 * self._character
        if self._noise and not dribble:
            self._disturbed(now)
        elif self._in_hand and now >= self._reply_by:
            events.append(self._fail(now))
        return events

    def damaged(self, now: float) -> list[Event]:
        """A character arrived with a parity or framing error."""
        self._count(1, now)
        events = self._digest(self._decoder.damage(), now, now)
        self._disturbed(now)
        return events

    def poll(self, now: float) -> list[Event]:
        """Lets time pass. Everything that has arrived must have been given to `received` first."""
        events: list[Event] = []
        if self._decoder.receiving and now >= self._heard_at + self._pause:
            events = self._digest(self._decoder.flush(), self._heard_at, now)
            if self._noise > _STRAY:
                self._disturbed(self._heard_at)
        if self._in_hand and now >= self._timeout():
            events.append(self._fail(now))
        if now >= self._free_at:
            self._noise, self.usable = 0, True
        return events

    def deadline(self, now: float, has_work: bool) -> float:
        """When to `poll` next, if nothing arrives before. Infinite when there is nothing to wait for."""
        when = self._heard_at + self._pause if self._decoder.receiving else math.inf
        if self._in_hand:
            return min(when, self._timeout())
        if self._noise or not self.usable:
            return min(when, self._free_at)
        if has_work and not self._listen_only:
            return min(when, max(now, self._free_at, self._back_off_until))
        return when

    def may_send(self, now: float) -> bool:
        if self._in_hand or self._listen_only or now < self._back_off_until:
            return False
        return now <= self._hold_until or now >= self._free_at

    def send(self, request: Request, now: float) -> tuple[Frame, bytes]:
        """The frame for `request` and its bytes, which must be written at once."""
        frame = Frame(Kind.REQUEST, request.address, request.command, request.data, self._master)
        raw = frame.encode(request.preambles)
        if now > self._hold_until:
            self._bursting = None  # a bursting device would not have left the line silent
        end = now + len(raw) * self._character
        self._in_hand, self._echo, self._failure = Asked(frame, request.echo), frame, Failure.TIMEOUT
        self._reply_by = end + self._rt1 + self._latency
        self._give_up_at = self._reply_by + _JAM * self._character
        self._noise, self._ours_was_last = 0, True
        if not self._shared(now):
            self._other_master_at = _NEVER
        self._pass_token(end + self._silence())
        self._stats.frames_sent += 1
        self._sent_seconds = end - now
        self._stats.busy_seconds += self._sent_seconds
        return frame, raw

    def _count(self, characters: int, now: float) -> None:
        self._heard_at = now
        self._noise += characters
        self._stats.bytes_heard += characters
        self._stats.busy_seconds += characters * self._character

    def _digest(self, found: list[Frame | Garbled], end: float, now: float) -> list[Event]:
        events: list[Event] = []
        for item in found:
            if isinstance(item, Garbled):
                # The request stays in hand: this may have been its echo, or noise ahead of the reply.
                self._stats.garbled += 1
                self._failure = Failure.GARBLED
                continue
            self._noise, self._frame_end, self.usable = self._decoder.since_frame, end, True
            echo, self._echo = self._echo, None
            if item == echo:
                self._hear_echo(now)
                continue
            self._stats.frames_heard += 1
            self._ours_was_last = False
            if item.kind is Kind.REQUEST:
                events += self._hear_request(item, now)
            else:
                events.append(self._hear_device(item, end, now))
        return events

    def _hear_echo(self, now: float) -> None:
        self._stats.echoes += 1
        self._stats.busy_seconds -= self._sent_seconds  # counted once when sent, and again when heard
        self._reply_by = max(self._reply_by, now + self._rt1)
        self._pass_token(max(self._free_after_frame, now + self._silence()))

    def _hear_request(self, frame: Frame, now: float) -> list[Event]:
        self._requests_since_burst += 1
        if self._requests_since_burst > _MISSED_BURSTS:
            self._bursting = None
        from_other = frame.master is not self._master or self._listen_only
        if from_other:
            self._other_master_at = now
        self._pass_token(now + self._silence())
        if from_other:
            self._stats.other_master += 1
            return [Overheard(frame)]
        self._stats.conflicts += 1
        # The next reply will be addressed to us, and be the other's.
        events: list[Event] = [self._fail(now)] if self._in_hand else []
        self._unanswered.add(Asked(frame), now)
        # Noise can pass for one request, and must not hold up a command. The first only costs a turn.
        if now - self._conflict_at < _OTHER_MASTER_MEMORY:
            self._back_off_until = now + CONFLICT_BACK_OFF
            events.append(Conflict())
        else:
            self._back_off_until = now + _FIRST_CONFLICT_WAIT * self._character
        self._conflict_at = now
        return [*events, Overheard(frame)]

    def _hear_device(self, frame: Frame, end: float, now: float) -> Event:
        if frame.kind is Kind.BURST or frame.burst_mode:
            self._bursting, self._requests_since_burst = frame.address, 0
        elif frame.address == self._bursting:
            self._bursting = None
        to_us = frame.master is self._master
        self._pass_token(now + self._silence())
        if frame.kind is Kind.BURST or self._bursting is None:
            if not to_us:
                # A reply or burst passes the token to the master it is not addressed to.
                self._hold_until = end + timing.HOLD * self._character
                self.missed_turns = self.missed_turns + 1 if now > self._hold_until else 0
            elif frame.kind is Kind.REPLY:
                start = max(end, now - self._character)
                self._pass_token(start + timing.RT2 * self._character + (self._excess if self._shared(now) else 0))
        if to_us and frame.kind is Kind.REPLY and self._unanswered.is_answer(frame, self._in_hand, now):
            self._in_hand = None
            return Answered(frame)
        return Overheard(frame)

    def _disturbed(self, now: float) -> None:
        """Characters have come that are not, or not yet, a frame."""
        self._hold_until = _NEVER
        if self._noise <= _STRAY:
            self._free_at = max(self._free_at, now + self._pause)
            return
        self._free_at = max(self._free_after_frame, now + self._silence())
        if self._noise > _JAM:
            self.usable = False

    def _pass_token(self, back_at: float) -> None:
        self._hold_until = _NEVER
        self._free_at = self._free_after_frame = back_at

    def _silence(self) -> float:
        # A bursting device also ends a silence after RT1, and it goes first.
        silence = self._rt1 * (1 if self._bursting is None else 2) + self._excess
        slow = self._ours_was_last or self._excess > timing.HOLD * self._character
        if slow and self._master is Master.PRIMARY and self._other_master_at != _NEVER:
            # A time-out or a long latency brings us close to the secondary's RT1. Let it go first.
            return max(silence, (timing.RT1_SECONDARY + 2 * timing.HOLD) * self._character + self._latency)
        return silence

    def _shared(self, now: float) -> bool:
        return now - self._other_master_at < _OTHER_MASTER_MEMORY

    def _timeout(self) -> float:
        """The time-out covers the start of the reply, so it waits for characters that are still coming."""
        return min(max(self._reply_by, self._heard_at + self._pause), self._give_up_at)

    def _fail(self, now: float) -> Failure:
        assert self._in_hand is not None
        self._unanswered.add(self._in_hand, now)
        self._in_hand = None
        return Failure.GARBLED if self._noise > _STRAY else self._failure
