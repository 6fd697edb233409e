"""Frames as a pcap file that Wireshark reads. It knows HART only as HART-IP, so each is put in a UDP datagram."""

import struct
from typing import BinaryIO

from bridge.hart.frame import Frame, Kind
from bridge.hart.hartip import PORT, Message, MessageId, MessageType

_RAW_IP = 101
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, _RAW_IP)
_UDP = 17
# Addresses that are reserved for documentation, since no such hosts took part.
_MASTER = bytes((192, 0, 2, 1)), 49152
_DEVICE = bytes((192, 0, 2, 2)), PORT
_TYPES = {Kind.REQUEST: MessageType.REQUEST, Kind.REPLY: MessageType.RESPONSE, Kind.BURST: MessageType.PUBLISH}


class PcapWriter:
    """Writes to `file`, which stays the caller's to flush and close. Times are seconds since 1970."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._sequence = 0
        file.write(_FILE_HEADER)

    def write_frame(self, frame: Frame, time: float) -> None:
        """A reply gets the sequence number of the request before it."""
        if frame.kind is Kind.REQUEST:
            self._sequence = (self._sequence + 1) & 0xFFFF
        message = Message(_TYPES[frame.kind], MessageId.FRAME, self._sequence, frame.encode())
        self.write_message(message.encode(), time, from_master=frame.kind is Kind.REQUEST)

    def write_message(self, message: bytes, time: float, *, from_master: bool) -> None:
        (source, source_port), (target, target_port) = (_MASTER, _DEVICE) if from_master else (_DEVICE, _MASTER)
        datagram = struct.pack(">HHHH", source_port, target_port, 8 + len(message), 0) + message
        header = struct.pack(">BBHIBBH4s4s", 0x45, 0, 20 + len(datagram), 0, 64, _UDP, 0, source, target)
        checksum = -sum(struct.unpack(">10H", header)) % 0xFFFF
        packet = header[:10] + checksum.to_bytes(2) + header[12:] + datagram
        seconds, microseconds = divmod(round(time * 1_000_000), 1_000_000)
        self._file.write(struct.pack("<IIII", seconds, microseconds, len(packet), len(packet)) + packet)
