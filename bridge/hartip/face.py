"""The HART-IP server on TCP and UDP."""

import asyncio
import logging
import socket
from collections.abc import Mapping
from functools import partial
from typing import Any, cast

from bridge.core.face import StartError
from bridge.core.gateway import Gateway
from bridge.core.listening import Client, Door
from bridge.core.tasks import Tasks
from bridge.hart.frame import FrameError
from bridge.hart.hartip import LONGEST_MESSAGE, MessageError, Splitter, read_datagram
from bridge.hart.hartip_sessions import Peer
from bridge.hartip.server import Server
from bridge.hartip.settings import HartIpSettings

log = logging.getLogger(__name__)

_SPARE_CONNECTIONS = 8
_TO_INITIATE = 5.0
"""Seconds that a connection has to ask for its session."""
_UNREAD_LIMIT = 256_000
_PORT_ATTEMPTS = 20


class HartIpFace(asyncio.DatagramProtocol):
    def __init__(self, settings: HartIpSettings, gateway: Gateway) -> None:
        self._settings, self._gateway = settings, gateway
        self._tasks = Tasks(gateway.tasks)
        self._server = Server(settings, gateway, self._tasks)
        self._door = Door("hart_ip", settings, self._converse, _SPARE_CONNECTIONS)
        self._udp: asyncio.DatagramTransport | None = None
        self._by_udp: dict[Any, Peer] = {}
        self._is_udp_full = False

    @property
    def url(self) -> str:
        return f"hart-ip://{self._door.where}"

    async def start(self) -> None:
        for attempts_left in reversed(range(1 if self._settings.port else _PORT_ATTEMPTS)):
            self._door.port = self._settings.port
            await self._door.open()
            try:
                bound = self._door.bind(socket.SOCK_DGRAM)
                break
            except StartError:  # a port that is free for TCP may be taken for UDP
                await self._door.close()
                if not attempts_left:
                    raise
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=bound)
        self._gateway.reply_listeners.append(self._server.take_reply)
        log.info("HART-IP: listening on %s, TCP and UDP, with the role %s", self._door.where, self._settings.role)

    def adopt(self, settings: HartIpSettings) -> bool:
        """Keeps the sessions, since a host on UDP could not be told that its own has ended."""
        if not self._door.adopt(settings):
            return False
        self._server.adopt(settings)
        for peer in [peer for peer in self._server.sessions if not self._door.admits(peer.host)]:
            self._server.end(peer)
        return True

    async def run(self) -> None:
        while True:
            await asyncio.sleep(0.25)
            self._server.end_idle()

    async def stop(self) -> None:
        if self._server.take_reply in self._gateway.reply_listeners:
            self._gateway.reply_listeners.remove(self._server.take_reply)
        for peer in list(self._server.sessions):
            self._server.end(peer)
        if self._udp:
            self._udp.abort()
        await self._door.close()
        await self._tasks.finish(0.1)
        await asyncio.sleep(0)  # the transports close their sockets on the next turn

    def metrics(self) -> Mapping[str, float]:
        server = self._server
        counts = {"requests_total": server.requests, "cached_replies_total": server.from_cache}
        return {"sessions": len(server.sessions), **counts, "refused_clients_total": self._door.refused}

    async def _converse(self, client: Client) -> None:
        def send(data: bytes) -> None:
            if client.writer.transport.get_write_buffer_size() > _UNREAD_LIMIT:
                self._door.drop(client)
            elif not client.writer.is_closing():
                client.writer.write(data)

        server, peer, splitter = self._server, Peer(send, client.writer.close, host=client.host), Splitter()
        try:
            async with asyncio.timeout(_TO_INITIATE) as waiting:
                while data := await client.reader.read(1024):
                    for message in splitter.feed(data):
                        await client.take_turn()
                        server.handle(peer, message)
                        if client.writer.is_closing():
                            return
                        if peer in server.sessions:
                            waiting.reschedule(None)
                            client.heard_at = peer.expires  # a session keeps its place for as long as it was granted
        except (MessageError, FrameError) as error:
            self._door.turn_away(client.host, f"it sent what is not HART-IP version 1 ({error})")
        finally:
            server.end(peer)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._udp = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        peer = self._by_udp.get(addr)
        if peer is None:
            if not self._door.admits(addr[0]):
                return
            forget = partial(self._forget, addr)
            peer = Peer(partial(self._send_datagram, addr), forget, host=addr[0], is_datagram=True)
        try:
            # One a datagram, so that none holds up the event loop.
            for message in read_datagram(data[: 2 * LONGEST_MESSAGE])[:1]:
                self._server.handle(peer, message)
        except (MessageError, FrameError) as error:
            self._door.turn_away(peer.host, f"it sent what is not HART-IP version 1 ({error})")
        if peer in self._server.sessions:
            self._by_udp[addr] = peer

    def pause_writing(self) -> None:
        self._is_udp_full = True

    def resume_writing(self) -> None:
        self._is_udp_full = False

    def _send_datagram(self, addr: Any, data: bytes) -> None:
        if self._udp and not self._udp.is_closing() and not self._is_udp_full:
            self._udp.sendto(data, addr)

    def _forget(self, addr: Any) -> None:
        self._by_udp.pop(addr, None)
