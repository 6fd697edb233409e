"""A host's commands keep the rules."""

import asyncio
import contextlib
import itertools
import struct

import pytest

from bridge.hart.frame import Kind
from tests.core.writing.bench import CLOSE, ESD, OPEN, STOP, WORD, bench, once, use_frame_link, word_request, words
from tests.core.writing.cases import CASES, FSM, ICON, ICON_1, IMVS, ROLES, changes, simulated
from tests.core.writing.queueing.test_trips import reload
from tests.hartip.host import closed, opened, request, serving, trail
from tests.support.virtual import until, virtual_time

DENIED, PROTECTED = 16, 7
UNKNOWN = 200, bytes.fromhex("01AB")


@pytest.mark.parametrize("kind", [ICON, ICON_1, IMVS, FSM])
@virtual_time
async def test_each_write_of_the_manuals_needs_its_role_and_then_goes_out_as_it_came(tmp_path, monkeypatch, kind):
    use_frame_link(monkeypatch)
    async with bench(tmp_path, {"D": simulated(kind)}, include=["*"]) as plant:
        await asyncio.sleep(120)
        device, refused = plant.device, 0

        def written():
            return [change for change in changes(device, kind) if change[0] != 38]  # that one is the bridge's own

        async with contextlib.AsyncExitStack() as stack:
            desks = {role: await stack.enter_async_context(serving(plant.gateway, role=role)) for role in ROLES}
            hosts = {role: await desk.host() for role, desk in desks.items()}
            for case in (case for case in CASES if case.kind == kind):
                device.requests.clear()
                for role, channel in itertools.product(ROLES[: ROLES.index(case.role)], (None, 0)):
                    assert (await hosts[role].ask(device.long_address, *case.request, channel)).code == DENIED
                    refused += 1
                assert written() == [], case.id
                reply = await hosts[case.role].patiently(device.long_address, *case.request)
                assert (reply.code, written()) == (0, [case.request]), case.id
                await asyncio.sleep(60 if case.action else 0)
        records = await trail(tmp_path)
    assert sum(record["status"] == "BadUserAccessDenied" for record in records) == refused
    assert {record["user"] for record in records} == {"192.0.2.7"}


KINDS = {
    "a universal read": (15, "", "viewer"),
    "a read of the profile": (140, "13", "viewer"),
    "a curve's read": (148, "", "viewer"),
    "a setpoint": (129, "03 42200000", "operator"),
    "a parameter": (141, "13 00000019", "engineer"),
    "a reset": (42, "", "service"),
    "an unknown command": (200, "01AB", "service"),
    "an unknown 16-bit command": (64_000, "01", "service"),
    "an unknown code of a known write": (141, "F0 00000001", "service"),
    "the reset of a flag": (38, "", "service"),
    "the burst mode": (109, "00", "service"),
    "a read of a password": (146, "04", None),
    "a write inside Command 77": (77, "000005 82 B77E000001 81 05 0000000008", None),
    "Command 31 without its number": (31, "00", None),
}


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize("role", ROLES)
@virtual_time
async def test_what_is_refused_leaves_the_wire_untouched_and_is_audited(tmp_path, monkeypatch, role, writable):
    use_frame_link(monkeypatch)
    async with bench(tmp_path, {"D": simulated(ICON)}, include=["*"], writable=writable) as plant:
        await asyncio.sleep(60)
        async with serving(plant.gateway, role=role) as desk:
            host, device, refusals = await desk.host(), plant.device, []
            for name, (command, data, needs) in KINDS.items():
                await until(lambda: plant.gateway.device("D").online)
                device.requests.clear()
                reply = await host.patiently(device.long_address, command, data := bytes.fromhex(data))
                sent = device.received(command).count(data)
                if needs is None or ROLES.index(role) < ROLES.index(needs):
                    assert (reply.code, sent) == (DENIED, 0), name
                    refusals.append("BadUserAccessDenied")
                elif needs != "viewer" and not writable:
                    assert (reply.code, sent) == (PROTECTED, 0), name
                    refusals.append("BadNotWritable")
                else:
                    assert sent == 1, name
                await asyncio.sleep(20 * (command == 42))
        audited = [record["status"] for record in await trail(tmp_path)]
    assert [status for status in audited if status in ("BadUserAccessDenied", "BadNotWritable")] == refusals


