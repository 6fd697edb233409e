"""Which registers a device has, and what they hold now."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from bridge.core.documents.cells import csv_text
from bridge.core.points.selection import select
from bridge.core.points.table import DevicePoints
from bridge.core.settings import FIRST_LISTED, DeviceSettings
from bridge.profiles.codecs import ValueType
from bridge.profiles.layout import Shape
from bridge.profiles.library import Library
from bridge.profiles.model import Point
from bridge.toml_input import nearest, quote

VALIDITY = 20
"""The first register of the validity bits. They follow the addresses, so that a new point moves no other's bit."""
UNKNOWN = 0xFFFF
_FORMATS = {"float": ">f", "u32": ">I", "s32": ">i", "u16": ">H", "s16": ">h"}
_KINDS = dict.fromkeys((ValueType.BOOL, ValueType.U8, ValueType.U16), "u16") | {ValueType.FLOAT: "float"}
_KINDS |= {ValueType.S8: "s16", ValueType.S16: "s16", ValueType.U32: "u32", ValueType.S32: "s32"}


@dataclass(frozen=True, slots=True)
class Register:
    address: int
    path: str
    kind: str
    name: str = ""
    unit: str | None = None

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(_FORMATS[self.kind]) // 2

    @property
    def validity(self) -> tuple[int, int] | None:
        """A register and a bit, for a listed point."""
        register, bit = divmod(self.address - FIRST_LISTED, 16)
        return (VALIDITY + register, bit) if self.address >= FIRST_LISTED else None


FIXED = (
    *(Register(2 * n, f"dynamic/{key}", "float", key.upper()) for n, key in enumerate(("pv", "sv", "tv", "qv"))),
    Register(8, "dynamic/loop_current", "float", "Loop Current", "mA"),
    Register(10, "link/online", "u16", "Online"),
    Register(11, "status/health", "u16", "Device Health (NE 107)"),
    Register(12, "status/device", "u16", "Device Status"),
)


def _kind_of(point: Point) -> str | None:
    if point.type in (ValueType.ENUM, ValueType.BITS):
        return _KINDS.get(point.codec.type) if point.codec else "u16"
    return _KINDS.get(point.type)


def register_map(settings: DeviceSettings, library: Library) -> tuple[list[Register], list[tuple[str, str]]]:
    """The registers in their order, and the listed paths that have none, each with the reason.

    It follows from the configuration alone, so it is the same whatever answers.
    """
    registers, problems = list(FIXED), []
    names = ([settings.profile] if settings.profile else library.profiles) if settings.modbus_points else []
    layouts = [select(library.layout(Shape(name, 7, 25, tuple(range(244)))), settings) for name in names]  # the largest
    for path, address in sorted(settings.modbus_points.items(), key=lambda item: item[1]):
        points = [layout.by_path[path] for layout in layouts if path in layout.by_path]
        kinds = {_kind_of(point) if point.readable else None for point in points}
        if not points and any(path in layout.all_by_path for layout in layouts):
            problems.append((path, 'it is left out by "include" or "exclude"; let it through'))
        elif not points:
            problems.append(
                (path, f"there is no such point{nearest(path, {p for one in layouts for p in one.by_path})}")
            )
        elif len(kinds) > 1:
            problems.append((path, 'its type depends on the device; set "profile"'))
        elif (kind := kinds.pop()) is None:
            problems.append((path, "it is text, a date or never read, and registers hold numbers and bits"))
        elif address < (before := registers[-1]).end:
            taken = f"{before.address} to {before.end - 1}" if before.end - before.address > 1 else before.address
            problems.append((path, f"{address} overlaps {quote(before.path)}, which has {taken}; move one"))
        else:
            registers.append(Register(address, path, kind, points[0].name, points[0].unit))
    return registers, problems


def read(
    points: DevicePoints, registers: Sequence[Register], start: int, count: int, low_first: bool
) -> list[int] | None:
    """None for addresses past the last register. Those in between that hold nothing are 0."""
    words, stop = [0] * count, start + count
    if stop > max(registers[-1].end, FIRST_LISTED):
        return None
    for register in registers:
        bit = register.validity
        has_bit = bit is not None and start <= bit[0] < stop
        if has_bit or (register.address < stop and start < register.end):
            own, is_valid = _words(points, register)
            for address, word in enumerate(own[::-1] if low_first else own, register.address):
                if start <= address < stop:
                    words[address - start] = word
            if bit and has_bit:
                words[bit[0] - start] |= is_valid << bit[1]
    return words


def _words(points: DevicePoints, register: Register) -> tuple[tuple[int, ...], bool]:
    """High word first, and whether the point is Good."""
    point = points.layout.by_path.get(register.path)
    reading = points.reading(point) if point and _kind_of(point) == register.kind else None
    is_current = reading is not None and reading.quality.is_current
    value = reading.value if reading and isinstance(reading.value, int | float) else None
    if register.kind == "float":
        value = value if is_current and value is not None else math.nan
    elif not (is_current or register.validity):
        value = 0 if register.path == "link/online" else UNKNOWN
    try:
        raw = struct.pack(_FORMATS[register.kind], value or 0)
    except (struct.error, OverflowError):
        raw, value = struct.pack(_FORMATS[register.kind], math.nan if register.kind == "float" else 0), None
    return struct.unpack(f">{len(raw) // 2}H", raw), bool(reading and reading.quality.is_good and value is not None)


def map_csv(devices: Iterable[DeviceSettings], library: Library, word_order: str) -> str:
    def rows() -> Iterator[Sequence[object]]:
        yield [
            "device",
            "unit_id",
            "register",
            "count",
            "type",
            "word_order",
            "path",
            "name",
            "unit",
            "validity_register",
            "validity_bit",
        ]
        for device in (device for device in devices if device.modbus_unit is not None):
            for one in register_map(device, library)[0]:
                size, validity = one.end - one.address, one.validity or ("", "")
                place = [device.name, device.modbus_unit, one.address, size, one.kind, word_order if size > 1 else ""]
                yield [*place, one.path, one.name, one.unit, *validity]

    return csv_text(rows())
