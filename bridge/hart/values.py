"""HART's data types: floats, packed ASCII, text, dates and times."""

import math
import struct
from datetime import date, time

NAN = bytes.fromhex("7FA00000")
TICKS_PER_SECOND = 32_000
"""HART counts time in 1/32 ms."""

_FLOAT = struct.Struct(">f")


def decode_float(raw: bytes) -> float:
    """The shortest decimal that is the same 32-bit float: 82.1, not 82.0999984741211."""
    exact: float = _FLOAT.unpack(raw)[0]
    if not math.isfinite(exact):
        return exact
    for digits in (6, 7, 8):
        short = float(f"{exact:.{digits}g}")
        try:
            if _FLOAT.pack(short) == raw:
                return short
        except OverflowError:  # rounded up past the largest float
            continue
    return float(f"{exact:.9g}")


def encode_float(value: float) -> bytes:
    if math.isnan(value):
        return NAN
    try:
        return _FLOAT.pack(value)
    except OverflowError:
        raise ValueError(f"{value} does not fit in a 32-bit float") from None


def unpack_ascii(raw: bytes) -> str:
    """Packed ASCII, four characters in three bytes, without its padding."""
    count = len(raw) * 8 // 6
    bits = int.from_bytes(raw) >> (len(raw) * 8 - count * 6)
    codes = (bits >> shift & 0x3F for shift in range(6 * (count - 1), -1, -6))
    text = "".join(chr(code if code & 0x20 else code | 0x40) for code in codes)
    # A field that was never written is all zeros, which spells "@@@@".
    return text.rstrip(" ") if any(raw) else ""


def pack_ascii(text: str, size: int) -> bytes:
    """`text` in `size` bytes of packed ASCII, padded with spaces."""
    count = size * 8 // 6
    if len(text) > count:
        raise ValueError(f"the text has {len(text)} characters, and the device keeps {count}")
    bits = 0
    for character in text.ljust(count):
        if not " " <= character <= "_":
            raise ValueError(f"{character!r} is not in packed ASCII, which has capitals, digits and punctuation only")
        bits = bits << 6 | ord(character) & 0x3F
    return (bits << (size * 8 - count * 6)).to_bytes(size)


def decode_text(raw: bytes) -> str:
    """Latin-1 text up to its first NUL, without padding. Erased memory (0xFF) counts as padding."""
    return raw.partition(b"\0")[0].rstrip(b"\xff ").decode("latin-1")


def encode_text(text: str, size: int, encoding: str = "latin-1", padding: bytes = b"\0") -> bytes:
    if len(text) > size:
        raise ValueError(f"the text has {len(text)} characters, and the device keeps {size}")
    try:
        raw = text.encode(encoding)
    except UnicodeEncodeError:
        raise ValueError(f"the text has a character that {encoding} lacks") from None
    if not text.replace("\xa0", " ").isprintable():
        raise ValueError("the text has a control character")
    return raw.ljust(size, padding)


def decode_date(raw: bytes) -> date | None:
    """Day, month, year since 1900. None for what is no date, such as the common 0/0/1900."""
    try:
        return date(1900 + raw[2], raw[1], raw[0])
    except ValueError:
        return None


def encode_date(value: date) -> bytes:
    if not 1900 <= value.year <= 2155:
        raise ValueError("HART dates run from 1900 to 2155")
    return bytes((value.day, value.month, value.year - 1900))


def decode_time(raw: bytes) -> time | None:
    """The time of day, to the second. None past midnight."""
    seconds = int.from_bytes(raw) // TICKS_PER_SECOND
    return time(seconds // 3600, seconds // 60 % 60, seconds % 60) if seconds < 86_400 else None


def encode_time(value: time) -> bytes:
    return ((value.hour * 3600 + value.minute * 60 + value.second) * TICKS_PER_SECOND).to_bytes(4)
