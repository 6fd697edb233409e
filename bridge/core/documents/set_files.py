"""Reads a saved parameter set, also after a spreadsheet or an editor has had it."""

import csv
import io
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bridge import toml_input
from bridge.core.documents import cells, values
from bridge.core.documents.parameter_set import ABOUT, FORMAT, KIND, Entry, ParameterSet
from bridge.profiles.checking import NOW, OutOfRange, coerce
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Layout
from bridge.profiles.library import Library
from bridge.profiles.model import Point
from bridge.toml_input import InputError, nearest, quote

MAX_BYTES = 2_000_000
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30
"""Lines. People put a title above the table."""
_NOT_A_SET = "this is not a parameter set from `hart-bridge export`"


@dataclass(frozen=True, slots=True)
class _Row:
    where: str
    path: str
    value: Any
    unit: str | None
    quality: str


def load_set(file: Path, library: Library) -> ParameterSet:
    """Raises InputError, with the line of each mistake."""
    try:
        text = _text_of(file)
        is_json = text.lstrip().startswith(("{", "[")) or file.suffix.lower() == ".json"
        about, rows, mark = _json_rows(text) if is_json else _csv_rows(text)
        _check_kind(about)
        layout = _layout_of(rows, library)
    except ValueError as error:
        raise InputError([f"{file}: {error}"]) from None
    entries: dict[str, Entry] = {}
    problems: list[str] = []
    for row in rows:
        try:
            point = layout.by_path.get(row.path)
            if point is None:
                hint = nearest(row.path, layout.by_path) if len(problems) < 10 else ""
                raise ValueError(f"the profile {layout.profile.name} has no such point{hint}")
            if point.word:
                raise ValueError(f"a set holds whole words; change {point.word.path} instead")
            if point.readable:
                entry = _entry(point, row, mark, is_json)
                if entries.setdefault(row.path, entry) != entry:
                    raise ValueError("it is there twice, with different values; keep one")
        except ValueError as error:
            problems.append(f"{file}: {row.where}: {quote(row.path)}: {error}")
            if len(problems) > toml_input.MAX_PROBLEMS:
                break
    if problems:
        raise InputError(problems)
    return ParameterSet(str(about.get("device", file.name)), str(about.get("time", "")), layout, entries)


