"""Curves and log records fetch themselves, once each, within their share of the line."""

import asyncio
import random
import time
from datetime import timedelta
from unittest import mock

import pytest

from bridge.core.assets.line_budget import SAVINGS
from bridge.core.points.quality import Status
from bridge.hart.frame import Kind
from bridge.sim.devices import make_device
from bridge.sim.devices.models.icon_history import Curve, fail_safe_curve, stamp
from bridge.sim.devices.replies import Refused
from tests.support.journal import SWEEP, entries, keeping, looked
from tests.support.plant import ICON
from tests.support.virtual import until, virtual_time

IMVS = "biffi-imvs2000"
PST, WARNING, OVERDUE = "tests/pst", "tests/pst/warning", "tests/pst/overdue"
LEAN = {"exclude": ["parameters"]}
SLOW = LEAN | {"rates": {"fast": 20}}
UPLOADS = {*range(148, 162), *range(164, 168)}


def open_valve(kind=ICON):
    device = make_device(kind)
    device.position = 100.0
    return device


async def stroke(plant, seconds=100):
    plant.device.test_itself()
    await asyncio.sleep(seconds)


@virtual_time
async def test_a_valve_that_sticks_is_warned_of_once_and_an_overhaul_ends_it(tmp_path):
    device = open_valve()
    async with keeping(tmp_path, {"D": device}, collect=["pst"], writable=False, **LEAN) as plant:
        await looked(plant)
        assert [entry.kind for entry in await entries(plant)] == ["baseline", "test"]
        for friction, change, warns in ((1.1, 9.1, False), (1.3, 27.3, True), (1.5, 45.5, True)):
            device.set_friction(friction)
            await stroke(plant)
            assert (plant[f"{PST}/stroke_time_change"].value, plant[WARNING].value) == (change, warns)
        assert plant[f"{PST}/stroke_time"][:2] == (3.2, Status.Good)
    async with keeping(tmp_path, {"D": device}, collect=["pst"], online=False, **LEAN) as plant:
        assert plant[WARNING][:2] == (True, Status.UncertainLastUsableValue)
        await until(lambda: plant["link/online"].value)
        await looked(plant)
        assert plant[WARNING][:2] == (True, Status.Good)
        device.set_friction(1.05)
        assert (await plant.call("baseline_test")).status is Status.Good
        await asyncio.sleep(100)
        assert (plant[WARNING].value, plant[f"{PST}/stroke_time"].value) == (False, 2.3)
        kinds = ["baseline", "test", "test", "test", "warning", "test", "baseline", "warning"]
        assert [entry.kind for entry in await entries(plant)] == kinds


@virtual_time
async def test_tests_done_while_the_bridge_was_down_are_fetched_in_order(tmp_path):
    device = open_valve()
    async with keeping(tmp_path, {"D": device}, collect=["pst"], **LEAN) as plant:
        await looked(plant)
    for friction in (1.1, 1.2, 1.3):
        device.set_friction(friction)
        device.test_itself()
        device.advance(device.now + 60)
    async with keeping(tmp_path, {"D": device}, collect=["pst"], limits={"stroke_time": 50}, **LEAN) as plant:
        await looked(plant)
        assert [entry.new["stroke_time"] for entry in await entries(plant, "test")] == [2.2, 2.4, 2.6, 2.8]
        (warning,) = await entries(plant, "warning")
        assert "Return Time is +27.3 %" in warning.message and "Stroke Time" not in warning.message


@virtual_time
async def test_a_stroke_in_the_middle_of_a_reading_loses_and_repeats_nothing(tmp_path):
    async with keeping(tmp_path, {"D": open_valve()}, collect=["pst"], **LEAN) as plant:
        await looked(plant)
        parts = len(plant.device.received(151))
        await stroke(plant, 0)
        await until(lambda: len(plant.device.received(151)) > parts, 100)
        plant.device.set_friction(1.1)
        await stroke(plant, 300)
        assert [entry.new["stroke_time"] for entry in await entries(plant, "test")] == [2.2, 2.2, 2.4]


