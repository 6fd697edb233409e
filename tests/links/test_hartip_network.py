"""The HART-IP link on real sockets: against the simulator, the recorded device, broken peers, and tshark."""

import asyncio
import contextlib
import socket

import pytest

from bridge.hart.commands import read_identity, read_slots
from bridge.hart.frame import Frame, Kind
from bridge.hart.pcap import PcapWriter
from bridge.hart.subdevices import PROTOCOL_BRIDGE, read_subdevice, read_subdevice_count
from bridge.hart.values import decode_float
from bridge.links import LinkSettings, open_link
from bridge.links.base import Failure
from bridge.sim.hartip_server import HartIpServer
from tests.support.captures import replay_server, tshark
from tests.support.link_client import ADDRESS, Parrot, request, running
from tests.support.virtual import until

IDENTITY = bytes.fromhex("FE 15 02 05 05 03 0F 10 00 0D 91 43")
both_transports = pytest.mark.parametrize("url", ["url", "udp_url"])


def link_to(url):
    return open_link("loop", LinkSettings(url=url, latency_ms=20_000))


@both_transports
async def test_requests_and_published_messages_cross_and_the_session_is_closed_on_exit(url):
    device = Parrot(bursting=True)
    async with HartIpServer([device], gateway=True, publish_period=0.01) as server:
        async with running(link_to(getattr(server, url))) as client:
            assert (await client.ask(request(130, b"abc"))).data == b"abc"
            await until(lambda: len(client.heard) > 3)
            assert len(server.sessions) == 1
        await until(lambda: not server.sessions, timeout=10)
    assert [int.from_bytes(frame.data[1:]) for frame in client.heard[1:4]] == [1, 2, 3]


async def test_a_udp_session_continues_on_the_port_that_answered():
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:
        first, second, stranger = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3))
        for end in first, second, stranger:
            end.bind(("127.0.0.1", 0))
            end.setblocking(False)
        async with asyncio.timeout(30), running(link_to(f"hart-ip+udp://127.0.0.1:{first.getsockname()[1]}")) as client:
            initiate, bridge = await loop.sock_recvfrom(first, 100)
            second.sendto(b"\1\1" + initiate[2:], bridge)
            identify = await loop.sock_recv(second, 100)
            assert identify[8:] == bytes.fromhex("0280000082")
            stranger.sendto(b"garbage", bridge)
            second.sendto(b"\1\1" + identify[2:6] + b"\0\x08", bridge)
            await until(lambda: client.up)
            second.sendto(bytes.fromhex("0102030000010030 8140"), bridge)
            await until(lambda: not client.up)
    assert "a truncated message" in client.changes[1][1]


async def test_a_server_that_restarts_gets_a_new_session_and_subscription():
    device = Parrot(bursting=True)
    async with HartIpServer([device], gateway=True, publish_period=0.01) as server:
        async with running(link_to(server.url)) as client:
            await until(lambda: device.bursts)
            server.unplug()
            await until(lambda: not client.up)
            client.heard.clear()
            await server.plug()
            await until(lambda: any(frame.kind is Kind.BURST for frame in client.heard))
        assert [up for up, _ in client.changes] == [True, False, True]


async def test_a_gateway_lists_its_sub_devices():
    devices = [Parrot(extra=IDENTITY), *(Parrot(b"\x37\x7e" + number.to_bytes(3)) for number in range(2559))]
    async with HartIpServer(devices, gateway=True) as server, running(link_to(server.url)) as client:
        gateway = read_identity((await client.ask(request(0, address=b"\0"))).data)
        assert gateway.flags & PROTOCOL_BRIDGE

        async def ask(command, data=b""):
            return await client.ask(request(command, data, gateway.long_address))

        assert read_subdevice_count((await ask(74)).data) == 2560
        first = read_subdevice((await ask(84, b"\0\1")).data)
        assert (first.long_address, first.manufacturer_id, first.hart_revision) == (ADDRESS, 0x15, 5)
        last = read_subdevice((await ask(84, (2560).to_bytes(2))).data)
        assert (await client.ask(request(130, b"x", last.long_address))).data == b"x"
        assert devices[-1].acted[-1].command == 130
        assert (await ask(84, (2561).to_bytes(2))).response_code == 2


