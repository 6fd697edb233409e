"""The face on real sockets, with hosts that are rude."""

import asyncio
import contextlib
import random
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.core.face import StartError
from bridge.hart.frame import FrameError
from bridge.hart.hartip import MessageError
from bridge.hartip.face import HartIpFace
from bridge.hartip.settings import HartIpSettings
from bridge.profiles.raw_commands import meaning_of
from tests.core.writing.bench import bench, use_frame_link
from tests.core.writing.cases import CASES, COMMON_READS, FSM, ICON, ICON_1, IMVS, READS, changes, simulated
from tests.hartip.host import INITIATE, Host, closed, message, request, serving
from tests.support.plant import LIBRARY
from tests.support.virtual import until, virtual_time


@contextlib.asynccontextmanager
async def listening(tmp_path, **keys):
    async with bench(tmp_path, speed=30) as plant, contextlib.AsyncExitStack() as stack:
        face = HartIpFace(HartIpSettings(listen="127.0.0.1:0", **keys), plant.gateway)
        await face.start()
        stack.push_async_callback(face.stop)
        stack.callback(asyncio.create_task(face.run()).cancel)
        target = "127.0.0.1", int(face.url.rpartition(":")[2])

        async def connect(kind="tcp", source="127.0.0.1"):
            """A host with no session yet. `closed` tells that the server has hung up."""
            host, loop = Host(), asyncio.get_running_loop()
            host.closed, buffer = asyncio.Event(), bytearray()

            class Client(asyncio.Protocol, asyncio.DatagramProtocol):
                def data_received(self, data):
                    buffer.extend(data)
                    while len(buffer) >= 8 and len(buffer) >= (length := int.from_bytes(buffer[6:8])):
                        host.received(bytes(buffer[:length]))
                        del buffer[:length]

                def datagram_received(self, data, address):
                    host.received(data)

                def connection_lost(self, error):
                    host.closed.set()

            if kind == "tcp":
                host.transport, _ = await loop.create_connection(Client, *target, local_addr=(source, 0))
            else:
                host.transport, _ = await loop.create_datagram_endpoint(Client, (source, 0), target)
            host.send = host.transport.write if kind == "tcp" else host.transport.sendto
            stack.callback(host.transport.abort)
            return host

        yield plant, face, connect


async def hung_up_on(host):
    await asyncio.wait_for(host.closed.wait(), 20)


@pytest.mark.parametrize("kind", ["tcp", "udp"])
async def test_only_allowed_hosts_get_a_session_and_only_so_many(tmp_path, kind):
    async with listening(tmp_path, allow=["127.0.0.2/31"], max_sessions=2) as (plant, face, connect):
        (stranger := await connect(kind)).send(message(0, 1, INITIATE))
        first, second, third = [await connect(kind, source) for source in ("127.0.0.2", "127.0.0.3", "127.0.0.3")]
        for host in (first, second):
            await host.begin()
            assert (await host.patiently(plant.device.long_address, 13, channel=0)).code == 0
        assert (await third.exchange(0, INITIATE))[3] == 15
        assert (await first.exchange(1))[1:4] == b"\1\1\0"
        await (await connect(kind, "127.0.0.3")).begin()
        assert (stranger.traffic, face.metrics()["refused_clients_total"], face.metrics()["sessions"]) == ([], 1, 2)


async def test_a_session_that_falls_silent_ends_when_it_was_told(tmp_path):
    async with listening(tmp_path) as (_, face, connect):
        for kind in ("udp", "tcp"):
            host = await connect(kind)
            granted = await host.exchange(0, bytes.fromhex("01 00000001"))
            assert (granted[3], granted[8:].hex()) == (8, "01000003e8")
        await hung_up_on(host)
        assert face.metrics()["sessions"] == 0