@virtual_time
async def test_full_and_fail_safe_strokes_are_collected_and_another_travel_is_not_compared(tmp_path):
    async with keeping(tmp_path, {"D": open_valve()}, collect=["pst", "closing", "fail_safe"], **LEAN) as plant:
        await looked(plant)
        device = plant.device
        device["parameters/pst_travel"] = 30
        await stroke(plant)
        assert plant[f"{PST}/stroke_time"].value == 6.2
        assert (plant[f"{PST}/stroke_time_change"].quality, plant[WARNING].value) == (Status.BadNotFound, False)
        assert plant[WARNING].quality is Status.Uncertain
        device.set_friction(1.5)
        device["variables/fail_safe_action"], device["variables/commands/fail_safe"] = 1, True
        await asyncio.sleep(300)
        assert plant["tests/closing/seating_torque"].value == 81
        assert plant["tests/closing/stroke_time_change"].value == 50
        assert plant["tests/fail_safe/stroke_time"].value == 30.1
        assert "tests/opening/time" not in plant.points().layout.by_path


@pytest.mark.parametrize(("keys", "days"), [({"test_days": {"pst": 90}}, 90), ({}, 31)])
@virtual_time
async def test_a_test_is_overdue_by_its_age_on_a_clock_that_is_years_out(tmp_path, keys, days):
    device, skipped = open_valve(), [0]
    device.clock += timedelta(days=4000)
    device.test_itself()
    device.advance(0)
    device.advance(60)
    device.clock += timedelta(days=days - 1)
    device["parameters/pst_mode"], start = "Manual" if keys else "Manual + Auto", time.time()
    with mock.patch("time.time", lambda: start + skipped[0]):
        shown = ["tests", "parameters/pst_*", "variables/status_1"]
        async with keeping(tmp_path, {"D": device}, collect=["pst"], include=shown, **keys) as plant:
            await looked(plant)
            assert plant[OVERDUE][:2] == (False, Status.Good)
            skipped[0] = 2 * 86_400
            await until(lambda: plant[OVERDUE].value, 70)
            await stroke(plant)
            assert [entry.new for entry in await entries(plant, path=OVERDUE)] == [True, False]


@pytest.mark.parametrize("keys", [{"writable": False}, {"writable": True}])
@virtual_time
async def test_no_curve_is_selected_unasked(tmp_path, keys):
    async with keeping(tmp_path, {"D": IMVS}, **SLOW, **keys) as plant:
        await stroke(plant, SWEEP)
        assert 152 not in plant.commands_sent() and not plant.gateway.audit.recent
        assert plant[f"{PST}/stroke_time"].quality is Status.BadOutOfService
        assert len(await entries(plant, "log")) == 3


@virtual_time
async def test_an_imvs2000_that_may_select_has_each_selection_audited_and_a_failed_test_warns(tmp_path):
    async with keeping(tmp_path, {"D": IMVS}, {"line_share": 100}, select_curves=True, **SLOW) as plant:
        await looked(plant)
        selections = len(plant.device.received(152))
        await asyncio.sleep(SWEEP)
        assert len(plant.device.received(152)) == selections
        assert {(r.user, r.path) for r in plant.gateway.audit.recent} == {("configuration", "actions/read_curve")}
        plant.device.fail_next_test = True
        await stroke(plant, 400)
        assert (plant[f"{PST}/passed"].value, plant[WARNING].value) == (False, True)
        assert (await plant.call("maintenance_signature")).status is Status.Good
        await asyncio.sleep(SWEEP)
        assert sorted(entry.path for entry in await entries(plant, "test")) == ["tests/closing", "tests/opening", PST]


