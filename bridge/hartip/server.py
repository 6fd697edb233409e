"""Answers a host's requests: for the gateway itself, from the cache, or through the gate."""

import asyncio
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from bridge.core.allowance import Allowance
from bridge.core.gateway import Gateway
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.tasks import Tasks
from bridge.core.writing.outcome import Caller
from bridge.core.writing.raw import MAX_DATA
from bridge.hart import commands, io_system, status, subdevices
from bridge.hart.frame import Frame, Kind
from bridge.hart.hartip import SUBSCRIBE, Message, MessageId
from bridge.hart.hartip_sessions import Answer, Peer, SessionServer
from bridge.hart.io_system import reply_to
from bridge.hart.status import Response
from bridge.hartip.cache import ReplyCache
from bridge.hartip.delayed import DelayedResponses, Result
from bridge.hartip.directory import BY_TAG, Directory, naming
from bridge.hartip.settings import HartIpSettings
from bridge.profiles.raw_commands import Meaning, meaning_of
from bridge.profiles.standard import ADDITIONAL_STATUS

MAX_INACTIVITY_MS = 600_000
_WRITES_AT_ONCE, _WRITES_A_SECOND = 500, 10
"""From one address, of all that is audited singly. A flood must not push the past out of the audit trail."""
_MAX_HOSTS = 1000
_TO_NAME = 1.9
"""Seconds. After that a device is listed without its tag, or the host would give up on the whole list."""
_LONGEST_CARRIED = 252
"""A frame with its checksum, inside Command 77."""
_ON_THE_GATEWAYS_BEHALF = (*status.ASK_AGAIN, Response.DELAYED_DEAD)


@dataclass(slots=True)
class _Session:
    delayed: DelayedResponses
    allowance: Allowance
    restarts: WeakKeyDictionary[Device, tuple[int, int]] = field(default_factory=WeakKeyDictionary)


