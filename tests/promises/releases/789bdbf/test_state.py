"""Today's code opens the state directory that 789bdbf wrote. Expected values come from the files' raw rows."""

import asyncio
import contextlib
import json
import sqlite3
from datetime import UTC, datetime, timedelta

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from bridge.config import load_config
from bridge.hart.frame import Kind
from bridge.mqtt.sparkplug.schema import Payload
from bridge.service import offline_table
from bridge.sim.devices import make_device
from tests.promises.collectors.web import get
from tests.support.mosquitto import Recorder
from tests.support.opcua import node, status_name
from tests.support.plant import running
from tests.support.virtual import virtual_time

MINUTE = datetime(2026, 12, 21, 17, 3, tzinfo=UTC)
"""All of the state was written within it."""


def test_the_history_comes_back_to_a_trusted_client_with_its_old_password(cabinet, certificates):
    async def read(url, paths):
        client, own = Client(url, timeout=30), certificates["client"]
        client.application_uri = own.uri
        client.set_user("dcs")
        client.set_password("correct horse")
        # Pinned, so that a server which had made itself a new certificate would not be understood.
        server = str(certificates["server"].certificate)
        await client.set_security(SecurityPolicyBasic256Sha256, str(own.certificate), str(own.key), None, server)
        span = MINUTE, MINUTE + timedelta(minutes=1)
        async with client:
            return {
                path: list(map(sample, await node(client, path, "LV-1").read_raw_history(*span, return_bounds=False)))
                for path in paths
            }

    def sample(found: ua.DataValue):
        value = found.Value.Value if found.StatusCode.is_good() else status_name(found)
        return (found.SourceTimestamp - MINUTE) // timedelta(microseconds=1), value

    start = (35_887_020, "BadWaitingForInitialData")
    stop = (39_917_284, "BadNoCommunication"), (39_920_938, "BadShutdown")
    expected = {
        "variables/level": [start, (35_911_844, 3.25), (39_694_536, 4.5), (39_895_173, 5.75), *stop],
        "variables/state": [start, (35_911_844, 0), (39_794_512, 4), *stop],
        "variables/state/full": [start, (35_911_844, False), (39_794_512, True), *stop],
        "parameters/site": [start, (36_023_415, "NORTH"), (39_907_814, "SOUTH"), *stop],
    }
    assert asyncio.run(read(cabinet.serve().faces["opcua"].url, expected)) == expected


def test_each_certificate_is_listed_in_its_folder(cabinet):
    sections = cabinet.run("certificates", "list", cabinet.config).out.split("\n\n")
    listed = {text.split()[0]: [word for word in text.split() if "urn:" in word] for text in sections}
    assert listed == {
        "Server": ['"urn:test:server"'],
        "Trusted": ['"urn:test:client"'],
        "Authorities": ['"urn:test:authority"'],
        "Rejected": ['"urn:test:stranger"'],
    }


def test_the_unsent_changes_reach_the_broker_in_order(cabinet, mosquitto):
    with Recorder(mosquitto.port, "hart/gw1/+/history", qos=1) as seen:
        cabinet.serve()
        asyncio.run(seen.wait("hart/gw1/LV-1/history", lambda message: b"17:03:39.917Z" in message.payload))
    replayed = [
        (message.topic, path, reading["value"], reading.get("unit"), reading["quality"], reading["timestamp"])
        for message in seen.messages
        for path, reading in message.json["points"].items()
    ]
    topic = "hart/gw1/LV-1/history"
    assert replayed[:7] == [
        (topic, "variables/level", 4.5, "m", "Good", "2026-12-21T17:03:39.695Z"),
        (topic, "variables/state/full", True, None, "Good", "2026-12-21T17:03:39.795Z"),
        (topic, "variables/level", 5.75, "m", "Good", "2026-12-21T17:03:39.895Z"),
        (topic, "parameters/site", "SOUTH", None, "Good", "2026-12-21T17:03:39.908Z"),
        (topic, "parameters/site", "SOUTH", None, "BadNoCommunication", "2026-12-21T17:03:39.917Z"),
        (topic, "variables/level", 5.75, "m", "BadNoCommunication", "2026-12-21T17:03:39.917Z"),
        (topic, "variables/state/full", True, None, "BadNoCommunication", "2026-12-21T17:03:39.917Z"),
    ]


