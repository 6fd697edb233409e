"""Times as people type them."""

import re
import time
from datetime import datetime, timedelta

from bridge.toml_input import quote

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_LAST = 253_370_000_000
"""Late in the year 9998."""


def parse_time(text: str, is_end: bool = False) -> float:
    """Seconds since the epoch. With `is_end`, a date alone stands for its last moment. Raises ValueError."""
    given = text.strip().lower()
    if given == "now":
        return time.time()
    if ago := re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) ?(s|m|min|h|d|w)(?: ago)?", given):
        return max(0.0, time.time() - float(ago[1]) * _SECONDS[ago[2]])
    try:
        moment = datetime.fromisoformat(re.sub(" ?(UTC|Z)$", "Z", given.upper()))
        if is_end and re.fullmatch(r"\d{4}-?\d\d-?\d\d", given):
            moment += timedelta(days=1, milliseconds=-1)
        return min(max(0.0, moment.timestamp()), _LAST)
    except (ValueError, OverflowError, OSError):
        forms = "2026-03-01, 2026-03-01T14:30, 2026-03-01T14:30Z or 7d"
        raise ValueError(f"{quote(text)} is not a time; write one like {forms}") from None
