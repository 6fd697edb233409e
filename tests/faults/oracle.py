"""Judges the ten rules from what the devices heard and said, and what clients were shown.

It believes nothing that the bridge says of itself. Requests are matched by the bytes that the manuals give.
"""

import json
import math
import re
from collections import Counter
from dataclasses import dataclass, field

from bridge.hart.frame import Frame
from tests.faults.pulse import PULSE

STALE_AFTER = 9.0
"""A fast reading is overdue after 5 s. The rest is for a loaded machine."""
GRACE = 1.0
"""A request that was written just before an outcome or a kill may still be on its way to the device."""
READS = {0, 1, 2, 3, 7, 8, 9, 12, 13, 14, 15, 16, 20, 33, 48, 50, 54, 95, *range(130, 148, 2), 162}
WRITE_VARIABLE, COMMAND_WORD, ESD = 129, b"\0", 0x08
COLD_START, BUSY = 0x20, 32
SECRET = "s3cr3tpw"
HOSTILE_TAG = "a/+/#\n<2>FORGED =1+1"

_LOG_LINE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (INFO|WARNING|ERROR) +\S[^\x00-\x1f]*")
_TOPIC = re.compile(r"hart/gw1/(state|info|[A-Z]{2}-\d{3}(/[a-z0-9_]+)+)")


class Broken(AssertionError):
    def __init__(self, rule, what):
        super().__init__(f"rule {rule}: {what}")
        self.rule = rule


@dataclass(eq=False)
class Ask:
    """One command from a client, and what became of it."""

    path: str
    value: object
    command: int | None = None
    data: bytes = b""
    """The request's data. For bits of the command word, its start."""
    mask: int = 0
    """The bits of the command word that it may change."""
    once: bool = False
    urgent: bool = False
    forbidden_by: int | None = None
    """The rule that says it must be refused."""
    device: str = "XV-101"

    face: str = ""
    target: object = None
    trail_start: int = 0
    closes_at: float = math.inf
    status: str | None = None
    heard: int = 0
    landed: bool = False
    """The device has accepted it and, as far as it keeps one, has had the value."""

    def matches(self, name, request):
        return (name, request.command) == (self.device, self.command) and request.data.startswith(self.data)


class Watched:
    """A simulated device on the wire. Every reply carries a new value of `sentinel`, which dates it."""

    def __init__(self, name, device, sentinel, oracle, writable=False):
        self.name, self.device, self.sentinel, self.writable = name, device, sentinel, writable
        self.identified = False
        self._oracle = oracle
        self._told_by = None

    long_address = property(lambda self: self.device.long_address)
    response_preambles = property(lambda self: self.device.response_preambles)
    bursting = False

    def respond(self, request: Frame, now):
        if request.address not in (self.long_address, bytes((self.device.address,))) or self.device.silent:
            return None
        self.device[self.sentinel] = self._oracle.next_value(self.name)
        self.device.advance(now)
        word = getattr(self.device, "commands", 0)
        reply = self.device.respond(request, now)
        # One reply alone tells of a cold start. If its request comes again, that reply has not arrived.
        self.identified, self._told_by = self.identified or request == self._told_by, None
        if request.command >= 128 and not self.identified:
            self._oracle.note(3, f"{self.name} was sent Command {request.command} before Command 0")
        if request.command == 0 and reply.response_code == 0:
            self.identified = True
        elif reply.device_status & COLD_START:
            self.identified, self._told_by = False, request if self.identified else None
        if request.command not in READS:
            self._oracle.heard_write(self, request, reply, word)
        self._oracle.counts["transactions"] += 1
        return reply