class Server(SessionServer):
    least_inactivity_ms = 1000

    def __init__(self, settings: HartIpSettings, gateway: Gateway, tasks: Tasks) -> None:
        self._now = asyncio.get_running_loop().time
        super().__init__(self._now, settings.max_sessions, MAX_INACTIVITY_MS)
        self.requests = self.from_cache = 0
        self.directory = Directory(gateway)
        self._settings, self._gateway, self._tasks = settings, gateway, tasks
        self._cache = ReplyCache()
        self._sessions: dict[Peer, _Session] = {}
        self._writing: dict[str, Allowance] = {}
        self._sequence: int | None = None
        """That of the datagram in hand."""
        self._naming: WeakKeyDictionary[Device, float] = WeakKeyDictionary()

    def adopt(self, settings: HartIpSettings) -> None:
        self._settings, self.max_sessions = settings, settings.max_sessions
        for session in self._sessions.values():
            session.delayed.caller = replace(session.delayed.caller, role=settings.role)
            session.allowance = settings.allowance()

    def take_reply(self, device: Device, frame: Frame) -> None:
        """One that the bridge has got or overheard."""
        self._cache.take(device, frame)
        is_news = frame.command in commands.VARIABLE_COMMANDS or frame.command == ADDITIONAL_STATUS.command
        if is_news and any(peer.is_subscriber for peer in self.sessions):
            codes = bytes(slot.code for slot in commands.read_slots(9, frame.data)) if frame.command == 9 else b""
            codes = frame.data[::6] if frame.command == 33 else codes
            if meaning_of(device.layout, frame.command, codes).is_read and (address := device.long_address):
                device_status = frame.device_status & ~status.COLD_START
                self.publish_frame(replace(frame, kind=Kind.BURST, address=address, device_status=device_status))

    def handle(self, peer: Peer, message: Message) -> None:
        self._sequence = message.sequence if peer.is_datagram else None
        if message.id == MessageId.INITIATE and (session := self._sessions.get(peer)):
            session.delayed.forget_fetched()
        super().handle(peer, message)

    def end(self, peer: Peer) -> None:
        if session := self._sessions.pop(peer, None):
            session.delayed.close()
        super().end(peer)

    def respond(self, peer: Peer, request: Frame, answer: Answer) -> None:
        self.requests += 1
        directory = self.directory
        if not directory.is_own(request):
            if device := directory.find(request):
                self._ask(peer, device, request, answer)
        elif request.command == subdevices.SEND_TO_SUBDEVICE:
            self._carry(peer, request, answer)
        elif request.command == SUBSCRIBE:
            answer(peer.subscribe(request, directory.long_address))
        elif (device := directory.unnamed(request)) and (code := self._name(peer, device)):
            answer(reply_to(request, response_code=code))
        else:
            answer(directory.own_reply(request))

    def _name(self, peer: Peer, device: Device) -> int | None:
        """A delayed response while its long tag is fetched, since a host keeps the name that it has first seen."""
        if device not in self._naming:
            self._naming[device] = self._now()
            self._tasks.spawn(
                self._gateway.send(device.name, naming(device)[1], b"", self._session(peer).delayed.caller)
            )
            return Response.DELAYED_INITIATED
        return Response.DELAYED_RUNNING if self._now() - self._naming[device] < _TO_NAME else None

    def _carry(self, peer: Peer, outer: Frame, answer: Answer) -> None:
        def carried(reply: Frame) -> None:
            if reply.response_code in _ON_THE_GATEWAYS_BEHALF:
                answer(reply_to(outer, response_code=reply.response_code))
            elif len(reply.encode()) > _LONGEST_CARRIED:
                answer(reply_to(outer, response_code=Response.DEVICE_SPECIFIC_ERROR))
            else:
                answer(io_system.carrying(outer, reply))

        inner = subdevices.carried_by(outer)
        if inner is None or inner.kind is not Kind.REQUEST:
            answer(reply_to(outer, response_code=Response.TOO_FEW_BYTES))
        elif not self.directory.has_channel(channel := outer.data[0] * io_system.CHANNELS + outer.data[1]):
            answer(reply_to(outer, response_code=io_system.INVALID_CHANNEL))
        elif device := self.directory.find(inner, channel):
            self._ask(peer, device, inner, carried)
        else:
            answer(reply_to(outer, response_code=Response.DELAYED_DEAD))

    def _ask(self, peer: Peer, device: Device, request: Frame, answer: Answer) -> None:
        if request.command == SUBSCRIBE:
            answer(peer.subscribe(request, self.directory.long_address))
            return
        session, data = self._session(peer), request.data
        # The tag has found the device, and the reply is that of Command 0.
        command = 0 if request.command in BY_TAG else request.command

        def finish(result: Result) -> None:
            room = MAX_DATA - 2 * (request.command > 0xFF)
            reply = reply_to(request, result.data[:room], result.code)
            answer(replace(reply, device_status=self._status(session, device, result)))

        meaning = meaning_of(device.layout, command, data)
        # TCP slows a client down by itself. A trip is never turned away for the traffic around it.
        if peer.is_datagram and not session.allowance.take(self._now()) and not meaning.trips:
            finish(Result(Response.BUSY))
        elif meaning.is_read and not device.online:
            finish(Result(Response.DELAYED_DEAD))
        elif result := session.delayed.follow_up(device, command, data, self._sequence):
            finish(result)
        elif meaning.is_read and (kept := self._cache.answer(device, command, data)) is not None:
            self.from_cache += 1
            finish(Result(Response.SUCCESS, kept))
        elif meaning.is_read or self._may_write(peer.host):
            session.delayed.begin(device, command, data, meaning, finish, self._sequence)
        elif meaning.trips and meaning.role and self._settings.role.allows(meaning.role):
            session.delayed.begin(device, command, data, meaning, finish, self._sequence, only_trips=True)
        else:
            finish(self._too_many(session.delayed.caller, device, meaning))

    def _may_write(self, host: str) -> bool:
        if len(self._writing) > _MAX_HOSTS:
            self._writing.clear()
        return self._writing.setdefault(host, Allowance(_WRITES_AT_ONCE, _WRITES_A_SECOND)).take(self._now())

    def _too_many(self, caller: Caller, device: Device, meaning: Meaning) -> Result:
        """It is refused as it would be, or as busy, and audited as a count."""
        is_denied = meaning.role is None or not caller.role.allows(meaning.role)
        refused = Status.BadUserAccessDenied if is_denied else Status.BadTooManyOperations
        self._gateway.refuse(device.name, "commands", caller, refused, "too many commands to audit each")
        return Result(Response.ACCESS_RESTRICTED if is_denied else Response.BUSY)

    def _status(self, session: _Session, device: Device, result: Result) -> int:
        """A device tells each master once of its restart. So does the gateway, each session."""
        device_status = int(device.points["status/device"].value or 0) & ~status.COLD_START
        life = device.life.session, device.life.restarts
        if result.code in _ON_THE_GATEWAYS_BEHALF or session.restarts.setdefault(device, life) == life:
            return device_status
        session.restarts[device] = life
        return device_status | status.COLD_START

    def _session(self, peer: Peer) -> _Session:
        if peer not in self._sessions:
            delayed = DelayedResponses(self._gateway, self._tasks, peer.host, self._settings.role)
            self._sessions[peer] = _Session(delayed, self._settings.allowance())
        return self._sessions[peer]
