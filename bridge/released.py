"""The names of earlier releases, and where each is now. Programs that use them keep working; our own code uses none.

An old module path gives the very module that has taken its place, so a patch through either path takes effect. Where
a package has taken the path, it hands out the module's names.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from operator import attrgetter
from types import ModuleType
from typing import Any, TypeVar, cast

MODULES = {
    "commissioning.cells": "core.documents.cells",
    "commissioning.parameter_set": "core.documents.parameter_set",
    "commissioning.plot": "reports.plot",
    "commissioning.restoring": "commissioning.sets.restoring",
    "commissioning.set_commands": "commissioning.sets.commands",
    "commissioning.set_files": "core.documents.set_files",
    "commissioning.uploads": "reports.uploads",
    "commissioning.values": "core.documents.values",
    "control.desk": "control.local_access",
    "core.actions": "core.writing.steps.actions",
    "core.audit": "core.records.audit",
    "core.burst": "core.writing.steps.burst_setup",
    "core.command": "core.writing.steps.command",
    "core.conditions": "core.writing.steps.conditions",
    "core.device": "core.polling.device",
    "core.discovery": "core.polling.discovery",
    "core.forecast": "core.polling.line_load",
    "core.gate": "core.writing.gate",
    "core.generic": "core.polling.exploring",
    "core.history": "core.records.history",
    "core.jobs": "core.polling.pending_request",
    "core.life": "core.polling.identification",
    "core.login": "core.writing.steps.login",
    "core.loop": "core.polling.loop core.polling.discovery",
    "core.master": "core.polling.master",
    "core.memory": "core.records.known_devices",
    "core.orders": "core.writing.checks",
    "core.outcome": "core.writing.outcome",
    "core.patterns": "core.points.patterns",
    "core.plan": "core.points.freshness core.points.pace",
    "core.quality": "core.points.quality",
    "core.readings": "core.points.readings",
    "core.schedule": "core.points.read_list core.points.pace",
    "core.scheduler": "core.polling.scheduler",
    "core.selection": "core.points.selection",
    "core.state_dir": "core.records.state_dir",
    "core.store": "core.records.store",
    "core.table": "core.points.table",
    "core.turns": "core.writing.device_commands",
    "core.uploads": "core.writing.steps.uploads",
    "core.witness": "core.writing.steps.write_only_word",
    "core.writes": "core.writing.steps.point_write",
    "mqtt.connection": "mqtt.broker.connection",
    "mqtt.packets": "mqtt.broker.packets",
    "mqtt.session": "mqtt.broker.session",
    "opcua.alarms": "opcua.model.alarms",
    "opcua.browse": "opcua.services.browse",
    "opcua.channel": "opcua.connection.channel",
    "opcua.commands": "opcua.services.commands",
    "opcua.connections": "opcua.listener",
    "opcua.data_items": "opcua.services.data_items",
    "opcua.event_filter": "opcua.services.event_filter",
    "opcua.event_items": "opcua.services.event_items",
    "opcua.events": "opcua.model.events opcua.model.audit_events",
    "opcua.export": "opcua.model.export",
    "opcua.history_read": "opcua.services.history_read",
    "opcua.login": "opcua.connection.login",
    "opcua.model": "opcua.model.device_nodes",
    "opcua.monitoring": "opcua.services.monitoring",
    "opcua.nodes": "opcua.model.nodes",
    "opcua.pki": "opcua.connection.pki",
    "opcua.request": "opcua.connection.request",
    "opcua.security": "opcua.connection.security",
    "opcua.server_methods": "opcua.services.server_methods",
    "opcua.server_object": "opcua.model.server_object",
    "opcua.services": "opcua.services.dispatch",
    "opcua.sessions": "opcua.services.sessions",
    "opcua.space": "opcua.model.address_space",
    "opcua.standard": "opcua.model.standard",
    "opcua.subscriptions": "opcua.services.subscriptions",
    "opcua.units": "opcua.model.units",
    "sim.devices.fsm": "sim.devices.models.fsm",
    "sim.devices.fsm_diagnostics": "sim.devices.models.fsm_diagnostics",
    "sim.devices.icon": "sim.devices.models.icon",
    "sim.devices.icon_history": "sim.devices.models.icon_history",
    "sim.devices.icon_v2": "sim.devices.models.icon_v2",
    "sim.devices.imvs": "sim.devices.models.imvs",
    "sim.devices.imvs_curves": "sim.devices.models.imvs_curves",
    "sim.devices.transmitter": "sim.devices.models.transmitter",
}
"""Under `bridge`: an old module, then its successor, and any other module that has taken some of its names."""

CLASSES = {
    "control.desk": {"Desk": "LocalAccess"},
    "core.life": {"Life": "Identification"},
    "core.plan": {"Plan": "Freshness"},
    "core.schedule": {"Schedule": "ReadList"},
    "core.turns": {"Turns": "DeviceCommands"},
}
"""By old module: the classes that its successor has under another name."""

MEMBERS = {
    "Device": {
        "attention": "life.attention",
        "burst_command": "burst_mode.command",
        "bursting": "burst_mode.is_on",
        "chores_done": "life.chores_done",
        "change_flag_set": "changes.flag_is_set",
        "heard_at": "life.heard_at",
        "others_commands": "changes.others_commands",
        "own_changes": "changes.own_writes",
        "rest_until": "holds.rest_until",
        "restarts": "life.restarts",
        "session": "life.session",
        "silences": "life.silences",
        "urgent_commands": "holds.urgent_commands",
        "verified": "life.is_verified",
        "versions": "changes.versions",
    },
    "Loop": {"load": "meter.load"},
}
"""By class: an old field, and the way to it now."""

T = TypeVar("T")


def keeps_old_members(cls: type[T]) -> type[T]:
    for old, way in MEMBERS[cls.__name__].items():
        setattr(cls, old, _forward(way))
    return cls


def _forward(way: str) -> property:
    owner, _, field = way.rpartition(".")
    return property(attrgetter(way), lambda self, value: setattr(attrgetter(owner)(self), field, value))


def _homes(old: str) -> list[str]:
    return [f"bridge.{new}" for new in MODULES.get(old.removeprefix("bridge."), "").split()]


def keep_old_names(path: str) -> None:
    """Gives the package or module at `path` what an earlier release had there. Type checkers see none of it."""
    module = sys.modules[path]
    own = vars(module)

    def names() -> dict[str, object]:
        homes = [vars(importlib.import_module(home)) for home in _homes(path)]
        found = {name: thing for home in reversed(homes) for name, thing in home.items() if not name.startswith("_")}
        return found | {old: found[new] for old, new in CLASSES.get(path.removeprefix("bridge."), {}).items()}

    def find(name: str) -> object:
        if name == "__all__" and _homes(path):
            return list(names())
        # `from package import part` asks for the attribute before it imports the part, which a home may be waiting for.
        if not _is_part(path, name):
            if _homes(f"{path}.{name}"):
                return importlib.import_module(f"{path}.{name}")
            if name in (found := names()):
                return found[name]
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    own.update(__getattr__=find, __dir__=lambda: sorted({*own, *names()}))


def _is_part(module: str, name: str) -> bool:
    folders = vars(sys.modules[module]).get("__path__")
    return name.startswith("__") or bool(folders and PathFinder.find_spec(name, folders))


class _OldPaths:
    """The last finder that the import system asks, so it sees only what no file answers to. It is its own loader."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, cast(Any, self)) if name.startswith("bridge.") and _homes(name) else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_homes(module.__name__)[0])
        keep_old_names(module.__name__)


def serve_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
