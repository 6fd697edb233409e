"""Whether a device already has what a command asks for, judged by the point table without using the line."""

import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from functools import lru_cache

from bridge.core.points.read_list import key_of
from bridge.core.polling.device import Device
from bridge.core.writing.queueing.intent import Intent, Kind
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.model import Condition, Point

ANY_TIME = -math.inf
_COMING_TO_REST = 2.0


def known(device: Device, point: Point, since: float = ANY_TIME) -> Value:
    """The point's value, if it is Good and was read after `since`, and after every write and restart. Else None."""
    key = key_of(point)
    if key is None or not point.readable or (point.word or point) not in device.layout.index:
        return None
    reading = device.points.reading(point)
    is_current = reading.quality.is_good and device.plan.read_at(key) > max(since, device.changes.last_change(key))
    return reading.value if is_current else None


def holds(device: Device, condition: Condition, since: float = ANY_TIME) -> bool | None:
    """None if that is not known."""
    values = [known(device, point, since) for point in subjects(device, [condition])]
    if any(value is not None and (value in condition.values) != condition.negated for value in values):
        return True
    return None if None in values else False


def is_available(device: Device, bit: Point) -> bool:
    """Whether none of the bit's conditions failed when it was last read, however long ago."""

    def may_hold(condition: Condition) -> bool:
        values = [device.points.last_read(point) for point in subjects(device, [condition])]
        return any(value is None or (value in condition.values) != condition.negated for value in values)

    return all(map(may_hold, bit.require))


def subjects(device: Device, conditions: Iterable[Condition]) -> list[Point]:
    return [device.layout.all_by_path[path] for condition in conditions for path in condition.paths]


def stands(device: Device, intent: Intent, since: float = ANY_TIME, repeated: bool = True) -> bool:
    """Whether the command would be Good and change nothing."""
    return (
        bool(intent.sets)
        and device.life.is_verified
        and not may_be_undone(device, intent)
        and has_values(device, intent.sets, since, repeated)
        and all(holds(device, condition, since) for condition in intent.require)
    )


def may_be_undone(device: Device, intent: Intent) -> bool:
    """A trip is not taken to stand while an earlier write, perhaps its release, has yet to show."""
    now = device.loop.now()
    coming = {bit: device.changes.on_its_way(bit.word, now) for bit, on in intent.sets.items() if on and bit.word}
    return intent.kind is Kind.TRIP and any(word is not None and not word & bit.mask for bit, word in coming.items())


def has_values(device: Device, values: Mapping[Point, Value], since: float = ANY_TIME, repeated: bool = True) -> bool:
    """`repeated` says that the device has been given these very values, and has made of them what it would."""
    return all(_has(device, point, value, since, repeated) for point, value in values.items())


def evidence(device: Device, intent: Intent) -> Iterator[Point]:
    """The readings that `stands` goes by."""
    yield from (point for point in intent.sets if point.readable)
    yield from (device.layout.all_by_path[bit.witness] for bit in intent.sets if bit.witness and not bit.readable)
    yield from subjects(device, intent.require)


def _has(device: Device, point: Point, value: Value, since: float, repeated: bool) -> bool:
    def sign(path: str | None) -> Value:
        return known(device, device.layout.all_by_path[path], since) if path else None

    if repeated and value is True and sign(point.settled_by):
        return True  # Open at the open limit
    if point.readable:
        found = known(device, point, since)
        if found is None or point.tolerance or _is_belied(device, point, value):
            return False
        return agrees(point, value, found) if repeated else found == value
    if point.word is None:
        return repeated and device.changes.last_written(point) == value
    word = device.memory.words.get(point.word.path)
    if word is None or bool(word & point.mask) != value or (value and not repeated):
        return False
    if point.witness and (value or point.safeguard or (point.mode and is_available(device, point))):
        return sign(point.witness) is value
    return not value or (device.changes.last_written(point.word) == word and not _moves_despite(device, point, word))


def _moves_despite(device: Device, stop: Point, word: int) -> bool:
    """Stop has no witness, but a stroke that shows after it, and is no safeguard's doing, says that it has gone."""
    key, bits = key_of(stop), device.layout.all_bits[stop.word or stop]
    if key is None or any(bit.suspends and word & bit.mask for bit in bits):
        return False
    signs = (device.layout.all_by_path[bit.witness] for bit in bits if bit.witness and bit.mask & stop.clears)
    return any(known(device, sign, device.changes.last_change(key) + _COMING_TO_REST) for sign in signs)


def _is_belied(device: Device, bit: Point, value: Value) -> bool:
    """The status, which is read far more often than the word, shows that a safeguard has gone."""
    key = key_of(bit)
    if not (value and bit.safeguard and bit.witness) or key is None:
        return False
    return known(device, device.layout.all_by_path[bit.witness], device.plan.read_at(key)) is False


def agrees(point: Point, wanted: Value, found: Value) -> bool:
    """Whether `found` is what a device has after it has taken `wanted`."""
    if isinstance(wanted, float) and isinstance(found, float):
        kept = [wanted]
        if step := point.resolution:
            # A device may round or cut off. What lies on its grid already must come back as it is.
            steps = round(wanted / step, 3)
            kept += [math.floor(steps) * step, math.ceil(steps) * step]
        return any(math.isclose(one, found, rel_tol=point.precision, abs_tol=point.tolerance) for one in kept)
    if point.tolerance and isinstance(wanted, str) and isinstance(found, str) and point.type is not ValueType.STRING:
        day = "2000-01-01T" if point.type is ValueType.TIME else ""
        apart = (datetime.fromisoformat(day + found) - datetime.fromisoformat(day + wanted)).total_seconds()
        return min(abs(apart), apart % 86_400 if day else math.inf) <= point.tolerance
    if isinstance(wanted, int) and isinstance(found, int):
        return abs(wanted - found) <= point.tolerance
    return wanted == found


def warning(device: Device, intent: Intent) -> str:
    """Why a safeguard that the device has taken will not do its job, as far as is known."""
    failing = (group for group in intent.warn_unless if all(holds(device, one) is False for one in group))
    return " ".join(group[-1].reason for group in failing)


def idle_safeguards(device: Device) -> str:
    """The same, for the safeguards that the status shows as standing."""
    by_path = device.layout.all_by_path
    shown = (bit for bit in _warning_bits(device.layout) if known(device, by_path[bit.witness or bit.path]))
    texts = ((bit, warning(device, Intent(warn_unless=bit.warn_unless))) for bit in shown)
    return " ".join(f"{bit.name} is set, but {text}" for bit, text in texts if text)


@lru_cache(maxsize=256)
def _warning_bits(layout: Layout) -> list[Point]:
    return [point for point in layout.all_points if point.warn_unless]
