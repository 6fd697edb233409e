"""One caller's access to a gateway in this process."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence

from bridge.control.access import AccessError, Description
from bridge.control.reading import read_now, unit_sources
from bridge.core.gateway import Gateway
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.core.polling import exploring
from bridge.core.polling.device import Device
from bridge.core.polling.loop import Loop
from bridge.core.polling.pending_request import NoAnswer
from bridge.core.writing.gate import ACTIONS
from bridge.core.writing.outcome import Caller, Outcome, Progress
from bridge.core.writing.raw import COMMANDS
from bridge.profiles.model import Action
from bridge.profiles.raw_commands import meaning_of
from bridge.toml_input import nearest, quote

_TRIES = 3
_PATIENCE = 20.0
"""Seconds for a device to come online, where the line is too busy for us even to ask."""


class LocalAccess:
    def __init__(self, gateway: Gateway, caller: Caller, expires: float | None = None) -> None:
        self._gateway = gateway
        self._caller = caller
        self._expires = expires
        self._given_up: set[str] = set()

    async def describe(self, device: str, explore: bool = False) -> Description:
        found = await self._device(device)
        if explore and found.online and found.loop.on_demand and found.layout.profile.is_explored:
            with contextlib.suppress(NoAnswer):
                found.reshape(await exploring.explore(found))
        address, layout = found.long_address, found.layout
        return Description(
            found.name,
            found.online,
            "" if found.online else _fault(found, self._gateway.loop_of(found)),
            found.settings.writable,
            address.hex().upper() if address else None,
            layout.shape,
            tuple(layout.by_path),
        )

    async def actions(self, device: str) -> list[Action]:
        return list((await self._device(device)).layout.actions.values())

    async def read(
        self, device: str, paths: Sequence[str], cached: bool = False, progress: Progress | None = None
    ) -> dict[str, Reading]:
        found = await self._device(device)
        if missing := next((path for path in paths if path not in found.layout.by_path), None):
            raise AccessError(f"{found.name} has no point {quote(missing)}")
        if cached or found.loop.settings.listen_only:
            return {path: found.points[path] for path in paths}
        return await read_now(found, [found.layout.by_path[path] for path in paths], progress)

    async def write(self, device: str, path: str, value: object, expect: str | None = None) -> Outcome:
        if refused := self._if_replaced(await self._device(device), path, expect):
            return refused
        return await self._gateway.write(device, path, value, self._caller, self._expires)

    async def send(self, device: str, command: int, data: bytes, expect: str | None = None) -> Outcome:
        found = await self._device(device)
        if found.loop.on_demand and found.online:
            await read_now(found, list(meaning_of(found.layout, command, data).units))
        if refused := self._if_replaced(found, f"{COMMANDS}{command}", expect):
            return refused
        return await self._gateway.send(device, command, data, self._caller, self._expires)

    async def call(
        self,
        device: str,
        action: str,
        arguments: Mapping[str, object],
        expect: str | None = None,
        progress: Progress | None = None,
    ) -> Outcome:
        found = await self._device(device)
        known = found.layout.actions.get(action)
        if known and known.has_result and found.loop.on_demand:
            await read_now(found, unit_sources(found.layout))
        if refused := self._if_replaced(found, ACTIONS + action, expect):
            return refused
        # An upload takes minutes, and ends when its caller goes.
        expires = None if known and known.upload else self._expires
        return await self._gateway.call(device, action, arguments, self._caller, expires, progress)

    def _if_replaced(self, device: Device, path: str, expect: str | None) -> Outcome | None:
        if expect is None or expect == (device.long_address or b"").hex().upper():
            return None
        message = f"{device.name}: another device has taken its place since you were asked; nothing was sent"
        return self._gateway.refuse(device.name, path, self._caller, Status.BadNoCommunication, message)

    async def _device(self, name: str) -> Device:
        device = self._gateway.device(name)
        if device is None:
            hint = nearest(name, self._gateway.table.devices) or ". If it is new in the configuration, reload."
            raise AccessError(f"the service has no device {quote(name)}{hint}")
        loop = self._gateway.loop_of(device)
        if loop.on_demand:
            if not device.online and name not in self._given_up and not await _comes_online(device, loop):
                self._given_up.add(name)
            # Nobody has asked it anything meanwhile, so its silence counts from now.
            device.life.heard(loop.now())
        return device


async def _comes_online(device: Device, loop: Loop) -> bool:
    deadline, enough = loop.now() + _PATIENCE, device.counters["requests"] + _TRIES
    while not device.online:
        hopeless = loop.fault or loop.link.stats.conflicts or device.counters["requests"] >= enough
        if hopeless or loop.now() > deadline:
            return False
        await asyncio.sleep(0.01)
    return True


def _fault(device: Device, loop: Loop) -> str:
    if loop.on_demand and loop.link.stats.conflicts:
        return f"another {loop.settings.master} master is on the loop. Take the other place, primary or secondary."
    return loop.complaint(device) or "it has not answered yet"
