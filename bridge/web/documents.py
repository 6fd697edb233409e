"""The JSON that the page reads. Each document comes in small pieces, so that it can be made in slices."""

import json
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from bridge import __version__
from bridge.core.gateway import Gateway
from bridge.core.points.table import Reading
from bridge.core.polling.device import Device
from bridge.core.polling.loop import Loop
from bridge.core.records.audit import AuditRecord
from bridge.core.writing.queueing.standing import idle_safeguards
from bridge.profiles.layout import Layout, describe_action, describe_point
from bridge.profiles.model import Point, PollClass
from bridge.profiles.standard import COUNTERS
from bridge.web import curves, trends
from bridge.web.outline import active_alarms, health, last_value, outline
from bridge.web.site import Site

_IDENTITY = ("tag", "long_tag", "descriptor", "manufacturer", "model", "profile", "hart_revision", "long_address")
_json = json.JSONEncoder(separators=(",", ":")).encode


def _ending_in_list(head: dict[str, Any], key: str, items: Iterable[str]) -> Iterator[str]:
    """The object `head` with one more member, the list of `items`, which are JSON already."""
    yield _json(head | {key: []}).removesuffix("]}")
    for index, item in enumerate(items):
        yield "," + item if index else item
    yield "]}"


def _without_login(text: str) -> str:
    """No link uses a login in its URL, but somebody may have written one."""
    return re.sub(r"(?<=://)\S*@", "", text)


def _gateway(gateway: Gateway, site: Site) -> dict[str, Any]:
    return {
        "name": gateway.name,
        "version": __version__,
        "time": time.time(),
        "turning": gateway.is_turning,
        "audit_fault": gateway.audit.fault,
        "journal": gateway.keeper.settings.enabled,
        "opcua": site.opcua,
        "topic_root": site.topic_root,
        "faces": site.face_metrics(),
    }


def _loop(loop: Loop) -> dict[str, Any]:
    settings, stats = loop.settings, loop.link.stats
    return {
        "name": loop.name,
        "url": _without_login(settings.url),
        "baud": None if settings.is_hart_ip else settings.baud,
        "listen_only": settings.listen_only,
        "up": loop.is_up.is_set(),
        "fault": _without_login(loop.fault),
        "load": loop.meter.load,
        "slowdown": loop.pace.user_stretch,
        "sent": stats.frames_sent,
        "garbled": stats.garbled,
        "other_master": stats.other_master,
        "conflicts": stats.conflicts,
    }


def _reading(point: Point, reading: Reading) -> list[Any]:
    return [None if point.secret else reading.value, reading.quality.name, int(reading.timestamp), reading.unit]


def _device(device: Device) -> dict[str, Any]:
    points = device.points
    state, main = health(points), next(iter(outline(points.layout).trended), None)
    return {
        "name": device.name,
        "loop": points.loop,
        "where": device.settings.where,
        "writable": points.writable,
        "online": device.online,
        "objection": device.objection,
        "idle_safeguards": idle_safeguards(device),
        "health": None if state is None else state.name.lower(),
        "identity": {key: last_value(points, f"identity/{key}") for key in _IDENTITY},
        "main": main and {"name": main.name, "reading": _reading(main, points.reading(main))},
        "alarms": [[point.alarm, point.name] for point in active_alarms(points)],
        "counters": {name: device.counters[name] for name in COUNTERS},
    }


def _write(record: AuditRecord) -> dict[str, Any]:
    shown = {key: getattr(record, key) for key in ("time", "user", "face", "path", "old", "new", "message", "repeats")}
    return shown | {"status": None if record.status is None else record.status.name}


def overview(gateway: Gateway, site: Site) -> Iterator[str]:
    start, end = _ending_in_list({"gateway": _gateway(gateway, site)}, "loops", ())
    yield start
    for index, loop in enumerate(list(gateway.loops.values())):
        yield "," if index else ""
        devices = (_json(_device(device)) for device in list(loop.devices.values()))
        yield from _ending_in_list(_loop(loop), "devices", devices)
    yield end


def device_state(gateway: Gateway, site: Site, device: Device, writes: Sequence[AuditRecord]) -> Iterator[str]:
    """`readings` are in the order of the catalogue that has the same `layout`."""
    layout = device.layout
    head = {"gateway": _gateway(gateway, site), "loop": _loop(gateway.loop_of(device)), "device": _device(device)}
    topic = site.own_topics.get(device.name, site.topic_root and f"{site.topic_root}/{device.name}")
    more: dict[str, Any] = {
        "layout": outline(layout).token,
        "topic": topic,
        "writes": [_write(record) for record in writes],
    }
    more["journal_version"] = gateway.journal.versions[device.name]
    # Taken in one go: during a rest the device may get another layout.
    readings = [device.points.reading(point) for point in layout.points]
    yield ""
    rows = (_json(_reading(point, reading)) for point, reading in zip(layout.points, readings, strict=True))
    yield from _ending_in_list(head | more, "readings", rows)


def catalogue(layout: Layout) -> Iterator[str]:
    def entry(point: Point) -> str:
        more = {"alarm": point.alarm, "bit": point.bit, "secret": point.secret}
        return _json(describe_point(point) | more | {"fast": (point.word or point).poll is PollClass.FAST})

    actions = [describe_action(action) for action in layout.actions.values() if action.upload and action.upload.series]
    head = {"layout": outline(layout).token, "curve_actions": actions}
    return _ending_in_list(head, "points", map(entry, layout.points))


def trend(traces: dict[str, trends.Trace]) -> Iterator[str]:
    def series(path: str, trace: trends.Trace) -> str:
        values = ",".join([f"{value:.7g}" if math.isfinite(value) else "null" for value in trace.values])
        return "".join(_ending_in_list({"path": path, "unit": trace.unit}, "values", [values]))

    return _ending_in_list({"period": trends.PERIOD}, "series", (series(*item) for item in traces.items()))


def stored_curves(kept: Sequence[curves.Kept]) -> Iterator[str]:
    def one(curve: curves.Kept) -> dict[str, Any]:
        return {"action": curve["action"], "read_at": curve["time"], **curve["result"]}

    def entry(pair: curves.Pair) -> str:
        baseline = one(pair.baseline) if pair.baseline else None
        return _json(one(pair.curve) | {"is_baseline": curves.is_baseline(pair.curve), "baseline": baseline})

    return _ending_in_list({}, "curves", map(entry, curves.paired(kept)))
