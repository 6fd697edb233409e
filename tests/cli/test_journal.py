"""The journal through the real service, Mosquitto, an OPC UA client and the command line."""

import asyncio
import csv
import io
import json
import time
from datetime import UTC, datetime
from html.parser import HTMLParser

import pytest
from asyncua import Client, ua

from bridge.core.documents.times import parse_time
from bridge.core.points.quality import Status
from tests.opcua.services.test_event_history import of_type, pages
from tests.support.cabinet import device
from tests.support.mosquitto import Mosquitto, Recorder, free_port
from tests.support.virtual import until

TRAVEL, PERIOD, TAG = "parameters/pst_travel", "parameters/pst_period", "parameters/valve_tag"
SCRIPT = "=1+1<script>alert(1)</script>"
FACES = """
[mqtt]
url = "{url}"
reconnect_max = 0.1
buffer = {{ replay_delay = 1 }}
[opcua]
endpoint = "opc.tcp://127.0.0.1:{port}"
security = "none"
anonymous_role = "viewer"
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        assert not {"src", "href"} & dict(attributes).keys()
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data + " "


def served(cabinet):
    """The device's points, once all its settings are in the journal."""
    gateway = cabinet.serve().gateway
    cabinet.wait(until(lambda: (watch := gateway.keeper.assets["XV-101"].watch) and watch.has_read_all))
    return gateway.table.devices["XV-101"]


def test_a_sticking_valve_and_a_technician_are_told_once_through_a_restart_and_an_outage(cabinet):
    valve, port = device(long_tag=SCRIPT), free_port()
    valve.position = 100.0
    valve.set_friction(0.1)
    keys = f'collect = ["pst"]\ninclude = ["identity", "range", "tests", "variables/status_1", "{PERIOD}", "{TAG}"]'
    cabinet.configure(valve, keys=keys + "\nrates = { fast = 0.05, sweep = 0.5 }")
    broker = cabinet.enter_context(Mosquitto(cabinet.folder))
    cabinet.config.write_text(cabinet.config.read_text() + FACES.format(url=broker.url, port=port))
    seen = cabinet.enter_context(Recorder(broker.port, "hart/gw1/XV-101/events", qos=1))
    points = served(cabinet)
    cabinet.wait(until(lambda: len(seen.messages) == 2))

    broker.kill()
    cabinet.do(valve.change_at_panel, PERIOD, 60)
    cabinet.do(valve.set_friction, 1.5)
    cabinet.do(lambda: (valve.test_itself(), valve.run(60)))
    cabinet.wait(until(lambda: points["tests/pst/warning"].value and points[PERIOD].value == 60))
    cabinet.stop_service()
    cabinet.do(valve.__setitem__, TAG, "<img src=x>")
    points = served(cabinet)
    broker.start()
    cabinet.wait(until(lambda: len(seen.messages) >= 6 and points["tests/pst/warning"][:2] == (True, Status.Good)))

    async def history():
        async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=30) as client:
            fields, where = ("EventId", "Kind", "NewValue", "Entry"), of_type(ua.ObjectIds.SystemEventType)
            return [event for page in await pages(client, fields=fields, where=where) for event in page]

    events = [event for event in asyncio.run(history()) if event["Entry"]]
    cabinet.stop_service()
    journal = cabinet.run("changes", cabinet.config, "--kind", "all", "--json").json
    assert [message.json for message in seen.messages] == journal == [json.loads(event["Entry"]) for event in events]
    assert [event["EventId"].hex() for event in events] == [entry["id"] for entry in journal]
    assert sorted(entry["kind"] for entry in journal) == ["baseline", "setting", "setting", "test", "test", "warning"]
    changed = cabinet.run("changes", cabinet.config, "--device", "xv-101", "--since", "1h", "--json").json
    assert [(entry["path"], entry["new"], entry["away"]) for entry in changed] == [
        (PERIOD, 60, False),
        (TAG, "<img src=x>", True),
    ]

    page = Page(cabinet.on_device("report").out)
    assert not {"script", "img", "link"} & set(page.tags) and page.tags.count("svg") == 4
    for text in (
        SCRIPT,
        "<img src=x>",
        "▲ Warning",
        "raised",
        "PST Period",
        "elsewhere, perhaps while away",
        "no certificate",
    ):
        assert page.text.count(text) == 1, text
    later = Page(cabinet.on_device("report", "--since", datetime.now(UTC).isoformat()).out)
    assert "No test was collected" in later.text and "PST Period" not in later.text


