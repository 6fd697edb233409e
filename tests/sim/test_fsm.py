"""The simulated FSM4000 against ABB's "HART Command Overview"."""

import pytest

from tests.support.sim_master import Asker

H = bytes.fromhex


@pytest.fixture
def ask():
    return Asker("abb-fsm4000")


def test_the_flow_wanders(ask):
    first = ask(1)
    ask.wait(3)
    assert ask(1) != first
    assert ask.device["dynamic/pv"] == pytest.approx(36, abs=3)


def test_the_totalizers_count_from_a_reset(ask):
    ask(140, "00")
    ask.device["variables/flow"] = 50.0
    ask.wait(3600)
    ask.device["variables/flow"] = -10.0
    ask.wait(3600)
    assert ask(33, "010203") == H("01 2B 42480000 02 2B 41200000 03 2B 42200000")
    assert ask(132, "0B") == H("0B 2B 42480000")


def test_commands_and_slots_are_one_setting(ask):
    ask(44, "18")
    assert (ask(128, "03"), ask(1)) == (H("03 18"), H("18 41200000"))
    ask(133, "01 18 41A00000")
    ask(34, "40000000")
    assert ask(15) == H("00 00 18 41A00000 00000000 40000000 FB 1A")
    assert ask(132, "06") == H("06 33 40000000")


def test_the_flow_simulation_of_section_4(ask):
    ask(133, "27 39 42480000")
    ask(129, "10 01")
    assert (ask(48)[4:6], ask(48)[14], ask(2), ask.status() & 0x08) == (H("0200"), 2, H("41400000 42480000"), 0x08)
    ask(129, "10 00")
    assert ask(48) == bytes(25)


@pytest.mark.parametrize(
    ("number", "slot", "running", "failed"), [(180, "15", "0400", "0800"), (225, "00", "0180", "2000")]
)
def test_a_test_shows_that_it_runs_and_how_it_ended(ask, number, slot, running, failed):
    for fail, result in ((True, failed), (False, "0000")):
        ask.device.fail_next_test = fail
        ask(number, slot)
        assert ask(48)[4:6] == H(running)
        ask.wait(60)
        assert ask(48)[4:6] == H(result)


def test_an_error_stays_among_the_old_ones_until_they_are_reset(ask):
    ask.device.alarm("48:0.0")
    assert (ask.status(), ask(1)) == (0x90, H("13 00000000"))
    ask(235)
    assert (ask(48)[0], ask(48)[20]) == (0, 1)
    ask(140, "07")
    assert ask(48) == bytes(25)


def test_too_much_flow_is_out_of_limits(ask):
    ask.device["variables/flow"] = 104.0
    assert (ask(48)[0], ask.status() & 0x81) == (0x08, 0x81)


def test_extended_diagnostics_need_the_option(ask):
    assert [len(ask(*read)) for read in ((160, "00"), (162, "65"), (168,), (170,), (172,))] == [23, 21, 16, 22, 24]
    ask.device["170:0"] = 123.4
    ask(173, "64")
    assert ask(160, "65")[:3] == H("65 04D2")
    ask.device.has_diagnostics = False
    assert (ask.code(170), ask.code(132, "81"), ask(128, "82")) == (16, 2, H("82 01"))


def test_the_diagnostic_status_is_written_whole(ask):
    assert ask(169, "02" * 12 + "00000200") == ask(168)


@pytest.mark.parametrize(
    ("number", "data", "code"),
    [
        (9, "00", 64),
        (109, "01", 64),
        (1, "00", 5),
        (128, "02", 2),
        (133, "05 33 3F800000", 2),
        (133, "05 39 41300000", 3),
        (133, "07 5B 00000000", 4),
        (35, "13 447A0000 00000000", 11),
        (44, "20", 2),
        (45, "40800000", 9),
        (140, "01", 2),
        (6, "10", 2),
    ],
)
def test_refusals_have_the_manuals_codes(ask, number, data, code):
    assert ask.code(number, data) == code
