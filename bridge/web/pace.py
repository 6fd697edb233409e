"""Keeps the making of documents from holding up the event loop, on which the lines' timing depends."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Hashable, Iterable
from contextlib import asynccontextmanager
from typing import TypeVar

SLICE_SECONDS = 0.001
REST_SECONDS = 0.002
FRESH_SECONDS = 0.25
MAX_WAITING = 64

T = TypeVar("T")


class Busy(Exception):
    """Too much work waits already."""


async def in_slices(work: Iterable[T]) -> list[T]:
    """What `work` yields, with a rest after each slice of it. Whatever `work` walks may change during a rest."""
    done, until = [], time.perf_counter() + SLICE_SECONDS
    for item in work:
        done.append(item)
        if time.perf_counter() >= until:
            await asyncio.sleep(REST_SECONDS)
            until = time.perf_counter() + SLICE_SECONDS
    return done


class Turns:
    """A lock with a bound on those who hold it or wait for it."""

    def __init__(self, most: int) -> None:
        self._free = most
        self._lock = asyncio.Lock()

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        if not self._free:
            raise Busy
        self._free -= 1
        try:
            async with self._lock:
                yield
        finally:
            self._free += 1


class Press:
    """Makes one document at a time. Those who ask for the same one at the same moment share it."""

    def __init__(self) -> None:
        self._turns = Turns(MAX_WAITING)
        self._fresh: dict[Hashable, tuple[float, bytes]] = {}

    async def make(self, key: Hashable, pieces: Callable[[], Iterable[str]]) -> bytes:
        now = asyncio.get_running_loop().time
        async with self._turns.take():
            self._fresh = {key: made for key, made in self._fresh.items() if now() - made[0] < FRESH_SECONDS}
            if key not in self._fresh:
                # Many small documents in a row must leave as much room as a large one.
                await asyncio.sleep(REST_SECONDS)
                body = b"".join(await in_slices(piece.encode(errors="replace") for piece in pieces()))
                self._fresh[key] = (now(), body)
            return self._fresh[key][1]
