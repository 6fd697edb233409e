"""Command 42, through a real gateway."""

import pytest

from tests.support.plant import running
from tests.support.virtual import virtual_time


@pytest.mark.parametrize("kind", ["biffi-icon3000-r1", "biffi-icon3000-r2", "biffi-imvs2000"])
@virtual_time
async def test_a_reset_needs_the_service_role_and_is_sent_once(tmp_path, kind):
    async with running(tmp_path, {"XV-101": kind}) as plant:
        assert (await plant.call("reset_device", "engineer")).status.name == "BadUserAccessDenied"
        assert (await plant.call("reset_device")).status.name == "Good"
        assert plant.device.received(42) == [b""]


@pytest.mark.parametrize("kind", ["biffi-icon3000-r1", "biffi-icon3000-r2"])
@virtual_time
async def test_no_reset_ends_a_standing_esd(tmp_path, kind):
    async with running(tmp_path, {"XV-101": kind}) as plant:
        assert (await plant.call("esd", active=True)).status.name == "Good"
        outcome = await plant.call("reset_device")
        assert (outcome.status.name, plant.device.received(42)) == ("BadInvalidState", [])
        assert "ESD" in outcome.message