@pytest.mark.parametrize("seed", range(4))
@virtual_time
async def test_a_log_that_grows_while_it_is_read_gives_each_record_once_and_in_order(tmp_path, seed):
    device, chance = make_device(ICON), random.Random(seed)
    log, moment, written = device.history.events, device.clock.replace(microsecond=0), []

    def write(count):
        nonlocal moment
        for _ in range(count):
            moment += timedelta(seconds=1)
            log.add(stamp(moment) + bytes((1, 1, 0, 0)))
            written.append(moment.isoformat())

    log.records = []
    write(40)
    keys = {"collect": ["event_log"], "rates": {"sweep": 60}, "include": ["identity/tag"]}
    async with keeping(tmp_path, {"D": device}, **keys) as plant:
        for _ in range(40):
            await asyncio.sleep(chance.uniform(1, 40))
            write(chance.randint(1, 5))
        await asyncio.sleep(400)
    async with keeping(tmp_path, {"D": device}, **keys) as plant:
        await looked(plant)
        assert [entry.new["time"] for entry in await entries(plant, "log")] == written
        write(130)
        await asyncio.sleep(900)
        after = (await entries(plant, "log"))[len(written) - 130 :]
        assert [entry.new["time"] for entry in after] == written[-128:]
        assert [entry.details["after_gap"] for entry in after[:2]] == [True, False]


@virtual_time
async def test_records_that_are_alike_count_each_and_a_cleared_log_starts_anew(tmp_path):
    async def since(count):
        await asyncio.sleep(200)
        return [entry.new["status"] for entry in (await entries(plant, "log"))[count:]]

    def flap(*states):
        for state in states:
            device.alarm_log.insert(0, bytes((20, state)) + bytes.fromhex("01 03 07EA 0A 00"))

    device = make_device(IMVS)
    async with keeping(tmp_path, {"D": device}, rates={"sweep": 60}, include=["identity/tag"]) as plant:
        flap(1)
        assert await since(3) == [1]
        flap(0, 1)
        assert await since(4) == [0, 1]
        device.alarm_log.clear()
        assert await since(6) == []
        flap(1)
        assert await since(6) == [1]
        flap(1)
        assert await since(7) == [1]


@virtual_time
async def test_collecting_keeps_to_its_share_and_costs_no_reading_and_no_trip_its_time(tmp_path):
    device, spent, oldest = open_valve(), [0.0], 0.0
    for log, size in ((device.history.recorder, 6), (device.history.t_recorder, 6), (device.history.events, 4)):
        log.records = [stamp(device.clock - timedelta(hours=n)) + bytes(size) for n in range(log.capacity)]
    async with keeping(tmp_path, {"D": device}, {"line_share": 10}, **LEAN) as plant:

        def count(sent):
            if sent.frame and sent.frame.command in UPLOADS:
                spent[0] += sent.end - sent.start

        plant.line.watch, now, bridge_side = count, asyncio.get_running_loop().time, plant.gateway.device("D")
        await plant.good("variables/position")
        while now() < 1200:
            await asyncio.sleep(0.25)
            oldest = max(oldest, now() - bridge_side.plan.read_at(29))
        assert 0.07 * 1200 < spent[0] < 0.1 * 1200 + SAVINGS
        assert oldest < 3
        await until(lambda: plant.line.frames(Kind.REQUEST)[-1].command in UPLOADS, 200)
        asked = now()
        trip = asyncio.create_task(plant.call("esd", active=True))
        await until(lambda: device.esd)
        assert now() - asked < 2.5 and (await trip).status is Status.Good


@virtual_time
async def test_an_upload_that_the_device_lacks_is_told_once_and_tried_rarely(tmp_path, caplog):
    device = open_valve()
    device.missing_commands.add(150)
    async with keeping(tmp_path, {"D": device}, collect=["pst", "alarm_log"], **SLOW) as plant:
        await asyncio.sleep(3000)
        assert caplog.text.count("pst cannot be collected") == 1 and len(device.received(150)) <= 9
        assert len(await entries(plant, "log")) == 2


@pytest.mark.parametrize("reached", [0, 40])
@virtual_time
async def test_a_fail_safe_stroke_that_stops_short_is_a_warning_and_no_pass(tmp_path, reached):
    keys = {"collect": ["fail_safe"], "test_days": {"fail_safe": 365}}
    async with keeping(tmp_path, **keys, **SLOW) as plant:
        await looked(plant)
        whole = fail_safe_curve(plant.device.clock, True, 4)
        plant.device.history.fail_safes.add(Curve(whole.header, whole.samples[: 4 * reached].ljust(408, b"\0")))
        await asyncio.sleep(SWEEP)
        assert [plant[f"tests/fail_safe/{key}"][:2] for key in ("warning", "overdue")] == [(True, Status.Good)] * 2
        assert "incomplete" in (await entries(plant, "test"))[0].message