def _text_of(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"larger than the limit of {MAX_BYTES:,} bytes")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a spreadsheet's own format; save it as CSV")
    try:
        return toml_input.decode(raw)
    except UnicodeError:
        raise ValueError("not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None


def _check_kind(about: dict[str, Any]) -> None:
    if about.get("kind", KIND) != KIND:
        raise ValueError(f"this holds a {quote(about['kind'])}, not parameters")
    if "format" not in about:
        raise ValueError(f'its format is missing ("{ABOUT}format" in CSV), so {_NOT_A_SET}')
    if not re.fullmatch(rf"{FORMAT}([.,]0*)?", str(about["format"]).strip()):
        raise ValueError(f"it has the format {quote(about['format'])}, and this hart-bridge reads format {FORMAT}")


def _layout_of(rows: list[_Row], library: Library) -> Layout:
    name = next((str(row.value).strip().lstrip("'") for row in rows if row.path == "identity/profile"), None)
    if name is None:
        raise ValueError("the row identity/profile is missing; keep the identity rows when you delete others")
    known = {known.casefold(): known for known in library.profiles}
    if name.casefold() not in known:
        raise ValueError(f"there is no profile {quote(name)}{nearest(name, library.profiles)}")
    return library.layout_of(known[name.casefold()])


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if (kept := table.setdefault(key.strip().lower(), value)) is not value and kept != value:
            raise ValueError(f"the key {quote(key)} is there twice in one object; keep one")
    return table


def _json_rows(text: str) -> tuple[dict[str, Any], list[_Row], str | None]:
    try:
        data = json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError(f"nested too deeply, so {_NOT_A_SET}") from None
    if not isinstance(data, dict):
        raise ValueError(_NOT_A_SET)
    _check_kind(data)
    if not isinstance(data.get("points"), list):
        raise ValueError(f'the list "points" is missing, so {_NOT_A_SET}')
    rows = []
    for index, item in enumerate(data["points"]):
        if not (isinstance(item, dict) and isinstance(item.get("path"), str) and "value" in item):
            raise ValueError(f'points[{index}] needs a "path" and a "value"')
        unit, quality = (str(item.get(key) or "").strip() for key in ("unit", "quality"))
        rows.append(_Row(f"points[{index}]", item["path"].strip().lower(), item["value"], unit or None, quality))
    return data, rows, None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            heads = [head.strip().strip("\"'").strip().lower() for head in line.split(delimiter)]
            if {"path", "value"} <= set(heads):
                if twice := next((head for head in ("path", "value", "unit") if heads.count(head) > 1), None):
                    raise ValueError(f"line {number + 1}: there are two columns {quote(twice)}; keep one")
                return number, delimiter, heads
    raise ValueError(f'no line names the columns "path" and "value", so {_NOT_A_SET}')


def _csv_rows(text: str) -> tuple[dict[str, Any], list[_Row], str | None]:
    lines = text.split("\n")
    start, delimiter, heads = _find_header(lines)
    body = io.StringIO("\n".join(lines[start + 1 :]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    about, rows, where = {}, [], f"line {start + 2}"
    try:
        for record in reader:
            here, where = where, f"line {start + reader.line_num + 2}"
            record = [cell.strip() for cell in record]
            row = dict(zip(heads, record, strict=False))
            path, value = row.get("path", "").lower(), row.get("value", "")
            if any("\n" in row.get(head, "") for head in ("path", "value", "unit")) or _swallows_rows(record):
                raise ValueError(f"{here}: a cell runs over the end of the line; check its quotes")
            if path == "path" or path.startswith("#") or ("/" not in path and not value):
                continue  # a blank row, a remark, or the header once more
            if any(record[len(heads) :]):
                raise ValueError(f"{here}: more cells than columns; put quotes around a value with {delimiter!r} in it")
            if "value" not in row:
                raise ValueError(f"{here}: the row ends before its value; the file may have been cut short")
            if path.startswith(ABOUT):
                about[path.removeprefix(ABOUT)] = cells.unguard(value)
            else:
                unit = cells.unguard(row.get("unit", "")) or None
                rows.append(_Row(here, path, value, unit, row.get("quality", "")))
    except csv.Error as error:
        raise ValueError(f"{where}: {error}; check its quotes") from None
    return about, rows, cells.decimal_mark((row.value for row in rows), "." if delimiter == "," else None)


def _swallows_rows(record: list[str]) -> bool:
    return any(re.search(r"\n\"?(parameters|variables|identity|range)/", cell) for cell in record)


def _entry(point: Point, row: _Row, mark: str | None, is_json: bool) -> Entry:
    value = row.value
    if not isinstance(value, bool | int | float | str | None) or (
        isinstance(value, float) and not math.isfinite(value)
    ):
        raise ValueError("its value must be a number, text, true or false")
    if value == "" and (point.type is not ValueType.STRING or row.quality.lower().startswith("bad")):
        value = None
    elif isinstance(value, str) and point.type in values.TEXTS:
        value = value if is_json else cells.unguard(value)
    elif isinstance(value, str):
        text = cells.unguard(value).strip()
        if point.unit == "%":
            text = text.removesuffix("%").rstrip()
        value = values.parse(point, text if point.options else cells.plain_number(text, mark))
    # A unit that the profile fixes need not be repeated.
    return Entry(_normal(point, value), row.unit or point.unit, row.quality)


def _normal(point: Point, value: Value) -> Value:
    """As the device would return it. A device may hold what its manual rules out, so a range is no ground to refuse."""
    if value is None:
        return None
    if value == NOW and point.type is not ValueType.STRING:
        raise ValueError(f"{quote(value)} is not a {point.type}")
    try:
        return coerce(point, value)
    except OutOfRange:
        if isinstance(value, str) and point.type not in values.TEXTS:
            raise
        return value
    except ValueError:
        if point.restore:
            raise
        return value  # what is never restored, such as a date that a spreadsheet has rewritten, holds nothing up
