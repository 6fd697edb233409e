"""The wire types that a profile can name: bytes to a point's value, and back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time
from enum import StrEnum
from typing import Any

from bridge.hart import values

Value = bool | int | float | str | None
"""Dates and times are ISO 8601 text without a zone. A float is in the shortest form of its 32 bits."""


class ValueType(StrEnum):
    """A value's type, as the catalogue names it. ENUM and BITS are unsigned integers of up to 32 bits."""

    BOOL = "bool"
    U8 = "u8"
    U16 = "u16"
    U32 = "u32"
    S8 = "s8"
    S16 = "s16"
    S32 = "s32"
    FLOAT = "float"
    ENUM = "enum"
    BITS = "bits"
    STRING = "string"
    DATE = "date"
    TIME = "time"
    DATETIME = "datetime"


WHOLE_NUMBERS = frozenset(map(ValueType, ("u8", "u16", "u32", "s8", "s16", "s32", "enum", "bits")))


@dataclass(frozen=True, slots=True)
class Codec:
    """`decode` takes exactly `size` bytes and never raises. `encode` raises ValueError with the reason."""

    type: ValueType
    size: int
    decode: Callable[[bytes], Value]
    encode: Callable[[Any], bytes]
    either_form: bool = False
    """A small integer in a device variable, which devices send as an integer or as a float."""


INTEGERS = {"u8": 1, "u16": 2, "u24": 3, "u32": 4, "s8": 1, "s16": 2, "s32": 4}
TEXTS = ("ascii", "latin1", "packed")
FLOAT = Codec(ValueType.FLOAT, 4, values.decode_float, values.encode_float)


def integer(name: str, scale: float | None = None) -> Codec:
    size, signed = INTEGERS[name], name.startswith("s")

    def encode(value: int) -> bytes:
        try:
            return value.to_bytes(size, signed=signed)
        except OverflowError:
            raise ValueError(f"it does not fit in the device's {name}") from None

    if scale is None:
        kind = ValueType("u32" if name == "u24" else name)
        return Codec(kind, size, lambda raw: int.from_bytes(raw, signed=signed), encode)

    def encode_scaled(value: float) -> bytes:
        steps = round(value / scale)
        if not math.isclose(steps * scale, value, rel_tol=1e-6):
            raise ValueError(f"the device counts in steps of {scale:g}")
        return encode(steps)

    def decode_scaled(raw: bytes) -> float:
        return values.decode_float(values.encode_float(int.from_bytes(raw, signed=signed) * scale))

    return Codec(ValueType.FLOAT, size, decode_scaled, encode_scaled)


def is_float_form(raw: bytes) -> bool:
    """An integer under 65536 starts with two zero bytes, and no float of 1 or more does."""
    return any(raw[:2])


def _decode_either(raw: bytes) -> int | None:
    if not is_float_form(raw):
        return int.from_bytes(raw)
    number = values.decode_float(raw)
    return int(number) if 0 <= number <= 0xFFFF and number.is_integer() else None


SMALL_INTEGER = Codec(ValueType.U16, 4, _decode_either, lambda value: bytes(2) + integer("u16").encode(value), True)


def text(name: str, size: int, padding: bytes) -> Codec:
    if name == "packed":
        return Codec(ValueType.STRING, size, values.unpack_ascii, lambda value: values.pack_ascii(value, size))
    encoding = "ascii" if name == "ascii" else "latin-1"
    return Codec(ValueType.STRING, size, values.decode_text, lambda v: values.encode_text(v, size, encoding, padding))


def _decode_dmy(raw: bytes) -> date | None:
    try:
        return date(int.from_bytes(raw[2:]), raw[1], raw[0])
    except ValueError:
        return None


def _decode_hms(raw: bytes) -> time | None:
    try:
        return time(raw[0], raw[1], raw[2] if len(raw) > 2 else 0)
    except ValueError:
        return None


_DATES: dict[str, tuple[int, Callable[[bytes], date | None], Callable[[date], bytes]]] = {
    "date": (3, values.decode_date, values.encode_date),
    "dmy": (4, _decode_dmy, lambda day: bytes((day.day, day.month)) + day.year.to_bytes(2)),
}
_TIMES: dict[str, tuple[int, Callable[[bytes], time | None], Callable[[time], bytes]]] = {
    "time": (4, values.decode_time, values.encode_time),
    "hm": (2, _decode_hms, lambda moment: bytes((moment.hour, moment.minute))),
    "hms": (3, _decode_hms, lambda moment: bytes((moment.hour, moment.minute, moment.second))),
}
_DATETIMES = {"datetime": ("date", "time"), "dmy_hm": ("dmy", "hm"), "dmy_hms": ("dmy", "hms")}
CALENDAR = (*_DATES, *_TIMES, *_DATETIMES)


def calendar(name: str, no_date: str | None = None) -> Codec:
    """A date, a time or both. What is no valid date, or is `no_date`, has no value."""
    if name in _DATES:
        size, decode_date, encode_date = _DATES[name]

        def read_date(raw: bytes) -> str | None:
            day = decode_date(raw)
            return day.isoformat() if day and day.isoformat() != no_date else None

        return Codec(ValueType.DATE, size, read_date, lambda value: encode_date(date.fromisoformat(value)))
    if name in _TIMES:
        size, decode_time, encode_time = _TIMES[name]

        def read_time(raw: bytes) -> str | None:
            moment = decode_time(raw)
            return None if moment is None else moment.isoformat()

        return Codec(ValueType.TIME, size, read_time, lambda value: encode_time(time.fromisoformat(value)))
    days, clock = (calendar(part, no_date) for part in _DATETIMES[name])

    def read_both(raw: bytes) -> str | None:
        day, moment = days.decode(raw[: days.size]), clock.decode(raw[days.size :])
        return f"{day}T{moment}" if day and moment else None

    def write_both(value: str) -> bytes:
        moment = datetime.fromisoformat(value)
        return days.encode(moment.date().isoformat()) + clock.encode(moment.time().isoformat())

    return Codec(ValueType.DATETIME, days.size + clock.size, read_both, write_both)
