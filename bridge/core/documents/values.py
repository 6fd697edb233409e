"""Values and paths as people type and read them."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from bridge.core.points.patterns import matcher
from bridge.core.points.table import Reading
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.model import Action, Point, Spec
from bridge.toml_input import InputError, nearest, quote

TEXTS = (ValueType.STRING, ValueType.DATE, ValueType.TIME, ValueType.DATETIME)
_NUMBER_AND_LABEL = re.compile(r"(\d{1,10}) *\((.*)\)")


def matching(layout: Layout, pattern: str) -> list[Point]:
    """The points under a path or pattern. One that fits nothing from the top may leave out its folders."""
    for spelling in (pattern, f"*/{pattern}"):
        matches = matcher([spelling])
        if points := [point for point in layout.points if matches(point.path)]:
            return points
    return []


def no_match(device: str, layout: Layout, pattern: str) -> str:
    leaves = (path.rpartition("/")[2] for path in layout.by_path)
    hint = nearest(pattern, layout.by_path if "/" in pattern else leaves)
    return f"{device}: {quote(pattern)} matches no point{hint}. `hart-bridge points {layout.profile.name}` lists them."


def parse(spec: Spec, text: str) -> Value:
    """What `text` stands for. Text that stands for nothing is returned as it is, for the gate to refuse.

    Raises ValueError if it could be either of two options.
    """
    if spec.type in TEXTS:
        return text
    text, options = text.strip(), spec.options or {}
    if options and text not in options.values() and (both := _NUMBER_AND_LABEL.fullmatch(text)):
        label = label_of(spec, int(both[1])) or ""
        if not same_symbol(label.casefold(), both[2].strip().casefold()):
            fix = "write only the number or the label" + ", or save the file as UTF-8" * (not text.isascii())
            raise ValueError(f"{both[1]} is {quote(label)}, not {quote(both[2])}; {fix}")
        return int(both[1])
    number = _number(text)
    labelled = next((code for code, label in options.items() if label == text), None)
    if labelled is not None and number != labelled and isinstance(number, int) and number in options:
        one, other = (quote(spell(spec, code)) for code in (number, labelled))
        raise ValueError(f"{text} is the number of one option and the label of another; write {one} or {other}")
    return text if number is None or (labelled is not None and number != labelled) else number


def same_symbol(one: str | None, other: str | None) -> bool:
    """A code page without ³ or Ω saves them as ?, and people type m3/h and l/s. Other case counts: mV is not MV."""
    first, second = (unicodedata.normalize("NFKC", text or "").replace("l", "L") for text in (one, other))
    lost = (a == b or ("?" in (a, b) and not (a + b).isascii()) for a, b in zip(first, second, strict=False))
    return len(first) == len(second) and all(lost)


def _number(text: str) -> int | float | None:
    if re.fullmatch(r"0[xX][0-9A-Fa-f]{1,16}", text):
        return int(text, 16)
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text[:300]) and len(text) <= 300:
        return float(text) if math.isfinite(float(text)) else None
    return None


def parse_arguments(action: Action, words: Sequence[str]) -> dict[str, object]:
    """From NAME=VALUE, or bare values in the action's order."""
    known = {argument.key: argument for argument in action.arguments}
    given: dict[str, object] = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            key, text = next((key for key in known if key not in given), word), word
        if key not in known or key in given:
            why = "is given twice" if key in given else "is not one of its arguments"
            raise InputError([f"{action.key}: {quote(key)} {why}; it takes {usage_of(action) or 'none'}"])
        try:
            given[key] = parse(known[key], text)
        except ValueError as error:
            raise InputError([f"{action.key}: {key}: {error}"]) from None
    return given


def usage_of(action: Action) -> str:
    def one(key: str, spec: Spec, optional: bool) -> str:
        limited = spec.minimum is not None and spec.maximum is not None
        shape = f"{spec.minimum}..{spec.maximum}" if limited else "true|false" if spec.type is ValueType.BOOL else ""
        if spec.options and len(spec.options) <= 4:
            shape = "|".join(spec.options.values())
        text = f"{key}={shape or spec.type.value.upper()}"
        return f"[{text}]" if optional else text

    return " ".join(one(argument.key, argument, argument.default is not None) for argument in action.arguments)


def label_of(spec: Spec, value: object) -> str | None:
    return spec.options.get(value, "unknown") if spec.options and isinstance(value, int) else None


def spell(spec: Spec, value: object) -> str:
    """As `parse` takes it back."""
    if (label := label_of(spec, value)) is not None:
        return f"{value} ({label})"
    if spec.type is ValueType.BITS and isinstance(value, int):
        return f"0x{value:0{2 * spec.codec.size if spec.codec else 2}X}"
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def show(spec: Spec, value: object, unit: str | None = None) -> str:
    """For a sentence, where text needs quotes around it."""
    if value is None:
        return "(no value)"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return f"{spell(spec, value)} {unit or ''}".rstrip()


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def reading_json(point: Point, reading: Reading) -> dict[str, Any]:
    """With the keys of an MQTT payload."""
    optional = {"text": label_of(point, reading.value), "unit": reading.unit}
    entry = {"path": point.path, "name": point.name, "value": reading.value}
    entry |= {key: text for key, text in optional.items() if text is not None}
    return entry | {"quality": reading.quality.name, "timestamp": iso_time(reading.timestamp)}


def counted(things: Iterable[object] | int, noun: str) -> str:
    count = things if isinstance(things, int) else len(list(things))
    return f"{count} {noun}{'' if count == 1 else 's'}"
