"""A device's settings as they were, from the journal."""

import math

from bridge.core.documents import parameter_set
from bridge.core.documents.parameter_set import ParameterSet
from bridge.core.documents.values import iso_time
from bridge.core.points.quality import Status
from bridge.core.records.journal.archive import Archive, Query
from bridge.core.records.journal.entries import Kind, Origin
from bridge.profiles.library import Library


async def settings_at(archive: Archive, library: Library, name: str, moment: float) -> ParameterSet:
    """Those of the device that had the name then. Raises ValueError, or StoreError."""
    records = await archive.records(name)
    if not records:
        raise ValueError("the journal has nothing of it. It fills while the service runs")
    record = next((record for record in reversed(records) if record.since <= moment), None)
    pruned = await archive.pruned_until(name, [Kind.SETTING])
    if record is None or moment < pruned:
        raise ValueError(f"the journal knows its settings from {iso_time(max(records[0].since, pruned))} on")
    held = {path: (value, record.units.get(path)) for path, value in (record.identity | record.values).items()}
    async for entry in archive.entries(Query(name, [Kind.SETTING], since=moment, record=record.id, newest_first=True)):
        # What a new device came with was its value from the start.
        if entry.time > moment and entry.details["origin"] != Origin.REPLACEMENT:
            held[entry.path] = entry.old, entry.details.get("old_unit")
    for path in [path for path in held if not record.added.get(path, 0) <= moment < record.dropped.get(path, math.inf)]:
        del held[path]
    profile = str(held["identity/profile"][0])
    if profile not in library.profiles:
        raise ValueError(f"it had the profile {profile} then, which is no longer there")
    layout, entries = library.layout_of(profile), {}
    for point in layout.points:
        if point.path in held:
            value, unit = held[point.path]
            entries[point.path] = parameter_set.Entry(value, unit or point.unit, Status.UncertainLastUsableValue.name)
        elif point.restore and not point.word:
            entries[point.path] = parameter_set.Entry(None, point.unit, Status.BadWaitingForInitialData.name)
    return ParameterSet(name, iso_time(moment), layout, entries)
