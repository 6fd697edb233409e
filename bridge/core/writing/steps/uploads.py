"""Reads a curve or a log, one background request at a time."""

import math
import time
from collections.abc import Mapping
from typing import Any

from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.writing.outcome import Progress, Refusal
from bridge.core.writing.steps.command import Command, NotKept, accepted
from bridge.profiles.build_actions import INDEX, LIMIT
from bridge.profiles.codecs import Value
from bridge.profiles.library import UNIT_REFERENCE
from bridge.profiles.model import Action, Field, Log, Read, Series, Spec

Fields = dict[Field, Value]
_PROGRESS = "link/upload_progress"


async def run_upload(
    command: Command, action: Action, arguments: Mapping[str, Value], progress: Progress | None
) -> dict[str, Any]:
    """Uploads with `link/upload_progress` kept up to date, and keeps a curve for the status page."""
    device, percent = command.device, 0

    def report(done: int, total: int) -> None:
        device.set_own({_PROGRESS: min(99, 100 * done // total)})
        if progress:
            progress(done, total)

    device.set_own({_PROGRESS: percent})
    try:
        result, percent = await Uploader(command, action, arguments, report).run(), 100
    finally:
        device.set_own({_PROGRESS: percent})
    if result["kind"] == "curve":
        keep_curve(device, action, result)
    return result


def keep_curve(device: Device, action: Action, curve: dict[str, Any]) -> None:
    kept = {"action": action.key, "arguments": curve["arguments"], "time": time.time(), "result": curve}
    key = "/".join((action.key, *map(str, curve["arguments"].values())))
    device.loop.memory.keep_curve(device.name, key, kept | {"long_address": device.memory.long_address})


def shown(spec: Spec, value: Value, unit: str | None) -> dict[str, Any]:
    """One value in a result."""
    entry: dict[str, Any] = {"name": spec.name, "value": value} | ({"unit": unit} if unit else {})
    return entry | ({"text": text} if (text := _text(spec, value)) is not None else {})


def _text(spec: Spec, value: Value) -> str | None:
    if not isinstance(value, int):
        return None
    if isinstance(spec, Field) and spec.bits:
        return ", ".join(name for bit, name in spec.bits.items() if value >> bit & 1)
    return spec.options.get(value, f"unknown ({value})") if spec.options else None


def _decode(field: Field, data: bytes, offset: int) -> Value:
    assert field.codec
    raw = data[offset : offset + field.codec.size]
    value = field.codec.decode(raw) if len(raw) == field.codec.size else None
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(fields: Fields) -> dict[str, Value]:
    record: dict[str, Value] = {}
    for field, value in fields.items():
        text = _text(field, value)
        record |= {field.key: value} | ({} if text is None else {f"{field.key}_text": text})
    return record


def _reselected() -> Refusal:
    return Refusal(Status.BadInvalidState, "another master selected a curve meanwhile; try again")


def _named(fields: Fields, key: str | None) -> Value:
    return next((value for field, value in fields.items() if field.key == key), None)


class Uploader:
    def __init__(self, command: Command, action: Action, arguments: Mapping[str, Value], progress: Progress) -> None:
        assert action.upload
        self._command, self._action, self._upload = command, action, action.upload
        self._arguments, self._progress = arguments, progress
        self._bytes = {a.key: a.codec.encode(arguments[a.key]) for a in action.arguments if a.codec}
        self._header: Fields = {}
        self._selections = 0
        self._done = 0
        self._total = len(self._upload.header) + sum(len(series.parts) for series in self._upload.series)
        if log := self._upload.log:
            self._total += log.max * len(log.reads)

    async def header(self) -> dict[str, Value]:
        """Selects and reads only that. Raises Refusal with BadNotFound if there is no such curve."""
        upload = self._upload
        if upload.select:
            selection = self._request(upload.select)
            await self._command.send(upload.select.command, selection, echo=selection)
            self._selections = self._command.device.changes.others_commands[upload.select.command]
            if not await self._is_selected():
                raise NotKept("it has not selected the curve")
        self._header = await self._fields(upload.header)
        if upload.present and not _named(self._header, upload.present):
            raise Refusal(Status.BadNotFound, "the device has no such curve")
        return {field.key: value for field, value in self._header.items()}

    async def record(self, index: int) -> dict[str, Value] | None:
        """One of a log. None if that place is empty."""
        log = self._upload.log
        assert log
        fields = await self._entry(log, index)
        return None if log.present and not _named(fields, log.present) else _record(fields)

    async def run(self) -> dict[str, Any]:
        upload = self._upload
        await self.header()
        await self._read_unit_names()
        header = {field.key: shown(field, value, self._unit(field)) for field, value in self._header.items()}
        result: dict[str, Any] = {"name": self._action.name, "arguments": dict(self._arguments), "header": header}
        if upload.log:
            return {"kind": "log", **result, **await self._log(upload.log)}
        series = [await self._series(series) for series in upload.series]
        if not await self._is_selected():
            raise _reselected()
        # A new stroke renumbers the curves, and the parts would then belong to two of them.
        if upload.present and series and await self._fields(upload.header, counted=False) != self._header:
            raise Refusal(Status.BadInvalidState, "the curve changed while it was being read; try again")
        return {"kind": "curve", **result, "series": series}

    async def _is_selected(self) -> bool:
        select, check = self._upload.select, self._upload.check
        return not (select and check) or (await self._read(check, b"", 2)).startswith(self._request(select))

    async def _read(self, command: int, request: bytes, length: int) -> bytes:
        data = accepted(await self._command.ask(command, request, length))
        # The check at the end would miss a selection that was changed and then changed back.
        select = self._upload.select
        if select and self._command.device.changes.others_commands[select.command] != self._selections:
            raise _reselected()
        return data

    async def _read_unit_names(self) -> None:
        """A unit may be spelt from a point, whose last reading can be older than the unit."""
        layout = self._command.device.layout
        codes = [code for field, code in self._header.items() if field.is_unit and isinstance(code, int)]
        paths = (path for code in codes for path in UNIT_REFERENCE.findall(layout.profile.units.get(code, "")))
        await self._command.read(layout.all_by_path[path] for path in paths)

    def _unit(self, field: Field) -> str | None:
        code = _named(self._header, field.unit_field)
        return self._command.device.readings.unit(code) if isinstance(code, int) else field.unit

    def _request(self, read: Read) -> bytes:
        return b"".join(self._bytes[item] if isinstance(item, str) else bytes((item,)) for item in read.request)

    async def _ask(self, read: Read, length: int, counted: bool = True) -> bytes:
        data = await self._read(read.command, self._request(read), length)
        self._done += counted
        self._progress(self._done, max(self._total, self._done))
        return data

    async def _fields(self, reads: tuple[Read, ...], counted: bool = True) -> Fields:
        fields: Fields = {}
        for read in reads:
            length = max((field.offset + field.codec.size for field in read.fields if field.codec), default=0)
            data = await self._ask(read, length, counted)
            fields |= {field: _decode(field, data, field.offset) for field in read.fields}
        return fields

    async def _series(self, series: Series) -> dict[str, Any]:
        sample, axis = series.sample, series.x
        assert sample.codec
        size, valid = sample.codec.size, _named(self._header, series.length)
        length = valid if isinstance(valid, int) else sum(part.count for part in series.parts)
        values: list[Value] = []
        for part in series.parts:
            if len(values) >= length:
                self._total -= 1
                continue
            data = await self._ask(part, part.offset + part.count * size)
            values += (_decode(sample, data, part.offset + index * size) for index in range(part.count))
        del values[length:]
        factor = _named(self._header, axis.step_field)
        step = axis.step * (factor if isinstance(factor, int | float) else 1)
        x = {
            "name": axis.name,
            "unit": axis.unit,
            "values": [round(axis.start + i * step, 6) for i in range(len(values))],
        }
        return {"key": sample.key, "name": sample.name, "unit": self._unit(sample), "x": x, "values": values}

    async def _log(self, log: Log) -> dict[str, Any]:
        bounds = (log.max, self._arguments[LIMIT], _named(self._header, log.count))
        count = min(bound for bound in bounds if isinstance(bound, int))
        self._total = self._done + count * len(log.reads)
        entries = {index: await self._entry(log, index) for index in range(log.first, log.first + count)}
        # A new entry pushes the others down, so that some of them have been read twice.
        moved = count > 1 and await self._entry(log, log.first, counted=False) != entries[log.first]
        records: list[dict[str, Any]] = []
        seen: set[tuple[Value, ...]] = set()
        for index, fields in entries.items():
            if (log.present and not _named(fields, log.present)) or (moved and tuple(fields.values()) in seen):
                continue
            seen.add(tuple(fields.values()))
            records.append({INDEX: index, **_record(fields)})
        columns = {f.key: {"name": f.name, "unit": self._unit(f)} for read in log.reads for f in read.fields}
        return {"columns": columns, "records": records, "changed": moved}

    async def _entry(self, log: Log, index: int, counted: bool = True) -> Fields:
        self._bytes[INDEX] = log.index.encode(index)
        return await self._fields(log.reads, counted)
