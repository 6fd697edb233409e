"""Values, identities, variables, status and units, from literal bytes."""

import math
import struct
from datetime import date, time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.hart import values
from bridge.hart.commands import Identity, ReplyError, Slot, read_identity, read_slots, variables_reply_length
from bridge.hart.status import describe_response, succeeded
from bridge.hart.timing import character_time, transaction_characters
from bridge.hart.units import UNITS, unit_code, unit_symbol

raw = bytes.fromhex
# Biffi, ICON3000 HART Bus Module, appendix A.
APPENDIX_A = raw("40800000 39 00000000 39 42A43333 39 00000000 20 41B80000")
# Published by the recorded flow device.
PUBLISHED = raw("01 00004b46386e3dc0 01002742a7f42c40 02003d0000000000 a39f5ec2")


def readings(command, data):
    return [(slot.code, values.decode_float(slot.raw), unit_symbol(slot.unit)) for slot in read_slots(command, data)]


def test_appendix_a_reads_as_the_manual_says():
    assert readings(3, APPENDIX_A) == [(245, 4, "mA"), (246, 0, "%"), (247, 82.1, "%"), (248, 0, "%"), (249, 23, "°C")]


@pytest.mark.parametrize(("length", "count"), [(0, 0), (3, 0), (4, 1), (8, 1), (9, 2), (14, 3), (30, 5)])
def test_command_3_gives_the_variables_that_are_whole(length, count):
    assert readings(3, (APPENDIX_A + bytes(6))[:length]) == readings(3, APPENDIX_A)[:count]


def test_commands_1_2_and_33():
    assert readings(1, raw("39 42A43333")) == [(246, 82.1, "%")]
    assert readings(2, raw("41400000 42480000")) == [(245, 12, "mA"), (244, 50, "%")]
    assert readings(33, raw("05 20 41B80000 07 39 42A43333 09")) == [(5, 23, "°C"), (7, 82.1, "%")]


@pytest.mark.parametrize("data", [PUBLISHED, PUBLISHED[:-4]], ids=["HART 7", "HART 6"])
def test_command_9_with_and_without_its_time_stamp(data):
    assert read_slots(9, data) == [
        Slot(0, 75, raw("46386e3d"), 0xC0),
        Slot(1, 39, raw("42a7f42c"), 0x40),
        Slot(2, 61, bytes(4), 0x00),
    ]


@given(st.sampled_from([1, 2, 3, 9, 33]), st.binary(max_size=80))
def test_any_bytes_give_whole_slots(command, data):
    assert all(len(slot.raw) == 4 for slot in read_slots(command, data))


def test_command_9_with_8_slots_takes_1_05_seconds():
    characters = transaction_characters(8, variables_reply_length(9, 8))
    assert characters == 22 + 85 + 8
    assert characters * character_time(1200) == pytest.approx(1.05, abs=0.005)


def test_the_fuji_transmitters_identity():
    identity = read_identity(raw("FE 15 02 05 05 03 0F 10 00 0D 91 43"))
    assert identity == Identity(raw("15020D9143"), 0x15, 2, 0x0D9143, 5, 3, 15, 2, 0, 5)


def test_a_hart_7_identity_that_asks_for_no_preambles():
    identity = read_identity(raw("fef9fd000702324e0095266f000300010100f900f941"))
    assert (identity.long_address, identity.device_type, identity.manufacturer_id) == (raw("39FD95266F"), 0xF9FD, 0xF9)
    assert (identity.preambles, identity.last_variable, identity.change_counter) == (5, 3, 1)


def test_an_identity_that_is_too_short_is_refused():
    with pytest.raises(ReplyError, match="11 bytes"):
        read_identity(bytes(11))


@given(st.binary(min_size=4, max_size=4) | st.sampled_from([raw("7F7FFFFF"), raw("00000001"), raw("80000000")]))
def test_the_short_form_of_a_float_is_the_same_float(data):
    value = values.decode_float(data)
    assert math.isnan(struct.unpack(">f", data)[0]) if math.isnan(value) else values.encode_float(value) == data


