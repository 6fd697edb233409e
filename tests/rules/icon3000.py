"""What the model knows of the ICON3000, and of what a command asks of it. None of it is taken from the profiles."""

import struct
from dataclasses import dataclass, field

WORD, STATUS, SETPOINT, DEAD_BAND, ESD_ACTION, ESD_PERCENT = VARIABLES = 0, 1, 3, 4, 11, 12
RESET = "reset"
OPEN, CLOSE, STOP, ESD, POSITIONER, NO_OPEN, NO_CLOSE, PST, BASELINE, FAIL_SAFE = ALL_BITS = [1 << n for n in range(10)]
AT_LIMIT = {CLOSE: 1 << 0, OPEN: 1 << 1}
TRAVELLING = {CLOSE: 1 << 2, OPEN: 1 << 3}
"""Bits of the status word."""
SAFEGUARDS = STOP | ESD | NO_OPEN | NO_CLOSE | FAIL_SAFE
MOVEMENTS = OPEN | CLOSE | POSITIONER | PST | BASELINE

READS = frozenset({0, 1, 2, 3, 7, 8, 9, 12, 13, 14, 15, 16, 20, 48, 50, 54, 95, 105, 128, *range(130, 147, 2)})
READS |= {*range(148, 163), *range(164, 168)}
ROLES = ["viewer", "operator", "engineer", "service"]
SECRET = "hush1234"
HOSTILE = '=1+#/../"\n<3>forged\x1b[2J'

COMMANDS = "variables/commands"
BITS = {
    "open": OPEN,
    "close": CLOSE,
    "stop": STOP,
    "esd": ESD,
    "enable_positioner": POSITIONER,
    "interlock_open": NO_OPEN,
    "interlock_close": NO_CLOSE,
    "fail_safe": FAIL_SAFE,
}
NUMBERS = {
    "variables/position_request": (SETPOINT, "operator", 0, 100),
    "variables/dead_band": (DEAD_BAND, "engineer", 0.1, 25.5),
    "variables/esd_action": (ESD_ACTION, "engineer", 0, 4),
    "variables/esd_percent": (ESD_PERCENT, "engineer", 0, 100),
}
ARGUMENTS = {"actions/esd": "active", "actions/fail_safe": "active", "actions/set_position": "position"}
WATCHED = {WORD: COMMANDS, STATUS: "variables/status_1"} | {code: path for path, (code, *_) in NUMBERS.items()}


@dataclass(frozen=True, slots=True)
class Intent:
    """A change is (variable, value), or (WORD, bit, level)."""

    kind: str
    """"trip", "safeguard", "release", "movement", "rest", "parameter", "reset" or "secret"."""
    role: str = "operator"
    goal: tuple = ()
    """The changes that Good vouches for."""
    means: frozenset = field(default_factory=frozenset)
    """Those that it may make on the way."""
    in_range: bool = True

    def makes(self, change):
        return change in self.goal or change in self.means

    @property
    def trips(self):
        return self.goal[0][1] if self.kind == "trip" else 0


def _bits(on=0, off=0):
    return frozenset((WORD, bit, level) for bit in ALL_BITS for level, mask in ((True, on), (False, off)) if bit & mask)


def _bit(bit, on):
    goal = ((WORD, bit, on),)
    if on and bit in (ESD, STOP):
        return Intent("trip", goal=goal, means=_bits(off=(OPEN | CLOSE | POSITIONER) * (bit == STOP)))
    if bit & SAFEGUARDS:
        # Stop wipes out a stroke that the module has remembered through the shutdown.
        means = _bits(STOP, STOP) if bit in (ESD, FAIL_SAFE) and not on else _bits()
        return Intent("safeguard" if on else "release", goal=goal, means=means)
    return Intent("movement" if on else "rest", goal=goal)


def intent_of(path, value):
    name = path.rpartition("/")[2]
    if path in NUMBERS:
        code, role, low, high = NUMBERS[path]
        kind = "movement" if code == SETPOINT else "parameter"
        return Intent(kind, role, ((code, value),), in_range=low <= value <= high)
    if path == COMMANDS:
        # It may release the fail-safe, and so pulse Stop.
        goal = tuple((WORD, bit, bool(value & bit)) for bit in ALL_BITS)
        return Intent("movement", goal=goal, means=_bits(STOP))
    if path.startswith(COMMANDS) or name in ("esd", "fail_safe"):
        return _bit(BITS[name], value)
    match name:
        case "open" | "close":
            means = _bits(STOP, OPEN | CLOSE | STOP | POSITIONER)
            return Intent("movement", goal=((WORD, BITS[name], True),), means=means)
        case "stop":
            return Intent("trip", goal=((WORD, STOP, True),), means=_bits(off=OPEN | CLOSE | STOP | POSITIONER))
        case "set_position":
            goal = (SETPOINT, value), (WORD, POSITIONER, True)
            return Intent("movement", goal=goal, means=_bits(off=STOP), in_range=0 <= value <= 100)
        case "partial_stroke_test":
            return Intent("movement", goal=((WORD, PST, True),), means=_bits(off=PST | BASELINE))
        case "reset_device":
            return Intent("reset", "service", ((RESET, None),))
    return Intent("secret")


def written_by(command, data):
    """The variable that a write is for, and its value."""
    if command != 129:
        return RESET if command == 42 else f"Command {command}", None
    whole = data[0] in (WORD, ESD_ACTION)
    return data[0], int.from_bytes(data[1:]) if whole else round(struct.unpack(">f", data[1:])[0], 3)


def has(state, change):
    if change[0] != WORD:
        return state.get(change[0]) == change[1]
    _, bit, level = change
    # The end of travel resets the command that led there.
    return bool(state[WORD] & bit) == level or bool(level and state[STATUS] & AT_LIMIT.get(bit, 0))
