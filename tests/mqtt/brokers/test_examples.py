"""The example configurations behind the limits that they are for, and what `check` says of a broker."""

import asyncio
import json
import re
import ssl
from pathlib import Path

import pytest

from bridge.cli import main
from bridge.config import load_config
from tests.mqtt.brokers.scene import KBIT, complaints, icon, scene
from tests.mqtt.rig import POSITION, XV, serving
from tests.mqtt.test_connection import certify
from tests.support import plant as plants
from tests.support.virtual import until, virtual_time

EXAMPLES = Path(__file__).parents[3] / "config"
PLANT = """
[gateway]
name = "gw1"
state_dir = "state"
[[loops]]
name = "loop1"
url = "/dev/ttyUSB0"
devices = [{ name = "XV-101", profile = "biffi-icon3000-r2" }, { name = "XV-102", address = 1, profile = "generic" }]
[mqtt]
url = "mqtt://127.0.0.1"
"""


def example(folder, name, url):
    text = re.sub(r"(?m)^url = \"mqtts.*", f'url = "{url}"', (EXAMPLES / name).read_text())
    (folder / name).write_text(text.replace("/var/lib/hart-bridge", "state"))
    return load_config(folder / name)


def check(folder, capsys, lines, plant=PLANT):
    (folder / "bridge.toml").write_text(plant + lines)
    status, shown = main(["check", "--json", str(folder / "bridge.toml")]), capsys.readouterr()
    return json.loads(shown.out) if status == 0 else (status, shown.err)


async def test_the_aws_example_keeps_within_its_limits(tmp_path, mosquitto, caplog):
    authority = certify(tmp_path, "ca")
    for name in ("broker", "client"):
        certify(tmp_path, name, authority)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.crt")
    context.load_cert_chain(tmp_path / "broker.crt", tmp_path / "broker.key")
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])
    context.verify_mode = ssl.CERT_REQUIRED
    for old, new in (
        ("ca.crt", "AmazonRootCA1.pem"),
        ("client.crt", "gw1.cert.pem"),
        ("client.key", "gw1.private.key"),
    ):
        (tmp_path / old).rename(tmp_path / new)
    limits = {"rate": 100, "packet_size": 128_000, "levels": 8, "subscribes": False}
    async with scene(tmp_path, icon(), ["XV-101", "XV-102"], mosquitto, context, **limits) as stage:
        async with serving(stage.bench, example(tmp_path, "aws-iot.toml", stage.url).mqtt):
            await stage.online()
            assert stage.rude.legs[0].transport.get_extra_info("ssl_object").selected_alpn_protocol()
            for value in range(300):
                stage.bench.put(POSITION, float(value))
            await until(lambda: stage.json_on(f"{XV}/readings")[-1]["points"].get(POSITION, {}).get("value") == 299)
        assert {path for message in stage.json_on(f"{XV}/readings") for path in message["points"]} == {*icon().by_path}
        assert stage.json_on(stage.json_on(f"{XV}/type")[0]["meta"]) == [icon().catalogue()]
        assert (stage.rude.dropped, stage.rude.hang_ups) == (0, 0)
    assert not complaints(caplog)


@virtual_time
async def test_the_cellular_example_moves_a_valve_at_24_kbit(tmp_path, caplog):
    config = example(tmp_path, "cellular.toml", "mqtt://127.0.0.1:1")
    valve = plants.running(tmp_path / "state", exclude=config.loops[0].devices[0].exclude)
    async with scene(tmp_path, uplink=24 * KBIT, delay=0.3) as stage, valve as plant:
        async with serving(plant.gateway, config.mqtt):
            for count, action in enumerate(["stop", "open"] * 5, 1):
                await asyncio.sleep(3)
                stage.broker.publish(f"{XV}/call/{action}")
                await until(lambda count=count: len(stage.on(f"{XV}/result")) == count, 10)
            await stage.online(60)
            await until(lambda: stage.json_on(f"{XV}/{POSITION}")[-1]["value"] > 99, 90, 1)
        assert {result["status"] for result in stage.json_on(f"{XV}/result")} == {"Good"}
        assert len(stage.rude.logins) == 1
        assert max(message.size for message in stage.rude.offered) <= 4096


