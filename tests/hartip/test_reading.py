"""What a host finds, what it reads from the cache, and what its other reads cost the loop."""

import asyncio
import itertools
import struct

import pytest

from bridge.core.gateway import Gateway
from bridge.core.settings import GatewaySettings, LoopSettings
from bridge.hart.pcap import PcapWriter
from bridge.links.hartip_link import HartIpLink
from tests.core.writing.bench import ESD, WORD, Handheld, bench
from tests.core.writing.cases import FSM, ICON, ICON_1, IMVS, simulated
from tests.core.writing.queueing.control_system import controlled
from tests.hartip.host import opened, serving
from tests.support import site
from tests.support.captures import tshark
from tests.support.hart_ip import MemoryChannel
from tests.support.plant import LIBRARY, running
from tests.support.virtual import until, virtual_time

MIXED = {"XV-1": ICON, "XV-2": ICON_1, "XV-3": IMVS, "FT-4": FSM, "PT-5": "transmitter"}
CLOCKS = [f"parameters/{key}" for key in ("clock", "log_start", "current_date", "current_time", "auto_pst_date")]


def unpacked(data):
    bits = int.from_bytes(data)
    codes = [bits >> shift & 0x3F for shift in range(len(data) * 8 - 6, -1, -6)]
    return "".join(chr(code if code & 0x20 else code | 0x40) for code in codes).rstrip()


@pytest.mark.parametrize("after", [0, 15, 120])
@virtual_time
async def test_a_host_with_two_seconds_of_patience_lists_and_reads_a_busy_loop(tmp_path, after):
    async with running(tmp_path, MIXED, online=False) as plant, serving(plant.gateway) as desk:
        await until(lambda: all(plant.gateway.device(name).online for name in MIXED), 200)
        await asyncio.sleep(after)
        host = await desk.host()
        assert (await host.ask(host.gateway, 20)).data == b"gw1".ljust(32, b"\0")
        found = await host.subdevices()
        assert [address for _, address, _ in found] == [device.long_address for device in plant.devices.values()]
        for (channel, address, long_tag), (name, device) in zip(found, plant.devices.items(), strict=True):
            assert long_tag == device["identity/long_tag" if device.hart_revision > 5 else "identity/message"]
            replies = {command: await host.ask(address, command, channel=channel) for command in (0, 1, 3, 13)}
            assert [reply.code for reply in replies.values()] == [0] * 4, name
            assert unpacked(replies[13].data[:6]) == device["identity/tag"]
            pv = pytest.approx(plant.points(name)["dynamic/pv"].value, rel=0.1)
            assert struct.unpack(">xf", replies[1].data) == struct.unpack(">5xf", replies[3].data[:9]) == (pv,)
        assert plant.loop.pace.default_stretch > 1


@virtual_time
async def test_it_reads_a_crowded_loop_that_has_just_started_and_leaves_no_reading_stale(tmp_path):
    async with controlled(tmp_path, 12, "transmitter", settle=10) as (plant, dcs), serving(plant.gateway) as desk:
        host = await desk.host()
        found = await host.subdevices()
        codes = [(await host.ask(at, n, channel=0)).code for _, at, _ in found for n in (0, 1, 3, 13, 20)]
        assert (codes, dcs.gone_stale) == ([0] * 60, set())


@virtual_time
async def test_hosts_that_list_a_loop_keep_no_write_waiting(tmp_path):
    async with controlled(tmp_path, 8, settle=0) as (plant, dcs), serving(plant.gateway) as desk:

        async def look_at(device):
            host = await desk.host()
            for command in (1, 3, 12, 13, 20):
                await host.patiently(device.long_address, command)

        looking = asyncio.gather(*map(look_at, plant.devices.values()))
        await asyncio.sleep(1)
        asked = dcs.now()
        assert (await plant.write("variables/dead_band", 3)).status.is_good
        assert dcs.writes["XV-0"][0][0] - asked < 8
        await looking


@virtual_time
async def test_a_wrong_tag_gets_no_answer_and_costs_the_device_nothing(tmp_path):
    async with bench(tmp_path, include=["identity"]) as plant, serving(plant.gateway) as desk:
        host, tag = await desk.host(), (await plant.good("identity/long_tag")).encode().ljust(32, b"\0")
        for address in (bytes(5), plant.device.long_address):
            assert (await host.once(address, 21, tag)).data[9:12] == plant.device.long_address[2:]
            with pytest.raises(TimeoutError):
                await host.once(address, 21, b"?" * 32)
        assert plant.line.requests(21) == []


