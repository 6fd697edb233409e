"""What a profile says about a new device. It is worked out once, and shared by all devices of the type."""

from collections import defaultdict
from functools import lru_cache

from bridge.hart import units
from bridge.hart.commands import DYNAMIC, LOOP_CURRENT, PERCENT_OF_RANGE
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.model import Block, Point

ADDITIONAL_STATUS = Block(48)
_STANDARD_READS = frozenset({*range(23), 48, 50, 95})
_BLANK: dict[ValueType, Value] = {
    ValueType.STRING: "",
    ValueType.DATE: "2024-01-15",
    ValueType.TIME: "08:00:00",
    ValueType.DATETIME: "2024-01-15T08:00:00",
}


class Template:
    def __init__(self, layout: Layout) -> None:
        self.profile = layout.profile
        self.points = {point.source: point for point in reversed(layout.points)} | layout.by_path
        """By path and by source."""
        self.variables: dict[int, Point] = {}
        blocks: dict[Block, list[Point]] = defaultdict(list)
        for point in layout.points:
            if point.word:
                continue
            if point.variable is not None and not point.path.startswith("dynamic/"):
                self.variables.setdefault(point.variable, point)
            elif point.block and point.block.command not in _STANDARD_READS:
                blocks[point.block].append(point)
        self.blocks = dict(blocks)
        self.dynamic = self.profile.dynamic or self._guess_dynamic()
        # What Commands 1 to 3 return is computed, unless a dynamic variable is all there is of a value.
        for code in {PERCENT_OF_RANGE, LOOP_CURRENT, *DYNAMIC}.difference(self.dynamic):
            self.variables.pop(code, None)
        for code in set(self.dynamic).intersection(DYNAMIC):
            self.variables.setdefault(code, layout.variables[code][0])
        self.values = {code: _number(first_value(point)) for code, point in self.variables.items()}
        self.units = {code: self.unit_code(point) for code, point in self.variables.items()}
        self.records = {block: self._record(block, points) for block, points in self.blocks.items()}
        self.request_sizes = {block.command: len(block.request) for block in self.blocks}
        self.reads_of = {
            point.write.command: block.command
            for block, points in self.blocks.items()
            for point in points
            if point.write
        }
        """The read command of each family, by its write command."""
        self.variable_writes = {point.write.command for point in self.variables.values() if point.write}
        self.secrets = [point for point in layout.points if point.secret]
        self.status_points = [
            point for point in layout.points if (point.word or point).block == ADDITIONAL_STATUS and point.health
        ]

    def _guess_dynamic(self) -> tuple[int, ...]:
        named = tuple(code for code in DYNAMIC if code in self.variables)
        floats = (code for code, point in self.variables.items() if point.type is ValueType.FLOAT)
        return named or tuple(code for code in floats if code < PERCENT_OF_RANGE)[:4] or DYNAMIC[:1]

    def unit_code(self, point: Point) -> int:
        if point.example_unit is not None:
            return point.example_unit
        own = (code for code, symbol in self.profile.units.items() if symbol == point.unit)
        return next(own, units.unit_code(point.unit))

    def _record(self, block: Block, points: list[Point]) -> bytes:
        ends = [point.end for point in points]
        ends += [point.write.span[1] for point in points if point.write]
        ends += [point.unit_offset + 1 for point in points if point.unit_offset is not None]
        record = block.request.ljust(max(ends), b"\0")
        for point in points:
            record = with_value(record, point, first_value(point))
            if point.unit_offset is not None:
                record = splice(record, point.unit_offset, bytes((self.unit_code(point),)))
        return record


@lru_cache(maxsize=64)
def template_of(layout: Layout) -> Template:
    return Template(layout)


def first_value(point: Point) -> Value:
    """The profile's example, or else the plainest value that the point allows."""
    if point.example is not None:
        return point.example
    if point.type in _BLANK:
        return _BLANK[point.type]
    low = point.minimum if isinstance(point.minimum, int | float) else None
    high = point.maximum if isinstance(point.maximum, int | float) else None
    if point.options:
        return min(number for number in point.options if low is None or number >= low)
    nearest = low if low is not None and low > 0 else high if high is not None and high < 0 else 0
    return float(nearest) if point.type is ValueType.FLOAT else int(nearest)


def _number(value: Value) -> float:
    return value if isinstance(value, int | float) else 0


def splice(record: bytes, offset: int, raw: bytes) -> bytes:
    return record[:offset].ljust(offset, b"\0") + raw + record[offset + len(raw) :]


def with_bit(word: int, bit: int, on: object) -> int:
    return word | 1 << bit if on else word & ~(1 << bit)


def value_in(record: bytes, point: Point) -> Value:
    if len(record) < point.end:
        return None
    if point.bit is not None or point.codec is None:
        return bool(record[point.offset] >> (point.bit or 0) & 1)
    return point.codec.decode(record[point.offset : point.end])


def with_value(record: bytes, point: Point, value: Value) -> bytes:
    if point.bit is not None or point.codec is None:
        byte = record[point.offset] if point.offset < len(record) else 0
        return splice(record, point.offset, bytes((with_bit(byte, point.bit or 0, value),)))
    return splice(record, point.offset, point.codec.encode(value))
