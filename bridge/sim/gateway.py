"""A simulated gateway or multiplexer: an I/O system that answers for itself and passes requests to its sub-devices."""

from dataclasses import replace

from bridge.hart.commands import ReplyError, read_identity
from bridge.hart.frame import BROADCAST, Frame, Kind, Master
from bridge.hart.status import Response
from bridge.hart.subdevices import PROTOCOL_BRIDGE, READ_CAPABILITIES, READ_SUBDEVICE
from bridge.hart.values import encode_text, pack_ascii, unpack_ascii
from bridge.sim.base import WireDevice

LONG_ADDRESS = bytes.fromhex("39FF000001")
_TAG = "GATEWAY"
_MANUFACTURER = bytes.fromhex("00FA")  # "not used"
_IO_SYSTEM = 0x04  # the device profile
_IDENTITY = (
    b"\xfe\xf9"
    + LONG_ADDRESS[1:2]
    + bytes((5, 7, 1, 1, 8, PROTOCOL_BRIDGE))
    + LONG_ADDRESS[2:]
    + bytes((5, 0, 0, 0, 0))
    + 2 * _MANUFACTURER
    + bytes((_IO_SYSTEM,))
)
_CHANNELS = 250  # per card
_KEPT_REPLIES = 10_000
_KEPT_SECONDS = 30.0


def reply_to(request: Frame, data: bytes = b"", response_code: int = 0) -> Frame:
    return Frame(Kind.REPLY, request.address, request.command, data, request.master, response_code=response_code)


class Gateway:
    """With a `delay`, sub-devices answer through delayed responses, which are ready after that many seconds."""

    def __init__(self, devices: list[WireDevice], delay: float | None = None) -> None:
        self.devices = devices
        self.delay = delay
        self._positions: dict[bytes, int] = {}
        self._delayed: dict[Frame, tuple[float, Frame | None]] = {}

    def respond(self, request: Frame, now: float) -> Frame | None:
        if request.address in (b"\0", LONG_ADDRESS):
            return self._own_reply(request, now)
        if request.address == BROADCAST:
            return next((reply for device in self.devices if (reply := device.respond(request, now))), None)
        device = self._find(request.address)
        if device is None:
            return None
        return device.respond(request, now) if self.delay is None else self._delay(device, request, now, self.delay)

    def _find(self, address: bytes) -> WireDevice | None:
        if len(address) != len(LONG_ADDRESS):
            return None
        position = self._positions.get(address, len(self.devices))
        if position < len(self.devices) and self.devices[position].long_address == address:
            return self.devices[position]
        # The list may have been changed.
        self._positions = {device.long_address: position for position, device in enumerate(self.devices)}
        return self.devices[self._positions[address]] if address in self._positions else None

    def _delay(self, device: WireDevice, request: Frame, now: float, delay: float) -> Frame:
        kept = self._delayed.get(request)
        if kept is None or now > kept[0] + _KEPT_SECONDS:
            if len(self._delayed) >= _KEPT_REPLIES:
                del self._delayed[next(iter(self._delayed))]
            self._delayed[request] = now + delay, device.respond(request, now)
            return reply_to(request, response_code=Response.DELAYED_INITIATED)
        if now < kept[0]:
            return reply_to(request, response_code=Response.DELAYED_RUNNING)
        return self._delayed.pop(request)[1] or reply_to(request, response_code=Response.DELAYED_DEAD)

    def _own_reply(self, request: Frame, now: float) -> Frame:
        if request.command == 0:
            return reply_to(request, _IDENTITY)
        if request.command == 13:
            return reply_to(request, pack_ascii(_TAG, 6) + pack_ascii("", 12) + bytes(3))
        if request.command == 20:
            return reply_to(request, encode_text(_TAG, 32))
        if request.command == READ_CAPABILITIES:
            count = len(self.devices) + 1
            # Cards, channels a card, devices a channel, devices found, delayed responses, master mode, retries.
            return reply_to(request, bytes((count // _CHANNELS + 1, _CHANNELS, 1, *count.to_bytes(2), 250, 1, 3)))
        if request.command == READ_SUBDEVICE:
            return self._summary(request, now)
        return reply_to(request, response_code=Response.NOT_IMPLEMENTED)

    def _summary(self, request: Frame, now: float) -> Frame:
        if len(request.data) < 2:
            return reply_to(request, response_code=Response.TOO_FEW_BYTES)
        index = int.from_bytes(request.data[:2])
        if index > len(self.devices):
            return reply_to(request, response_code=Response.INVALID_SELECTION)
        address = self.devices[index - 1].long_address if index else LONG_ADDRESS
        respond = self.devices[index - 1].respond if index else self._own_reply
        # As the secondary master, so that the status bits that the device keeps for the primary stay as they are.
        question = Frame(Kind.REQUEST, address, 0, master=Master.SECONDARY)

        def read(command: int) -> bytes:
            reply = respond(replace(question, command=command), now)
            return reply.data if reply else b""

        raw = read(0)
        try:
            identity = read_identity(raw)
        except ReplyError:  # a silent device stays in the list
            fields = _MANUFACTURER + address + b"\0" + bytes(32)
        else:
            tag = read(20) if identity.hart_revision > 5 else unpack_ascii(read(12)).encode()
            fields = identity.manufacturer_id.to_bytes(2) + raw[1:3] + raw[9:12] + raw[4:5] + tag.ljust(32, b"\0")
        return reply_to(request, request.data[:2] + bytes(divmod(index, _CHANNELS)) + fields)
