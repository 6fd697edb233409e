"""What the page reads of the journal, and what it offers for download."""

import json
import math
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import quote

from aiohttp import web

from bridge.core.assets.asset import Asset
from bridge.core.documents.times import parse_time
from bridge.core.documents.values import show
from bridge.core.gateway import Gateway
from bridge.core.polling.device import Device
from bridge.core.records.journal.archive import Query
from bridge.core.records.journal.entries import CHANGES, CURVES, Kind
from bridge.core.records.store import StoreError
from bridge.reports import inventory, report
from bridge.web.pace import Turns, in_slices

MAX_ENTRIES = 100
MAX_TESTS = 100
_KINDS = {"changes": (*CHANGES, Kind.WARNING), "tests": CURVES, "logs": (Kind.LOG,), "all": tuple(Kind)}


class JournalRoutes:
    def __init__(self, gateway: Gateway, device: Callable[[web.Request], Device], store_turns: Turns) -> None:
        self._gateway, self._device, self._store_turns = gateway, device, store_turns
        self._archive = gateway.journal.archive

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/page/inventory.{form:csv|json}", self._inventory),
            web.get("/page/devices/{name}/journal", self._entries),
            web.get("/page/devices/{name}/tests", self._tests),
            web.get("/page/devices/{name}/report", self._report),
        ]

    @asynccontextmanager
    async def _at_store(self) -> AsyncIterator[None]:
        try:
            async with self._store_turns.take():
                yield
        except StoreError:
            raise web.HTTPServiceUnavailable(text="The journal cannot be read. See the bridge's log.\n") from None

    async def _entries(self, request: web.Request) -> web.Response:
        name, kinds = self._device(request).name, _KINDS.get(request.query.get("kinds", "all"))
        if kinds is None:
            raise web.HTTPBadRequest(text=f"kinds is one of {', '.join(_KINDS)}.\n")
        async with self._at_store():
            entries = await self._archive.listed(Query(name, kinds, newest_first=True), MAX_ENTRIES)
            drift = _drift(self._gateway.keeper.assets.get(name))
            return await _json({"entries": [entry.as_json() for entry in entries], "drift": drift})

    async def _tests(self, request: web.Request) -> web.Response:
        name = self._device(request).name
        record, tests = self._gateway.journal.records.get(name), dict[str, list[dict[str, Any]]]()
        async with self._at_store():
            for path in (f"tests/{key}" for key in list(record.tests if record else ())):
                query = Query(name, CURVES, path=path, newest_first=True)
                listed = await self._archive.listed(query, MAX_TESTS)
                if entries := [e for e in listed if record and e.details["long_address"] == record.long_address]:
                    tests[path] = [entry.details | {"kind": entry.kind} for entry in reversed(entries)]
            return await _json({"tests": tests})

    async def _inventory(self, request: web.Request) -> web.Response:
        async with self._at_store():
            rows, form = await inventory.of_service(self._gateway), request.match_info["form"]
            pieces = ["\ufeff", *await in_slices(inventory.csv_lines(rows))] if form == "csv" else _json_pieces(rows)
            kind = "text/csv" if form == "csv" else "application/json"
            return await _response(pieces, kind, f"{self._gateway.name}-inventory.{form}")

    async def _report(self, request: web.Request) -> web.Response:
        name, given = self._device(request).name, request.query
        try:
            since = parse_time(given["since"]) if given.get("since") else -math.inf
            until = parse_time(given["until"], is_end=True) if given.get("until") else math.inf
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"{error}.\n") from None
        async with self._at_store():
            material = await report.gather(self._archive, self._gateway.name, name, since, until)
            if material is None:
                raise web.HTTPNotFound(text="The journal has nothing of this device yet.\n")
            return await _response(report.pieces(material), "text/html", f"{name}-report.html")


def _drift(asset: Asset | None) -> list[dict[str, str]]:
    if not (asset and (drift := asset.drift)):
        return []
    sides = ((point, drift.held(point), drift.wanted[point]) for point in drift.differing)
    return [
        {"name": point.name, "held": show(point, held.value, held.unit), "approved": show(point, ok.value, ok.unit)}
        for point, held, ok in sides
    ]


def _json_pieces(data: object) -> Iterable[str]:
    return json.JSONEncoder(separators=(",", ":")).iterencode(data)


async def _json(data: object) -> web.Response:
    return await _response(_json_pieces(data), "application/json")


async def _response(pieces: Iterable[str], kind: str, file: str | None = None) -> web.Response:
    body = "".join(await in_slices(pieces)).encode(errors="replace")
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(file)}"} if file else None
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=headers)
