"""What the years do to a plant, in minutes: a valve that slowly sticks, and a technician at its panel."""

from bridge.sim.devices.device import Device
from bridge.sim.devices.models.valve import Valve

PERCENT_A_STROKE = 5.0
TEST_PERIOD = 120.0
VISIT_AFTER = 360.0
_SETTINGS = ("variables/dead_band", "parameters/pst_position_hysteresis", "parameters/damping", "range/damping")


def keep_testing(valve: Valve, period: float = TEST_PERIOD) -> None:
    """Has the valve do a partial stroke now and then, as on its own schedule."""

    def test() -> None:
        valve.test_itself()
        valve.later(period, test)

    valve.later(period / 2, test)


def send_technician(device: Device, after: float = VISIT_AFTER) -> None:
    """Who raises one setting by 1, and tells nobody."""
    path = next(path for path in _SETTINGS if path in device.template.points)
    device.later(after, lambda: device.change_at_panel(path, round(float(device[path] or 0) + 1, 3)))


def wear(device: Device) -> None:
    send_technician(device)
    if isinstance(device, Valve):
        device.position, device.sticking = 100.0, PERCENT_A_STROKE
        keep_testing(device)
