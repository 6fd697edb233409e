"""The checks that need no wire: is there such a point or action, may the caller use it, does the value fit."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.polling.pending_request import Priority
from bridge.core.writing.outcome import Caller, Progress, Refusal
from bridge.core.writing.queueing import standing
from bridge.core.writing.queueing.intent import Intent, Kind, intent_of_call, intent_of_write
from bridge.core.writing.steps.actions import run_action, run_write
from bridge.core.writing.steps.command import READ_ONLY, Command
from bridge.core.writing.steps.point_write import bits_of
from bridge.core.writing.steps.uploads import run_upload
from bridge.hart import units
from bridge.profiles.checking import NOW, WrongType, coerce
from bridge.profiles.codecs import Value
from bridge.profiles.layout import Layout
from bridge.profiles.model import Action, Point, Role, Spec
from bridge.profiles.standard_actions import COMMAND_OF, END_LOOP_TEST
from bridge.toml_input import nearest, quote

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Order:
    """A command that has passed these checks."""

    work: Callable[[Command], Awaitable[Any]]
    role: Role
    priority: Priority = Priority.COMMAND
    cancels: bool = False
    """It is a Stop: no sequence that it overtakes may clear its bit."""
    first: bool = False
    """Among trips it goes ahead: ESD does not wait for Stop."""
    changes_device: bool = True
    point: Point | None = None
    """The point whose value the outcome carries."""
    intent: Intent = field(default_factory=Intent)
    despite_audit: bool = False
    """Like a trip, it goes out even if the audit trail cannot be written."""


def find_point(device: Device, path: str) -> Point:
    return _look_up(device.layout.by_path, path, "point", Status.BadNodeIdUnknown)


def find_action(device: Device, key: str) -> Action:
    if key in COMMAND_OF and key not in device.layout.actions:
        why = f"it needs Command {COMMAND_OF[key]}, which the profile {device.layout.profile.name} does not have"
        raise Refusal(Status.BadNotSupported, why)
    return _look_up(device.layout.actions, key, "action", Status.BadMethodInvalid)


def order_write(device: Device, point: Point, value: object, caller: Caller) -> Order:
    if point.role is None:
        raise Refusal(Status.BadNotWritable, "the point is read-only")
    check_rights(device, caller, point.role)
    checked = _coerce(point, _classified_unit(device, point, value))
    if point in device.layout.all_bits and isinstance(checked, int):
        for bit, on in bits_of(device.layout, point, checked).items():
            if on and bit.clears and not standing.has_values(device, {bit: True}):
                checked &= ~bit.clears  # a Stop is not refused for the stroke that it is to end
    intent = intent_of_write(device.layout, point, checked)
    cancels = any(bit.cancels and on for bit, on in intent.sets.items())
    return _order(lambda command: run_write(command, point, checked), point.role, intent, cancels, point)


def order_call(
    device: Device, action: Action, arguments: Mapping[str, object], caller: Caller, progress: Progress | None
) -> Order:
    check_rights(device, caller, action.role, action.changes_device)
    checked = _arguments(action, arguments, secret_arguments(device.layout, action))
    if action.upload:
        return Order(
            lambda command: run_upload(command, action, checked, progress),
            action.role,
            Priority.BACKGROUND,
            changes_device=action.changes_device,
        )
    intent = intent_of_call(device.layout, action, checked)
    cancels = action.cancels or any(bit.cancels and on for bit, on in intent.sets.items())
    order = _order(lambda command: run_action(command, action, checked), action.role, intent, cancels)
    return replace(order, despite_audit=action is END_LOOP_TEST)


def _order(
    work: Callable[[Command], Awaitable[Any]], role: Role, intent: Intent, cancels: bool, point: Point | None = None
) -> Order:
    if intent.kind is not Kind.TRIP:
        return Order(work, role, point=point, intent=intent)
    return Order(work, role, Priority.URGENT, cancels, first=not cancels, point=point, intent=intent)


def secret_arguments(layout: Layout, action: Action) -> set[str]:
    """The keys of the arguments that the action writes to a secret point."""
    settings = (pair for step in action.steps for pair in step.set.items())
    return {str(given).removeprefix("$") for path, given in settings if layout.all_by_path[path].secret}


def _look_up(table: Mapping[str, T], key: str, what: str, status: Status) -> T:
    if key not in table:
        # Only its own folder is searched, since comparing with every path would stall the loop.
        folder, _, leaf = key.rpartition("/")
        related = (other for other in table if other.rpartition("/")[0] == folder or other.endswith("/" + leaf))
        close = [other for other in related if abs(len(other) - len(key)) < 3]
        raise Refusal(status, f"there is no such {what}{nearest(key, close[:50])}")
    return table[key]


def check_rights(device: Device, caller: Caller, role: Role, changes_device: bool = True) -> None:
    if not caller.role.allows(role):
        raise Refusal(Status.BadUserAccessDenied, f"it needs the role {role}, and the caller's role is {caller.role}")
    if changes_device and not device.settings.writable:
        raise Refusal(Status.BadNotWritable, READ_ONLY)


def _classified_unit(device: Device, point: Point, value: object) -> object:
    """The code of a symbol such as hPa, which is no fixed option: on a flow meter that code is another unit."""
    if not (point.unit_of and isinstance(value, str)) or value in (point.options or {}).values():
        return value
    symbols = units.BY_CLASSIFICATION.get(device.readings.classification(point), {})
    own = device.layout.profile.units
    return next((code for code, symbol in symbols.items() if symbol == value.strip() and code not in own), value)


def _coerce(spec: Spec, value: object, prefix: str = "", secret: bool = False) -> Value:
    try:
        return coerce(spec, value)
    except ValueError as error:
        status = Status.BadTypeMismatch if isinstance(error, WrongType) else Status.BadOutOfRange
        raise Refusal(status, f"{prefix}{'the value does not fit' if secret else error}") from None


def _arguments(action: Action, given: Mapping[str, object], secrets: set[str]) -> dict[str, Value]:
    known = {argument.key: argument for argument in action.arguments}
    for key in given:
        if key not in known:
            hint = nearest(key, known) or f"; it takes {', '.join(known) or 'none'}"
            raise Refusal(Status.BadInvalidArgument, f"it has no argument {quote(key)}{hint}")
    checked: dict[str, Value] = {}
    for key, argument in known.items():
        value = argument.default if given.get(key) is None else given[key]
        if value is None:
            raise Refusal(Status.BadArgumentsMissing, f"the argument {quote(key)} is missing")
        # "Now" is settled when it is written, not while it waits.
        later = value == NOW == argument.default
        checked[key] = NOW if later else _coerce(argument, value, f"{key}: ", key in secrets)
    return checked
