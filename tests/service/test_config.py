"""Configurations and profiles as people write them."""

import codecs
import functools
import io
import re
from datetime import datetime

import pytest

from bridge import config as config_module
from bridge import toml_input
from bridge.cli import main
from bridge.config import load_config, secret_problems
from bridge.core.settings import (
    BurstMessage,
    DeviceSettings,
    GatewaySettings,
    LoginSettings,
    LoopSettings,
    WatchdogSettings,
)
from bridge.core.users import User, hash_password, verify_password
from bridge.hartip.settings import HartIpSettings
from bridge.modbus.settings import ModbusSettings
from bridge.profiles import checking
from bridge.profiles.library import Library
from bridge.toml_input import InputError
from tests.support.process import ROOT

CLEAN = """\
# Pumpenhaus Süd – it's "True" that 1 € is cheap
[gateway]
name = "Süd"

[opcua]
security = "none"
anonymous_role = "viewer"

[[loops]]
name = "loop1"
url = "/dev/ttyUSB0"
master = "secondary"
discover = false
rates = { fast = 4 }

[[loops.devices]]
name = "True"
address = 1
profile = "biffi-imvs2000"
writable = true
"""
WATCHED = CLEAN.replace("imvs2000", "icon3000-r2") + "watchdog = { timeout = 10, %s }"
PROFILE = """\
format = 1
[device]
name = "acme"
manufacturer = "Müller"
model = "LT100"
device_type = 0xE0A1
hart_revision = 7
[family]
read = 140
write = 141
type = "u32"
[points]
reset = { code = 1, name = "Reset", role = "engineer", write_only = true }
"""
SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a bom": lambda text: text.encode("utf-16-le"),
    "windows-1252 with crlf": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "True": lambda text: text.replace("= true", "= True").replace("= false", "=FALSE").encode(),
    "keys": lambda text: re.sub(r"\w+ =", lambda key: key[0].upper(), text).encode(),
    "headers": lambda text: re.sub(r"(?m)^\[+\w+\]", lambda header: header[0].title(), text).encode(),
    "keywords": lambda text: re.sub(
        r'"(none|viewer|secondary|biffi-imvs2000|u32|engineer)"', lambda word: word[0].upper(), text
    ).encode(),
}
_built_in = functools.cache(Library)


@pytest.fixture(autouse=True)
def one_library(monkeypatch):
    monkeypatch.setattr(config_module, "Library", lambda folder: Library(folder) if folder else _built_in())


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "bridge.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "bridge.toml")

    return load