@virtual_time
async def test_a_stroke_that_cannot_be_compared_ends_no_warning(tmp_path):
    async with keeping(tmp_path, {"D": open_valve()}, collect=["pst"], **LEAN) as plant:
        plant.device.set_friction(2)
        await stroke(plant, 200)
        plant.device["parameters/pst_travel"] = 15
        await stroke(plant)
        assert plant[WARNING][:2] == (True, Status.Uncertain)
        assert [entry.new for entry in await entries(plant, "warning")] == [True]


@virtual_time
async def test_a_curve_that_is_refused_makes_the_points_uncertain_and_then_holds_up_no_other(tmp_path, caplog):
    async with keeping(tmp_path, {"D": open_valve()}, collect=["pst"], **LEAN) as plant:
        await looked(plant)
        curves = plant.device.history.psts
        await stroke(plant, 8)
        spoilt, part = curves.recent[0], type(curves).part

        def refusing(self, number, index):
            if self.get(number) is spoilt:
                raise Refused(6)
            return part(self, number, index)

        with mock.patch.object(type(curves), "part", refusing):
            await until(lambda: plant[WARNING].quality is Status.UncertainLastUsableValue, 100)
            plant.device.set_friction(2)
            await stroke(plant, 400)
        assert plant[WARNING][:2] == (True, Status.Good) and caplog.text.count("is left out") == 1


@virtual_time
async def test_a_clock_that_is_set_back_hides_neither_a_bad_test_nor_an_overhaul(tmp_path):
    device = open_valve()
    device.clock = device.clock.replace(year=2004)
    device.set_friction(3)
    device.test_itself()
    device.advance(0)
    device.advance(60)
    async with keeping(tmp_path, {"D": device}, collect=["pst"], **LEAN) as plant:
        await looked(plant)
        assert plant[WARNING][:2] == (True, Status.Good)
        device.clock, later = device.clock.replace(year=2000), time.time() + 3600
        device.set_friction(1)
        with mock.patch("time.time", lambda: later):
            await plant.call("baseline_test")
            await asyncio.sleep(100)
        assert plant[WARNING][:2] == (False, Status.Good)


@virtual_time
async def test_the_devices_schedule_counts_although_its_points_are_excluded(tmp_path):
    device = make_device(ICON)
    device["parameters/pst_mode"] = "Auto"
    async with keeping(tmp_path, {"D": device}, collect=["pst"], **SLOW) as plant:
        await looked(plant)
        assert plant[OVERDUE][:2] == (True, Status.Good)


@virtual_time
async def test_a_device_that_comes_back_from_repair_is_not_collected_again(tmp_path):
    first, spare = make_device(ICON), make_device(ICON, device_id=7)
    async with keeping(tmp_path, {"D": first}, collect=["pst", "alarm_log"], **SLOW) as plant:
        for device in (first, spare, first):
            plant.line.devices[0] = device
            await until(lambda device=device: plant["identity/device_id"].value == device.device_id, 200)
            await looked(plant)
        kinds = [entry.kind for entry in await entries(plant)]
        assert [kinds.count(kind) for kind in ("replaced", "baseline", "test", "log")] == [2, 2, 2, 4]


@virtual_time
async def test_the_simulated_imvs2000_warns_when_it_sticks(tmp_path):
    keys = {"select_curves": True, "collect": ["pst"]}
    async with keeping(tmp_path, {"D": IMVS}, {"line_share": 100}, **keys, **SLOW) as plant:
        plant.device.set_friction(1.5)
        await stroke(plant, 600)
        assert plant[WARNING].value and plant[f"{PST}/return_time_change"].value == pytest.approx(50, abs=2)
