"""A HART master over HART-IP. The server passes the token, so requests go out as they come, one at a time."""

import asyncio
import contextlib
from dataclasses import replace
from functools import partial
from urllib.parse import urlsplit

from bridge.hart.commands import IDENTITY_COMMANDS, ReplyError, read_identity
from bridge.hart.frame import Frame, Kind
from bridge.hart.hartip import PORT, SUBSCRIBE, SUBSCRIBE_TO_PROCESS_DATA
from bridge.hart.status import Response
from bridge.links.base import Client, Failure, Request
from bridge.links.hartip_channel import OpenChannel, open_tcp, open_udp
from bridge.links.hartip_session import Session
from bridge.links.matching import Asked
from bridge.links.reopening import ReopeningLink
from bridge.links.settings import HART_IP_UDP, LinkSettings

REPLY_TIMEOUT = 2.0
"""Seconds, before `latency_ms` is added."""

_SERVER = b"\0"  # the polling address at which a server answers for itself
_SUBSCRIBE_ATTEMPTS = 3
_ASK_AGAIN = (Response.BUSY, Response.DELAYED_INITIATED, Response.DELAYED_RUNNING)


class HartIpLink(ReopeningLink):
    def __init__(self, name: str, settings: LinkSettings, open_channel: OpenChannel | None = None) -> None:
        super().__init__(name, 0.0)
        self.settings = settings
        url = urlsplit(settings.url)
        opener = open_udp if url.scheme == HART_IP_UDP else open_tcp
        self._open_channel = open_channel or partial(opener, url.hostname or "", url.port or PORT)
        self._stirred = asyncio.Event()

    def wake(self) -> None:
        self._stirred.set()

    async def _serve(self, client: Client) -> None:
        timeout = REPLY_TIMEOUT + self.settings.latency_ms / 1000
        session = Session(self.settings.url, timeout, self.stats, partial(self._overhear, client), self.wake)
        await session.connect(self._open_channel)
        try:
            await session.initiate(self.settings.master)
            await self._converse(session, client)
        finally:
            await session.close()

    async def _converse(self, session: Session, client: Client) -> None:
        # A subscription goes to the server's long address, which only Command 0 tells.
        outcome = await self._transact(session, Request(_SERVER, 0))
        session.check()
        self._report(client, True, f"the session with {self.settings.url} is open")
        if isinstance(outcome, Frame):
            client.overheard(outcome)
        subscribed = False
        while True:
            # A device at another polling address gives its long address when the client identifies it.
            if not subscribed and (address := _long_address(outcome)):
                await self._subscribe(session, address)
                subscribed = True
            session.check()
            self._stirred.clear()
            request = None if self.settings.listen_only else client.next_request()
            if request is None:
                await self._stirred.wait()
                continue
            outcome = await self._transact(session, request)
            if isinstance(outcome, Frame):
                client.answered(outcome)
            else:
                client.failed(outcome)

    async def _subscribe(self, session: Session, address: bytes) -> None:
        """A server that refuses is simply polled."""
        for _ in range(_SUBSCRIBE_ATTEMPTS):
            outcome = await self._transact(session, Request(address, SUBSCRIBE, SUBSCRIBE_TO_PROCESS_DATA))
            session.check()
            if isinstance(outcome, Frame) and outcome.response_code not in _ASK_AGAIN:
                return

    async def _transact(self, session: Session, request: Request) -> Frame | Failure:
        frame = Frame(Kind.REQUEST, request.address, request.command, request.data, self.settings.master)
        if self.trace:
            self.trace(frame, True)
        reply = await session.transact(frame)
        if isinstance(reply, Failure):
            return reply
        if self.trace:
            self.trace(reply, False)
        # A gateway is a master of its own on the wire, and may leave that master's bit in the reply.
        if reply.master is not frame.master:
            reply = replace(reply, master=frame.master)
        if Asked(frame, request.echo).fits(reply):
            return reply
        self.stats.garbled += 1
        return Failure.GARBLED

    def _overhear(self, client: Client, frame: Frame) -> None:
        if self.trace:
            self.trace(frame, False)
        client.overheard(frame)


def _long_address(outcome: Frame | Failure) -> bytes | None:
    if isinstance(outcome, Frame) and outcome.command in IDENTITY_COMMANDS:
        with contextlib.suppress(ReplyError):
            return read_identity(outcome.data).long_address
    return None