@pytest.fixture
def check(tmp_path, capsys):
    """The lines on standard error of a `check` that fails, without the folder's name."""

    def check(text):
        (tmp_path / "bridge.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        assert main(["check", str(tmp_path / "bridge.toml")]) == 2
        shown = capsys.readouterr()
        assert not shown.out
        return shown.err.replace(f"{tmp_path}/", "").splitlines()

    return check


@pytest.mark.parametrize("how", SAVED)
def test_any_encoding_and_letter_case_gives_the_same_configuration(load, how):
    clean = load(CLEAN)
    device = clean.loops[0].devices[0]
    assert (clean.gateway.name, device.name, device.writable, clean.loops[0].discover) == ("Süd", "True", True, False)
    assert SAVED[how](CLEAN) != CLEAN.encode()
    assert load(SAVED[how](CLEAN)) == clean


def test_any_encoding_and_letter_case_gives_the_same_profile(tmp_path):
    for number, save in enumerate(SAVED.values()):
        (tmp_path / f"{number}.toml").write_bytes(
            save(PROFILE.replace("acme", f"acme{number}").replace("A1", f"A{number}"))
        )
    library = Library(tmp_path)
    for number in range(len(SAVED)):
        layout = library.layout_of(f"acme{number}")
        point = layout.by_path["parameters/reset"]
        assert (layout.profile.manufacturer, point.role, point.readable) == ("Müller", "engineer", False)


def test_a_name_is_the_same_with_its_accent_as_a_character_of_its_own(load):
    assert load(CLEAN.replace("ü", "u\u0308")).gateway.name == "Süd"


def test_true_is_left_alone_in_text_comments_and_keys(tmp_path):
    (file := tmp_path / "a.toml").write_text(
        'a = [TRUE, \'x = True\', "\\" = True", """\nb = True """, \'\'\'\nc = FALSE\'\'\', { True = False }]'
        "  # it's\nFalse.x = False"
    )
    texts = ["x = True", '" = True', "b = True ", "c = FALSE"]
    assert toml_input.read(file) == {"a": [True, *texts, {"True": False}], "False": {"x": False}}


LISTED = CLEAN + "modbus_unit = 1\nmodbus_points = { %s }\n"
POINTS = "loops[0].devices[0].modbus_points"
SECOND = '\n[[loops.devices]]\nname = "{}"\naddress = {}\n'
MISTAKES = [
    (CLEAN.replace('"loop1"', "“loop1”"), "line 10", "replace the curly quotes with straight ones"),
    (CLEAN.replace("[[loops]]", "[loops]"), "loops", "write [[loops]] with double brackets"),
    (CLEAN.replace("[[loops.devices]]", "[loops.devices]"), "loops[0].devices", "write [[loops.devices]] with double"),
    (CLEAN.replace("address", "adress"), "loops[0].devices[0]", 'unknown key "adress" (did you mean "address"?)'),
    (CLEAN + SECOND.format("true", 2), "loops[0].devices[1]", "name is the same as that of loops[0].devices[0]; give"),
    (CLEAN + SECOND.format("B", 1), "loops[0].devices[1]", "tag is the same as that of loops[0].devices[0]; give"),
    *((CLEAN + SECOND.format(f"XV{sign}1", 2), "loops[0].devices[1].name", 'such as "XV-1"') for sign in "/+#"),
    (CLEAN + SECOND.format("state", 2), "loops[0].devices[1].name", "choose another name"),
    (CLEAN + SECOND.format("B", 64), "loops[0].devices[1].address", "64 is out of range: it must be at most 63"),
    (CLEAN + SECOND.format("B", '"2"'), "loops[0].devices[1].address", "without quotes"),
    (CLEAN.replace("= true", "= yes"), "line 20", "write true or false"),
    (CLEAN.replace("imvs2000", "imvs200"), "loops[0].devices[0].profile", 'did you mean "biffi-imvs2000"?'),
    (CLEAN + 'exclude = ["paramters"]', "loops[0].devices[0].exclude", "matches no point"),
    (WATCHED.replace("writable = true", "") % 'action = "stop"', "loops[0].devices[0]", "needs writable = true"),
    (WATCHED % 'action = "clsoe"', "loops[0].devices[0].watchdog.action", 'did you mean "close"?'),
    (WATCHED.replace("profile", "#") % 'action = "eds"', "loops[0].devices[0].watchdog.action", 'mean "esd"?'),
    (WATCHED % 'action = "read_alarm_log"', "loops[0].devices[0].watchdog.action", "only reads"),
    (WATCHED % 'action = "esd"', "loops[0].devices[0].watchdog.arguments", 'needs the argument "active"'),
    (WATCHED % 'action = "esd", arguments.active = 2', "loops[0].devices[0].watchdog.arguments", "not true or false"),
    (WATCHED % 'action = "stop", arguments.now = 1', "loops[0].devices[0].watchdog.arguments", "it takes none"),
    (WATCHED % 'action = "stop", point = "variables/position"', "loops[0].devices[0].watchdog.point", "read-only"),
    (WATCHED % 'action = "stop", point = "heartbeat"', "loops[0].devices[0].watchdog.point", '"link/heartbeat"?'),
    (WATCHED % 'action = "stop", pont = "x"', "loops[0].devices[0].watchdog", 'did you mean "point"?'),
    (CLEAN + '[hart_ip]\nlisten = "0.0.0.0:5094"', "hart_ip", "off loopback it needs its clients"),
    (CLEAN + '[modbus]\nlisten = "[::]:5020"', "modbus", "off loopback it needs its clients"),
    (CLEAN + '[modbus]\nlisten = "plc:502"', "modbus", 'write "127.0.0.1:5020"'),
    (CLEAN + '[hart_ip]\nallow = ["10.0.0.1/8"]', "hart_ip.allow[0]", "neither an IP address nor a network"),
    (LISTED % "" + SECOND.format("B", 2) + "modbus_unit = 1", "loops[0].devices[1]", "modbus_unit is the same as"),
    (LISTED % '"variables/position" = 100, "link/online" = 101', POINTS, 'overlaps "variables/position"'),
    (LISTED % '"variables/position" = 12', POINTS, "at least 100"),
    (LISTED % '"variables/positon" = 100', POINTS, 'did you mean "variables/position"?'),
    (LISTED % '"identity/tag" = 100', POINTS, "it is text"),
    (LISTED.replace("modbus_unit = 1", "") % '"link/online" = 100', "loops[0].devices[0]", 'needs a "modbus_unit"'),
    ("", "the file is empty", "It needs [gateway]"),
    (codecs.BOM_UTF8 + b"# nothing\r\n", "the file is empty", "It needs [gateway]"),
    (CLEAN.partition("\n")[2].replace("Süd", "Насосная").encode("cp1251"), "not text", "save it as UTF-8"),
    (CLEAN.encode() + b"# caf\xe9\n", "not text", "save it as UTF-8"),
    (b"\x81\x8d", "not text", "save it as UTF-8"),
    ("#" * 4_000_001, "larger than", "4,000,000 bytes"),
    ("a = " + "[" * 17 + "1" + "]" * 17, "nested deeper", "16 levels"),
    ("a = " + "[" * 100_000, "nested deeper", "16 levels"),
]


@pytest.mark.parametrize(("text", "place", "fix"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_gets_one_line_with_the_file_the_place_and_the_fix(check, text, place, fix):
    [line] = check(text)
    assert line.startswith(f"bridge.toml: {place}") and fix in line


def test_all_problems_of_the_file_and_its_profiles_come_in_one_go(check, tmp_path):
    (tmp_path / "profiles").mkdir()
    (tmp_path / "profiles" / "a.toml").write_text(PROFILE.replace("code", "cod"))
    (tmp_path / "profiles" / "b.toml").write_text(PROFILE.replace('"LT100"', "“LT100”").replace('"u32"', "u32"))
    (tmp_path / "profiles" / "c.toml").write_text("")
    text = CLEAN.replace('"Süd"', '"a/b"\nprofile_dir = "profiles"').replace("security", "securty")
    lines = "\n".join(check(text + SECOND.format("B#", 1) + SECOND.format("C", 99)))
    for wanted in (
        "bridge.toml: gateway.name:",
        'bridge.toml: opcua: unknown key "securty"',
        "bridge.toml: loops[0].devices[1].name:",
        "bridge.toml: loops[0].devices[1]: the address or tag is the same",
        "bridge.toml: loops[0].devices[2].address:",
        'profiles/a.toml: points.reset: unknown key "cod"',
        "profiles/b.toml: line 5,",
        "profiles/b.toml: line 11,",
        "profiles/c.toml:",
    ):
        assert wanted in lines


def test_a_password_is_never_repeated_in_a_message(check):
    for line in ('password_hash = "hunter2"', "password_hash = hunter2", 'password = "hunter2"'):
        assert "hunter2" not in "".join(check(f'{CLEAN}[[users]]\nname = "a"\nrole = "viewer"\n{line}'))


def test_a_password_comes_from_a_file_the_environment_or_a_credential(load, tmp_path, monkeypatch):
    (tmp_path / "pw").write_bytes("sésame\r\n".encode("utf-16"))
    mqtt = CLEAN + '[mqtt]\nurl = "mqtt://127.0.0.1"\nusername = "gw1"\n'
    configs = [load(mqtt + f'password_{source} = "pw"') for source in ("file", "env", "credential")]
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    assert "variable pw is not set" in secret_problems(configs[1])[0]
    assert "LoadCredential=pw" in secret_problems(configs[2])[0]
    monkeypatch.setenv("pw", "sésame")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert [config.mqtt.read_password() for config in configs] == ["sésame"] * 3


def test_a_hash_fits_its_password_alone():
    user = User(name="dcs", role="operator", password_hash=hash_password("sésame"))
    assert verify_password(user, "sésame") and not verify_password(user, "sesame")


def test_the_profiles_load_on_a_box_that_has_booted_in_1970(monkeypatch):
    monkeypatch.setattr(checking, "datetime", type("Early", (datetime,), {"now": lambda: datetime(1970, 1, 1)}))
    set_clock = Library().layout_of("biffi-icon3000-r2").actions["set_clock"]
    assert set_clock.arguments[0].default == checking.NOW
    with pytest.raises(ValueError, match="out of range"):
        checking.coerce(set_clock.arguments[0], checking.NOW)


@pytest.mark.parametrize("name", sorted(file.name for file in (ROOT / "config").glob("*.toml")))
def test_an_example_is_valid_and_fits_its_lines(name, capsys, tmp_path):
    text = re.sub(r"(?m)^state_dir.*", "", (ROOT / "config" / name).read_text())
    (tmp_path / name).write_text(text.replace("[gateway]", '[gateway]\nstate_dir = "state"'))
    assert main(["check", str(tmp_path / name)]) == 0
    shown = capsys.readouterr()
    assert "is valid" in shown.out
    assert all("will not start without it" in line for line in shown.err.splitlines())
    assert not (tmp_path / "state").exists()
    for credential in re.findall(r'password_credential = "(.*?)"', text):
        assert f"\nLoadCredential={credential}\n" in (ROOT / "systemd" / "hart-bridge.service").read_text()


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ('modbus_unit = 1\n[modbus]\nallow = ["127.0.0.2"]', None),
        ('modbus_unit = 1\ninclude = ["variables"]\n[modbus]', "leaves out dynamic/pv"),
        ("modbus_unit = 1", "there is no [modbus]"),
        ("[modbus]", 'no device has a "modbus_unit"'),
        ('[hart_ip]\nlisten = "0.0.0.0:4840"\nallow = "192.0.2.1"', "[hart_ip] and [opcua] both want port 4840"),
        ('[hart_ip]\nallow = "192.0.2.1"', 'no client in "allow" can reach'),
        ('[hart_ip]\nlisten = "0.0.0.0:5094"\nallow = "::1"', 'no client in "allow" can reach'),
    ],
)
def test_check_warns_of_a_face_that_cannot_serve(tmp_path, capsys, more, warning):
    (file := tmp_path / "bridge.toml").write_text(CLEAN.replace("writable = true", more))
    assert main(["check", str(file)]) == 0
    assert [warning in line for line in capsys.readouterr().err.splitlines()] == [True] * bool(warning)


def test_a_variable_that_is_found_by_asking_may_have_a_register(load):
    text = LISTED.replace("biffi-imvs2000", "fisher-dvc6200") % '"variables/variable_30" = 100'
    assert load(text).loops[0].devices[0].modbus_points == {"variables/variable_30": 100}


def test_the_check_of_a_reload_leaves_the_credentials_to_the_service(capsys, tmp_path, monkeypatch):
    text = (ROOT / "config" / "actuator.toml").read_text().replace("/var/lib/hart-bridge", "state")
    file = tmp_path / "bridge.toml"
    file.write_text(f'{text}[mqtt]\nurl = "mqtt://127.0.0.1"\nusername = "gw1"\npassword_credential = "pw"')
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "hidden"))
    assert main(["check", str(file)]) == 0
    assert "will not start without it" in capsys.readouterr().err
    monkeypatch.setenv("MAINPID", "100")
    assert main(["check", str(file)]) == 0
    assert capsys.readouterr().err == ""


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    tables = (GatewaySettings, User, LoopSettings, DeviceSettings, LoginSettings, BurstMessage, WatchdogSettings)
    assert [key for table in tables for key in table.model_fields if f"`{key}`" not in manual] == []
    for page, table in [("hart-ip-server.md", HartIpSettings), ("modbus.md", ModbusSettings)]:
        assert [key for key in table.model_fields if f"`{key}`" not in (ROOT / "docs" / page).read_text()] == []


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nope\.toml: cannot be read: No such file"):
        load_config(tmp_path / "nope.toml")


def test_a_name_that_the_terminal_cannot_show_is_spelt_out(tmp_path, monkeypatch):
    (tmp_path / "Süd.toml").write_text(CLEAN, encoding="utf-8")
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["check", str(tmp_path / "Süd.toml")]) == 0
    assert rb"S\xfcd.toml is valid" in terminal.buffer.getvalue()
