"""The server's side of HART-IP version 1: sessions, and what is published to them. The clock is passed in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from bridge.hart.frame import BROADCAST, Frame, Kind, decode
from bridge.hart.hartip import VERSION, Message, MessageId, MessageType, SessionStatus, read_inactivity_ms
from bridge.hart.io_system import reply_to
from bridge.hart.status import Response

_PROCESS_DATA, _STATUS = 0x01, 0x04
"""Command 533's flags."""
_ADDITIONAL_STATUS = 48
_MOST_SUBSCRIBED = 1000

Answer = Callable[[Frame], None]


@dataclass(slots=True, eq=False)
class Peer:
    """A client, however it is connected."""

    send: Callable[[bytes], None]
    hang_up: Callable[[], None]
    inactivity: float = 0.0
    expires: float = math.inf
    subscribed: bool = False
    published: int = 0
    wants_status: bool = False
    """This and `subscribed` are for all devices."""
    chosen: dict[bytes, int] = field(default_factory=dict)
    """By long address: the flags of its subscriptions to single devices."""
    host: str = ""
    is_datagram: bool = False

    @property
    def is_subscriber(self) -> bool:
        return self.subscribed or self.wants_status or bool(self.chosen)

    def wants(self, address: bytes, command: int) -> bool:
        flags = self.chosen.get(address, 0) | _PROCESS_DATA * self.subscribed | _STATUS * self.wants_status
        return bool(flags & (_STATUS if command == _ADDITIONAL_STATUS else _PROCESS_DATA))

    def subscribe(self, request: Frame, server: bytes = BROADCAST) -> Frame:
        """The reply to Command 533. The server's own long address stands for all devices."""
        if len(request.data) < 7:
            return reply_to(request, response_code=Response.TOO_FEW_BYTES)
        address, flags = bytes((request.data[0] & 0x3F,)) + request.data[1:5], request.data[6]
        if address in (BROADCAST, server):
            self.subscribed, self.wants_status, self.chosen = bool(flags & _PROCESS_DATA), bool(flags & _STATUS), {}
        elif not flags:
            self.chosen.pop(address, None)
        elif len(self.chosen) < _MOST_SUBSCRIBED:
            self.chosen[address] = flags
        else:
            return reply_to(request, response_code=Response.INVALID_SELECTION)
        return reply_to(request, request.data[:7])


class SessionServer:
    """A subclass answers the HART requests."""

    least_inactivity_ms = 0

    def __init__(self, clock: Callable[[], float], max_sessions: int, max_inactivity_ms: int) -> None:
        self.max_sessions = max_sessions
        self.max_inactivity_ms = max_inactivity_ms
        self.sessions: set[Peer] = set()
        self.watch: Callable[[Message], None] | None = None
        """Sees every message, in both directions."""
        self._clock = clock

    def respond(self, peer: Peer, request: Frame, answer: Answer) -> None:
        """Calls `answer` once, now or later, or not at all for an address that nobody has."""
        raise NotImplementedError

    def handle(self, peer: Peer, message: Message) -> None:
        """Raises FrameError for a body that is no frame."""
        if self.watch:
            self.watch(message)
        if message.type is not MessageType.REQUEST:
            return

        def answer(reply: Frame) -> None:
            self.send(peer, Message(MessageType.RESPONSE, message.id, message.sequence, reply.encode()))

        if message.id == MessageId.INITIATE:
            self.initiate(peer, message)
        elif peer in self.sessions and message.id == MessageId.FRAME:
            if (request := decode(message.body)).kind is Kind.REQUEST:
                self.respond(peer, request, answer)
        elif peer in self.sessions:
            known = message.id in (MessageId.KEEP_ALIVE, MessageId.CLOSE)
            self.send(peer, Message(MessageType.RESPONSE if known else MessageType.NAK, message.id, message.sequence))
        peer.expires = self._clock() + peer.inactivity
        if message.id == MessageId.CLOSE or peer not in self.sessions:
            self.end(peer)

    def initiate(self, peer: Peer, message: Message) -> None:
        body = message.body
        asked = read_inactivity_ms(body) if len(body) >= 5 else 0
        granted = min(max(asked, self.least_inactivity_ms), self.max_inactivity_ms)
        status = SessionStatus.SUCCESS if granted == asked else SessionStatus.TIMER_CHANGED
        if message.version != VERSION:
            status = SessionStatus.VERSION_NOT_SUPPORTED
        elif len(body) < 5:
            status = SessionStatus.TOO_FEW_BYTES
        elif body[0] > 1:
            status = SessionStatus.INVALID_MASTER
        elif peer not in self.sessions and len(self.sessions) >= self.max_sessions:
            status = SessionStatus.ALL_SESSIONS_IN_USE
        else:
            peer.inactivity = granted / 1000
            self.sessions.add(peer)
        stated = (body[:1] or b"\1") + granted.to_bytes(4)
        self.send(peer, Message(MessageType.RESPONSE, message.id, message.sequence, stated, status))

    def end(self, peer: Peer) -> None:
        self.sessions.discard(peer)
        peer.hang_up()

    def end_idle(self) -> None:
        now = self._clock()
        for peer in [peer for peer in self.sessions if now > peer.expires]:
            self.end(peer)

    def send(self, peer: Peer, message: Message) -> None:
        if self.watch:
            self.watch(message)
        peer.send(message.encode())

    def publish_frame(self, burst: Frame, as_sent: Frame | None = None) -> None:
        """To those who want it. `as_sent` is the frame that carries it, if one does."""
        body = b""
        for peer in [peer for peer in self.sessions if peer.wants(burst.address, burst.command)]:
            body, peer.published = body or (as_sent or burst).encode(), (peer.published + 1) & 0xFFFF
            self.send(peer, Message(MessageType.PUBLISH, MessageId.FRAME, peer.published, body))
