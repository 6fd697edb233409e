"""`changes`, `inventory`, `report` and `export --at`. They ask no device, and work with or without the service."""

import argparse
import json
import math
import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from unicodedata import normalize

from bridge.commissioning import outputs, terminal
from bridge.config import Config, load_config
from bridge.control.client import Client, NoService
from bridge.core.documents.parameter_set import ParameterSet
from bridge.core.documents.values import counted, iso_time
from bridge.core.face import StartError
from bridge.core.records.journal.archive import Archive, Query
from bridge.core.records.journal.entries import CHANGES, Entry, Kind
from bridge.core.records.store import Store, StoreError
from bridge.reports import inventory as inventory_rows
from bridge.reports import report as device_report
from bridge.reports.past import settings_at
from bridge.service import offline_table
from bridge.toml_input import InputError, nearest, quote

_MAX_TABLE_ROWS = 2000
_HEADS = ("time", "device", "kind", "path", "what")
_INVENTORY_HEADS = (
    *("device", "maker", "model", "revisions", "id", "tag", "range", "health", "warnings", "last change", "last test"),
)


@asynccontextmanager
async def _archive(config: Config) -> AsyncIterator[Archive]:
    store = Store(config.gateway.state_dir, read_only=True)
    if not config.journal.enabled:
        terminal.note("The journal is turned off, so nothing is added to it.")
    try:
        os.stat(store.file)
        if not store.is_readable():
            raise PermissionError
    except (FileNotFoundError, NotADirectoryError):
        yield Archive(None)
        return
    except OSError:
        raise StartError(f"{store.file} cannot be read. Run this with sudo, or as the service's user.") from None
    try:
        yield Archive(store)
    except StoreError as error:
        raise StartError(f"the journal in {store.file} cannot be read: {error}") from None
    finally:
        await store.close()


async def _named(config: Config, archive: Archive, name: str) -> str:
    """A device that has left the configuration still has its journal."""
    names = [device.name for loop in config.loops for device in loop.devices]
    names += [record.name for record in await archive.records()]
    name = normalize("NFC", name)
    alike = (known for known in names if known.casefold() == name.casefold())
    if (found := name if name in names else next(alike, None)) is None:
        raise InputError([f"{config.file}: there is no device {quote(name)}{nearest(name, names)}"])
    return found


def _period(args: argparse.Namespace) -> tuple[float, float]:
    since, until = -math.inf if args.since is None else args.since, math.inf if args.until is None else args.until
    if since > until:
        raise InputError(["--since is later than --until."])
    return since, until


async def changes(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    kinds = tuple(Kind) if "all" in args.kind else tuple(map(Kind, args.kind)) or CHANGES
    async with _archive(config) as archive:
        device = None if args.device is None else await _named(config, archive, args.device)
        entries, count = archive.entries(Query(device, kinds, *_period(args))), 0
        if args.json:
            async for entry in entries:
                print("," if count else "[", json.dumps(entry.as_json(), allow_nan=False))
                count += 1
            print("]" if count else "[]")
            return 0
        rows = []
        async for entry in entries:
            rows.append(_row(entry))
            count += 1
            if len(rows) == _MAX_TABLE_ROWS:
                terminal.print_table(_HEADS, rows)
                rows.clear()
    if rows:
        terminal.print_table(_HEADS, rows)
    if not count:
        terminal.say("The journal has no such entries.")
    return 0


def _row(entry: Entry) -> list[str]:
    return [iso_time(entry.time)[:19] + "Z", entry.device, entry.kind.value, entry.path, entry.message]


async def past_settings(config: Config, device: str, moment: float) -> ParameterSet:
    async with _archive(config) as archive:
        name = await _named(config, archive, device)
        try:
            saved = await settings_at(archive, config.library, name, moment)
        except ValueError as error:
            raise StartError(f"{name}: {error}.") from None
    restorable = (path for path in saved.entries if saved.layout.by_path[path].restore)
    if holes := [path for path in restorable if saved.entries[path].value is None]:
        what = f"{counted(holes, 'parameter')}, such as {holes[0]}"
        terminal.note(f"{name}: the journal has no value for {what}. A restore leaves those as they are.")
    return saved


async def inventory(args: argparse.Namespace) -> int:
    file: Path | None = args.output
    by_name = file and file.suffix.lower()[1:]
    form = args.format or (by_name if by_name in ("csv", "json") else None if file else "table")
    if file and form not in ("csv", "json"):
        raise InputError([f"{file}: end the name in .csv or .json, or add --csv or --json."])
    if file:
        outputs.check_free(file, args.force)
    rows = await _inventory(load_config(args.config))
    if form == "table":
        terminal.print_table(_INVENTORY_HEADS, map(_inventory_row, rows))
        return 0
    text = "".join(inventory_rows.csv_lines(rows)) if form == "csv" else json.dumps(rows, indent=2) + "\n"
    _hand_out(text, str(form), args, counted(rows, "device"))
    return 0


async def _inventory(config: Config) -> list[inventory_rows.Row]:
    try:
        return await Client(config.gateway.state_dir).inventory()
    except NoService:
        terminal.note("The service is not running: this is what it knew last, without health.")
    async with _archive(config) as archive:
        records = {record.name: record for record in await archive.records()}
    devices = (await offline_table(config)).devices
    return [inventory_rows.row_of(points, records.get(name), is_served=False) for name, points in devices.items()]


def _inventory_row(row: inventory_rows.Row) -> list[str]:
    revisions = [row[f"{key}_revision"] for key in ("hart", "device", "software", "hardware")]
    cells = [row["device"], row["manufacturer"], row["model"]]
    cells += [revisions[0] and "HART {}, dev {}, sw {}, hw {}".format(*revisions), row["device_id"]]
    ends = row["range_lower"], row["range_upper"]
    span = None if None in ends else f"{ends[0]:g} to {ends[1]:g} {row['range_unit'] or ''}"
    cells += [row["tag"] or row["long_tag"], span]
    cells += ["offline" if row["online"] is False else row["health"], ", ".join(row["warnings"])]
    cells += [row[key] and row[key][:16] + "Z" for key in ("last_change", "last_test")]
    return ["-" if cell in (None, "") else str(cell) for cell in cells]


async def report(args: argparse.Namespace) -> int:
    if args.output:
        outputs.check_free(args.output, args.force)
    config = load_config(args.config)
    async with _archive(config) as archive:
        name = await _named(config, archive, args.device)
        material = await device_report.gather(archive, config.gateway.name, name, *_period(args))
    if material is None:
        raise StartError(f"{name}: the journal has nothing of it. It fills while the service runs.")
    _hand_out("".join(device_report.pieces(material)), "html", args, f"the report of {name}")
    return 0


def _hand_out(text: str, form: str, args: argparse.Namespace, what: str) -> None:
    if args.output:
        outputs.save_text(args.output, text, form, args.force)
        terminal.note(f"Saved {what} in {args.output}")
    else:
        # The page says that it is UTF-8, whatever the terminal is.
        sys.stdout.write(text.encode("ascii", "xmlcharrefreplace").decode() if form == "html" else text)
