"""One look at a device's log. A log has no serial numbers, so its new records are told by where the known ones are."""

import hashlib
import json
from collections.abc import Sequence
from functools import partial

from bridge.core.assets.curves import Spend
from bridge.core.points.quality import Status
from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.journal import Journal
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.steps.command import Command
from bridge.core.writing.steps.uploads import Uploader
from bridge.profiles.build_actions import LIMIT
from bridge.profiles.build_tests import TIME
from bridge.profiles.codecs import Value
from bridge.profiles.model import Collected

LogRecord = dict[str, Value]
_LONGEST_BOOKMARK, _UNDATED_BOOKMARK = 32, 4
_RUN = 8
"""Records between two checks that the log has not moved."""


def _fingerprint(record: LogRecord) -> str:
    """Without the profile's words for its codes, which may change."""
    values = [value for key, value in record.items() if not (key.endswith("_text") and key[:-5] in record)]
    return hashlib.blake2b(json.dumps(values).encode(), digest_size=8).hexdigest()


def _bookmark_length(records: Sequence[LogRecord]) -> int:
    """Records of one time may be alike, so a bookmark goes on to the first of another time."""
    if not records or TIME not in records[0]:
        return _UNDATED_BOOKMARK
    others = (place + 1 for place, record in enumerate(records) if record[TIME] != records[0][TIME])
    return min(next(others, _LONGEST_BOOKMARK), _LONGEST_BOOKMARK)


def count_new(marks: Sequence[str], bookmark: Sequence[str], is_full: bool) -> int | None:
    """How many of a whole log's records, newest first, lie before the bookmark. None if that is not in it."""
    if bookmark and not is_full and marks[-len(bookmark) :] == bookmark:
        return len(marks) - len(bookmark)
    for place in range(len(marks)) if bookmark else ():
        found = marks[place : place + len(bookmark)]
        # A full log has lost its oldest, which may be a part of the bookmark.
        if found == bookmark[: len(found) if is_full else None]:
            return place
    return None


class LogLook:
    def __init__(self, collected: Collected, record: Record, journal: Journal, spend: Spend) -> None:
        upload = collected.action.upload
        assert upload and upload.log
        self._collected, self._log, self._record = collected, upload.log, record
        self._journal, self._spend = journal, spend
        self._most = int(collected.arguments[LIMIT] or 0)
        self._records: list[LogRecord] = []
        self._marks: list[str] = []
        self._stored = 0
        self._pushed = 0
        """By how many places new records have moved the others since the look began."""

    async def run(self) -> None:
        """Raises Refusal, and then nothing has been taken. What comes meanwhile is left to the next look."""
        key = self._collected.key
        bookmark = self._record.bookmarks.get(key, [])
        records, count = self._records, await self._read_to(bookmark)
        is_full = self._pushed + len(records) >= self._most
        if count is None:
            count = count_new(self._marks, bookmark, is_full)
        for place, record in enumerate(reversed(records[:count])):
            self._add(record, after_gap=place == 0 and count is None and is_full and bool(bookmark))
        if records[:count] or (bookmark and not records):
            self._record.bookmarks[key] = self._marks[: _bookmark_length(records)]
            self._journal.keep(self._record)

    async def _read_to(self, bookmark: list[str]) -> int | None:
        """Returns how many lie before the bookmark, or None at the end of the log."""
        # A bookmark whose records are all alike may be the whole log, so only its distance from the end tells.
        wanted, size = bookmark if len(set(bookmark)) > 1 else None, _RUN
        while True:
            has_ended, has_moved = await self._spend(partial(self._read_run, size, wanted))
            size = max(1, size // 2) if has_moved else min(_RUN, size + 1)
            if wanted and self._marks[-len(wanted) :] == wanted:
                return len(self._marks) - len(wanted)
            if has_ended and not has_moved:
                return None

    async def _read_run(self, size: int, bookmark: list[str] | None, command: Command) -> tuple[bool, bool]:
        """Up to the bookmark's end. Tells whether the log has ended, and whether it has moved."""
        start, has_ended = len(self._records), False
        if start:
            await self._follow_head(command)
        for _ in range(size):
            if (record := await self._read(self._pushed + len(self._records), command)) is None:
                has_ended = True
                break
            self._records.append(record)
            self._marks.append(_fingerprint(record))
            if bookmark and self._marks[-len(bookmark) :] == bookmark:
                break
        if has_moved := bool(self._records) and self._marks != bookmark and await self._follow_head(command):
            # The run may hold a record twice, or one that is newer than the first.
            del self._records[max(1, start) :], self._marks[max(1, start) :]
        return has_ended, has_moved

    async def _follow_head(self, command: Command) -> bool:
        """Finds the record that was the newest when the look began. Tells whether others have pushed it down."""
        before = self._pushed
        while (found := await self._read(self._pushed, command)) != self._records[0]:
            self._pushed += 1
            if found is None:
                raise Refusal(Status.BadInvalidState, "the log was cleared or overrun while it was being read")
        return self._pushed != before

    async def _read(self, place: int, command: Command) -> LogRecord | None:
        """None past the end."""
        collected = self._collected
        uploader = Uploader(command, collected.action, collected.arguments, lambda done, total: None)
        if place < self._most and (place >= self._stored or collected.action.changes_device):
            stored = (await uploader.header()).get(self._log.count or "")
            self._stored = stored if isinstance(stored, int) else self._most
        return await uploader.record(self._log.first + place) if place < min(self._stored, self._most) else None

    def _add(self, record: LogRecord, after_gap: bool) -> None:
        collected, fields = self._collected, [field for read in self._log.reads for field in read.fields]
        parts = [
            f"{field.name} {record.get(f'{field.key}_text', record[field.key])} {field.unit or ''}".rstrip()
            for field in fields
            if field.key != TIME and record[field.key] not in (None, "")
        ]
        when = f" of {str(record[TIME]).replace('T', ' ')}" if record.get(TIME) else ""
        message = f"{collected.name}{when}: {', '.join(parts)}" + " (earlier records may be lost)" * after_gap
        details = {"name": collected.name, "device_time": record.get(TIME), "after_gap": after_gap}
        details["long_address"] = self._record.long_address
        entry = Entry(self._record.name, Kind.LOG, f"logs/{collected.key}", None, record, message, details)
        self._journal.add(self._record, entry)
