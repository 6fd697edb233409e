"""The gateway as an I/O system: its identity, each loop as a channel, and each device as a sub-device."""

import asyncio
import math
import re
import struct
import zlib
from typing import NamedTuple

from bridge.core.gateway import Gateway
from bridge.core.polling.device import Device
from bridge.hart import io_system
from bridge.hart.commands import Identity, read_identity
from bridge.hart.frame import BROADCAST, Frame
from bridge.hart.io_system import CHANNELS, reply_to
from bridge.hart.status import Response
from bridge.hart.subdevices import OWN_TYPE, READ_CAPABILITIES, READ_SUBDEVICE
from bridge.hart.values import decode_text, pack_ascii, unpack_ascii

MAX_DELAYED = 64
"""Delayed responses under way for one session."""
BY_TAG = (11, 21)
_LIST_LIFE = 0.25
_POLL, _CHANNEL_COUNTS, _DEVICE_COUNTS = 75, 85, 86
_NOBODY_THERE = 9
"""A response code of Command 75."""


class _Entry(NamedTuple):
    channel: int
    device: Device
    identity: Identity | None
    """The last that it has given, before a reload too."""


class Directory:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        # The name is unique in a plant, and outlasts a new box or a new state directory.
        self.long_address = OWN_TYPE + (zlib.crc32(gateway.name.encode()) & 0xFFFFFF or 1).to_bytes(3)
        self._identity = read_identity(io_system.identity_data(self.long_address, io_system.HART_IP_IO_SYSTEM))
        self._tag = pack_ascii(re.sub(r"[^ -_]", "?", gateway.name.upper())[:8], 6)
        self._long_tag = gateway.name.encode("latin-1", "replace")[:32].ljust(32, b"\0")
        self._listed: list[_Entry] = []
        self._by_address: dict[bytes, list[_Entry]] = {}
        self._listed_at = -math.inf

    def is_own(self, request: Frame) -> bool:
        tags = {11: self._tag, 21: self._long_tag}
        by_tag = request.address == BROADCAST and request.command in tags
        return request.address in (b"\0", self.long_address) or (by_tag and request.data == tags[request.command])

    def find(self, request: Frame, channel: int | None = None) -> Device | None:
        """The one device that `request` is for. Two loops may have the same address, and then it takes a channel."""
        listed = self._list()
        if len(request.address) == 1:
            at = request.address[0] if request.command == 0 and channel is not None else None
            found = [entry for entry in listed if at is not None and _polling_address(entry.device) == at]
        elif request.address == BROADCAST:
            found = [entry for entry in listed if _has_tag(entry.device, request)]
        else:
            found = self._by_address.get(request.address, [])
        names = [entry.device.name for entry in found if channel in (None, entry.channel)]
        # A device that is known only from before still gets a trip, for which the gate looks for it.
        device = self._gateway.addressee(names[0]) if len(names) == 1 else None
        if device is None or (request.command in BY_TAG and not _has_tag(device, request)):
            return None  # it would not answer, and be taken for silent
        is_looked_up = len(request.address) == 1 or request.address == BROADCAST
        return device if is_looked_up or device.long_address == request.address else None

    def unnamed(self, request: Frame) -> Device | None:
        """The device that this Command 84 is about, if it is online and its long tag has yet to be read."""
        index, listed = int.from_bytes(request.data[:2]), self._list()
        if request.command != READ_SUBDEVICE or not 0 < index <= len(listed):
            return None
        device = listed[index - 1].device
        can_be_asked = device.online and not device.loop.settings.listen_only
        return device if can_be_asked and _value(device, naming(device)[0]) is None else None

    def has_channel(self, channel: int) -> bool:
        return channel < len(self._gateway.loop_names)

    def own_reply(self, request: Frame) -> Frame:
        command, data = request.command, request.data
        fixed = {0: self._identity.raw, 11: self._identity.raw, 21: self._identity.raw, 20: self._long_tag}
        fixed |= {
            12: pack_ascii("", 24),
            13: self._tag + pack_ascii("HART-BRIDGE", 12) + bytes((1, 1, 0)),
            48: bytes(14),
        }
        if command in fixed:
            return reply_to(request, fixed[command])
        if command == READ_CAPABILITIES:
            most = max((len(loop.devices) for loop in self._gateway.loops.values()), default=0)
            channels, count = max(1, len(self._gateway.loop_names)), len(self._list())
            return reply_to(request, io_system.capabilities_data(channels, max(1, most), count, MAX_DELAYED))
        if command not in (_POLL, READ_SUBDEVICE, _CHANNEL_COUNTS, _DEVICE_COUNTS):
            return reply_to(request, response_code=Response.NOT_IMPLEMENTED)
        if len(data) < (3 if command == _POLL else 2):
            return reply_to(request, response_code=Response.TOO_FEW_BYTES)
        if command in (_POLL, _CHANNEL_COUNTS):
            return self._of_channel(request, data[0] * CHANNELS + data[1])
        return self._of_subdevice(request, int.from_bytes(data[:2]))

    def _of_channel(self, request: Frame, channel: int) -> Frame:
        if not (self.has_channel(channel) and (loop := self._gateway.loops.get(self._gateway.loop_names[channel]))):
            return reply_to(request, response_code=Response.INVALID_SELECTION)
        if request.command == _POLL:
            device = self.find(Frame(request.kind, request.data[2:3], 0), channel)
            identity = device.identity if device and device.online else None
            return reply_to(request, identity.raw) if identity else reply_to(request, response_code=_NOBODY_THERE)
        sent, answered, bursts = map(sum, zip((0, 0, 0), *map(_counts, loop.devices.values()), strict=True))
        others = loop.link.stats.other_master
        others_answered = max(0, min(others, loop.link.stats.frames_heard - others - answered - bursts))
        return reply_to(request, request.data[:2] + _packed(sent, answered, others, others_answered, bursts))

    def _of_subdevice(self, request: Frame, index: int) -> Frame:
        listed = self._list()
        if index > len(listed) or (index == 0 and request.command == _DEVICE_COUNTS):
            return reply_to(request, response_code=Response.INVALID_SELECTION)
        if index == 0:
            return reply_to(request, io_system.summary_data(0, 0, self._identity, self._long_tag))
        channel, device, identity = listed[index - 1]
        if request.command == _DEVICE_COUNTS:
            return reply_to(request, request.data[:2] + _packed(*_counts(device)))
        assert identity
        long_tag = str(_value(device, naming(device)[0]) or "").encode("latin-1", "replace")
        return reply_to(request, io_system.summary_data(index, channel, identity, long_tag))

    def _list(self) -> list[_Entry]:
        """The devices that have said who they are, silent since or not."""
        now, loops, names = asyncio.get_running_loop().time(), self._gateway.loops, self._gateway.loop_names
        if now - self._listed_at > _LIST_LIFE and loops.keys() >= set(names):
            before = {entry.identity.long_address: entry.identity for entry in self._listed if entry.identity}
            self._listed, self._by_address, self._listed_at = [], {}, now
            for channel, name in enumerate(names):
                for device in loops[name].devices.values():
                    address = device.long_address or b""
                    entry = _Entry(channel, device, device.identity or before.get(address))
                    self._by_address.setdefault(address, []).append(entry)
                    self._listed += [entry] if entry.identity else []
        return self._listed


def naming(device: Device) -> tuple[str, int]:
    """The point that is its long tag, and the command that reads it."""
    return ("identity/long_tag", 20) if device.layout.shape.hart_revision > 5 else ("identity/message", 12)


def _value(device: Device, path: str) -> object:
    return device.points[path].value if path in device.layout.all_by_path else None


def _polling_address(device: Device) -> object:
    known = (_value(device, "identity/polling_address"), device.memory.polling_address, device.settings.polling_address)
    return next((address for address in known if address is not None), None)


def _has_tag(device: Device, request: Frame) -> bool:
    if request.command == 11 and len(request.data) >= 6:
        return unpack_ascii(request.data[:6]) == _value(device, "identity/tag")
    is_long = request.command == 21 and len(request.data) >= 32
    return is_long and decode_text(request.data[:32]) == _value(device, "identity/long_tag")


def _counts(device: Device) -> tuple[int, int, int]:
    counters = device.counters
    answered = counters["requests"] - counters["timeouts"] - counters["checksum_errors"]
    return counters["requests"], max(0, answered), counters["bursts"]


def _packed(*counts: int) -> bytes:
    return struct.pack(f">{len(counts)}H", *(count & 0xFFFF for count in counts))
