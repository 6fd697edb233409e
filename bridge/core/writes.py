"""Gives a point a value: builds the request, sends it and reads it back."""

import math
from collections.abc import Mapping
from datetime import datetime

from bridge.core.command import Command, Overtaken, unknown
from bridge.core.outcome import Refusal
from bridge.core.quality import Status
from bridge.core.schedule import key_of
from bridge.core.witness import remembered_word
from bridge.hart import status, units
from bridge.hart.values import encode_float
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.model import Point
from bridge.toml_input import quote

_TRIES = 3
_READ_BACKS = 3
_SETTLE = 0.3
"""Seconds for a bus card to hand a value to the device behind it."""
_STANDARD_VARIABLE_WRITE = 79


def bits_of(command: Command, word: Point, value: int) -> dict[Point, bool]:
    """A write of a whole word, as one of each of its bits."""
    bits = {bit: bool(value & bit.mask) for bit in command.device.layout.all_bits[word]}
    if stray := value & ~sum(bit.mask for bit in bits):
        raise Refusal(Status.BadOutOfRange, f"the bits 0x{stray:X} are not defined; leave them clear")
    return bits


async def write_value(command: Command, point: Point, value: Value, skip_same: bool = False) -> None:
    """Writes a point that is not a bit word."""
    if skip_same and point.readable:
        await command.read([point])
        if _agrees(point, value, command.value(point)):
            return
    for _ in range(_TRIES):
        try:
            await _send(command, point, value)
            break
        except Overtaken:
            continue
    else:
        raise _contested(point)
    if point.readable:
        for _ in range(_READ_BACKS):
            if _agrees(point, value, found := await _read_back(command, point)):
                return
            await command.pause(_SETTLE)
        raise _not_kept(f"it reads back {quote(found)}")


async def write_bits(
    command: Command, word: Point, bits: Mapping[Point, bool], skip_same: bool = False, whole: bool = False
) -> None:
    """Changes `bits` and keeps the rest of their word. `whole` says that they come from a write of the word."""
    for _ in range(_TRIES):
        old = await _current(command, word, bits, whole)
        new = old & ~sum(bit.mask for bit in bits) | sum(bit.mask for bit, value in bits.items() if value)
        if guarded := [bit for bit in bits if whole and bit.protected and (old ^ new) & bit.mask]:
            why = f"that would change {guarded[0].path}. Write that bit by itself, or keep it as it is."
            raise Refusal(Status.BadRequestNotAllowed, why)
        if skip_same and new == old:
            return
        try:
            echo = await _send(command, word, new, built_on_read=True)
            break
        except Overtaken:
            continue
    else:
        raise _contested(word)
    if not word.readable:
        kept = word.codec.decode(echo[1:5]) if word.codec and word.variable is not None and len(echo) == 5 else new
        command.device.memory.keep_word(word.path, kept)
        if dropped := _differing(bits, kept):
            raise _not_kept(f"it has dropped {dropped[0].path}")
        return
    for _ in range(_READ_BACKS):
        dropped = _differing(bits, await _read_back(command, word))
        if not dropped or await _have_settled(command, dropped, bits):
            return
        await command.pause(_SETTLE)
    raise _not_kept(f"{dropped[0].path} reads back {quote(not bits[dropped[0]])}")


def _differing(bits: Mapping[Point, bool], word: object) -> list[Point]:
    return [bit for bit, value in bits.items() if not isinstance(word, int) or bool(word & bit.mask) != value]


async def _have_settled(command: Command, dropped: list[Point], bits: Mapping[Point, bool]) -> bool:
    """Whether the bits are clear because the device has finished with them, as Open is at the open limit."""
    if not all(bit.settled_by and bits[bit] for bit in dropped):
        return False
    signs = [command.device.layout.all_by_path[bit.settled_by or ""] for bit in dropped]
    return all([await _read_back(command, sign) for sign in signs])


