"""Loads profiles, chooses one for a device, and hands out layouts."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from weakref import WeakValueDictionary

from bridge.hart.commands import DYNAMIC, Identity
from bridge.profiles.build_actions import build_actions, readable
from bridge.profiles.build_points import build_points, health_of
from bridge.profiles.build_tests import build_collected
from bridge.profiles.checking import coerce
from bridge.profiles.codecs import WHOLE_NUMBERS, ValueType
from bridge.profiles.layout import Layout, Shape
from bridge.profiles.model import Condition, Login, Point, Polling, Profile, StrokeTest
from bridge.profiles.names import Names
from bridge.profiles.safety import check_commands, check_points
from bridge.profiles.source import BUILT_IN, GENERIC, MAX_POINTS, Built, Source, look_up, read_source
from bridge.profiles.standard import (
    ADDITIONAL_STATUS,
    GENERIC_COMMANDS,
    LOOP_TEST,
    POLLING_ADDRESS,
    generic_points,
    standard_points,
)
from bridge.profiles.standard_actions import standard_actions
from bridge.toml_input import InputError

__all__ = ["GENERIC", "UNIT_REFERENCE", "Library", "load_profile", "unit_sources"]

UNIT_REFERENCE = re.compile(r"\{([^{}]*)\}")
"""In a profile's unit symbol: the path of the point whose text goes there."""


def unit_sources(layout: Layout) -> list[Point]:
    """The points from which the profile spells its own units."""
    paths = (path for symbol in layout.profile.units.values() for path in UNIT_REFERENCE.findall(symbol))
    return [layout.all_by_path[path] for path in dict.fromkeys(paths)]


def load_profile(file: Path) -> Profile:
    """Raises InputError, with the file and key of every mistake."""
    source = read_source(file)
    main, device = source.main, source.main.device
    with source.at(file, "device"):
        if device.name == GENERIC:
            raise ValueError(f'the name "{GENERIC}" is taken; choose another')
        if device.hart_revision < 7 and (device.manufacturer_id is None or device.device_type > 0xFF):
            raise ValueError('before HART 7, "device_type" is one byte and needs "manufacturer_id" beside it')
    # Conditions are about points, and points require conditions: the first pass tells what the points are.
    unresolved = Condition((), (), False, "")
    conditions = _conditions(source, _points(source, dict.fromkeys(source.conditions, unresolved)))
    points = _points(source, conditions)
    actions = build_actions(source, points, conditions)
    _check_references(source, points)
    collected = build_collected(source, points, actions, conditions)
    polling = _polling(source, points)
    check_points(source, points)
    check_commands(source, points, actions)
    readers = {entry.family.read for entry in source.points.values() if entry.family} & {9, 33}
    with source.at(file):
        if len(points) > MAX_POINTS:
            raise ValueError(f"more than the limit of {MAX_POINTS:,} points")
        if len(readers) > 1 or (readers == {9} and device.hart_revision == 5):
            raise ValueError("device variables are read with Command 9 or with 33, and HART 5 has only 33")
    source.raise_problems()
    named = (p.end for p in points.values() if source.extends_generic and p.block == ADDITIONAL_STATUS)
    return Profile(
        **device.model_dump(
            exclude={"device_revisions", "commands", "dynamic", "dynamic_poll", "no_date", "status_bytes"}
        ),
        status_bytes=max((device.status_bytes, *named)),
        is_explored=source.extends_generic,
        polling=polling,
        device_revisions=tuple(device.device_revisions),
        commands=_commands(source),
        dynamic=tuple(device.dynamic),
        variable_command=33 if 33 in readers or device.hart_revision == 5 else 9,
        units=main.units,
        login=Login(**main.login.model_dump()) if main.login else None,
        points=tuple(points.values()),
        tests={one.key: one for one in collected if isinstance(one, StrokeTest)},
        logs={one.key: one for one in collected if not isinstance(one, StrokeTest)},
        actions=actions | {key: one for key, one in standard_actions(_commands(source)).items() if key not in actions},
    )


def _commands(source: Source) -> frozenset[int]:
    return frozenset(source.main.device.commands) | (GENERIC_COMMANDS if source.extends_generic else frozenset())


