"""No change is lost while the broker is dead, frozen or out of reach."""

import asyncio
import gc
import subprocess
import sys
import tracemalloc
from datetime import datetime
from pathlib import Path

from tests.mqtt.outage import START
from tests.mqtt.rig import POINTS, POSITION, ROOT, XV, Bench, Relay, history, layout_of, online, point, running
from tests.support.mosquitto import Recorder
from tests.support.virtual import until


def values(entries):
    return [entry["value"] for entry in entries]


async def test_an_hour_without_the_broker_survives_a_kill_in_the_middle(tmp_path, mosquitto):
    async def gateway(first, last):
        arguments = ["-m", "tests.mqtt.outage", tmp_path, relay.url, str(first), str(last)]
        root = Path(__file__).parents[2]
        process = await asyncio.create_subprocess_exec(sys.executable, *arguments, cwd=root, stdout=subprocess.PIPE)
        processes.append(process)
        assert await process.stdout.readline() == b"stored\n"
        return process

    processes = []
    mosquitto.kill()
    try:
        async with Relay(mosquitto.port) as relay:
            (await gateway(0, 1800)).kill()
            second = await gateway(1800, 3600)
            # Held back until the subscriber is there.
            relay.passing.clear()
            with mosquitto, Recorder(mosquitto.port, "#") as seen:
                relay.passing.set()
                await seen.wait(f"{XV}/history", lambda message: b"3599.0" in message.payload)
                second.kill()
                await seen.wait(f"{ROOT}/state", lambda message: message.json == {"state": "offline"})
    finally:
        for process in processes:
            if process.returncode is None:
                process.kill()
            await process.wait()
    replayed = history(seen)
    assert values(replayed) == list(range(3600))
    assert [datetime.fromisoformat(entry["timestamp"]).timestamp() - START for entry in replayed] == list(range(3600))
    assert [message.json["value"] for message in seen.on(f"{XV}/{POSITION}")] == [3599]
    assert not any(message.retain for message in seen.on(f"{XV}/history"))


async def test_changes_sent_into_a_dead_connection_are_replayed(bench, mosquitto, seen):
    async with Relay(mosquitto.port) as relay, running(bench, relay.url):
        await online(seen)
        relay.passing.clear()
        for value in (1.0, 2.0, 3.0):
            bench.put(POSITION, value)
        relay.cut()
        relay.passing.set()
        await until(lambda: len(history(seen)) == 3)
    assert values(history(seen)) == [1, 2, 3]


async def test_changes_that_the_broker_confirmed_are_not_replayed(bench, mosquitto, seen):
    async with Relay(mosquitto.port) as relay, running(bench, relay.url) as face:
        await online(seen)
        bench.put(POSITION, 1.0)
        await until(lambda: face._plain.buffer.oldest_unconfirmed is None)
        relay.cut()
        bench.put(POSITION, 2.0)
        await until(lambda: history(seen))
    assert values(history(seen)) == [2]


async def test_a_frozen_broker_costs_neither_memory_nor_changes(bench, mosquitto):
    async def move(first, last):
        for start in range(first, last, 500):
            for value in range(start, start + 500):
                bench.put(POSITION, float(value))
            await buffer.save()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with Recorder(mosquitto.port, f"{ROOT}/state", f"{XV}/history") as seen:
        async with running(bench, mosquitto.url) as face:
            buffer = face._plain.buffer
            await online(seen)
            mosquitto.freeze()
            tracemalloc.start()
            try:
                early, late = await move(0, 3000), await move(3000, 6000)
            finally:
                tracemalloc.stop()
            # Keeping 3,000 changes in any form would take 600 kB; a chunk that is read for replay takes 70.
            assert late - early < 200_000
            mosquitto.thaw()
            await seen.wait(f"{XV}/history", lambda message: b"5998.0" in message.payload)
            with Recorder(mosquitto.port, f"{XV}/{POSITION}") as live:
                await live.value(f"{XV}/{POSITION}", 5999)
    assert values(history(seen))[:5999] == list(range(5999))


async def test_history_tells_of_a_silence_for_the_fast_points_only(tmp_path, mosquitto, seen):
    bench = Bench(tmp_path, layout=layout_of(POINTS + [point(f"parameters/p{n}", "u16") for n in range(300)]))
    async with running(bench, mosquitto.url):
        bench.fall_silent()
        replayed = await seen.wait(f"{XV}/history")
    assert replayed.json["points"].keys() == {POSITION, "link/online"}


async def test_a_replay_that_is_cut_off_goes_on_without_a_gap(bench, mosquitto, seen):
    async with Relay(mosquitto.port) as relay:
        relay.passing.clear()
        async with running(bench, relay.url):
            for value in range(1500):
                bench.put(POSITION, float(value))
            relay.passing.set()
            await seen.wait(f"{XV}/history", lambda message: b"500.0" in message.payload)
            relay.cut()
            await seen.wait(f"{XV}/history", lambda message: b"1499.0" in message.payload)
    assert list(dict.fromkeys(values(history(seen)))) == list(range(1500))
