"""What a loop's configuration will ask of its line, worked out before any device has answered."""

from dataclasses import dataclass

from bridge.core.schedule import Demand, Lane, schedule_for, stretch_for
from bridge.core.scheduler import first_pace
from bridge.core.settings import DeviceSettings, LoopSettings
from bridge.hart.timing import character_time
from bridge.profiles.layout import Layout


@dataclass(frozen=True, slots=True)
class Forecast:
    load: float
    """The share of the line that the rates asked for would take."""
    stretch: float
    """By how much every period will grow."""
    periods: dict[str, dict[float, int]]
    """By device: how many variables and records are asked for at each period."""


def forecast(loop: LoopSettings, layouts: list[tuple[DeviceSettings, Layout]]) -> Forecast:
    """For a line that is ours alone, with no bursts."""
    total, periods = Demand(), {}
    for device, layout in layouts:
        assignments = layout.profile.dynamic if 50 in layout.profile.commands else ()
        schedule = schedule_for(layout, loop.rates_of(device), assignments)
        total = sum(schedule.demands, total)
        counts: dict[float, int] = {}
        for group in (group for group in schedule.groups if group.lane is not Lane.UNPOLLED):
            counts[group.period] = counts.get(group.period, 0) + group.stop - group.start
        periods[device.name] = dict(sorted(counts.items()))
    pace = first_pace(0.0 if loop.is_hart_ip else character_time(loop.baud))
    load = total.load(pace.character_time, pace.overhead)
    return Forecast(load, stretch_for(load), periods)
