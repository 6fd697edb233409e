"""A device against its approved set."""

import asyncio

import pytest

from bridge.core.points.quality import Status
from bridge.sim.devices import make_device
from tests.support.journal import entries, keeping, swept
from tests.support.plant import ICON
from tests.support.virtual import until, virtual_time

DRIFT, TRAVEL, SERIAL = "settings/drift", "parameters/pst_travel", "parameters/serial_number"
KEYS = {"include": ["identity", TRAVEL, SERIAL, "variables/position"], "collect": False}


def approve(folder, *rows, profile=ICON):
    file = folder / "approved.csv"
    file.write_text("\n".join(["path,value", "export/format,1", f"identity/profile,{profile}", *rows]))
    return str(file)


@virtual_time
async def test_drift_is_raised_once_outlasts_a_restart_and_ends_with_its_cause(tmp_path):
    device, keys = make_device(ICON), KEYS | {"approved": approve(tmp_path, f"{TRAVEL},10")}
    async with keeping(tmp_path, {"D": device}, **keys) as plant:
        await asyncio.sleep(2)
        assert plant[DRIFT][:2] == (False, Status.UncertainLastUsableValue)
        await swept(plant)
        assert plant[DRIFT][:2] == (False, Status.Good)
        device.change_at_panel(TRAVEL, 30)
        await until(lambda: plant[DRIFT].value, 120)
        assert plant["settings/differences"][:2] == (1, Status.Good)
        device.silent = True
        await asyncio.sleep(90)
        assert plant[DRIFT][:2] == (True, Status.BadNoCommunication)
    device.silent = False
    async with keeping(tmp_path, {"D": device}, online=False, **keys) as plant:
        assert plant[DRIFT][:2] == (True, Status.UncertainLastUsableValue)
        await swept(plant)
        await plant.write(TRAVEL, 10)
        await until(lambda: plant[DRIFT][:2] == (False, Status.Good), 3)
        assert [entry.new for entry in await entries(plant, "warning")] == [True, False]


@pytest.mark.parametrize(("address", "differences"), [("377E010000", 2), ("377E000009", 1)])
@virtual_time
async def test_the_set_of_another_device_says_nothing_of_serial_numbers(tmp_path, address, differences):
    file = approve(tmp_path, f"identity/long_address,'{address}", f"{TRAVEL},20", f"{SERIAL},OTHER")
    async with keeping(tmp_path, approved=file, **KEYS) as plant:
        await swept(plant)
        assert plant["settings/differences"][:2] == (differences, Status.Good)


@pytest.mark.parametrize(
    ("rows", "profile", "why"),
    [(["parameters/pst_travle,10"], ICON, "no such point"), (["parameters/damping,1"], "abb-fsm4000", "does not fit")],
)
@virtual_time
async def test_a_set_that_cannot_be_used_makes_its_points_bad_and_stops_nothing(tmp_path, caplog, rows, profile, why):
    async with keeping(tmp_path, approved=approve(tmp_path, *rows, profile=profile), **KEYS) as plant:
        await swept(plant)
        assert plant[DRIFT][:2] == (None, Status.BadConfigurationError)
    assert caplog.text.count(why) == 1
