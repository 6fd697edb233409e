"""The web face: the status page, `/metrics` and `/healthz`. It only reads."""

import asyncio
import logging
import os
import socket
from collections.abc import Mapping, Sequence

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from bridge.core.face import StartError
from bridge.core.gateway import Gateway
from bridge.core.tasks import Tasks
from bridge.core.users import User
from bridge.web.access import Logins, Paused, names_loopback
from bridge.web.connections import Connections
from bridge.web.pace import Busy
from bridge.web.routes import HEALTH_PATH, Routes, load_assets
from bridge.web.settings import WebSettings
from bridge.web.site import Site

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Server": "hart-bridge",
}
_STORE_SECONDS = 15.0
_REQUEST_PAUSE = 0.001


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a malformed request with the line at fault, which may hold a password."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


_server_log = logging.getLogger(f"{__name__}.server")
_server_log.addFilter(_is_our_fault)
_server_log.setLevel(logging.WARNING)


class WebFace:
    def __init__(self, settings: WebSettings, users: Sequence[User], gateway: Gateway, site: Site) -> None:
        self.url = ""
        """Set by `start`."""
        self._settings, self._gateway, self._site = settings, gateway, site
        self._logins = Logins(users)
        self._routes: Routes | None = None
        self._runner: web.AppRunner | None = None
        self._connections: Connections | None = None
        self._door = asyncio.Lock()
        self._requests = self._refused = 0

    def set_users(self, users: Sequence[User]) -> None:
        self._logins.set_users(users)

    async def start(self) -> None:
        settings = self._settings
        try:
            tls = await asyncio.to_thread(settings.tls_context)
        except ValueError as error:
            raise StartError(f"[web] {error}") from None
        self._routes = Routes(self._gateway, self._site, await asyncio.to_thread(load_assets))
        app = web.Application(middlewares=[self._guard])
        app.add_routes(self._routes.table())
        app.on_response_prepare.append(_add_headers)
        self._runner = web.AppRunner(
            app,
            access_log=None,
            logger=_server_log,
            shutdown_timeout=0.2,
            auto_decompress=False,
            lingering_time=0,
            max_headers=64,
        )
        await self._runner.setup()
        assert self._runner.server
        listener = _listen(settings)
        self._connections = Connections(listener, self._runner.server, tls)
        address = settings.address
        host = socket.gethostname() if address.is_unspecified else f"[{address}]" if address.version == 6 else address
        self.url = f"{'https' if tls else 'http'}://{host}:{listener.getsockname()[1]}/"
        log.info("web: the status page is at %s", self.url)
        if not tls and not address.is_loopback:
            log.warning('web: passwords cross the network in the clear. Add "cert_file" and "key_file" to [web].')

    async def run(self) -> None:
        routes, connections, tasks = self._routes, self._connections, Tasks()
        assert routes is not None and connections is not None
        try:
            for work in (connections.run(tasks), routes.trends.run(), routes.writes.run(), self._measure(routes)):
                tasks.spawn(work)
            tasks.spawn(connections.watch())
            await tasks.watch()
        finally:
            await tasks.finish(0)

    async def stop(self) -> None:
        if self._connections is not None:
            self._connections.close()
        if self._runner:
            await self._runner.cleanup()

    def metrics(self) -> Mapping[str, float]:
        connections = self._connections
        return {
            "connections": 0 if connections is None else len(connections),
            "dropped_connections_total": 0 if connections is None else connections.dropped,
            "requests_total": self._requests,
            "refused_requests_total": self._refused,
            "failed_logins_total": self._logins.failed,
        }

    async def _measure(self, routes: Routes) -> None:
        """Not at each scrape: the metrics matter most when the disk hangs."""
        while True:
            routes.store_bytes = await asyncio.to_thread(self._gateway.store.size)
            await asyncio.sleep(_STORE_SECONDS)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        assert self._connections is not None
        self._connections.note_request(request.protocol)
        self._requests += 1
        # One request to a turn of the event loop, however many clients ask and however fast.
        async with self._door:
            await asyncio.sleep(_REQUEST_PAUSE)
        try:
            refusal = await self._refusal(request)
            if refusal is None:
                return await handler(request)
        except Paused as paused:
            text = f"Too many failed logins. Try again in {paused.seconds} s.\n"
            refusal = web.Response(status=429, text=text, headers={"Retry-After": str(paused.seconds)})
        except Busy:
            refusal = web.Response(status=503, text="Too many requests wait.\n", headers={"Retry-After": "1"})
        self._refused += 1
        return refusal

    async def _refusal(self, request: web.Request) -> web.Response | None:
        settings = self._settings
        if settings.address.is_loopback and not names_loopback(request.headers.get("Host", "localhost")):
            return web.Response(status=421, text="This page answers to localhost and loopback addresses only.\n")
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="This page only reads.\n", headers={"Allow": "GET, HEAD"})
        if request.body_exists:
            return web.Response(status=413, text="A request cannot have a body.\n")
        if not settings.needs_login or request.path == HEALTH_PATH:
            return None
        if await self._logins.check(request.remote or "", request.headers.get("Authorization", "")):
            return None
        challenge = {"WWW-Authenticate": 'Basic realm="hart-bridge", charset="UTF-8"'}
        return web.Response(status=401, text="Log in as one of the bridge's users.\n", headers=challenge)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


def _listen(settings: WebSettings) -> socket.socket:
    address = settings.address
    family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
    both = address.version == 6 and address.is_unspecified and socket.has_dualstack_ipv6()
    try:
        return socket.create_server((str(address), settings.port), family=family, dualstack_ipv6=both)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise StartError(f'[web] cannot listen on {settings.listen}: {cause}. Choose another "listen".') from None