@pytest.mark.parametrize(
    "lines",
    [
        'prefix = "a/b"',
        'messages = "device"\ncatalogue = "none"\ncommands = false',
        'plain = false\nsparkplug.group = "plant"',
    ],
)
def test_check_foretells_the_deepest_topic_the_largest_message_and_the_traffic(tmp_path, capsys, lines):
    @virtual_time
    async def observe():
        async with scene(tmp_path) as stage, plants.running(tmp_path / "state") as plant:
            async with serving(plant.gateway, load_config(tmp_path / "bridge.toml").mqtt):
                await asyncio.sleep(20)
            sent.extend(stage.rude.offered)

    [told], sent = check(tmp_path, capsys, lines, re.sub(r", \{ name = .XV-102.*\}", "", PLANT))["mqtt"], []
    observe()
    assert told["deepest_topic"]["levels"] == max(message.topic.count("/") + 1 for message in sent)
    assert told["largest_message"]["bytes"] == pytest.approx(max(message.size for message in sent), rel=0.15)
    assert told["bytes_a_month"]["quiet"] < told["bytes_a_month"]["busy"]


def test_the_bytes_of_an_idle_line_are_those_of_its_pings(tmp_path, capsys):
    lines = 'role = "operator"\n[[mqtt.report]]\npaths = "*"\nmin_interval = 86400'
    [told] = check(tmp_path, capsys, lines)["mqtt"]
    # Each second a ping, its answer and an acknowledgement, with 52 bytes of IP and TCP each.
    assert told["bytes_a_month"]["quiet"] == pytest.approx((2 + 2 + 3 * 52) * 86_400 * 30, rel=0.001)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("max_packet_size = 100_000", "mqtt.max_packet_size: hart/gw1/XV-101/meta needs 127,"),
        ('max_packet_size = 30_000\nplain = false\nsparkplug.group = "g"', "DBIRTH/gw1/XV-101 needs"),
        ('max_topic_levels = 8\nprefix = "a/b/c/d"', "mqtt.max_topic_levels: a/b/c/d/gw1/XV-101/"),
        ('max_rate = 10\n[[mqtt.report]]\npaths = "*"\nheartbeat = 30', "mqtt.max_rate: heartbeats"),
        ('topics = { XV-111 = "a" }', 'no such device (did you mean "XV-101"?)'),
        ('topics = { XV-101 = "a", XV-102 = "a/b" }', "belongs to XV-101"),
        ('topics = { XV-101 = "hart/gw1/XV-102/x" }', "belongs to XV-102"),
        ('topics = { XV-101 = "hart/gw1/state" }', "belongs to the gateway itself"),
        ('topics = { XV-101 = "hart" }', "holds the gateway's own topics"),
    ],
)
def test_check_refuses_what_cannot_be_met(tmp_path, capsys, lines, words):
    status, complaint = check(tmp_path, capsys, lines)
    assert status == 2 and words in complaint


def test_check_warns_of_a_rate_that_busy_values_would_pass(tmp_path, capsys):
    assert "max_rate allows it 1" in check(tmp_path, capsys, "max_rate = 1")["warnings"][0]


def test_check_counts_the_gateways_own_messages_before_any_device_is_discovered(tmp_path, capsys):
    plant = re.sub(r"devices = \[.*\]", "discover = true", PLANT)
    plain, sparkplug = check(tmp_path, capsys, 'sparkplug.group = "g"', plant)["mqtt"]
    assert (plain["largest_message"]["topic"], plain["each_connection"]["messages"]) == ("hart/gw1/info", 2)
    assert sparkplug["deepest_topic"] == {"topic": "spBv1.0/g/NBIRTH/gw1", "levels": 4}
