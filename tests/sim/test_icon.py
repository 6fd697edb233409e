"""The simulated ICON3000 against Biffi's "ICON3000 HART Bus Module"."""

import struct

import pytest

from tests.support.sim_master import Asker

H = bytes.fromhex
NO_TIME = "0602EC 2C6E8300"  # 6 February 2136, 06:28:15


@pytest.fixture
def ask():
    return Asker("biffi-icon3000-r2")


@pytest.fixture(params=["biffi-icon3000-r1", "biffi-icon3000-r2"])
def either(request):
    return Asker(request.param)


def command(ask, *words):
    for word in words:
        ask(129, f"00 {word:08X}")


def log_in(ask, level, password):
    ask(133, f"00 {level:04X}")
    ask(145, b"\0" + password)


def test_command_3_is_that_of_appendix_a(either):
    assert either(3) == H("40800000 39 00000000 39 42A43333 39 00000000 20 41B80000")


def test_close_is_remembered_until_the_end_of_travel(either):
    command(either, 0x02, 0x00)
    either.wait(5)
    assert either.device.position == pytest.approx(57.1)
    assert either.variable(1)[3] == 0x24
    assert either.device["variables/torque"] > 0
    either.wait(60)
    assert (either.device.position, either.variable(1)[3], either.device["variables/torque"]) == (0, 0x21, 0)


@pytest.mark.parametrize("words", [(0x02, 0x04, 0x00), (0x03,), (0x04, 0x06), (0x42,)])
def test_stop_both_directions_and_an_interlock_hold_the_valve(either, words):
    command(either, *words)
    either.wait(5)
    assert either.device.position == 82.1


def test_the_position_request_needs_the_positioner_bit(either):
    either(129, "03 42480000")
    either.wait(30)
    assert either.device.position == 82.1
    command(either, 0x11)
    either.wait(30)
    assert either.device.position == 50


def test_esd_overrides_open_and_the_interlocks(either):
    command(either, 0x49)
    either.wait(30)
    assert either.device.position == 0
    assert either.variable(1)[3] & 0x10


def test_a_hardwired_esd_shows_in_the_status_but_not_in_the_word(either):
    either.device["dv:1.4"] = True
    either.wait(30)
    assert (either.device.position, either.device.commands, either.device["dv:1.4"]) == (0, 0, True)


def test_the_local_selector_takes_the_valve_from_the_bus(either):
    either.device.selector = "local"
    command(either, 0x02)
    either.wait(5)
    assert (either.device.position, either.variable(1)[3], either(48)[14]) == (82.1, 0x40, 0x04)


def test_loop_current_mode_drops_bits_with_response_code_0(ask):
    ask(6, "0001")
    command(ask, 0x37)
    assert ask.variable(0) == H("00000020")
    ask.device["dynamic/loop_current"] = 12.0
    ask.wait(30)
    assert ask.device.position == 50


def test_a_lost_signal_starts_the_fail_safe_action(ask):
    ask(129, "17 00000002")
    ask.device.loop_current_mode = 1
    ask.device["dynamic/loop_current"] = 0.0
    ask.wait(30)
    assert (ask.device.position, ask.device["dv:1.10"]) == (100, True)


def test_rev_1_hides_its_command_word_and_lacks_the_parameters():
    ask = Asker("biffi-icon3000-r1")
    command(ask, 0x08)
    assert (ask.variable(0), ask.variable(3)) == (H("7FA00000"), H("7FA00000"))
    assert {ask.code(number, "0000") for number in (50, 51, *range(132, 168))} == {64}
    assert (len(ask(48)), len(ask(130, "07"))) == (15, 29)


def test_enums_have_the_unit_percent_in_either_form(ask):
    assert ask(9, "2D")[1:9] == H("2D 00 39 00000001 C0")
    ask.device.enum_form = "float"
    assert ask.variable(45) == H("3F800000")
    assert [ask.code(129, "0B" + value) for value in ("00000002", "40000000")] == [6, 0]
    assert ask.variable(1) == H("00050020")


@pytest.mark.parametrize(
    ("number", "data", "code"),
    [
        (129, "1D 00000000", 7),
        (129, "64 00000000", 2),
        (129, "03 42CA0000", 6),
        (129, "03", 5),
        (140, "88", 2),
        (141, "88 00000000", 17),
        (141, "00 00000000", 7),
        (131, "0D" + "20" * 28, 17),
        (163, "00" + "20" * 64, 7),
        (51, "1D1D2526", 2),
        (149, "030000", 2),
        (157, "0000", 2),
    ],
)
def test_refusals_have_the_manuals_codes(ask, number, data, code):
    assert ask.code(number, data) == code


def test_a_write_above_the_user_level_is_dropped_silently(ask):
    before = ask(140, "30")
    assert ask(141, "30 000003E7") == H("30 000003E7")
    assert ask(140, "30") == before
    log_in(ask, 2, b"service1")
    ask(141, "30 000003E7")
    assert (ask(140, "30"), ask(144, "00")) == (H("30 000003E7"), H("00 3030303030303030"))
    ask.device.restart()
    assert ask.variable(45) == H("00000001")


