"""Whether a value suits a point or an argument. Nothing is ever clamped."""

import math
from datetime import date, datetime, time

from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.model import Point, Spec
from bridge.toml_input import nearest, quote

NOW = "$now"
MAX_TEXT = 256
_TRUTH = {"true": True, "on": True, "false": False, "off": False}
_MOMENTS = {ValueType.DATE: "2026-01-05", ValueType.TIME: "10:00:00", ValueType.DATETIME: "2026-01-05T10:00:00"}


class WrongType(ValueError):
    pass


class OutOfRange(ValueError):
    pass


def coerce(spec: Spec, value: object) -> Value:
    """`value` as the device would return it. A message never repeats a secret's value."""
    shown = "the value" if isinstance(spec, Point) and spec.secret else _show(value)
    if isinstance(value, str) and len(value) > MAX_TEXT:
        raise OutOfRange(f"the text is longer than {MAX_TEXT} characters")
    result: Value
    if spec.type is ValueType.BOOL:
        return _boolean(value, shown)
    if spec.type is ValueType.STRING:
        if not isinstance(value, str):
            raise WrongType(f"{shown} is not text")
        result = value
    elif spec.type in _MOMENTS:
        result = _moment(spec.type, value, shown)
    elif spec.options and isinstance(value, str):
        result = _labelled(spec, value, shown)
    else:
        result = _number(spec, value, shown)
    if spec.codec:
        try:
            stored = spec.codec.decode(spec.codec.encode(result))
        except (ValueError, OverflowError) as error:
            raise OutOfRange(f"{shown} cannot be sent: {_limits(spec) or error}") from None
        if stored is None or (isinstance(value, int) and stored != value):
            raise OutOfRange(f"the device cannot hold {shown}")
        result = stored
    if spec.options and result not in spec.options:
        raise OutOfRange(f"{shown} is not one of {_choices(spec)}")
    if _less(result, spec.minimum) or _less(spec.maximum, result):
        raise OutOfRange(f"{shown} is out of range: {_limits(spec)}")
    return result


def _show(value: object) -> str:
    if isinstance(value, int) and value.bit_length() > 64:
        return "a number this large"
    return quote(value) if value is None or isinstance(value, bool | int | float | str) else f"a {type(value).__name__}"


def _less(left: Value, right: Value) -> bool:
    if isinstance(left, str) and isinstance(right, str):
        return left < right  # ISO 8601 sorts as text
    return isinstance(left, int | float) and isinstance(right, int | float) and left < right


def _limits(spec: Spec) -> str:
    unit = f" {spec.unit}" if spec.unit else ""
    if spec.minimum is not None and spec.maximum is not None:
        return f"it must be from {spec.minimum} to {spec.maximum}{unit}"
    if spec.maximum is not None:
        return f"it must be at most {spec.maximum}{unit}"
    return "" if spec.minimum is None else f"it must be at least {spec.minimum}{unit}"


def _choices(spec: Spec) -> str:
    choices = [f"{number} ({label})" for number, label in (spec.options or {}).items()]
    return ", ".join(choices[:12]) + (", …" if len(choices) > 12 else "")


def _boolean(value: object, shown: str) -> bool:
    if isinstance(value, str) and value.lower() in _TRUTH:
        return _TRUTH[value.lower()]
    if not isinstance(value, int | float) or value not in (0, 1):
        raise WrongType(f"{shown} is not true or false")
    return bool(value)


def _number(spec: Spec, value: object, shown: str) -> int | float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise WrongType(f"{shown} is not a number")
    if value != value or abs(value) > 1e300:
        raise OutOfRange(f"{shown} is not a finite number")
    if spec.type is ValueType.FLOAT:
        return float(value)
    if value != math.floor(value):
        raise WrongType(f"{shown} is not a whole number")
    return int(value)


def _labelled(spec: Spec, label: str, shown: str) -> int:
    options = spec.options or {}
    # Some labels differ only in case, such as mV and MV.
    found = [number for number, text in options.items() if text == label] or [
        number for number, text in options.items() if text.casefold() == label.strip().casefold()
    ]
    if len(found) > 1:
        raise OutOfRange(f"{shown} is the label of {' and '.join(map(str, found))}; write the number")
    if not found:
        raise OutOfRange(f"{shown} is not one of {_choices(spec)}{nearest(label, options.values())}")
    return found[0]


def _moment(kind: ValueType, value: object, shown: str) -> str:
    if value == NOW:
        now = datetime.now()
        return (now.date() if kind is ValueType.DATE else now.time() if kind is ValueType.TIME else now).isoformat()
    parser = date if kind is ValueType.DATE else time if kind is ValueType.TIME else datetime
    try:
        moment = parser.fromisoformat(value if isinstance(value, str) else "")
    except ValueError:
        raise WrongType(f'{shown} is not a {kind} such as "{_MOMENTS[kind]}"') from None
    if getattr(moment, "tzinfo", None):
        raise WrongType(f"{shown} has a time zone, and the device's clock has none; leave it out")
    return moment.isoformat()