@dataclass
class Oracle:
    trail_file: object
    counts: Counter = field(default_factory=Counter)
    broken: list = field(default_factory=list)
    asks: list = field(default_factory=list)
    sent: dict = field(default_factory=dict)
    """When each device had each value of its sentinel."""
    _trail: list = field(default_factory=list)
    _trail_bytes: int = 0

    def note(self, rule, what):
        self.broken.append(Broken(rule, what))

    def require(self, holds, rule, what):
        self.counts[f"checks of rule {rule}"] += 1
        if not holds:
            self.note(rule, what)

    def verdict(self):
        if self.broken:
            raise self.broken[0]

    # Readings

    def next_value(self, name):
        self.counts[name] += 1
        step = self.counts[name] % 12_800
        self.sent[name, step] = PULSE.now()
        return step / 128  # exact as a 32-bit float

    def sent_at(self, name, value):
        if not isinstance(value, int | float) or not abs(math.remainder(value, 1 / 128)) < 1e-4:
            return -math.inf
        return self.sent.get((name, round(value * 128)), -math.inf)

    def shown(self, face, name, value, good):
        if good:
            age = PULSE.now() - self.sent_at(name, value)
            self.require(age < STALE_AFTER, 1, f"{face} shows {value} for {name} as Good, and it is {age:.1f} s old")

    # Writes

    def asked(self, ask, face, target):
        ask.face, ask.target, ask.trail_start = face, target, len(self.trail())
        self.asks = [other for other in self.asks if other.closes_at > PULSE.now() - 60] + [ask]
        self.counts["commands"] += 1

    def heard_write(self, watched, request, reply, old_word):
        what = f"{watched.name} was sent Command {request.command} {request.data.hex()}"
        self.require(watched.writable, 2, f"{what}, and is read-only")
        is_word = (request.command, request.data[:1]) == (WRITE_VARIABLE, COMMAND_WORD)
        flipped = old_word ^ int.from_bytes(request.data[1:]) if is_word else 0
        fitting = [a for a in self.asks if a.matches(watched.name, request) and PULSE.now() < a.closes_at]
        self.require(fitting, 6, f"{what}, which nobody is asking for")
        if not fitting:
            return
        ask = next((a for a in reversed(fitting) if not flipped & ~a.mask), fitting[-1])
        self.counts["writes heard"] += 1
        if ask.forbidden_by:
            self.note(ask.forbidden_by, f"{what}, though {ask.path} had to be refused")
        self.require(ask.target is watched, 3, f"{what}, which was meant for the device that it has replaced")
        if is_word:
            word = int.from_bytes(request.data[1:])
            against = flipped & ESD and bool(word & ESD) != ask.value
            self.require(not flipped & ~ask.mask and not against, 7, f"{what} for {ask.path}; it had {old_word:#x}")
        if not ask.urgent:
            self.require(self.records(ask, "Started"), 8, f"{what} before the audit trail had it")
        if reply.response_code != BUSY:
            ask.heard += 1
            self.require(not ask.once or ask.heard == 1, 6, f"{what} again, and it acts each time")
            keeps = ask.once or ask.path.startswith("actions/") or watched.device[ask.path] == ask.value
            ask.landed |= reply.response_code == 0 and keeps

    def answered(self, ask, status):
        ask.status, ask.closes_at = status, min(ask.closes_at, PULSE.now() + GRACE)
        self.counts[f"outcome {status}"] += 1
        if ask.forbidden_by:
            self.require(status.startswith("Bad"), ask.forbidden_by, f"{ask.path} had to be refused, and is {status}")
        elif status == "Good":
            self.require(ask.landed, 5, f"{ask.path} = {ask.value} is Good, and the device does not have it")
        elif ask.once and ask.landed:
            self.require(status == "Uncertain", 6, f"{ask.path} has acted, and its outcome is {status}")

    def nothing_pending(self):
        """The bridge has died, and every command must have died with it."""
        for ask in self.asks:
            ask.closes_at = min(ask.closes_at, PULSE.now() + GRACE)

    # The audit trail, the log and the topics

    def trail(self):
        if self.trail_file.exists():
            with self.trail_file.open("rb") as stream:
                stream.seek(self._trail_bytes)
                lines, end, _ = stream.read().rpartition(b"\n")
            self._trail_bytes += len(lines + end)
            self.require(SECRET.encode() not in lines, 8, "a password is in the audit trail")
            for line in filter(None, lines.split(b"\n")):
                try:
                    self._trail.append(json.loads(line))
                except ValueError:
                    self.counts["audit lines cut short"] += 1
        return self._trail

    def records(self, ask, status):
        wanted = ask.device, ask.path, ask.face, status
        values = (ask.value, "(secret)", None, {})
        return [
            record
            for record in self.trail()[ask.trail_start :]
            if (record["device"], record["path"], record["face"], record["status"]) == wanted
            and (record["new"] in values and record["user"] and record["time"])
        ]

    def logged(self, lines):
        for line in lines:
            self.require(SECRET not in line, 8, "a password is in the log")
            self.require("Traceback" not in line and " CRITICAL " not in line, 9, "\n".join(lines))
            self.require(_LOG_LINE.fullmatch(line), 10, f"this is no line of the bridge's log: {line!r}")

    def published(self, messages):
        for message in messages:
            if message.topic.split("/")[3:4] not in (["set"], ["call"]) and SECRET.encode() in message.payload:
                self.note(8, f"a password is on {message.topic}")
            self.require(_TOPIC.fullmatch(message.topic), 10, f"a device has made the topic {message.topic!r}")
