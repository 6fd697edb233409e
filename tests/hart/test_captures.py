"""Every HART frame in the recorded sessions, compared with tshark's reading."""

import pytest

from bridge.hart.commands import read_identity, read_slots
from bridge.hart.decoder import Decoder, Garbled
from bridge.hart.frame import Kind, Master
from bridge.hart.hartip import MessageId, read_datagram
from bridge.hart.values import decode_float, decode_text
from tests.support.captures import COMMANDS, MESSAGE_IDS, PUBLISH, capture, tshark

HEADER = ".version", ".message_type", ".message_id", ".status", ".transaction_id"
FRAME = [f".pt.{name}" for name in ("delimiter", "short_addr", "long_address", "command", "length")]
STATUS = ".pt.response_code", ".pt.device_status"
IDENTITY = {
    ".pt.rsp.expanded_device_type": "device_type",
    ".pt.rsp.manufacturer_Id": "manufacturer_id",
    ".pt.rsp.hart_univ_rev": "hart_revision",
    ".pt.rsp.device_rev": "device_revision",
    ".pt.rsp.software_rev": "software_revision",
    ".pt.rsp.flags": "flags",
    ".pt.rsp.req_min_preambles": "request_preambles",
    ".pt.rsp.rsp_min_preambles": "response_preambles",
    ".pt.rsp.device_variables": "last_variable",
    ".pt.rsp.configure_change": "change_counter",
    ".pt.rsp.ext_device_status": "extended_status",
    ".pt.rsp.device_profile": "device_profile",
}
SLOTS = [
    [f".pt.rsp.slot{slot}_{name}" for name in ("device_var", "units", "device_var_status", "device_var_value")]
    for slot in range(3)
]
WRONG_CHECKSUM = PUBLISH, 1, 16
"""The device ends its reply to Command 543 with 00. tshark does not verify checksums."""
OTHERS = "tcp.payload", ".pt.rsp.device_id", ".pt.rsp.tag"


def compare_frame(frame, row):
    delimiter = int(row[".pt.delimiter"], 0)
    assert (frame.kind, len(frame.address)) == (delimiter & 7, 5 if delimiter & 0x80 else 1)
    if row[".pt.long_address"]:
        first, *rest = bytes.fromhex(row[".pt.long_address"])
        assert frame.address == bytes((first & 0x3F, *rest))
        assert (frame.master is Master.PRIMARY, frame.burst_mode) == (bool(first & 0x80), bool(first & 0x40))
    else:
        assert frame.address[0] == int(row[".pt.short_addr"]) & 0x3F
    extended, status = frame.command > 255, frame.kind is not Kind.REQUEST
    assert int(row[".pt.command"]) == (31 if extended else frame.command)
    assert int(row[".pt.length"]) == len(frame.data) + 2 * extended + 2 * status
    if status:
        assert [frame.response_code, frame.device_status] == [int(row[name], 0) for name in STATUS]


def compare_data(frame, row):
    if frame.command == 0:
        identity = read_identity(frame.data)
        assert [getattr(identity, name) for name in IDENTITY.values()] == [int(row[name], 0) for name in IDENTITY]
        assert identity.device_id == int(row[".pt.rsp.device_id"], 16)
    elif frame.command == 20:
        assert decode_text(frame.data) == row[".pt.rsp.tag"]
    elif frame.command == 9:
        for slot, (*numbers, value) in zip(read_slots(9, frame.data), SLOTS, strict=True):
            assert [slot.code, slot.unit, slot.status] == [int(row[name], 0) for name in numbers]
            assert decode_float(slot.raw) == pytest.approx(float(row[value]), rel=1e-5)


@pytest.mark.parametrize(("name", "count"), [(PUBLISH, 42), (MESSAGE_IDS, 2), (COMMANDS, 68)])
def test_every_recorded_frame_reads_as_in_tshark_and_encodes_back(name, count):
    fields = *HEADER, *FRAME, *STATUS, *IDENTITY, *(field for slot in SLOTS for field in slot), *OTHERS
    frames = 0
    for row in tshark(capture(name), *fields):
        raw = bytes.fromhex(row["tcp.payload"])
        [message] = read_datagram(raw)
        assert message.encode() == raw
        header = [message.version, message.type, message.id, message.status, message.sequence]
        assert header == [int(row[name]) for name in HEADER]
        if message.id == MessageId.FRAME:
            frames += 1
            [frame] = Decoder().feed(b"\xff\xff" + message.body)
            if (name, message.type, message.sequence) == WRONG_CHECKSUM:
                assert frame == Garbled("wrong checksum")
                continue
            assert frame.encode() == message.body
            compare_frame(frame, row)
            if frame.kind is not Kind.REQUEST and frame.data:
                compare_data(frame, row)
    assert frames == count