@pytest.mark.parametrize("kind", [ICON, ICON_1, IMVS, FSM, "transmitter"])
@virtual_time
async def test_the_cache_answers_at_once_what_the_device_would(tmp_path, kind):
    async with running(tmp_path, {"D": kind}, online=False) as plant, serving(plant.gateway) as desk:
        plant.device.run = lambda seconds: None
        await asyncio.sleep(400)
        host, device = await desk.host(), plant.device
        polled = {(asked.command, asked.data) for asked in device.requests if asked.command not in (50, 54, 95)}
        asked = {(command, b"") for command in (0, 1, 2, 3, 12, 13, 15, 48)} | polled
        blocks = (point.block for path, point in plant.points().layout.by_path.items() if path in CLOCKS)
        clocks = {(block.command, block.request) for block in blocks}
        for command, data in sorted(asked):
            code, expected = device.execute(command, data)
            if (command, data) in clocks:
                assert (await host.once(device.long_address, command, data)).code == 33
            elif code == 0:
                began, reply = plant.loop.now(), await host.once(device.long_address, command, data)
                stamp = -4 if command == 9 and device.hart_revision > 6 else None
                assert (reply.code, reply.data[:stamp].hex()) == (0, expected[:stamp].hex()), (command, data)
                assert plant.loop.now() == began


@virtual_time
async def test_the_cache_never_answers_for_a_silent_device_or_from_before_a_write(tmp_path):
    async with running(tmp_path, online=False) as plant, serving(plant.gateway) as desk:
        await asyncio.sleep(400)
        host, address = await desk.host(), plant.device.long_address
        assert (await plant.write("parameters/pst_travel", 25)).status.is_good
        assert (await host.once(address, 140, b"\x13")).data == bytes.fromhex("13 00000019")
        Handheld(plant).send(141, bytes.fromhex("13 0000001E"))
        await until(lambda: plant.device["parameters/pst_travel"] == 30)
        await asyncio.sleep(0.5)
        assert (await host.patiently(address, 140, b"\x13")).data == bytes.fromhex("13 0000001E")
        plant.device.silent = True
        await until(lambda: not plant["dynamic/pv"].quality.is_good)
        assert [(await host.patiently(address, command)).code for command in (1, 3, 13, 48, 0)] == [35] * 5
        assert len(await host.subdevices()) == 1


@virtual_time
async def test_another_read_is_delayed_and_its_reply_goes_into_the_table(tmp_path):
    async with bench(tmp_path, include=["*/pst_travel"]) as plant:
        await plant.good("parameters/pst_travel")
        async with serving(plant.gateway) as desk:
            host, address = await desk.host(), plant.device.long_address
            plant.device["parameters/pst_travel"] = 33
            plant.device.requests.clear()
            assert [(await host.once(address, 140, b"\x13")).code for _ in range(3)] == [33, 34, 34]
            assert (await host.patiently(address, 140, b"\x13")).data == bytes.fromhex("13 00000021")
            assert (plant["parameters/pst_travel"].value, plant.device.received(140)) == (33, [b"\x13"])
            assert (await host.patiently(address, 140, b"\xf0")).code == 2


@virtual_time
async def test_a_flood_of_reads_delays_no_trip_leaves_no_reading_stale_and_starves_no_other_host(tmp_path):
    async with controlled(tmp_path, 3, settle=40) as (plant, dcs), serving(plant.gateway) as desk:
        addresses, answered = [device.long_address for device in plant.devices.values()], []

        async def flood(host):
            for number in range(10**6):
                answered.append((await host.once(addresses[number % 3], 54, bytes((number % 61,)))).code)
                await asyncio.sleep(0.05)

        floods = [asyncio.ensure_future(flood(await desk.host())) for _ in range(2)]
        await asyncio.sleep(120)
        polite, asked = await desk.host(), dcs.now()
        assert (await polite.patiently(addresses[0], 54, b"\x40")).code == 0
        assert dcs.now() - asked < 15
        asked = dcs.now()
        assert (await plant.write(f"{WORD}/esd", True)).status.is_good
        assert dcs.first("XV-0", ESD) - asked < 2.5
        for task in floods:
            task.cancel()
        assert dcs.gone_stale == set()
        assert 32 in answered and 20 < len(plant.line.requests(54)) < 80


@pytest.mark.parametrize(("count", "kind", "after"), [(1, ICON, 3), (2, "transmitter", 15)])
@virtual_time
async def test_hosts_that_ask_for_everything_at_the_start_leave_no_reading_stale(tmp_path, count, kind, after):
    async with controlled(tmp_path, count, kind, settle=after) as (plant, dcs), serving(plant.gateway) as desk:
        hosts = [await desk.host() for _ in range(3)]
        for _ in range(100):
            for host, device, command in itertools.product(hosts, plant.devices.values(), (1, 3, 12, 13, 20, 15, 54)):
                await host.once(device.long_address, command, b"\1" * (command == 54))
            await asyncio.sleep(0.5)
        assert dcs.gone_stale == set() and plant.line.requests(54)


