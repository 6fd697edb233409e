"""Logging that suits the journal: one line for each event, with its priority, and no floods."""

import logging
import os
import sys
import time

from bridge.text import printable

_JOURNAL_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
_WINDOW = 600.0
_REPEATS = 10
_MAX_REMEMBERED = 10_000


class OneLine(logging.Formatter):
    """Text from a device or a client cannot start a line of its own, or steer a terminal."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()[:2000]]
        if record.exc_info:
            lines += ("  " + line for line in self.formatException(record.exc_info).splitlines())
        if self._journal:
            start = f"<{_JOURNAL_PRIORITY.get(record.levelno, 6)}>"
        else:
            start = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname:<7} "
        return "\n".join(start + printable(line) for line in lines)


class NoFlood(logging.Filter):
    """Lets the same line through ten times in ten minutes, and says so with the last."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: dict[str, int] = {}
        self._since = time.monotonic()

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() - self._since > _WINDOW or len(self._counts) > _MAX_REMEMBERED:
            self._counts, self._since = {}, time.monotonic()
        text = record.getMessage()[:300]
        count = self._counts[text] = self._counts.get(text, 0) + 1
        if count == _REPEATS:
            record.msg, record.args = f"{record.getMessage()} (repeats; left out for up to 10 minutes)", None
        return count <= _REPEATS


def set_up(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(OneLine(_goes_to_journal()))
    handler.addFilter(NoFlood())
    # The libraries' own logs are noisy, and at their lower levels hold what clients write, passwords too.
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("bridge").setLevel(level)


def _goes_to_journal() -> bool:
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
