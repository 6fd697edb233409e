"""The one SQLite store under `state_dir`. All of its I/O happens on a thread of its own."""

import asyncio
import contextlib
import fcntl
import itertools
import json
import logging
import os
import re
import sqlite3
import struct
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bridge.core.records.condition import condition_of, may_write, why_read_only
from bridge.core.records.ownership import open_file

log = logging.getLogger(__name__)

FILE_NAME = "store.sqlite3"
MAX_WAITING = 1000
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NONSENSE = re.compile("no such |no column named|already exists|unsupported file format|Could not decode")
_READ_LOCK_ON_ALL = struct.pack("hhqqi", fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0)

T = TypeVar("T")


class StoreError(Exception):
    """The work was not done, and the store has logged why. Live data must go on without it."""


class _Damaged(sqlite3.DatabaseError):
    """Damage that SQLite has not noticed."""


@dataclass(frozen=True, slots=True)
class Schema:
    """One owner's tables. `versions[0]` holds the statements that make version 1; each later entry migrates."""

    name: str
    versions: Sequence[Sequence[str]]


# SQLite does not notice a changed byte in a value, and one of these may be the word that holds a valve's ESD bit.
_FACTS = Schema(
    "facts", [["CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL) WITHOUT ROWID"]]
)
_NO_TABLES = Schema("the list of tables", [])


