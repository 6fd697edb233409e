"""Gives every task an owner, so that none can die unnoticed."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class Tasks:
    """Owns tasks. The first unexpected exception of any, or of a child's, is raised by `watch`."""

    def __init__(self, parent: "Tasks | None" = None) -> None:
        self._parent = parent
        self._running: set[asyncio.Task[Any]] = set()
        self._error: BaseException | None = None
        self._failed = asyncio.Event()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    def fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self._failed.set()
        if self._parent:
            self._parent.fail(error)

    async def watch(self) -> None:
        await self._failed.wait()
        self.raise_failure()

    def raise_failure(self) -> None:
        if self._error:
            raise self._error

    async def finish(self, timeout: float) -> None:
        """Gives the tasks this long to end by themselves, and cancels the rest."""
        if self._running and timeout > 0:
            await asyncio.wait(self._running, timeout=timeout)
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=0.5)  # wait_for can swallow a cancellation

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)
