"""Finds the devices on a loop. It only reads."""

from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass

from bridge.core.jobs import Job, NoAnswer, Priority
from bridge.core.life import identity_in
from bridge.core.master import Master
from bridge.core.settings import MAX_DEVICES
from bridge.hart import subdevices
from bridge.hart.commands import Identity, ReplyError
from bridge.hart.status import succeeded
from bridge.links.base import Request

ADDRESSES = range(64)


@dataclass(frozen=True, slots=True)
class Found:
    long_address: bytes
    address: int | None = None
    """None for a sub-device of a gateway, which is reached by its long address."""


async def on_line(
    master: Master,
    addresses: Iterable[int] = ADDRESSES,
    priority: Priority = Priority.SEARCH,
    tried: Callable[[int], None] = lambda address: None,
) -> AsyncIterator[Found]:
    """The devices that answer at these polling addresses."""
    for address in addresses:
        identity = await _identify(master, address, priority, attempts=1)
        tried(address)
        if identity:
            yield Found(identity.long_address, address)


async def behind_hart_ip(master: Master) -> AsyncIterator[Found]:
    """The HART-IP server if it is a field device, and its sub-devices if it is a gateway."""
    server = await _identify(master, 0, Priority.SEARCH, attempts=2)
    if server is None:
        return
    if not server.flags & subdevices.PROTOCOL_BRIDGE:
        yield Found(server.long_address, 0)
        return

    async def ask(command: int, data: bytes = b"") -> bytes:
        reply = await master.perform(Job(Request(server.long_address, command, data, echo=data), Priority.SEARCH))
        return reply.data if succeeded(reply.response_code, reply.data) else b""

    try:
        count = subdevices.read_subdevice_count(await ask(subdevices.READ_CAPABILITIES))
        for index in range(1, min(count, MAX_DEVICES) + 1):
            if data := await ask(subdevices.READ_SUBDEVICE, index.to_bytes(2)):
                yield Found(subdevices.read_subdevice(data).long_address)
    except (NoAnswer, ReplyError):
        return


async def _identify(master: Master, address: int, priority: Priority, attempts: int) -> Identity | None:
    job = Job(Request(bytes((address,)), 0), priority, attempts=attempts, reply_length=22)
    try:
        return identity_in(await master.perform(job))
    except NoAnswer:
        return None
