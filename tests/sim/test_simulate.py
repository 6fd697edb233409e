"""The `simulate` command, as a process, and its console."""

import os
import signal
import socket
import subprocess
import sys
import tomllib

import pytest

from bridge.hart.frame import Frame, Kind
from bridge.profiles.library import Library
from bridge.sim.devices import make_device
from bridge.sim.devices.bench import make_loop
from bridge.sim.devices.console import obey, trace_line
from bridge.sim.devices.wear import wear

COMMAND_0 = bytes.fromhex("FFFFFFFFFF 02 80 00 00 82")
PROGRAM = """
import argparse
from bridge.cli import simulate
parser = argparse.ArgumentParser()
simulate.add_parser(parser.add_subparsers())
args = parser.parse_args()
raise SystemExit(args.run(args))
"""


@pytest.fixture
def simulate():
    started = []

    def start(*arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen([sys.executable, "-c", PROGRAM, "simulate", *arguments], text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_it_serves_a_pseudo_terminal_beyond_the_end_of_its_input(simulate, tmp_path):
    link = tmp_path / "loop"
    process = simulate("--link", str(link), "--speed", "8", "--trace")
    assert process.stdout.readline() == f"{link}\n"
    snippet = "".join(iter(process.stdout.readline, '# Type "help" to steer the devices. Ctrl-C stops them.\n'))
    (loop,) = tomllib.loads(snippet)["loops"]
    assert (loop["url"], loop["baud"], [device["address"] for device in loop["devices"]]) == (str(link), 9600, [0, 1])
    process.stdin.write("get 0 variables/position\n")
    process.stdin.close()
    assert process.stdout.readline() == "variables/position = 82.1\n"
    port, reply = os.open(link, os.O_RDWR | os.O_NOCTTY), b""
    os.write(port, COMMAND_0)
    while len(reply) < 14:
        reply += os.read(port, 64)
    os.close(port)
    assert reply[:14] == bytes.fromhex("FFFFFFFFFF 06 80 00 18 00 08 FE B77E")
    assert process.stdout.readline().endswith("02 80 00 00 82\n")
    process.send_signal(signal.SIGTERM)
    assert (process.wait(60), process.stderr.read(), link.is_symlink()) == (0, "", False)


def test_it_serves_hart_ip_until_ctrl_c(simulate):
    process = simulate("abb-fsm4000", "--hart-ip", "0")
    scheme, _, port = process.stdout.readline().rpartition(":")
    assert scheme == "hart-ip://127.0.0.1"
    with socket.create_connection(("127.0.0.1", int(port)), 60) as client:
        client.sendall(bytes.fromhex("01 00 00 00 0001 000D 01 00007530"))
        assert client.recv(4) == bytes.fromhex("01 01 00 00")
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), process.stderr.read()) == (0, "")


def test_a_port_in_use_is_a_start_error(simulate):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        process = simulate("transmitter", "--tcp", str(taken.getsockname()[1]))
        assert process.wait(60) == 1
    assert "StartError: the simulator cannot serve on port" in process.stderr.read()


def test_a_device_without_an_address_gets_a_free_one():
    assert [d.address for d in make_loop(["transmitter", "abb-fsm4000@0", "transmitter"], Library())] == [1, 0, 2]


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        (["icon"], "choose from abb-fsm4000"),
        (["transmitter@x"], "must be a number"),
        (["transmitter@1", "abb-fsm4000@1"], "two devices"),
        (["abb-fsm4000@16"], "0 to 15"),
        (["transmitter"] * 65, "do not fit"),
    ],
)
def test_a_bad_loop_is_refused_with_the_reason(specs, message):
    with pytest.raises(ValueError, match=message):
        make_loop(specs, Library())


def test_the_console_steers_a_device():
    device = make_device("biffi-icon3000-r2")
    for line in ("set 0 variables/position 40", "set 0 identity/tag 101", "alarm 0 dv:6.0", "restart 0", "silence 0"):
        assert not obey([device], line).startswith("error")
    assert (device.position, device["identity/tag"], device["48:0.0"], device.silent) == (40, "101", True, True)
    assert device.cold_start
    assert "parameters/password = (secret)" in obey([device], "points 0")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("jump 0", "the commands are"),
        ("get 7 dynamic/pv", "no device has the address 7"),
        ("get 0 variables/positon", "did you mean variables/position?"),
        ("set 0 variables/position high", "takes a value of type float"),
        ("set 0 variables/position 1e99", "does not fit"),
        ("set 0 link/online true", "cannot be set"),
        ("alarm 0 variables/position", "is not a bit"),
        ('get 0 "', "quotation"),
    ],
)
def test_a_mistake_at_the_console_is_explained(line, message):
    device = make_device("biffi-icon3000-r2")
    assert message in obey([device], line)
    assert device.position == 82.1


def test_the_trace_masks_passwords_and_nothing_else():
    device = make_device("biffi-icon3000-r2")

    def trace(kind, command, data):
        return trace_line([device], Frame(kind, device.long_address, command, data))

    assert trace(Kind.REQUEST, 145, b"\0service1").endswith("91 09 00" + " **" * 9)
    assert trace(Kind.REPLY, 146, b"\x041234").endswith("04" + " **" * 5)
    assert "*" not in trace(Kind.REQUEST, 145, b"\x01ABCDEFGH")


@pytest.mark.parametrize("after", [b"", b"\x99"])
def test_the_trace_masks_a_password_inside_command_77(after):
    device = make_device("biffi-icon3000-r2")
    inner = Frame(Kind.REQUEST, device.long_address, 145, b"\0service1").encode()[:-1]
    line = trace_line([device], Frame(Kind.REQUEST, b"\0", 77, b"\0\1\5" + inner + after))
    assert line.endswith("91 09 00" + " **" * (9 + len(after)))


@pytest.mark.parametrize("arguments", [("--gateway", "wireless"), ("--hart-ip", "0", "--fifo", "8")])
def test_options_of_the_other_kind_of_link_are_refused(simulate, arguments):
    process = simulate(*arguments)
    assert process.wait() and "--hart-ip" in process.stderr.read()


def test_a_worn_valve_tests_itself_sticks_and_is_visited():
    valve = make_device("biffi-icon3000-r2")
    wear(valve)
    valve.advance(0)
    valve.advance(400)
    assert len(valve.history.psts.recent) == 1 + 3 and valve.stroke_time == pytest.approx(20 * 1.05**3)
    assert (valve["variables/dead_band"], valve.change_counter) == (2, 1)
    assert obey([valve], "stick 0 off") == "as good as new" and valve.stroke_time == pytest.approx(20)
    assert obey([make_device("transmitter")], "test 0").startswith("error: ")
