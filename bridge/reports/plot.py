"""A curve as an SVG picture: one panel for each unit, one line for each series."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any

from bridge.reports.uploads import heading
from bridge.text import printable

_WIDTH, _LEFT, _RIGHT = 900, 80, 870
_PANEL, _BELOW_PANEL, _LINE = 220, 62, 18
_LOW_PANEL = 130
_CHARACTER = 7
"""About how wide one is."""
# Okabe and Ito's colours, which people with any colour vision can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_BASELINE = "#c5cbd2"


def curve_svg(saved: dict[str, Any], title: str) -> str:
    parts = [_text(_LEFT, 32, title, 'font-size="18" font-weight="bold"')]
    top = 54
    for line in _facts(saved):
        parts.append(_text(_LEFT, top, line, 'fill="#555"'))
        top += _LINE
    for members in _panels(saved["series"]):
        legend, top = _legend(members, top + _LINE)
        parts += [*legend, *_panel(members, top + 10)]
        top += _PANEL + _BELOW_PANEL
    size = f'width="{_WIDTH}" height="{top}" viewBox="0 0 {_WIDTH} {top}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([start, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])


def comparison_svg(series: dict[str, Any], baseline: dict[str, Any] | None) -> str:
    """One series over its baseline, as a low picture for a page."""
    members = [series] if baseline is None else [baseline | {"name": "Baseline"}, series]
    colours = (_BASELINE, _COLOURS[0])[-len(members) :]
    legend, top = _legend(members, _LINE, colours)
    parts = [*legend, *_panel(members, top + 14, colours, _LOW_PANEL)]
    box, label = f"0 0 {_WIDTH} {top + _LOW_PANEL + _BELOW_PANEL}", escape(printable(series["name"]))
    return f'<svg viewBox="{box}" role="img" aria-label="{label}" font-size="14">{"".join(parts)}</svg>'


def _panels(all_series: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """A series that would flatten the first of its unit, as a line pressure does a supply pressure, goes apart."""
    panels: dict[tuple[object, ...], list[dict[str, Any]]] = {}
    first_peaks: dict[str | None, float] = {}
    for series in all_series:
        peak = max((abs(value) for value in series["values"] if value is not None), default=0)
        towers = peak > 3 * first_peaks.setdefault(series["unit"], peak)
        panels.setdefault((series["unit"], series["x"]["name"], series["x"]["unit"], towers), []).append(series)
    return list(panels.values())


def _facts(saved: dict[str, Any]) -> list[str]:
    facts = [f"Read {saved['time'][:19].replace('T', ' ')} UTC"]
    for field in saved["header"].values():
        if field["value"] is not None:
            facts.append(f"{field['name']}: {field.get('text', field['value'])} {field.get('unit', '')}".strip())
    # A fact stays on one line: its own spaces are hidden from the wrapping.
    text = " · ".join(printable(fact).replace(" ", "\0") for fact in facts)
    lines = textwrap.wrap(text, (_RIGHT - _LEFT) // _CHARACTER + 8, break_on_hyphens=False)
    return [line.replace("\0", " ").strip("· ") for line in lines]


def _text(x: float, y: float, text: str, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {more}>{escape(printable(text))}</text>'


def _legend(members: list[dict[str, Any]], y: int, colours: Sequence[str] = _COLOURS) -> tuple[list[str], int]:
    parts, x = [], _LEFT
    for series, colour in zip(members, itertools.cycle(colours)):
        label = heading(series["name"], series["unit"])
        width = 44 + _CHARACTER * len(label)
        if x > _LEFT and x + width > _WIDTH:
            x, y = _LEFT, y + _LINE
        parts += [f'<path d="M{x} {y - 4}h18" stroke="{colour}" stroke-width="3"/>', _text(x + 24, y, label)]
        x += width
    return parts, y


def ticks(numbers: list[float]) -> list[float]:
    """Round, evenly spaced, and enclosing all `numbers`."""
    low, high = min(numbers, default=0), max(numbers, default=1)
    if math.isclose(low, high, rel_tol=1e-6):
        low, high = low - max(1, abs(low) / 10), high + max(1, abs(high) / 10)
    rough = (high - low) / 7
    step = next(step for factor in (1, 2, 5, 10) if (step := factor * 10 ** math.floor(math.log10(rough))) >= rough)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _panel(
    members: list[dict[str, Any]], top: int, colours: Sequence[str] = _COLOURS, height: int = _PANEL
) -> list[str]:
    across = ticks([x for series in members for x in series["x"]["values"]])
    up = ticks([y for series in members for y in series["values"] if y is not None])
    bottom, axis = top + height, members[0]["x"]

    def left(x: float) -> float:
        return _LEFT + (x - across[0]) / (across[-1] - across[0]) * (_RIGHT - _LEFT)

    def down(y: float) -> float:
        return bottom - (y - up[0]) / (up[-1] - up[0]) * height

    grid = [f"M{left(x):.1f} {top}V{bottom}" for x in across] + [f"M{_LEFT} {down(y):.1f}H{_RIGHT}" for y in up]
    middle = 'text-anchor="middle"'
    parts = [f'<path d="{"".join(grid)}" stroke="#ddd" fill="none"/>']
    parts += (_text(left(x), bottom + 17, f"{x:.7g}", middle) for x in across)
    parts += (_text(_LEFT - 8, down(y) + 4, f"{y:.7g}", 'text-anchor="end"') for y in up)
    parts.append(_text((_LEFT + _RIGHT) / 2, bottom + 36, heading(axis["name"], axis["unit"]), middle))
    parts.append(_text(-top - height / 2, 28, members[0]["unit"] or "", f'{middle} transform="rotate(-90)"'))
    for series, colour in zip(members, itertools.cycle(colours)):
        samples = zip(series["x"]["values"], series["values"], strict=True)
        # A sample without a value leaves a gap, and one between two gaps shows as a dot.
        runs = (run for has_value, run in itertools.groupby(samples, lambda s: s[1] is not None) if has_value)
        path = "".join("M" + " ".join(f"{left(x):.1f},{down(y):.1f}" for x, y in run) + "h0" for run in runs)
        width = 7 if colour == _BASELINE else 2  # a band, so that it still shows under a curve that matches it
        style = f'fill="none" stroke-width="{width}" stroke-linejoin="round" stroke-linecap="round"'
        parts.append(f'<path d="{path}" stroke="{colour}" {style}/>')
    return parts
