"""The registers, as mbpoll and a client of bare bytes read them."""

import asyncio
import contextlib
import math
import random
import re
import shutil
import socket
import struct

import pytest

from bridge.core.records.audit import read_trail
from bridge.modbus.face import ModbusFace
from bridge.modbus.settings import ModbusSettings
from tests.core.writing.bench import bench
from tests.core.writing.cases import FSM, ICON, changes, simulated
from tests.support.plant import running
from tests.support.virtual import until, virtual_time

LISTED = {"variables/position": 100, "variables/status_1/selector_remote": 102, "parameters/heater_base_reference": 117}
KEYS = {"profile": ICON, "modbus_unit": 7, "modbus_points": LISTED, "include": ["dynamic", *LISTED], "rates": {"*": 1}}


@contextlib.asynccontextmanager
async def listening(tmp_path, **keys):
    (device := simulated(ICON))["parameters/heater_base_reference"] = -20
    async with bench(tmp_path, {"XV": device}, speed=30, **KEYS) as plant:
        for path in ("dynamic/sv", "dynamic/loop_current", "status/health", *LISTED):
            await plant.good(path)
        face = ModbusFace(ModbusSettings(listen="127.0.0.1:0", **keys), plant.gateway)
        await face.start()
        try:
            yield plant, face
        finally:
            await face.stop()


async def mbpoll(face, *words):
    if shutil.which("mbpoll") is None:
        pytest.skip("mbpoll is not installed")
    command = ["mbpoll", "-p", face.port, "-a", 7, "-0", "-1", "-o", 10, "127.0.0.1", *words]
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=-1, stderr=-2)
    text = (await process.communicate())[0].decode()
    return re.findall(r"(?m)^\[\d+\]:\s+(\S+)", text) or text


async def test_mbpoll_reads_the_values_and_sees_the_device_die_and_return(tmp_path):
    async with listening(tmp_path) as (plant, face):

        async def seen():
            return (
                await mbpoll(face, "-r", 0, "-c", 5, "-t", "4:float", "-B"),
                await mbpoll(face, "-r", 10, "-c", 3, "-t", 3),
                await mbpoll(face, "-r", 20, "-c", 2, "-t", "4:hex"),
                await mbpoll(face, "-r", 100, "-t", "3:float", "-B"),
                await mbpoll(face, "-r", 102),
                await mbpoll(face, "-r", 117, "-t", "4:int", "-B"),
            )

        alive = ["0", "82.1", "0", "23", "4"], ["1", "0", "8"], ["0x0005", "0x0002"], ["82.1"], ["1"], ["-20"]
        assert await seen() == alive
        assert "Illegal function" in await mbpoll(face, "-r", 100, 5)
        plant.device.silent = True
        await until(lambda: not plant["link/online"].value)
        assert (await seen())[:4] == (["nan"] * 5, ["0", "65535", "65535"], ["0x0000"] * 2, ["nan"])
        plant.device.silent = False
        for path in ("dynamic/sv", "dynamic/loop_current", "status/health", *LISTED):
            await plant.good(path)
        assert await seen() == alive


async def test_the_low_word_may_come_first(tmp_path):
    async with listening(tmp_path, word_order="low_first") as (_, face):
        assert await mbpoll(face, "-r", 2, "-t", "4:float") == ["82.1"]
        assert await mbpoll(face, "-r", 117, "-t", "4:int") == ["-20"]


def framed(pdu, unit=7):
    return b"\x12\x34\0\0" + (len(pdu) + 1).to_bytes(2) + bytes((unit,)) + pdu


@contextlib.asynccontextmanager
async def connected(face, source="127.0.0.1"):
    reader, writer = await asyncio.open_connection("127.0.0.1", face.port, local_addr=(source, 0))

    async def ask(data):
        """The PDU of the response, or None if the server has hung up."""
        writer.write(data)
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            header = await asyncio.wait_for(reader.readexactly(7), 20)
            assert header[:4] == b"\x12\x34\0\0"
            return await reader.readexactly(int.from_bytes(header[4:6]) - 1)

    with contextlib.closing(writer):
        yield ask


ONLINE = framed(bytes.fromhex("03 000A 0001"))
ANSWERS = {
    "04 0002 0002": "04 04 42A43333",
    "03 0003 0001": "03 02 3333",
    "03 000D 0002": "03 04 00000000",
    "03 0076 0001": "03 02 FFEC",
    "03 0076 0002": "83 02",
    "04 FFFF 007D": "84 02",
    "03 0000 0000": "83 03",
    "03 0000 007E": "83 03",
    "03 0000": "83 03",
    "01 0000 0001": "81 01",
    "05 0000 FF00": "85 01",
    "06 0064 0001": "86 01",
    "10 0064 0001 02 0001": "90 01",
    "17 0000 0001 0064 0001 02 0001": "97 01",
    "2B 0E 01 00": "AB 01",
}


