"""The demo: simulated devices, an embedded broker and the real service, in one process and on loopback."""

import asyncio
import errno
import json
import logging
import shlex
import socket
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from amqtt.broker import Broker
from rich.console import Console
from rich.live import Live
from rich.text import Text

from bridge.config import load_config
from bridge.core.documents import parameter_set
from bridge.core.face import StartError
from bridge.core.gateway import Gateway
from bridge.core.points.table import DevicePoints, PointTable
from bridge.core.records.journal.archive import Query
from bridge.core.records.journal.entries import CHANGES, Kind
from bridge.core.records.store import StoreError
from bridge.service import Service
from bridge.sim.devices import Device, Transmitter, make_device
from bridge.sim.devices.wear import wear
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort
from bridge.text import printable

HOST = "127.0.0.1"
GATEWAY = "demo"
DEVICES = {
    "XV-101": ("biffi-icon3000-r2", ("variables/position", "variables/torque")),
    "XV-102": ("biffi-icon3000-r1", ("variables/position", "variables/torque")),
    "XV-103": ("biffi-imvs2000", ("variables/position", "variables/pressure_1")),
    "FT-201": ("abb-fsm4000", ("variables/flow", "variables/totalizer_forward")),
    "PT-301": ("transmitter", ("dynamic/pv", "dynamic/sv")),
    "XV-104": ("biffi-icon3000-r2", ("tests/pst/stroke_time", "tests/pst/stroke_time_change")),
}
"""Each on a loop of its own, with the points that the terminal shows."""
WORN = "XV-104"
_WORN_SPEED = 8
"""Its line and its clock run so many times as fast."""

_FACES = """\
[gateway]
name = "{gateway}"
state_dir = "state"

[opcua]
endpoint = "opc.tcp://{host}:{opcua}"
security = "none"
anonymous_role = "service"

[mqtt]
url = "mqtt://{host}:{mqtt}"
version = "3.1.1"
role = "service"

[web]
listen = "{host}:{web}"

[hart_ip]
listen = "{host}:{hart_ip}"

[modbus]
listen = "{host}:{modbus}"
"""
_LOOP = """
[[loops]]
name = "loop{number}"
url = {url}
baud = {baud}

[[loops.devices]]
name = "{name}"
address = 0
profile = "{profile}"
writable = true
modbus_unit = {number}
"""


async def run_demo(folder: Path) -> None:
    """Until SIGINT or SIGTERM."""
    ports = {"opcua": _free_port(4840), "mqtt": _free_port(1883), "web": _free_port(8080)}
    ports |= {"hart_ip": _free_port(5094, also_udp=True), "modbus": _free_port(5020)}
    async with AsyncExitStack() as stack:
        text = _FACES.format(gateway=GATEWAY, host=HOST, **ports)
        for number, (name, (kind, _)) in enumerate(DEVICES.items(), 1):
            device = make_device(kind, device_id=number, tag=name)
            if isinstance(device, Transmitter):
                device.wander, kind = 0.02, "generic"
            speed = _WORN_SPEED if name == WORN else 1
            port = await stack.enter_async_context(PtyPort(Line([device], speed=speed)))
            text += _LOOP.format(number=number, url=json.dumps(port.url), baud=1200 * speed, name=name, profile=kind)
            if name == WORN:
                wear(device)
                (folder / "approved.json").write_text(_approved(device), encoding="utf-8")
                text += 'approved = "approved.json"\n'
        file = folder / "demo.toml"
        file.write_text(text, encoding="utf-8")
        service = Service(load_config(file))
        service.handle_signals()
        stack.push_async_callback(_stop_broker, await _start_broker(ports["mqtt"]))
        display = asyncio.create_task(_show(service, _greeting(file, **ports)))
        display.add_done_callback(lambda task: service.stop())
        try:
            await service.run()
        finally:
            display.cancel()
            with suppress(asyncio.CancelledError):
                await display


