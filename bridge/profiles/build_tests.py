"""Turns a profile's `[tests]` and `[logs]` into what the bridge fetches by itself, and gives each test its points."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from bridge.profiles import schema
from bridge.profiles.build_actions import readable
from bridge.profiles.checking import coerce
from bridge.profiles.codecs import WHOLE_NUMBERS, ValueType
from bridge.profiles.model import Action, Collected, Condition, Field, Figure, Point, Series, Spec, StrokeTest
from bridge.profiles.source import Built, Source, look_up

TIME = "time"
"""The field that dates a curve or a record, on the device's clock."""
CHANGE = "_change"
_CLOCKS = ((), (ValueType.DATETIME,), (ValueType.DATE, ValueType.TIME))


def build_collected(
    source: Source, points: dict[str, Point], actions: Mapping[str, Action], conditions: Mapping[str, Condition]
) -> list[Collected]:
    """Adds the tests' points to `points`."""
    uploads: Built[Action] = Built(source.actions.keys() - actions.keys())
    uploads.update({key: action for key, action in actions.items() if action.upload})
    built: list[Collected] = []
    own: Built[Point] = Built(source.points)
    own.update(points)
    for key, entry in source.collected.items():
        # A profile may have replaced what a test of the one it extends is made of. It then goes without that test.
        with source.at(entry.file, *entry.place), suppress(*[ValueError] * (key in source.inherited)):
            row = entry.row
            action = look_up(uploads, row.upload, "upload")
            if isinstance(row, schema.StrokeTestRow):
                test = _test(key, row, action, own, conditions)
                _add_points(test, points)
                built.append(test)
            elif action.upload and action.upload.log:
                built.append(Collected(name=action.name.removeprefix("Read "), **_common(key, row, action, own)))
            else:
                raise ValueError(f'{action.key} has no "log"')
    return built


def _common(
    key: str, row: schema.CollectedRow, action: Action, points: Mapping[str, Point], number: str | None = None
) -> dict[str, Any]:
    known = {argument.key: argument for argument in action.arguments}
    given = {name: coerce(look_up(known, name, "argument"), value) for name, value in row.args.items()}
    arguments = {name: given.get(name, argument.default) for name, argument in known.items()}
    if missing := next((name for name, value in arguments.items() if value is None and name != number), None):
        raise ValueError(f'{action.key} needs the argument "{missing}"; add it to "args"')
    after = tuple(readable(points, path).path for path in row.after)
    return {"key": key, "action": action, "arguments": arguments, "after": after}


def _test(
    key: str,
    row: schema.StrokeTestRow,
    action: Action,
    points: Mapping[str, Point],
    conditions: Mapping[str, Condition],
) -> StrokeTest:
    assert action.upload
    header = {field.key: field for read in action.upload.header for field in read.fields}
    series = {one.sample.key: one for one in action.upload.series}
    if not (series and TIME in header and header[TIME].type is ValueType.DATETIME):
        raise ValueError(f'{action.key} needs "series", and a header field "{TIME}" with a date and a time')
    number = look_up({argument.key: argument for argument in action.arguments}, row.number, "argument")
    if number.type not in WHOLE_NUMBERS or row.baseline >= row.latest:
        raise ValueError(f'"{row.number}" must be a whole number, and "baseline" must be below "latest"')
    for given in (row.baseline, row.latest):
        coerce(number, given)
    if bool(row.result) != bool(row.passed) or (row.scheduled and not row.period):
        raise ValueError('"result" and "passed" go together, and "scheduled" needs "period"')
    if tuple(readable(points, path).type for path in row.clock) not in _CLOCKS:
        raise ValueError('"clock" names one point with the date and the time, or the date and then the time')
    for path in filter(None, (row.count, row.period)):
        _check_number(readable(points, path), path)

    def field(name: str) -> Field:
        return look_up(header, name, "header field")

    return StrokeTest(
        **_common(key, row, action, points, row.number),
        name=row.name,
        number=row.number,
        baseline=row.baseline,
        latest=row.latest,
        last=int(number.maximum) if isinstance(number.maximum, int | float) else 255,
        count=row.count,
        only={name: coerce(field(name), value) for name, value in row.only.items()},
        identified_by=tuple(field(name).key for name in row.identified_by or header),
        alike=tuple(field(name).key for name in row.alike),
        result=row.result,
        passed=tuple(coerce(field(row.result or ""), value) for value in row.passed),
        clock=tuple(row.clock),
        scheduled=look_up(conditions, row.scheduled, "condition") if row.scheduled else None,
        period=row.period,
        figures=tuple(_figure(name, figure, header, series) for name, figure in row.figures.items()),
    )


def _check_number(spec: Spec, name: str) -> None:
    if spec.type is not ValueType.FLOAT and spec.type not in WHOLE_NUMBERS:
        raise ValueError(f"{name} is not a number")


def _figure(key: str, row: schema.FigureRow, header: Mapping[str, Field], series: Mapping[str, Series]) -> Figure:
    if bool(row.field) == bool(row.series) or (row.field and row.model_fields_set & {"take", "range", "along"}):
        raise ValueError(f'{key}: a figure has a "field", or a "series" with "take", "range" and "along"')
    if (row.range and row.range[0] > row.range[1]) or (row.along and not row.range):
        raise ValueError(f'{key}: "range" has its lower end first, and "along" needs one')
    if row.field:
        taken = look_up(header, row.field, "header field")
        unit = taken.unit
    else:
        one = look_up(series, row.series or "", "series")
        taken, unit = one.sample, one.x.unit if row.take in ("time_out", "time_back") else one.sample.unit
    _check_number(taken, taken.key)
    if row.along:
        _check_number(look_up(series, row.along, "series").sample, row.along)
    span = (row.range[0], row.range[1]) if row.range else None
    return Figure(key=key, range=span, unit=row.unit or unit, **row.model_dump(exclude={"range", "unit"}))


def _add_points(test: StrokeTest, points: dict[str, Point]) -> None:
    own = list(_points_of(test))
    if len({point.path for point in own}) < len(own):
        raise ValueError(f'a figure cannot be called time, passed, warning or overdue, or like another with "{CHANGE}"')
    if taken := next((p for p in points if f"{p}/".startswith(f"{test.folder}/") or p == "tests"), None):
        raise ValueError(f"there is already a point {taken}; choose another name")
    points.update({point.path: point for point in own})


def _points_of(test: StrokeTest) -> Iterator[Point]:
    def point(key: str, name: str, kind: ValueType, **more: Any) -> Point:
        return Point(path=f"{test.folder}/{key}", name=f"{test.name}: {name}", type=kind, source="bridge", **more)

    yield point("time", "Date and Time", ValueType.DATETIME)
    if test.result:
        yield point("passed", "Passed", ValueType.BOOL)
    for figure in test.figures:
        yield point(figure.key, figure.name, ValueType.FLOAT, unit=figure.unit, device_unit=figure.unit is None)
        yield point(figure.key + CHANGE, f"{figure.name}, Change from Baseline", ValueType.FLOAT, unit="%")
    yield point("warning", "Failed or Beyond a Limit", ValueType.BOOL, alarm="warning")
    yield point("overdue", "Overdue", ValueType.BOOL, alarm="warning")