def test_sparkplug_replays_its_own_buffer_and_counts_its_births_on(cabinet, mosquitto):
    def historical(message):
        return [metric for metric in Payload.FromString(message.payload).metrics if metric.is_historical]

    data = "spBv1.0/plant/DDATA/gw1/LV-1"
    with Recorder(mosquitto.port, "spBv1.0/plant/NBIRTH/gw1", data) as seen:
        cabinet.serve()
        asyncio.run(seen.wait(data, lambda message: any(m.timestamp == 1797872619_917 for m in historical(message))))
    birth = {metric.name: metric for metric in Payload.FromString(seen.messages[0].payload).metrics}
    assert birth[b"bdSeq"].long_value == 1
    replayed = [metric for message in seen.on(data) for metric in historical(message)]
    assert [(m.name, getattr(m, m.WhichOneof("value")), m.timestamp) for m in replayed[:7]] == [
        (b"variables/level", 4.5, 1797872619_695),
        (b"variables/state/full", True, 1797872619_795),
        (b"variables/level", 5.75, 1797872619_895),
        (b"parameters/site", b"SOUTH", 1797872619_908),
        (b"parameters/site", b"SOUTH", 1797872619_917),
        (b"variables/level", 5.75, 1797872619_917),
        (b"variables/state/full", True, 1797872619_917),
    ]


def test_the_retained_topics_of_a_device_that_has_left_are_cleared(cabinet, mosquitto):
    with Recorder(mosquitto.port, "hart/gw1/TT-9/#", "hart/gw1/state") as seen:
        cabinet.serve()
        asyncio.run(seen.wait("hart/gw1/state", lambda message: message.json == {"state": "online"}))
    under = {
        "": "actions meta dynamic/pv link/online link/upload_progress status/device status/extended status/health",
        "identity/": "change_counter device_id device_revision device_type hardware_revision hart_revision "
        "long_address manual manufacturer manufacturer_id model profile software_revision",
        "status/device/": "cold_start configuration_changed current_fixed current_saturated malfunction "
        "more_status_available non_pv_out_of_limits pv_out_of_limits",
        "status/extended/": "critical_power_failure failure function_check maintenance_required out_of_specification "
        "variable_alert",
    }
    cleared = {f"hart/gw1/TT-9/{start}{end}": b"" for start, ends in under.items() for end in ends.split()}
    assert {message.topic: message.payload for message in seen.on("hart/gw1/TT-9/#")} == cleared


def test_the_stored_curve_is_on_the_page(cabinet):
    (curve,) = json.loads(get(cabinet.serve().faces["web"].url, "/page/devices/XV-101/curves")[2])["curves"]
    assert (curve["action"], curve["arguments"]) == ("read_pst_curve", {"curve": 1})
    assert curve["read_at"] == 1797872616.2895246
    header = ["2024-02-29T08:00:00", 23, 24, 31, 25, 400, 1, 0, 2.2, 2.2, 0.4, 10, 2, 1, 0]
    assert [field["value"] for field in curve["header"].values()] == header
    assert [(one["key"], one["unit"], one["x"]["values"], one["values"]) for one in curve["series"]] == [
        ("stroke", "s", list(range(51)), [0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.8, 2.0, 2.2] + [0] * 40),
        ("return", "s", list(range(1, 51)), [2.0, 1.8, 1.6, 1.4, 1.2, 1.0, 0.8, 0.6, 0.4, 0.2] + [0] * 40),
    ]


