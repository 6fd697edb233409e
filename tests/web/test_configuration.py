"""The `[web]` table, and the face in the running service."""

import asyncio
import json
import subprocess
import sys

import pytest

from bridge.config import load_config
from bridge.core.users import hash_password
from bridge.service import Service
from bridge.toml_input import InputError
from tests.support.mosquitto import free_port
from tests.support.virtual import until
from tests.web.rig import PATIENCE, fetch

START = """
[gateway]
name = "gw1"
state_dir = "state"
[[loops]]
name = "loop1"
url = "{folder}/no-modem"
devices = [{{ name = "XV-101" }}]
"""
USER = f'[[users]]\nname = "anna"\nrole = "viewer"\npassword_hash = "{hash_password("secret")}"\n'


def configure(folder, text):
    (folder / "bridge.toml").write_text(START.format(folder=folder) + text)
    return load_config(folder / "bridge.toml")


@pytest.mark.parametrize(
    ("keys", "needs_login"),
    [
        ("", False),
        ('listen = "localhost:80"', False),
        ('listen = "[::1]:8080"', False),
        ("login = true", True),
        ('listen = "0.0.0.0:8080"', True),
        ('listen = "[::]:8080"', True),
        ('listen = "192.0.2.7:8080"', True),
    ],
)
def test_a_login_is_needed_off_loopback_and_then_a_user_with_a_password(tmp_path, keys, needs_login):
    assert configure(tmp_path, f"[web]\n{keys}\n{USER}").web.needs_login is needs_login
    no_password = f'[web]\n{keys}\n[[users]]\nname = "dcs"\nrole = "operator"\ncertificate = "dcs.der"'
    if needs_login:
        with pytest.raises(InputError, match=r"web: the page on .* asks for a login, and no user has a password"):
            configure(tmp_path, no_password)
    else:
        configure(tmp_path, no_password)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *((f'listen = "{text}"', "not an IP address and a port") for text in ("8080", "gw1:80", "0.0.0.0:65536", "")),
        ('listen = "0.0.0.0:8080"\nlogin = false', "the login can be off on loopback only"),
        ('key_file = "web.key"', 'add "cert_file"'),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        configure(tmp_path, f"[web]\n{keys}\n{USER}")


def test_reading_the_settings_does_not_load_the_server():
    code = "import sys, bridge.web.settings, bridge.web.site; sys.exit('aiohttp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


async def test_the_service_tells_a_running_page_of_a_reload(tmp_path):
    web = '[web]\nlisten = "127.0.0.1:0"\n'
    service = Service(configure(tmp_path, web))
    running = asyncio.create_task(service.run())

    async def reload(text):
        before = service.config
        configure(tmp_path, text)
        service.reload()
        await until(lambda: service.config is not before)

    async def overview():
        await asyncio.sleep(0.3)  # a document is shared for a quarter of a second
        return json.loads((await fetch(face, "page/overview")).text)

    try:
        await asyncio.wait_for(service.ready.wait(), PATIENCE)
        face = service.faces["web"]
        state = await overview()
        assert (state["gateway"]["topic_root"], state["gateway"]["opcua"]) == (None, False)
        assert not state["loops"][0]["up"]

        mqtt = f'[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\nprefix = "plant/hart"\n'
        await reload(web + mqtt)
        assert (await overview())["gateway"]["topic_root"] == "plant/hart/gw1"
        assert "\nhart_bridge_mqtt_connected 0\n" in (await fetch(face, "metrics")).text

        await reload(web + "login = true\n" + USER)
        assert (await fetch(service.faces["web"])).status == 401
        await reload("")
        assert "web" not in service.faces
    finally:
        service.stop()
        await running