async def test_each_request_gets_the_specifications_answer_and_a_write_is_audited(tmp_path):
    async with listening(tmp_path) as (plant, face), connected(face) as ask:
        for asked, answer in ANSWERS.items():
            assert await ask(framed(bytes.fromhex(asked))) == bytes.fromhex(answer), asked
        assert await ask(framed(bytes.fromhex("03 0000 0001"), unit=8)) == b"\x83\x0a"
        assert [command for command, _ in changes(plant.device, ICON) if command != 38] == []
    records = [record for record in read_trail(tmp_path) if record["face"] == "modbus"]
    assert {(record["user"], record["status"]) for record in records} == {("127.0.0.1", "BadNotWritable")}


async def test_mangled_requests_are_answered_or_end_their_own_connection(tmp_path, caplog):
    chance = random.Random(19)
    async with listening(tmp_path, max_rate=100_000) as (_, face), connected(face) as ask:
        for _ in range(1500):
            function = chance.choice((3, 4, chance.randrange(256)))
            rest = chance.randbytes(chance.choice((0, 1, 3, 4, 4, 5, 252)))
            rest = bytes(byte if chance.random() < 0.5 else 0 for byte in rest)
            assert (await ask(framed(bytes((function,)) + rest, chance.choice((7, 7, 0, 255)))))[
                0
            ] | 128 == function | 128
        for garbage in (b"GET / HTTP/1.1\r\n", framed(b""), framed(bytes(254)), b"\x12\x34\0\1" + ONLINE[4:]):
            async with connected(face) as rude:
                assert await rude(garbage) is None
        assert [await ask(ONLINE * 2 + ONLINE[:3]), await ask(b""), await ask(ONLINE[3:])] == [b"\3\2\0\1"] * 3
    assert not [record for record in caplog.records if record.exc_info]


async def test_only_allowed_clients_get_in_and_one_that_has_gone_silent_makes_way(tmp_path, monkeypatch):
    async with listening(tmp_path, allow="127.0.0.2", max_sessions=1) as (_, face):
        async with connected(face) as stranger:
            assert await stranger(ONLINE) is None
        async with connected(face, "127.0.0.2") as first:
            monkeypatch.setattr("bridge.core.listening._IDLE_ENOUGH", math.inf)
            assert await first(ONLINE)
            async with connected(face, "127.0.0.2") as second:
                assert await second(ONLINE) is None
            monkeypatch.setattr("bridge.core.listening._IDLE_ENOUGH", 0)
            async with connected(face, "127.0.0.2") as third:
                assert (await third(ONLINE), await first(ONLINE)) == (b"\3\2\0\1", None)


async def test_connecting_anew_gains_no_allowance_and_answers_are_not_held_back(tmp_path):
    async with listening(tmp_path, max_rate=1) as (_, face):
        allowances = []
        for _ in range(2):
            async with connected(face) as ask:
                assert await ask(ONLINE)
                [client] = face._door.clients
                assert client.writer.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
                allowances.append(client.allowance)
            await until(lambda: not face._door.clients)
        assert allowances[0] is allowances[1]


@virtual_time
async def test_a_float_is_nan_whenever_it_is_not_current(tmp_path):
    keys = {"modbus_unit": 1, "modbus_points": {"dynamic/pv": 100}, "rates": {"*": 2}, "include": ["dynamic"]}
    async with running(tmp_path, {"FT": FSM}, online=False, **keys) as plant:
        face = ModbusFace(ModbusSettings(), plant.gateway)

        def current():
            words = face.answer("", 1, bytes.fromhex("03 0000 0066")).registers
            pv, listed = struct.unpack(">ff", struct.pack(">4H", *words[:2], *words[100:]))
            return not math.isnan(pv), not math.isnan(listed), bool(words[20])

        assert current() == (False,) * 3
        await plant.good("dynamic/pv")
        assert current() == (True,) * 3
        plant.loop.scheduler.polling = False
        await until(lambda: not plant["dynamic/pv"].quality.is_good)
        assert (plant["dynamic/pv"].quality.name, current()) == ("UncertainLastUsableValue", (False,) * 3)
