"""The OPC UA face on a gateway, and asyncua clients for it."""

import asyncio
import contextlib
import functools
import time
from dataclasses import dataclass
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from bridge.core import users as passwords
from bridge.core.gateway import Gateway
from bridge.core.quality import Status
from bridge.core.settings import GatewaySettings
from bridge.core.table import Reading
from bridge.opcua import pki
from bridge.opcua.server import OpcUaFace
from bridge.opcua.settings import OpcUaSettings
from tests.support.plant import ICON, LIBRARY

PASSWORD = "correct horse"
ROLES = ("viewer", "operator", "engineer", "service")
OPEN = {"security": "none", "anonymous_role": "service"}
BRIDGE, DI = 2, 3


@functools.cache
def password_hash(password=PASSWORD):
    """At the lowest cost that the format allows, so that a login takes milliseconds."""
    return f"$scrypt$ln=10,r=8,p=1${'A' * 22}${passwords._derive(password, bytes(16), 10, 1)}"


def user(name, role=None, password=PASSWORD, **more):
    hashed = {"password_hash": password_hash(password)} if password else {}
    return passwords.User.model_validate({"name": name, "role": role or name, **hashed, **more})


@functools.cache
def rsa_key(name, bits=2048):
    return rsa.generate_private_key(65537, bits)


@dataclass(frozen=True)
class Credentials:
    """A client's or a user's certificate and key, in files."""

    uri: str
    certificate: Path
    key: Path

    @classmethod
    def make(cls, folder, name, certificate=None, key=None):
        uri, key = f"urn:test:{name}", key or rsa_key(name)
        files = folder / f"{name}.der", folder / f"{name}.pem"
        files[0].write_bytes(pki.der(certificate or pki.self_signed(name, uri, ["localhost"], key)))
        plain = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        files[1].write_bytes(key.private_bytes(*plain))
        return cls(uri, *files)


@dataclass
class Served:
    face: OpcUaFace
    gateway: Gateway

    @property
    def url(self):
        return self.face.url

    @property
    def pki(self):
        return pki.Pki(self.gateway.state_dir / "pki")

    def trusted(self, name="client"):
        credentials = Credentials.make(self.gateway.state_dir, name)
        self.pki.trust(pki.read(credentials.certificate))
        return credentials

    async def client(
        self,
        user=None,
        password=PASSWORD,
        credentials=None,
        policy=security_policies.SecurityPolicyBasic256Sha256,
        mode=ua.MessageSecurityMode.SignAndEncrypt,
    ):
        """Not yet connected. With `credentials` it encrypts."""
        client = Client(self.url, timeout=30, watchdog_intervall=3600)
        if user:
            client.set_user(user)
            client.set_password(password)
        if credentials:
            client.application_uri = credentials.uri
            files = str(credentials.certificate), str(credentials.key)
            await client.set_security(policy, *files, server_certificate=str(self.pki.certificate_file), mode=mode)
        return client

    def put(self, path, value, quality=Status.Good, unit=None, device="XV-101", timestamp=None):
        """Changes the table as a reply would."""
        points = self.gateway.table.devices[device]
        point = points.layout.by_path[path]
        points.set(point, Reading(value, quality, timestamp or time.time(), unit or point.unit))
        points.publish()

    def put_bit(self, path, on, device="XV-101"):
        points = self.gateway.table.devices[device]
        point = points.layout.by_path[path]
        word = points.reading(point.word).value or 0
        self.put(point.word.path, word & ~(1 << point.bit) | on << point.bit, device=device)


@contextlib.asynccontextmanager
async def serving(gateway, users=(), **settings):
    """The face on a free loopback port. `settings` are the keys of `[opcua]`."""
    face = OpcUaFace(OpcUaSettings.model_validate({"endpoint": "opc.tcp://127.0.0.1:0", **settings}), users, gateway)
    task = None
    try:
        await face.start()
        task = asyncio.create_task(face.run())
        yield Served(face, gateway)
    finally:
        if task:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        await face.stop()


@contextlib.asynccontextmanager
async def on_a_table(state_dir, users=(), devices=None, **settings):
    """The face on a gateway without loops, whose table the test fills. `devices` maps names to profiles."""
    state_dir.mkdir(exist_ok=True)
    gateway = Gateway(GatewaySettings(name="gw1", state_dir=state_dir), LIBRARY)
    for name, profile in (devices or {"XV-101": ICON}).items():
        gateway.table.add(name, "loop1", True, LIBRARY.layout_of(profile), time.time())
    try:
        async with serving(gateway, users, **settings) as served:
            yield served
    finally:
        await gateway.close()


def node(client, path, device="XV-101"):
    return client.get_node(ua.NodeId(f"{device}/{path}" if path else device, BRIDGE))


class Inbox:
    """A subscription handler that keeps what arrives."""

    def __init__(self):
        self._queue = asyncio.Queue()

    def datachange_notification(self, node, value, data):
        self._queue.put_nowait(data.monitored_item.Value)

    def event_notification(self, event):
        self._queue.put_nowait(event)

    def status_change_notification(self, status):
        pass

    async def next(self):
        return await asyncio.wait_for(self._queue.get(), 30)

    async def take(self, count):
        return [await self.next() for _ in range(count)]
