"""Access to a running service, through its control socket."""

import asyncio
import json
import os
import pwd
import time
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any

from bridge.control import protocol
from bridge.control.access import AccessError, Description
from bridge.control.peers import SOCKET, peer_of, socket_address, spare_address
from bridge.control.traffic import Heard, Known
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.core.records.ownership import user_name
from bridge.core.writing.outcome import Outcome, Progress
from bridge.profiles.model import Action

_SERVICE_USER = "hart-bridge"


class NoService(AccessError):
    """Nothing listens on the socket."""


class _Lost(AccessError):
    """The request has gone out, and no answer has come."""


class Client:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir

    async def is_served(self) -> bool:
        try:
            _, writer = await self._connect()
        except NoService:
            return False
        writer.close()
        return True

    async def describe(self, device: str, explore: bool = False) -> Description:
        """The service explores each device by itself."""
        return protocol.description_from(await self._ask(None, op="describe", device=device))

    async def actions(self, device: str) -> dict[str, Action]:
        """Raises AccessError if the service is of a release that does not tell."""
        return protocol.actions_from(await self._ask(None, op="actions", device=device))

    async def read(
        self, device: str, paths: Sequence[str], cached: bool = False, progress: Progress | None = None
    ) -> dict[str, Reading]:
        return protocol.readings_from(await self._ask(progress, op="read", device=device, paths=paths, cached=cached))

    async def write(self, device: str, path: str, value: object, expect: str | None = None) -> Outcome:
        return await self._command(None, op="write", device=device, path=path, value=value, expect=expect)

    async def send(self, device: str, command: int, data: bytes, expect: str | None = None) -> Outcome:
        return await self._command(None, op="send", device=device, command=command, data=data.hex(), expect=expect)

    async def call(
        self,
        device: str,
        action: str,
        arguments: Mapping[str, object],
        expect: str | None = None,
        progress: Progress | None = None,
    ) -> Outcome:
        request = {"device": device, "action": action, "arguments": dict(arguments), "expect": expect}
        return await self._command(progress, op="call", **request)

    async def inventory(self) -> list[dict[str, Any]]:
        return list(await self._ask(None, op="inventory"))

    async def traffic(self, loop: str) -> AsyncGenerator[Heard | Known, None]:
        async with aclosing(self._replies(op="traffic", loop=loop)) as replies:
            async for reply in replies:
                yield protocol.traffic_from(reply)

    async def _command(self, progress: Progress | None, **request: object) -> Outcome:
        try:
            return protocol.outcome_from(await self._ask(progress, **request, expires=time.time() + protocol.EXPIRY))
        except _Lost as lost:
            return Outcome(Status.Uncertain, f"the outcome is unknown: {lost}. Check the device and the audit trail.")

    async def _ask(self, progress: Progress | None, **request: object) -> Any:
        async with aclosing(self._replies(**request)) as replies:
            while "result" not in (reply := await anext(replies)):
                if progress:
                    progress(*reply["progress"])
            return reply["result"]

    async def _replies(self, **request: object) -> AsyncGenerator[dict[str, Any], None]:
        reader, writer = await self._connect()
        try:
            writer.write(protocol.line({"protocol": protocol.VERSION, **request}))
            while True:
                reply = await _next_reply(reader)
                if "error" in reply:
                    raise AccessError(reply["error"])
                if reply:
                    yield reply
        finally:
            writer.close()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        try:
            with suppress(FileNotFoundError, ConnectionRefusedError), socket_address(self._state_dir) as address:
                return await asyncio.open_unix_connection(address, limit=protocol.MAX_REPLY)
            return await self._connect_spare()
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NoService(f"no service is running on {self._state_dir}") from None
        except OSError as error:
            hint = ". Run this with sudo, or as the service's user." if isinstance(error, PermissionError) else ""
            raise AccessError(f"{self._state_dir / SOCKET} cannot be used: {error.strerror}{hint}") from None

    async def _connect_spare(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        trusted = {0, os.geteuid()}
        with suppress(FileNotFoundError):
            trusted.add(self._state_dir.stat().st_uid)
        with suppress(KeyError):
            trusted.add(pwd.getpwnam(_SERVICE_USER).pw_uid)
        reader, writer = await asyncio.open_unix_connection(spare_address(self._state_dir), limit=protocol.MAX_REPLY)
        uid, pid = peer_of(writer.get_extra_info("socket"))
        if uid not in trusted:
            writer.close()
            who = f"process {pid} of {user_name(uid)}"
            raise AccessError(f"{who} answers for {self._state_dir}, which is not that user's. Run this as that user.")
        return reader, writer


async def _next_reply(reader: asyncio.StreamReader) -> dict[str, Any]:
    try:
        async with asyncio.timeout(protocol.SILENCE):
            reply: dict[str, Any] = json.loads(await reader.readuntil())
    except TimeoutError:
        raise _Lost(f"the service has not answered for {protocol.SILENCE:.0f} s") from None
    except (OSError, asyncio.IncompleteReadError):
        raise _Lost("the service has closed the connection") from None
    except (ValueError, asyncio.LimitOverrunError):
        raise _Lost("the service's reply cannot be read") from None
    return reply
