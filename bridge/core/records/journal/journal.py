"""The journal's way into the store, and from there to the faces that pass its entries on."""

import asyncio
import contextlib
import logging
import math
import sqlite3
import time
from collections import Counter
from copy import copy
from dataclasses import fields
from typing import Any

from bridge.core.records.journal import tables
from bridge.core.records.journal.archive import Archive, Query
from bridge.core.records.journal.entries import CHANGES, Entry, Kind, Record
from bridge.core.records.store import Store, StoreError

log = logging.getLogger(__name__)

MAX_WAITING = 10_000
"""Entries that the disk has not taken yet."""
_ENTRY_DELAY, _RECORD_DELAY, _RETRY = 0.5, 5.0, 5.0
_RECORDS_AT_ONCE = 16
_BATCH = 50


class Journal:
    def __init__(self, store: Store, max_bytes: int) -> None:
        self.archive = Archive(store)
        self.max_bytes = max_bytes
        self.records: dict[str, Record] = {}
        """The present one of each name."""
        self.versions: Counter[str] = Counter()
        """By device: rises when entries have reached the store."""
        self.dropped = 0
        self._store = store
        self._generation = store.generation
        self._unsaved: dict[Record, list[tables.Addition]] = {}
        self._waiting = 0
        self._sent: dict[tuple[str, str], int] = {}
        self._feeds: dict[str, Feed] = {}
        self._has_work, self._has_entries = asyncio.Event(), asyncio.Event()
        self._writing = asyncio.Lock()

    @property
    def is_backed_up(self) -> bool:
        """Whether what can be fetched later had better stay in its device."""
        return self._waiting > MAX_WAITING // 20

    async def load(self) -> None:
        """Raises StoreError."""
        self.records = {record.name: record for record in await self.archive.records()}

    def begin(self, record: Record) -> None:
        self.records[record.name] = record
        self.keep(record)

    def keep(self, record: Record) -> None:
        """It has changed."""
        self._unsaved.setdefault(record, [])
        self._has_work.set()

    def add(self, record: Record, entry: Entry, curve: dict[str, Any] | None = None) -> None:
        self.keep(record)
        if entry.kind in CHANGES:
            record.changed_at = entry.time
        if self._waiting >= MAX_WAITING:
            if not self.dropped:
                log.error("the journal loses entries, since the disk does not take them. Check the disk.")
            self.dropped += 1
            record.since = entry.time if entry.kind is Kind.SETTING else record.since
            return
        self._unsaved[record].append(tables.Addition(entry, record.id, curve))
        self._waiting += 1
        self._has_entries.set()

    def feed(self, name: str) -> "Feed":
        """It outlasts the face of that name, and so does what it has delivered."""
        if name not in self._feeds:
            self._feeds[name] = Feed(name, self)
        return self._feeds[name]

    def note_sent(self, feed: str, entry: Entry) -> None:
        self._sent[feed, entry.device] = entry.number
        self._has_work.set()
        self._has_entries.set()

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RECORD_DELAY):
                    await self._has_entries.wait()
            await asyncio.sleep(_ENTRY_DELAY)
            if not await self.flush():
                await asyncio.sleep(_RETRY)

    def catch_up(self) -> None:
        """After a damaged store has been set aside, the records start again from what they hold now."""
        if self._generation != self._store.generation:
            self._generation = self._store.generation
            for record in self.records.values():
                record.since = time.time()
                self.keep(record)
            self._sent.clear()
            for feed in self._feeds.values():
                feed.start_again()

    async def flush(self) -> bool:
        """False if the disk does not take all. The rest then waits for the next time."""
        # Shielded, because a batch that was written but not struck off would be written twice.
        return await asyncio.shield(self._write_all())

    async def _write_all(self) -> bool:
        async with self._writing:
            self.catch_up()
            self._has_work.clear()
            self._has_entries.clear()
            due = list(self._unsaved)
            try:
                for start in range(0, len(due) or len(self._sent) > 0, _RECORDS_AT_ONCE):
                    await self._write(due[start : start + _RECORDS_AT_ONCE])
            except StoreError:
                self._has_work.set()
                return False
        return True

    async def _write(self, records: list[Record]) -> None:
        batch = {record: self._unsaved.pop(record) for record in records}
        sent, self._sent = self._sent, {}
        additions = sorted((one for listed in batch.values() for one in listed), key=lambda one: one.entry.time)
        # What lies deeper in a record is replaced, and never changed in place.
        copies = [{field.name: copy(getattr(record, field.name)) for field in fields(record)} for record in records]
        generation = self._generation

        def work(db: sqlite3.Connection) -> None:
            # The numbers of a store that has been set aside mean nothing in the next.
            tables.write(db, copies, additions, sent if generation == self._store.generation else {}, self.max_bytes)

        try:
            await self._store.run(tables.SCHEMA, work)
        except StoreError:
            self._sent = sent | self._sent
            self._unsaved = {one: listed + self._unsaved.pop(one, []) for one, listed in batch.items()} | self._unsaved
            raise
        self._waiting -= len(additions)
        self.catch_up()
        for device in {addition.entry.device for addition in additions}:
            self.versions[device] += 1
            for feed in self._feeds.values():
                feed.look_at(device)


class Feed:
    """The stored entries that one face has yet to deliver: each device's in order, and the devices in turn."""

    def __init__(self, name: str, journal: Journal) -> None:
        self._name, self._journal = name, journal
        self._sent: dict[str, int] | None = None
        self._handed_out: list[Entry] = []
        self._due: dict[str, float] = {}
        """The devices that may have some, each with the time from which it is to be tried."""
        self._news = asyncio.Event()

    def look_at(self, device: str) -> None:
        self._due.setdefault(device, -math.inf)
        self._news.set()

    def start_again(self) -> None:
        self._sent, self._handed_out = None, []
        self._news.set()

    def put_off(self, device: str, seconds: float) -> None:
        self._due[device] = asyncio.get_running_loop().time() + seconds

    def delivered(self, entry: Entry) -> None:
        if self._sent is not None and entry in self._handed_out:
            self._sent[entry.device] = entry.number
            self._journal.note_sent(self._name, entry)

    async def next(self) -> list[Entry]:
        """Waits for some of one device. They come again until they have been `delivered`."""
        now = asyncio.get_running_loop().time
        while True:
            self._news.clear()
            try:
                if entries := await self._read(now()):
                    return entries
            except StoreError:
                await asyncio.sleep(_RETRY)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(max(now(), min(self._due.values())) if self._due else None):
                    await self._news.wait()

    async def _read(self, now: float) -> list[Entry]:
        archive, versions = self._journal.archive, self._journal.versions
        if (sent := self._sent) is None:
            sent = self._sent = await archive.sent(self._name)
            self._due = dict.fromkeys(sent, -math.inf) | self._due
        for device in [device for device, moment in self._due.items() if moment <= now]:
            version = versions[device]
            entries = await archive.listed(Query(device, after=sent.get(device, 0)), _BATCH)
            del self._due[device]
            if entries or versions[device] != version:
                self._due[device] = -math.inf
            if entries and sent is self._sent:
                self._handed_out = entries
                return entries
        return []
