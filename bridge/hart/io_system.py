"""What an I/O system says of itself and of its sub-devices. `subdevices` reads the same from the host's side."""

from bridge.hart.commands import Identity
from bridge.hart.frame import Frame, Kind
from bridge.hart.subdevices import NO_MANUFACTURER, PROTOCOL_BRIDGE

IO_SYSTEM, HART_IP_IO_SYSTEM = 4, 68
"""Device profiles."""
CHANNELS = 250
"""On a card."""
INVALID_CHANNEL = 12
"""A response code of Command 77."""


def reply_to(request: Frame, data: bytes = b"", response_code: int = 0) -> Frame:
    return Frame(Kind.REPLY, request.address, request.command, data, request.master, response_code=response_code)


def identity_data(long_address: bytes, profile: int) -> bytes:
    """Command 0, as HART 7 has it, with a type that belongs to no maker."""
    device_type = bytes((0xC0 | long_address[0], long_address[1]))
    revisions = bytes((5, 7, 1, 1, 8, PROTOCOL_BRIDGE))
    rest = bytes((5, 0, 0, 0, 0)) + 2 * NO_MANUFACTURER.to_bytes(2) + bytes((profile,))
    return b"\xfe" + device_type + revisions + long_address[2:] + rest


def capabilities_data(channels: int, devices_a_channel: int, subdevices: int, delayed_responses: int) -> bytes:
    """Command 74. The system counts itself among the devices; it is a primary master, and retries three times."""
    layout = -(-channels // CHANNELS), min(channels, CHANNELS), devices_a_channel
    return bytes((*layout, *(subdevices + 1).to_bytes(2), delayed_responses, 1, 3))


def summary_data(index: int, channel: int, identity: Identity, long_tag: bytes) -> bytes:
    """The 44 bytes of Command 84. `channel` counts across the cards."""
    place, raw = index.to_bytes(2) + bytes(divmod(channel, CHANNELS)), identity.raw
    return (
        place + identity.manufacturer_id.to_bytes(2) + raw[1:3] + raw[9:12] + raw[4:5] + long_tag[:32].ljust(32, b"\0")
    )


def carrying(request: Frame, reply: Frame) -> Frame:
    """The reply to the Command 77 `request`, with a sub-device's `reply` inside."""
    return reply_to(request, request.data[:2] + reply.encode()[:-1])
