"""A second master, such as a DCS or a handheld, and a referee. Neither shares any code with the bridge's token passing.

Both work from the line's own record, as if they had a carrier detector and no latency. Times are in characters.
"""

import asyncio
import random
from collections import deque
from functools import reduce
from operator import xor

from bridge.hart.frame import Kind

RT1 = {"primary": 33, "secondary": 41}
RT2 = 8
HOLD = 2


def watch(line, watcher):
    """Adds to those who see each transmission end."""
    earlier = line.watch
    line.watch = watcher if earlier is None else lambda sent: (earlier(sent), watcher(sent))


class OtherMaster:
    """Sends `command` to `address` at a share `eagerness` of its turns."""

    def __init__(self, line, master, address, command=1, data=b"", eagerness=1.0, seed=0):
        self.line = line
        self.master = master
        self.eagerness = eagerness
        self.answered = 0
        self.tap = line.attach(lambda data: None)
        first = address[0] | (0x80 if master == "primary" else 0)
        body = bytes((0x82 if len(address) == 5 else 0x02, first, *address[1:], command, len(data), *data))
        self._request = b"\xff" * 5 + body + bytes((reduce(xor, body),))
        self._random = random.Random(seed)
        self._timer = None
        watch(line, self._ended)
        self._wait(self._silence())

    def _burst_mode(self):
        return any(device.bursting for device in self.line.devices)

    def _silence(self):
        return RT1[self.master] * (2 if self._burst_mode() else 1)

    def _ended(self, sent):
        frame = None if sent.damaged else sent.frame
        wait = self._silence()
        if frame and frame.kind is not Kind.REQUEST:
            mine = frame.master == self.master
            self.answered += mine and frame.kind is Kind.REPLY
            if frame.kind is Kind.BURST or not self._burst_mode():
                if not mine:
                    wait = self._random.uniform(0.1, HOLD)
                elif frame.kind is Kind.REPLY:
                    wait = RT2
        self._wait(wait)

    def _wait(self, characters):
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(characters * self.line.character_time, self._turn)

    def _turn(self):
        if self.line.carrier:
            return
        if self._random.random() < self.eagerness:
            self.tap.write(self._request)
        else:
            self._wait(self._silence())


class Referee:
    """Judges each request of `master` by what was on the line before it. `fouls` lists those that broke a rule."""

    def __init__(self, line, master):
        self.line = line
        self.master = master
        self.fouls = []
        self.turns = {"primary": 0, "secondary": 0}
        self.longest_wait = {"primary": 0, "secondary": 0}
        """The most requests that the other master sent between two of this one's."""
        self._waiting = {"primary": 0, "secondary": 0}
        self._recent = deque(maxlen=8)
        self._opened = asyncio.get_running_loop().time()
        watch(line, self._ended)

    def _ended(self, sent):
        self._recent.append(sent)
        if not sent.frame or sent.frame.kind is not Kind.REQUEST:
            return
        for master in self.turns:
            mine = master == sent.frame.master
            self.turns[master] += mine
            self._waiting[master] = 0 if mine else self._waiting[master] + 1
            self.longest_wait[master] = max(self.longest_wait[master], self._waiting[master])
        if sent.frame.master == self.master and (foul := self._judge(sent)):
            self.fouls.append(f"at {sent.start:.3f} s: {foul}")

    def _judge(self, sent):
        character = self.line.character_time
        bunch = self.line.bunch_ms / 1000 / character
        still_running = [self.line.log[-i] for i in range(1, min(4, len(self.line.log)) + 1)]
        # Noise cannot be known of before its first character has arrived. Frames get no such allowance.
        before = [
            other
            for other in (*self._recent, *still_running)
            if other is not sent and other.start <= sent.start - (0 if other.frame else (1 + bunch) * character)
        ]
        last = max(before, key=lambda other: other.end, default=None)
        gap = round((sent.start - (last.end if last else self._opened)) / character, 3)
        if gap < 0:
            return "sent into a transmission"
        if gap >= RT1[self.master]:
            return None
        frame = last and last.frame
        if not frame or frame.kind is Kind.REQUEST:
            return f"took the token after a silence of only {gap}"
        if frame.kind is Kind.REPLY and any(device.bursting for device in self.line.devices):
            return "sent where a burst was due"
        if frame.master != self.master:
            return None if gap <= HOLD + bunch else f"used the token {gap} after getting it"
        if frame.kind is Kind.BURST:
            return "took the other master's turn after a burst"
        return None if gap >= RT2 else f"left the other master only {gap}"
