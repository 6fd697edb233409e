"""An asset tool. It builds and reads its own bytes, and searches and retries as FieldComm Group's client does."""

import asyncio
import contextlib
from dataclasses import dataclass
from functools import reduce
from operator import xor

from bridge.core.records.audit import read_trail
from bridge.core.tasks import Tasks
from bridge.hart.hartip import read_datagram
from bridge.hart.hartip_sessions import Peer
from bridge.hartip.server import Server
from bridge.hartip.settings import HartIpSettings

INITIATE = bytes.fromhex("01 000927C0")
"""A primary master, and ten minutes."""
AGAIN = (33, 34, 36)


def message(message_id, sequence, body=b""):
    return bytes((1, 0, message_id, 0)) + sequence.to_bytes(2) + (8 + len(body)).to_bytes(2) + body


def request(address, command, data=b""):
    """Without its checksum."""
    if command > 255:
        command, data = 31, command.to_bytes(2) + data
    return bytes((0x82 if len(address) == 5 else 2, address[0] | 0x80, *address[1:], command, len(data), *data))


def closed(frame):
    return frame + bytes((reduce(xor, frame),))


@dataclass
class Reply:
    code: int
    status: int
    data: bytes


def opened(frame):
    at = 7 if frame[0] & 0x80 else 3
    assert frame[0] & 7 in (1, 6) and len(frame) == at + 1 + frame[at]
    return Reply(frame[at + 1], frame[at + 2], frame[at + 3 :])


class Host:
    def __init__(self, send=None):
        self.send = send
        self.traffic = []
        """Each message, and whether we have sent it."""
        self.published = []
        self.gateway = None
        self._waiting, self._sequence = {}, 0

    def received(self, data):
        self.traffic.append((data, False))
        if data[1] == 2:
            self.published.append(data[8:])
        elif (waiting := self._waiting.pop(data[4:6], None)) and not waiting.done():
            waiting.set_result(data)

    async def exchange(self, message_id, body=b"", timeout=10):
        self._sequence = (self._sequence + 1) & 0xFFFF
        answer = self._waiting[self._sequence.to_bytes(2)] = asyncio.get_running_loop().create_future()
        self.traffic.append((data := message(message_id, self._sequence, body), True))
        self.send(data)
        async with asyncio.timeout(timeout):
            return await answer

    async def begin(self):
        assert (await self.exchange(0, INITIATE))[3] == 0
        self.identity = (await self.once(b"\0", 0)).data
        self.gateway = bytes((self.identity[1] & 0x3F, self.identity[2])) + self.identity[9:12]
        return self

    async def once(self, address, command, data=b"", channel=None):
        """With a `channel`, it goes inside Command 77."""
        frame = request(address, command, data)
        if channel is not None:
            frame = request(self.gateway, 77, bytes((0, channel, 5)) + frame)
        body = (await self.exchange(3, closed(frame)))[8:]
        assert reduce(xor, body) == 0
        reply = opened(body[:-1])
        if channel is None or reply.code:
            return reply
        assert reply.data[:2] == bytes((0, channel))
        return opened(reply.data[2:])

    async def ask(self, address, command, data=b"", channel=None, retries=100):
        for _ in range(retries):
            if (reply := await self.once(address, command, data, channel)).code not in AGAIN:
                break
            await asyncio.sleep(0.02)
        return reply

    async def patiently(self, address, command, data=b"", channel=None):
        return await self.ask(address, command, data, channel, retries=5000)

    async def subdevices(self):
        """The channel, the long address and the long tag of each."""
        assert self.identity[8] & 0x04
        found = []
        for index in range(1, int.from_bytes((await self.ask(self.gateway, 74)).data[3:5])):
            data = (await self.ask(self.gateway, 84, index.to_bytes(2))).data
            assert len(data) >= 44 and data[:2] == index.to_bytes(2)
            found.append((data[3], bytes((data[6] & 0x3F,)) + data[7:11], data[12:44].rstrip(b"\0").decode("latin-1")))
        return found


class Desk:
    """The server without its sockets, for virtual time. Replies before it began are not in its cache."""

    def __init__(self, gateway, **keys):
        self.tasks = Tasks(gateway.tasks)
        self.server = Server(HartIpSettings(**keys), gateway, self.tasks)
        gateway.reply_listeners.append(self.server.take_reply)

    async def host(self, address="192.0.2.7", is_datagram=False):
        host = Host(lambda data: self.server.handle(host.peer, read_datagram(data)[0]))
        host.peer = Peer(host.received, lambda: None, host=address, is_datagram=is_datagram)
        return await host.begin()


@contextlib.asynccontextmanager
async def serving(gateway, **keys):
    desk = Desk(gateway, **keys)
    try:
        yield desk
    finally:
        await desk.tasks.finish(0.1)


async def trail(state_dir):
    await asyncio.sleep(2)
    return [r for r in read_trail(state_dir) if r["status"] != "Started" and r["face"] == "hart_ip"]
