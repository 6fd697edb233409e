"""A Sparkplug host that reads and writes through npm's sparkplug-payload, and holds the node to the rules."""

import fcntl
import json
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.virtual import until

FOLDER = Path(__file__).parent
STATE = "spBv1.0/STATE/scada"


class Tahu:
    def __init__(self):
        if not (shutil.which("node") and shutil.which("npm")):
            pytest.skip("Node.js is not installed")
        with (FOLDER / "package.json").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (FOLDER / "node_modules" / "sparkplug-payload").exists():
                install = ["npm", "install", "--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
                if subprocess.run(install, cwd=FOLDER, capture_output=True).returncode:
                    pytest.skip("npm cannot install sparkplug-payload")
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(["node", FOLDER / "tahu.js"], stdin=pipe, stdout=pipe, encoding="utf-8")

    def ask(self, **request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@dataclass
class Event:
    kind: str
    device: str | None
    payload: dict

    @property
    def metrics(self):
        return {metric["name"]: metric for metric in self.payload.get("metrics", [])}


class Host:
    def __init__(self, tahu, recorder):
        self.tahu, self.recorder = tahu, recorder
        self.aliases = {}
        self._events, self._read = [], 0
        self._seq = self._bd_seq = self._dead_bd_seq = None
        self._devices = {}

    def say(self, online, timestamp):
        self.recorder.publish(STATE, {"online": online, "timestamp": timestamp}, retain=True).wait_for_publish()

    def encode(self, *metrics, **payload):
        return bytes.fromhex(self.tahu.ask(encode={"metrics": metrics, **payload}))

    def command(self, *metrics, device="XV-101", retain=False, **payload):
        topic = f"spBv1.0/plant/DCMD/gw1/{device}"
        return self.recorder.publish(topic, self.encode(*metrics, **payload), retain=retain)

    def ask_for_rebirth(self):
        rebirth = self.encode({"name": "Node Control/Rebirth", "type": "Boolean", "value": True})
        self.recorder.publish("spBv1.0/plant/NCMD/gw1", rebirth, qos=0)

    def events(self, kind=None):
        messages = self.recorder.messages[self._read :]
        self._read += len(messages)
        for message in messages:
            namespace, _, verb, _, device = [*message.topic.split("/"), None, None, None, None][:5]
            if namespace == "spBv1.0" and verb.endswith(("BIRTH", "DATA", "DEATH")):
                event = Event(verb, device, self.tahu.ask(decode=message.payload.hex()))
                self._check(event, message)
                self._events.append(event)
        return [event for event in self._events if kind in (None, event.kind)]

    async def wait(self, kind, count=1):
        await until(lambda: len(self.events(kind)) >= count, step=0.005)
        return self.events(kind)[count - 1]

    def data(self, name, historical=False):
        events = self.events("DDATA") + self.events("NDATA")
        metrics = (metric for event in events for metric in event.payload["metrics"] if metric["name"] == name)
        return [metric for metric in metrics if metric.get("isHistorical", False) == historical]

    async def results(self, count):
        await until(lambda: len(self.data("result")) >= count, step=0.005)
        return [json.loads(metric["value"]) for metric in self.data("result")]

    def _check(self, event, message):
        payload = event.payload
        assert not message.retain
        assert message.qos == (event.kind == "NDEATH")
        if event.kind == "NDEATH":
            assert "seq" not in payload
            assert self._bd_seq in (None, event.metrics["bdSeq"]["value"])
            self._dead_bd_seq, self._bd_seq, self._seq = event.metrics["bdSeq"]["value"], None, None
            return
        assert payload["timestamp"] > 0
        assert all("timestamp" in metric for metric in payload.get("metrics", []))
        if event.kind == "NBIRTH":
            self._check_node_birth(event)
        assert self._seq is not None, f"{event.kind} came before NBIRTH"
        assert payload["seq"] == self._seq
        self._seq = (self._seq + 1) % 256
        if event.kind == "DBIRTH":
            assert event.device not in self._devices
            for metric in payload["metrics"]:
                if "alias" in metric:
                    owner = (event.device, metric["name"])
                    assert self.aliases.setdefault(metric["alias"], owner) == owner
            self._devices[event.device] = event.metrics
        elif event.kind == "DDEATH":
            del self._devices[event.device]
        elif event.kind == "DDATA":
            for metric in payload["metrics"]:
                if "alias" in metric:
                    assert not metric.get("name")
                    device, metric["name"] = self.aliases[metric["alias"]]
                    assert device == event.device
                assert self._devices[event.device][metric["name"]]["type"] == metric["type"]

    def _check_node_birth(self, event):
        bd_seq, rebirth = event.metrics["bdSeq"], event.metrics["Node Control/Rebirth"]
        assert bd_seq["type"] == "Int64"
        if self._bd_seq is not None:
            assert bd_seq["value"] == self._bd_seq
        elif self._dead_bd_seq is not None:
            assert bd_seq["value"] > self._dead_bd_seq
        assert (rebirth["value"], "alias" in rebirth) == (False, False)
        self._seq, self._bd_seq, self._devices, self.aliases = 0, bd_seq["value"], {}, {}
