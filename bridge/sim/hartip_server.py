"""Simulated devices behind a HART-IP server, on TCP and UDP."""

import asyncio
import errno
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

from bridge.hart.frame import Frame, FrameError, Master
from bridge.hart.hartip import (
    SUBSCRIBE,
    Message,
    MessageError,
    Splitter,
    read_datagram,
)
from bridge.hart.hartip_sessions import Answer, SessionServer
from bridge.hart.hartip_sessions import Peer as Peer
from bridge.sim.base import WireDevice
from bridge.sim.gateway import Gateway

_UNREAD_LIMIT = 1 << 20
_PUBLISH_BATCH = 32  # devices at a time, so that a large plant does not overflow a client's socket
_PORT_ATTEMPTS = 20


class HartIpServer(SessionServer):
    """`async with HartIpServer(devices) as server` serves at `server.url` and `server.udp_url`.

    Without `gateway` the devices answer by themselves, polling addresses included. With it they are sub-devices, and
    `delay` makes their answers delayed responses; `wraps` and `wireless` are the Gateway's. `delay` and
    `publish_period` are on the devices' clock, which runs `speed` times faster than ours.
    Like a real gateway, it continues UDP sessions on a second port.
    """

    def __init__(
        self,
        devices: list[WireDevice],
        port: int = 0,
        host: str = "127.0.0.1",
        *,
        gateway: bool = False,
        delay: float | None = None,
        speed: float = 1.0,
        publish_period: float = 1.0,
        max_inactivity_ms: int = 600_000,
        max_sessions: int = 32,
        wraps: bool = False,
        wireless: bool = False,
    ) -> None:
        super().__init__(lambda: asyncio.get_running_loop().time(), max_sessions, max_inactivity_ms)
        self.devices = devices
        self.port = port
        self.host = host
        self.gateway = Gateway(devices, delay, wraps=wraps, wireless=wireless) if gateway else None
        self.speed = speed
        self.publish_period = publish_period
        self.masters = set(Master)
        """It ignores any other that asks for a session. One that has been secured ignores all."""
        self._origin: float | None = None
        self._closers: list[Callable[[], object]] = []
        self._connections: set[Peer] = set()
        self._ignored: Peer | None = None

    @property
    def url(self) -> str:
        return f"hart-ip://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def udp_url(self) -> str:
        return self.url.replace("hart-ip", "hart-ip+udp", 1)

    @property
    def now(self) -> float:
        """The devices' clock, which starts at its first use."""
        time = asyncio.get_running_loop().time()
        if self._origin is None:
            self._origin = time
        return (time - self._origin) * self.speed

    async def __aenter__(self) -> Self:
        await self.plug()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.unplug()
        await asyncio.sleep(0)  # the transports close their sockets on the next turn

    async def plug(self) -> None:
        """Listens, on the same port as before if there was one."""
        for attempts_left in reversed(range(1 if self.port else _PORT_ATTEMPTS)):
            try:
                await self._listen()
                return
            except OSError as error:
                self.unplug()
                # A port that is free for TCP may be taken for UDP.
                if error.errno != errno.EADDRINUSE or not attempts_left:
                    raise

    def unplug(self) -> None:
        while self._closers:
            self._closers.pop()()
        for peer in self.sessions | self._connections:
            self.end(peer)

    def initiate(self, peer: Peer, message: Message) -> None:
        if (Master.PRIMARY if message.body[:1] == b"\1" else Master.SECONDARY) in self.masters:
            super().initiate(peer, message)
        else:
            self._ignored = peer

    def end(self, peer: Peer) -> None:
        if peer is self._ignored:
            self._ignored = None  # it refuses by silence, so it does not hang up either
        else:
            super().end(peer)

    def respond(self, peer: Peer, request: Frame, answer: Answer) -> None:
        if request.command == SUBSCRIBE:
            reply: Frame | None = peer.subscribe(request)
        elif self.gateway:
            reply = self.gateway.respond(request, self.now)
        else:
            reply = next((reply for device in self.devices if (reply := device.respond(request, self.now))), None)
        if reply:
            answer(reply)

    async def _listen(self) -> None:
        loop = asyncio.get_running_loop()
        tcp = await loop.create_server(lambda: _Connection(self, self._connections), self.host, self.port)
        self._closers.append(tcp.close)
        port = tcp.sockets[0].getsockname()[1]
        datagrams = _Datagrams(self)
        for number in port, 0:
            transport, _ = await loop.create_datagram_endpoint(lambda: datagrams, (self.host, number))
            self._closers.append(transport.abort)
        self._closers.append(loop.create_task(self.publish()).cancel)
        self._closers.append(loop.create_task(self._expire()).cancel)
        self.port = port

    async def publish(self) -> None:
        while True:
            starts = range(0, max(1, len(self.devices)), _PUBLISH_BATCH)
            for start in starts:
                await asyncio.sleep(self.publish_period / self.speed / len(starts))
                is_heard = any(peer.is_subscriber for peer in self.sessions)
                for device in self.devices[start : start + _PUBLISH_BATCH] if is_heard else ():
                    if device.bursting:
                        burst = device.burst(Master.PRIMARY, self.now)
                        self.publish_frame(burst, self.gateway.published(burst) if self.gateway else None)

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, self.max_inactivity_ms / 4000))
            self.end_idle()


class _Connection(asyncio.Protocol):
    def __init__(self, server: HartIpServer, connections: set[Peer]) -> None:
        self._server = server
        self._connections = connections
        self._splitter = Splitter()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._peer = Peer(self._send, transport.close)
        self._connections.add(self._peer)

    def data_received(self, data: bytes) -> None:
        try:
            for message in self._splitter.feed(data):
                self._server.handle(self._peer, message)
        except (MessageError, FrameError):
            self._server.end(self._peer)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self._peer)
        self._server.end(self._peer)

    def _send(self, data: bytes) -> None:
        if self._transport.get_write_buffer_size() > _UNREAD_LIMIT:
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(data)


class _Datagrams(asyncio.DatagramProtocol):
    """Serves both UDP ports, and answers from the one that was opened last."""

    def __init__(self, server: HartIpServer) -> None:
        self._server = server
        self._peers: dict[Any, Peer] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        peer = self._peers.get(addr) or Peer(partial(self._transport.sendto, addr=addr), partial(self._forget, addr))
        try:
            for message in read_datagram(data):
                self._server.handle(peer, message)
        except (MessageError, FrameError):
            self._server.end(peer)
        if peer in self._server.sessions:
            self._peers[addr] = peer

    def _forget(self, addr: Any) -> None:
        self._peers.pop(addr, None)
