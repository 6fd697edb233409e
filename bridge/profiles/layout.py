"""The points and actions that one device has, and their catalogue."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bridge.profiles.model import Action, Argument, Block, Point, Profile, Spec


@dataclass(frozen=True, slots=True)
class Shape:
    """All that decides a device's layout. Only the generic profile needs more than its name."""

    profile: str = "generic"
    hart_revision: int = 7
    status_bytes: int = 0
    variables: tuple[int, ...] = ()


class Layout:
    """Immutable, and the same object for all devices of one shape: faces may cache on it."""

    def __init__(self, shape: Shape, profile: Profile, points: Iterable[Point], actions: Mapping[str, Action]) -> None:
        self.shape = shape
        self.profile = profile
        self.points = tuple(points)
        self.actions = actions
        self.by_path = {point.path: point for point in self.points}
        self.index = {point: index for index, point in enumerate(self.points)}
        bits: dict[Point, list[Point]] = defaultdict(list)
        blocks: dict[Block, list[Point]] = defaultdict(list)
        variables: dict[int, list[Point]] = defaultdict(list)
        for point in self.points:
            if point.word:
                bits[point.word].append(point)
            elif point.readable and point.block:
                blocks[point.block].append(point)
            elif point.readable and point.variable is not None:
                variables[point.variable].append(point)
        self.bits = dict(bits)
        self.blocks = dict(blocks)
        self.variables = dict(variables)

    def catalogue(self) -> list[dict[str, Any]]:
        return [describe_point(point) for point in self.points]

    @cached_property
    def catalogue_json(self) -> bytes:
        return json.dumps(self.catalogue(), ensure_ascii=False, separators=(",", ":")).encode()


def _describe(spec: Spec) -> dict[str, Any]:
    options = {str(number): label for number, label in spec.options.items()} if spec.options else None
    optional = {"unit": spec.unit, "min": spec.minimum, "max": spec.maximum, "options": options}
    return {"name": spec.name, "type": spec.type.value} | {key: v for key, v in optional.items() if v is not None}


def describe_point(point: Point) -> dict[str, Any]:
    """The point's entry in the catalogue."""
    entry = {"path": point.path, **_describe(point), "writable": point.writable, "source": point.source}
    return entry | ({"role": point.role.value} if point.role else {}) | ({} if point.readable else {"readable": False})


def describe_action(action: Action) -> dict[str, Any]:
    def describe_argument(argument: Argument) -> dict[str, Any]:
        default = {} if argument.default is None else {"default": argument.default}
        return {"key": argument.key, **_describe(argument), **default}

    arguments = [describe_argument(argument) for argument in action.arguments]
    return {"action": action.key, "name": action.name, "role": action.role.value, "arguments": arguments}
