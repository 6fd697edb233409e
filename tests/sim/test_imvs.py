"""The simulated IMVS2000 against Biffi's "HRT_IMVS2000v2 User Manual"."""

import struct

import pytest

from bridge.hart.frame import Master
from tests.support.sim_master import Asker

H = bytes.fromhex
NO, YES, PASSED, FAILED, IN_PROGRESS = map(H, ("00000000", "3F800000", "3F800000", "40000000", "40400000"))


@pytest.fixture
def ask():
    return Asker("biffi-imvs2000")


def execute(ask, variable):
    ask(79, f"{variable:02X} 01 FB 3F800000 C0")


def test_a_manual_pst_moves_the_valve_clears_itself_and_leaves_a_curve(ask):
    ask(137, "02 42A00000")
    assert ask.code(152, "02 01") == 2
    execute(ask, 13)
    ask.wait(2)
    assert (ask.variable(13), ask.variable(15), ask.device.position) == (YES, IN_PROGRESS, 80)
    ask.wait(60)
    assert (ask.variable(13), ask.variable(15), ask.device.position) == (NO, PASSED, 100)
    assert ask(128, "06") == H("06 02 FB")
    ask(152, "02 01")
    header = ask(153)
    assert (len(header), header[:3], header[48:50], header[54:58]) == (59, H("020206"), H("015F"), H("42A00000"))
    parts = [ask(number) for number in range(175, 182)]
    assert [len(part) for part in parts] == [200] * 6 + [204]
    assert min(struct.unpack(">351f", b"".join(parts))) == pytest.approx(80, abs=0.2)


def test_an_open_valve_saturates_the_loop_current(ask):
    assert (ask(2), ask.status()) == (H("41A00000 42C80000"), 0x04)


def test_a_signature_leaves_a_closing_and_an_opening_curve(ask):
    execute(ask, 9)
    ask.wait(60)
    assert [(ask(152, f"0{number} 00"), ask(153))[1][1:3] for number in (3, 4)] == [H("0102"), H("0002")]


def test_a_test_can_be_disabled_or_fail(ask):
    ask.device.fail_next_test = True
    execute(ask, 13)
    ask.wait(60)
    assert (ask.variable(15), ask(48)[15]) == (FAILED, 0x04)
    ask(135, "09 00")
    execute(ask, 13)
    assert (ask.variable(13), ask.variable(15)) == (NO, H("40800000"))


def test_both_masters_share_the_curve_selection(ask):
    ask(152, "01 01")
    ask.frame(152, "14 02", Master.SECONDARY)
    assert (ask(151), ask(153)[1]) == (H("14 02"), 3)


def test_an_alarm_is_in_the_variables_command_48_and_the_log(ask):
    ask(139, "00 05 01 07EA")
    ask(141, "00 0A 1E")
    ask.device.alarm("48:16.1")
    assert (ask.variable(18), ask.variable(5), ask.status() & 0x90) == (H("40000000"), YES, 0x90)
    assert ask(142, "00") == H("00 14 01 05 01 07EA 0A 1E")
    execute(ask, 21)
    assert (ask(48), ask.variable(21)) == (bytes(20), NO)
    execute(ask, 20)
    assert ask(142, "00") == bytes(9)


def test_the_pressure_unit_has_the_manuals_codes(ask):
    assert (ask(9, "02")[3], ask(130, "00")) == (6, H("00 0009 06"))
    execute(ask, 22)
    assert (ask(9, "02")[3], ask(130, "00")) == (7, H("00 0083 07"))
    assert ask.device["dv:2"] == pytest.approx(89.92, abs=0.01)


@pytest.mark.parametrize(
    ("number", "data", "code"),
    [
        (79, "00 01 39 00000000 C0", 19),
        (79, "63 01 FB 00000000 C0", 17),
        (79, "16 02 FB 00000000 C0", 10),
        (79, "16 01 39 00000000 C0", 18),
        (79, "16 01 FB 40000000 C0", 6),
        (129, "05 01", 6),
        (129, "00 C9", 6),
        (129, "07 00", 2),
        (139, "00 1F 02 07EA", 6),
        (142, "32", 2),
        (51, "01020304", 2),
    ],
)
def test_refusals_have_the_manuals_codes(ask, number, data, code):
    assert ask.code(number, data) == code
