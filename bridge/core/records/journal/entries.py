"""What the journal holds: entries, which never change, and one record for each device, which does."""

import secrets
import time
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from bridge.core.documents.values import iso_time
from bridge.profiles.codecs import Value


class Kind(StrEnum):
    SETTING = "setting"
    REPLACED = "replaced"
    TEST = "test"
    BASELINE = "baseline"
    WARNING = "warning"
    LOG = "log"


CHANGES = (Kind.SETTING, Kind.REPLACED)
CURVES = (Kind.TEST, Kind.BASELINE)


class Origin(StrEnum):
    BRIDGE = "bridge"
    OTHER_MASTER = "other_master"
    ELSEWHERE = "elsewhere"
    """The local panel, the device itself, or a master that the bridge has not heard."""
    REPLACEMENT = "replacement"
    """The device has come with another value than its predecessor had."""


@dataclass(frozen=True, slots=True)
class Author:
    origin: Origin
    user: str | None = None
    face: str | None = None


OTHER_MASTER, ELSEWHERE, REPLACEMENT = map(Author, (Origin.OTHER_MASTER, Origin.ELSEWHERE, Origin.REPLACEMENT))


def _new_id() -> str:
    return secrets.token_hex(16)


def _now() -> float:
    """In whole milliseconds, so that an entry's time as it is shown selects that entry."""
    return round(time.time(), 3)


@dataclass(frozen=True, slots=True)
class Entry:
    device: str
    kind: Kind
    path: str
    old: Any
    new: Any
    message: str
    details: dict[str, Any] = field(default_factory=dict)
    time: float = field(default_factory=_now)
    """When the bridge learnt of it."""
    id: str = field(default_factory=_new_id)
    number: int = 0
    """Its place in the store, which is right even when the clock was not."""

    def as_json(self) -> dict[str, Any]:
        head = {"id": self.id, "time": iso_time(self.time), "device": self.device, "kind": self.kind.value}
        return head | {"path": self.path, "old": self.old, "new": self.new, "message": self.message, **self.details}


@dataclass(slots=True, eq=False)
class Record:
    """Of one device, for as long as it has been under one name."""

    name: str
    long_address: str
    id: str = field(default_factory=_new_id)
    since: float = field(default_factory=_now)
    """From when its entries are complete."""
    identity: dict[str, Value] = field(default_factory=dict)
    """By path: what says which device it is. It is no setting."""
    values: dict[str, Value] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    """Those that come from the device."""
    is_complete: bool = False
    """All its settings have been read once."""
    added: dict[str, float] = field(default_factory=dict)
    """By path: when a setting was first read, if that was later."""
    dropped: dict[str, float] = field(default_factory=dict)
    """And since when one is no longer followed, for a change of the profile or of the configuration."""
    former: dict[str, tuple[Value, str | None]] = field(default_factory=dict)
    """The values and units of its predecessor, until its own have been read."""
    tests: dict[str, dict[str, Any]] = field(default_factory=dict)
    bookmarks: dict[str, list[str]] = field(default_factory=dict)
    """By log: the fingerprints of its newest records."""
    predecessors: dict[str, list[Any]] = field(default_factory=dict)
    """By long address: the `tests` and `bookmarks` of the last two, since one may come back from a repair."""
    raised: list[str] = field(default_factory=list)
    """The paths of the warnings that stand."""
    changed_at: float | None = None
    tested_at: float | None = None