async def _current(command: Command, word: Point, bits: Mapping[Point, bool], whole: bool) -> int:
    key = key_of(word)
    assert key is not None
    if not word.readable:
        return await remembered_word(command, word, bits, whole)
    if not command.has_just_read(key):
        await command.read([word])
    value = command.value(word)
    assert isinstance(value, int)
    return value


async def _send(command: Command, point: Point, value: Value, built_on_read: bool = False) -> bytes:
    """Returns the data of the reply."""
    key, write = key_of(point), point.write
    assert key is not None
    assert write
    if isinstance(key, int):
        selector, data = bytes((key,)), await _variable_request(command, point, value)
    else:
        start, end = write.span
        record = bytearray(key.request.ljust(end, b"\0"))
        shares = len(command.device.layout.blocks.get(key, ())) > 1
        if max(start, len(key.request)) < point.offset or point.end < end or (shares and not point.codec):
            record, built_on_read = await _record(command, point, end), True
        if point.codec:
            record[point.offset : point.end] = point.codec.encode(value)
        else:
            record[point.offset] = record[point.offset] & ~point.mask | (point.mask if value else 0)
        selector, data = key.request, bytes(record[start:end])
    reply = await command.send(write.command, data, selector, not point.once, key if built_on_read else None)
    return reply.data


async def _record(command: Command, point: Point, length: int) -> bytearray:
    data = await command.read([point])
    if len(data) < length:
        raise Refusal(Status.BadUnknownResponse, f"the record has {len(data)} bytes, and its write needs {length}")
    return bytearray(data)


async def _variable_request(command: Command, point: Point, value: Value) -> bytes:
    device = command.device
    assert point.codec and point.write and point.variable is not None
    raw = point.codec.encode(value)
    if point.codec.either_form and isinstance(value, int):
        shown = device.readings.enums_are_floats
        default = device.layout.profile.enum_encoding if shown is None else "float" if shown else "integer"
        raw = encode_float(value) if (device.settings.enum_encoding or default) == "float" else raw
    if point.write.command != _STANDARD_VARIABLE_WRITE:
        return bytes((point.variable,)) + raw
    if point.device_unit and point.readable:
        await command.read([point])
    unit = device.readings.unit_codes.get(point.variable, units.unit_code(point.unit))
    return bytes((point.variable, point.write.code, unit)) + raw + bytes((status.VARIABLE_GOOD,))


async def _read_back(command: Command, point: Point) -> object:
    """The write is out, so nothing that goes wrong now says that the device lacks the value."""
    tidying, command.tidying = command.tidying, True
    try:
        await command.read([point], with_fast=True)
        return command.value(point)
    except Refusal as refusal:
        raise unknown(f"the device accepted the write, but the read-back failed: {refusal}") from None
    finally:
        command.tidying = tidying


def _agrees(point: Point, wanted: Value, found: object) -> bool:
    if isinstance(wanted, float) and isinstance(found, float):
        # A device that keeps tenths in an integer returns a float that is a bit or two off.
        return math.isclose(wanted, found, rel_tol=3e-7, abs_tol=point.tolerance)
    if point.tolerance and isinstance(wanted, str) and isinstance(found, str) and point.type is not ValueType.STRING:
        day = "2000-01-01T" if point.type is ValueType.TIME else ""
        apart = (datetime.fromisoformat(day + found) - datetime.fromisoformat(day + wanted)).total_seconds()
        return min(abs(apart), apart % 86_400 if day else math.inf) <= point.tolerance
    if isinstance(wanted, int) and isinstance(found, int):
        return abs(wanted - found) <= point.tolerance
    return wanted == found


def _not_kept(what: str) -> Refusal:
    why = f"the device answered the write, but {what}. Check its user level, write protection and mode."
    return Refusal(Status.BadRequestNotAllowed, why)


def _contested(point: Point) -> Refusal:
    return Refusal(Status.BadInvalidState, f"another master keeps writing {point.path}; try again when it has finished")
