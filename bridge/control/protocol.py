"""The lines on the control socket. A connection carries one request, and then replies until a `result` or `error`.

    {"protocol": 1, "op": "read", "device": "XV-101", "paths": ["dynamic/pv"]}
    {"progress": [0, 1]}
    {"result": {"dynamic/pv": [82.1, "Good", 1767607200.1, "%"]}}

An empty object says that the service is still at work. Closing the connection withdraws a read or an upload.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from bridge.control.access import Description
from bridge.control.traffic import Heard, Known
from bridge.core.points.quality import Status
from bridge.core.points.table import Reading
from bridge.core.writing.outcome import Outcome
from bridge.hart.frame import decode
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.layout import Shape, describe_action
from bridge.profiles.model import Action, Argument, Role

VERSION = 1
MAX_REQUEST = 256 * 1024
MAX_REPLY = 16 * 1024 * 1024
HEARTBEAT = 2.0
EXPIRY = 30.0
"""Seconds after which a command that has not gone out is dropped."""
SILENCE = EXPIRY + 5
"""When a client gives up on a frozen service. Its command has expired by then, and cannot act later."""


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    protocol: int = VERSION
    op: Literal["describe", "actions", "read", "write", "call", "traffic", "inventory", "send"]
    device: str = ""
    loop: str = ""
    """A loop's name or URL."""
    paths: list[str] = Field(default_factory=list)
    cached: bool = False
    path: str = ""
    value: Value = Field(default=None, repr=False)
    action: str = ""
    arguments: dict[str, Value] = Field(default_factory=dict)
    command: int = 0
    data: str = Field(default="", repr=False, pattern="^([0-9a-f]{2})*$")
    expect: str | None = None
    expires: float | None = None


def line(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


def _shape_from(data: dict[str, Any]) -> Shape:
    return replace(Shape(**data), variables=tuple(data["variables"]))


def description_from(data: dict[str, Any]) -> Description:
    return replace(Description(**data), shape=_shape_from(data["shape"]), paths=tuple(data["paths"]))


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class _Offered(Action):
    """As much of an action as its caller needs. The service has its steps."""

    is_change: bool

    @property
    def changes_device(self) -> bool:
        return self.is_change


def actions_to(actions: Iterable[Action]) -> list[dict[str, Any]]:
    return [describe_action(action) | {"changes_device": action.changes_device} for action in actions]


def actions_from(data: list[dict[str, Any]]) -> dict[str, Action]:
    def argument(row: dict[str, Any]) -> Argument:
        options = {int(number): label for number, label in row.get("options", {}).items()}
        about = {"unit": row.get("unit"), "minimum": row.get("min"), "maximum": row.get("max")}
        about |= {"options": options or None, "default": row.get("default")}
        return Argument(key=row["key"], name=row["name"], type=ValueType(row["type"]), **about)

    def action(row: dict[str, Any]) -> Action:
        about = {"key": row["action"], "name": row["name"], "is_change": row["changes_device"]}
        return _Offered(**about, role=Role(row["role"]), arguments=tuple(map(argument, row["arguments"])))

    return {row["action"]: action(row) for row in data}


def readings_to(readings: dict[str, Reading]) -> dict[str, Any]:
    return {path: [r.value, r.quality.name, r.timestamp, r.unit] for path, r in readings.items()}


def readings_from(data: dict[str, Any]) -> dict[str, Reading]:
    return {path: Reading(value, Status[quality], time, unit) for path, (value, quality, time, unit) in data.items()}


def outcome_to(outcome: Outcome) -> dict[str, Any]:
    return {"status": outcome.status.name, "message": outcome.message, "value": outcome.value}


def outcome_from(data: dict[str, Any]) -> Outcome:
    return Outcome(Status[data["status"]], data["message"], data["value"])


def traffic_to(event: Heard | Known) -> dict[str, Any]:
    if isinstance(event, Known):
        return {"known": {"address": event.address.hex(), "name": event.name, "shape": asdict(event.shape)}}
    more = {"time": event.time, "ours": event.ours, "masked": event.masked, "lost": event.lost}
    return {"heard": {"frame": event.frame.encode().hex(), **more}}


def traffic_from(reply: dict[str, Any]) -> Heard | Known:
    if known := reply.get("known"):
        return Known(bytes.fromhex(known["address"]), known["name"], _shape_from(known["shape"]))
    return Heard(**reply["heard"] | {"frame": decode(bytes.fromhex(reply["heard"]["frame"]))})
