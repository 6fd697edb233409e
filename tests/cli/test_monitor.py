import asyncio
import json
from dataclasses import replace
from random import Random
from types import SimpleNamespace

from bridge.commissioning.dissect import Roster
from bridge.control import traffic
from bridge.control.client import Client
from bridge.control.traffic import Feed, Masks
from bridge.hart.frame import Frame, Kind
from bridge.profiles.codecs import ValueType
from tests.support.cabinet import BAUD, FSM, ICON, LIBRARY, device
from tests.support.captures import tshark
from tests.support.other_master import OtherMaster
from tests.support.virtual import until

VALVE = bytes.fromhex("377E010000")


def test_it_sends_nothing_and_masks_the_password_of_a_device_that_it_does_not_know(cabinet):
    url = cabinet.serial(device())
    other = cabinet.do(OtherMaster, cabinet.line, "primary", VALVE, 145, b"\0user1234")
    result = cabinet.run("monitor", url, *BAUD, "--count", 4, "--hex", "--pcap", "loop.pcap")
    assert {sent.sender for sent in cabinet.line.log if sent.frame and sent.frame.kind is Kind.REQUEST} == {other.tap}
    assert result.out.count("data 00 2A 2A 2A 2A 2A 2A 2A 2A (masked)") == 4
    assert b"user" not in (cabinet.folder / "loop.pcap").read_bytes()
    rows = tshark(cabinet.folder / "loop.pcap", ".pt.command", "_ws.malformed", "_ws.expert")
    assert [tuple(row.values()) for row in rows] == [("145", "", "")] * 4


def test_a_named_profile_decodes_without_an_identity(cabinet):
    url = cabinet.serial(valve := device())
    valve["parameters/pst_travel"] = 17
    cabinet.do(OtherMaster, cabinet.line, "secondary", VALVE, 140, bytes([19]))
    out = cabinet.run("monitor", url, *BAUD, "--count", 4, "--profile", ICON).out
    assert "secondary > 377E010000 140  parameters/pst_travel?" in out
    assert "secondary < 377E010000 140  parameters/pst_travel = 17 %" in out


def test_the_services_traffic_comes_through_its_socket_by_configuration_or_port(cabinet):
    cabinet.configure(serial=True)
    service = cabinet.serve()
    link = service.gateway.loops["loop1"].link

    async def log_in():
        await until(lambda: link.trace)
        await Client(cabinet.state_dir).write("XV-101", "parameters/password", "user1234")
        await Client(cabinet.state_dir).read("XV-101", ["variables/position"])

    cabinet.do(lambda: service.gateway.tasks.spawn(log_in()))
    result = cabinet.run("monitor", cabinet.config, "--count", 60, "--json", "--pcap", "loop.pcap")
    frames = [json.loads(line) for line in result.out.splitlines()]
    assert {frame["device"] for frame in frames} == {"XV-101"}
    assert {"path": "variables/position", "value": 82.1, "unit": "%"} in [p for f in frames for p in f["points"]]
    logins = {(f["data"], json.dumps(f["points"])) for f in frames if f["command"] == 145}
    assert logins == {("00" + "2A" * 8, '[{"path": "parameters/password"}]')}
    rows = tshark(cabinet.folder / "loop.pcap", "_ws.malformed", "_ws.expert")
    assert [tuple(row.values()) for row in rows] == [("", "")] * 60
    assert " XV-101 " in cabinet.run("monitor", cabinet.url, "--count", 1).out
    cabinet.wait(until(lambda: link.trace is None))


def test_every_profiles_secrets_are_masked_unless_the_device_is_known_to_mean_something_else():
    masks = Masks(LIBRARY)
    service_code = Frame(Kind.REQUEST, VALVE, 131, bytes.fromhex("06 0FA0"))
    for layout in (None, LIBRARY.layout_of("generic"), LIBRARY.layout_of(FSM)):
        assert masks.apply(service_code, layout).data == b"\x06**"
    display_password = Frame(Kind.REPLY, VALVE, 146, b"\x041234")
    assert masks.apply(display_password, LIBRARY.layout_of(ICON)).data == b"\x04****"
    motor_code = Frame(Kind.REPLY, VALVE, 130, b"\x06M-0001")
    assert masks.apply(motor_code, LIBRARY.layout_of(ICON)) == motor_code
    assert masks.apply(motor_code, None).data == b"\x06******"


def test_a_secret_that_is_a_device_variable_is_masked_in_its_slot():
    icon = LIBRARY.profiles[ICON]
    pin = replace(next(p for p in icon.points if p.variable == 29), secret=True, type=ValueType.U32)
    masks = Masks(SimpleNamespace(profiles={"own": replace(icon, points=(pin,))}))
    reply = Frame(Kind.REPLY, VALVE, 9, bytes.fromhex("00 01003911111111C0 1D003922222222C0"))
    assert masks.apply(reply, None).data == bytes.fromhex("00 01003911111111C0 1D00392A2A2A2AC0")


def test_an_overheard_identity_chooses_the_profile_and_no_frame_upsets_the_decoder():
    roster = Roster(LIBRARY, [], [])
    travel = Frame(Kind.REPLY, VALVE, 140, bytes.fromhex("13 00000011"))
    assert roster.items(travel) == []
    roster.learn(device().respond(Frame(Kind.REQUEST, b"\0", 0), 0))
    assert [(item.path, item.value) for item in roster.items(travel)] == [("parameters/pst_travel", 17)]
    random = Random(1)
    for command in range(256):
        for size in (0, 1, 4, 5, 11, 13, 40):
            frame = Frame(random.choice(list(Kind)), VALVE, command, bytes(size and 1) + random.randbytes(size))
            json.dumps([item.value for item in roster.items(frame)], allow_nan=False)


async def test_a_monitor_that_falls_behind_loses_frames_and_is_told(monkeypatch):
    monkeypatch.setattr(traffic, "MAX_QUEUED", 2)
    feed = Feed(LIBRARY, lambda address: None)
    for command in range(5):
        feed.trace(Frame(Kind.REQUEST, VALVE, command), False)
    heard = [await feed.next(), await feed.next()]
    feed.trace(Frame(Kind.REQUEST, VALVE, 5), False)
    heard.append(await asyncio.wait_for(feed.next(), 10))
    assert [(one.frame.command, one.lost) for one in heard] == [(0, 0), (1, 0), (5, 3)]
