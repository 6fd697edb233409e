"""The codecs, and what `coerce` lets through to them."""

import random
from datetime import datetime

import pytest

from bridge.profiles import codecs
from bridge.profiles.checking import OutOfRange, WrongType, coerce
from bridge.profiles.library import Library

LIBRARY = Library()
ICON, IMVS, FSM = (LIBRARY.layout_of(name).by_path for name in ("biffi-icon3000-r2", "biffi-imvs2000", "abb-fsm4000"))
TRAVEL, BAND = ICON["parameters/pst_travel"], ICON["variables/dead_band"]
ACTION, ESD = ICON["variables/esd_action"], ICON["variables/commands/esd"]
CLOCK, TAG, TEXT = ICON["parameters/clock"], ICON["identity/tag"], ICON["parameters/valve_tag"]
TENTHS = FSM["parameters/diagnostics/limits/coil_current/min"]

PAIRS = [
    (codecs.integer("u8"), "FF", 255),
    (codecs.integer("u16"), "2328", 9000),
    (codecs.integer("u24"), "010203", 66051),
    (codecs.integer("u32"), "20000001", 0x20000001),
    (codecs.integer("s8"), "FF", -1),
    (codecs.integer("s16"), "8000", -32768),
    (codecs.integer("s32"), "FFFFFFCE", -50),
    (codecs.integer("s16", 0.1), "FE6F", -40.1),
    (codecs.FLOAT, "42A43333", 82.1),
    (codecs.SMALL_INTEGER, "00000002", 2),
    (codecs.text("ascii", 4, b"\0"), "6B4C0000", "kL"),
    (codecs.text("ascii", 4, b" "), "6B4C2020", "kL"),
    (codecs.text("latin1", 2, b"\0"), "B043", "°C"),
    (codecs.text("packed", 3, b" "), "0420E0", "ABC"),
    (codecs.calendar("date"), "05017E", "2026-01-05"),
    (codecs.calendar("time"), "44AA2000", "10:00:00"),
    (codecs.calendar("datetime"), "05017E 44AA2000", "2026-01-05T10:00:00"),
    (codecs.calendar("dmy"), "1F0C0833", "2099-12-31"),
    (codecs.calendar("hm"), "173B", "23:59:00"),
    (codecs.calendar("hms"), "173B3A", "23:59:58"),
    (codecs.calendar("dmy_hm"), "010207DE 0304", "2014-02-01T03:04:00"),
    (codecs.calendar("dmy_hms"), "010207DE 030405", "2014-02-01T03:04:05"),
]


@pytest.mark.parametrize(("codec", "raw", "value"), PAIRS)
def test_a_value_has_these_bytes(codec, raw, value):
    assert codec.decode(bytes.fromhex(raw)) == value
    assert codec.encode(value) == bytes.fromhex(raw)
    assert codec.size == len(bytes.fromhex(raw))


@pytest.mark.parametrize(("raw", "value"), [("40000000", 2), ("477FFF00", 65535), ("00008001", 0x8001)])
def test_a_small_integer_is_understood_in_either_form(raw, value):
    assert codecs.SMALL_INTEGER.decode(bytes.fromhex(raw)) == value


@pytest.mark.parametrize(
    ("codec", "raw"),
    [
        (codecs.SMALL_INTEGER, "3FC00000"),
        (codecs.SMALL_INTEGER, "7FA00000"),
        (codecs.SMALL_INTEGER, "BF800000"),
        (codecs.calendar("date"), "000000"),
        (codecs.calendar("dmy"), "1E0207EA"),
        (codecs.calendar("hm"), "1800"),
        (codecs.calendar("time"), "FFFFFFFF"),
        (codecs.calendar("datetime", "2136-02-06"), "0602EC 2C6E7C00"),
    ],
)
def test_bytes_that_mean_nothing_have_no_value(codec, raw):
    assert codec.decode(bytes.fromhex(raw)) is None


def test_any_bytes_decode_to_a_plain_value():
    chance = random.Random(1)
    for codec, _, value in PAIRS:
        assert {type(codec.decode(chance.randbytes(codec.size))) for _ in range(200)} <= {type(value), type(None)}