def test_a_wrong_password_leaves_an_observer_who_cannot_command(ask):
    log_in(ask, 2, b"mistaken")
    command(ask, 0x08)
    assert (ask.device.user_level, ask.device.commands) == (0, 0)


def test_parameters_change_the_configuration_and_commands_do_not(ask):
    command(ask, 0x04)
    assert not ask.status() & 0x40
    ask(141, "13 00000014")
    assert ask.status() & 0x40


def test_limit_adjustments_add_up(ask):
    ask(137, "00 BFC00000")
    ask(137, "00 BFC00000")
    assert ask.device.open_limit_shift == -3


def test_the_clock_runs_on_from_what_was_written(ask):
    ask(139, "00 1F0C7D A4CB0300")  # 31 December 2025, 23:59:59
    ask.wait(2)
    assert ask(138, "00") == H("00 01017E 00007D00")


@pytest.mark.parametrize(
    ("source", "byte", "mask"),
    [
        ("dv:6.0", 0, 0x01),
        ("dv:6.14", 1, 0x10),
        ("dv:6.18", 2, 0x01),
        ("dv:6.28", 5, 0x04),
        ("dv:7.2", 3, 0x20),
        ("dv:7.14", 5, 0x02),
        ("dv:8.2", 14, 0x20),
        ("dv:8.18", 15, 0x08),
    ],
)
def test_an_alarm_shows_where_table_76_puts_it(ask, source, byte, mask):
    ask.device.alarm(source)
    assert ask(48)[byte] & mask
    assert ask.status() & 0x90 == 0x90
    ask.device.alarm(f"48:{byte}.{mask.bit_length() - 1}", False)
    assert (ask.device[source], ask(48)) == (False, bytes(16))


def test_an_alarm_is_logged_and_can_be_reset(ask):
    ask.device.alarm("dv:6.14")
    assert (ask.status(), ask.variable(35), ask(165, "0001")[9]) == (0x98, H("00000001"), 12)
    ask(133, "0D 0001")
    assert (ask.variable(6), ask(132, "0D")) == (H("00000000"), H("0D 0000"))


def test_a_partial_stroke_test_leaves_a_curve(ask):
    ask(141, "13 00000014")
    ask.device.position = 100.0
    stored = int.from_bytes(ask(140, "02")[1:])
    command(ask, 0x80)
    ask.wait(4)
    assert (ask.device.position, ask.variable(55)) == (80, H("00000000"))
    ask.wait(300)
    assert (ask.device.position, ask.variable(55), ask.variable(54)) == (100, H("00000001"), H("42C80000"))
    header = ask(150, "01")
    assert (len(header), header[14:16], header[28], header[30]) == (35, H("01 00"), 20, 0x01)
    assert struct.unpack_from(">f", ask(151, "01 01"), 2 + 4 * 3)[0] == pytest.approx(4.2)
    command(ask, 0x80)
    ask.wait(300)
    assert int.from_bytes(ask(140, "02")[1:]) == stored + 1, "the bit must be cleared before the next test"


def test_a_partial_stroke_test_is_reset_or_ignored(ask):
    command(ask, 0x80, 0x00)
    assert ask.variable(55) == H("00000010")
    ask.device.position = 100.0
    command(ask, 0x80, 0x88)
    assert (ask.variable(55), ask.variable(56)) == (H("00000010"), H("00000008"))
    command(ask, 0x00)
    ask.device["132:69"] = 0
    command(ask, 0x80)
    ask.wait(1)
    assert ask.device.position == 100


def test_a_full_stroke_leaves_a_torque_curve(ask):
    ask.device.position = 100.0
    ask.device.stroke_time = 33
    command(ask, 0x02)
    ask.wait(60)
    assert ask(148, "01 01")[14:] == H("0021")
    assert ask(157, "0002")[9:] == H("02 01 0000")
    assert [len(ask(149, f"0{part} 01 01")) for part in range(3)] == [71] * 3


def test_empty_records_are_dated_2136(ask):
    assert ask(148, "64 00")[:9] == H("6400" + NO_TIME)
    assert ask(153, "10")[:8] == H("10" + NO_TIME)
    assert ask(157, "0080")[:11] == H("0080" + NO_TIME + "FF FF")
    assert ask(159, "0100")[:13] == H("0100" + NO_TIME + "FF FF FFFF")
    assert ask(166, "0040") == H("0040" + NO_TIME + "FF")
    assert ask(167, "00 0008") == H("00 0008" + "FF" * 49)
    assert ask(167, "01 0008") == H("01 0008" + "FF" * 33 + NO_TIME)


def test_replies_have_the_lengths_of_the_manuals_tables(ask):
    lengths = {(153, "00"): 16, (156, ""): 10, (157, "0001"): 13, (158, ""): 12, (161, "0001"): 15, (162, "04"): 65}
    lengths |= {(164, ""): 6, (167, "000001"): 52, (167, "010001"): 43, (155, "0200"): 70, (54, "1D"): 27, (48, ""): 16}
    assert {request: len(ask(*request)) for request in lengths} == lengths
