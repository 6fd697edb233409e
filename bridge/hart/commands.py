"""The universal commands whose replies need more than a table of offsets: identity and variables.

A reply may be shorter or longer than expected, so each reader takes what is there.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.hart.frame import MAX_PREAMBLES, MIN_PREAMBLES

IDENTITY_COMMANDS = frozenset({0, 11, 21})
VARIABLE_COMMANDS = frozenset({1, 2, 3, 9, 33})
FIRST_DEVICE_SPECIFIC = 128

# The device variable codes that HART 7 gives to what Commands 1, 2 and 3 return.
PERCENT_OF_RANGE = 244
LOOP_CURRENT = 245
PV, SV, TV, QV = DYNAMIC = (246, 247, 248, 249)
NOT_USED = 250
DYNAMIC_RETURNED = 14
"""The warning of Commands 9 and 33 that dynamic variables stand in for the device variables asked for."""

_WIRELESS_PROFILES = (129, 130, 131, 141, 142)
_PERCENT = 57
_MILLIAMPERES = 39


class ReplyError(ValueError):
    """A reply that lacks what its command must return."""


@dataclass(frozen=True, slots=True)
class Identity:
    """The reply to Command 0, 11 or 21. What a revision lacks is None."""

    long_address: bytes
    manufacturer_id: int
    device_type: int
    """One byte up to HART 6; the 16-bit expanded type from HART 7 on."""
    device_id: int
    hart_revision: int
    device_revision: int
    software_revision: int
    hardware_revision: int
    flags: int
    request_preambles: int
    response_preambles: int | None = None
    last_variable: int | None = None
    change_counter: int | None = None
    extended_status: int | None = None
    device_profile: int | None = None
    raw: bytes = field(default=b"", compare=False, repr=False)

    @property
    def preambles(self) -> int:
        """How many preambles to send to this device."""
        return min(max(self.request_preambles, MIN_PREAMBLES), MAX_PREAMBLES)

    @property
    def is_wireless(self) -> bool:
        """A WirelessHART field device or adapter, by its device profile."""
        return self.device_profile in _WIRELESS_PROFILES

    def is_same_device(self, other: "Identity") -> bool:
        """Whether `other` is this very device, speaking the same commands."""
        return all(
            getattr(self, name) == getattr(other, name)
            for name in ("long_address", "manufacturer_id", "device_type", "hart_revision", "device_revision")
        )


def read_identity(data: bytes) -> Identity:
    if len(data) < 12:
        raise ReplyError(f"Command 0 returned {len(data)} bytes, and an identity needs 12")

    def number(start: int, size: int = 1) -> int | None:
        return int.from_bytes(data[start : start + size]) if len(data) >= start + size else None

    expanded = data[4] >= 7
    manufacturer = number(17, 2) if expanded else None
    return Identity(
        long_address=bytes((data[1] & 0x3F, data[2])) + data[9:12],
        manufacturer_id=data[1] if manufacturer is None else manufacturer,
        device_type=int.from_bytes(data[1:3]) if expanded else data[2],
        device_id=int.from_bytes(data[9:12]),
        hart_revision=data[4],
        device_revision=data[5],
        software_revision=data[6],
        hardware_revision=data[7] >> 3,
        flags=data[8],
        request_preambles=data[3],
        response_preambles=number(12),
        last_variable=number(13),
        change_counter=number(14, 2),
        extended_status=number(16),
        device_profile=number(21),
        raw=data,
    )


class Slot(NamedTuple):
    """One variable in a reply. The value stays raw, because some devices put integers where HART says float."""

    code: int
    unit: int
    raw: bytes
    status: int | None = None
    """The device variable status, which only Command 9 carries."""
    classification: int = 0


def read_slots(command: int, data: bytes) -> list[Slot]:
    """The variables in a reply to one of VARIABLE_COMMANDS."""
    if command == 9:
        # After the extended status come 8 bytes a slot; HART 7's time stamp is too short to pass for one.
        starts = range(1, len(data) - 7, 8)
        return [Slot(data[i], data[i + 2], data[i + 3 : i + 7], data[i + 7], data[i + 1]) for i in starts]
    if command == 33:
        return [Slot(data[i], data[i + 1], data[i + 2 : i + 6]) for i in range(0, len(data) - 5, 6)]
    if command == 1:
        slots = [Slot(PV, data[0], data[1:5])] if data else []
    else:
        slots = [Slot(LOOP_CURRENT, _MILLIAMPERES, data[:4])]
        if command == 2:
            slots.append(Slot(PERCENT_OF_RANGE, _PERCENT, data[4:8]))
        else:
            starts = range(4, len(data), 5)
            slots += [Slot(code, data[i], data[i + 1 : i + 5]) for code, i in zip(DYNAMIC, starts, strict=False)]
    return [slot for slot in slots if len(slot.raw) == 4]


def read_time_stamp(data: bytes) -> int | None:
    """From a reply to Command 9: when the first slot was measured, in 1/32 ms on the device's own clock."""
    return int.from_bytes(data[-4:]) if len(data) > 5 and len(data) % 8 == 5 else None


def variables_reply_length(command: int, count: int) -> int:
    """The data bytes that Command 9 or 33 returns for `count` variables."""
    return 5 + 8 * count if command == 9 else 6 * count
