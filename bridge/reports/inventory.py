"""Every device of a gateway, one row each."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bridge.core.documents.cells import Plain, csv_text, guard
from bridge.core.documents.values import iso_time
from bridge.core.gateway import Gateway
from bridge.core.points.table import DevicePoints
from bridge.core.records.journal.entries import Record
from bridge.profiles.codecs import Value
from bridge.profiles.model import Health

Row = dict[str, Any]

_IDENTITY = (
    *("manufacturer", "model", "profile", "manufacturer_id", "device_type", "device_id", "long_address"),
    *("hart_revision", "device_revision", "software_revision", "hardware_revision", "tag", "long_tag"),
)
_EXACT = ("long_address", "tag", "long_tag")
COLUMNS = (
    *("device", "loop", *_IDENTITY, "range_lower", "range_upper", "range_unit"),
    *("online", "health", "warnings", "last_change", "last_test"),
)


def row_of(points: DevicePoints, record: Record | None, is_served: bool) -> Row:
    """What the device has not said in this run comes from its record. Health never does."""
    if record and points["identity/long_address"].value not in (None, record.long_address):
        record = None
    kept = record.identity | record.values if record else {}

    def value(path: str) -> Value:
        found = points[path].value if path in points.layout.all_by_path else None
        return kept.get(path) if found is None else found

    health, upper = points["status/health"], points["range/upper"]
    row: Row = {"device": points.name, "loop": points.loop} | {key: value(f"identity/{key}") for key in _IDENTITY}
    row |= {"range_lower": value("range/lower"), "range_upper": value("range/upper")}
    row["range_unit"] = upper.unit if upper.value is not None or not record else record.units.get("range/upper")
    row["online"] = points["link/online"].value is True if is_served else None
    is_known = health.quality.is_current and isinstance(health.value, int)
    row["health"] = Health(int(health.value or 0)).name.lower() if is_known else None
    row["warnings"] = list(record.raised) if record else []
    times = {"last_change": record.changed_at, "last_test": record.tested_at} if record else {}
    return row | {key: iso_time(moment) if (moment := times.get(key)) else None for key in COLUMNS[-2:]}


async def of_service(gateway: Gateway) -> list[Row]:
    rows = []
    for points in list(gateway.table.devices.values()):
        rows.append(row_of(points, gateway.journal.records.get(points.name), is_served=True))
        await asyncio.sleep(0)
    return rows


def csv_lines(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    yield csv_text([COLUMNS])
    for row in rows:
        # A spreadsheet would make a number of a long address such as 377E000001, or of the tag 0042.
        cells = ((" ".join(row[key]) if key == "warnings" else row[key], key) for key in COLUMNS)
        yield csv_text([[Plain(guard(cell, True)) if key in _EXACT and cell else cell for cell, key in cells]])
