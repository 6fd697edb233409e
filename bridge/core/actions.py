"""Carries out a write or an action: user level, preconditions, and then its steps."""

from collections.abc import Mapping
from typing import Any

from bridge.core.command import Command, unknown
from bridge.core.login import ensure_level
from bridge.core.outcome import Refusal
from bridge.core.quality import Status
from bridge.core.uploads import shown
from bridge.core.writes import bits_of, write_bits, write_value
from bridge.profiles.checking import NOW, coerce
from bridge.profiles.codecs import Value
from bridge.profiles.model import Action, Condition, Point, Step

_WAIT_STEP = 1.0


async def run_write(command: Command, point: Point, value: Value) -> None:
    word, layout = point.word or point, command.device.layout
    await ensure_level(command, [word])
    if word not in layout.all_bits:
        await command.require(point.require)
        await write_value(command, point, value)
        return
    assert isinstance(value, int)
    bits = {point: bool(value)} if point.word else bits_of(command, word, value)
    conditions = [*word.require, *(condition for bit, on in bits.items() if on for condition in bit.require)]
    await command.require(conditions, also=[word] if word.readable else [])
    if not point.word:
        _check_combination(bits)
    await write_bits(command, word, bits, whole=not point.word)


def _check_combination(bits: Mapping[Point, bool]) -> None:
    """A bit's conditions on the others of its word must hold in the new word too."""
    new = {bit.path: on for bit, on in bits.items()}
    for condition in (condition for bit, on in bits.items() if on for condition in bit.require):
        values = [new.get(path) for path in condition.paths]
        if None not in values and not any((value in condition.values) != condition.negated for value in values):
            raise Refusal(Status.BadInvalidState, condition.reason)


async def run_action(command: Command, action: Action, arguments: Mapping[str, Value]) -> dict[str, Any] | None:
    points = command.device.layout.all_by_path
    written = [points[path].word or points[path] for step in action.steps for path in step.set]
    await ensure_level(command, written)
    await command.require(
        action.require, also=[p for p in written[:1] if p.readable and p in command.device.layout.all_bits]
    )
    failure: Refusal | None = None
    done = 0
    for step in action.steps:
        if failure and not (step.always and command.has_written):
            continue
        command.tidying = step.always and command.has_written
        acted = command.has_written
        try:
            await _run_step(command, step, arguments)
            done += 1
        except Refusal as refusal:
            failure = failure or _partial(refusal, step, done, len(action.steps), acted)
    if failure:
        raise failure
    returned = [points[path] for path in action.returns]
    try:
        await command.read(returned)
    except Refusal as refusal:
        raise unknown(f"its steps are done, but its result cannot be read: {refusal}") from None
    readings = {point: command.device.points.reading(point) for point in returned}
    return {p.path: shown(p, None if r.quality.is_bad else r.value, r.unit) for p, r in readings.items()} or None


def _partial(refusal: Refusal, step: Step, done: int, steps: int, acted: bool) -> Refusal:
    """Says so if the device has already been changed."""
    if not acted or refusal.status is Status.Uncertain:
        return refusal
    if step.always or refusal.status is Status.BadNoCommunication:
        return unknown(f"{done} of its {steps} steps were done, and then: {refusal}")
    return Refusal(refusal.status, f"after {done} of its {steps} steps: {refusal}")


async def _run_step(command: Command, step: Step, arguments: Mapping[str, Value]) -> None:
    if step.send:
        await command.send(*step.send, repeatable=False)
    elif step.wait:
        await _wait(command, step.wait, step.timeout)
    elif step.pause:
        await command.pause(step.pause)
    words: dict[Point, dict[Point, bool]] = {}
    for path, given in step.set.items():
        point = command.device.layout.all_by_path[path]
        named = isinstance(given, str) and given.startswith("$") and given != NOW
        try:
            value = coerce(point, arguments[str(given)[1:]] if named else given)
        except ValueError as error:
            raise Refusal(Status.BadOutOfRange, f"{path}: {error}") from None
        if point.word:
            words.setdefault(point.word, {})[point] = bool(value)
        elif point in command.device.layout.all_bits and isinstance(value, int):
            await write_bits(command, point, bits_of(command, point, value), step.skip_same, whole=True)
        else:
            await write_value(command, point, value, step.skip_same)
    for word, bits in words.items():
        await write_bits(command, word, bits, step.skip_same)


async def _wait(command: Command, condition: Condition, timeout: float) -> None:
    now = command.device.loop.now
    deadline = now() + timeout
    while True:
        await command.read(command.subjects(condition))
        if command.holds(condition):
            return
        if now() >= deadline:
            raise Refusal(Status.BadInvalidState, condition.reason)
        await command.pause(_WAIT_STEP)
