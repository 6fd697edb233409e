"""Runs the real process through many transactions, and watches its memory and descriptors. See `--help`."""

import argparse
import asyncio
import contextlib
import logging
import os
import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from bridge.sim.devices import make_device
from bridge.sim.hartip_server import HartIpServer
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort
from tests.faults import asks
from tests.faults.clients import MqttClient, OpcUaClient
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.process import BridgeProcess

SAMPLES = 10
MAX_GROWTH_MB = 3.0
"""Over the second half of the run. The first fills the caches and the queues."""
BUSY_LOOPS = 24
"""Each has one transmitter whose PV is read 100 times a second. They make most of the transactions."""
KINDS = {"XV": "biffi-icon3000-r2", "FT": "abb-fsm4000", "ZV": "biffi-imvs2000", "PT": "transmitter"}
SHOWN = {"XV-101": "variables/position", "FT-101": "dynamic/pv"}

HEAD = """
[gateway]
name = "gw1"
state_dir = "state"
audit_megabytes = 1
[opcua]
endpoint = "opc.tcp://127.0.0.1:{port}"
security = "none"
anonymous_role = "operator"
history = {{ max_megabytes = 2, flush_seconds = 2 }}
[mqtt]
url = "{broker}"
role = "engineer"
"""
BUSY_LOOP = """
[[loops]]
name = "busy{number}"
url = "{url}"
[[loops.devices]]
name = "PT-2{number:02}"
include = ["dynamic/pv"]
rates = {{ "dynamic/pv" = 0.01 }}
"""


class Sample(NamedTuple):
    transactions: int
    seconds: float
    megabytes: float
    descriptors: int
    threads: int


class Counted:
    def __init__(self, device, counts):
        self._device, self._counts = device, counts

    def __getattr__(self, name):
        return getattr(self._device, name)

    def respond(self, request, now):
        reply = self._device.respond(request, now)
        self._counts["transactions"] += reply is not None
        return reply


def _loop(number, url, keys):
    lines = ["[[loops]]", f'name = "loop{number}"', f'url = "{url}"', keys]
    for address, (prefix, kind) in enumerate(KINDS.items()):
        lines += ["[[loops.devices]]", f'name = "{prefix}-10{number}"', f"address = {address}", "writable = true"]
        lines += [f'profile = "{kind}"'] * (kind != "transmitter")
    return "\n".join([*lines, ""])


def _sample(pid, counts, started):
    status = Path(f"/proc/{pid}/status").read_text()
    kilobytes, threads = (int(re.search(rf"{key}:\s*(\d+)", status)[1]) for key in ("VmRSS", "Threads"))
    descriptors = len(os.listdir(f"/proc/{pid}/fd"))
    return Sample(counts["transactions"], time.monotonic() - started, kilobytes / 1000, descriptors, threads)


def is_flat(samples):
    """A descriptor or two may be open for a moment, such as the audit trail's."""
    half = samples[len(samples) // 2 - 1 :]
    return half[-1].megabytes - half[0].megabytes <= MAX_GROWTH_MB and half[-1].descriptors - half[0].descriptors <= 2


async def soak(folder, transactions, counts):
    """Yields samples. Meanwhile clients come and go, give commands, and now and then the file is reloaded."""

    def devices():
        return [Counted(make_device(kind, address=address), counts) for address, kind in enumerate(KINDS.values())]

    async with contextlib.AsyncExitStack() as exits:
        broker, port = exits.enter_context(Mosquitto(folder)), free_port()
        modem = await exits.enter_async_context(PtyPort(Line(devices(), speed=32, bunch_ms=5)))
        text = HEAD.format(port=port, broker=broker.url) + _loop(0, modem.url, "baud = 38400\nlatency_ms = 200")
        server = await exits.enter_async_context(HartIpServer(devices()))
        text += _loop(1, server.url, "rates = { fast = 0.5, normal = 2, slow = 10, sweep = 30 }")
        for number in range(BUSY_LOOPS):
            server = await exits.enter_async_context(HartIpServer([Counted(make_device("transmitter"), counts)]))
            text += BUSY_LOOP.format(number=number, url=server.url)
        (folder / "bridge.toml").write_text(text)
        bridge = await exits.enter_context(BridgeProcess(folder / "bridge.toml")).ready()
        mqtt, started = MqttClient(broker.port, SHOWN, "hart/gw1/XV-101/result"), time.monotonic()
        exits.callback(mqtt.recorder.close)
        for step in range(1, SAMPLES + 1):
            while counts["transactions"] < transactions * step / SAMPLES:
                assert bridge.is_running, "\n".join(bridge.log)
                opcua = OpcUaClient(f"opc.tcp://127.0.0.1:{port}", SHOWN)
                await opcua.connect()
                counts["OPC UA sessions"] += 1
                for _ in range(5):
                    counts[f"commands {await opcua.send(asks.position())}"] += 1
                    counts[f"commands {await mqtt.send(asks.position())}"] += 1
                    await asyncio.sleep(0.5)
                await opcua.close()
            await asyncio.sleep(0.2)
            yield _sample(bridge.pid, counts, started)
            await bridge.reload()
        assert await bridge.stop() == 0


async def _main(transactions):
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    samples, counts = [], Counter()
    print("transactions  seconds  resident MB  descriptors  threads")
    with tempfile.TemporaryDirectory(prefix="hart-soak-") as folder:
        async for sample in soak(Path(folder), transactions, counts):
            samples.append(sample)
            print("{:12}  {:7.0f}  {:11.1f}  {:11}  {:7}".format(*sample), flush=True)
    print(", ".join(f"{count} {what}" for what, count in counts.items()))
    print("flat" if is_flat(samples) else "NOT flat")
    return not is_flat(samples)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Soaks the real process. It fails if memory or descriptors grow.")
    parser.add_argument("--transactions", type=int, default=1_000_000)
    sys.exit(asyncio.run(_main(parser.parse_args().transactions)))