@virtual_time
async def test_a_known_write_keeps_its_range_and_its_conditions(tmp_path):
    async with bench(tmp_path, {"D": simulated(ICON)}) as plant, serving(plant.gateway, role="service") as desk:
        host, address = await desk.host(), plant.device.long_address
        assert (await host.patiently(address, 129, bytes.fromhex("03 42CA0000"))).code == 3
        assert (await host.patiently(address, 129, bytes.fromhex("03 7FC00000"))).code in (2, 3)
        assert (await host.patiently(address, 129, bytes.fromhex("03 4220"))).code == 5
        assert (await host.patiently(address, 6, b"\0\1")).code == 0
        assert (await host.patiently(address, 129, bytes.fromhex("03 42200000"))).code == DENIED
        assert (await plant.write(f"{WORD}/esd", True)).status.is_good
        assert (await host.patiently(address, 42)).code == DENIED
        assert [change for change in changes(plant.device, ICON) if change[0] != 38] == [
            (6, b"\0\1"),
            (129, word_request(ESD)),
        ]


@virtual_time
async def test_an_unknown_command_is_sent_once_though_its_reply_is_lost_and_the_host_asks_on(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="service") as desk:
        host = await desk.host()
        plant.line.drop_replies(200)
        assert (await host.patiently(plant.device.long_address, *UNKNOWN)).code == 35
        assert plant.line.requests(200) == [UNKNOWN[1]]
        assert (await host.patiently(plant.device.long_address, *UNKNOWN)).code == 64
        lost, answered = await trail(tmp_path)
    assert (lost["path"], lost["new"], lost["status"]) == ("commands/200", "01ab", "Uncertain")
    assert answered["status"] == "BadNotSupported"


@virtual_time
async def test_a_datagram_that_comes_twice_acts_once(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="service") as desk:
        host = await desk.host(is_datagram=True)
        assert (await host.patiently(plant.device.long_address, *UNKNOWN)).code == 64
        (asked, _), (answered, _) = host.traffic[-2:]
        for copy in (asked, host.traffic[-4][0]):
            host.send(copy)
            await asyncio.sleep(4)
            assert (host.traffic[-1][0][6:], len(plant.line.requests(200))) == (answered[6:], 1)
        await asyncio.sleep(10)
        host.send(asked)
        await until(lambda: len(plant.line.requests(200)) == 2)


