"""Turns the rows of a profile into points."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bridge.hart.commands import FIRST_DEVICE_SPECIFIC
from bridge.profiles import codecs, schema
from bridge.profiles.checking import coerce
from bridge.profiles.codecs import Codec, Value, ValueType
from bridge.profiles.model import Block, Condition, Health, Point, PollClass, Role, Spec, Write
from bridge.profiles.source import Entry, Source, look_up

# The universal and common-practice commands that change the device. A profile that polled one would break the
# promise that a device without `writable = true` is only read.
STANDARD_WRITES = frozenset(
    {6, 17, 18, 19, 22, *range(34, 48), 49, 51, 52, 53, 55, 56, 58, 59, *range(64, 70), 71, 72, 77, 79, 82, 83, 87, 88}
    | {78, 89, 92, 97, 99, 100, 102, 103, 104, 106, 107, 108, 109, 111, 112, 113, *range(116, 120)}
    | {513, 514, 517, 519, 521, 522, *range(524, 528), 530, 531, 533, *range(539, 543), *range(544, 548)}
    | {*range(1152, 1158), *range(1408, 1411)}
)
# The core gives the replies to these a meaning of its own, and 31 only announces a 16-bit command number.
_NO_FAMILY = frozenset({1, 2, 3, 11, 21, 31, 50})
_RESERVED_FOLDERS = ("actions", "set", "call", "result", "meta", "link", "history", "readings")


def check_read(command: int) -> None:
    if command in STANDARD_WRITES:
        raise ValueError(f"Command {command} changes the device, so it cannot be a read")


def health_of(name: str | None) -> Health | None:
    return None if name in (None, "none") else Health[str(name).upper()]


def bit_rows(source: Source, row: schema.ValueRow) -> Mapping[str, schema.BitRow]:
    bits: Mapping[str, schema.BitRow] | str = row.bits or {}
    return look_up(source.bits, bits, "[bits] table").row if isinstance(bits, str) else bits


def spec_of(source: Source, row: schema.ValueRow, family: schema.Family | None = None) -> dict[str, Any]:
    """The fields of a Spec, for a point, an argument or a field."""
    options: Mapping[int, str] | str | None = row.options
    if isinstance(options, str):
        options = look_up(source.options, options, "[options] table").row
    codec = _codec(source, row, family)
    kind = codec.type if codec else ValueType.BOOL
    if options or row.bits:
        if kind not in (ValueType.U8, ValueType.U16, ValueType.U32) or (options and row.bits):
            raise ValueError('"options" or "bits", not both, go with an unsigned integer type such as "u16"')
        kind = ValueType.ENUM if options else ValueType.BITS
    if row.range and (row.min, row.max) != (None, None):
        raise ValueError('give "range", or "min" and "max", but not both')
    plain = Spec(name=row.name, type=kind, codec=codec)
    low, high = (_bound(plain, bound) for bound in row.range or (row.min, row.max))
    if low is not None and high is not None and low > high:
        raise ValueError(f"the range runs backwards: write [{high}, {low}]")
    if options:
        options = {n: text for n, text in options.items() if (low is None or n >= low) and (high is None or n <= high)}
        if not options:
            raise ValueError("the range leaves none of the options")
        coerce(plain, max(options))
    unit = None if row.unit == "device" else row.unit
    return {"name": row.name, "type": kind, "codec": codec, "unit": unit} | {
        "minimum": low,
        "maximum": high,
        "options": options or None,
    }


def _bound(spec: Spec, bound: Value) -> Any:
    if bound is None:
        return None
    if spec.type in (ValueType.DATE, ValueType.TIME, ValueType.DATETIME):
        return coerce(spec, bound)
    if isinstance(bound, bool | str) or bound != bound or abs(bound) > 1e300 or spec.type is ValueType.STRING:
        raise ValueError("a range is two finite numbers, and text has none")
    return bound


def _codec(source: Source, row: schema.ValueRow, family: schema.Family | None) -> Codec | None:
    name = row.type or (family.type if family else None)
    if family and family.read in (9, 33):
        if row.options or (row.bits and name in ("u8", "u16")):
            return codecs.SMALL_INTEGER
        name = name or ("u32" if row.bits else "float")
        if name not in ("float", "u32", "s32"):
            raise ValueError('a device variable has four bytes: its type is "float", "u32" or "s32"')
    if name is None:
        raise ValueError('the key "type" is missing; add it here or to the family')
    if row.scale and name not in codecs.INTEGERS:
        raise ValueError('"scale" goes with an integer type')
    if name in codecs.TEXTS:
        size = row.size or (family.size if family else None)
        if size is None:
            raise ValueError('text needs a "size", in bytes')
        padding = row.padding or (family.padding if family else None)
        return codecs.text(name, size, b" " if padding == "space" else b"\0")
    if name in codecs.CALENDAR:
        return codecs.calendar(name, source.main.device.no_date)
    if name in ("float", "bool"):
        return codecs.FLOAT if name == "float" else None
    return codecs.integer("u8" if name == "unit" else name, row.scale)


def build_points(source: Source, conditions: Mapping[str, Condition]) -> list[Point]:
    """The profile's own points, each word followed by its bits."""
    built: list[tuple[Entry[schema.PointRow], Point]] = []
    for path, entry in source.points.items():
        with source.at(entry.file, *entry.place):
            if entry.row.require or path not in source.built:
                source.built[path] = _point(source, path, entry, conditions)
            built.append((entry, source.built[path]))
    ends: dict[Block | None, int] = {}
    for _, point in built:
        ends[point.block] = max(ends.get(point.block, 0), point.end)
    points = []
    for entry, point in built:
        if point.write and point.block:
            point = replace(point, write=Write(point.write.command, (0, ends[point.block])))
        with source.at(entry.file, *entry.place, "bits"):
            points += [point, *_bits(source, point, entry.row, conditions)]
    return points


