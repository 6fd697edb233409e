"""Pairs each stored curve with its baseline."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

MAX_SHOWN = 24
_NUMBER = "curve"
"""The argument that says which curve of a kind is meant."""

Kept = dict[str, Any]
"""A curve as `Memory.curves` has it."""


@dataclass(frozen=True, slots=True)
class Pair:
    curve: Kept
    baseline: Kept | None


def is_baseline(curve: Kept) -> bool:
    """Devices either give their baseline the number 0, or name it in the curve's header."""
    source = curve["result"]["header"].get("source", {}).get("text", "")
    return bool(curve["arguments"].get(_NUMBER) == 0 or source.startswith("Baseline"))


def _kind(curve: Kept) -> Hashable:
    """Curves of one kind can be compared. The header's word for it is finer than the arguments, where there is one."""
    if graph := curve["result"]["header"].get("graph_type"):
        return curve["action"], graph["value"]
    return curve["action"], *sorted(item for item in curve["arguments"].items() if item[0] != _NUMBER)


def paired(kept: Sequence[Kept]) -> list[Pair]:
    """The curves read last, newest first. A baseline stands alone only while no curve is drawn against it."""
    by_age = sorted(kept, key=lambda curve: curve["time"])
    baselines = {_kind(curve): curve for curve in by_age if is_baseline(curve)}
    pairs = [Pair(curve, baselines.get(_kind(curve))) for curve in reversed(by_age) if not is_baseline(curve)]
    compared = {_kind(pair.curve) for pair in pairs}
    return (pairs + [Pair(curve, None) for kind, curve in baselines.items() if kind not in compared])[:MAX_SHOWN]
