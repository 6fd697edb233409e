"""Changed settings: each becomes one entry, with its author, and nothing else does."""

import asyncio
import sqlite3
import time
from unittest import mock

import pytest

from bridge.core.points.quality import Status
from bridge.core.records.journal import tables
from bridge.core.records.store import FILE_NAME
from bridge.core.settings import JournalSettings, LoopSettings
from bridge.core.writing.queueing import standing
from bridge.profiles.library import Library
from bridge.reports.past import settings_at
from bridge.sim.devices import make_device
from tests.support.journal import SWEEP, changes, entries, keeping, swept
from tests.support.other_master import OtherMaster
from tests.support.plant import ICON, LIBRARY, running
from tests.support.virtual import until, virtual_time

IMVS, FSM = "biffi-imvs2000", "abb-fsm4000"
BAND, TRAVEL = "variables/dead_band", "parameters/pst_travel"
POSITIONER = "variables/commands/enable_positioner"
QUIET = {"collect": False}
FEW = {"include": ["identity", "range", BAND, TRAVEL, "variables/position"]}


@pytest.mark.parametrize("kind", [ICON, "biffi-icon3000-r1", IMVS, FSM, "transmitter", "transmitter-hart5"])
@virtual_time
async def test_strokes_clocks_counters_silences_and_restarts_are_no_changes(tmp_path, kind):
    device = make_device(kind)
    async with keeping(tmp_path, {"D": device}, QUIET) as plant:
        await swept(plant)
        if hasattr(device, "test_itself"):
            device.position = 100.0
            device.test_itself()
        device.silent = True
        await asyncio.sleep(60)
        device.silent = False
        device.restart()
        await until(lambda: plant["link/online"].value)
        await swept(plant)
    async with keeping(tmp_path, {"D": device}, QUIET) as plant:
        await swept(plant)
        assert await entries(plant) == []
        assert len(plant.gateway.journal.records["D"].values) >= 19


@virtual_time
async def test_each_change_names_where_it_came_from(tmp_path):
    async with keeping(tmp_path, journal=QUIET, **FEW) as plant:
        await swept(plant)
        assert (await plant.write(TRAVEL, 15)).status is Status.Good
        assert (await plant.write(TRAVEL, 15)).status is Status.Good
        plant.device[TRAVEL] = 20  # with no flag, and right after our own write
        await until(lambda: plant[TRAVEL].value == 20, SWEEP)
        # Table 300: Command 141 with code 19 and four bytes.
        other = OtherMaster(plant.line, "secondary", plant.device.long_address, 141, bytes.fromhex("13 00000019"))
        await until(lambda: other.answered)
        other.eagerness = 0
        await until(lambda: plant[TRAVEL].value == 25, 30)
        plant.device.change_at_panel(TRAVEL, 30)
        await until(lambda: plant[TRAVEL].value == 30, 120)
        assert await changes(plant) == [
            (TRAVEL, 10, 15, "bridge"),
            (TRAVEL, 15, 20, "elsewhere"),
            (TRAVEL, 20, 25, "other_master"),
            (TRAVEL, 25, 30, "elsewhere"),
        ]
        first = (await entries(plant))[0].as_json()
        assert (first["user"], first["face"], first["unit"], first["away"]) == ("tester", "test", "%", False)


@virtual_time
async def test_a_write_that_the_device_turns_down_takes_no_later_change_for_its_own(tmp_path):
    async with keeping(tmp_path, journal=QUIET, **FEW) as plant:
        await swept(plant)
        plant.device.missing_commands.add(141)
        assert (await plant.write(TRAVEL, 15)).status is Status.BadNotSupported
        plant.device.change_at_panel(TRAVEL, 15)
        await until(lambda: plant[TRAVEL].value == 15, 120)
        assert await changes(plant) == [(TRAVEL, 10, 15, "elsewhere")]


