"""One HART frame, and its bytes."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import reduce
from operator import xor

PREAMBLE = 0xFF
MIN_PREAMBLES = 5
MAX_PREAMBLES = 20
BROADCAST = bytes(5)
"""The long address of Commands 11 and 21, which look a device up by its tag."""

_LONG_ADDRESS = 0x80
_PRIMARY = 0x80
_BURST_MODE = 0x40
_EXTENDED_COMMAND = 31


class FrameError(ValueError):
    """Bytes that are not a HART frame."""


class ChecksumError(FrameError):
    """Bytes that have a frame's shape and the wrong checksum."""


class Kind(IntEnum):
    BURST = 1
    REQUEST = 2
    REPLY = 6


class Master(StrEnum):
    PRIMARY = "primary"
    SECONDARY = "secondary"


@dataclass(frozen=True, slots=True)
class Frame:
    """A request, reply or burst.

    `address` is a polling address (1 byte) or a long address (5), without the master and burst bits. A `command`
    over 255 travels in Command 31, which `encode` and `decode` take care of. `data` excludes the two status bytes.
    """

    kind: Kind
    address: bytes
    command: int
    data: bytes = b""
    master: Master = Master.PRIMARY
    burst_mode: bool = False
    response_code: int = 0
    device_status: int = 0
    expansion: bytes = b""

    def encode(self, preambles: int = 0) -> bytes:
        command, payload = self.command, self.data
        if command > 0xFF:
            command, payload = _EXTENDED_COMMAND, command.to_bytes(2) + payload
        if self.kind is not Kind.REQUEST:
            payload = bytes((self.response_code, self.device_status)) + payload
        if len(payload) > 0xFF:
            raise FrameError(f"{len(payload)} bytes do not fit in a frame")
        delimiter = self.kind | len(self.expansion) << 5 | (_LONG_ADDRESS if len(self.address) == 5 else 0)
        flags = (_PRIMARY if self.master is Master.PRIMARY else 0) | (_BURST_MODE if self.burst_mode else 0)
        head = bytes((delimiter, self.address[0] | flags, *self.address[1:], *self.expansion, command, len(payload)))
        return bytes((PREAMBLE,)) * preambles + head + payload + bytes((checksum(head + payload),))

    def answers(self, request: "Frame") -> bool:
        """Whether kind, master, address and command fit `request`. The data may still be that of an earlier one."""
        # An error reply to an extended command may come without the 16-bit number.
        same_command = self.command == request.command or (self.command == _EXTENDED_COMMAND and request.command > 0xFF)
        same_address = self.address == request.address or request.address == BROADCAST
        return self.kind is Kind.REPLY and self.master is request.master and same_address and same_command


def checksum(data: bytes) -> int:
    return reduce(xor, data, 0)


def is_delimiter(byte: int) -> bool:
    # Bits 4-3 name the physical layer, and are zero on an FSK or RS-485 line.
    return byte & 0x1F in (Kind.BURST, Kind.REQUEST, Kind.REPLY)


def header_length(delimiter: int) -> int:
    """The bytes from the delimiter to the byte count, both included."""
    return 3 + (5 if delimiter & _LONG_ADDRESS else 1) + (delimiter >> 5 & 3)


def decode(raw: bytes) -> Frame:
    """The frame that fills `raw` exactly, from delimiter to checksum."""
    if not raw or not is_delimiter(raw[0]):
        raise FrameError("no frame delimiter")
    head = header_length(raw[0])
    if len(raw) <= head or len(raw) != head + raw[head - 1] + 1:
        raise FrameError("the byte count does not match the frame's length")
    if checksum(raw):
        raise ChecksumError("wrong checksum")
    kind = Kind(raw[0] & 7)
    address_end = 6 if raw[0] & _LONG_ADDRESS else 2
    command, data = raw[head - 2], raw[head:-1]
    response_code = device_status = 0
    if kind is not Kind.REQUEST:
        if len(data) < 2:
            raise FrameError("a reply without its status bytes")
        response_code, device_status, data = data[0], data[1], data[2:]
    if command == _EXTENDED_COMMAND and len(data) >= 2 and data[0]:
        command, data = int.from_bytes(data[:2]), data[2:]
    return Frame(
        kind,
        bytes((raw[1] & 0x3F,)) + raw[2:address_end],
        command,
        data,
        Master.PRIMARY if raw[1] & _PRIMARY else Master.SECONDARY,
        bool(raw[1] & _BURST_MODE),
        response_code,
        device_status,
        raw[address_end : head - 2],
    )
