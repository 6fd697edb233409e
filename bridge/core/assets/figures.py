"""The figures of a curve, and how they differ from a baseline's. docs/valve-health.md has the formulas."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from bridge.profiles.model import Figure, StrokeTest

Curve = Mapping[str, Any]
"""The result of an upload."""
Samples = list[tuple[float, float]]

_IN_BAR = {"bar": 1.0, "psi": 0.06894757, "mbar": 0.001, "kPa": 0.01, "MPa": 10.0}
_LARGEST = 1e30
"""Beyond this, it is a device's way of saying that it has no value."""
_AT_AN_END = 0.02
"""Of a stroke's travel."""


def factor(unit: str | None, wanted: str | None) -> float | None:
    """From one unit to the other, if that is known. A device's pressure unit may have changed since its baseline."""
    if unit == wanted:
        return 1.0
    return _IN_BAR[unit] / _IN_BAR[wanted] if unit in _IN_BAR and wanted in _IN_BAR else None


def samples_of(series: Mapping[str, Any]) -> list[float | None]:
    """An elapsed time of zero stands for travel that the stroke has not reached."""
    return [None if value == 0 and series["unit"] == "s" else value for value in series["values"]]


def figures_of(test: StrokeTest, curve: Curve) -> dict[str, dict[str, Any]]:
    """By key: `name`, `value` and `unit`. The value is None where the curve does not have it."""
    found = {}
    for figure in test.figures:
        value, unit = _from_field(figure, curve) if figure.field else _from_series(figure, curve)
        scaled = None if value is None else _rounded(value * figure.scale)
        found[figure.key] = {"name": figure.name, "value": scaled, "unit": figure.unit or unit}
    return found


def _rounded(value: float) -> float | None:
    return float(f"{value:.4g}") if abs(value) < _LARGEST else None


def _from_field(figure: Figure, curve: Curve) -> tuple[float | None, str | None]:
    field = curve["header"][figure.field]
    return field["value"], field.get("unit")


def _from_series(figure: Figure, curve: Curve) -> tuple[float | None, str | None]:
    by_key = {series["key"]: series for series in curve["series"]}
    series, (low, high) = by_key[figure.series], figure.range or (-math.inf, math.inf)
    along = by_key[figure.along]["values"] if figure.along else series["x"]["values"]
    rows = zip(series["x"]["values"], samples_of(series), along, strict=False)
    samples = [(x, y) for x, y, at in rows if y is not None and at is not None and low <= at <= high]
    if figure.take in ("time_out", "time_back"):
        return _legs(samples)[figure.take == "time_back"], series["x"]["unit"]
    values = [y for _, y in samples]
    return (max if figure.take == "max" else fmean)(values) if values else None, series["unit"]


def _legs(samples: Samples) -> tuple[float | None, float | None]:
    """From the start until the far end is reached, and from leaving it until the start is reached again."""
    away = [(x, abs(y - samples[0][1])) for x, y in samples]
    travel = max((distance for _, distance in away), default=0)
    if not travel:
        return None, None
    far = [x for x, distance in away if distance >= travel * (1 - _AT_AN_END)]
    back = next((x for x, distance in away if x > far[-1] and distance <= travel * _AT_AN_END), None)
    return far[0] - away[0][0], None if back is None else back - far[-1]


def compared(figures: Mapping[str, dict[str, Any]], baseline: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Adds to each figure the `baseline`'s in the same unit, and its `change` from that in percent."""

    def compare(own: dict[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
        scale = factor(base.get("unit"), own["unit"])
        before = None if scale is None or base.get("value") is None else _rounded(base["value"] * scale)
        change = round(100 * (own["value"] - before) / abs(before), 1) if before and own["value"] is not None else None
        return own | {"baseline": before, "change": change and max(-_LARGEST, min(change, _LARGEST))}

    return {key: compare(own, baseline.get(key, {})) for key, own in figures.items()}


def limit_of(test: StrokeTest, figure: Figure, *tables: Mapping[str, float]) -> float | None:
    """The first table that has one decides, and there the more exact key."""
    keys = (f"{test.key}/{figure.key}", figure.key)
    return next((table[key] for table in tables for key in keys if key in table), figure.limit)


def is_beyond(figure: Figure, found: Mapping[str, Any], limit: float | None) -> bool:
    if limit is None or found.get("change") is None:
        return False
    return bool(abs(found["change"]) > limit and round(abs(found["value"] - found["baseline"]), 6) > figure.resolution)


def is_missing(found: Mapping[str, Any], limit: float | None) -> bool:
    """The stroke has not got as far as its baseline did, as when the valve jams."""
    return limit is not None and found.get("value") is None and found.get("baseline") is not None