def _points(source: Source, conditions: Mapping[str, Condition]) -> dict[str, Point]:
    main, device = source.main, source.main.device
    shared = standard_points(
        device.hart_revision, device.status_bytes, _commands(source), device.dynamic_poll, main.units
    )
    points: Built[Point] = Built(source.points)
    own = {LOOP_TEST, POLLING_ADDRESS} & source.points.keys()  # not every device has these, so a profile may
    points.update({point.path: point for point in shared if point.path not in own})
    for path, name in main.health.items():
        with source.at(source.file, "health", path):
            point = look_up({p.path: p for p in shared if p.word}, path, "standard status bit")
            health = health_of(name)
            points[path] = replace(point, health=health, alarm=(point.alarm or "warning") if health else None)
    for point in build_points(source, conditions):
        entry = source.points[(point.word or point).path]
        with source.at(entry.file, *entry.place):
            if points.setdefault(point.path, point) is not point:
                raise ValueError(f"there is already a point {point.path}; choose another name")
    return points


def _conditions(source: Source, points: Mapping[str, Point]) -> dict[str, Condition]:
    conditions: Built[Condition] = Built(source.conditions)
    for key, entry in source.conditions.items():
        with source.at(entry.file, *entry.place):
            row = entry.row
            if bool(row.is_) == bool(row.is_not) or not row.point:
                raise ValueError('a condition has a "point", and either "is" or "is_not"')
            subjects = [readable(points, path) for path in row.point]
            values = {coerce(subject, value): None for subject in subjects for value in row.is_ or row.is_not or ()}
            conditions[key] = Condition(tuple(row.point), tuple(values), not row.is_, row.reason)
    return conditions


def _polling(source: Source, points: Mapping[str, Point]) -> Polling:
    def is_variable(path: str) -> bool:
        point = points.get(path)
        return bool(point and point.readable and (point.word or point).variable is not None)

    own = source.main.polling.model_dump(exclude_unset=True)
    for key, paths in own.items():
        for path in paths:
            with source.at(source.file, "polling", key):
                if readable(points, path) and not is_variable(path):
                    raise ValueError(f"{path} is neither a device variable nor a bit of one")
    # A profile may have replaced the points that the one it extends names here.
    inherited = {key: filter(is_variable, paths) for key, paths in source.base_polling.model_dump().items()}
    return Polling(**{key: tuple(paths) for key, paths in (inherited | own).items()})


def _check_references(source: Source, points: Mapping[str, Point]) -> None:
    for code, symbol in source.main.units.items():
        for path in UNIT_REFERENCE.findall(symbol):
            with source.at(source.file, "units", str(code)):
                readable(points, path)
    variables = {entry.row.code for entry in source.points.values() if entry.family and entry.family.read in (9, 33)}
    with source.at(source.file, "device", "dynamic"):
        if unknown := set(source.main.device.dynamic).difference(variables, DYNAMIC):
            raise ValueError(f"no point is device variable {min(unknown)}")
    if login := source.main.login:
        with source.at(source.file, "login"):
            user, password = (look_up(points, path, "point") for path in (login.user, login.password))
            if not (user.writable and password.writable and password.secret):
                raise ValueError('"user" and "password" must name writable points, the second with secret = true')
            if not {user.type, readable(points, login.level).type} <= WHOLE_NUMBERS:
                raise ValueError('"user" and "level" must name integers or enums')
    for point in points.values():
        for path in filter(None, (point.settled_by, point.witness)):
            entry = source.points[(point.word or point).path]
            with source.at(entry.file, *entry.place, "bits"):
                if readable(points, path).type is not ValueType.BOOL:
                    raise ValueError(f'"settled_by" and "witness" name a Boolean, and {path} is none')


_GENERIC = Profile(
    name=GENERIC, commands=GENERIC_COMMANDS, actions=standard_actions(GENERIC_COMMANDS), is_explored=True
)


@cache
def _built_in(name: str) -> Profile:
    return load_profile(BUILT_IN / f"{name}.toml")


class _Shelf(Mapping[str, Profile]):
    """Loads a built-in profile when it is first asked for."""

    def __init__(self, own: Mapping[str, Profile]) -> None:
        built_in = {file.stem: None for file in sorted(BUILT_IN.glob("*.toml")) if file.stem not in own}
        self._profiles: dict[str, Profile | None] = {**own, **built_in, GENERIC: _GENERIC}

    def __getitem__(self, name: str) -> Profile:
        return self._profiles[name] or _built_in(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._profiles)

    def __len__(self) -> int:
        return len(self._profiles)


