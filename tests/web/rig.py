"""A web face on a simulated plant, in real time."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import aiohttp

from bridge.web.face import WebFace
from bridge.web.settings import WebSettings
from bridge.web.site import Site
from tests.support.plant import running

PATIENCE = 60


def quick_plant(state_dir, devices=None, **more):
    return running(state_dir, devices, speed=50, loop={"rates": {"fast": 0.2, "normal": 0.5}}, **more)


@contextlib.asynccontextmanager
async def serving(gateway, users=(), site=None, **settings):
    face = WebFace(WebSettings(**{"listen": "127.0.0.1:0", **settings}), users, gateway, site or Site("hart/gw1", True))
    await face.start()
    task = asyncio.create_task(face.run())
    try:
        yield face
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await face.stop()


@dataclass
class Reply:
    status: int
    headers: Mapping[str, str]
    text: str


async def fetch(face, path="", method="GET", **more):
    async with aiohttp.ClientSession() as session, session.request(method, face.url + path, **more) as response:
        return Reply(response.status, response.headers, await response.text())


def port_of(face):
    return int(face.url.rstrip("/").rpartition(":")[2])
