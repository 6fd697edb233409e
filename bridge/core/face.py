"""What the service asks of an outward face."""

from collections.abc import Mapping
from typing import Protocol


class StartError(Exception):
    """Something that the service needs cannot be had. The message names it and says what to do."""


def extra_stop_seconds(points: int) -> float:
    """Time for a large plant's stop. Telling every consumer that no value is current matters more than a quick exit."""
    return min(60.0, max(0, points - 20_000) / 20_000)


class Face(Protocol):
    async def start(self) -> None:
        """Opens what it listens on, or raises StartError. It does not wait for a peer."""

    async def run(self) -> None:
        """Its background work, until cancelled. If this ends in any other way, the process goes down."""

    async def stop(self) -> None:
        """Says goodbye and closes, within 1.5 s plus `extra_stop_seconds`.

        Called after `run` was cancelled, and after a failed `start`.
        """

    def metrics(self) -> Mapping[str, float]:
        """Its counters (named `…_total`) and gauges."""
