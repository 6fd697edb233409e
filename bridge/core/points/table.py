"""The point table: the only copy of every value. It lives on the event loop and has no locks."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bridge.core.points.quality import Status
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point


class Reading(NamedTuple):
    value: Value
    """Never NaN or infinite. The last value stays while the quality says that it is not current."""
    quality: Status
    timestamp: float
    """Seconds since the epoch: when the value last arrived, or when its quality last changed.

    A value that a gateway repeats out of its cache has not arrived anew, and keeps its time as it goes stale.
    """
    unit: str | None = None


_Kept = tuple[Value, int, float, str | None]
"""A reading in the table. The garbage collector passes over a plain tuple of plain values, and a plant has millions."""
_STATUSES = {int(status): status for status in Status}
_CODES = {status: code for code, status in _STATUSES.items()}


class Listener:
    """A face's view of the table's changes. These are called on the hot path: they must be quick, and never raise."""

    def points_changed(self, device: "DevicePoints", points: Sequence[Point]) -> None:
        """Value, quality or unit changed. One call covers one reply; a reading that is merely newer makes none."""

    def layout_changed(self, device: "DevicePoints", old: Layout | None) -> None:
        """The device is new (`old` is None) or has other points. Take every reading afresh."""

    def device_replaced(self, device: "DevicePoints") -> None:
        """Another device has taken the place of the one known under this name, perhaps with the same layout."""

    def device_removed(self, device: "DevicePoints") -> None:
        """It has left the configuration."""


class DevicePoints:
    """One device's readings. A bit has none of its own: it is read from its word."""

    def __init__(self, table: "PointTable", name: str, loop: str, writable: bool, layout: Layout, now: float) -> None:
        self.name = name
        self.loop = loop
        self.writable = writable
        self.layout = layout
        self._table = table
        self._readings = _first_readings(layout, now)
        self._changed: dict[Point, None] = {}
        self._recalled = 0
        """A bit for each point whose value is from an earlier run."""
        self.flag_changes = 0
        """Rises whenever a status word or a point that bears on health may have changed."""

    def reading(self, point: Point) -> Reading:
        value, code, timestamp, unit = self._readings[self.layout.index[point.word or point]]
        if point.word:
            value, unit = bool(value >> (point.bit or 0) & 1) if isinstance(value, int) else None, None
        return Reading(value, _STATUSES[code], timestamp, unit)

    def __getitem__(self, path: str) -> Reading:
        return self.reading(self.layout.all_by_path[path])

    def last_read(self, point: Point) -> Value:
        """What the device last said in this run, however long ago."""
        return None if self._recalled >> self.layout.index[point.word or point] & 1 else self.reading(point).value

    def recall(self, point: Point, value: Value, unit: str | None, now: float) -> None:
        """Shows a value of an earlier run. Nothing is built on it."""
        self.set(point, Reading(value, Status.UncertainLastUsableValue, now, unit))
        self._recalled |= 1 << self.layout.index[point]

    def set(self, point: Point, new: Reading) -> None:
        """For the core alone. Listeners hear of it at the next `publish`."""
        index = self.layout.index[point]
        value, code, _, unit = self._readings[index]
        self._readings[index] = _kept(new)
        if value == new.value and code == new.quality and unit == new.unit:
            return
        if self._recalled and new.quality.is_current:
            self._recalled &= ~(1 << index)
        if point.health or point in self.layout.all_bits:
            self.flag_changes += 1
        if index >= len(self.layout.points):
            return  # hidden
        self._changed[point] = None
        bits = self.layout.bits.get(point, ())
        if bits and code == new.quality and isinstance(value, int) and isinstance(new.value, int):
            flipped = value ^ new.value
            bits = [bit for bit in bits if flipped >> (bit.bit or 0) & 1]
        self._changed.update(dict.fromkeys(bits))

    def mark(self, points: Iterable[Point], quality: Status, now: float) -> None:
        """Gives `points` another quality, and keeps their values."""
        for point in points:
            old = self.reading(point)
            if old.quality is not quality:
                self.set(point, Reading(old.value, quality, now, old.unit))

    def publish(self) -> None:
        if self._changed:
            changed, self._changed = list(self._changed), {}
            for listener in self._table.listeners:
                listener.points_changed(self, changed)

    def reshape(self, layout: Layout, now: float) -> None:
        """Takes another layout. Points that it shares with the old one keep their readings."""
        if layout is self.layout:
            return
        self.publish()
        old, readings, recalled = self.layout, _first_readings(layout, now), 0
        for index, point in enumerate(layout.all_points):
            before = old.all_by_path.get(point.path)
            if before and not point.word and (before.source, before.type) == (point.source, point.type):
                readings[index] = _kept(self.reading(before))
                recalled |= (self._recalled >> old.index[before] & 1) << index
        self.layout, self._readings, self._recalled = layout, readings, recalled
        self.flag_changes += 1
        for listener in self._table.listeners:
            listener.layout_changed(self, old)

    def reassign(self, loop: str, writable: bool, layout: Layout, now: float) -> None:
        """Takes the settings of a reloaded configuration."""
        same, self.loop, self.writable = (layout, writable) == (self.layout, self.writable), loop, writable
        if layout is not self.layout:
            self.reshape(layout, now)
        elif not same:
            for listener in self._table.listeners:
                listener.layout_changed(self, layout)

    def announce_replacement(self) -> None:
        for listener in self._table.listeners:
            listener.device_replaced(self)


def _kept(reading: Reading) -> _Kept:
    value, quality, timestamp, unit = reading
    return value, _CODES[quality], timestamp, unit


def _first_readings(layout: Layout, now: float) -> list[_Kept]:
    shared: dict[tuple[bool, str | None], _Kept] = {}
    for key in {(point.readable, point.unit) for point in layout.all_points}:
        quality = Status.BadWaitingForInitialData if key[0] else Status.BadNotReadable
        shared[key] = _kept(Reading(None, quality, now, key[1]))
    return [shared[point.readable, point.unit] for point in layout.all_points]


class PointTable:
    def __init__(self) -> None:
        self.devices: dict[str, DevicePoints] = {}
        self.listeners: tuple[Listener, ...] = ()

    def point_count(self) -> int:
        return sum(len(device.layout.points) for device in self.devices.values())

    def subscribe(self, listener: Listener) -> None:
        """`listener` hears of changes from now on; the devices already here are in `devices`."""
        self.listeners += (listener,)

    def unsubscribe(self, listener: Listener) -> None:
        self.listeners = tuple(other for other in self.listeners if other is not listener)

    def add(self, name: str, loop: str, writable: bool, layout: Layout, now: float) -> DevicePoints:
        device = self.devices[name] = DevicePoints(self, name, loop, writable, layout, now)
        for listener in self.listeners:
            listener.layout_changed(device, None)
        return device

    def remove(self, name: str) -> None:
        device = self.devices.pop(name)
        for listener in self.listeners:
            listener.device_removed(device)
