"""A device's parameters at one moment, and how two such sets differ."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bridge.core.documents import values
from bridge.core.documents.cells import Plain, csv_text, guard
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point, Profile

FORMAT = 1
KIND = "parameters"
ABOUT = "export/"
"""In CSV, the folder of the rows that describe the file itself."""
_FOLDERS = ("identity/", "range/", "parameters/")


@dataclass(frozen=True, slots=True)
class Entry:
    value: Value
    """None if it is not known."""
    unit: str | None = None
    quality: str = Status.Good.name


@dataclass(frozen=True, slots=True)
class ParameterSet:
    device: str
    time: str
    layout: Layout
    entries: Mapping[str, Entry]

    def identity(self, key: str) -> Value:
        entry = self.entries.get(f"identity/{key}")
        return entry.value if entry else None


@dataclass(frozen=True, slots=True)
class Difference:
    point: Point
    first: Entry
    second: Entry


def parameters_of(layout: Layout) -> list[Point]:
    """A word stands for its bits. A password cannot be read."""
    kept = (point for point in layout.points if point.restore or point.path.startswith(_FOLDERS))
    return [point for point in kept if point.readable and not point.word]


def entry_of(reading: Reading) -> Entry:
    return Entry(None if reading.quality.is_bad else reading.value, reading.unit, reading.quality.name)


def set_of(device: str, layout: Layout, readings: Mapping[str, Reading]) -> ParameterSet:
    entries = {path: entry_of(reading) for path, reading in readings.items()}
    return ParameterSet(device, values.iso_time(time.time()), layout, entries)


def same_value(one: Value, other: Value) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float) and float in (type(one), type(other)):
        return math.isclose(one, other, rel_tol=3e-7)  # what a conversion of units leaves of 32 bits
    return one == other


def is_same(one: Entry, other: Entry) -> bool:
    return same_value(one.value, other.value) and (one.value is None or values.same_symbol(one.unit, other.unit))


def differences(points: Iterable[Point], first: ParameterSet, second: ParameterSet) -> list[Difference]:
    """Of the points that both sets have."""
    pairs = ((point, first.entries.get(point.path), second.entries.get(point.path)) for point in points)
    return [Difference(point, one, other) for point, one, other in pairs if one and other and not is_same(one, other)]


def other_profile(one: Profile, other: Profile) -> str | None:
    """A profile that only adds names leaves the parameters as the generic one has them."""
    fits = one.name == other.name or (one.is_explored and other.is_explored)
    return None if fits else f"the profiles are {one.name} and {other.name}"


def mismatch(first: ParameterSet, second: ParameterSet) -> str | None:
    """Why one set does not fit the other's kind of device."""
    if why := other_profile(first.layout.profile, second.layout.profile):
        return why
    for key in ("device_type", "device_revision"):
        if first.identity(key) != second.identity(key):
            return f"the {key.replace('_', ' ')}s are {first.identity(key)} and {second.identity(key)}"
    return None


def as_json(saved: ParameterSet) -> dict[str, object]:
    def row(point: Point, entry: Entry) -> dict[str, object]:
        optional = {"text": values.label_of(point, entry.value), "unit": entry.unit}
        shown = {key: text for key, text in optional.items() if text is not None}
        rest = {"quality": entry.quality, "restore": point.restore}
        return {"path": point.path, "name": point.name, "value": entry.value, **shown, **rest}

    rows = [row(saved.layout.by_path[path], entry) for path, entry in saved.entries.items()]
    return {"format": FORMAT, "kind": KIND, "device": saved.device, "time": saved.time, "points": rows}


def as_csv(saved: ParameterSet) -> str:
    rows: list[list[object]] = [["path", "name", "value", "unit", "quality", "restore"]]
    about = {"format": FORMAT, "kind": KIND, "device": saved.device, "time": saved.time}
    rows += ([ABOUT + key, "", value, "", "", "no"] for key, value in about.items())
    for path, entry in saved.entries.items():
        point, value = saved.layout.by_path[path], entry.value
        cell = Plain(guard(value, exact=True)) if isinstance(value, str) else values.spell(point, value)
        is_number = isinstance(value, int | float) and not point.options
        restore = "yes" if point.restore else "no"
        rows.append([path, point.name, Plain(cell) if is_number else cell, entry.unit, entry.quality, restore])
    return csv_text(rows)
