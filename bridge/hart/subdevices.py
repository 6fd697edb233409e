"""How a gateway or multiplexer lists the devices behind it, and passes requests on: Commands 74, 77 and 84."""

from dataclasses import dataclass

from bridge.hart.commands import Identity, ReplyError
from bridge.hart.frame import Frame, FrameError, Kind, checksum, decode, header_length
from bridge.hart.values import decode_text

READ_CAPABILITIES = 74
SEND_TO_SUBDEVICE = 77
READ_SUBDEVICE = 84
PROTOCOL_BRIDGE = 0x04
"""In the flags of Command 0: the device may have sub-devices. Some plain transmitters set it too."""
OWN_TYPE, NO_MANUFACTURER = bytes.fromhex("39FE"), 250
"""How the long address of our own server starts. We have no registered maker or device type."""
WIRELESS_GATEWAY = 132
_IO_SYSTEMS = (4, 68, WIRELESS_GATEWAY)
"""Device profiles, in byte 21 of Command 0."""


@dataclass(frozen=True, slots=True)
class SubDevice:
    index: int
    card: int
    channel: int
    manufacturer_id: int
    device_type: int
    device_id: int
    hart_revision: int
    long_address: bytes
    long_tag: str
    """A HART 5 device has none, and gateways give its message instead."""


def is_io_system(identity: Identity) -> bool:
    return identity.device_profile in _IO_SYSTEMS


def vouches_for_its_cache(identity: Identity) -> bool:
    """Another hart-bridge gives no reading that is overdue, however unevenly its loop renews them."""
    return identity.long_address.startswith(OWN_TYPE) and identity.manufacturer_id == NO_MANUFACTURER


def may_have_subdevices(identity: Identity) -> bool:
    return bool(identity.flags & PROTOCOL_BRIDGE) or is_io_system(identity)


def read_subdevice_count(data: bytes) -> int:
    """From the reply to Command 74: how many sub-devices there are. Their indices start at 1."""
    if len(data) < 5:
        raise ReplyError(f"Command 74 returned {len(data)} bytes, and the device count needs 5")
    # The gateway counts itself, as index 0.
    return max(0, int.from_bytes(data[3:5]) - 1)


def read_subdevice(data: bytes) -> SubDevice:
    """From the reply to Command 84, whose request is the 16-bit index."""
    if len(data) < 12:
        raise ReplyError(f"Command 84 returned {len(data)} bytes, and a sub-device's identity needs 12")
    return SubDevice(
        index=int.from_bytes(data[:2]),
        card=data[2],
        channel=data[3],
        manufacturer_id=int.from_bytes(data[4:6]),
        device_type=int.from_bytes(data[6:8]),
        device_id=int.from_bytes(data[8:11]),
        hart_revision=data[11],
        long_address=bytes((data[6] & 0x3F,)) + data[7:11],
        long_tag=decode_text(data[12:44]),
    )


def wrap(request: Frame, preambles: int, target: SubDevice) -> bytes:
    """The data of the Command 77 that takes `request` to the channel of `target`."""
    return bytes((target.card, target.channel, preambles)) + request.encode()[:-1]


def carried_by(frame: Frame) -> Frame | None:
    """The frame inside a Command 77, which may be a request, a reply or a published message."""
    raw = frame.data[3 if frame.kind is Kind.REQUEST else 2 :] if frame.command == SEND_TO_SUBDEVICE else b""
    if not raw or len(raw) < (head := header_length(raw[0])):
        return None
    raw = raw[: head + raw[head - 1]]  # a gateway may have left the checksum on
    try:
        return decode(raw + bytes((checksum(raw),)))
    except FrameError:
        return None