def test_the_settings_of_an_earlier_time_go_onto_a_replacement(cabinet):
    valve = cabinet.configure(keys=f'writable = true\ninclude = ["identity", "{TRAVEL}", "{PERIOD}"]')
    assert cabinet.on_device("export", "--at", "now").status == 1
    for value in (15, 20):
        before = datetime.now(UTC).isoformat()
        assert cabinet.on_device("write", TRAVEL, value, "--yes").status == 0
    made = cabinet.on_device("export", "--at", before, "-o", "then.csv")
    assert made.status == 0 and "the journal has no value for" in made.err
    valve.device_id, valve[TRAVEL] = 7, 5
    assert cabinet.on_device("restore", "then.csv", "--yes").status == 0
    assert valve[TRAVEL] == 15
    told = [(e["kind"], e["old"], e["new"], e["origin"]) for e in cabinet.run("changes", cabinet.config, "--json").json]
    assert told == [
        ("setting", 10, 15, "bridge"),
        ("setting", 15, 20, "bridge"),
        ("replaced", "377E010000", "377E000007", "replacement"),
        ("setting", 20, 5, "replacement"),
        ("setting", 5, 15, "bridge"),
    ]
    assert "PST Travel changed from 10 % to 15 %, by " in cabinet.run("changes", cabinet.config).out


def test_the_inventory_has_health_only_from_the_service_and_its_text_stays_text(cabinet):
    cabinet.configure(device(tag="0042", long_tag="=cmd|x\x1b[2J"), keys='include = ["identity", "range"]')
    (unknown,) = cabinet.run("inventory", cabinet.config, "--json").json
    assert (unknown["device"], unknown["model"]) == ("XV-101", None) and not cabinet.state_dir.exists()
    served(cabinet)
    (live,) = cabinet.run("inventory", cabinet.config, "--json").json
    expected = {"manufacturer": "Biffi", "model": "ICON3000v2", "device_revision": 2, "device_id": 0x010000}
    expected |= {"tag": "0042", "range_upper": 100, "range_unit": "%", "health": "normal", "last_change": None}
    assert live.items() >= expected.items()
    cabinet.stop_service()
    assert cabinet.run("inventory", cabinet.config, "--json").json == [live | {"online": None, "health": None}]
    (row,) = csv.DictReader(io.StringIO(cabinet.run("inventory", cabinet.config, "--csv").out))
    assert (row["tag"], row["long_tag"], row["long_address"]) == ("'0042", "'=cmd|x\\x1b[2J", "'377E010000")
    assert "0 to 100 %" in cabinet.run("inventory", cabinet.config).out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('approved = "none.csv"', "loops[0].devices[0].approved: "),
        ('collect = ["pts"]', 'there is no test or log "pts" (did you mean "pst"?)'),
        ('collect = "yes"', "must be true, false or a list"),
        ("limits = { stroke_tme = 5 }", 'did you mean "stroke_time"'),
        ("test_days = { pst = 0 }", "test_days.pst"),
        ("select_curves = true", "needs writable = true"),
        ('profile = "biffi-imvs2000"\ntest_days = { pst = 30 }', "only with select_curves = true"),
        ("[journal]\nlimits = { torque = 5 }", 'journal.limits: there is no figure "torque"'),
    ],
)
def test_check_names_what_is_wrong(cabinet, keys, message):
    cabinet.configure(keys=keys)
    result = cabinet.run("check", cabinet.config)
    assert result.status == 2 and message in result.err


def test_times_are_local_unless_they_have_a_zone_and_a_date_is_a_whole_day(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        found = [parse_time(text) for text in ("1970-01-02", "1970-01-02 01:00", "1970-01-02t00:00z")]
        assert [*found, parse_time("1970-01-02", is_end=True)] == [82_800, 86_400, 86_400, 169_199.999]
    time.tzset()
    assert time.time() - parse_time("1.5 h") == pytest.approx(5400, abs=60)
    for text in ("", "yesterday", "01/02/2026", "2026-02-30", "7"):
        with pytest.raises(ValueError, match="is not a time"):
            parse_time(text)
