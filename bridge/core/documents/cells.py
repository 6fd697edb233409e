"""CSV for spreadsheets, in which text stays text, and numbers as spreadsheets give them back."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from bridge.toml_input import quote

_FORMULA = re.compile(r"""\s|[=+\-@'"＝＋－＠]""")
# Where a semicolon separates the columns, a spreadsheet would start a new cell at one.
_NEW_CELL = re.compile(r""";(?=[\s"]*[=+\-@])""")
_REINTERPRETED = re.compile(r"(?i)[\d.,($€£#]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\D*\d")
_ESCAPE = re.compile(r"\\(\\|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|[tnr])")
_SPACES = re.compile(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(\D|$))")


class Plain(str):
    """A cell of our own making, which needs no guard."""


def guard(text: str, exact: bool = False) -> str:
    """Puts an apostrophe before what could be taken for a formula, and with `exact` for a number or a date too.

    After an apostrophe, control characters and the backslash are written as escapes.
    """
    risky = _FORMULA.match(text) or _NEW_CELL.search(text) or not text.isprintable() or text != text.rstrip()
    if not (risky or (exact and _REINTERPRETED.match(text))):
        return text
    escaped = "".join(c if c.isprintable() and c != "\\" else ascii(c)[1:-1] for c in text)
    return "'" + re.sub(" $", r"\\x20", _NEW_CELL.sub(r"\\x3b", escaped))


def unguard(cell: str) -> str:
    if not cell.startswith("'"):
        return cell
    return _ESCAPE.sub(lambda match: match[0].encode().decode("unicode_escape"), cell[1:])


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, bool):
            return str(value).lower()
        return guard(value) if isinstance(value, str) and not isinstance(value, Plain) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def decimal_mark(cells: Iterable[str], usual: str | None) -> str | None:
    """The mark that a file's numbers use, or `usual` if none shows it. None if they disagree."""
    shown = {m[1] for cell in cells if (m := re.fullmatch(r"[+-]?\d+([.,])\d+", cell)) and not _is_ambiguous(cell)}
    return shown.pop() if len(shown) == 1 else None if shown else usual


def _is_ambiguous(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell))


def plain_number(cell: str, mark: str | None) -> str:
    """A number without its grouping and with a decimal point. Raises ValueError where that would be a guess."""
    text = _SPACES.sub("", cell.replace("−", "-"))
    if _is_ambiguous(text):
        if mark is None or mark not in text:
            whole = re.sub("[.,]", "", text)
            fraction = text.replace(",", ".")
            raise ValueError(f"{quote(cell)} could be {whole} or a fraction; write {whole} or {fraction}0")
        return text.replace(mark, ".")
    for group, point in (",.", ".,"):
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d+)?", text):
            return text.replace(group, "").replace(point, ".")
    return text.replace(",", ".") if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", text) else text
