"""What a plant's OPC UA and MQTT clients see of the bridge, and how they command it."""

import asyncio
import contextlib
import uuid

from asyncua import Client, ua

from tests.faults.pulse import PULSE
from tests.support.mosquitto import Recorder
from tests.support.process import eventually

ANSWER_WITHIN = 45.0
_CONNECTION_LOST = (OSError, TimeoutError, ua.UaError)


class OpcUaClient:
    name = "opcua"

    def __init__(self, url, sentinels):
        self.url = url
        self.sentinels = sentinels
        self.trusted = False
        """Whether it has a working connection, without which it can know nothing."""
        self._client = None
        self._shown = {}

    async def connect(self):
        self._client = Client(self.url, timeout=ANSWER_WITHIN, watchdog_intervall=3600)
        self._client.session_timeout = 60_000
        await self._client.connect()
        self._shown = {}
        subscription = await self._client.create_subscription(100, self)
        await subscription.subscribe_data_change([self.node(*sentinel) for sentinel in self.sentinels.items()])
        self.trusted = True

    async def close(self):
        await self._client.disconnect()

    async def drop(self):
        client, self._client, self.trusted = self._client, None, False
        if client:
            client.disconnect_socket()
            with contextlib.suppress(*_CONNECTION_LOST):
                await asyncio.wait_for(client.disconnect(), 1)

    def node(self, device, path=""):
        return self._client.get_node(ua.NodeId(f"{device}/{path}".rstrip("/"), 2))

    def datachange_notification(self, node, value, data):
        self._shown[node.nodeid.Identifier.partition("/")[0]] = value, data.monitored_item.Value.StatusCode.is_good()

    def status_change_notification(self, status):
        pass

    def shows(self, device):
        """A device's sentinel, and whether it is Good."""
        return self._shown.get(device, (None, False))

    async def send(self, ask):
        """The status of the outcome, or None if the connection was lost first."""
        node = self.node(ask.device, ask.path)
        try:
            if ask.path.startswith("actions/"):
                call = ua.CallMethodRequest(ObjectId=self.node(ask.device).nodeid, MethodId=node.nodeid)
                return (await self._client.uaclient.call([call]))[0].StatusCode.name
            kind = {bool: ua.VariantType.Boolean, int: ua.VariantType.UInt32, float: ua.VariantType.Float}
            value = ua.DataValue(ua.Variant(ask.value, kind[type(ask.value)]))
            return (await self._client.uaclient.write_attributes([node.nodeid], [value]))[0].name
        except _CONNECTION_LOST:
            return None


class MqttClient:
    name = "mqtt"

    def __init__(self, port, sentinels, topics="hart/#"):
        self.sentinels = sentinels
        self.recorder = Recorder(port, topics)
        self.trusted = True

    def latest(self, topic):
        message = self.recorder.latest.get(f"hart/gw1/{topic}")
        return message.json if message and message.payload else {}

    @property
    def state(self):
        return self.latest("state").get("state")

    def shows(self, device):
        online = self.state == "online"
        reading = self.latest(f"{device}/{self.sentinels[device]}")
        return reading.get("value"), online and reading.get("quality", "").startswith("Good")

    def publish(self, ask, id, **options):
        """At QoS 0, so that this client never sends a command again by itself."""
        action = ask.path.removeprefix("actions/")
        topic, body = (f"call/{action}", {}) if action != ask.path else (f"set/{ask.path}", {"value": ask.value})
        self.recorder.publish(f"hart/gw1/{ask.device}/{topic}", {**body, "id": id}, qos=0, **options)

    async def send(self, ask, id=None, **options):
        id, since = id or uuid.uuid4().hex, len(self.recorder.messages)
        self.publish(ask, id, **options)

        def result():
            results = (message.json for message in self.recorder.on(f"hart/gw1/{ask.device}/result", since))
            return next((result["status"] for result in results if result["id"] == id), None)

        with contextlib.suppress(TimeoutError):
            await eventually(lambda: result() or PULSE.now() > ask.closes_at, timeout=ANSWER_WITHIN)
        return result()


class Relay:
    """Passes one TCP connection on. Frozen, it reads no more and closes nothing, like a client that has hung."""

    def __init__(self, port):
        self._port = port
        self._writers = []

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        return self._server.sockets[0].getsockname()[1]

    def freeze(self):
        for writer in self._writers:
            writer.transport.pause_reading()

    def close(self):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [writer, far_writer]
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