async def test_a_message_may_come_in_any_pieces_and_garbage_ends_only_its_own_session(tmp_path):
    async with listening(tmp_path) as (_, _, connect):
        steady, by_udp = await (await connect()).begin(), await (await connect("udp")).begin()
        identify = message(3, 900, closed(request(b"\0", 0)))
        for garbage in (b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x02\x00", identify[:-1] + b"\0", b"\1\0\3\0\0\1\0\7"):
            (rude := await (await connect()).begin()).send(garbage)
            by_udp.send(garbage)
            await hung_up_on(rude)
        steady.traffic.clear()
        for byte in identify:
            steady.send(bytes((byte,)))
            await asyncio.sleep(0.001)
        steady.send(identify * 3)
        await until(lambda: len(steady.traffic) == 4)
        assert (await by_udp.once(b"\0", 0)).code == 0


async def test_a_host_that_asks_too_fast_waits_or_is_told_busy_and_others_do_not(tmp_path):
    async with listening(tmp_path, max_rate=10) as (plant, _, connect):
        by_tcp, by_udp = await (await connect()).begin(), await (await connect("udp")).begin()
        identify = closed(request(plant.device.long_address, 0))
        by_tcp.send(message(3, 900, identify) * 5000)
        replies = await asyncio.gather(*(by_udp.once(plant.device.long_address, 0) for _ in range(50)))
        assert {reply.code for reply in replies} == {0, 32}
        await (await connect()).begin()
        assert len(by_tcp.traffic) < 1000


async def test_a_port_that_is_taken_for_udp_is_named_and_nothing_stays_open(tmp_path):
    async with bench(tmp_path, speed=30, online=False) as plant:
        with socket.socket(type=socket.SOCK_DGRAM) as taken, socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            taken.bind(address := probe.getsockname())
            probe.close()
            with pytest.raises(StartError, match=rf"\[hart_ip\] cannot listen on 127.0.0.1:{address[1]}"):
                await HartIpFace(HartIpSettings(listen=f"127.0.0.1:{address[1]}"), plant.gateway).start()
            with pytest.raises(ConnectionRefusedError):
                await asyncio.open_connection(*address)


@pytest.mark.parametrize("role", ["viewer", "service"])
@pytest.mark.parametrize("kind", [ICON, IMVS, FSM])
@virtual_time
async def test_mangled_requests_break_nothing_and_a_viewer_changes_nothing(tmp_path, monkeypatch, kind, role):
    use_frame_link(monkeypatch)
    chance = random.Random(19)
    async with bench(tmp_path, {"D": simulated(kind)}) as plant, serving(plant.gateway, role=role) as desk:
        host, address = await desk.host(), plant.device.long_address
        seeds = [request(address, *case.request) for case in CASES if case.kind == kind]
        seeds += [request(address, command, b"\0\1") for command in COMMON_READS | READS[kind]]
        seeds += [request(host.gateway, 77, b"\0\0\5" + seed) for seed in seeds]
        seeds += [request(host.gateway, n, bytes(size)) for n in (74, 75, 77, 84, 85, 86, 533) for size in range(8)]
        seeds += [request(bytes(5), n, bytes(size)) for n in (11, 21) for size in (0, 6, 32)]
        seeds += [request(address, n, bytes(size)) for n in (9, 18, 129, 147, 900) for size in (252, 253)]
        for number in range(1200):
            frame = bytearray(chance.choice(seeds))
            if chance.random() < 0.3:
                frame = frame[: chance.randint(8, len(frame))]
                frame[7] = len(frame) - 8
            for _ in range(chance.randrange(3)):
                frame[chance.randrange(chance.choice((0, 6, 6)), len(frame))] = chance.randrange(256)
            data = bytearray(message(3, number, closed(bytes(frame))))
            if chance.random() < 0.05:
                data[chance.randrange(8)] = chance.randrange(16)
            with contextlib.suppress(FrameError, MessageError):
                host.send(bytes(data))
            if host.peer not in desk.server.sessions:
                await host.begin()
            await asyncio.sleep(0.1)
        await asyncio.sleep(60)
        assert desk.server.requests > 800
        assert bool([n for n, _ in changes(plant.device, kind) if n > 110 or n in (6, 17, 18, 42)]) == (
            role != "viewer"
        )


@given(st.sampled_from([ICON, ICON_1, IMVS, FSM]), st.integers(0, 300), st.binary(max_size=40))
def test_no_bytes_make_a_read_of_what_the_manual_does_not_call_one(kind, command, data):
    meaning = meaning_of(LIBRARY.layout_of(kind), command, data)
    if command >= 128:
        assert not meaning.is_read or command in READS[kind]
    assert meaning.is_read == (meaning.role == "viewer")
