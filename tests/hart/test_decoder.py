"""Frames survive encoding, splitting and garbage, and no bytes upset the decoder."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.hart.decoder import LONGEST_FRAME, Decoder, Garbled
from bridge.hart.frame import Frame, FrameError, Kind, Master, decode

FUJI = bytes.fromhex("FF FF FF FF FF 06 80 00 0E 00 00 FE 15 02 05 05 03 0F 10 00 0D 91 43 A2")
FUJI_FRAME = Frame(Kind.REPLY, b"\0", 0, bytes.fromhex("FE 15 02 05 05 03 0F 10 00 0D 91 43"))

octets = st.integers(0, 255)
# Random bytes seldom look like the start of a frame. These often do.
tricky = st.lists(st.sampled_from(b"\xff\xff\xff\xff\x86\x02\x81\xe6\x00\x05") | octets, max_size=40).map(bytes)


@st.composite
def frames(draw):
    kind = draw(st.sampled_from(Kind))
    return Frame(
        kind,
        bytes((draw(st.integers(0, 63)),)) + draw(st.just(b"") | st.binary(min_size=4, max_size=4)),
        draw(octets.filter(lambda command: command != 31) | st.integers(256, 65535)),
        draw(tricky | st.binary(max_size=251)),
        draw(st.sampled_from(Master)),
        draw(st.booleans()),
        *((0, 0) if kind is Kind.REQUEST else (draw(octets), draw(octets))),
        draw(st.binary(max_size=3)),
    )


def run(stream, sizes=(1 << 20,)):
    decoder, events, turn = Decoder(), [], 0
    while stream:
        size, turn = sizes[turn % len(sizes)], turn + 1
        events += decoder.feed(stream[:size])
        stream = stream[size:]
    return events + decoder.flush()


splits = st.lists(st.integers(1, 30), min_size=1, max_size=5)


@given(st.lists(st.tuples(frames(), st.integers(2, 20)), max_size=3), splits)
def test_any_frames_survive_encoding_and_splitting(sent, sizes):
    stream = b"".join(frame.encode(preambles) for frame, preambles in sent)
    assert run(stream, sizes) == [frame for frame, _ in sent]


@given(tricky, frames(), tricky, splits)
def test_any_frame_survives_surrounding_garbage(before, frame, after, sizes):
    raw = frame.encode(2)
    stream = before + raw + after
    found = [event for event in run(stream, sizes) if isinstance(event, Frame)]
    # One false start in 256 has a good checksum, and then nothing tells it from a frame.
    assert frame in found or any(0 <= stream.find(b"\xff\xff" + other.encode()) < len(before) for other in found)


@given(tricky, tricky, splits)
def test_splitting_never_changes_what_is_found(first, second, sizes):
    assert run(first + FUJI + second, sizes) == run(first + FUJI + second)


def test_the_fuji_reply_decodes_with_two_preambles_and_not_with_one():
    assert run(FUJI) == run(FUJI[3:]) == run(b"\0" + FUJI + b"\0") == [FUJI_FRAME]
    assert run(FUJI[4:]) == []
    assert FUJI_FRAME.encode(5) == FUJI


def test_a_frame_is_delivered_with_its_last_byte():
    decoder = Decoder()
    assert decoder.feed(FUJI[:-1]) == []
    assert decoder.feed(FUJI[-1:] + b"\0") == [FUJI_FRAME]
    assert decoder.since_frame == 1


def test_no_single_flipped_bit_gives_a_frame():
    for bit in range(5 * 8, len(FUJI) * 8):
        broken = bytearray(FUJI)
        broken[bit // 8] ^= 1 << bit % 8
        assert [event for event in run(bytes(broken) + FUJI) if isinstance(event, Frame)] == [FUJI_FRAME]


def test_a_frame_that_stops_is_reported_and_forgotten():
    decoder = Decoder()
    assert decoder.feed(FUJI[:12]) + decoder.flush() == [Garbled("cut short")]
    assert decoder.feed(FUJI) == [FUJI_FRAME]


def test_a_parity_error_spoils_a_frame_whose_checksum_would_pass():
    decoder = Decoder()
    assert decoder.feed(FUJI[:12]) + decoder.damage() + decoder.feed(FUJI[12:]) == [Garbled("parity error")]


@pytest.mark.parametrize("pattern", [b"\xff", b"\xff\xff\x86", b"\xff\xff\x02\x80\x00\xff", b"\0"])
def test_endless_input_takes_no_more_memory_than_one_frame(pattern):
    decoder = Decoder()
    for _ in range(50):
        decoder.feed(pattern * 100)
        assert len(decoder._buffer) <= 2 + LONGEST_FRAME
    decoder.flush()
    assert decoder.feed(FUJI) == [FUJI_FRAME]


def test_fuzzing_finds_only_frames_that_were_in_the_input():
    rng, found = random.Random(1), 0
    for _ in range(3000):
        stream = bytearray(FUJI * 3)
        for _ in range(rng.randrange(1, 8)):
            start = rng.randrange(len(stream))
            stream[start : start + rng.randrange(3)] = rng.choice((b"\xff\xff", b"", rng.randbytes(2)))
        for event in run(bytes(stream), (rng.randrange(1, 40),)):
            if isinstance(event, Frame):
                found += 1
                assert event.encode(2) in stream
    assert found > 1000


@given(st.binary(max_size=20) | tricky)
def test_bytes_are_a_frame_or_a_frame_error(raw):
    try:
        frame = decode(raw)
    except FrameError:
        return
    assert frame.encode() == raw


def test_data_that_does_not_fit_is_refused():
    with pytest.raises(FrameError, match="256 bytes"):
        Frame(Kind.REPLY, b"\0", 1, bytes(254)).encode()
