"""`export`, `compare` and `restore`."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bridge.commissioning import outputs, terminal
from bridge.commissioning.point_commands import confirm_action
from bridge.commissioning.sets import restoring
from bridge.commissioning.target import Target, config_from, is_url, reach
from bridge.control.access import AccessError
from bridge.core.documents import parameter_set, values
from bridge.core.documents.parameter_set import KIND, Difference, Entry, ParameterSet, differences, mismatch
from bridge.core.documents.set_files import load_set
from bridge.core.points.quality import Status
from bridge.core.writing.outcome import Outcome
from bridge.profiles.layout import Layout
from bridge.profiles.library import Library
from bridge.profiles.model import Action, Point
from bridge.reports import uploads
from bridge.reports.plot import curve_svg
from bridge.text import printable
from bridge.toml_input import InputError, nearest, quote

FORMATS = ("csv", "json", "svg")
_IDENTITY = ("profile", "device_type", "device_revision", "long_address")
_UNREAD = (Status.BadNoCommunication, Status.BadWaitingForInitialData)

Renderers = dict[str, Callable[[], str]]


async def export(args: argparse.Namespace) -> int:
    chosen = "json" if args.json else args.format
    files = {file: chosen or _format_of(file) for file in args.output}
    for file in files:
        outputs.check_free(file, args.force)
    if getattr(args, "at", None) is None:
        if (exported := await _from_device(args, {chosen, *files.values()})) is None:
            return 1
        name, renderers, summary = exported
    elif args.what.lower() != KIND or args.arguments or "svg" in (chosen, *files.values()) or is_url(args.source):
        raise InputError([f"--at goes with a configuration, and gives {KIND} as CSV or JSON."])
    else:
        from bridge.commissioning.journal_commands import past_settings

        saved = await past_settings(config_from(args), args.device, args.at)
        name, (renderers, summary) = saved.device, _parameters(saved)
    for file, form in files.items():
        outputs.save_text(file, renderers[form](), form, args.force)
        terminal.note(f"{name}: saved {summary} in {file}")
    if not files:
        sys.stdout.write(renderers[chosen or "csv"]())
    return 0


async def _from_device(args: argparse.Namespace, forms: set[str]) -> tuple[str, Renderers, str] | None:
    """None if the user has said no."""
    async with reach(args) as target:
        target.require_online()
        action = None if args.what.lower() == KIND else _upload_named(target, args.what)
        if "svg" in forms and not (action and action.upload and action.upload.series):
            raise InputError(["Only a curve can be plotted. Save this as CSV or JSON."])
        if action is None:
            if args.arguments:
                raise InputError([f"{KIND} take no arguments; to save to a file, add --output FILE."])
            points = parameter_set.parameters_of(target.layout)
            renderers, summary = _parameters(await _live_set(target, points, args.cached))
        else:
            arguments = values.parse_arguments(action, args.arguments)
            if action.changes_device and not args.yes:
                terminal.note("This device has to be sent a command that selects the curve.")
                if not await confirm_action(target, action, arguments):
                    return None
            renderers, summary = await _upload(target, action, arguments)
    return target.name, renderers, summary


def _format_of(file: Path) -> str:
    if (form := file.suffix.lower()[1:]) not in FORMATS:
        raise InputError([f"{file}: end the name in .csv, .json or .svg, or add --format."])
    return form


def _upload_named(target: Target, name: str) -> Action:
    known = {key.removeprefix("read_"): action for key, action in target.layout.actions.items() if action.upload}
    key = name.lower().replace("-", "_").removeprefix("read_")
    if key not in known:
        choices = f"{nearest(key, [KIND, *known])}. It has: {', '.join([KIND, *known])}"
        raise InputError([f"{target.name}: there is no {quote(name)} to export{choices}"])
    return known[key]


def _json_text(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def _parameters(saved: ParameterSet) -> tuple[Renderers, str]:
    lacking = sum(entry.quality.startswith("Bad") for entry in saved.entries.values())
    summary = values.counted(len(saved.entries) - lacking, "parameter")
    summary += f" ({lacking} more could not be read: see their quality)" if lacking else ""
    return {
        "csv": lambda: parameter_set.as_csv(saved),
        "json": lambda: _json_text(parameter_set.as_json(saved)),
    }, summary


async def _upload(target: Target, action: Action, arguments: dict[str, object]) -> tuple[Renderers, str]:
    outcome = await target.call(action.key, arguments)
    if not outcome.status.is_good:
        usage = f". It takes {values.usage_of(action)}" if outcome.status is Status.BadArgumentsMissing else ""
        raise AccessError(printable(f"{outcome.message} ({outcome.status.name}){usage}"))
    about = {"device": target.name, "long_address": target.about.long_address, "time": values.iso_time(time.time())}
    saved = {"format": uploads.FORMAT, "kind": None, **about, "action": action.key, **outcome.value}
    title = f"{target.name}: {action.name.removeprefix('Read ')}"
    for argument in action.arguments:
        value = saved["arguments"][argument.key]
        title += f", {argument.name} {values.label_of(argument, value) or value}"
    summary = values.counted(saved["records"], "record") if "records" in saved else "the curve"
    return {
        "csv": lambda: uploads.upload_csv(saved),
        "json": lambda: _json_text(saved),
        "svg": lambda: curve_svg(saved, title),
    }, summary


async def _live_set(target: Target, points: Sequence[Point], cached: bool = False) -> ParameterSet:
    """A set with holes would pass for a backup, so a device that falls silent fails the whole."""
    identity = [target.layout.by_path[f"identity/{key}"] for key in _IDENTITY]
    points = list(dict.fromkeys([*points, *identity]))
    readings = await target.read(points, cached)
    if cached:
        readings |= await target.read([point for point in points if not readings[point.path].quality.is_good])
    if unread := [path for path, reading in readings.items() if reading.quality in _UNREAD]:
        what = f"{values.counted(unread, 'parameter')}, such as {unread[0]}"
        raise AccessError(f"{target.name}: no answer came for {what}. Check the line, and try again.")
    return parameter_set.set_of(target.name, target.layout, readings)


def _is_setting(point: Point) -> bool:
    return point.restore or point.path.startswith("range/")


async def compare(args: argparse.Namespace) -> int:
    if args.file is None:
        library, heads = Library(args.profile_dir), [args.source, args.device]
        first, second = (load_set(Path(file), library) for file in heads)
    else:
        async with reach(args) as target:
            target.require_online()
            second, heads = load_set(args.file, target.library), [target.name, str(args.file)]
            shared = (point for point in target.layout.points if point.path in second.entries)
            first = await _live_set(target, [point for point in shared if args.all or _is_setting(point)])
    points = [point for point in second.layout.points if args.all or _is_setting(point)]
    found, why_not = differences(points, first, second), mismatch(first, second)
    compared = sum(point.path in first.entries and point.path in second.entries for point in points)
    alone = [point.path for point in points if (point.path in first.entries) != (point.path in second.entries)]
    if why_not:
        terminal.note(f"These are different kinds of device: {why_not}. Only the paths that they share are compared.")
    if args.json:
        listed = [_difference_json(difference, "first", "second") for difference in found]
        terminal.print_json(
            {"same_kind": not why_not, "compared": compared, "in_one_only": alone, "differences": listed}
        )
        return int(bool(found or why_not))
    if found:
        terminal.print_table(["point", *heads], [_row(second.layout, difference) for difference in found])
    left_out = f"; {len(alone)} more are in only one of the two" if alone else ""
    terminal.say(f"{values.counted(found, 'difference')} in {values.counted(compared, 'parameter')}{left_out}.")
    return int(bool(found or why_not))


def _row(layout: Layout, difference: Difference) -> list[str]:
    def shown(entry: Entry, other: Entry) -> str:
        text = values.show(difference.point, entry.value, entry.unit)
        if isinstance(entry.value, int) and isinstance(other.value, int):
            bits = layout.all_bits.get(layout.all_by_path[difference.point.path], ())
            only_here = [bit.path.rpartition("/")[2] for bit in bits if entry.value & ~other.value & bit.mask]
            text += f" (with {', '.join(only_here)})" if only_here else ""
        return text

    first, second = difference.first, difference.second
    return [difference.point.path, shown(first, second), shown(second, first)]


def _difference_json(difference: Difference, first: str, second: str) -> dict[str, Any]:
    sides = {first: difference.first, second: difference.second}
    return {"path": difference.point.path} | {key: {"value": e.value, "unit": e.unit} for key, e in sides.items()}


async def restore(args: argparse.Namespace) -> int:
    if not (args.yes or args.dry_run):
        terminal.require_terminal()
    async with reach(args, changing=not args.dry_run) as target:
        target.require_online()
        saved = load_set(args.file, target.library)
        await _check_fit(target, saved, args.file)
        points = restoring.restorable(target, saved)
        planned = restoring.changes(points, await _live_set(target, points), saved)
        if problems := restoring.objections(planned):
            raise InputError([*(f"{args.file}: {problem}" for problem in problems), "Nothing was written."])
        if planned:
            rows = [_row(target.layout, change) for change in planned]
            terminal.print_table(["point", "now", "after the restore"], rows, aside=args.json)
        others = f"{len(saved.entries) - len(points)} other rows are never restored, or have no value"
        summary = f"{target.name}: {len(planned)} of {values.counted(points, 'parameter')} to change; {others}."
        terminal.say(summary, aside=args.json)
        outcomes: dict[str, Outcome] = {}
        left: list[Difference] = []
        if planned and not args.dry_run:
            if not args.yes and not await terminal.confirm(f"Write {values.counted(planned, 'parameter')}?"):
                return 1
            outcomes, left = await _apply(target, saved, points, planned, args.json)
    if args.json:
        changes = [_difference_json(change, "old", "new") for change in planned]
        for change in changes:
            if outcome := outcomes.get(change["path"]):
                change |= {"status": outcome.status.name, "message": outcome.message}
        moved = [_difference_json(difference, "device", "saved") for difference in left]
        terminal.print_json({"dry_run": args.dry_run, "changes": changes, "still_different": moved})
    return int(bool(left) or not all(outcome.status.is_good for outcome in outcomes.values()))


async def _check_fit(target: Target, saved: ParameterSet, file: Path) -> None:
    live = await _live_set(target, [])
    if missing := next((key for key in _IDENTITY[:3] if saved.identity(key) is None), None):
        raise InputError([f"{file}: the row identity/{missing} is missing; keep the identity rows."])
    if why := mismatch(saved, live):
        raise InputError([f"{file} does not fit {target.name}: {why}. Nothing was written."])
    if saved.identity("long_address") not in (None, live.identity("long_address")):
        terminal.note(f"{file} is from another device of the same kind, {quote(saved.device)}.")


async def _apply(
    target: Target, saved: ParameterSet, points: list[Point], planned: list[Difference], aside: bool
) -> tuple[dict[str, Outcome], list[Difference]]:
    """The outcomes, and what still differs although it did not fail: one parameter may move others."""
    with terminal.progress_bar(f"Restoring {target.name}") as progress:
        outcomes = await restoring.carry_out(target, planned, progress)
    failed = {path: outcome for path, outcome in outcomes.items() if not outcome.status.is_good}
    for outcome in failed.values():
        if outcome is not restoring.NOT_TRIED:
            terminal.note(f"{outcome.message} ({outcome.status.name})")
    terminal.say(f"{target.name}: {len(planned) - len(failed)} of {len(planned)} restored.", aside)
    if len(failed) == len(planned) or any(outcome is restoring.NOT_TRIED for outcome in failed.values()):
        return outcomes, []
    points = [point for point in points if point.path not in failed]
    try:
        left = differences(points, await _live_set(target, points), saved)
    except AccessError as error:
        raise AccessError(f"The last check of all parameters has failed. {error}") from None
    if left:
        terminal.note("These have moved with the others, and now differ from the set:")
        terminal.print_table(["point", "now", "in the set"], [_row(target.layout, d) for d in left], aside=True)
    return outcomes, left
