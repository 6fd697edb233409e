"""Reads the journal in the store, for the service and for a command beside it."""

import math
import sqlite3
import sys
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.tables import SCHEMA, unpacked
from bridge.core.records.store import Store

PAGE = 200
"""Rows of one read. A command may have to wait for the store."""
_COLUMNS = "number, time, device, kind, body"

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Query:
    device: str | None = None
    kinds: Collection[Kind] = tuple(Kind)
    since: float = -math.inf
    until: float = math.inf
    record: str | None = None
    path: str | None = None
    after: int = 0
    """The number of an entry."""
    newest_first: bool = False


class Archive:
    """Every method raises StoreError. A damaged row is passed over."""

    def __init__(self, store: Store | None) -> None:
        """Without a store, it is empty."""
        self._store = store

    async def records(self, device: str | None = None) -> list[Record]:
        """Oldest first: all of one name, or else the present one of each name."""

        def read(db: sqlite3.Connection) -> list[Record]:
            present = "number IN (SELECT max(number) FROM journal_records GROUP BY device)"
            query = f"SELECT body FROM journal_records WHERE {'device = ?' if device else present} ORDER BY number"
            return [record for (body,) in db.execute(query, [device] if device else []) if (record := _record(body))]

        return await self._read(read, [])

    async def entries(self, query: Query, most: int = sys.maxsize) -> AsyncIterator[Entry]:
        low, high = query.after, sys.maxsize
        while most > 0:
            size = min(most, PAGE)
            rows = await self._page(query, low, high, size)
            for _, entry in rows:
                if entry:
                    most -= 1
                    yield entry
            if len(rows) < size:
                return
            low, high = (low, rows[-1][0]) if query.newest_first else (rows[-1][0], high)

    async def listed(self, query: Query, most: int) -> list[Entry]:
        return [entry async for entry in self.entries(query, most)]

    async def curve(self, entry: Entry) -> dict[str, Any] | None:
        def read(db: sqlite3.Connection) -> dict[str, Any] | None:
            row = db.execute("SELECT curve FROM journal WHERE number = ?", (entry.number,)).fetchone()
            return unpacked(row[0]) if row else None

        return await self._read(read, None)

    async def pruned_until(self, device: str, kinds: Collection[Kind]) -> float:
        """The time of the newest such entry that has been removed for lack of room."""

        def read(db: sqlite3.Connection) -> float:
            rows = db.execute("SELECT kind, pruned_until FROM journal_sizes WHERE device = ?", (device,))
            return max((moment for kind, moment in rows if kind in kinds and moment is not None), default=-math.inf)

        return await self._read(read, -math.inf)

    async def sent(self, feed: str) -> dict[str, int]:
        """For each device with entries, the number of the last one that the feed has delivered."""
        query = (
            "SELECT DISTINCT device, coalesce(number, 0) FROM journal_sizes"
            " LEFT JOIN (SELECT device, number FROM journal_sent WHERE feed = ?) USING (device)"
        )
        return await self._read(lambda db: dict(db.execute(query, (feed,))), {})

    async def _page(self, query: Query, low: int, high: int, size: int) -> list[tuple[int, Entry | None]]:
        terms = {"number > ?": low, "number < ?": high, "time >= ?": query.since, "time <= ?": query.until}
        named = {"device = ?": query.device, "record = ?": query.record, "path = ?": query.path}
        given = {term: value for term, value in (terms | named).items() if value is not None}
        kinds = ", ".join(f"'{kind.value}'" for kind in query.kinds)
        order = "DESC" if query.newest_first else "ASC"
        text = f"SELECT {_COLUMNS} FROM journal WHERE {' AND '.join(given)} AND kind IN ({kinds})"

        def read(db: sqlite3.Connection) -> list[tuple[int, Entry | None]]:
            rows = db.execute(f"{text} ORDER BY number {order} LIMIT {size}", list(given.values()))
            return [(row[0], _entry(row)) for row in rows]

        return await self._read(read, [])

    async def _read(self, read: Callable[[sqlite3.Connection], T], empty: T) -> T:
        return await self._store.read(SCHEMA, read, empty) if self._store else empty


def _entry(row: Iterable[Any]) -> Entry | None:
    number, moment, device, kind, body = row
    fields = unpacked(body)
    if fields is None or not isinstance(moment, float) or not isinstance(device, str):
        return None
    return Entry(device, Kind(kind), time=moment, number=number, **fields)


def _record(body: object) -> Record | None:
    if (fields := unpacked(body)) is None:
        return None
    # A plant has a hundred thousand settings, and a few hundred paths.
    shared = {key: {sys.intern(path): v for path, v in fields[key].items()} for key in ("identity", "values", "units")}
    return Record(**fields | shared)
