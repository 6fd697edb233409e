"""What a command's bytes mean on a device type, as far as its profile knows. Nothing is taken for a read on a guess."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from bridge.hart.subdevices import SEND_TO_SUBDEVICE
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Action, Point, Profile, Role, Step
from bridge.profiles.safety import reads_of

STANDARD_READS = frozenset(
    {0, 1, 2, 3, 7, 8, 9, 11, 12, 13, 14, 15, 16, 20, 21, 48}
    | {33, 50, 54, 57, 60, 61, 62, 63, 70, 76, 80, 81, 90, 91, 95, 105, 110}
)
"""The universal ones, and those of common practice."""
_CARRIERS = (31, SEND_TO_SUBDEVICE)
"""Either has another command inside, which would pass unseen."""
_BY_SLOTS, _WRITE_VARIABLE = (9, 33), 79


@dataclass(frozen=True, slots=True)
class Meaning:
    """A read, a write of `values`, an `action` or one of its steps, or else a command that nobody knows."""

    role: Role | None
    """That which it needs; None if it never passes."""
    is_read: bool = False
    values: Mapping[Point, Value] = field(default_factory=dict)
    units: Mapping[Point, int] = field(default_factory=dict)
    """The codes that have come with them."""
    action: Action | None = None
    arguments: Mapping[str, Value] = field(default_factory=dict)
    objection: str = ""
    """Why it cannot pass as it is."""
    trips: tuple[Point, ...] = ()
    """The urgent bits that it sets, the protected one first."""


PASSWORD_READ = Meaning(None, objection="it would return a password")


def meaning_of(layout: Layout, command: int, data: bytes) -> Meaning:
    if command in _CARRIERS:
        return Meaning(None, objection=f"Command {command} carries another command; send that one itself")
    if command in _reads(layout):
        return PASSWORD_READ if reads_secret([layout.profile], command, data) else Meaning(Role.VIEWER, is_read=True)
    if points := [point for point in layout.written.get(command, ()) if data.startswith(selector(point))]:
        return _write(layout, points, data)
    return _action(layout, command, data) or Meaning(Role.SERVICE)


def selector(point: Point) -> bytes:
    """What its requests start with."""
    return point.block.request if point.block else bytes((point.variable or 0,))


def _asks_for(point: Point, command: int, data: bytes) -> bool:
    if point.block is None:
        return command in _BY_SLOTS and point.variable is not None and point.variable in data
    return command == point.block.command and (data.startswith(selector(point)) or selector(point).startswith(data))


def reads_secret(profiles: Iterable[Profile], command: int, data: bytes) -> bool:
    return any(_asks_for(point, command, data) for profile in profiles for point in _secrets(profile))


def bytes_before_secret(profiles: Iterable[Profile], command: int, data: bytes) -> int | None:
    """None unless this writes a password on one of these types."""
    for point in (point for profile in profiles for point in _secrets(profile)):
        if point.write and point.write.command == command and data.startswith(selector(point)):
            return len(selector(point))
    return None


@lru_cache(maxsize=256)
def _secrets(profile: Profile) -> tuple[Point, ...]:
    return tuple(point for point in profile.points if point.secret)


@lru_cache(maxsize=256)
def _reads(layout: Layout) -> frozenset[int]:
    """A profile may give a standard number to something that acts."""
    uploads = (read.command for action in layout.actions.values() for read in reads_of(action))
    families = (point.block.command for point in layout.all_points if point.block and point.readable)
    sent = (step.send[0] for action in layout.actions.values() for step in action.steps if step.send)
    return STANDARD_READS.union(uploads, families).difference(layout.written, sent)


def _write(layout: Layout, points: list[Point], data: bytes) -> Meaning:
    role = max((point.role for point in points if point.role), key=list(Role).index)
    values, units = dict[Point, Value](), dict[Point, int]()
    for point in points:
        assert point.write
        is_standard = point.write.command == _WRITE_VARIABLE
        start = point.offset - point.write.span[0] if point.block else 3 if is_standard else 1
        raw = data[start : start + (size := point.codec.size if point.codec else 1)]
        if len(raw) < size:
            return Meaning(role, values={point: None}, objection=f"it is too short to hold {point.path}")
        if is_standard and data[1] != point.write.code:
            return Meaning(role, values={point: None}, objection=f"its second byte must be {point.write.code}")
        values[point] = point.codec.decode(raw) if point.codec else bool(raw[0] & point.mask)
        unit_at = 2 if is_standard else -1 if point.unit_offset is None else point.unit_offset - point.write.span[0]
        if point.device_unit and 0 <= unit_at < len(data):
            units[point] = data[unit_at]
    words = ((value, layout.all_bits.get(word, ())) for word, value in values.items() if isinstance(value, int))
    trips = (bit for value, bits in words for bit in bits if value & bit.mask and (bit.urgent or bit.cancels))
    return Meaning(role, values=values, units=units, trips=tuple(sorted(trips, key=lambda bit: not bit.protected)))


def _action(layout: Layout, command: int, data: bytes) -> Meaning | None:
    """One whose request is these very bytes goes before one that would take them as its arguments."""
    found = []
    for action in layout.actions.values():
        if action.upload and action.upload.select and action.upload.select.command == command:
            found.append(Meaning(action.role, action=action))
        for step in action.steps:
            if step.send and step.send[0] == command:
                found += filter(None, [_step(action, step, data)])
    return min(found, key=lambda meaning: (bool(meaning.objection), len(meaning.arguments)), default=None)


def _step(action: Action, step: Step, data: bytes) -> Meaning | None:
    assert step.send
    codecs, arguments = {argument.key: argument.codec for argument in action.arguments}, {}
    for item in step.send[1]:
        codec = codecs[item] if isinstance(item, str) else None
        if len(data) < (size := codec.size if codec else 1):
            return Meaning(action.role, action=action, objection=f"it is too short for {action.key}")
        if codec:
            arguments[str(item)] = codec.decode(data[:size])
        elif data[0] != item:
            return None
        data = data[size:]
    return Meaning(action.role, action=action, arguments=arguments)
