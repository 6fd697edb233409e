"""Accepts connections, and keeps them few and short-lived whatever their peers do."""

import asyncio
import contextlib
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from bridge.core.tasks import Tasks

MAX_CONNECTIONS = 64
IDLE_SECONDS = 30.0
"""From the start of a connection or of its last request. It covers a request, a reply or a handshake that stalls."""
_ACCEPT_PAUSE = 0.005


@dataclass(slots=True)
class _Connection:
    socket: socket.socket
    peer: str
    active_at: float
    transport: asyncio.Transport | None = None

    def cut(self) -> None:
        if self.transport:
            self.transport.abort()
        else:
            with contextlib.suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)


class Connections:
    """asyncio's own server has no limit on connections, and does not tell of those in a TLS handshake."""

    def __init__(
        self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
    ) -> None:
        self.dropped = 0
        self._listener, self._protocol, self._tls = listener, protocol, tls
        self._open: dict[asyncio.BaseProtocol, _Connection] = {}
        self._now = asyncio.get_running_loop().time
        listener.setblocking(False)

    def __len__(self) -> int:
        return sum(connection.socket.fileno() >= 0 for connection in self._open.values())

    def note_request(self, protocol: asyncio.BaseProtocol) -> None:
        if connection := self._open.get(protocol):
            connection.active_at = self._now()

    async def run(self, tasks: Tasks) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                accepted, address = await loop.sock_accept(self._listener)
            except OSError:
                await asyncio.sleep(0.1)  # out of file descriptors, or the peer has gone already
                continue
            self._sweep()
            if len(self._open) >= MAX_CONNECTIONS:
                self._make_room()
            protocol = self._protocol()
            connection = self._open[protocol] = _Connection(accepted, address[0], self._now())
            tasks.spawn(self._serve(connection, protocol))
            await asyncio.sleep(_ACCEPT_PAUSE)

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(IDLE_SECONDS / 6)
            self._sweep()

    def _sweep(self) -> None:
        for protocol, connection in list(self._open.items()):
            if connection.socket.fileno() < 0:
                del self._open[protocol]
            elif self._now() - connection.active_at > IDLE_SECONDS:
                self._open.pop(protocol).cut()

    def close(self) -> None:
        self._listener.close()
        while self._open:
            self._open.popitem()[1].cut()

    def _make_room(self) -> None:
        """The greediest peer loses its idlest connection. Refusing the newcomer would let one peer lock all out."""
        held = Counter(connection.peer for connection in self._open.values())
        victim = min(self._open, key=lambda key: (-held[self._open[key].peer], self._open[key].active_at))
        self._open.pop(victim).cut()
        self.dropped += 1

    async def _serve(self, connection: _Connection, protocol: asyncio.Protocol) -> None:
        connect = asyncio.get_running_loop().connect_accepted_socket
        try:
            connection.transport, _ = await connect(lambda: protocol, connection.socket, ssl=self._tls)
        except OSError:
            self._open.pop(protocol, None)  # a failed handshake, which anybody can cause