def test_devices_have_their_points_before_any_answers_and_the_discovered_one_is_among_them(cabinet):
    devices = asyncio.run(offline_table(load_config(cabinet.config))).devices
    assert {name: (points.loop, points.layout.profile.name) for name, points in devices.items()} == {
        "spare-0": ("spare", "generic"),
        "XV-101": ("valves", "biffi-icon3000-r2"),
        "XV-102": ("valves", "biffi-icon3000-r1"),
        "LV-1": ("valves", "acme-lv200"),
    }
    shape = devices["spare-0"].layout.shape
    assert (shape.hart_revision, shape.status_bytes, shape.variables) == (6, 9, (0, 1, 2, 3, 4, 5))


def test_the_store_gains_a_journal_and_loses_nothing(cabinet):
    def facts():
        with contextlib.closing(sqlite3.connect(cabinet.folder / "state/store.sqlite3")) as db:
            return {key for (key,) in db.execute("SELECT key FROM facts")}, dict(db.execute("SELECT * FROM versions"))

    keys, versions = facts()
    assert cabinet.run("changes", cabinet.config, "--json").json == []
    assert len(cabinet.run("inventory", cabinet.config, "--json").json) == 4
    assert facts() == (keys, versions) and "journal" not in versions
    cabinet.serve()
    assert cabinet.run("write", cabinet.config, "XV-102", "dead_band", "3.5", "--yes").status == 0
    cabinet.stop_service()
    (entry,) = cabinet.run("changes", cabinet.config, "--json").json
    assert (entry["device"], entry["new"], entry["origin"]) == ("XV-102", 3.5, "bridge")
    assert facts()[0] >= keys and facts()[1].keys() >= versions.keys() and facts()[1]["journal"] == 1


@virtual_time
async def test_stopping_a_revision_1_actuator_keeps_the_remembered_esd_and_interlock(folder):
    actuator = make_device("biffi-icon3000-r1", device_id=0x010001)
    actuator.commands = 0x28
    async with running(folder / "state", {"XV-102": actuator}) as plant:
        outcome = await plant.call("stop")
        sent = [frame.data.hex() for frame in plant.line.frames(Kind.REQUEST) if frame.command == 129]
    assert (outcome.status.name, sent) == ("Good", ["000000002c", "0000000028"]), outcome.message


def test_the_audit_command_prints_every_attempt(cabinet):
    anna, broker = "anna (engineer, opcua)", "mqtt://127.0.0.1:1883 (operator, mqtt)"
    refusal = "XV-101: open refused: the device is read-only. Set writable = true in the configuration."
    assert cabinet.run("audit", cabinet.config).out.splitlines() == [
        f"2026-12-21T17:03:36.196Z  {anna}  XV-102/variables/dead_band  1.0 -> 2.5  Good",
        f"2026-12-21T17:03:36.211Z  {anna}  XV-102/variables/esd_percent  50.0 -> 35  Good",
        f"2026-12-21T17:03:36.227Z  {anna}  XV-102/variables/fail_safe_action  3 -> 1  Good",
        f'2026-12-21T17:03:36.252Z  {anna}  XV-102/parameters/valve_tag  null -> "=Inlet, north"  Good',
        f'2026-12-21T17:03:36.289Z  {broker}  XV-101/actions/read_pst_curve  {{"curve": 1}}  Good',
        f"2026-12-21T17:03:36.300Z  {broker}  XV-101/actions/open  {{}}  BadNotWritable  {refusal}",
        f"2026-12-21T17:03:36.315Z  {broker}  XV-102/variables/commands/interlock_open  null -> true  Good",
        f'2026-12-21T17:03:36.339Z  {broker}  XV-102/actions/esd  {{"active": true}}  Good',
        f'2026-12-21T17:03:39.908Z  {anna}  LV-1/parameters/site  "NORTH" -> "SOUTH"  Good',
    ]