@pytest.mark.parametrize(
    ("point", "given", "value"),
    [
        (TRAVEL, 5, 5),
        (TRAVEL, 40.0, 40),
        (BAND, 0.1, 0.1),
        (BAND, 0.10000000149011612, 0.1),
        (BAND, 3, 3.0),
        (ACTION, " stay-put", 3),
        (ACTION, 4, 4),
        (ESD, "ON", True),
        (ESD, 0, False),
        (TENTHS, 100.1, 100.1),
        (TAG, "XV-101", "XV-101"),
        (CLOCK, "2026-01-05 10:00", "2026-01-05T10:00:00"),
        (IMVS["parameters/current_time"], "08:30:59", "08:30:00"),
    ],
)
def test_a_value_becomes_what_the_device_would_return(point, given, value):
    result = coerce(point, given)
    assert (result, type(result)) == (value, type(value))


def test_now_is_the_local_time():
    before = datetime.now().replace(microsecond=0)
    assert before <= datetime.fromisoformat(coerce(CLOCK, "$now")) <= datetime.now()


@pytest.mark.parametrize(
    ("point", "given", "error", "words"),
    [
        (TRAVEL, 4, OutOfRange, "from 5 to 40 %"),
        (TRAVEL, 41, OutOfRange, "from 5 to 40 %"),
        (TRAVEL, -1, OutOfRange, "from 5 to 40 %"),
        pytest.param(TRAVEL, 10**5000, OutOfRange, "a number this large", id="huge"),
        (TRAVEL, 10.5, WrongType, "not a whole number"),
        (TRAVEL, True, WrongType, "not a number"),
        (TRAVEL, "10", WrongType, "not a number"),
        (TRAVEL, None, WrongType, "not a number"),
        (TRAVEL, [10], WrongType, "a list is not a number"),
        (BAND, float("nan"), OutOfRange, "not a finite number"),
        (BAND, float("inf"), OutOfRange, "not a finite number"),
        (FSM["parameters/qmax"], 1e39, OutOfRange, "does not fit"),
        (FSM["parameters/qmax"], 16_777_217, OutOfRange, "cannot hold"),
        (FSM["parameters/min_alarm"], -1, OutOfRange, "at least 0 %"),
        (FSM["parameters/max_alarm"], 106, OutOfRange, "at most 105 %"),
        (TENTHS, 100.05, OutOfRange, "steps of 0.1"),
        (TENTHS, 4000, OutOfRange, "does not fit"),
        (ACTION, 5, OutOfRange, "not one of 0 (Off)"),
        (ACTION, "Stayput", OutOfRange, 'did you mean "Stay-Put"'),
        (IMVS["parameters/pressure_1_2_sensor"], "None", OutOfRange, "the label of 0 and 7"),
        (ESD, 2, WrongType, "not true or false"),
        (ESD, "", WrongType, "not true or false"),
        (ESD, None, WrongType, "not true or false"),
        (TEXT, 5, WrongType, "not text"),
        (TEXT, "x" * 29, OutOfRange, "keeps 28"),
        (TEXT, "x" * 257, OutOfRange, "longer than 256"),
        (TEXT, "Ü", OutOfRange, "ascii lacks"),
        (TEXT, "a\nb", OutOfRange, "control character"),
        (TAG, "xv", OutOfRange, "packed ASCII"),
        (CLOCK, "05/01/2026", WrongType, "such as"),
        (CLOCK, 5, WrongType, "such as"),
        (CLOCK, "2026-01-05T10:00:00Z", WrongType, "time zone"),
        (CLOCK, "1999-12-31T23:59:59", OutOfRange, "from 2000-01-01"),
        (ICON["identity/date"], "2136-01-01T00:00", WrongType, "not a date"),
        (ICON["identity/date"], "2156-01-01", OutOfRange, "1900 to 2155"),
    ],
)
def test_a_value_that_does_not_suit_is_refused_with_the_reason(point, given, error, words):
    with pytest.raises(error) as refusal:
        coerce(point, given)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("point", "secret"),
    [
        (ICON["parameters/password"], "too-long-a-secret"),
        (ICON["parameters/password"], "gehëim"),
        (ICON["parameters/password"], 73519),
        (FSM["parameters/service_code"], 73519),
        (FSM["parameters/service_code"], "7351"),
    ],
)
def test_a_refusal_never_repeats_a_secret(point, secret):
    with pytest.raises(ValueError, match="the value") as refusal:
        coerce(point, secret)
    assert str(secret) not in str(refusal.value)
