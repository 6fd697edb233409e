"""A simulated line, served where a real master can open it: on a pseudo-terminal, or on TCP like a serial server."""

import asyncio
import contextlib
import os
import tty
from pathlib import Path
from typing import Self, cast

from bridge.sim.line import Line, Tap

_UNREAD_LIMIT = 65_536


class PtyPort:
    """`async with PtyPort(line) as port` serves `line` at `port.url`, which is `link` if one is given."""

    def __init__(self, line: Line, link: Path | None = None) -> None:
        self.line = line
        self.link = link
        self.url = str(link or "")
        self._plugged: tuple[int, int, Tap] | None = None

    async def __aenter__(self) -> Self:
        self.plug()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.unplug()

    def plug(self) -> None:
        """Makes a new node. If there was one, it goes only after the link has moved, so the two differ."""
        ours, theirs = os.openpty()
        # Their end stays open here too, or ours would report an error whenever no master has the port.
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        node = os.ttyname(theirs)
        self.unplug()
        self._plugged = ours, theirs, self.line.attach(self._write)
        asyncio.get_running_loop().add_reader(ours, self._read)
        if self.link is None:
            self.url = node
        else:
            if self.link.is_symlink():
                self.link.unlink()
            self.link.symlink_to(node)

    def unplug(self) -> None:
        if self._plugged is None:
            return
        (ours, theirs, tap), self._plugged = self._plugged, None
        asyncio.get_running_loop().remove_reader(ours)
        tap.close()
        os.close(ours)
        os.close(theirs)
        if self.link is not None and self.link.is_symlink():
            self.link.unlink()

    def _read(self) -> None:
        if self._plugged is not None:
            with contextlib.suppress(BlockingIOError):
                self._plugged[2].write(os.read(self._plugged[0], 4096))

    def _write(self, data: bytes) -> None:
        if self._plugged is not None:
            with contextlib.suppress(BlockingIOError):  # nobody is reading, and a wire keeps nothing
                os.write(self._plugged[0], data)


class TcpPort:
    """`async with TcpPort(line) as port` serves `line` at `port.url`. Each connection is a master's modem."""

    def __init__(self, line: Line, port: int = 0, host: str = "127.0.0.1") -> None:
        self.line = line
        self.host = host
        self.port = port
        self._server: asyncio.Server | None = None
        self._connections: set[asyncio.Transport] = set()

    @property
    def url(self) -> str:
        return f"socket://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    async def __aenter__(self) -> Self:
        await self.plug()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.unplug()

    async def plug(self) -> None:
        """Listens, on the same port as before if there was one."""
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self.line, self._connections), self.host, self.port
        )
        self.port = self._server.sockets[0].getsockname()[1]

    def unplug(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
        for transport in list(self._connections):
            transport.abort()


class _Connection(asyncio.Protocol):
    def __init__(self, line: Line, connections: set[asyncio.Transport]) -> None:
        self._line = line
        self._connections = connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connections.add(self._transport)
        self._tap = self._line.attach(self._write)

    def data_received(self, data: bytes) -> None:
        self._tap.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self._transport)
        self._tap.close()

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing() and self._transport.get_write_buffer_size() < _UNREAD_LIMIT:
            self._transport.write(data)
