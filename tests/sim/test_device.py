"""What every simulated device does. Expected bytes are written out from the manuals' tables."""

import random

import pytest

from bridge.hart.frame import BROADCAST, Master
from bridge.profiles.library import Library
from bridge.sim.devices import FOREVER, Icon, IconV2, kinds, make_device
from tests.support.sim_master import Asker

H = bytes.fromhex


@pytest.fixture
def ask():
    return Asker("transmitter", device_id=0x123456, tag="PT-1")


@pytest.mark.parametrize(
    ("kind", "identity"),
    [
        ("biffi-icon3000-r2", "FE B77E 03 07 02 01 08 00 123456 05 47 0000 00 00B7 00B7 01"),
        ("biffi-icon3000-r1", "FE B77E 03 07 01 01 08 00 123456 05 1C 0000 00 00B7 00B7 01"),
        ("biffi-imvs2000", "FE B77C 05 07 02 01 08 00 123456 05 17 0000 00 00B7 00B7 01"),
        ("abb-fsm4000", "FE 1A 1D 08 05 00 01 00 00 123456"),
        ("transmitter-hart6", "FE FA 06 05 06 01 01 08 00 123456 05 05 0000 00"),
    ],
)
def test_command_0_has_the_layout_of_its_revision(kind, identity):
    assert Asker(kind, address=3, device_id=0x123456).frame(0, address=b"\x03").data == H(identity)


def test_only_command_0_answers_to_the_polling_address(ask):
    assert ask.frame(1, address=b"\x00") is None
    assert ask.frame(0, address=b"\x01") is None
    assert ask.frame(0, address=H("3A07123457")) is None


def test_a_tag_finds_the_device(ask):
    assert ask.frame(11, "414B71820820", address=BROADCAST).data[9:12] == H("123456")
    assert ask.frame(11, "414B72820820", address=BROADCAST) is None
    assert ask.frame(21, b"PT-1".ljust(32, b"\0"), address=BROADCAST).data[9:12] == H("123456")


def test_hart_5_lacks_the_later_commands():
    ask = Asker("transmitter-hart5")
    assert [ask.code(command, "00") for command in (7, 8, 9, 20, 103, 105, 107)] == [64] * 7
    assert ask(3) == H("41000000 07 40200000 20 41AC0000")
    assert ask(33, "0109") == H("01 20 41AC0000 09 FA 7FA00000")


def test_command_9_is_cut_to_the_slots_that_the_device_has(ask):
    ask.device.max_slots = 1
    ask.device.variable_status[0] = 0x50
    ask.wait(1)
    reply = ask.frame(9, "0001")
    assert (reply.response_code, reply.data) == (30, H("00 00 41 07 40200000 50 00007D00"))
    assert Asker("transmitter-hart6")(9, "63") == H("00 63 00 FA 7FA00000 30")


def test_each_master_resets_its_own_configuration_changed_bit(ask):
    ask(19, "000007")
    assert ask(0)[14:16] == H("0001")
    assert ask.code(38, "0000") == 9
    assert ask(38, "0001") == H("0001")
    assert (ask.status(), ask.status(Master.SECONDARY)) == (0x00, 0x40)


def test_a_change_at_the_panel_is_not_announced(ask):
    ask.device["identity/tag"] = "PT-2"
    assert ask(13)[:6] == H("414B72820820")
    assert (ask.status(), ask.device.change_counter) == (0, 0)


def test_each_master_hears_of_a_cold_start_once(ask):
    assert ask.frame(42).device_status == 0
    assert [ask.status(), ask.status(), ask.status(Master.SECONDARY)] == [0x20, 0x00, 0x20]


def test_more_status_ends_for_the_master_that_sends_the_status_back(ask):
    ask.device.alarm("status/additional/electronic_defect")
    assert ask(48)[8] == 0x40
    assert ask.status() == 0x90
    ask(48, ask(48))
    assert (ask.status(), ask.status(Master.SECONDARY)) == (0x80, 0x90)


def test_busy_delayed_missing_and_silent(ask):
    ask.device.busy = 2
    assert [ask.code(1) for _ in range(3)] == [32, 32, 0]
    ask.device.delayed[19] = 1
    assert [ask.code(19, "000001") for _ in range(3)] == [33, 34, 0]
    assert ask.device.change_counter == 1
    ask.device.missing_commands.add(1)
    assert ask.code(1) == 64
    ask.device.busy = FOREVER
    assert {ask.code(2) for _ in range(20)} == {32}
    ask.device.silent = True
    assert ask.frame(0) is None
    assert ask.device.received(19) == [H("000001")] * 3


def test_one_write_is_discarded_on_demand(ask):
    ask.device.discard_next_write = True
    assert ask(19, "000007") == H("000007")
    assert ask(16) == H("123456")
    ask(19, "000007")
    assert ask(16) == H("000007")


