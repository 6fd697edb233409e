"""Which parameters a restore writes, in which order, and the writing itself."""

from collections.abc import Sequence

from bridge.commissioning.point_commands import awaited
from bridge.commissioning.target import Target
from bridge.core.documents.parameter_set import Difference, ParameterSet, differences, entry_of, same_value
from bridge.core.documents.values import same_symbol
from bridge.core.points.quality import Status
from bridge.core.writing.outcome import Outcome, Progress
from bridge.profiles.checking import coerce
from bridge.profiles.model import Point
from bridge.toml_input import quote

_MAY_PASS_LATER = (Status.BadOutOfRange, Status.BadInvalidState, Status.BadRequestNotAllowed)
"""A device may turn a new minimum down until the maximum has moved."""
_ONLY_THIS_POINT = (*_MAY_PASS_LATER, Status.BadUserAccessDenied, Status.BadNotSupported)
NOT_TRIED = Outcome(Status.BadOperationAbandoned, "not tried, because the restore had stopped")


def restorable(target: Target, saved: ParameterSet) -> list[Point]:
    """The profile decides, never the file."""
    known = {path for path, entry in saved.entries.items() if entry.value is not None}
    return [point for point in target.layout.points if point.restore and not point.word and point.path in known]


def changes(points: Sequence[Point], live: ParameterSet, saved: ParameterSet) -> list[Difference]:
    """In the order of writing. Values in the device's own units come last, after whatever sets those units."""

    def holds_now(point: Point) -> bool:
        return all(
            any(p in live.entries and (live.entries[p].value in c.values) != c.negated for p in c.paths)
            for c in point.require
        )

    def rank(change: Difference) -> tuple[bool, int]:
        # One that has a condition goes before the others can break it, or after they may have met it.
        point = change.point
        return point.device_unit, 1 if not point.require else 0 if holds_now(point) else 2

    return sorted(differences(points, live, saved), key=rank)


def objections(planned: Sequence[Difference]) -> list[str]:
    """What can be told before anything is written."""
    found = []
    may_set_units = any(change.point.options or isinstance(change.second.value, str) for change in planned)
    for change in planned:
        point, live, saved = change.point, change.first, change.second
        try:
            coerce(point, saved.value)
            unit_may_follow = point.device_unit and saved.unit and may_set_units
            if live.value is not None and not same_symbol(live.unit, saved.unit) and not unit_may_follow:
                raise ValueError(_other_unit(saved.unit, live.unit))
        except ValueError as error:
            found.append(f"{point.path}: {error}")
    return found


def _other_unit(saved: str | None, live: str | None) -> str:
    return f"its unit is {quote(saved or '')} in the set and {quote(live or '')} in the device. Nothing is converted."


async def carry_out(target: Target, planned: Sequence[Difference], progress: Progress) -> dict[str, Outcome]:
    """Goes on past a parameter that the device turns down, and stops at anything worse."""
    outcomes = dict.fromkeys((change.point.path for change in planned), NOT_TRIED)
    waiting = list(planned)
    while waiting:
        for change in waiting:
            progress(sum(outcome.status.is_good for outcome in outcomes.values()), len(planned))
            outcome = outcomes[change.point.path] = await _write(target, change)
            if not outcome.status.is_good and outcome.status not in _ONLY_THIS_POINT:
                return outcomes
        statuses = [outcomes[change.point.path].status for change in waiting]
        first_refused = next((i for i, status in enumerate(statuses) if status in _MAY_PASS_LATER), len(statuses))
        if not any(status.is_good for status in statuses[first_refused:]):
            break
        waiting = [change for change, status in zip(waiting, statuses, strict=True) if status in _MAY_PASS_LATER]
    return outcomes


async def _write(target: Target, change: Difference) -> Outcome:
    point, saved = change.point, change.second
    if point.device_unit:
        reading = (await target.access.read(target.name, [point.path]))[point.path]
        live = entry_of(reading)
        if reading.quality.is_bad:
            return Outcome(reading.quality, f"{target.name}: {point.path} is not written: its unit cannot be read")
        if not same_symbol(live.unit, saved.unit):
            why = _other_unit(saved.unit, live.unit)
            return Outcome(Status.BadInvalidState, f"{target.name}: {point.path} is not written: {why}")
        if same_value(live.value, saved.value):
            return Outcome(Status.Good, "it has followed its unit", live.value)
    return await awaited(target.write(point, saved.value))
