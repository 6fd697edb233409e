"""How soon the HART-IP and Modbus servers answer. As a program, this is their baseline: a server that echoes."""

import asyncio
import contextlib
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.analysis import Figures, spread
from benchmarks.processes import BenchmarkError, Process, free_port, wait_for
from benchmarks.scenarios import BRIDGE
from bridge.hart.frame import Frame, Kind, Master
from bridge.hart.hartip import Message, MessageId, MessageType, initiate_body
from bridge.sim.devices import make_device

REQUESTS, _PAUSE = 1000, 0.01
_HOST, _VALVE, _VALVES = "127.0.0.1", "biffi-icon3000-r2", 4
_PROGRAM = sys.executable, "-c", "import sys; from bridge.cli import main; sys.exit(main(sys.argv[1:]))"
_INITIATE = Message(MessageType.REQUEST, MessageId.INITIATE, 0, initiate_body(Master.PRIMARY, 600_000)).encode()
_REGISTERS = bytes.fromhex("0001 0000 0006 01 03 0000 000D")
_CODE_AT = 16


def _asking(command: int, data: bytes = b"") -> Callable[[int], bytes]:
    frame = Frame(Kind.REQUEST, make_device(_VALVE, address=0).long_address, command, data).encode()
    return lambda sequence: Message(MessageType.REQUEST, MessageId.FRAME, sequence & 0xFFFF, frame).encode()


@contextlib.contextmanager
def _serving(folder: Path, subject: str, hart_ip: int, modbus: int) -> Iterator[Process]:
    if subject != BRIDGE:
        with Process.python(folder, "echo", "sharing", hart_ip, modbus) as echo:
            yield echo
        return
    line, config = free_port(), folder / "bridge.toml"
    devices = (f'[[loops.devices]]\nname = "XV-{n}"\naddress = {n}\nmodbus_unit = {n + 1}\n' for n in range(_VALVES))
    config.write_text(
        f'[gateway]\nname = "bench"\nstate_dir = "state"\n[hart_ip]\nlisten = "{_HOST}:{hart_ip}"\n'
        f'[modbus]\nlisten = "{_HOST}:{modbus}"\n[[loops]]\nname = "loop"\nurl = "socket://{_HOST}:{line}"\n'
        + "".join(devices)
    )
    valves = (f"{_VALVE}@{n}" for n in range(_VALVES))
    with (
        Process(folder, "plant", *_PROGRAM, "simulate", *valves, "--tcp", line),
        Process(folder, "bridge", *_PROGRAM, "run", config) as bridge,
    ):
        yield bridge


def _connect(port: int, kind: socket.SocketKind, greeting: bytes) -> socket.socket | None:
    connection = socket.socket(type=kind)
    connection.settimeout(2)
    try:
        connection.connect((_HOST, port))
        connection.sendall(greeting)
        connection.recv(2048)
    except OSError:
        connection.close()
        return None
    return connection


def _flood(connection: socket.socket, over: threading.Event) -> None:
    """Reads that the cache does not have, a thousand at a time."""
    requests = b"".join(_asking(54, bytes((code,)))(code) for code in range(50)) * 20
    with contextlib.suppress(OSError):
        while not over.is_set():
            connection.sendall(requests)
            owed = len(requests)
            while owed > 0 and not over.is_set():
                owed -= len(connection.recv(65_536))


def time_answers(subject: str, count: int, folder: Path) -> Figures:
    hart_ip, modbus, read_pv, figures = free_port(), free_port(), _asking(1), {}
    with _serving(folder, subject, hart_ip, modbus) as server, contextlib.ExitStack() as stack:

        def connect(port: int, kind: socket.SocketKind, greeting: bytes) -> socket.socket:
            return stack.enter_context(wait_for("a connection", lambda: _connect(port, kind, greeting), 30))

        def has_pv() -> bool | None:
            tcp.sendall(read_pv(0))
            with contextlib.suppress(TimeoutError):
                return tcp.recv(2048)[_CODE_AT:][:1] == b"\0" or subject != BRIDGE or None
            return None

        def measure(name: str, connection: socket.socket, request: Callable[[int], bytes]) -> None:
            seconds = []
            for number in range(1, count + 1):
                time.sleep(_PAUSE)
                data, began = request(number), time.perf_counter()
                connection.sendall(data)
                answer = connection.recv(2048)
                seconds.append(time.perf_counter() - began)
                if subject == BRIDGE and request is read_pv and answer[_CODE_AT]:
                    raise BenchmarkError(f"a reading did not come from the cache, but as code {answer[_CODE_AT]}")
            figures.update(spread(name, seconds))

        tcp, over = connect(hart_ip, socket.SOCK_STREAM, _INITIATE), threading.Event()
        wait_for("the first reading", has_pv, 60)
        time.sleep(30 * (subject == BRIDGE))
        measure("tcp", tcp, read_pv)
        measure("udp", connect(hart_ip, socket.SOCK_DGRAM, _INITIATE), read_pv)
        measure("modbus", connect(modbus, socket.SOCK_STREAM, _REGISTERS), lambda _: _REGISTERS)
        threading.Thread(target=_flood, args=(connect(hart_ip, socket.SOCK_STREAM, _INITIATE), over)).start()
        stack.callback(over.set)
        measure("flooded", tcp, read_pv)
        server.check()
    return figures


class _Echo(asyncio.Protocol, asyncio.DatagramProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.transport.write(data)  # type: ignore[attr-defined]

    def datagram_received(self, data: bytes, addr: object) -> None:
        self.transport.sendto(data, addr)  # type: ignore[attr-defined]


async def _echo(ports: list[int]) -> None:
    loop = asyncio.get_running_loop()
    await loop.create_datagram_endpoint(_Echo, (_HOST, ports[0]))
    servers = [await loop.create_server(_Echo, _HOST, port) for port in ports]
    await servers[0].serve_forever()


if __name__ == "__main__":
    asyncio.run(_echo([int(port) for port in sys.argv[1:]]))
