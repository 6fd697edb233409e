"""An action's result as a table: a curve, a log, or the values that it returns."""

import itertools
from typing import Any

from bridge.core.documents.cells import csv_text

FORMAT = 1
Rows = list[list[Any]]


def heading(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def table_of(result: dict[str, Any]) -> tuple[list[str], Rows]:
    if result.get("kind") == "curve":
        return _curve(result["series"])
    if result.get("kind") == "log":
        return _log(result["columns"], result["records"])
    return ["point", "value", "unit"], [[path, v.get("text", v["value"]), v.get("unit")] for path, v in result.items()]


def _curve(all_series: list[dict[str, Any]]) -> tuple[list[str], Rows]:
    """Series that share their x values share that column."""
    heads, columns, axis = [], [], None
    for series in all_series:
        if series["x"] != axis:
            axis = series["x"]
            heads.append(heading(axis["name"], axis["unit"]))
            columns.append(axis["values"])
        heads.append(heading(series["name"], series["unit"]))
        columns.append(series["values"])
    return heads, [list(row) for row in itertools.zip_longest(*columns)]


def _log(columns: dict[str, Any], records: list[dict[str, Any]]) -> tuple[list[str], Rows]:
    heads = {"index": "Index"}
    for key, column in columns.items():
        heads[key] = heading(column["name"], column["unit"])
        if any(f"{key}_text" in record for record in records):
            heads[f"{key}_text"] = f"{column['name']}, in words"
    return list(heads.values()), [[record.get(key) for key in heads] for record in records]


def upload_csv(saved: dict[str, Any]) -> str:
    """Rows that start with # say what it is, and the table follows."""
    about = [[f"# {key}", saved[key]] for key in ("format", "kind", "device", "long_address", "time", "name")]
    about += ([f"# {key}", value] for key, value in saved["arguments"].items())
    for field in saved["header"].values():
        about.append([f"# {heading(field['name'], field.get('unit'))}", field.get("text", field["value"])])
    heads, rows = table_of(saved)
    return csv_text([*about, heads, *rows])