def _point(source: Source, path: str, entry: Entry[schema.PointRow], conditions: Mapping[str, Condition]) -> Point:
    row, family = entry.row, entry.family
    assert family
    check_read(family.read)
    if family.read in _NO_FAMILY:
        raise ValueError(f"the bridge uses Command {family.read} itself, so it cannot be a family's read")
    _check_keys(row)
    if path.partition("/")[0] in _RESERVED_FOLDERS:
        raise ValueError(f'a path cannot start with {", ".join(_RESERVED_FOLDERS)}; change the family\'s "path"')
    if row.role and (family.write is None or row.role is Role.VIEWER):
        raise ValueError('a point with a "role" needs a family with a "write" command, and a viewer only reads')
    hidden = row.write_only or row.secret
    if row.write_only and not row.role:
        raise ValueError('a point that is never read needs a "role" that may write it')
    flag: dict[str, Any] = {"name": row.name, "type": ValueType.BOOL}
    spec = spec_of(source, row, family) if row.bit is None else flag
    is_variable = family.read in (9, 33)
    point = Point(
        **spec,
        **(_variable_place(row, family) if is_variable else _block_place(row, family, spec.get("codec"))),
        path=path,
        role=row.role,
        readable=not hidden,
        secret=row.secret,
        restore=row.restore
        and row.role in (Role.ENGINEER, Role.SERVICE)
        and not (hidden or row.once or row.polling_address),
        setting=_is_setting(row, family),
        poll=None if hidden else row.poll or family.poll or _default_poll(family),
        health=None if row.bit is None else health_of(row.health),
        alarm=None if row.bit is None or row.alarm == "none" else row.alarm,
        device_unit=row.unit == "device",
        write=Write(family.write, code=family.write_code) if row.role and family.write else None,
        level=family.level if row.level is None else row.level,
        require=tuple(look_up(conditions, name, "condition") for name in row.require),
        once=row.once,
        tolerance=row.tolerance,
        resolution=row.resolution,
        locates="address" if row.polling_address else None,
        example_unit=row.example_unit,
    )
    if point.resolution and point.type is not ValueType.FLOAT:
        raise ValueError('"resolution" goes with a float')
    if point.locates and not (point.type is ValueType.U8 and point.role):
        raise ValueError('"polling_address" goes with a "u8" that has a "role"')
    if point.device_unit and not (is_variable or family.unit_byte):
        raise ValueError('unit = "device" needs "unit_byte" in the family')
    if hidden and point.write and point.block and (point.offset > len(point.block.request) or not point.codec):
        raise ValueError("it is never read, so its write can hold nothing but its code and its value")
    return point if row.example is None else replace(point, example=coerce(point, row.example))


def _is_setting(row: schema.PointRow, family: schema.Family) -> bool:
    """A value with a tolerance runs on by itself, as a clock or a totalizer does."""
    if row.write_only or row.secret or row.setting is not None:
        return bool(row.setting)
    is_kept = row.role in (Role.ENGINEER, Role.SERVICE) and not (row.once or row.tolerance)
    return is_kept and (row.restore or row.polling_address or family.settings)


