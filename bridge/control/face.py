"""The service's control socket: the face that the command line talks to."""

import asyncio
import contextlib
import json
import logging
import os
import socket
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

from pydantic import ValidationError

from bridge.control import protocol
from bridge.control.access import AccessError
from bridge.control.local_access import LocalAccess
from bridge.control.peers import SOCKET, caller_for, peer_of, socket_address, spare_address
from bridge.control.protocol import Request
from bridge.control.traffic import Feed, Known
from bridge.core.gateway import Gateway
from bridge.core.polling.loop import Loop
from bridge.core.records.condition import why_read_only
from bridge.core.records.ownership import hand_over
from bridge.hart.frame import Frame
from bridge.profiles.layout import Layout
from bridge.reports import inventory
from bridge.toml_input import nearest, quote

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 16
MAX_MONITORS = 4
_REQUEST_WAIT = 5.0
_BIND_RETRY = 2.0
_BACKLOG_BYTES = 64 * 1024


class ControlFace:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._servers: list[asyncio.Server] = []
        self._has_file = False
        self._connections: set[asyncio.Task[Any]] = set()
        self._feeds: dict[Feed, str] = {}
        self._counts: Counter[str] = Counter()

    async def start(self) -> None:
        folder = self._gateway.state_dir
        try:
            await self._listen_in_folder()
        except OSError as error:
            # A full or read-only disk must not keep a trip from the command line from getting through.
            try:
                await self._listen(spare_address(folder))
            except OSError:
                message = "there is no control socket in %s: %s. The command line cannot reach this service."
                log.warning(message, folder, error.strerror or error)

    async def run(self) -> None:
        while not self._has_file:
            await asyncio.sleep(_BIND_RETRY)
            with contextlib.suppress(OSError):
                if not await asyncio.to_thread(why_read_only, self._gateway.state_dir):
                    await self._listen_in_folder()
        await asyncio.Event().wait()

    async def _listen_in_folder(self) -> None:
        file = self._gateway.state_dir / SOCKET
        # The service holds the state directory, so a socket in it is that of one that died.
        file.unlink(missing_ok=True)
        with socket_address(file.parent) as address:
            await self._listen(address)
        self._has_file = True
        hand_over(file)

    async def _listen(self, address: str) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            os.fchmod(listener.fileno(), 0o600)  # the file takes this mode
            listener.bind(address)
        except OSError:
            listener.close()
            raise
        self._servers.append(
            await asyncio.start_unix_server(self._connected, sock=listener, limit=protocol.MAX_REQUEST)
        )

    async def stop(self) -> None:
        for server in self._servers:
            server.close()
        if self._has_file:
            with contextlib.suppress(OSError):
                (self._gateway.state_dir / SOCKET).unlink()
        if self._connections:
            await asyncio.wait(self._connections, timeout=0.1)  # the outcomes of the last commands are on their way
        for task in self._connections:
            task.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def metrics(self) -> Mapping[str, float]:
        counts = {f"{name}_total": self._counts[name] for name in ("requests", "errors")}
        return {"connections": len(self._connections), **counts}

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._serve(reader, writer, len(self._connections) >= MAX_CONNECTIONS))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, crowded: bool) -> None:
        self._counts["requests"] += 1
        try:
            try:
                if crowded:
                    raise AccessError(f"{MAX_CONNECTIONS} commands are already connected to the service; try again")
                reply = {"result": await self._converse(reader, writer)}
            except AccessError as error:
                self._counts["errors"] += 1
                reply = {"error": str(error)}
            writer.write(protocol.line(reply))
            writer.close()
            await asyncio.wait_for(writer.wait_closed(), protocol.SILENCE)
        except (ConnectionError, TimeoutError):
            log.debug("a command line has gone before its reply")
        except Exception:
            log.exception("a request on the control socket has failed")
        finally:
            if writer.transport.get_write_buffer_size():
                writer.transport.abort()
            writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> object:
        uid, pid = peer_of(writer.get_extra_info("socket"))
        if uid not in (0, os.geteuid()):
            raise AccessError("only root and the service's own user may use the control socket")
        request = await _take_request(reader)
        desk = LocalAccess(self._gateway, caller_for(uid, pid), request.expires)
        work, gone = asyncio.create_task(self._answer(request, desk, writer)), asyncio.create_task(reader.read(1))
        try:
            while not work.done():
                await asyncio.wait((work, gone), timeout=protocol.HEARTBEAT, return_when=asyncio.FIRST_COMPLETED)
                if gone.done() and not work.done():
                    raise ConnectionResetError
                _offer(writer, {})
            return work.result()
        finally:
            work.cancel()
            gone.cancel()
            await asyncio.gather(work, gone, return_exceptions=True)

    async def _answer(self, request: Request, desk: LocalAccess, writer: asyncio.StreamWriter) -> object:
        def progress(done: int, total: int) -> None:
            _offer(writer, {"progress": [done, total]})

        device = request.device
        match request.op:
            case "describe":
                return asdict(await desk.describe(device))
            case "actions":
                return protocol.actions_to(await desk.actions(device))
            case "inventory":
                return await inventory.of_service(self._gateway)
            case "read":
                return protocol.readings_to(await desk.read(device, request.paths, request.cached, progress))
            case "write":
                return protocol.outcome_to(await desk.write(device, request.path, request.value, request.expect))
            case "send":
                data = bytes.fromhex(request.data)
                return protocol.outcome_to(await desk.send(device, request.command, data, request.expect))
            case "call":
                outcome = await desk.call(device, request.action, request.arguments, request.expect, progress)
                return protocol.outcome_to(outcome)
        await self._stream(self._loop_named(request.loop).name, writer)
        return None

    def _loop_named(self, name: str) -> Loop:
        loops = self._gateway.loops
        on_port = (loop for loop in loops.values() if os.path.realpath(loop.settings.url) == name)
        if loop := loops.get(name) or next(on_port, None):
            return loop
        raise AccessError(f"the service has no loop {quote(name)}{nearest(name, loops)}")

    async def _stream(self, name: str, writer: asyncio.StreamWriter) -> None:
        """Until the monitor goes. A reload gives the loop another link, and perhaps other profiles."""
        if len(self._feeds) >= MAX_MONITORS:
            raise AccessError(f"{MAX_MONITORS} monitors are already connected to the service; end one")
        while True:
            loop = self._loop_named(name)
            feed = Feed(loop.library, partial(_layout_at, loop))
            self._feeds[feed], loop.link.trace = name, partial(self._trace, name)
            try:
                await self._forward(loop, feed, writer)
            finally:
                del self._feeds[feed]
                if name not in self._feeds.values():
                    loop.link.trace = None

    async def _forward(self, loop: Loop, feed: Feed, writer: asyncio.StreamWriter) -> None:
        told: set[Known] = set()
        while self._gateway.loops.get(loop.name) is loop:
            try:
                async with asyncio.timeout(0.25):
                    heard = await feed.next()
            except TimeoutError:
                continue
            device = loop.device_at(heard.frame.address)
            if device and (known := Known(heard.frame.address, device.name, device.layout.shape)) not in told:
                told.add(known)
                writer.write(protocol.line(protocol.traffic_to(known)))
            writer.write(protocol.line(protocol.traffic_to(heard)))
            await writer.drain()
            await asyncio.sleep(0)  # a backlog must not cost the line its turn

    def _trace(self, name: str, frame: Frame, ours: bool) -> None:
        for feed, watched in self._feeds.items():
            if watched == name:
                feed.trace(frame, ours)


def _layout_at(loop: Loop, address: bytes) -> Layout | None:
    device = loop.device_at(address)
    return device.layout if device else None


def _offer(writer: asyncio.StreamWriter, message: object) -> None:
    """Sends what a client that is not reading can do without."""
    if not writer.is_closing() and writer.transport.get_write_buffer_size() < _BACKLOG_BYTES:
        writer.write(protocol.line(message))


async def _take_request(reader: asyncio.StreamReader) -> Request:
    """A request may hold a password, so no message repeats any of it."""
    try:
        text = await asyncio.wait_for(reader.readline(), _REQUEST_WAIT)
    except ValueError:
        raise AccessError(f"the request is larger than the limit of {protocol.MAX_REQUEST:,} bytes") from None
    if not text:
        raise ConnectionResetError  # a look at whether the service is there
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        raise AccessError("the request is not a line of JSON") from None
    if not isinstance(data, dict) or data.get("protocol") != protocol.VERSION:
        raise AccessError(f"the service speaks protocol {protocol.VERSION}. If it has been upgraded, restart it.")
    try:
        return Request.model_validate(data)
    except ValidationError as error:
        raise AccessError(f"the request has a wrong {quote(error.errors()[0]['loc'][0])}") from None
