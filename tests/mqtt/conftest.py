import pytest

from tests.mqtt.host import Host, Tahu
from tests.mqtt.rig import Bench
from tests.support.mosquitto import Recorder, mosquitto

__all__ = ["mosquitto"]


@pytest.fixture
async def bench(tmp_path):
    gateway = Bench(tmp_path)
    yield gateway
    await gateway.store.close()


@pytest.fixture
def seen(mosquitto):
    with Recorder(mosquitto.port, "#") as recorder:
        yield recorder


@pytest.fixture(scope="module")
def tahu():
    codec = Tahu()
    with codec.process:
        yield codec


@pytest.fixture
def host(tahu, mosquitto):
    with Recorder(mosquitto.port, "spBv1.0/#", qos=1) as recorder:
        checker = Host(tahu, recorder)
        yield checker
        checker.events()
