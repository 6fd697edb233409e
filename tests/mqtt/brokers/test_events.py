"""The journal's entries at a rude broker."""

import asyncio
import contextlib

import pytest

from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.journal import Journal
from tests.mqtt.brokers.rude import NOT_AUTHORIZED, QUOTA_EXCEEDED
from tests.mqtt.brokers.scene import scene
from tests.mqtt.rig import ROOT
from tests.support.virtual import until, virtual_time


@contextlib.asynccontextmanager
async def journal_at(folder, **habits):
    async with scene(folder, devices=("XV-101", "XV-102"), **habits) as made:
        journal = Journal(made.bench.store, 10**8)

        async def add(device, *values, message="changed"):
            for value in values:
                journal.add(Record(device, "0"), Entry(device, Kind.SETTING, "p", None, value, message))
            await journal.flush()

        made.add, made.feed = add, journal.feed("mqtt")
        made.events = lambda device="XV-101": [entry["new"] for entry in made.json_on(f"{ROOT}/{device}/events")]
        yield made


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@virtual_time
async def test_entries_outlast_refusals_and_a_restart_of_the_face_in_order_and_once(tmp_path, version):
    async with journal_at(tmp_path) as at:
        await at.add("XV-101", 1, 2)
        async with at.running(feed=at.feed, version=version):
            await until(lambda: at.events() == [1, 2])
            at.rude.refusal, at.rude.refuses = QUOTA_EXCEEDED, lambda topic: topic.endswith("/events")
            await at.add("XV-101", 3, 4)
            await asyncio.sleep(30)
            at.rude.refusal = None
            await until(lambda: len(at.events()) == 4)
        await at.add("XV-101", 5)
        async with at.running(feed=at.feed, version=version):
            await asyncio.sleep(60)
        assert at.events() == [1, 2, 3, 4, 5]


@virtual_time
async def test_a_forbidden_device_holds_up_no_other_and_is_tried_ever_more_rarely(tmp_path):
    async with journal_at(tmp_path, refusal=NOT_AUTHORIZED) as at:
        at.rude.refuses = lambda topic: topic.endswith("XV-101/events")
        await at.add("XV-101", 1)
        await at.add("XV-102", 2)
        async with at.running(feed=at.feed):
            await asyncio.sleep(600)
            assert (at.events(), at.events("XV-102"), at.is_online) == ([], [2], True)
            assert at.rude.refused < 15


@virtual_time
async def test_a_broker_that_hangs_up_on_entries_does_not_keep_the_gateway_away(tmp_path, caplog):
    async with journal_at(tmp_path) as at:
        at.rude.hangs_up_on = lambda topic: topic.endswith("/events")
        await at.add("XV-101", 1)
        async with at.running(feed=at.feed):
            await asyncio.sleep(1000)
            assert at.rude.hang_ups <= 5 and at.is_online
    assert "has hung up on entries of the journal" in caplog.text


@virtual_time
async def test_an_entry_that_is_too_large_goes_shortened_and_none_goes_if_they_are_off(tmp_path):
    async with journal_at(tmp_path) as at:
        await at.add("XV-101", 1, message="x" * 600)
        async with at.running(feed=at.feed, events=False):
            await asyncio.sleep(30)
        assert at.events() == []
        async with at.running(feed=at.feed, max_packet_size=512, catalogue="none"):
            await until(at.events)
        (entry,) = at.json_on(f"{ROOT}/XV-101/events")
        assert entry.keys() == {"id", "time", "device", "kind", "path", "old", "new", "shortened"}
