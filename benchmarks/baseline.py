"""The plain way to do the job: a thread per port, round-robin Command 9, a node per point, publish on change.

`python -m benchmarks.baseline CONFIG` takes the bridge's configuration, and uses its topics and NodeIds. It has every
cheap advantage: TCP_NODELAY, reads of the exact length, no garbage collection of its nodes, and no properties on them.
It reads no parameters, keeps no history or audit trail, and sends a write without any check.
"""

import asyncio
import gc
import itertools
import json
import queue
import socket
import struct
import sys
import threading
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import paho.mqtt.client as paho
import serial
from asyncua import ua
from asyncua.server.server import Server
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.scenarios import PROFILE
from bridge.hart import timing
from bridge.hart.frame import Frame, FrameError, Kind, decode
from bridge.profiles.library import Library

LAYOUT = Library().layout_of(PROFILE)
VARIABLES = {code: points[0] for code, points in sorted(LAYOUT.variables.items()) if code < 244}
REQUESTS = [bytes(list(VARIABLES)[first : first + 8]) for first in range(0, len(VARIABLES), 8)]
FIRST_VALUES: dict[str, object] = {"float": 0.0, "bool": False, "string": ""}
CHARACTER = timing.character_time(1200)


def transact(port: serial.Serial, address: bytes, command: int, data: bytes = b"") -> bytes:
    """The reply's data, or nothing."""
    port.write(Frame(Kind.REQUEST, address, command, data).encode(5))
    while (delimiter := port.read(1)) == b"\xff":
        pass
    head = delimiter + port.read(len(address) + 2)
    try:
        return decode(head + port.read(head[-1] + 1)).data if head else b""
    except FrameError:
        return b""


class Script:
    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.root = f"hart/{config['gateway']['name']}"
        self.event_loop = asyncio.get_running_loop()
        self.server = Server()
        self.namespace = 0
        self.mqtt = paho.Client(CallbackAPIVersion.VERSION2)
        self.writes: dict[str, queue.SimpleQueue[tuple[str, bytes]]] = {}
        self.values: dict[str, object] = {}

    async def run(self) -> None:
        gc.disable()
        await self.server.init()
        self.server.set_endpoint(self.config["opcua"]["endpoint"])
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.namespace = await self.server.register_namespace("urn:hart-bridge")
        for loop in self.config["loops"]:
            self.writes |= dict.fromkeys([device["name"] for device in loop["devices"]], queue.SimpleQueue())
            for device in loop["devices"]:
                await self.add_nodes(device["name"])
        gc.freeze()
        gc.enable()
        await self.server.start()
        broker = urlsplit(self.config["mqtt"]["url"])
        self.mqtt.on_message = self.on_set
        self.mqtt.connect(broker.hostname, broker.port)
        connection = self.mqtt.socket()
        assert isinstance(connection, socket.socket)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.mqtt.subscribe(f"{self.root}/+/set/#")
        self.mqtt.publish(f"{self.root}/state", '{"state":"online"}', retain=True)
        self.mqtt.loop_start()
        for loop in self.config["loops"]:
            threading.Thread(target=self.poll, args=(loop,), daemon=True).start()
        await asyncio.Event().wait()

    async def add_nodes(self, name: str) -> None:
        """In folders, because asyncua's time to add a child grows with the number of its siblings."""
        nodes = {"": await self.server.nodes.objects.add_object(self.node(name), f"{self.namespace}:{name}")}
        for point in sorted(LAYOUT.points, key=lambda point: point.path):
            steps = point.path.split("/")
            for depth, step in enumerate(steps, 1):
                path, parent = "/".join(steps[:depth]), nodes["/".join(steps[: depth - 1])]
                ids = self.node(f"{name}/{path}"), f"{self.namespace}:{step}"
                if path == point.path:
                    nodes[path] = await parent.add_variable(*ids, FIRST_VALUES.get(point.type, 0))
                elif path not in nodes:
                    nodes[path] = await parent.add_object(*ids)

    def node(self, key: str) -> ua.NodeId:
        return ua.NodeId(ua.String(key), ua.Int16(self.namespace))

    def on_set(self, client: paho.Client, userdata: object, message: paho.MQTTMessage) -> None:
        name, _, path = message.topic.removeprefix(f"{self.root}/").partition("/set/")
        self.writes[name].put((name, struct.pack(">Bf", LAYOUT.by_path[path].variable, float(message.payload))))

    def poll(self, loop: dict[str, Any]) -> None:
        port = serial.Serial(loop["url"], 1200, timeout=3)
        time.sleep(timing.RT1_PRIMARY * CHARACTER)
        addresses = {}
        for device in loop["devices"]:
            identity = transact(port, bytes((device["address"],)), 0)
            addresses[device["name"]] = bytes((identity[1] & 0x3F, identity[2])) + identity[9:12]
            time.sleep(timing.RT2 * CHARACTER)
        for codes, name in itertools.cycle(itertools.product(REQUESTS, addresses)):
            while not self.writes[name].empty():
                target, data = self.writes[name].get()
                transact(port, addresses[target], 129, data)
                time.sleep(timing.RT2 * CHARACTER)
            self.publish(name, transact(port, addresses[name], 9, codes))
            time.sleep(timing.RT2 * CHARACTER)

    def publish(self, name: str, data: bytes) -> None:
        now, changes = datetime.now(UTC), []
        for start in range(1, len(data) - 7, 8):
            point = VARIABLES[data[start]]
            (value,) = struct.unpack_from(">f" if point.type == "float" else ">I", data, start + 3)
            for each, new in [(point, value), *((bit, bool(value & bit.mask)) for bit in LAYOUT.bits.get(point, ()))]:
                key = f"{name}/{each.path}"
                if new == new and self.values.get(key) != new:
                    self.values[key] = new
                    changes.append((key, new))
                    reading = {"value": new, "unit": each.unit, "quality": "Good", "timestamp": now.isoformat()}
                    self.mqtt.publish(f"{self.root}/{key}", json.dumps(reading), retain=True)
        if changes:
            asyncio.run_coroutine_threadsafe(self.update_nodes(changes), self.event_loop)

    async def update_nodes(self, changes: list[tuple[str, Any]]) -> None:
        for key, value in changes:
            await self.server.write_attribute_value(self.node(key), ua.DataValue(ua.Variant(value)))


async def main(file: Path) -> None:
    await Script(tomllib.loads(await asyncio.to_thread(file.read_text))).run()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
