"""What is wrong with the tests, logs and figures that a configuration names."""

from collections.abc import Iterable, Iterator

from bridge.core.settings import DeviceSettings, JournalSettings, LoopSettings
from bridge.profiles.model import Profile
from bridge.toml_input import nearest, quote


def of(
    settings: JournalSettings | LoopSettings | DeviceSettings, profiles: Iterable[Profile]
) -> Iterator[tuple[str, str]]:
    """A key, and what is wrong with it. `profiles` are those that the settings may apply to."""
    chosen = settings.collect if isinstance(settings.collect, list) else []
    limits, days = ({}, {}) if isinstance(settings, LoopSettings) else (settings.limits, settings.test_days)
    if not (chosen or limits or days):
        return
    profiles = list(profiles)
    tests = [test for profile in profiles for test in profile.tests.values()]
    logs = [log for profile in profiles for log in profile.logs.values()]
    figures = [(test.key, figure.key) for test in tests for figure in test.figures]
    for key, what, named, known in (
        ("collect", "test or log", chosen, [one.key for one in (*tests, *logs)]),
        ("limits", "figure", limits, [*(figure for _, figure in figures), *map("/".join, figures)]),
        ("test_days", "test", days, [test.key for test in tests]),
    ):
        for name in (name for name in named if name not in known):
            listed = ", ".join(one for one in dict.fromkeys(known) if "/" not in one) or "none"
            yield key, f"there is no {what} {quote(name)}{nearest(name, known) or f'; there are {listed}'}"
    if isinstance(settings, DeviceSettings) and not settings.select_curves:
        for name in (*chosen, *days):
            alike = [one for one in (*tests, *logs) if one.key == name]
            if alike and all(one.action.changes_device for one in alike):
                yield "select_curves", f"{quote(name)} is fetched only with select_curves = true, as that takes a write"
