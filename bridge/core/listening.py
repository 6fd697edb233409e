"""What the faces without a login share: where they listen, whom they let in, and how many and how fast."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import re
import socket
from collections.abc import Awaitable, Callable
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from bridge.core.allowance import Allowance
from bridge.core.face import StartError
from bridge.toml_input import Table, quote

log = logging.getLogger(__name__)

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_IDLE_ENOUGH = 10.0
"""Seconds after which a silent connection makes way for a new one. A client that lost power never closes its own."""
_READ_AHEAD = 4096


def _parse(listen: str) -> tuple[Address, int]:
    parts = re.fullmatch(r"(?:\[([^\]%]+)\]|([^:]+)):([0-9]{1,5})", listen.strip().lower())
    if parts is None or int(parts[3]) > 65535:
        raise ValueError(listen)
    return ipaddress.ip_address("127.0.0.1" if parts[2] == "localhost" else parts[1] or parts[2]), int(parts[3])


class Endpoint(Table):
    """A subclass gives the default."""

    listen: str

    @property
    def address(self) -> Address:
        return _parse(self.listen)[0]

    @property
    def port(self) -> int:
        """0 asks for any free port."""
        return _parse(self.listen)[1]

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        try:
            _parse(listen)
        except ValueError:
            port = _parse(cls.model_fields["listen"].default)[1]
            raise ValueError(
                f'{quote(listen)} is not an IP address and a port; write "127.0.0.1:{port}" for this machine alone, '
                f'or "0.0.0.0:{port}" for every network'
            ) from None
        return listen


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network("127.0.0.1" if text.strip().lower() == "localhost" else text.strip()))
    except ValueError:
        raise ValueError(f'{quote(text)} is neither an IP address nor a network such as "192.168.1.0/24"') from None


class ListenSettings(Endpoint):
    allow: Annotated[
        list[Annotated[str, AfterValidator(_network)]],
        BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
        Field(max_length=256),
    ] = Field(default_factory=list)
    max_sessions: int = Field(default=8, ge=1, le=256)
    max_rate: float = Field(default=500, ge=1, le=100_000)

    def allowance(self) -> Allowance:
        return Allowance(max(1.0, self.max_rate / 5), self.max_rate)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not (self.allow or self.address.is_loopback):
            raise ValueError('there is no login, so off loopback it needs its clients, as in allow = ["192.168.1.20"]')
        return self


Serve = Callable[["Client"], Awaitable[None]]


class Client:
    def __init__(
        self, host: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, allowance: Allowance
    ) -> None:
        self.host, self.reader, self.writer, self.allowance = host, reader, writer, allowance
        self._now = asyncio.get_running_loop().time
        self.heard_at = self._now()

    async def take_turn(self) -> None:
        """Before each request. One that asks too fast, or does not read its answers, waits; the others do not."""
        self.heard_at = self._now()
        await self.writer.drain()
        await asyncio.sleep(0)
        while not self.allowance.take(self._now()):  # noqa: ASYNC110
            await asyncio.sleep(max(0.005, 1 / self.allowance.a_second))


class Door:
    """A TCP port. `name` is the face's table in the configuration."""

    def __init__(self, name: str, settings: ListenSettings, serve: Serve, spare: int = 0) -> None:
        """`spare` connections beyond the sessions are for those that are to be told that there is no room."""
        self.port = settings.port
        self.refused = 0
        self.clients: dict[Client, asyncio.Task[None]] = {}
        self._name, self._settings, self._serve = name, settings, serve
        self._spare = spare
        self._networks = [ipaddress.ip_network(network) for network in settings.allow]
        self._server: asyncio.Server | None = None
        self._left_behind: list[Allowance] = []
        """By connections that have ended, so that connecting anew gains a client nothing."""
        self._telling = Allowance(5, 1 / 60)

    @property
    def where(self) -> str:
        address = self._settings.address
        return f"[{address}]:{self.port}" if address.version == 6 else f"{address}:{self.port}"

    def adopt(self, settings: ListenSettings) -> bool:
        """Takes other settings without closing, if they are for the same port."""
        if settings.listen != self._settings.listen:
            return False
        self._settings, self._networks = settings, [ipaddress.ip_network(network) for network in settings.allow]
        self._left_behind.clear()
        for client in list(self.clients):
            client.allowance = settings.allowance()
            if not self.admits(client.host):
                self.drop(client)
        return True

    def bind(self, kind: socket.SocketKind) -> socket.socket:
        """Raises StartError."""
        # Only where the protocol is named does asyncio turn Nagle's algorithm off.
        address, protocol = self._settings.address, socket.IPPROTO_TCP if kind == socket.SOCK_STREAM else 0
        bound = socket.socket(socket.AF_INET6 if address.version == 6 else socket.AF_INET, kind, protocol)
        try:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            bound.bind((str(address), self.port))
        except OSError as error:
            bound.close()
            cause = os.strerror(error.errno) if error.errno else error
            raise StartError(
                f'[{self._name}] cannot listen on {self.where}: {cause}. Choose another "listen".'
            ) from None
        self.port = bound.getsockname()[1]
        return bound

    async def open(self) -> None:
        bound = self.bind(socket.SOCK_STREAM)
        self._server = await asyncio.start_server(self._connected, sock=bound, limit=_READ_AHEAD)

    async def close(self) -> None:
        if self._server:
            self._server.close()
        tasks = list(self.clients.values())
        for client in list(self.clients):
            self.drop(client)
        await asyncio.gather(*tasks, return_exceptions=True)

    def admits(self, host: str) -> bool:
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if not self._networks or any(address in network for network in self._networks):
            return True
        self.turn_away(host, 'it is not in "allow"')
        return False

    def turn_away(self, host: str, why: str) -> None:
        self.refused += 1
        if self._telling.take(asyncio.get_running_loop().time()):
            log.warning("[%s] %s is turned away: %s", self._name, host, why)

    def drop(self, client: Client) -> None:
        if task := self.clients.pop(client, None):
            task.cancel()
            client.writer.transport.abort()

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if peer and self.admits(peer[0]) and self._makes_room(peer[0]):
            allowance = self._left_behind.pop() if self._left_behind else self._settings.allowance()
            client = Client(peer[0], reader, writer, allowance)
            self.clients[client] = asyncio.create_task(self._attend(client))
        else:
            writer.transport.abort()

    def _makes_room(self, host: str) -> bool:
        if len(self.clients) >= self._settings.max_sessions + self._spare:
            idlest = min(self.clients, key=lambda client: client.heard_at)
            if asyncio.get_running_loop().time() - idlest.heard_at < _IDLE_ENOUGH:
                self.turn_away(host, '"max_sessions" are in use')
                return False
            self.drop(idlest)
        return True

    async def _attend(self, client: Client) -> None:
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                await self._serve(client)
        except Exception:
            log.exception("[%s] a request of %s has failed", self._name, client.host)
        finally:
            self.clients.pop(client, None)
            self._left_behind.append(client.allowance)
            if client.writer.transport.get_write_buffer_size():
                client.writer.transport.abort()
            client.writer.close()
