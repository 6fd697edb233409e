"""A device's own user levels. A write above the level is discarded without a word, so the level is checked first."""

from collections.abc import Iterable

from bridge.core.command import Command
from bridge.core.jobs import Priority
from bridge.core.outcome import Refusal
from bridge.core.quality import Status
from bridge.core.settings import LoginSettings
from bridge.core.writes import write_value
from bridge.profiles.checking import coerce
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point


def credentials(layout: Layout, settings: LoginSettings, with_password: bool = True) -> tuple[int, Value]:
    """The level and the password. Raises ValueError, with a message that never holds the password."""
    login = layout.profile.login
    if login is None:
        raise ValueError(f"the profile {layout.profile.name} has no login")
    level = coerce(
        layout.all_by_path[login.user], int(settings.level) if settings.level.isdecimal() else settings.level
    )
    if not isinstance(level, int):
        raise ValueError(f"{login.user} is not a level")
    return level, coerce(layout.all_by_path[login.password], settings.read_password()) if with_password else None


async def log_in(command: Command, settings: LoginSettings) -> None:
    layout = command.device.layout
    try:
        level, password = credentials(layout, settings)
    except ValueError as error:
        raise Refusal(Status.BadConfigurationError, str(error)) from None
    assert layout.profile.login
    login, points = layout.profile.login, layout.all_by_path
    await write_value(command, points[login.user], level)
    await write_value(command, points[login.password], password)
    for _ in range(3):
        if await _level(command, points[login.level], read=True) == level:
            return
        await command.pause(0.3)
    raise Refusal(
        Status.BadUserAccessDenied, f"the device has not granted the level {settings.level}. Check the password."
    )


async def ensure_level(command: Command, points: Iterable[Point]) -> None:
    """Raises Refusal if the device would discard a write to one of `points`."""
    layout = command.device.layout
    guarded = [point for point in points if point.level]
    if layout.profile.login is None or not guarded or command.priority is Priority.URGENT:
        return  # ESD and Stop lose no time; their read-back tells
    needed = max(point.level or 0 for point in guarded)
    status = layout.all_by_path[layout.profile.login.level]
    # Where there is no read-back, this check is the only one, so it takes a new reading.
    if await _level(command, status, read=not all(point.readable for point in guarded)) >= needed:
        return
    granted = await _level(command, status, read=True)
    if granted < needed and (login := command.device.settings.login):
        await log_in(command, login)  # it may have restarted unnoticed, or another master has logged in
        granted = await _level(command, status, read=False)
    if granted < needed:
        names = status.options or {}
        raise Refusal(
            Status.BadUserAccessDenied,
            f"the device is at user level {names.get(granted, granted)} and would discard this write, which needs "
            f'{names.get(needed, needed)}. Set "login" for this device in the configuration.',
        )


async def _level(command: Command, status: Point, read: bool) -> int:
    if read:
        await command.read([status])
    reading = command.device.points.reading(status)
    return reading.value if isinstance(reading.value, int) and not reading.quality.is_bad else -1
