"""The journal in the store: its room, its feeds, and a disk that fails."""

import asyncio
import os
import sqlite3
from unittest import mock

from bridge.core.records.journal import journal as journal_module
from bridge.core.records.journal.archive import Query
from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.journal import Journal
from bridge.core.records.store import Store, StoreError
from tests.support.virtual import virtual_time


def add(journal, name, value, kind=Kind.SETTING, curve=None):
    if name not in journal.records:
        journal.begin(Record(name, "377E000001"))
    journal.records[name].values["p"] = value
    journal.add(journal.records[name], Entry(name, kind, "p", None, value, "changed"), curve)


async def news(journal, **query):
    return [entry.new for entry in await journal.archive.listed(Query(**query), 100_000)]


@virtual_time
async def test_a_busy_device_or_kind_pushes_out_only_its_own_and_the_file_stays_small(tmp_path):
    store = Store(tmp_path)
    journal = Journal(store, 1_000_000)
    add(journal, "quiet", "first")
    add(journal, "busy", "a log", Kind.LOG)
    for number in range(3000):
        add(journal, "busy", number)
        if number % 10 == 0:
            add(journal, "busy", number, Kind.TEST, {"samples": os.urandom(4000).hex()})
            await journal.flush()
    await journal.flush()
    kept = await news(journal, device="busy", kinds=[Kind.SETTING])
    assert 500 < len(kept) < 1000 and kept == list(range(3000 - len(kept), 3000))
    assert (await news(journal, device="quiet"), await news(journal, kinds=[Kind.LOG])) == (["first"], ["a log"])
    assert await journal.archive.pruned_until("busy", [Kind.SETTING]) > 0
    assert await journal.archive.pruned_until("quiet", [Kind.SETTING]) < 0
    await store.close()
    assert store.size() < 1_000_000


@virtual_time
async def test_a_feed_goes_on_after_a_restart_and_one_device_holds_up_no_other(tmp_path):
    store = Store(tmp_path)
    journal = Journal(store, 10**8)
    for name, value in ("A", 1), ("B", 2), ("A", 3):
        add(journal, name, value)
    await journal.flush()
    feed = journal.feed("one")
    first, _ = await feed.next()
    feed.delivered(first)
    feed.put_off("A", 300)
    (other,) = await feed.next()
    feed.delivered(other)
    assert (other.new, asyncio.get_running_loop().time()) == (2, 0)
    await journal.flush()
    again = Journal(store, 10**8)
    assert [entry.new for entry in await again.feed("one").next()] == [3]
    assert [entry.new for entry in await again.feed("two").next()] == [1, 3]


@virtual_time
async def test_entries_wait_for_the_disk_up_to_their_bound_and_then_come_once(tmp_path, caplog):
    store = Store(tmp_path)
    journal = Journal(store, 10**8)
    with mock.patch.object(store, "run", side_effect=StoreError), mock.patch.object(journal_module, "MAX_WAITING", 3):
        for number in range(5):
            add(journal, "A", number)
            assert not await journal.flush()
    assert await journal.flush()
    assert (await news(journal), journal.dropped, caplog.text.count("loses entries")) == ([0, 1, 2], 2, 1)
    assert (await journal.archive.records())[0].values == {"p": 4}


@virtual_time
async def test_a_damaged_row_is_passed_over_and_a_damaged_store_gets_the_records_again(tmp_path):
    store = Store(tmp_path)
    journal = Journal(store, 10**8)
    for number in range(3):
        add(journal, "A", number)
    add(journal, "B", "kept")
    await journal.flush()
    with sqlite3.connect(store.file) as db:
        db.execute("UPDATE journal SET body = substr(body, 1, 30) WHERE number = 2")
    feed = journal.feed("one")
    feed.delivered((batch := await feed.next())[-1])
    assert [entry.new for entry in batch] == [0, 2]
    with sqlite3.connect(store.file) as db:
        db.execute("DROP TABLE journal")
    add(journal, "A", 3)
    await journal.flush()
    await journal.flush()
    assert {record.name: record.values["p"] for record in await journal.archive.records()} == {"A": 3, "B": "kept"}
    assert [entry.new for entry in await feed.next()] == [3]