@virtual_time
async def test_stored_settings_show_at_once_and_a_change_while_down_is_told_once(tmp_path):
    device = make_device(ICON)
    async with keeping(tmp_path, {"D": device}, QUIET) as plant:
        await swept(plant)
    device[TRAVEL], device["identity/loop_current_mode"] = 35, 1
    for expected in (10, 35):
        async with keeping(tmp_path, {"D": device}, QUIET, online=False) as plant:
            assert plant[TRAVEL][:2] == (expected, Status.UncertainLastUsableValue)
            assert plant["parameters/esd_priority"].quality is Status.UncertainLastUsableValue
            assert plant["parameters/clock"][:2] == (None, Status.BadWaitingForInitialData)
            # Its condition, which the stored loop current mode would fail, must count as not read.
            assert standing.is_available(plant.gateway.device("D"), plant.points().layout.by_path[POSITIONER])
            await swept(plant)
            assert sorted(await changes(plant)) == [
                ("identity/loop_current_mode", 0, 1, "elsewhere"),
                (TRAVEL, 10, 35, "elsewhere"),
            ]
            assert all(entry.details["away"] for entry in await entries(plant))


@virtual_time
async def test_a_write_of_the_stored_value_is_not_taken_to_stand(tmp_path):
    device = make_device(ICON)
    async with keeping(tmp_path, {"D": device}, QUIET) as plant:
        await swept(plant)
    device[TRAVEL] = 35
    async with keeping(tmp_path, {"D": device}, QUIET) as plant:
        assert (await plant.write(TRAVEL, 10)).status is Status.Good
        assert device[TRAVEL] == 10
        assert await changes(plant) == [(TRAVEL, 10, 35, "elsewhere"), (TRAVEL, 35, 10, "bridge")]


@virtual_time
async def test_a_password_is_kept_nowhere(tmp_path):
    async with keeping(tmp_path, journal=QUIET) as plant:
        await swept(plant)
        await plant.write("parameters/user", 2)
        await plant.write("parameters/password", "s3cr3t42")
        await swept(plant)
        assert await entries(plant) == []
    with sqlite3.connect(tmp_path / FILE_NAME) as db:
        (kept,) = (tables.unpacked(body) for (body,) in db.execute("SELECT body FROM journal_records"))
    assert TRAVEL in kept["values"] and "password" not in str(kept) and "s3cr3t" not in str(kept)


@pytest.mark.parametrize("by_bridge", [True, False])
@virtual_time
async def test_values_that_follow_a_unit_change_once_and_with_its_author(tmp_path, by_bridge):
    limit, unit = "parameters/high_pressure_limit", "variables/pressure_unit"
    async with keeping(tmp_path, {"D": IMVS}, QUIET) as plant:
        await swept(plant)
        bar = plant[limit].value
        if by_bridge:
            assert (await plant.write(unit, "psi")).status is Status.Good
        else:
            plant.device[unit] = "psi"
        await asyncio.sleep(SWEEP)
        (entry,) = await entries(plant, path=limit)
        assert (entry.old, entry.details["old_unit"], entry.details["unit"]) == (bar, "bar", "psi")
        assert entry.new == round(bar * 14.5038)
        assert {origin for *_, origin in await changes(plant)} == {"bridge" if by_bridge else "elsewhere"}


@virtual_time
async def test_a_replacement_is_told_with_its_differences_and_the_past_stays_readable(tmp_path):
    async def then(moment):
        await plant.gateway.journal.flush()
        saved = await settings_at(plant.gateway.journal.archive, LIBRARY, "XV-101", moment)
        return saved.identity("device_id"), saved.entries[TRAVEL].value

    with mock.patch("time.time", lambda: 1.8e9 + asyncio.get_running_loop().time()):
        async with keeping(tmp_path, journal=QUIET, **FEW) as plant:
            await swept(plant)
            moments = [time.time()]
            for travel in (15, 20):
                await plant.write(TRAVEL, travel)
                await asyncio.sleep(5)
                moments.append(time.time())
            plant.device.silent = True
            await until(lambda: not plant["link/online"].value)
            plant.line.devices[0] = make_device(ICON, device_id=7)
            await until(lambda: plant[TRAVEL][:2] == (10, Status.Good), 400)
            moments.append(time.time())
            (replaced,) = await entries(plant, "replaced")
            assert (replaced.old, replaced.new) == ("377E010000", "377E000007")
            assert (TRAVEL, 20, 10, "replacement") in await changes(plant)
            assert BAND not in [path for path, *_ in await changes(plant)]
            old = 0x010000
            assert [await then(moment) for moment in moments] == [(old, 10), (old, 15), (old, 20), (7, 10)]
            assert await then(replaced.time) == (7, 10)
            with pytest.raises(ValueError, match="knows its settings from 2027-01-15"):
                await then(1.7e9)


