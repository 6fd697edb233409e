"""HART-IP messages, and the lists of sub-devices."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.hart.commands import ReplyError
from bridge.hart.frame import Master
from bridge.hart.hartip import (
    LONGEST_MESSAGE,
    Message,
    MessageError,
    MessageId,
    MessageType,
    Splitter,
    initiate_body,
    read_datagram,
    read_inactivity_ms,
)
from bridge.hart.subdevices import SubDevice, read_subdevice, read_subdevice_count

INITIATE = bytes.fromhex("010000000001000d01000927c0")
octets = st.integers(0, 255)
messages = st.builds(Message, st.sampled_from(MessageType), octets, st.integers(0, 65535), st.binary(), octets)


def test_session_initiate_is_as_a_real_client_sends_it():
    message = Message(MessageType.REQUEST, MessageId.INITIATE, 1, initiate_body(Master.PRIMARY, 600_000))
    assert message.encode() == INITIATE
    assert read_inactivity_ms(read_datagram(INITIATE)[0].body) == 600_000


@given(st.lists(messages, max_size=4), st.integers(1, 40))
def test_any_messages_survive_being_joined_and_split(sent, size):
    stream, splitter = b"".join(message.encode() for message in sent), Splitter()
    assert [got for at in range(0, len(stream), size) for got in splitter.feed(stream[at : at + size])] == sent
    assert not splitter.in_message


def test_messages_ahead_of_garbage_are_still_delivered():
    found = Splitter().feed(INITIATE + b"garbage")
    assert next(found).sequence == 1
    with pytest.raises(MessageError):
        next(found)


def test_fuzzing_gives_messages_or_a_message_error_in_bounded_memory():
    rng, errors = random.Random(2), 0
    for _ in range(5000):
        stream, splitter = bytearray(INITIATE * 4), Splitter()
        for _ in range(rng.randrange(1, 4)):
            start = rng.randrange(len(stream))
            stream[start : start + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        try:
            found = list(splitter.feed(bytes(stream)))
        except MessageError:
            errors += 1
        else:
            assert sum(len(message.encode()) for message in found) + len(splitter._buffer) == len(stream)
            assert len(splitter._buffer) < LONGEST_MESSAGE
    assert 1000 < errors < 5000


def test_the_gateway_is_left_out_of_its_device_count():
    assert read_subdevice_count(bytes.fromhex("01 01 FA 0103 08 01 03")) == 258
    assert read_subdevice_count(bytes(8)) == 0


def test_a_sub_devices_long_address_has_14_bits_of_its_type():
    data = bytes.fromhex("0002 01 05 00B7 B77E 123456 07") + b"XV-101".ljust(32, b"\0") + b"\2\1"
    assert read_subdevice(data) == SubDevice(2, 1, 5, 0xB7, 0xB77E, 0x123456, 7, bytes.fromhex("377E123456"), "XV-101")


@pytest.mark.parametrize("reader", [read_subdevice_count, read_subdevice])
def test_a_reply_that_is_too_short_is_refused(reader):
    with pytest.raises(ReplyError, match="4 bytes"):
        reader(bytes(4))