@virtual_time
async def test_a_copy_of_a_trips_datagram_is_no_new_trip_unless_the_host_has_one_number_for_all(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host, address = await desk.host(is_datagram=True), plant.device.long_address
        await host.patiently(address, 129, word_request(ESD))
        trip = host.traffic[-2][0]
        assert (await plant.write(f"{WORD}/esd", False)).status.is_good
        host.send(trip)
        assert opened(host.traffic[-1][0][8:-1]).code == 35
        await asyncio.sleep(12)
        assert not plant.device.esd
        for _ in range(2):
            host.send(trip)
            await until(lambda: (host.send(trip), opened(host.traffic[-1][0][8:-1]).code == 0)[1])
            assert plant.device.esd
            assert (await plant.write(f"{WORD}/esd", False)).status.is_good


@virtual_time
async def test_a_copy_of_a_datagram_gets_no_old_reading(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway) as desk:
        host, address = await desk.host(is_datagram=True), plant.device.long_address
        assert (await host.patiently(address, 1)).code == 0
        plant.device.silent = True
        await plant.write(f"{WORD}/esd", True)
        await until(lambda: not plant["link/online"].value)
        host.send(host.traffic[-2][0])
        assert opened(host.traffic[-1][0][8:-1]).code == 35


@pytest.mark.parametrize("after", [0, 0.005, 0.3, 1, 2, 4])
@virtual_time
async def test_a_trip_gets_through_a_reload_and_the_list_stays_whole(tmp_path, after):
    async with bench(tmp_path, dict.fromkeys("ABCD", ICON)) as plant, serving(plant.gateway, role="operator") as desk:
        host, last = await desk.host(), plant.devices["D"]
        listed = [found[:2] for found in await host.subdevices()]
        reloading = asyncio.ensure_future(reload(plant))
        await asyncio.sleep(after)
        assert (await host.patiently(last.long_address, 129, word_request(ESD), channel=0)).code == 0
        assert last.esd and [found[:2] for found in await host.subdevices()] == listed
        await reloading


@virtual_time
async def test_a_trip_goes_out_though_its_word_is_not_shown_and_the_face_stops(tmp_path):
    async with bench(tmp_path, include=["dynamic"]) as plant:
        async with serving(plant.gateway, role="operator") as desk:
            await (await desk.host()).once(plant.device.long_address, 129, word_request(ESD))
        await until(lambda: plant.device.esd)


@virtual_time
async def test_fetching_a_result_late_does_not_act_again(tmp_path):
    devices = {"XV": ICON_1, "FT": simulated(FSM, 1)}
    async with bench(tmp_path, devices) as plant, serving(plant.gateway, role="service") as desk:
        host, (valve, meter) = await desk.host(), (device.long_address for device in plant.devices.values())
        assert (await host.once(valve, 129, word_request(CLOSE))).code == 33
        await until(lambda: words(plant))
        assert (await host.patiently(valve, 129, word_request(STOP))).code == 0
        assert (await host.once(valve, 129, word_request(CLOSE))).code == 35
        await host.once(meter, 140, b"\0")
        assert (await host.patiently(meter, 235)).code == 0
        await reload(plant)
        assert (await host.patiently(meter, 140, b"\0")).code in (0, 35)
        await asyncio.sleep(20)
        assert (words(plant)[-1], plant.line.requests(140)) == (STOP, [b"\0"])


@pytest.mark.parametrize("by_the_host", [True, False])
@virtual_time
async def test_a_value_that_has_been_overwritten_is_not_reported_as_written(tmp_path, by_the_host):
    forty, sixty = bytes.fromhex("03 42200000"), bytes.fromhex("03 42700000")
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host, address = await desk.host(), plant.device.long_address
        await host.once(address, 129, forty)
        await until(lambda: plant.line.requests(129))
        await (host.once(address, 129, sixty) if by_the_host else plant.write("variables/position_request", 60))
        assert (await host.patiently(address, 129, forty)).code == 35
        assert (await host.patiently(address, 129, forty)).code == 0
        await asyncio.sleep(10)
        assert plant.device["variables/position_request"] == 40


@virtual_time
async def test_a_stop_that_is_asked_again_after_its_release_stays(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host, address = await desk.host(), plant.device.long_address
        for word in (STOP, OPEN):
            await host.once(address, 129, word_request(word))
        assert (await host.patiently(address, 129, word_request(STOP))).code == 0
        await asyncio.sleep(20)
        assert words(plant)[-1] == STOP


@virtual_time
async def test_the_devices_own_error_code_reaches_the_host(tmp_path):
    async with bench(tmp_path, {"PT": "transmitter"}, include=["range"]) as plant:
        async with serving(plant.gateway, role="engineer") as desk:
            await plant.good("range/upper")
            data = bytes((plant["range/unit"].value,)) + bytes.fromhex("7149F2CA 00000000")
            code = (await (await desk.host()).patiently(plant.device.long_address, 35, data)).code
        assert code == plant.device.execute(35, data)[0] > 8


@virtual_time
async def test_another_types_password_code_masks_nothing(tmp_path):
    async with bench(tmp_path, {"XV": ICON}, profile="generic", include=["*/pv"]) as plant:
        async with serving(plant.gateway, role="service") as desk:
            reply = await (await desk.host()).patiently(plant.device.long_address, 130, b"\6")
        assert (reply.code, reply.data) == plant.device.execute(130, b"\6") and any(reply.data[1:])


@pytest.mark.parametrize("kind", [ICON, ICON_1])
@virtual_time
async def test_a_raw_word_sets_esd_and_never_clears_it(tmp_path, kind):
    async with bench(tmp_path, {"D": kind}) as plant, serving(plant.gateway, role="service") as desk:
        host, address = await desk.host(), plant.device.long_address
        reply = await host.patiently(address, 129, word_request(ESD))
        assert (reply.code, reply.data, set(words(plant)), plant.device.esd) == (0, word_request(ESD), {ESD}, True)
        for word in (0, OPEN):
            assert (await host.patiently(address, 129, word_request(word))).code == DENIED
        reply = await host.patiently(address, 129, word_request(STOP))
        assert (reply.code, reply.data) == (8, word_request(ESD | STOP))
        assert all(word & ESD for word in words(plant)) and plant.device.esd
        assert words(plant)[-1] == ESD | STOP


@virtual_time
async def test_a_trip_in_a_word_goes_out_whatever_else_the_word_has(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host = await desk.host()
        reply = await host.patiently(plant.device.long_address, 129, word_request(ESD | OPEN | 1 << 30))
        assert (words(plant), reply.code, reply.data) == ([ESD], 8, word_request(ESD))


@virtual_time
async def test_a_trip_withdraws_what_a_host_has_asked_before_it(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="service") as desk:
        host, address = await desk.host(), plant.device.long_address
        asked = [(129, bytes.fromhex("03 42200000")), (129, word_request(OPEN)), UNKNOWN]
        _, *waiting = [asyncio.ensure_future(host.patiently(address, *one)) for one in asked]
        await asyncio.sleep(0.1)
        assert (await plant.write(f"{WORD}/esd", True)).status.is_good
        assert [reply.code for reply in await asyncio.gather(*waiting)] == [DENIED, DENIED]
        assert (words(plant), plant.line.requests(200)) == ([ESD], [])


@virtual_time
async def test_a_write_is_dropped_when_its_host_has_left_and_a_trip_is_not(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="service") as desk:
        ahead = asyncio.ensure_future(plant.write("variables/position_request", 30))
        for asked in (UNKNOWN, (129, word_request(ESD))):
            host = await desk.host()
            assert (await host.once(plant.device.long_address, *asked)).code == 33
            await host.exchange(1)
            await ahead
            await asyncio.sleep(10)
        assert (plant.line.requests(200), words(plant)) == ([], [ESD])


@virtual_time
async def test_a_second_trip_is_not_answered_with_the_result_of_the_first(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host, address = await desk.host(), plant.device.long_address
        await host.once(address, 129, word_request(ESD))
        await until(lambda: plant[f"{WORD}/esd"].value)
        assert (await plant.write(f"{WORD}/esd", False)).status.is_good
        assert (await host.patiently(address, 129, word_request(ESD))).code == 0
        assert plant.device.esd


@pytest.mark.parametrize("profile", [None, "generic"])
@virtual_time
async def test_a_password_is_neither_audited_nor_returned(tmp_path, profile):
    keys = {"include": ["*password", "*/user_level"]} if profile is None else {"profile": profile, "include": ["*/pv"]}
    async with bench(tmp_path, {"D": simulated(ICON)}, **keys) as plant:
        async with serving(plant.gateway, role="service") as desk, serving(plant.gateway) as lowly:
            host, address = await desk.host(), plant.device.long_address
            written = await host.patiently(address, 147, b"\x044q7z")
            assert (written.code, written.data, plant.device.received(147)) == (0, b"\4\0\0\0\0", [b"\x044q7z"])
            for asking in (host, await lowly.host()):
                for command, data in [(147, b"\x044q7"), (147, b"\x044q7z4q7z"), (146, b"\4"), (146, b"\4\0")]:
                    await asking.patiently(address, command, data)
                assert not any(b"4q7" in data for data, is_ours in asking.traffic if not is_ours)
        assert await trail(tmp_path)
    text = (tmp_path / "audit.jsonl").read_text()
    assert "4q7" not in text and b"4q7".hex() not in text


@virtual_time
async def test_a_read_waits_for_a_replaced_device_to_be_known(tmp_path):
    """Rule 3: Command 140 reads an ICON3000, and resets the totalizers of an FSM4000."""
    async with bench(tmp_path) as plant, serving(plant.gateway) as desk:
        host, old, new = await desk.host(), plant.device, simulated(FSM)
        once(plant, Kind.REQUEST, 140, lambda: plant.line.devices.__setitem__(0, new))
        await host.once(old.long_address, 140, b"\0")
        await until(lambda: plant.gateway.device(plant.name).long_address == new.long_address, 200)
        await asyncio.sleep(1)
        assert (await host.patiently(new.long_address, 140, b"\0")).code == DENIED
        assert new.received(140) == []


@virtual_time
async def test_a_flood_of_refusals_is_counted_and_keeps_no_trip_out(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host, address = await desk.host(), plant.device.long_address
        for number in range(3000):
            assert (await host.once(address, 1000 + number)).code == DENIED
        for number in range(200):
            host.send(
                bytes.fromhex("0100 0300 0000 0016") + closed(request(address, 129, bytes((3, 66, number, 0, 0))))
            )
        assert (await host.patiently(address, 129, word_request(ESD))).code == 0
        assert len(await trail(tmp_path)) < 800


@virtual_time
async def test_a_flood_of_trips_neither_fills_the_trail_nor_keeps_a_neighbours_trip_out(tmp_path):
    async with bench(tmp_path, {"A": ICON, "B": ICON}) as plant, serving(plant.gateway, role="operator") as desk:
        host, (first, second) = await desk.host(), plant.devices.values()
        for number in range(3000):
            await host.once(first.long_address, 129, word_request(ESD | number << 16))
        assert (await host.once(second.long_address, 129, word_request(ESD))).code == 33
        await until(lambda: first.esd and second.esd, 5)
        assert len(await trail(tmp_path)) < 800


@virtual_time
async def test_a_host_that_never_fetches_a_result_has_its_newest_setpoint_written(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        host = await desk.host()
        for value in range(100):
            assert (await host.once(plant.device.long_address, 129, struct.pack(">Bf", 3, value))).code == 33
            await asyncio.sleep(0.5)
        await until(lambda: plant.device["variables/position_request"] == 99, 10)


@virtual_time
async def test_the_reply_to_a_stop_with_a_stroke_has_the_word_that_the_device_has(tmp_path):
    async with bench(tmp_path) as plant, serving(plant.gateway, role="operator") as desk:
        reply = await (await desk.host()).patiently(plant.device.long_address, 129, word_request(STOP | OPEN))
        assert (reply.code, reply.data, set(words(plant))) == (8, word_request(STOP), {STOP})
