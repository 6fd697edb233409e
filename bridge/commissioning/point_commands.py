"""`read`, `write` and `call`."""

import argparse
import asyncio
import contextlib
import time
from collections.abc import Awaitable
from typing import Any

from bridge.commissioning import terminal
from bridge.commissioning.target import Target, reach
from bridge.core.documents import values
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.core.records.audit import SECRET
from bridge.core.writing.outcome import Outcome
from bridge.hart.status import describe_response
from bridge.profiles.checking import coerce
from bridge.profiles.layout import describe_action
from bridge.profiles.model import Action, Point, Role
from bridge.profiles.raw_commands import meaning_of
from bridge.profiles.standard_actions import START_LOOP_TEST
from bridge.reports.uploads import table_of
from bridge.toml_input import InputError, nearest, quote

DEFAULT_PATTERNS = ("dynamic", "status/health")
_KNOWN_WITHOUT_ASKING = ("dynamic", "identity", "range", "link")


async def read(args: argparse.Namespace) -> int:
    patterns = args.patterns or DEFAULT_PATTERNS
    explore = not all(pattern.lower().partition("/")[0] in _KNOWN_WITHOUT_ASKING for pattern in patterns)
    async with reach(args, explore) as target:
        if args.cached and not target.is_served:
            raise InputError(["--cached takes the values that the service has, and it is not running."])
        points = list(dict.fromkeys(point for pattern in patterns for point in _readable(target, pattern)))
        readings = await target.read(points, args.cached)
    if args.json:
        terminal.print_json([values.reading_json(point, readings[point.path]) for point in points])
    else:
        now = time.time()
        rows: list[list[str | Status]] = []
        for point in points:
            value, quality, timestamp, unit = readings[point.path]
            age = [f"{now - timestamp:.0f} s"] * args.cached
            rows.append([point.path, values.spell(point, value), unit or "", quality, *age])
        terminal.print_table(["point", "value", "unit", "quality", *["age"] * args.cached], rows)
    if not target.about.online:
        terminal.note(target.fault)
    qualities = {path: reading.quality for path, reading in readings.items()}
    named = {pattern.lower() for pattern in args.patterns}
    failed = (q is Status.BadNoCommunication or (q.is_bad and path in named) for path, q in qualities.items())
    return int(any(failed) or all(quality.is_bad for quality in qualities.values()))


def _readable(target: Target, pattern: str) -> list[Point]:
    points = values.matching(target.layout, pattern)
    if not points:
        raise target.not_found(values.no_match(target.name, target.layout, pattern))
    return [point for point in points if point.readable] or points


async def write(args: argparse.Namespace) -> int:
    if not args.yes:
        terminal.require_terminal()
    async with reach(args, changing=True) as target:
        points = _to_write(target, args.point, args.all)
        text = args.value
        if text is None and not points[0].secret:
            raise InputError([f"{points[0].path}: the value is missing. Only that of a password is asked for."])
        if text is None:
            text = await terminal.ask_secret(f"{points[0].name}: ")
        try:
            wanted = {point: values.parse(point, text) for point in points}
        except ValueError as error:
            raise InputError([f"{args.point}: {error}"]) from None
        # For the question, and for the audit trail's old value. ESD and Stop do not wait for it.
        old = await target.read(points, cached=args.yes and points[0].urgent)
        if any(point.unit_of for point in points) and (primary := target.layout.by_path.get("dynamic/pv")):
            await target.read([primary])  # its classification gives some symbols their code
        if not args.yes:
            for point, value in wanted.items():
                terminal.note(f"{target.name}: {point.path} ({point.name}): {_change(point, old[point.path], value)}")
            if not await terminal.confirm("Write it?" if len(points) == 1 else f"Write these {len(points)} points?"):
                return 1
        results = []
        for point, value in wanted.items():
            outcome = await awaited(target.write(point, value))
            results.append(_outcome_json(point.path, outcome))
            if not outcome.status.is_good:
                _report_failure(target, outcome)
                break
            if not args.json:
                now = values.show(point, outcome.value, old[point.path].unit) if point.readable else "written"
                terminal.say(f"{target.name}: {point.path} is {now} ({outcome.status.name})")
            if outcome.status.is_good and outcome.message:
                terminal.note(outcome.message)
    if left := len(points) - len(results):
        terminal.note(f"Stopped there: {values.counted(left, 'more point')} not written.")
    if args.json:
        terminal.print_json(results if args.all else results[0])
    return int(not outcome.status.is_good)


def _to_write(target: Target, pattern: str, several: bool) -> list[Point]:
    if exact := target.layout.by_path.get(pattern.lower()):
        return [exact]
    matched = values.matching(target.layout, pattern)
    if not matched:
        raise target.not_found(values.no_match(target.name, target.layout, pattern))
    # A word stands for its bits.
    points = [point for point in matched if point.writable and point.word not in matched] or matched[:1]
    listed = ", ".join(point.path for point in points[:5]) + ", …" * (len(points) > 5)
    if len(points) > 1 and not several:
        raise InputError([f"{quote(pattern)} matches {len(points)} points: {listed}. Name one, or add --all."])
    singular = (point for point in points if point.role is Role.OPERATOR or point.secret or not point.restore)
    if len(points) > 1 and (alone := next(singular, None)):
        raise InputError([f"--all writes only settings, and {quote(pattern)} matches {alone.path}. Write that alone."])
    return points