def test_nan_is_harts_own_and_a_float_too_large_is_refused():
    assert values.encode_float(math.nan) == raw("7FA00000")
    with pytest.raises(ValueError, match="does not fit"):
        values.encode_float(1e39)


def test_packed_ascii_as_a_real_client_sends_it():
    message = raw("0420e0" + "820820" * 7)
    assert values.unpack_ascii(message) == "ABC"
    assert values.pack_ascii("ABC", 24) == message
    assert values.unpack_ascii(bytes(6)) == ""


@given(st.text([chr(code) for code in range(0x20, 0x60)], max_size=8).filter(lambda text: text != "@" * 8))
def test_any_tag_survives_packing(tag):
    assert values.unpack_ascii(values.pack_ascii(tag, 6)) == tag.rstrip(" ")


@pytest.mark.parametrize("tag", ["xv-101", "TOO-LONG-", "É", "\n"])
def test_a_tag_that_cannot_be_packed_is_refused(tag):
    with pytest.raises(ValueError, match=r"packed ASCII|characters"):
        values.pack_ascii(tag, 6)


@pytest.mark.parametrize("padding", [b"\0\0\0", b"   ", b"\xff\xff\xff", b"\0ab"])
def test_a_long_tag_is_latin_1_without_its_padding(padding):
    assert values.decode_text(b"Caf\xe9" + padding) == "Café"


def test_text_is_padded_or_refused():
    assert values.encode_text("Café", 6) == b"Caf\xe9\0\0"
    for text in "Ω", "a\nb", "1234567":
        with pytest.raises(ValueError, match="the text has"):
            values.encode_text(text, 6)


def test_dates_and_times():
    assert values.decode_date(raw("05 01 7E")) == date(2026, 1, 5)
    assert values.encode_date(date(2155, 12, 31)) == raw("1F 0C FF")
    assert values.decode_date(bytes(3)) is None
    assert values.decode_time(raw("001D4C00")) == time(0, 1)
    assert values.encode_time(time(0, 1)) == raw("001D4C00")
    assert values.decode_time(raw("A4CB8000")) is None


@pytest.mark.parametrize(
    ("code", "data", "good"),
    [(0, b"", True), (8, b"x", True), (30, b"x", True), (8, b"", False), (32, b"", False), (0x88, b"x", False)],
)
def test_a_warning_is_a_success_only_with_its_data(code, data, good):
    assert succeeded(code, data) is good


def test_response_codes_are_put_in_words():
    assert describe_response(64) == "response code 64 (command not implemented)"
    assert describe_response(0xC8) == "communication error 0xC8 (parity, checksum)"
    assert describe_response(0x84) == "communication error 0x84"


def test_unit_codes_agree_with_the_manuals():
    # The ICON3000's table of unit codes, and the flow and totalizer units of the flowmeter's Command 128.
    listed = (
        "32 °C,38 Hz,39 mA,51 s,53 d,57 %,58 V,24 L/s,17 L/min,138 L/h,28 m³/s,131 m³/min,19 m³/h,29 m³/d,22 gal/s,"
        "16 gal/min,136 gal/h,23 Mgal/d,137 impgal/s,18 impgal/min,30 impgal/h,31 impgal/d,132 bbl/s,133 bbl/min,"
        "134 bbl/h,135 bbl/d,70 g/s,71 g/min,72 g/h,73 kg/s,74 kg/min,75 kg/h,76 kg/d,77 t/min,78 t/h,79 t/d,80 lb/s,"
        "81 lb/min,82 lb/h,83 lb/d,41 L,43 m³,40 gal,42 impgal,46 bbl,60 g,61 kg,62 t,63 lb"
    )
    for code, symbol in (entry.split() for entry in listed.split(",")):
        assert unit_symbol(int(code)) == symbol


def test_each_symbol_has_one_code_and_an_unknown_code_keeps_its_number():
    assert all(unit_code(symbol) == code for code, symbol in UNITS.items())
    assert [unit_symbol(code) for code in (250, 251, 245)] == [None, None, "unit 245"]
