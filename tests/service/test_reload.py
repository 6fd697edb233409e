"""SIGHUP, on the real process with a client connected."""

import asyncio
import socket

import pytest
from asyncua import Client, ua

from tests.support.mosquitto import Mosquitto, Recorder, free_port
from tests.support.opcua import PASSWORD, node, password_hash
from tests.support.process import eventually

PROFILE = """
format = 1
[device]
name = "acme"
manufacturer = "Acme"
model = "{model}"
manufacturer_id = 250
device_type = 0xFA07
hart_revision = 7
"""


class Values(list):
    def datachange_notification(self, node, value, data):
        self.append(value)

    def status_change_notification(self, status):
        pass


def opcua(port):
    return f'[opcua]\nendpoint = "opc.tcp://127.0.0.1:{port}"\nsecurity = "none"'


def user(role):
    return f'[[users]]\nname = "dcs"\nrole = "{role}"\npassword_hash = "{password_hash()}"'


async def test_a_reload_changes_what_has_changed_and_nothing_else(box):
    port, profiles = free_port(), 'profile_dir = "profiles"'
    first = await box.loop("loop1", "PT-101", keys="writable = true\nrates = { 'dynamic/pv' = 0.1 }")
    second = await box.loop("loop2", "PT-102")
    box.write(opcua(port), user("viewer"), first)
    bridge = await box.start().ready()
    await bridge.says("PT-101: online")
    client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=30, watchdog_intervall=3600)
    client.set_user("dcs")
    client.set_password(PASSWORD)
    await client.connect()
    values, device = Values(), box.lines["loop1"].devices[0]
    await (await client.create_subscription(50, values)).subscribe_data_change(node(client, "dynamic/pv", "PT-101"))
    message = node(client, "identity/message", "PT-101")

    async def subscription_goes_on():
        device["dynamic/pv"] += 1
        await eventually(lambda: device["dynamic/pv"] in values)

    async def refused(*parts, **keys):
        box.write(*parts, **keys)
        log = await bridge.reload()
        assert "not reloaded: the running configuration stays" in log
        await subscription_goes_on()
        return log

    assert 'unknown key "adress"' in await refused(opcua(port), user("viewer"), first + "adress = 1", second)
    assert "restart" in await refused(opcua(port), user("viewer"), first, state_dir="elsewhere")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = taken.getsockname()[1]
        assert "in use" in await refused(opcua(busy), user("viewer"), first, second)
        assert "in use" in await refused(opcua(port), f'[web]\nlisten = "127.0.0.1:{busy}"', first, second)
    assert not bridge.logged("loop2")
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await message.write_value(ua.DataValue(ua.Variant("HELLO")))

    with Mosquitto(box.folder) as broker, Recorder(broker.port, "hart/#") as seen:
        mqtt = f'[mqtt]\nurl = "{broker.url}"'
        box.write(opcua(port), mqtt, user("engineer"), first, second)
        assert "not reloaded" not in await bridge.reload()
        await seen.value("hart/gw1/PT-102/dynamic/pv", 2.5)
        await subscription_goes_on()
        await message.write_value(ua.DataValue(ua.Variant("HELLO")))
        assert device["identity/message"] == "HELLO"
        assert len(bridge.logged("PT-101: online")) == len(bridge.logged("loop1 is open")) == 1

        (box.folder / "profiles").mkdir()
        for model in ("P1", "P2"):
            (box.folder / "profiles" / "acme.toml").write_text(PROFILE.format(model=model))
            box.write(profiles, opcua(port), mqtt, user("engineer"), first)
            await bridge.reload()
            await seen.value("hart/gw1/PT-101/identity/model", model)
        await subscription_goes_on()
        await seen.wait("hart/gw1/PT-102/dynamic/pv", lambda message: not message.payload)

        box.write(profiles, opcua(port), first)
        await bridge.reload()
        await seen.wait("hart/gw1/state", lambda message: message.json["state"] == "offline")
    with pytest.raises((ua.UaError, ConnectionError)):
        await asyncio.wait_for(message.read_value(), 30)
    client.disconnect_socket()
    assert await bridge.stop() == 0