def _approved(device: Device) -> str:
    profile = device.profile
    values = {point.path: device[point.path] for point in profile.points if point.restore}
    rows = [{"path": path, "value": value} for path, value in ({"identity/profile": profile.name} | values).items()]
    return json.dumps({"format": parameter_set.FORMAT, "kind": parameter_set.KIND, "points": rows}, indent=2)


def _free_port(usual: int, also_udp: bool = False) -> int:
    while True:
        with socket.socket() as probe, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((HOST, usual))
                if also_udp:
                    datagrams.bind(probe.getsockname())
                return int(probe.getsockname()[1])
            except OSError as error:
                if not usual and error.errno != errno.EADDRINUSE:
                    raise
                usual = 0


async def _start_broker(port: int) -> Broker:
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except Exception as error:  # amqtt wraps what the socket raises
        raise StartError(f"the demo's broker cannot listen on port {port}: {error.__cause__ or error}") from None
    return broker


async def _stop_broker(broker: Broker) -> None:
    with suppress(TimeoutError):
        await asyncio.wait_for(broker.shutdown(), 2)


def _greeting(file: Path, opcua: int, mqtt: int, web: int, hart_ip: int, modbus: int) -> str:
    program = Path(sys.executable).with_name("hart-bridge")
    move = [str(program) if program.exists() else program.name, "call", str(file), "XV-101", "set_position"]
    return f"""\
Six simulated devices, each on a loop of its own, behind the real bridge.

  Status page  http://{HOST}:{web}/
  OPC UA       opc.tcp://{HOST}:{opcua}  (no security; see Objects/DeviceSet)
  MQTT         mqtt://{HOST}:{mqtt}  (topics under hart/{GATEWAY}/)
  HART-IP      hart-ip://{HOST}:{hart_ip}  (TCP and UDP; only reads)
  Modbus TCP   {HOST}:{modbus}  (units 1 to {len(DEVICES)}; the PV is in registers 0 and 1)

To move the valve XV-101 to 25 %, paste this into another terminal:

  {shlex.join(move)} position=25 --yes

or, if you have Mosquitto's clients:

  mosquitto_pub -h {HOST} -p {mqtt} -t hart/{GATEWAY}/XV-101/call/set_position -m '{{"position": 25}}'

The loops run at 1200 baud, but time passes {_WORN_SPEED} times as fast for {WORN}. That valve tests itself
and slowly sticks, and a technician is on the way to its panel. Within two minutes,
both show below and on its page.

Ctrl-C stops everything.
"""


async def _show(service: Service, greeting: str) -> None:
    await service.ready.wait()
    print(greeting, flush=True)
    console, gateway = Console(), service.gateway
    if console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(Text("\n".join(await _screen(gateway)), no_wrap=True), refresh=True)
                await asyncio.sleep(0.5)
    shown: list[str] = []
    while True:
        lines = await _screen(gateway)
        for line in (line for line in lines if line not in shown):
            print(line, flush=True)
        shown = lines
        await asyncio.sleep(2)


async def _screen(gateway: Gateway) -> list[str]:
    """The values, and the journal's latest changes and warnings."""
    entries = []
    with suppress(StoreError):
        entries = await gateway.journal.archive.listed(Query(kinds=(*CHANGES, Kind.WARNING), newest_first=True), 5)
    news = (printable(f"journal: {entry.device}: {entry.message}") for entry in reversed(entries))
    return [*_lines(gateway.table), *news]


def _lines(table: PointTable) -> list[str]:
    return [
        f"{name}  " + "".join(_cell(table.devices[name], path).ljust(29) + " " for path in paths).rstrip()
        for name, (_, paths) in DEVICES.items()
    ]


def _cell(device: DevicePoints, path: str) -> str:
    value, quality, _, unit = device[path]
    label = path.rpartition("/")[2].replace("_", " ")
    return f"{label} {value:.6g} {unit or ''}" if quality.is_good else f"{label} ({quality.name}) "