def test_a_new_unit_converts_the_value_and_the_range(ask):
    assert ask.code(44, "20") == 2
    ask(44, "0C")
    assert ask(1) == H("0C 437A0000")
    assert ask(15)[2:11] == H("0C 447A0000 00000000")
    assert ask.code(35, "0C 44FA0000 00000000") == 11
    ask(35, "0C 43FA0000 00000000")
    assert ask(2) == H("41400000 42480000")


@pytest.mark.parametrize(
    ("command", "data", "code"),
    [(6, "4001", 2), (6, "0102", 12), (17, "00", 5), (18, "00" * 21, 9), (59, "04", 4), (59, "15", 3), (54, "63", 2)],
)
def test_bad_requests_get_the_manuals_codes(ask, command, data, code):
    reply = ask.frame(command, data)
    assert (reply.response_code, reply.data) == (code, b"")


def test_the_two_layouts_of_the_burst_commands():
    actuator, monitor = Asker("biffi-icon3000-r2"), Asker("biffi-imvs2000")
    assert actuator(108, "09 01") == H("09 01")
    assert monitor(108, "0009 01") == H("0009 01")
    head, tail = "00 09 0001FAFAFAFAFAFA 01 03", "00003E80 06DDD000 00 00 FA 00000000"
    for ask, extended in ((actuator, ""), (monitor, "0009")):
        ask(107, "0001FAFAFAFAFAFA 01")
        assert ask(105, "01") == H(head + extended + tail)
        assert ask.code(105, "03") == 9
    assert actuator.code(108, "21 00") == 2


def test_a_burst_period_is_moved_to_an_allowed_one(ask):
    reply = ask.frame(103, "00 00017700 00007D00")  # 3 s, and at most 1 s
    assert (reply.response_code, reply.data) == (8, H("00 0001F400 0001F400"))


def test_bursts_share_the_wire_by_their_periods(ask):
    for command, request in ((108, "0030 01"), (103, "01 0001F400 0001F400"), (109, "01 00"), (109, "01 01")):
        ask(command, request)
    assert ask.frame(0).burst_mode
    commands = [ask.device.burst(Master.PRIMARY, step / 2).command for step in range(32)]
    assert (commands.count(1), commands.count(48)) == (28, 4)


def test_hart_5_bursts_by_the_short_forms():
    ask = Asker("transmitter-hart5")
    assert (ask(108, "03"), ask(109, "01")) == (H("03"), H("01"))
    assert ask.device.burst(Master.SECONDARY, 0).data == ask(3)


def test_a_users_own_profile_is_served(tmp_path):
    (tmp_path / "acme.toml").write_text(
        'format = 1\n[device]\nname = "acme"\nmanufacturer = "Acme"\nmodel = "LT"\ndevice_type = 0xE0A1\n'
        'hart_revision = 7\n[family]\nread = 140\nwrite = 141\ntype = "u16"\n[points]\n'
        'height = { code = 2, name = "Height", range = [1, 500], role = "engineer", example = 300 }\n'
    )
    ask = Asker("acme", library=Library(tmp_path))
    assert ask(140, "02") == H("02 012C")
    assert [ask.code(141, data) for data in ("0201F5", "020000", "030001", "0200", "020007")] == [3, 4, 2, 5, 0]
    assert ask.device["parameters/height"] == 7


@pytest.mark.parametrize(("parent", "behaviour"), [("biffi-icon3000-r1", Icon), ("biffi-icon3000-r2", IconV2)])
def test_an_extended_profile_keeps_the_behaviour(tmp_path, parent, behaviour):
    (tmp_path / "mine.toml").write_text(f'format = 1\nextends = "{parent}"\n[device]\nname = "mine"\n')
    assert type(make_device("mine", library=Library(tmp_path))) is behaviour


def test_devices_of_one_type_share_no_state():
    one, other = make_device("biffi-icon3000-r2"), make_device("biffi-icon3000-r2")
    before = other["140:19"]
    one["140:19"] = before + 1
    assert other["140:19"] == before


@pytest.mark.parametrize("kind", kinds())
def test_every_read_of_the_profile_is_answered_in_full(kind):
    ask = Asker(kind)
    for point in ask.device.template.points.values():
        if point.block and point.readable:
            assert len(ask(point.block.command, point.block.request)) >= point.end, point.path


@pytest.mark.parametrize("kind", kinds())
def test_any_request_gets_a_frame_that_fits(kind):
    ask, chance = Asker(kind), random.Random(1)
    for _ in range(1200):
        size = chance.choice((0, 1, 2, 3, 4, 5, 6, 8, 9, 33, 70))
        data = bytes(chance.choice((0, 0, 1, 2, 0x7F, 0xFF, chance.randrange(256))) for _ in range(size))
        command = chance.choice([chance.randrange(110), chance.randrange(128, 236)])
        ask.now += 0.5
        if command not in (11, 21):
            assert len(ask.frame(command, data).encode()) <= 264
