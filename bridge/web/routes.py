"""What each address answers."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import resources

from aiohttp import web

from bridge.core.gateway import Gateway
from bridge.core.polling.device import Device
from bridge.web import documents, metrics
from bridge.web.journal_routes import JournalRoutes
from bridge.web.pace import Press, Turns
from bridge.web.site import Site
from bridge.web.trends import Trends
from bridge.web.writes import RecentWrites

HEALTH_PATH = "/healthz"

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_MAX_AT_STORE = 4


@dataclass(frozen=True, slots=True)
class Asset:
    body: bytes
    content_type: str
    etag: str


def load_assets() -> dict[str, Asset]:
    """Held in memory: no request names a file, and none waits for the disk."""
    assets = {}
    for file in (resources.files(__package__) / "static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            body = file.read_bytes()
            assets[file.name] = Asset(body, content_type, f'"{hashlib.sha256(body).hexdigest()[:16]}"')
    return assets


class Routes:
    def __init__(self, gateway: Gateway, site: Site, assets: dict[str, Asset]) -> None:
        self.trends = Trends(gateway.table)
        self.writes = RecentWrites(gateway)
        self.store_bytes: int | None = None
        self._gateway, self._site, self._assets = gateway, site, assets
        self._press = Press()
        self._store_turns = Turns(_MAX_AT_STORE)
        self._journal = JournalRoutes(gateway, self._device, self._store_turns)

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._asset),
            web.get("/static/{file}", self._asset),
            web.get(HEALTH_PATH, self._health),
            web.get("/metrics", self._metrics),
            web.get("/page/overview", self._overview),
            web.get("/page/devices/{name}", self._device_state),
            web.get("/page/devices/{name}/catalogue", self._catalogue),
            web.get("/page/devices/{name}/trend", self._trend),
            web.get("/page/devices/{name}/curves", self._curves),
            *self._journal.table(),
        ]

    async def _asset(self, request: web.Request) -> web.Response:
        asset = self._assets.get(request.match_info.get("file", "index.html"))
        if asset is None:
            raise web.HTTPNotFound
        headers = {"ETag": asset.etag, "Cache-Control": "private, no-cache"}
        if request.headers.get("If-None-Match") == asset.etag:
            return web.Response(status=304, headers=headers)
        return web.Response(body=asset.body, content_type=asset.content_type, charset="utf-8", headers=headers)

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n") if self._gateway.is_turning else web.Response(status=503, text="stalled\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        body = await self._press.make(
            request.path, lambda: metrics.exposition(self._gateway, self._site, self.store_bytes)
        )
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _overview(self, request: web.Request) -> web.Response:
        return await self._json(request.path, lambda: documents.overview(self._gateway, self._site))

    async def _device_state(self, request: web.Request) -> web.Response:
        device = self._device(request)
        return await self._json(
            request.path,
            lambda: documents.device_state(self._gateway, self._site, device, self.writes.of(device.name)),
        )

    async def _catalogue(self, request: web.Request) -> web.Response:
        layout = self._device(request).layout
        return await self._json(layout, lambda: documents.catalogue(layout))

    async def _trend(self, request: web.Request) -> web.Response:
        name = self._device(request).name
        return await self._json(request.path, lambda: documents.trend(self.trends.of(name)))

    async def _curves(self, request: web.Request) -> web.Response:
        name = self._device(request).name
        # The store has its own turns, so that a disk that hangs keeps no live value from the page.
        async with self._store_turns.take():
            kept = await self._gateway.memory.curves(name)
            version = (request.path, max((curve["time"] for curve in kept), default=0))
            return await self._json(version, lambda: documents.stored_curves(kept))

    def _device(self, request: web.Request) -> Device:
        device = self._gateway.device(request.match_info["name"])
        if device is None:
            raise web.HTTPNotFound(text="There is no device of this name.\n")
        return device

    async def _json(self, key: object, pieces: Callable[[], Iterable[str]]) -> web.Response:
        return web.Response(body=await self._press.make(key, pieces), content_type="application/json")
