"""The journal's tables, and the writing of them. All of this runs on the store's thread."""

import json
import sqlite3
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bridge.core.records.journal.entries import Entry, Kind
from bridge.core.records.store import Schema

SCHEMA = Schema(
    "journal",
    [
        [
            "CREATE TABLE journal_records (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, device TEXT NOT NULL,"
            " body BLOB NOT NULL)",
            "CREATE INDEX journal_records_by_device ON journal_records (device)",
            "CREATE TABLE journal (number INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, device TEXT NOT NULL,"
            " kind TEXT NOT NULL, path TEXT NOT NULL, record TEXT NOT NULL, bytes INTEGER NOT NULL,"
            " body BLOB NOT NULL, curve BLOB)",
            "CREATE INDEX journal_by_device ON journal (device)",
            "CREATE INDEX journal_by_kind ON journal (device, kind)",
            "CREATE TABLE journal_sizes (kind TEXT NOT NULL, device TEXT NOT NULL, bytes INTEGER NOT NULL,"
            " pruned_until REAL, PRIMARY KEY (kind, device)) WITHOUT ROWID",
            "CREATE TABLE journal_sent (feed TEXT NOT NULL, device TEXT NOT NULL, number INTEGER NOT NULL,"
            " PRIMARY KEY (feed, device)) WITHOUT ROWID",
        ]
    ],
)
SHARES = {
    Kind.SETTING: 0.25,
    Kind.REPLACED: 0.02,
    Kind.TEST: 0.4,
    Kind.BASELINE: 0.1,
    Kind.WARNING: 0.03,
    Kind.LOG: 0.2,
}
"""Of the journal's room. No kind pushes out another."""
MAX_RECORDS = 9
"""Under one name: the device's own, and those of its predecessors."""
_ROW_BYTES = 200
"""What a row and its indexes take in the file, apart from the body and the curve."""
_PRUNED_AT_ONCE = 500


class Addition(NamedTuple):
    entry: Entry
    record: str
    curve: dict[str, Any] | None


def packed(data: object) -> bytes:
    return zlib.compress(json.dumps(data, separators=(",", ":")).encode())


def unpacked(body: object) -> Any:
    """None if it is damaged, which zlib's checksum shows."""
    try:
        return json.loads(zlib.decompress(body)) if isinstance(body, bytes) else None
    except (zlib.error, ValueError):
        return None


def write(
    db: sqlite3.Connection,
    records: Sequence[Mapping[str, Any]],
    additions: Sequence[Addition],
    sent: Mapping[tuple[str, str], int],
    max_bytes: int,
) -> None:
    """One transaction, so that a change is in an entry exactly when it is no longer news to the record."""
    for record in records:
        _write_record(db, record)
    for addition in additions:
        _add(db, addition)
    db.executemany("REPLACE INTO journal_sent VALUES (?, ?, ?)", [(*key, number) for key, number in sent.items()])
    for kind, share in SHARES.items() if additions else ():
        _prune(db, kind, round(share * max_bytes))


def _write_record(db: sqlite3.Connection, record: Mapping[str, Any]) -> None:
    body, name = packed(record), record["name"]
    if not db.execute("UPDATE journal_records SET body = ? WHERE id = ?", (body, record["id"])).rowcount:
        db.execute("INSERT INTO journal_records VALUES (NULL, ?, ?, ?)", (record["id"], name, body))
        newest = "SELECT number FROM journal_records WHERE device = ?1 ORDER BY number DESC LIMIT ?2"
        db.execute(f"DELETE FROM journal_records WHERE device = ?1 AND number NOT IN ({newest})", (name, MAX_RECORDS))


def _add(db: sqlite3.Connection, addition: Addition) -> None:
    entry = addition.entry
    body = packed({key: getattr(entry, key) for key in ("id", "path", "old", "new", "message", "details")})
    curve = packed(addition.curve) if addition.curve else None
    size = _ROW_BYTES + len(body) + len(curve or b"")
    row = (entry.time, entry.device, entry.kind.value, entry.path, addition.record, size, body, curve)
    db.execute("INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)
    db.execute(
        "INSERT INTO journal_sizes VALUES (?, ?, ?, NULL)"
        " ON CONFLICT (kind, device) DO UPDATE SET bytes = bytes + excluded.bytes",
        (entry.kind.value, entry.device, size),
    )


def _prune(db: sqlite3.Connection, kind: Kind, room: int) -> None:
    """The device that has the most loses its oldest, so that a busy one costs the quiet ones nothing."""
    (total,) = db.execute("SELECT total(bytes) FROM journal_sizes WHERE kind = ?", (kind.value,)).fetchone()
    for _ in range(_PRUNED_AT_ONCE):
        if total <= room:
            return
        largest = "SELECT device FROM journal_sizes WHERE kind = ? ORDER BY bytes DESC LIMIT 1"
        key = (kind.value, *db.execute(largest, (kind.value,)).fetchone())
        oldest = "SELECT number, time, bytes FROM journal WHERE kind = ? AND device = ? ORDER BY number LIMIT 1"
        if (row := db.execute(oldest, key).fetchone()) is None:
            db.execute("UPDATE journal_sizes SET bytes = 0 WHERE kind = ? AND device = ?", key)
            return
        number, moment, size = row
        db.execute("DELETE FROM journal WHERE number = ?", (number,))
        shrink = "UPDATE journal_sizes SET bytes = bytes - ?, pruned_until = ? WHERE kind = ? AND device = ?"
        db.execute(shrink, (size, moment, *key))
        total -= size
