"""Gathers a profile's files into named entries, each of which knows where it was written."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from bridge import toml_input
from bridge.hart.commands import VARIABLE_COMMANDS
from bridge.profiles import schema
from bridge.toml_input import InputError, Place, nearest, problem, quote

BUILT_IN = Path(__file__).parent / "devices"
MAX_POINTS = 10_000

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Entry(Generic[T]):
    row: T
    file: Path
    place: Place
    family: schema.Family | None = None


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

    @contextmanager
    def at(self, file: Path, *place: str | int) -> Iterator[None]:
        """Notes a ValueError as a problem of that place, and goes on, so that one run reports them all."""
        try:
            yield
        except ValueError as error:
            self.problems.append(problem(file, place, str(error)))

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(self.problems)


def look_up(table: Mapping[str, T], name: str, what: str) -> T:
    if name not in table:
        raise ValueError(f"there is no {what} {quote(name)}{nearest(name, table)}")
    return table[name]


def read_source(file: Path) -> Source:
    data = {key.lower(): value for key, value in toml_input.read(file).items()}
    base = _read_base(file, data)
    source = Source(file, toml_input.check(schema.MainFile, data, file))
    _add(source, source.main, file, ())
    for number, part in enumerate(source.main.parts):
        _add(source, part, file, ("parts", number))
    for name in source.main.include:
        included = file.parent / name.replace("\0", "")
        try:
            _add(source, toml_input.check(schema.Part, toml_input.read(included), included), included, ())
        except InputError as error:
            source.problems += error.problems
    if len(source.points) > MAX_POINTS:
        source.problems.append(f"{file}: more than the limit of {MAX_POINTS:,} points")
    source.raise_problems()
    if base:
        for table in ("points", "options", "bits", "conditions", "actions"):
            setattr(source, table, getattr(base, table) | getattr(source, table))
        main = source.main
        merged = {"units": base.main.units | main.units, "health": base.main.health | main.health}
        source.main = main.model_copy(update=merged | {"login": main.login or base.main.login})
    return source


def _read_base(file: Path, data: dict[str, Any]) -> Source | None:
    """The built-in profile that `data` extends, whose `[device]` keys become defaults in `data`."""
    name, device = data.get("extends"), data.get("device", {})
    if not isinstance(name, str) or not isinstance(device, dict):
        return None
    try:
        base = read_source(look_up({p.stem: p for p in BUILT_IN.glob("*.toml")}, name.lower(), "built-in profile"))
    except ValueError as error:
        raise InputError([problem(file, ["extends"], str(error))]) from None
    data["device"] = base.main.device.model_dump(exclude_unset=True) | {k.lower(): v for k, v in device.items()}
    return base


def _folder(family: schema.Family) -> str:
    default = "variables" if family.read in VARIABLE_COMMANDS else "status/additional" if family.read == 48 else None
    return family.path or default or "parameters"


def _add(source: Source, part: schema.Part, file: Path, place: Place) -> None:
    def add(table: dict[str, Entry[Any]], name: str, path: Callable[[str], str] = str) -> None:
        for key, row in getattr(part, name).items():
            with source.at(file, *place, name, key):
                if path(key) in table:
                    raise ValueError(f"this name is taken in {table[path(key)].file.name}; choose another")
                table[path(key)] = Entry(row, file, (*place, name, key), part.family)

    if part.family:
        folder = _folder(part.family)
        add(source.points, "points", lambda key: f"{folder}/{key}")
    elif part.points:
        source.problems.append(problem(file, (*place, "points"), "points need a [family] that says how to read them"))
    add(source.options, "options")
    add(source.bits, "bits")
    add(source.conditions, "conditions")
    add(source.actions, "actions")
    add(source.actions, "uploads")
