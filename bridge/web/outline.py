"""The points of a layout that the page singles out, and the state of a device that they tell."""

import secrets
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from bridge.core.points.table import DevicePoints, Reading
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.model import Health, Point, PollClass

MAX_TRENDED = 8


@dataclass(frozen=True, slots=True)
class Outline:
    token: str
    """Differs from that of every other layout, also after a restart."""
    alarms: tuple[Point, ...]
    trended: tuple[Point, ...]
    """The first is the device's main value."""


_outlines: WeakKeyDictionary[Layout, Outline] = WeakKeyDictionary()


def outline(layout: Layout) -> Outline:
    if layout not in _outlines:
        shown = [point for point in layout.points if point.readable and not point.secret]
        fast = [point for point in shown if point.poll is PollClass.FAST and point.type is ValueType.FLOAT]
        # The dynamic variables repeat a profile's own, under names that say less.
        trended = [point for point in fast if not point.path.startswith("dynamic/")] or fast
        alarms = tuple(point for point in shown if point.alarm)
        _outlines[layout] = Outline(secrets.token_hex(8), alarms, tuple(trended[:MAX_TRENDED]))
    return _outlines[layout]


def is_current(reading: Reading) -> bool:
    return reading.quality.is_current


def last_value(device: DevicePoints, path: str) -> Value:
    """None also where the device has no such point."""
    return device[path].value if path in device.layout.all_by_path else None


def health(device: DevicePoints) -> Health | None:
    """None unless it is known now."""
    reading = device["status/health"]
    return Health(reading.value) if is_current(reading) and isinstance(reading.value, int) else None


def active_alarms(device: DevicePoints) -> list[Point]:
    """Alarms and warnings."""
    readings = ((point, device.reading(point)) for point in outline(device.layout).alarms)
    return [point for point, reading in readings if reading.value and not reading.quality.is_bad]