def _change(point: Point, old: Reading, new: object) -> str:
    if point.secret:
        return SECRET
    with contextlib.suppress(ValueError):  # the gate refuses it, and keeps that in the audit trail
        new = coerce(point, new)
    before = "" if old.quality.is_bad else f"{values.show(point, old.value, old.unit)} "
    return f"{before}-> {values.show(point, new, old.unit)}"


async def call(args: argparse.Namespace) -> int:
    async with reach(args, changing=args.action is not None, needs_points=False) as target:
        if args.action is None:
            return _list_actions(target, args.json)
        action = action_named(target, args.action)
        arguments = values.parse_arguments(action, args.arguments)
        if action.changes_device and not args.yes and not await confirm_action(target, action, arguments):
            return 1
        if action is START_LOOP_TEST and not target.is_served:
            terminal.note("No service runs, so this waits until the test's time is up. Ctrl-C ends it earlier.")
        outcome = await awaited(target.call(action.key, arguments))
    if args.json:
        terminal.print_json(_outcome_json(f"actions/{action.key}", outcome))
    if not outcome.status.is_good:
        _report_failure(target, outcome)
    elif not args.json:
        if outcome.value:
            heads, rows = table_of(outcome.value)
            terminal.print_table(heads, [["" if cell is None else str(cell) for cell in row] for row in rows])
        terminal.say(f"{target.name}: {action.key} is done ({outcome.status.name})")
    if outcome.status.is_good and outcome.message:
        terminal.note(outcome.message)
    return int(not outcome.status.is_good)


async def send(args: argparse.Namespace) -> int:
    data = b"".join(args.data)
    async with reach(args, changing=True) as target:
        meaning = meaning_of(target.library.layout(target.about.shape), args.number, data)
        if not (meaning.is_read or args.yes or meaning.role is None):
            known = [point.path for point in meaning.values] or ([meaning.action.key] if meaning.action else [])
            what = f"which is for {', '.join(known)}" if known else "of which the bridge knows nothing"
            if not await terminal.confirm(f"{target.name}: Command {args.number}, {what}. Go ahead?"):
                return 1
        outcome = await awaited(target.access.send(target.name, args.number, data, target.about.long_address))
    reply = outcome.value
    if args.json:
        about = {"command": args.number, "status": outcome.status.name, "message": outcome.message}
        terminal.print_json(about | (reply or dict.fromkeys(("response_code", "device_status", "data"))))
    elif reply:
        answer = f"{describe_response(reply['response_code'])}, device status 0x{reply['device_status']:02X}"
        shown = bytes.fromhex(reply["data"]).hex(" ").upper() or "none"
        terminal.say(f"{target.name}: Command {args.number}: {answer}, data: {shown}")
    if not outcome.status.is_good:
        _report_failure(target, outcome)
    elif outcome.message:
        terminal.note(outcome.message)
    return int(not outcome.status.is_good)


def action_named(target: Target, name: str) -> Action:
    actions = target.layout.actions
    key = name.lower().removeprefix("actions/").replace("-", "_")
    if key not in actions:
        hint = nearest(key, actions) or f"; it has {', '.join(actions) or 'none'}"
        raise target.not_found(f"{target.name}: there is no action {quote(name)}{hint}")
    return actions[key]


async def confirm_action(target: Target, action: Action, arguments: dict[str, object]) -> bool:
    shown = ((a, arguments.get(a.key, a.default)) for a in action.arguments)
    details = "".join(f", {a.key} = {values.show(a, value, a.unit)}" for a, value in shown)
    return await terminal.confirm(f"{target.name}: {action.key} ({action.name}){details}. Go ahead?")


def _list_actions(target: Target, as_json: bool) -> int:
    actions = target.layout.actions.values()
    if not actions:
        target.require_online()
    if as_json:
        terminal.print_json([describe_action(action) for action in actions])
    elif actions:
        terminal.print_table(["action", "arguments", "name"], [(a.key, values.usage_of(a), a.name) for a in actions])
    else:
        terminal.say(f"{target.name} has no actions.")
    return 0


async def awaited(command: Awaitable[Outcome]) -> Outcome:
    try:
        return await command
    except asyncio.CancelledError:
        terminal.note("Interrupted. The command may have gone out, or still may: `hart-bridge audit` tells.")
        raise


def _outcome_json(path: str, outcome: Outcome) -> dict[str, Any]:
    return {"path": path, "status": outcome.status.name, "message": outcome.message, "value": outcome.value}


def _report_failure(target: Target, outcome: Outcome) -> None:
    terminal.note(f"{outcome.message} ({outcome.status.name})")
    if not target.about.online:
        terminal.note(target.fault)