@virtual_time
async def test_two_loops_with_one_long_address_are_told_apart_by_their_channel(tmp_path):
    twins = {"a": [simulated(ICON)], "b": [simulated(ICON)]}
    twins["b"][0]["identity/tag"] = "OTHER"
    async with site.running(tmp_path, twins, site.loop("a", "A"), site.loop("b", "B")) as plant:
        await plant.online("A", "B")
        async with serving(plant.gateway) as desk:
            host, address = await desk.host(), twins["a"][0].long_address
            assert [found[:2] for found in await host.subdevices()] == [(0, address), (1, address)]
            tags = [unpacked((await host.patiently(address, 13, channel=n)).data[:6]) for n in (0, 1)]
            assert tags == [twins["a"][0]["identity/tag"], "OTHER"]
            assert (await host.once(address, 13, channel=2)).code == 12
            assert (await host.once(host.gateway, 75, bytes((0, 1, 0)))).data[9:12] == address[2:]
            with pytest.raises(TimeoutError):
                await host.once(address, 13)


@virtual_time
async def test_a_subscriber_gets_what_it_has_asked_for_and_tshark_reads_all_of_it(tmp_path):
    async with running(tmp_path, {"XV": ICON, "FT": FSM}, online=False) as plant, serving(plant.gateway) as desk:
        await asyncio.sleep(60)
        host, picky, other = [await desk.host() for _ in range(3)]
        valve, meter = (device.long_address for device in plant.devices.values())
        assert (await host.once(host.gateway, 533, bytes(5) + b"\0\5")).code == 0
        assert (await picky.once(host.gateway, 533, meter + b"\0\1")).code == 0
        await asyncio.sleep(60)

        def heard(by):
            return {(bytes((frame[1] & 0x3F,)) + frame[2:6], frame[6]) for frame in by.published}

        assert heard(host) >= {(valve, 9), (valve, 48), (meter, 33), (meter, 48)}
        assert {address for address, _ in heard(picky)} == {meter} and (meter, 48) not in heard(picky)
        assert other.published == [] and all(frame[0] == 0x81 and opened(frame[:-1]) for frame in host.published)
        await host.subdevices()
        for command, data in [(12, ""), (13, ""), (48, ""), (75, "000000"), (84, "0000"), (85, "0000"), (86, "0001")]:
            assert (await host.once(host.gateway, command, bytes.fromhex(data))).code == 0
        for command, data in [(0, ""), (1, ""), (2, ""), (3, ""), (9, "1D"), (20, ""), (54, "1D"), (42, "")]:
            for channel in (None, 0):
                await host.patiently(valve, command, bytes.fromhex(data), channel)
        await host.exchange(2)
        await host.exchange(1)
    with (tmp_path / "seen.pcap").open("wb") as file:
        writer = PcapWriter(file)
        for number, (data, is_ours) in enumerate(host.traffic):
            writer.write_message(data, number, from_master=is_ours)
    rows = tshark(tmp_path / "seen.pcap", ".pt.command", "_ws.malformed")
    assert len(rows) == len(host.traffic) and [row for row in rows if row["_ws.malformed"]] == []


@virtual_time
async def test_a_second_bridge_shows_the_same_points(tmp_path):
    devices = {name: simulated(kind, n) for n, (name, kind) in enumerate(MIXED.items())}
    for device in devices.values():
        device.run = lambda seconds: None
    keys = {"address": 0, "rates": {}, "include": ["*"]}
    loops = [site.loop(name, {"name": name, **keys, "address": n}) for n, name in enumerate(devices)]
    wiring = {name: [device] for name, device in devices.items()}
    async with site.running(tmp_path, wiring, *loops) as first, serving(first.gateway, role="operator") as desk:
        await asyncio.sleep(400)

        async def connect(listener):
            return MemoryChannel(desk.server, listener)

        (state_dir := tmp_path / "second").mkdir()
        settings = GatewaySettings(name="gw2", state_dir=state_dir)
        second = Gateway(settings, LIBRARY, lambda name, keys: HartIpLink(name, keys, connect))
        entries = [{"name": n, "long_address": d.long_address.hex(), "writable": True} for n, d in devices.items()]
        await second.start([LoopSettings.model_validate({"name": "l", "url": "hart-ip://x", "devices": entries})])
        try:
            await asyncio.sleep(200)
            for name in devices:
                assert shown(second, name) == shown(first.gateway, name)
            # The first renews nothing for a while, and still has the position as current.
            first.gateway.device("XV-1").plan.was_delayed(10, first.gateway.loops["XV-1"].now())
            await asyncio.sleep(5)
            first.gateway.loops["XV-1"].scheduler.polling = False
            for _ in range(20):
                await asyncio.sleep(1)
                assert second.table.devices["XV-1"]["variables/position"].quality.is_good
            assert (await second.call("XV-1", "esd", {"active": True}, site.caller())).status.is_good
            assert devices["XV-1"].esd
        finally:
            await second.stop()
            await second.close()
            second.tasks.raise_failure()


def shown(gateway, name):
    points = gateway.table.devices[name]
    readings = {path: points[path] for path in points.layout.by_path if not path.startswith(("link/", *CLOCKS))}
    return {path: (reading.quality.name, reading.value) for path, reading in readings.items()}
