"""One device's record as a page that stands alone and prints. All text from outside is escaped here."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from bridge import __version__
from bridge.core.assets.figures import factor, samples_of
from bridge.core.documents.values import iso_time
from bridge.core.records.journal.archive import Archive, Query
from bridge.core.records.journal.entries import CHANGES, Entry, Kind, Origin, Record
from bridge.reports.plot import comparison_svg
from bridge.text import printable

MAX_ROWS = 1000
"""Of each table."""
CURVES_A_TEST = 3
_LISTED = (*CHANGES, Kind.TEST, Kind.WARNING)
_IDENTITY = {
    "identity/manufacturer": "Maker",
    "identity/model": "Model",
    "identity/tag": "Tag",
    "identity/long_tag": "Long tag",
    "identity/descriptor": "Descriptor",
    "identity/device_id": "Device id",
    "identity/long_address": "Long address",
    "identity/hart_revision": "HART revision",
    "identity/device_revision": "Device revision",
    "identity/software_revision": "Software revision",
    "identity/hardware_revision": "Hardware revision",
    "identity/profile": "Profile",
}
_ORIGINS = {Origin.OTHER_MASTER: "another master", Origin.ELSEWHERE: "elsewhere", Origin.REPLACEMENT: "replacement"}
_STYLE = """
@page { margin: 15mm }
body { font: 13px/1.4 system-ui, "Liberation Sans", sans-serif; color: #17222e; background: #fff; max-width: 860px;
  margin: 24px auto; padding: 0 12px; overflow-wrap: anywhere }