class Library:
    """The built-in profiles and those in `profile_dir`, which go first.

    `lazily` is for a short command: loading a profile would stall a running loop.
    """

    def __init__(self, profile_dir: Path | None = None, lazily: bool = False) -> None:
        self.names = Names(profile_dir)
        shelf = _Shelf(_load_folder(profile_dir, self.names.file) if profile_dir else {})
        self.profiles: Mapping[str, Profile] = shelf if lazily else dict(shelf)
        files = sorted(profile_dir.rglob("*.[tT][oO][mM][lL]")) if profile_dir else []
        self.fingerprint = [(file, file.stat().st_mtime_ns, file.stat().st_size) for file in files if file.is_file()]
        """Equal for two libraries that were loaded from the same files."""
        self._layouts: WeakValueDictionary[Shape, Layout] = WeakValueDictionary()
        self._found: dict[tuple[str, int], dict[str, Point]] = {}
        """A point stays the same object as a device's layout grows, since a command under way holds on to it."""

    def choose(self, identity: Identity) -> Profile:
        return next(
            (profile for profile in self.profiles.values() if profile.matches(identity)), self.profiles[GENERIC]
        )

    def names_of(self, profile: Profile, identity: Identity | None) -> tuple[str, str]:
        """Maker and model, as the profile or else the tables have them. Empty where none has."""
        if identity is None:
            return profile.manufacturer, profile.model
        codes = identity.manufacturer_id, identity.device_type
        return profile.manufacturer or self.names.maker(*codes) or "", profile.model or self.names.model(*codes) or ""

    def layout_of(self, name: str) -> Layout:
        """The layout of a profile; for the generic one, that of a HART 7 device with a full Command 48."""
        profile = look_up(self.profiles, name, "profile")
        return self.layout(Shape(name, status_bytes=25 if profile.is_generic else profile.status_bytes))

    def layout(self, shape: Shape) -> Layout:
        profile = self.profiles[shape.profile]
        if profile.hart_revision and profile.is_explored:
            shape = replace(shape, hart_revision=profile.hart_revision)
        elif profile.hart_revision:
            shape = Shape(profile.name, profile.hart_revision, profile.status_bytes)
        if (layout := self._layouts.get(shape)) is None:
            known = self._found.setdefault((profile.name, shape.hart_revision), {})
            found = _found_points(profile, shape) if profile.is_explored else ()
            points = (*profile.points, *(known.setdefault(point.path, point) for point in found))
            layout = self._layouts[shape] = Layout(shape, profile, points, profile.actions)
        return layout


def _found_points(profile: Profile, shape: Shape) -> list[Point]:
    """What the generic profile gives a device of this shape, and `profile` does not."""
    found = (
        *standard_points(shape.hart_revision, shape.status_bytes, GENERIC_COMMANDS),
        *generic_points(shape.hart_revision, shape.status_bytes, shape.variables),
    )
    paths = {point.path for point in profile.points}
    unread = {point.variable for point in profile.points if not point.readable} - {None}
    return [point for point in found if point.path not in paths and point.variable not in unread]


def _load_folder(folder: Path, names: Path | None) -> dict[str, Profile]:
    try:
        files = sorted(file for file in folder.iterdir() if file.suffix.lower() == ".toml" and file.name[0] != ".")
    except OSError as error:
        raise InputError([f"{folder}: the profile folder cannot be read: {error.strerror}"]) from None
    profiles: dict[str, Profile] = {}
    problems: list[str] = []
    for file in (file for file in files if file != names):
        try:
            profile = load_profile(file)
        except InputError as error:
            problems += error.problems
            continue
        if clash := next((other for other in profiles.values() if _overlap(profile, other)), None):
            problems.append(f'{file}: device: the profile "{clash.name}" has the same name or identity; keep one')
        profiles[profile.name] = profile
    if problems:
        raise InputError(problems)
    return profiles


def _overlap(one: Profile, other: Profile) -> bool:
    same_type = (one.hart_revision, one.device_type) == (other.hart_revision, other.device_type)
    same_maker = one.hart_revision == 7 or one.manufacturer_id == other.manufacturer_id
    revisions = set(one.device_revisions or range(256)) & set(other.device_revisions or range(256))
    return one.name == other.name or (same_type and same_maker and bool(revisions))