class Store:
    def __init__(self, folder: Path, read_only: bool = False) -> None:
        """`read_only` is for a process that does not hold the folder: it changes nothing, and reports no fault."""
        self.file = folder / FILE_NAME
        self._read_only = read_only
        self._condition = condition_of(folder)
        self._writes = False
        """Whether the connection is one that may write."""
        self.errors = 0
        self.generation = 0
        """Rises when a damaged file is set aside: whatever an owner remembers of its tables is then void."""
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: sqlite3.Connection | None = None
        self._ready: set[str] = set()
        self._waiting = 0
        self._faults: dict[str, str] = {}
        self._closed = False

    async def run(self, schema: Schema, work: Callable[[sqlite3.Connection], T]) -> T:
        """Runs `work` as one transaction, in the order of the calls, once `schema`'s tables are up to date."""
        if self._closed or self._waiting >= MAX_WAITING:
            self.errors += 1
            raise StoreError("the store is closed" if self._closed else "the disk does not keep up")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._run, schema, work)
        finally:
            self._waiting -= 1

    async def read(self, schema: Schema, work: Callable[[sqlite3.Connection], T], empty: T) -> T:
        """Like `run`, but `empty` where the store has none of `schema`'s tables yet, which a reader may not make."""
        if schema.name not in self._ready:
            query = "SELECT 1 FROM versions WHERE name = ?"
            if not await self.run(_NO_TABLES, lambda db: db.execute(query, (schema.name,)).fetchone()):
                return empty
        return await self.run(schema, work)

    async def facts(self, prefix: str) -> dict[str, Any]:
        """The small JSON values kept under keys that start with `prefix`, by the rest of their key."""

        def read(db: sqlite3.Connection) -> dict[str, Any]:
            query = "SELECT key, value, crc FROM facts WHERE substr(key, 1, ?) = ?"
            rows = db.execute(query, (len(prefix), prefix)).fetchall()
            if any(_crc(key, value) != crc for key, value, crc in rows):
                raise _Damaged("a value does not fit its checksum")
            return {key.removeprefix(prefix): json.loads(value) for key, value, _ in rows}

        return await self.run(_FACTS, read)

    async def keep(self, key: str, value: object) -> None:
        """Keeps a JSON value under `key`; None forgets it."""
        await self.keep_all({key: value})

    async def keep_all(self, values: Mapping[str, object]) -> None:
        kept = [(key, json.dumps(value)) for key, value in values.items() if value is not None]
        forgotten = [(key,) for key, value in values.items() if value is None]

        def write(db: sqlite3.Connection) -> None:
            db.executemany("REPLACE INTO facts VALUES (?, ?, ?)", [(*row, _crc(*row)) for row in kept])
            db.executemany("DELETE FROM facts WHERE key = ?", forgotten)

        await self.run(_FACTS, write)

    def is_readable(self) -> bool:
        """Whether there is a store that this user may open."""
        return os.access(self.file, os.R_OK)

    def size(self) -> int:
        try:
            return sum(file.stat().st_size for file in self._files() if file.exists())
        except OSError:
            return 0

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            await asyncio.get_running_loop().run_in_executor(self._thread, self._disconnect)
            self._thread.shutdown(wait=False)

    def _run(self, schema: Schema, work: Callable[[sqlite3.Connection], T]) -> T:
        writes = not self._read_only and self._is_writable()
        try:
            if writes != self._writes:
                self._disconnect()
                self._writes = writes
            try:
                result = self._transact(schema, work)
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                if not writes or not _is_damage(error):
                    raise
                self._set_aside(error)
                result = self._transact(schema, work)
        # A TypeError is a damaged row that has text or NULL for a number. It would come again at every start.
        except (sqlite3.Error, OSError, UnicodeDecodeError, TypeError, StoreError) as error:
            self.errors += 1
            is_explained = self._read_only or self._condition.check()
            if self._faults.get(schema.name) != str(error) and not is_explained:
                self._faults[schema.name] = str(error)
                log.error(
                    "%s: %s cannot be kept: %s. Check the disk; live data goes on.", self.file, schema.name, error
                )
            raise StoreError(str(error)) from error
        return result

    def _transact(self, schema: Schema, work: Callable[[sqlite3.Connection], T]) -> T:
        db = self._connection = self._connection or self._connect()
        changes = db.total_changes
        with db:
            db.execute("BEGIN")
            if schema.name not in self._ready:
                _migrate(db, schema)
            result = work(db)
        self._ready.add(schema.name)
        # Reads go on working on a full disk, so only a write shows that the fault is over.
        if db.total_changes != changes and self._faults.pop(schema.name, "") != "":
            log.info("%s: %s can be kept again", self.file, schema.name)
        return result

    def _is_writable(self) -> bool:
        closed = (file for file in self._files() if not may_write(file) and os.path.exists(file))
        return not why_read_only(self.file.parent) and not any(closed)

    def _connect_reader(self) -> sqlite3.Connection:
        def connect(options: str, *statements: str) -> sqlite3.Connection:
            uri = f"{self.file.absolute().as_uri()}?mode=ro{options}"
            db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
            try:
                for statement in (*statements, "PRAGMA schema_version"):
                    db.execute(statement).close()
            except (sqlite3.Error, UnicodeDecodeError):
                db.close()
                raise
            return db

        if self._read_only:
            try:
                return connect("")
            except sqlite3.OperationalError:
                if not why_read_only(self.file.parent):
                    raise
        # Nobody writes. Even a reader wants to make the write-ahead log and its index, unless it is told so.
        if not self._files()[1].exists():
            return connect("&immutable=1")
        return connect("&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")

    def _connect(self) -> sqlite3.Connection:
        if not self._writes:
            return self._connect_reader()
        if os.geteuid() == 0:
            # SQLite gives its other files the owner of this one.
            with contextlib.suppress(FileExistsError):
                os.close(open_file(self.file, os.O_RDONLY | os.O_CREAT | os.O_EXCL, 0o644))
            os.close(open_file(self.file, os.O_PATH))
        db = sqlite3.connect(self.file, isolation_level=None, check_same_thread=False)
        try:
            # Owners batch their writes, so a sync for each transaction is affordable, and a power cut loses none.
            db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8000000;"
                "CREATE TABLE IF NOT EXISTS versions (name TEXT PRIMARY KEY, version INTEGER NOT NULL);"
            )
        except (sqlite3.Error, UnicodeDecodeError):
            db.close()
            raise
        return db

    def _disconnect(self) -> None:
        if self._connection:
            with contextlib.ExitStack() as exits:
                if self._writes and not self._is_writable():
                    # The last to close a store folds the log into it, and notes that in a mapped file. On a disk that
                    # has turned read-only, that is a SIGBUS. With this lock, SQLite does not take itself for the last.
                    with contextlib.suppress(OSError):
                        other = exits.enter_context(self.file.open("rb"))
                        fcntl.fcntl(other, fcntl.F_OFD_SETLK, _READ_LOCK_ON_ALL)
                self._connection.close()
        self._connection = None
        self._ready.clear()

    def _files(self) -> list[Path]:
        return [self.file.with_name(FILE_NAME + suffix) for suffix in ("", "-wal", "-shm")]

    def _set_aside(self, error: Exception) -> None:
        names = (f"store.damaged-{number}.sqlite3" for number in itertools.count(1))
        name = next(name for name in names if not self.file.with_name(name).exists())
        # Renamed while still open, so that closing does not fold the log into the damaged file and delete it.
        for file in self._files():
            if file.exists():
                file.rename(file.with_name(file.name.replace(FILE_NAME, name)))
        self._disconnect()
        self.generation += 1
        log.error("%s is damaged (%s). It is kept as %s, and a new store is started.", self.file, error, name)


def _crc(key: object, value: object) -> int:
    return zlib.crc32(f"{key}\0{value}".encode())


def _is_damage(error: Exception) -> bool:
    """SQLite has no checksums, so damage that leaves a page well-formed shows only as nonsense in it."""
    if isinstance(error, _Damaged | UnicodeDecodeError) or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
        return True
    return bool(_NONSENSE.search(str(error)))


def _migrate(db: sqlite3.Connection, schema: Schema) -> None:
    row = db.execute("SELECT version FROM versions WHERE name = ?", (schema.name,)).fetchone()
    found, known = row[0] if row else 0, len(schema.versions)
    if not isinstance(found, int) or found < 0:
        raise _Damaged("a version is not a number")
    if found > known:
        raise StoreError(f"a later release wrote version {found}, and this one reads up to {known}")
    if found < known:
        for statement in itertools.chain.from_iterable(schema.versions[found:]):
            db.execute(statement)
        db.execute("REPLACE INTO versions VALUES (?, ?)", (schema.name, known))