@virtual_time
async def test_a_journal_that_is_off_stores_nothing_and_adds_no_point(tmp_path):
    async with keeping(tmp_path, journal={"enabled": False}, approved="none.csv", collect=True) as plant:
        await asyncio.sleep(500)
        assert not [path for path in plant.points().layout.by_path if path.startswith(("tests/", "settings/"))]
        assert not set(plant.commands_sent()) & {*range(148, 162), *range(164, 168)}
        assert not plant.gateway.table.listeners
    with sqlite3.connect(tmp_path / FILE_NAME) as db:
        assert not db.execute("SELECT name FROM sqlite_master WHERE name LIKE 'journal%'").fetchall()


@virtual_time
async def test_a_reload_turns_it_on_and_repeats_nothing(tmp_path):
    async with running(tmp_path, **FEW) as plant:
        table = {"name": "loop1", "url": "memory", "devices": [{"name": "XV-101", "writable": True, **FEW}]}
        loops = [LoopSettings.model_validate(table)]
        await plant.gateway.configure(loops, LIBRARY, JournalSettings(collect=False))
        await swept(plant)
        await plant.write(TRAVEL, 15)
        for library in (LIBRARY, Library()):
            await plant.gateway.configure(loops, library)
            await swept(plant)
        assert await changes(plant) == [(TRAVEL, 10, 15, "bridge")]


@pytest.mark.parametrize("meanwhile", [{"include": ["identity"]}, {"profile": "generic"}])
@virtual_time
async def test_settings_that_are_not_followed_for_a_while_keep_their_past(tmp_path, meanwhile):
    device, moments = make_device(ICON), []

    async def travel_at(moment):
        await plant.gateway.journal.flush()
        entry = (await settings_at(plant.gateway.journal.archive, LIBRARY, "D", moment)).entries.get(TRAVEL)
        return entry and entry.value

    with mock.patch("time.time", lambda: 1.8e9 + asyncio.get_running_loop().time()):
        for keys, expected in (FEW, [10]), (meanwhile, [10, None]), (FEW, [10, None, 33]):
            async with keeping(tmp_path, {"D": device}, QUIET, **keys) as plant:
                await swept(plant)
                moments.append(time.time())
                found = [await travel_at(moment) for moment in moments]
                assert (found[0], found[-1]) == (expected[0], expected[-1])
                told = [change for change in await changes(plant) if change[0] == TRAVEL]
            device[TRAVEL] = 33
            await asyncio.sleep(10)
    assert told == [(TRAVEL, 10, 33, "elsewhere")]


@virtual_time
async def test_a_setting_that_turns_to_nan_has_changed(tmp_path):
    async with keeping(tmp_path, {"D": "transmitter"}) as plant:
        await swept(plant)
        plant.device.change_at_panel("range/upper", float("nan"))
        await asyncio.sleep(60)
        assert await changes(plant) == [("range/upper", 10, None, "elsewhere")]


@virtual_time
async def test_the_range_follows_a_flow_unit_that_the_bridge_has_written(tmp_path):
    async with keeping(tmp_path, {"D": FSM}, include=["range", "parameters/flow_unit", "parameters/qmax"]) as plant:
        await swept(plant)
        assert (await plant.write("parameters/flow_unit", "l/s")).status is Status.Good
        await asyncio.sleep(200)
        found = {path: origin for path, _, _, origin in await changes(plant)}
        assert {"range/unit", "range/upper", "parameters/qmax"} < found.keys() and set(found.values()) == {"bridge"}
