"""Cuts long work into slices, so that no client holds up the HART loops."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from time import perf_counter
from typing import TypeVar

SLICE = 0.001

T = TypeVar("T")


class Pace:
    """One slice for each turn of the event loop, shared by all clients. Past it, each job takes one step a turn."""

    def __init__(self) -> None:
        self._end: float | None = None

    def spent(self) -> bool:
        if self._end is None:
            self._end = perf_counter() + SLICE
            asyncio.get_running_loop().call_soon(self._renew)
        return perf_counter() > self._end

    def _renew(self) -> None:
        self._end = None

    async def pause(self) -> None:
        if self.spent():
            await asyncio.sleep(0)

    async def over(self, things: Iterable[T]) -> AsyncIterator[T]:
        for thing in things:
            if self.spent():
                await asyncio.sleep(0)
            yield thing

    def use_up(self, things: list[T]) -> AsyncIterator[T]:
        """Empties the list as it goes: freeing thousands of things at once would take several slices."""
        things.reverse()
        return self.over(things.pop() for _ in range(len(things)))

    def each(self, things: Iterable[T], act: Callable[[T], object]) -> None:
        self.run(map(act, things))

    def run(self, steps: Iterator[object]) -> None:
        """Takes `steps` to their end: at once as far as the slice allows, and the rest in later turns."""
        for _ in steps:
            if self.spent():
                asyncio.get_running_loop().call_soon(self.run, steps)
                return