def _check_keys(row: schema.PointRow) -> None:
    """Refuses keys that would be without effect, or would give a secret away."""
    given = row.model_fields_set
    if row.secret and (clash := given & {"example", "bits", "bit"}):
        raise ValueError(f'a secret cannot have "{min(clash)}"')
    if row.setting and (row.secret or row.write_only):
        raise ValueError('it is never read, so it cannot have "setting = true"')
    if row.bit is not None and (clash := given & {"options", "bits", "range", "min", "max", "scale", "size", "unit"}):
        raise ValueError(f'a Boolean cannot have "{min(clash)}"')
    if row.bit is None and not row.bits and (clash := given & {"health", "alarm"}):
        raise ValueError(f'"{min(clash)}" goes with "bit" or "bits"')


def _default_poll(family: schema.Family) -> PollClass:
    return PollClass.NORMAL if family.read in (9, 33, 48) else PollClass.SWEEP


def _variable_place(row: schema.PointRow, family: schema.Family) -> dict[str, Any]:
    if row.code is None or row.code > 249 or row.bit is not None or row.offset is not None or row.type == "bool":
        raise ValueError('a device variable has a "code" from 0 to 249, and neither "offset" nor "bit"')
    if family.write not in (None, 79) and (family.write or 0) < FIRST_DEVICE_SPECIFIC:
        raise ValueError("device variables are written with Command 79 or a device-specific command")
    return {"variable": row.code, "source": f"dv:{row.code}"}


def _block_place(row: schema.PointRow, family: schema.Family, codec: Codec | None) -> dict[str, Any]:
    if (row.bit is None) == (codec is None) or (row.bit is not None and row.offset is None):
        raise ValueError('a Boolean needs both "offset" and "bit"')
    if family.read == 48 and row.code is not None:
        raise ValueError('Command 48 takes no "code"; give the byte as "offset"')
    request = b"" if row.code is None else bytes((row.code,))
    offset = len(request) + (family.unit_byte == "before") if row.offset is None else row.offset
    end = offset + (codec.size if codec else 1)
    if offset < len(request) + (family.unit_byte == "before") or end > 253:
        raise ValueError('"offset" counts from the start of the reply, code and unit included, and a reply ends at 253')
    source = f"{family.read}:{offset if row.code is None else row.code}" + ("" if row.bit is None else f".{row.bit}")
    unit_offset = {"before": offset - 1, "after": end, None: None}[family.unit_byte]
    place = {"block": Block(family.read, request), "offset": offset, "bit": row.bit, "unit_offset": unit_offset}
    return {**place, "source": source}


def _bits(source: Source, word: Point, row: schema.PointRow, conditions: Mapping[str, Condition]) -> Iterator[Point]:
    width = 16 if word.codec is codecs.SMALL_INTEGER else 8 * (word.end - word.offset)
    taken: dict[int, str] = {}
    rows = bit_rows(source, row)

    def mask(keys: list[str], own: str) -> int:
        if own in keys:
            raise ValueError(f'{own}: "clears" and "suspends" name other bits of the word')
        return sum({1 << look_up(rows, key, "bit").bit for key in keys})

    for key, bit in rows.items():
        if bit.mode and not bit.witness:
            raise ValueError(f'{key}: "mode" needs a "witness"')
        if bit.suspends and not any(other.cancels for other in rows.values()):
            raise ValueError(f'{key}: "suspends" needs a bit with "cancels" in the word, to end the stroke with')
        if bit.bit >= width or taken.setdefault(bit.bit, key) != key:
            raise ValueError(f"{key}: bit {bit.bit} is there twice, or beyond the word's {width} bits")
        alarm = bit.alarm or row.alarm
        yield Point(
            path=f"{word.path}/{key}",
            name=bit.name,
            type=ValueType.BOOL,
            source=_bit_source(word, bit.bit),
            word=word,
            bit=bit.bit,
            role=word.role,
            readable=word.readable,
            poll=word.poll,
            level=word.level,
            health=health_of(bit.health or row.health),
            alarm=None if alarm == "none" else alarm,
            require=tuple(look_up(conditions, name, "condition") for name in bit.require),
            settled_by=bit.settled_by,
            witness=bit.witness,
            protected=bit.protected,
            urgent=bit.urgent,
            cancels=bit.cancels,
            safeguard=bit.safeguard or bit.protected or bit.urgent or bit.cancels,
            mode=bit.mode,
            clears=mask(bit.clears, key),
            suspends=mask(bit.suspends, key),
            warn_unless=tuple(tuple(look_up(conditions, n, "condition") for n in one) for one in bit.warn_unless),
        )


def _bit_source(word: Point, bit: int) -> str:
    if word.block and not word.block.request:
        # Such a record's manual counts in bytes, and a word's lowest bits are in its last one.
        return f"{word.block.command}:{word.end - 1 - bit // 8}.{bit % 8}"
    return f"{word.source}.{bit}"
