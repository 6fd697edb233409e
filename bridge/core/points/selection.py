"""Which of its points a device shows, by the patterns in `include` and `exclude`, and by its other settings."""

from functools import lru_cache

from bridge.core.points.patterns import matcher
from bridge.core.settings import DeviceSettings
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point
from bridge.profiles.standard import DIFFERENCES, DRIFT, HEARTBEAT, WATCHDOG

# A consumer cannot do without these, and they cost the line nothing.
_always = matcher(["link/online", "link/upload_progress", "status/health", "status/device", "status/extended"])


def select(layout: Layout, settings: DeviceSettings) -> Layout:
    if settings.include or settings.exclude:
        layout = _select(layout, tuple(settings.include), tuple(settings.exclude))
    chosen: list[str] | bool | None = settings.collect
    if chosen is not None and chosen is not True:
        left_out = (test for key, test in layout.profile.tests.items() if key not in (chosen or ()))
        layout = _without(layout, folders) if (folders := tuple(f"{test.folder}/" for test in left_out)) else layout
    more = [DRIFT, DIFFERENCES] if settings.approved else []
    if settings.watchdog:
        more += [WATCHDOG, HEARTBEAT] if settings.watchdog.point == HEARTBEAT.path else [WATCHDOG]
    return _with(layout, tuple(more)) if more else layout


@lru_cache(maxsize=256)
def _without(layout: Layout, folders: tuple[str, ...]) -> Layout:
    shown = (point for point in layout.points if not point.path.startswith(folders))
    return Layout(layout.shape, layout.profile, shown, layout.actions, layout.all_points[len(layout.points) :])


@lru_cache(maxsize=256)
def _with(layout: Layout, more: tuple[Point, ...]) -> Layout:
    shown = (*layout.points, *(point for point in more if point.path not in layout.all_by_path))
    return Layout(layout.shape, layout.profile, shown, layout.actions, layout.all_points[len(layout.points) :])


@lru_cache(maxsize=256)
def _select(layout: Layout, include: tuple[str, ...], exclude: tuple[str, ...]) -> Layout:
    included, excluded = matcher(include or ["*"]), matcher(exclude)
    shown = {
        point
        for point in layout.points
        if _always(point.path)
        or (point.path.startswith("identity/") and point.block is None)
        or (included(point.path) and not excluded(point.path))
    }
    shown |= {point.word for point in shown if point.word}
    hidden = [point for point in layout.points if point not in shown]
    return Layout(
        layout.shape, layout.profile, [point for point in layout.points if point in shown], layout.actions, hidden
    )
