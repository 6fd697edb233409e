"""`send`, the register map, and a scan through another bridge."""

import csv
import socket

import pytest

from tests.hartip.host import INITIATE, closed, message, opened, request
from tests.support.cabinet import device
from tests.support.mosquitto import free_port
from tests.support.virtual import until


@pytest.mark.parametrize("is_served", [False, True])
def test_send_reads_freely_and_passes_the_rest_through_the_gate(cabinet, is_served):
    simulated = cabinet.configure()
    if is_served:
        cabinet.serve()
    read = cabinet.on_device("send", 140, "13", "--json")
    assert (read.status, read.json["response_code"], read.json["data"][:2]) == (0, 0, "13")
    assert cabinet.on_device("send", 200, "01 AB").status != 0
    assert simulated.received(200) == []
    unknown = cabinet.on_device("send", "0xC8", "01", "0xAB", "--yes")
    assert (unknown.status, simulated.received(200)) == (1, [b"\x01\xab"])
    assert "response code 64" in unknown.out
    assert cabinet.on_device("send", 141, "1300000029", "--yes").status == 1
    assert cabinet.on_device("send", 141, "1300000019", "--yes").status == 0
    assert simulated.received(141) == [bytes.fromhex("1300000019")]
    assert "password" in cabinet.on_device("send", 146, "04").err
    if is_served:
        cabinet.stop_service()
    assert [
        (record["path"], record["new"], record["status"]) for record in cabinet.trail() if record["face"] == "cli"
    ] == [
        ("commands/200", "01ab", "BadNotSupported"),
        ("parameters/pst_travel", 41, "BadOutOfRange"),
        ("parameters/pst_travel", 25, "Good"),
        ("commands/146", None, "BadUserAccessDenied"),
    ]


def test_send_leaves_a_device_that_is_not_writable_alone(cabinet):
    simulated = cabinet.configure(keys="")
    refused = cabinet.on_device("send", 200, "01AB", "--yes")
    assert (refused.status, simulated.received(200)) == (1, [])
    assert "writable = true" in refused.err and [record["new"] for record in cabinet.trail()] == ["01ab"]


def test_tags_exports_the_register_map(cabinet):
    listed = '{ "variables/position" = 116, "variables/status_1/open_limit" = 101 }'
    cabinet.configure(keys=f'profile = "biffi-icon3000-r2"\nmodbus_unit = 9\nmodbus_points = {listed}')
    rows = csv.DictReader(cabinet.run("tags", cabinet.config, "--format", "modbus").out.lstrip("\ufeff").splitlines())
    keys = "unit_id", "register", "type", "path", "validity_register", "validity_bit"
    assert [" ".join(row[key] for key in keys).strip() for row in rows][4:] == [
        "9 8 float dynamic/loop_current",
        "9 10 u16 link/online",
        "9 11 u16 status/health",
        "9 12 u16 status/device",
        "9 101 u16 variables/status_1/open_limit 20 1",
        "9 116 float variables/position 21 0",
    ]


def test_scan_finds_a_device_through_another_bridge_and_read_uses_what_it_wrote(cabinet):
    port = free_port()
    cabinet.configure(device(tag="XV-7", long_tag="XV-7"), keys=f'[hart_ip]\nlisten = "127.0.0.1:{port}"')
    cabinet.serve()
    for scheme in ("hart-ip", "hart-ip+udp"):
        assert cabinet.run("scan", f"{scheme}://127.0.0.1:{port}", "-o", "second.toml", "--force").status == 0
        [reading] = cabinet.run("read", "second.toml", "XV-7", "variables/position", "--json").json
        assert (reading["value"], reading["quality"]) == (82.1, "Good")


def test_a_reload_changes_the_role_and_the_allow_list_of_a_session_that_goes_on(cabinet):
    port = free_port()
    simulated = cabinet.configure(keys=f'writable = true\n[hart_ip]\nlisten = "127.0.0.1:{port}"')
    service = cabinet.serve()

    def reload(line):
        before = service.config
        cabinet.config.write_text(f"{cabinet.config.read_text()}{line}\n")
        cabinet.do(service.reload)
        cabinet.wait(until(lambda: service.config is not before))

    with socket.socket(type=socket.SOCK_DGRAM) as host:
        host.settimeout(20)
        host.connect(("127.0.0.1", port))

        def code_of(sequence):
            host.send(message(3, sequence, closed(request(simulated.long_address, 200))))
            return opened(host.recv(300)[8:-1]).code

        host.send(message(0, 0, INITIATE))
        host.recv(300)
        assert code_of(1) in (16, 33)
        reload('role = "service"')
        assert 64 in map(code_of, range(2, 60_000))
        reload('allow = ["127.0.0.2"]')
        assert service.faces["hart_ip"].metrics()["sessions"] == 0
