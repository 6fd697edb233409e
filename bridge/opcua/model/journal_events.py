"""The journal's entries as events."""

import json

from bridge.core.points.table import PointTable
from bridge.core.records.journal import entries
from bridge.opcua.encoding import Ids, Kind, Sample
from bridge.opcua.model.audit_events import as_sample
from bridge.opcua.model.events import Event
from bridge.opcua.model.nodes import BRIDGE

JOURNAL_EVENT: int = Ids.SystemEventType


def journal_event(entry: entries.Entry, table: PointTable) -> Event:
    def sample(value: object) -> Sample:
        return as_sample(json.dumps(value, ensure_ascii=False) if isinstance(value, dict) else value)

    plain = {"Kind": entry.kind.value, "Path": entry.path, "OldValue": entry.old, "NewValue": entry.new}
    plain |= {"Origin": entry.details.get("origin"), "ClientUserId": entry.details.get("user")}
    fields = {name: sample(value) for name, value in plain.items() if value is not None}
    fields["Entry"] = Sample(Kind.String, json.dumps(entry.as_json(), ensure_ascii=False))
    if (device := table.devices.get(entry.device)) and entry.path in device.layout.by_path:
        fields["SourceNode"] = Sample(Kind.NodeId, (BRIDGE, f"{entry.device}/{entry.path}"))
    is_notable = entry.kind in entries.CHANGES or (entry.kind is entries.Kind.WARNING and entry.new)
    message = f"{entry.device}/{entry.path}: {entry.message}"
    event = Event(JOURNAL_EVENT, entry.device, message, 300 if is_notable else 100, fields)
    event.id, event.time = bytes.fromhex(entry.id), entry.time
    return event
