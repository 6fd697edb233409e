"""Gathers a profile's files into named entries, each of which knows where it was written."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Generic, TypeVar

from bridge import toml_input
from bridge.hart.commands import VARIABLE_COMMANDS
from bridge.profiles import schema
from bridge.profiles.model import Point
from bridge.toml_input import MAX_PROBLEMS, InputError, Place, nearest, problem, quote

BUILT_IN = Path(__file__).parent / "devices"
GENERIC = "generic"
MAX_POINTS = 10_000
_FOUND_BY_EXPLORING = re.compile(r"status/additional/byte_\d+|variables/variable_\d+")

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Entry(Generic[T]):
    row: T
    file: Path
    place: Place
    family: schema.Family | None = None


class Built(dict[str, T]):
    """The entries that could be built. Naming one of the other `declared` ones is no second mistake."""

    def __init__(self, declared: Collection[str]) -> None:
        super().__init__()
        self.declared = declared

    def has_failed(self, name: str) -> bool:
        return any(key in self.declared and key not in self for key in (name, name.rpartition("/")[0]))


class _AlreadyReported(Exception):
    pass


@dataclass(slots=True)
class Source:
    file: Path
    main: schema.MainFile
    points: dict[str, Entry[schema.PointRow]] = field(default_factory=dict)
    options: dict[str, Entry[dict[int, str]]] = field(default_factory=dict)
    bits: dict[str, Entry[dict[str, schema.BitRow]]] = field(default_factory=dict)
    conditions: dict[str, Entry[schema.ConditionRow]] = field(default_factory=dict)
    actions: dict[str, Entry[schema.ActionRow | schema.UploadRow]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    extends_generic: bool = False
    base_polling: schema.PollingRow = field(default_factory=schema.PollingRow)
    built: dict[str, Point] = field(default_factory=dict)
    """From the last pass over `points`. One that requires no condition is the same in every pass."""
    collected: dict[str, Entry[schema.CollectedRow]] = field(default_factory=dict)
    """Tests and logs."""
    inherited: Collection[str] = ()
    """Those of them that come from the profile that it extends."""

    @contextmanager
    def at(self, file: Path, *place: str | int) -> Iterator[None]:
        """Notes a ValueError as a problem of that place, and goes on, so that one run reports them all."""
        try:
            yield
        except _AlreadyReported:
            return
        except ValueError as error:
            if (found := problem(file, place, str(error))) not in self.problems:
                self.problems.append(found)
            if len(self.problems) > MAX_PROBLEMS:
                raise InputError(self.problems) from None  # no more would be shown, and each hint takes time

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(self.problems)


def look_up(table: Mapping[str, T], name: str, what: str) -> T:
    if name not in table:
        if isinstance(table, Built) and table.has_failed(name):
            raise _AlreadyReported
        raise ValueError(f"there is no {what} {quote(name)}{nearest(name, table)}")
    return table[name]


def read_source(file: Path) -> Source:
    data = _folded(file, (), _read(file))
    extends_generic = str(data.get("extends")).strip().lower() == GENERIC
    if extends_generic and isinstance(device := data.get("device"), dict):
        data["device"] = {"name": file.stem} | _folded(file, ["device"], device)
    base = None if extends_generic else _read_base(file, data)
    included, problems = _read_included(file, data.get("include"))
    try:
        source = Source(file, toml_input.check(schema.MainFile, data, file), problems=problems)
    except InputError as error:
        raise InputError(error.problems + problems) from None
    source.extends_generic = base.extends_generic if base else extends_generic
    _add(source, source.main, file, ())
    for number, part in enumerate(source.main.parts):
        _add(source, part, file, ("parts", number))
    for path, part in included.items():
        _add(source, part, path, ())
    if len(source.points) > MAX_POINTS:
        source.problems.append(f"{file}: more than the limit of {MAX_POINTS:,} points")
    source.raise_problems()
    if base:
        source.inherited = base.collected.keys() - source.collected.keys()
        for table in ("points", "options", "bits", "conditions", "actions", "collected"):
            setattr(source, table, getattr(base, table) | getattr(source, table))
        main, source.base_polling = source.main, base.main.polling
        merged = {"units": base.main.units | main.units, "health": base.main.health | main.health}
        source.main = main.model_copy(update=merged | {"login": main.login or base.main.login})
    return source


def _read(file: Path) -> dict[str, Any]:
    # Opening a pipe or a serial port would wait for ever.
    if os.path.exists(file) and not os.path.isfile(file):
        raise InputError([f"{file}: not a regular file"])
    return toml_input.read(file)


def _folded(file: Path, place: Place, table: dict[str, Any]) -> dict[str, Any]:
    try:
        schema.distinct_keys(table)
    except ValueError as error:
        raise InputError([problem(file, place, str(error))]) from None
    return {key.lower(): value for key, value in table.items()}


def _read_included(file: Path, names: object) -> tuple[dict[Path, schema.Part], list[str]]:
    """The parts, and their problems. What is wrong with the list itself is the main file's to report."""
    parts: dict[Path, schema.Part] = {}
    problems: list[str] = []
    for number, name in enumerate(names if isinstance(names, list) and len(names) <= schema.MAX_INCLUDES else ()):
        if not isinstance(name, str):
            continue
        relative = PurePosixPath(name.replace("\\", "/"))
        path, place = file.parent / relative, ("include", number)
        if relative.is_absolute() or ".." in relative.parts or not name.isprintable():
            problems.append(problem(file, place, f"{quote(name)} must be a path inside this file's folder"))
        elif path == file or path in parts:
            problems.append(problem(file, place, f"{quote(name)} is part of the profile already; remove it"))
        else:
            try:
                parts[path] = toml_input.check(schema.Part, _read(path), path)
            except InputError as error:
                problems += error.problems
    return parts, problems


