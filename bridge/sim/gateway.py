"""A simulated gateway or multiplexer: an I/O system that answers for itself and passes requests to its sub-devices."""

from dataclasses import replace

from bridge.hart import io_system
from bridge.hart.commands import VARIABLE_COMMANDS, ReplyError, read_identity
from bridge.hart.frame import BROADCAST, Frame, Kind, Master
from bridge.hart.io_system import CHANNELS, INVALID_CHANNEL, IO_SYSTEM
from bridge.hart.io_system import reply_to as reply_to
from bridge.hart.status import COLD_START, MORE_STATUS, Response
from bridge.hart.subdevices import (
    NO_MANUFACTURER,
    READ_CAPABILITIES,
    READ_SUBDEVICE,
    SEND_TO_SUBDEVICE,
    WIRELESS_GATEWAY,
    carried_by,
)
from bridge.hart.values import encode_text, pack_ascii, unpack_ascii
from bridge.sim.base import WireDevice

LONG_ADDRESS = bytes.fromhex("39FF000001")
_TAG = "GATEWAY"
_STALE_DATA_NOTICE = (11, 0x10)
_KEPT_REPLIES = 10_000
_KEPT_SECONDS = 30.0


class Gateway:
    """With a `delay`, sub-devices answer through delayed responses, which are ready after that many seconds.

    With `wraps` they are reached only through Command 77. A `wireless` one runs one delayed response for each device at
    a time, and answers for variables from a cache, which the device renews every `cache_period` seconds.
    """

    def __init__(
        self, devices: list[WireDevice], delay: float | None = None, *, wraps: bool = False, wireless: bool = False
    ) -> None:
        self.devices = devices
        self.delay = delay
        self.wraps = wraps
        self.wireless = wireless
        self.cache_period: float | None = 8.0 if wireless else None
        self.out_of_range: set[bytes] = set()
        """The long addresses of the devices whose cache is not renewed."""
        self.gives_notice = True
        """Whether it sets Stale Data Notice for those."""
        self._positions: dict[bytes, int] = {}
        self._delayed: dict[Frame, tuple[float, Frame | None]] = {}
        self._cache: dict[Frame, tuple[float, Frame]] = {}

    def respond(self, request: Frame, now: float) -> Frame | None:
        if request.address in (b"\0", LONG_ADDRESS):
            carries = self.wraps and request.command == SEND_TO_SUBDEVICE
            return self._carry(request, now) if carries else self._own_reply(request, now)
        return None if self.wraps else self._pass_on(request, now)

    def published(self, burst: Frame) -> Frame:
        """A sub-device's burst, as the gateway's clients get it."""
        if not self.wraps:
            return burst
        index = next(n for n, device in enumerate(self.devices, 1) if device.long_address == burst.address)
        return Frame(Kind.BURST, LONG_ADDRESS, SEND_TO_SUBDEVICE, bytes(divmod(index, CHANNELS)) + burst.encode()[:-1])

    def _carry(self, request: Frame, now: float) -> Frame:
        if (inner := carried_by(request)) is None:
            return reply_to(request, response_code=Response.TOO_FEW_BYTES)
        index = request.data[0] * CHANNELS + request.data[1]
        if not 0 < index <= len(self.devices):
            return reply_to(request, response_code=INVALID_CHANNEL)
        on_channel = inner.address in (BROADCAST, self.devices[index - 1].long_address)
        reply = self._pass_on(inner, now) if on_channel else None
        if reply is None or Response.BUSY <= reply.response_code < Response.NOT_IMPLEMENTED:
            return reply_to(request, response_code=reply.response_code if reply else Response.DELAYED_DEAD)
        return io_system.carrying(request, reply)

    def _pass_on(self, request: Frame, now: float) -> Frame | None:
        if request.address == BROADCAST:
            return next((reply for device in self.devices if (reply := device.respond(request, now))), None)
        device = self._find(request.address)
        if device is None:
            return None
        if self.cache_period is not None and request.command in (*VARIABLE_COMMANDS, 48):
            return self._from_cache(device, request, now, self.cache_period)
        return device.respond(request, now) if self.delay is None else self._delay(device, request, now, self.delay)

    def _from_cache(self, device: WireDevice, request: Frame, now: float, period: float) -> Frame | None:
        is_lost, kept = device.long_address in self.out_of_range, self._cache.get(request)
        if (kept is None or (now - kept[0] >= period and not is_lost)) and (fresh := device.respond(request, now)):
            kept = self._cache[request] = now, replace(fresh, device_status=fresh.device_status & ~COLD_START)
        if kept is None or not (is_lost and self.gives_notice):
            return kept[1] if kept else None
        (offset, bit), data = _STALE_DATA_NOTICE, bytearray(kept[1].data)
        if request.command == 48 and len(data) > offset:
            data[offset] |= bit
        return replace(kept[1], data=bytes(data), device_status=kept[1].device_status | MORE_STATUS)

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
            running = (other.address for other, (ready, _) in self._delayed.items() if now < ready)
            if self.wireless and request.address in running:
                return reply_to(request, response_code=Response.DELAYED_CONFLICT)
            if len(self._delayed) >= _KEPT_REPLIES:
                del self._delayed[next(iter(self._delayed))]
            self._delayed[request] = now + delay, device.respond(request, now)
            return reply_to(request, response_code=Response.DELAYED_INITIATED)
        if now < kept[0]:
            return reply_to(request, response_code=Response.DELAYED_RUNNING)
        return self._delayed.pop(request)[1] or reply_to(request, response_code=Response.DELAYED_DEAD)

    def _own_reply(self, request: Frame, now: float) -> Frame:
        if request.command == 0:
            return reply_to(
                request, io_system.identity_data(LONG_ADDRESS, WIRELESS_GATEWAY if self.wireless else IO_SYSTEM)
            )
        if request.command == 13:
            return reply_to(request, pack_ascii(_TAG, 6) + pack_ascii("", 12) + bytes(3))
        if request.command == 20:
            return reply_to(request, encode_text(_TAG, 32))
        if request.command == READ_CAPABILITIES:
            return reply_to(request, io_system.capabilities_data(len(self.devices) + 1, 1, len(self.devices), 250))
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

        try:
            identity = read_identity(read(0))
        except ReplyError:  # a silent device stays in the list
            place = request.data[:2] + bytes(divmod(index, CHANNELS))
            return reply_to(request, place + NO_MANUFACTURER.to_bytes(2) + address + bytes(33))
        tag = read(20) if identity.hart_revision > 5 else unpack_ascii(read(12)).encode()
        return reply_to(request, io_system.summary_data(index, index, identity, tag))
