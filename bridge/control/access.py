"""What a command can ask of a gateway, whether that runs in its own process or in the service."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from bridge.core.face import StartError
from bridge.core.points.table import Reading
from bridge.core.writing.outcome import Outcome, Progress
from bridge.profiles.layout import Layout, Shape
from bridge.profiles.library import Library
from bridge.profiles.standard import OPTIONAL_POINTS


class AccessError(StartError):
    """The gateway, or the device or loop that was named, cannot be reached."""


@dataclass(frozen=True, slots=True)
class Description:
    name: str
    online: bool
    fault: str
    """Why it is not online."""
    writable: bool
    long_address: str | None
    shape: Shape
    paths: tuple[str, ...]
    """The points that the configuration shows."""

    def layout(self, library: Library) -> Layout:
        whole = library.layout(self.shape) if self.shape.profile in library.profiles else None
        known = {point.path: point for point in (*OPTIONAL_POINTS, *(whole.points if whole else ()))}
        if whole is None or not known.keys() >= set(self.paths):
            raise AccessError(f"the service has another version of the profile {self.shape.profile}. Reload it.")
        return Layout(whole.shape, whole.profile, (known[path] for path in self.paths), whole.actions)


class Access(Protocol):
    """`expect` is the long address that the caller has in mind: a command for it never goes to its successor."""

    async def describe(self, device: str, explore: bool = False) -> Description:
        """With `explore`, a device without a profile is first asked which variables and status bytes it has."""

    async def read(
        self, device: str, paths: Sequence[str], cached: bool = False, progress: Progress | None = None
    ) -> dict[str, Reading]:
        """Asks the device now, unless `cached`. What cannot be had comes back with a Bad quality."""

    async def write(self, device: str, path: str, value: object, expect: str | None = None) -> Outcome: ...

    async def send(self, device: str, command: int, data: bytes, expect: str | None = None) -> Outcome: ...

    async def call(
        self,
        device: str,
        action: str,
        arguments: Mapping[str, object],
        expect: str | None = None,
        progress: Progress | None = None,
    ) -> Outcome: ...