h1 { font-size: 24px; margin: 0 } h2 { font-size: 17px; margin: 26px 0 6px; border-bottom: 2px solid }
h3 { font-size: 14px; margin: 18px 0 4px } h2, h3 { break-after: avoid }
table { border-collapse: collapse; width: 100% } tr, figure { break-inside: avoid }
th, td { text-align: left; vertical-align: top; padding: 3px 10px 3px 0; border-bottom: 1px solid #dfe4ea }
th, td.word { overflow-wrap: normal } td:first-child { white-space: nowrap }
dl { display: grid; grid-template-columns: repeat(4, 1fr); gap: 6px 16px } dd, figure { margin: 0 }
dt, small, footer, figcaption { color: #5b6876 } small { display: block } footer { margin-top: 28px }
figcaption { margin-top: 10px } b.warning { color: #9a3b00 } svg { display: block; width: 100% }
"""


class _Markup(str):
    """Made here, and so not to be escaped again."""


@dataclass(slots=True)
class Material:
    gateway: str
    record: Record
    since: float
    until: float
    pruned_until: float
    known_since: float
    changes: list[Entry]
    """These lists have the newest first."""
    tests: list[Entry]
    warnings: list[Entry]
    baselines: list[Entry]
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By the id of an entry."""


async def gather(archive: Archive, gateway: str, name: str, since: float, until: float) -> Material | None:
    """None if the journal has nothing of the device. Raises StoreError."""
    if not (records := await archive.records(name)):
        return None
    record = next((record for record in reversed(records) if record.since <= until), records[0])

    async def listed(*kinds: Kind, since: float = since) -> list[Entry]:
        return await archive.listed(Query(name, kinds, since, until, newest_first=True), MAX_ROWS + 1)

    tests, baselines = await listed(Kind.TEST), await listed(Kind.BASELINE, since=-math.inf)
    # The baselines that tests of the period were compared with, and those that stood at its end.
    used = {test.details["baseline"] for test in tests} | {group[0].id for group in _by_path(baselines).values()}
    baselines = [baseline for baseline in baselines if baseline.id in used or baseline.time >= since]
    period = since, until, await archive.pruned_until(name, _LISTED), records[0].since
    material = Material(gateway, record, *period, await listed(*CHANGES), tests, await listed(Kind.WARNING), baselines)
    for group in _by_path([*tests, *baselines]).values():
        drawn = _drawn(group)
        wanted = {entry.details["baseline"] for entry in drawn}
        for entry in (*drawn, *(baseline for baseline in group if baseline.id in wanted)):
            if curve := await archive.curve(entry):
                material.curves[entry.id] = curve
    return material


def _by_path(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.path, []).append(entry)
    return groups


def _drawn(group: Sequence[Entry]) -> Sequence[Entry]:
    """The latest tests, or else the baseline."""
    return [entry for entry in group if entry.kind is Kind.TEST][:CURVES_A_TEST] or group[:1]


def _tag(name: str, *content: object) -> _Markup:
    inner = "".join(part if isinstance(part, _Markup) else escape(printable(str(part))) for part in content)
    return _Markup(f"<{name}>{inner}</{name.split()[0]}>")


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield f"<table>{_tag('thead', _tag('tr', *(_tag('th', head) for head in heads)))}<tbody>\n"
    for row in rows:
        yield _tag("tr", *(cell if isinstance(cell, _Markup) else _tag("td", cell) for cell in row)) + "\n"
    yield "</tbody></table>\n"


def _utc(moment: float) -> str:
    return iso_time(moment)[:19].replace("T", " ")


def _amount(value: object, unit: object = None, text: object = None) -> str:
    if value is None:
        return "–"
    return f"{value} ({text})" if text else f"{f'{value:.7g}' if isinstance(value, float) else value} {unit or ''}"


def pieces(material: Material) -> Iterator[str]:
    record, policy = material.record, "default-src 'none'; style-src 'unsafe-inline'"
    yield '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
    yield f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    yield f"{_tag('title', record.name, ': device record')}<style>{_STYLE}</style></head><body>\n"
    yield _tag("h1", record.name, ": device record")
    start, end = max(material.since, material.known_since), min(material.until, time.time())
    period = f"from {_utc(start)} to {_utc(end)} UTC" if start <= end else "for a time that the journal does not cover"
    yield _tag("p", f"Gateway {material.gateway}, {period}.")
    if material.pruned_until > material.since:
        lost = f"Entries up to {_utc(material.pruned_until)} may be missing: the journal has run out of room."
        yield _tag("p", _tag("b class=warning", lost))
    yield from _identity(record)
    yield _tag("h2", "Tests")
    groups = _by_path(sorted([*material.tests[:MAX_ROWS], *material.baselines], key=lambda entry: -entry.number))
    if not material.tests:
        yield _tag("p", "No test was collected in this period.")
    yield from _too_many(material.tests)
    for _, group in sorted(groups.items(), reverse=True):
        yield from _test(group, material)
    yield from _warnings(material.warnings)
    yield from _changes(material.changes)
    yield _tag(
        "footer",
        f"Made by hart-bridge {__version__} on {_utc(time.time())} UTC. This is a record of what the device reported. "
        "It is no certificate, and says nothing of the fitness of a safety function. Figures and their default limits "
        "are the bridge's own, and have met no real valve.",
    )
    yield "\n</body></html>\n"


def _too_many(entries: Sequence[Entry]) -> Iterator[str]:
    if len(entries) > MAX_ROWS:
        yield _tag("p", _tag("b class=warning", f"Only the latest {MAX_ROWS:,} are listed. Choose a shorter period."))


def _identity(record: Record) -> Iterator[str]:
    known = record.identity | record.values
    facts = {name: known[path] for path, name in _IDENTITY.items() if known.get(path) not in (None, "")}
    if known.get("range/upper") is not None:
        upper = _amount(known["range/upper"], record.units.get("range/upper"))
        facts["Range"] = f"{_amount(known.get('range/lower'))}to {upper}"
    yield _tag("h2", "Identity, as last read")
    yield _tag("dl", *(_tag("div", _tag("dt", name), _tag("dd", _tag("bdi", value))) for name, value in facts.items()))


def _test(group: Sequence[Entry], material: Material) -> Iterator[str]:
    figures = group[0].details["figures"]
    yield _tag("h3", group[0].details["name"])
    heads = ["Device's clock", "Result", *(figure["name"] for figure in figures.values())]
    yield from _table(heads, (_test_row(entry, figures, material.record) for entry in group))
    for entry in _drawn(group):
        curve, baseline = material.curves.get(entry.id), material.curves.get(entry.details["baseline"])
        bases = {series["key"]: series for series in baseline["series"]} if baseline else {}
        for place, series in enumerate(curve["series"] if curve else ()):
            own, base = (_in_unit(one, series["unit"]) for one in (series, bases.get(series["key"])))
            picture = comparison_svg(own or series, base)
            yield _tag("figure", *[_tag("figcaption", entry.message)] * (place == 0), _Markup(picture)) + "\n"


def _in_unit(series: Mapping[str, Any] | None, unit: str | None) -> dict[str, Any] | None:
    """Without the travel that the stroke has not reached."""
    if series is None or (scale := factor(series["unit"], unit)) is None:
        return None
    values = [None if value is None else value * scale for value in samples_of(series)]
    end = max((place + 1 for place, value in enumerate(values) if value is not None), default=0)
    return {**series, "unit": unit, "values": values[:end], "x": series["x"] | {"values": series["x"]["values"][:end]}}


def _test_row(entry: Entry, keys: Iterable[str], record: Record) -> list[object]:
    details = entry.details
    notes = [f"collected {_utc(entry.time)[:16]}"]
    notes += [f"device {details['long_address']}"] * (details["long_address"] != record.long_address)
    words = ["Baseline"] * (entry.kind is Kind.BASELINE) + [details["result"]] * bool(details["result"])
    warning = [_tag("b class=warning", " ▲ Warning")] * details["warning"]
    row: list[object] = [_tag("td", str(details["device_time"]).replace("T", " "), *(_tag("small", n) for n in notes))]
    row.append(_tag("td", ", ".join(words) or ("" if warning else "Recorded"), *warning))
    for figure in (details["figures"].get(key, {}) for key in keys):
        change = "" if figure.get("change") is None else f"{figure['change']:+g} %"
        marked = _tag("b class=warning", f"▲ {change}, limit {figure['limit']:g} %") if figure.get("beyond") else change
        row.append(_tag("td", _amount(figure.get("value"), figure.get("unit")), _tag("small", marked)))
    return row


def _warnings(entries: Sequence[Entry]) -> Iterator[str]:
    yield _tag("h2", "Warnings")
    yield from _too_many(entries)
    rows = ([_utc(e.time), _tag("td class=word", "raised" if e.new else "over"), e.message] for e in entries[:MAX_ROWS])
    yield from _table(["UTC", "State", "What"], rows) if entries else [_tag("p", "None came or went in this period.")]


def _changes(entries: Sequence[Entry]) -> Iterator[str]:
    def row(entry: Entry) -> list[object]:
        about = entry.details
        old = _amount(entry.old, about.get("old_unit"), about.get("old_text"))
        new = _amount(entry.new, about.get("unit"), about.get("text"))
        name = _tag("td", about.get("name", "Device replaced"), _tag("small", entry.path))
        return [_utc(entry.time), name, *(_tag("td", _tag("bdi", text)) for text in (old, new)), origin_of(entry)]

    yield _tag("h2", "Changes")
    yield from _too_many(entries)
    heads = ["Noticed, UTC", "Setting", "From", "To", "By"]
    yield from _table(heads, map(row, entries[:MAX_ROWS])) if entries else [_tag("p", "None in this period.")]


def origin_of(entry: Entry) -> str:
    """In a few words, for a table."""
    about = entry.details
    if about.get("origin") == Origin.BRIDGE:
        return f"{about.get('user')} over {about.get('face')}"
    return _ORIGINS.get(about.get("origin", ""), "") + ", perhaps while away" * bool(about.get("away"))
