import tomllib
from pathlib import Path

import pytest

from bridge import toml_input
from bridge.mqtt.settings import MqttSettings


def load(text):
    return toml_input.check(MqttSettings, tomllib.loads(text), Path("bridge.toml"))


def test_a_url_is_enough_and_commands_are_then_refused():
    settings = load('url = "mqtts://[::1]"\nVERSION = 5')
    assert [str(broker) for broker in settings.brokers] == ["mqtts://[::1]:8883"]
    assert (settings.prefix, settings.role, settings.version) == ("hart", "viewer", "5")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('url = "broker:1883"', "must start with mqtt://"),
        ('url = "mqtt://a:99999"', "port up to 65535"),
        ('url = "mqtt://a/hart"', '"prefix"'),
        ('url = "mqtt://me:hunter2@a"', '"username"'),
        ('url = ["mqtts://a", "mqtt://b"]', "must not drop TLS"),
        ('url = "mqtt://a"\nca_file = "ca.crt"', "mqtts://"),
        ('url = "mqtt://a"\npassword_env = "X"', '"username"'),
        ('url = "mqtt://a"\nprefix = "a/#"', "cannot start a topic"),
        ('url = "mqtt://a"\nprefix = "hart/gw1/XV/set"', "command topics"),
        ('url = "mqtt://a"\nplain = false', "[mqtt.sparkplug]"),
        ('url = "mqtt://a"\n[[report]]\npaths = "*"', "changes nothing"),
        ('url = "mqtt://a"\n[sparkplug]\ngroup = "a/b"', "sparkplug.group"),
    ],
)
def test_a_mistake_is_named_with_its_fix(text, words):
    with pytest.raises(toml_input.InputError) as error:
        load(text)
    assert words in str(error.value)
    assert "hunter2" not in str(error.value)
