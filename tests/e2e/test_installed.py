"""The installed command, against the simulator on a pseudo-terminal at true wire speed."""

import asyncio
import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import time
import urllib.request

import pytest
from asyncua import Client, ua

from bridge import __version__
from bridge.sim.devices import make_device
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort
from tests.support.mosquitto import Mosquitto, Recorder, free_port
from tests.support.process import eventually

XV = "hart/gw1/XV-101"
CONFIG = """
[gateway]
name = "gw1"
state_dir = "state"

[opcua]
endpoint = "opc.tcp://127.0.0.1:{opcua}"
security = "none"
anonymous_role = "operator"

[mqtt]
url = "{mqtt}"
role = "operator"

[[loops]]
name = "loop1"
url = "{port}"

[[loops.devices]]
name = "XV-101"
address = 0
writable = true
{more}
"""


@contextlib.asynccontextmanager
async def started(folder, *command):
    process = await asyncio.create_subprocess_exec(*command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


@contextlib.asynccontextmanager
async def bridge_on(command, folder, line, more=""):
    opcua = free_port()
    with Mosquitto(folder) as broker, Recorder(broker.port, "hart/#") as seen:
        async with PtyPort(line) as port:
            (folder / "bridge.toml").write_text(CONFIG.format(opcua=opcua, mqtt=broker.url, port=port.url, more=more))
            async with started(folder, command, "run", "bridge.toml") as process:
                await seen.wait("hart/gw1/state", lambda message: message.json == {"state": "online"}, timeout=60)
                yield process, seen, f"opc.tcp://127.0.0.1:{opcua}"


async def test_an_actuator_is_read_and_written_on_both_faces(from_wheel, tmp_path):
    actuator = make_device("biffi-icon3000-r2")
    line = Line([actuator])
    async with (
        bridge_on(from_wheel, tmp_path, line) as (process, seen, endpoint),
        Client(endpoint, timeout=30) as client,
    ):
        namespace = await client.get_namespace_index("urn:hart-bridge")

        def node(path):
            return client.get_node(ua.NodeId(f"XV-101/{path}", namespace))

        assert (await seen.value(f"{XV}/variables/position", 82.1))["unit"] == "%"
        await seen.value(f"{XV}/variables/status_1/selector_remote", True)
        await seen.value(f"{XV}/variables/status_1/open_limit", False)
        assert await node("variables/position").read_value() == pytest.approx(82.1)
        assert await node("variables/status_1/selector_remote").read_value() is True
        assert await node("variables/status_1/open_limit").read_value() is False

        await node("variables/position_request").write_value(ua.Variant(50.0, ua.VariantType.Float))
        result = await seen.command(XV, "set/variables/position_request", "25")
        assert (result["status"], result["value"]) == ("Good", 25)
        assert (await seen.command(XV, "set/variables/position_request", "100.5"))["status"] == "BadOutOfRange"
        assert line.requests(129) == [bytes.fromhex("03 42480000"), bytes.fromhex("03 41C80000")]

        since, silent_at, actuator.silent = len(seen.messages), time.monotonic(), True
        bad = await seen.wait(f"{XV}/variables/position", lambda m: m.json["quality"] == "BadNoCommunication", since)
        assert bad.arrived - silent_at < 5
        reading = await node("variables/position").read_data_value(raise_on_bad_status=False)
        assert reading.StatusCode.name == "BadNoCommunication"
        await client.disconnect()

        process.terminate()
        await seen.wait("hart/gw1/state", lambda message: message.json == {"state": "offline"}, since)
        assert await process.wait() == 0


async def test_every_burst_is_published_and_a_write_gets_through_between_them(from_git, tmp_path):
    actuator = make_device("biffi-icon3000-r2")
    line, sent, burst = Line([actuator]), [], actuator.burst

    def numbered(master, now):
        actuator.position = len(sent) + 1.0
        sent.append(actuator.position)
        return burst(master, now)

    more = 'burst = [{ command = 9, variables = [29] }]\ninclude = ["variables/position*"]'
    async with bridge_on(from_git, tmp_path, line, more) as (_, seen, _):
        await eventually(lambda: actuator.bursting)
        actuator.burst = numbered
        result = await seen.command(XV, "set/variables/position_request", "50")
        assert (result["status"], line.requests(129)[0]) == ("Good", bytes.fromhex("03 42480000"))
        await eventually(lambda: len(sent) > 12)
        whole = [t.frame for t in line.log if t.frame and t.frame.kind.name == "BURST" and not t.damaged]
        await seen.value(f"{XV}/variables/position", 12)
        published = {message.json["value"] for message in seen.on(f"{XV}/variables/position")}
        assert len(whole) >= 11
        assert published >= set(sent[:12])


def test_the_installed_command_has_its_version_and_its_profiles(from_wheel, tmp_path):
    def output(*arguments):
        return subprocess.run([from_wheel, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    assert output("--version") == f"hart-bridge {__version__}\n"
    catalogue = json.loads(output("points", "biffi-icon3000-r2", "--json"))
    assert {f"dv:{code}" for code in range(72)} <= {entry["source"] for entry in catalogue}


async def test_the_demo_takes_other_ports_and_its_line_moves_the_valve(from_wheel, tmp_path):
    with socket.socket() as taken:
        with contextlib.suppress(OSError):  # if another program has it, it is taken all the same
            taken.bind(("127.0.0.1", 4840))
            taken.listen()
        async with started(tmp_path, from_wheel, "demo") as demo:

            async def read_until(text):
                return (await asyncio.wait_for(demo.stdout.readuntil(text.encode()), 90)).decode()

            greeting = await read_until("Ctrl-C stops everything.")
            assert int(re.search(r"opc\.tcp://127\.0\.0\.1:(\d+)", greeting)[1]) != 4840
            await read_until("XV-101  position 82.1 %")
            paste = next(line for line in greeting.splitlines() if str(from_wheel) in line)
            assert await (await asyncio.create_subprocess_shell(paste, stdin=subprocess.DEVNULL)).wait() == 0
            port = int(re.search(r"mqtt://127\.0\.0\.1:(\d+)", greeting)[1])
            with await asyncio.to_thread(
                Recorder, port, "hart/demo/+/identity/profile", "hart/demo/XV-101/variables/position", version=4
            ) as seen:
                await seen.wait("hart/demo/XV-101/variables/position", lambda message: message.json["value"] < 80)
                await seen.value("hart/demo/FT-201/identity/profile", "abb-fsm4000")
            for pattern in (r"hart-ip://127\.0\.0\.1:(\d+)", r"Modbus TCP +127\.0\.0\.1:(\d+)"):
                socket.create_connection(("127.0.0.1", int(re.search(pattern, greeting)[1]))).close()
            page = re.search(r"http://127\.0\.0\.1:\d+/", greeting)[0]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"<html" in await asyncio.to_thread(lambda: direct.open(page, timeout=30).read())
            folder = os.path.dirname(re.search(r"\S+demo\.toml", greeting)[0])
            demo.send_signal(signal.SIGINT)
            assert (await demo.communicate())[1] == b""
            assert (demo.returncode, os.path.exists(folder)) == (0, False)