def _read_base(file: Path, data: dict[str, Any]) -> Source | None:
    """The built-in profile that `data` extends, whose `[device]` keys become defaults in `data`."""
    name, device = data.get("extends"), data.get("device", {})
    if not isinstance(name, str) or not isinstance(device, dict):
        return None
    try:
        files = {GENERIC: BUILT_IN} | {path.stem: path for path in BUILT_IN.glob("*.toml")}
        base = read_source(look_up(files, name.lower(), "built-in profile"))
    except ValueError as error:
        raise InputError([problem(file, ["extends"], str(error))]) from None
    data["device"] = base.main.device.model_dump(exclude_unset=True) | _folded(file, ["device"], device)
    return base


def _folder(family: schema.Family) -> str:
    default = "variables" if family.read in VARIABLE_COMMANDS else "status/additional" if family.read == 48 else None
    return family.path or default or "parameters"


def _status_bit(row: schema.PointRow) -> schema.PointRow:
    """As with the standard bits, one that bears on health is an alarm or a warning."""
    if row.alarm or row.health in (None, "none") or (row.bit is None and not row.bits):
        return row
    return row.model_copy(update={"alarm": "alarm" if row.health == "failure" else "warning"})


def _variable(row: schema.PointRow) -> schema.PointRow:
    return (
        row if row.unit or row.options or row.bits or row.bit is not None else row.model_copy(update={"unit": "device"})
    )


def _add(source: Source, part: schema.Part, file: Path, place: Place) -> None:
    def add(
        table: dict[str, Entry[Any]],
        name: str,
        family: schema.Family | None = None,
        complete: Callable[[Any], Any] = lambda row: row,
    ) -> None:
        for key, row in getattr(part, name).items():
            path = f"{_folder(family)}/{key}" if family else key
            with source.at(file, *place, name, key):
                if path in table:
                    raise ValueError(f"this name is taken in {table[path].file.name}; choose another")
                if source.extends_generic and _FOUND_BY_EXPLORING.fullmatch(path):
                    raise ValueError("this name is one of the generic profile's; choose another")
                table[path] = Entry(complete(row), file, (*place, name, key), family)

    if part.family:
        add(source.points, "points", part.family)
    elif part.points:
        source.problems.append(problem(file, (*place, "points"), "points need a [family] that says how to read them"))
    add(source.points, "status", schema.Family(read=48), _status_bit)
    add(source.points, "variables", schema.Family(read=33 if source.main.device.hart_revision == 5 else 9), _variable)
    add(source.options, "options")
    add(source.bits, "bits")
    add(source.conditions, "conditions")
    add(source.actions, "actions")
    add(source.actions, "uploads")
    add(source.collected, "tests")
    add(source.collected, "logs")