async def test_a_delayed_response_acts_once_and_ends_with_the_devices_reply():
    device = Parrot()
    async with HartIpServer([device], gateway=True, delay=0.1) as server, running(link_to(server.url)) as client:
        assert (await client.ask(request(129, b"\1", echo=b"\1"))).response_code == 33
        while (reply := await client.ask(request(129, b"\1", echo=b"\1"))).response_code == 34:
            await asyncio.sleep(0.02)
    assert (reply.response_code, reply.data, len(device.acted)) == (0, b"\1", 1)


@pytest.mark.parametrize(
    ("garbage", "cause"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "an unknown version"),
        (bytes.fromhex("010203000001FFFF"), "a message length of 65535 bytes"),
        (bytes.fromhex("0102030000010000"), "a message length of 0 bytes"),
        (bytes.fromhex("010203000001000B 010203"), "a broken HART frame"),
        (bytes.fromhex("0102030000010030 8140"), "a truncated message"),
        (bytes.fromhex("15030300020246"), "version 2 with TLS"),
    ],
)
async def test_garbage_closes_that_session_with_its_cause_and_leaves_another_alone(garbage, cause):
    async with HartIpServer([Parrot()]) as broken, HartIpServer([Parrot()]) as sound:
        async with running(link_to(broken.url)) as client, running(link_to(sound.url)) as neighbour:
            await client.ask(request())
            outcome = client.ask(request(address=b"\x3f"))
            await until(lambda: client.link.stats.frames_sent == 3)
            [peer] = broken.sessions
            peer.send(garbage)
            if "truncated" in cause:
                peer.hang_up()
            assert await outcome is Failure.LINK_DOWN
            await until(lambda: len(client.changes) > 1)
            assert isinstance(await neighbour.ask(request()), Frame)
        assert cause in client.changes[1][1]
        assert len(neighbour.changes) == 1


async def test_the_recorded_session_gives_its_18_published_readings():
    async with replay_server() as url, running(link_to(url)) as client:
        await until(lambda: len(client.heard) == 19)
    identity, *published = client.heard
    assert read_identity(identity.data).long_address == bytes.fromhex("39FD95266F")
    assert {(frame.kind, frame.command, frame.address.hex()) for frame in published} == {(Kind.BURST, 9, "00fd95266f")}
    assert {tuple(slot.status for slot in read_slots(9, frame.data)) for frame in published} == {(0xC0, 0x40, 0x00)}
    first = [(slot.unit, decode_float(slot.raw)) for slot in read_slots(9, published[0].data)]
    assert first == [(75, pytest.approx(11803.6, abs=0.05)), (39, pytest.approx(83.9769)), (61, 0)]


async def test_tshark_finds_nothing_malformed_in_a_session_or_a_trace(tmp_path):
    device, messages = Parrot(bursting=True), []
    with (tmp_path / "ours.pcap").open("wb") as file:
        pcap = PcapWriter(file)
        async with HartIpServer([device], gateway=True, publish_period=0.05, max_inactivity_ms=600) as server:
            server.watch = messages.append
            link, frames = link_to(server.url), []
            link.trace = lambda frame, ours: frames.append(frame)
            async with running(link) as client:
                await client.ask(request(130, b"abc"))
                await until(lambda: device.bursts and any(message.id == 2 for message in messages))
            await until(lambda: not server.sessions)
        for message in messages:
            pcap.write_message(message.encode(), 1.5, from_master=message.type == 0)
        for frame in frames:
            pcap.write_frame(frame, 1_800_000_000.25)
    fields = "_ws.malformed", "_ws.expert", ".message_type", ".message_id", ".pt.command", "frame.time_epoch"
    rows = tshark(tmp_path / "ours.pcap", *fields, only="ip")
    assert len(rows) == len(messages) + len(frames)
    # Keep-alive and close have no body, which tshark notes.
    notes = {(row["_ws.malformed"], row["_ws.expert"]) for row in rows if row[".message_id"] in "12"}
    assert notes == {("", "Expert Info (Note/Protocol): No data")}
    assert {(row["_ws.malformed"], row["_ws.expert"]) for row in rows if row[".message_id"] in "03"} == {("", "")}
    kinds = {row[".message_type"] + row[".message_id"] for row in rows}
    assert kinds == {"00", "10", "01", "11", "02", "12", "03", "13", "23"}
    assert {row[".pt.command"] for row in rows} == {"", "0", "1", "31", "130"}
    assert float(rows[-1]["frame.time_epoch"]) == 1_800_000_000.25
