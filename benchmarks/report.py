"""The figures as Markdown tables. A cell whose trial has not been run is left as a dash."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks.analysis import Figures
from benchmarks.scenarios import BASELINE, BRIDGE, SCENARIOS
from benchmarks.sizing import EVENTS, LOOPS
from benchmarks.trial import WRITES
from benchmarks.trips import CHANGING, STEADY, VALVE_COUNTS

Results = dict[tuple[str, str], Figures]
"""By scenario and subject."""

GROWTH = ("serial-1", "serial-16", "serial-256", "hart-ip-256", "hart-ip-2560")
LARGE_PLANT = 100_000
_NOTHING = "–"
_EXCESS = "{command_excess_median:.1f} / {command_excess_max:.1f} ms of {command_excess_count:.0f}"


class _Target(NamedTuple):
    measure: str
    scenario: str
    key: str
    form: str
    limit: float | None
    """None: the baseline's figure."""


_ONE, _MANY = "serial-1", "serial-256"
_TARGETS = (
    _Target("share of the wire's limit, one loop", _ONE, "wire_share", "{:.2f} %", 99),
    _Target("the same, 64 loops", _MANY, "wire_share", "{:.2f} %", 99),
    _Target("oldest position, one device", _ONE, "oldest_position", "{:.2f} s", 2.5),
    _Target("reply to MQTT subscriber, one loop, median", _ONE, "mqtt_median", "{:.2f} ms", 2),
    _Target("reply to MQTT subscriber, 64 loops, p99", _MANY, "mqtt_p99", "{:.1f} ms", 10),
    _Target("reply to OPC UA queue, 64 loops, p99", _MANY, "opcua_p99", "{:.1f} ms", 10),
    _Target("command to first byte, beyond the wire's rules, worst", _ONE, "command_excess_max", "{:.1f} ms", 5),
    _Target("`call` through the service, CPU", _ONE, "call_cpu", "{:.2f} s", 0.43),
    _Target("256 devices: peak memory", _MANY, "megabytes", "{:,.0f} MB", 400),
    _Target("256 devices: CPU, of one core", _MANY, "cpu", "{:.1f} %", None),
    _Target("256 devices: start to all polled and served", _MANY, "start", "{:.1f} s", 30),
    _Target("256 devices: longest stall", _MANY, "stall", "{:,.1f} ms", 18),
    _Target("the same, while a client browses all", _MANY, "stall_browse", "{:,.1f} ms", 18),
    _Target("the same, while it subscribes to 20,000 points", _MANY, "stall_subscribe", "{:,.1f} ms", 18),
)
_TRIPS = {f"{count}, {kind}": f"trips-{count}-{kind}" for kind in (STEADY, CHANGING) for count in VALVE_COUNTS}
_SIZING = {f"{count} × {kind.label}": f"sizing-{kind.name}-{count}" for kind, count in LOOPS}
_EVENTS = {label: f"sizing-{name}" for name, (label, _) in EVENTS.items()}
_ANSWERS = {
    "HART-IP over TCP, the PV from the cache": "tcp",
    "the same over UDP": "udp",
    "over TCP, beside a host that floods": "flooded",
    "Modbus, 13 registers": "modbus",
}
_SOURCES: dict[str, Iterable[str]] = {
    "targets": (_ONE, _MANY),
    "delays": (_ONE, _MANY),
    "commands": (_ONE,),
    "stalls": (_MANY,),
    "clients": (_MANY,),
    "growth": GROWTH,
    "limit": ("flat-out", "hart-ip-2560"),
    "gateways": (_MANY, "four-gateways"),
    "broker": ("four-gateways",),
    "sizing": _SIZING.values(),
    "slower": _SIZING.values(),
    "events": _EVENTS.values(),
    "trips": _TRIPS.values(),
    "sharing": ("sharing",),
}
"""By table, the trials that it shows."""


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))


def _cell(figures: Figures, form: str) -> str:
    try:
        return form.format_map(figures)
    except KeyError:
        return _NOTHING


def _columns(label: str, rows: dict[str, Figures], forms: dict[str, str]) -> str:
    cells = ([name, *(_cell(figures, form) for form in forms.values())] for name, figures in rows.items() if figures)
    return _table([label, *forms], cells)


def _rows(columns: dict[str, Figures], forms: dict[str, str]) -> str:
    cells = ([name, *(_cell(figures, form) for figures in columns.values())] for name, form in forms.items())
    return _table(["", *columns], cells)


def _target_row(target: _Target, results: Results) -> list[str]:
    ours, theirs = (results.get((target.scenario, who), {}).get(target.key) for who in (BRIDGE, BASELINE))
    cells = [_NOTHING if value is None else target.form.format(value) for value in (ours, theirs)]
    limit = theirs if target.limit is None else target.limit
    if target.key == "wire_share":
        # What counts is the distance to the limit.
        limit, ours, theirs = (value and 100 - value for value in (limit, ours, theirs))
    verdict = _NOTHING if ours is None or limit is None else "met" if ours <= limit else "**missed**"
    ratio = f"{theirs / ours:,.1f}" if ours and theirs else _NOTHING
    wanted = "the baseline's" if target.limit is None else re.sub("{.*}", f"{target.limit:g}", target.form)
    return [target.measure, wanted, *cells, ratio, verdict]


def _large_plant(figures: Figures) -> Figures:
    """Rounded to two digits."""
    scaled = ("retained", "broker_megabytes", "messages_per_second", "bytes_per_second", "broker_cpu", "devices")
    return {key: float(f"{figures[key] * LARGE_PLANT / figures['devices']:.2g}") for key in scaled if key in figures}


def tables(results: Results) -> dict[str, str]:
    def of(scenario: str, subject: str = BRIDGE) -> Figures:
        return results.get((scenario, subject), {})

    def per_device(scenario: str, subject: str) -> tuple[str, Figures]:
        figures = dict(of(scenario, subject))
        if figures.get("transactions_per_second"):
            figures["each"] = 10 * figures["cpu"] / figures["transactions_per_second"]
        link = "HART-IP" if SCENARIOS[scenario].hart_ip else "serial"
        return f"{subject}, {link}", figures

    growth = [per_device(name, subject) for subject in (BRIDGE, BASELINE) for name in GROWTH]
    growth_forms = {
        "devices": "{devices:,.0f}",
        "peak memory": "{megabytes:,.0f} MB",
        "start": "{start:.1f} s",
        "CPU": "{cpu:.1f} %",
        "transactions/s": "{transactions_per_second:,.1f}",
        "CPU a transaction": "{each:.2f} ms",
        "oldest position": "{oldest_position:.1f} s",
        "longest stall": "{stall:,.1f} ms",
    }
    pairs = {
        f"{who}, {loops}": of(name, who)
        for name, loops in ((_ONE, "one loop"), (_MANY, "64 loops"))
        for who in (BRIDGE, BASELINE)
    }
    commands = {
        f"`{kind.path}`": {key.removeprefix(f"{kind.name}_"): value for key, value in of(_ONE).items()}
        for kind in WRITES
    }
    phases = {
        "start": "stall_starting",
        "polling": "stall",
        "browsing all": "stall_browse",
        "subscribing": "stall_subscribe",
    }
    stalls = {
        phase: {
            "wall": of(_MANY)[key],
            **{part: of(_MANY)[f"{key}_{part}"] for part in ("cpu", "collector", "most_cpu")},
        }
        for phase, key in phases.items()
        if key in of(_MANY)
    }
    shared = of("four-gateways")
    return {
        "targets": _table(
            ["measure", "target", BRIDGE, BASELINE, "ratio", ""], (_target_row(target, results) for target in _TARGETS)
        ),
        "delays": _rows(
            pairs,
            {
                "time lost after each transaction, median / p99": "{lost_median:.1f} / {lost_p99:.1f} ms",
                "the same, least": "{lost_min:.2f} ms",
                "reply to MQTT subscriber, median / p99": "{mqtt_median:.2f} / {mqtt_p99:.2f} ms",
                "reply to OPC UA queue, median / p99": "{opcua_median:.2f} / {opcua_p99:.2f} ms",
                "positions that arrived over MQTT / did not": "{mqtt_count:,.0f} / {mqtt_missing:,.0f}",
                "command to first byte beyond the wire's rules, median / worst": _EXCESS,
            },
        ),
        "commands": _columns(
            "command",
            commands,
            {
                "sent": "{first_count:.0f}",
                "to its first byte, median / worst": "{first_median:,.0f} / {first_max:,.0f} ms",
                "to the write itself, median / worst": "{write_median:,.0f} / {write_max:,.0f} ms",
            },
        ),
        "stalls": _columns(
            "during",
            stalls,
            {
                "longest stall": "{wall:,.1f} ms",
                "CPU time in it": "{cpu:,.1f} ms",
                "of that, garbage collection": "{collector:,.1f} ms",
                "most CPU time in any stall": "{most_cpu:,.1f} ms",
            },
        ),
        "clients": _rows(
            {who: of(_MANY, who) for who in (BRIDGE, BASELINE)},
            {
                "browse all": "{browse_nodes:,.0f} nodes in {browse_seconds:.0f} s",
                "subscribe, until every first value is there": "{subscribe_nodes:,.0f} in {subscribe_seconds:.1f} s",
            },
        ),
        "growth": _table(
            ["", *growth_forms],
            ([name, *(_cell(figures, form) for form in growth_forms.values())] for name, figures in growth if figures),
        ),
        "limit": _rows(
            {"flat out": of("flat-out"), "2,560 devices": of("hart-ip-2560")},
            {
                "readings a second": "{readings_per_second:,.0f}",
                "transactions a second": "{transactions_per_second:,.0f}",
                "MQTT messages a second": "{messages_per_second:,.0f}",
                "CPU: bridge / simulator / broker": "{cpu:.0f} / {plant_cpu:.0f} / {broker_cpu:.0f} %",
                "reply to MQTT subscriber, median / p99": "{mqtt_median:.1f} / {mqtt_p99:.1f} ms",
                "positions that arrived over MQTT / did not": "{mqtt_count:,.0f} / {mqtt_missing:,.0f}",
            },
        ),
        "gateways": _rows(
            {"one gateway": of(_MANY), "four gateways": shared},
            {
                "peak memory of the largest": "{megabytes:,.0f} MB",
                "CPU of all together": "{cpu:.1f} %",
                "start": "{start:.1f} s",
                "share of the wire's limit": "{wire_share:.2f} %",
                "reply to MQTT subscriber, median / p99": "{mqtt_median:.2f} / {mqtt_p99:.2f} ms",
                "positions that arrived over MQTT / did not": "{mqtt_count:,.0f} / {mqtt_missing:,.0f}",
                "retained topics in the broker": "{retained:,.0f}",
            },
        ),
        "broker": _rows(
            {"measured": shared, "scaled": _large_plant(shared)},
            {
                "devices": "{devices:,.0f}",
                "retained topics": "{retained:,.0f}",
                "Mosquitto's memory, MB": "{broker_megabytes:,.0f}",
                "messages a second": "{messages_per_second:,.0f}",
                "bytes a second": "{bytes_per_second:,.0f}",
                "Mosquitto's CPU, % of a core": "{broker_cpu:,.1f}",
            },
        ),
        "sizing": _columns(
            "on the loop",
            {label: of(trial) for label, trial in _SIZING.items()},
            {
                "main value: mean / longest": "{main_mean:.2f} / {main_longest:.1f} s",
                "forecast": "{predicted:.2f} s",
                "Command 3 master": "{plain_mean:.2f} / {plain_longest:.2f} s",
                "wire's limit": "{limit:.2f} s",
            },
        ),
        "slower": _columns(
            "on the loop",
            {label: of(trial) for label, trial in _SIZING.items()},
            {
                "other fast points: mean / longest": "{other_mean:.1f} / {other_longest:.1f} s",
                "Command 48: mean": "{status_mean:.0f} s",
                "until all is first read: main / others": "{sweeping_mean:.1f} / {sweeping_other_mean:.1f} s",
                "that takes": "{swept:,.0f} s",
                "readings overdue": "{overdue:.0f}",
            },
        ),
        "events": _columns(
            "one of four ICON3000v2",
            {label: of(trial) for label, trial in _EVENTS.items()},
            {
                "samples": "{count:.0f}",
                "mean / longest": "{mean:.2f} / {longest:.1f} s",
                "Command 3 master": "{plain_mean:.2f} / {plain_longest:.2f} s",
                "wire's limit": "{limit:.2f} s",
            },
        ),
        "sharing": _rows(
            {"bridge": of("sharing"), "a server that only echoes": of("sharing", BASELINE)},
            {
                label: f"{{{key}_median:.2f}} / {{{key}_p99:.2f}} / {{{key}_max:.1f}} ms"
                for label, key in _ANSWERS.items()
            },
        ),
        "trips": _columns(
            "valves, setpoints",
            {label: of(trial) for label, trial in _TRIPS.items()},
            {
                "first valve: median / worst": "{first_median:.2f} / {first_max:.2f} s",
                "first: wire's limit": "{first_limit:.2f} s",
                "last valve: median / worst": "{last_median:.2f} / {last_max:.2f} s",
                "last: wire's limit": "{last_limit:.2f} s",
                "all answered: median / worst": "{answered_median:.1f} / {answered_max:.1f} s",
            },
        ),
    }


def whole(results: Results) -> list[str]:
    """The tables whose trials have all been run."""
    return [name for name, trials in _SOURCES.items() if all((trial, BRIDGE) in results for trial in trials)]


def with_tables(page: str, made: dict[str, str]) -> str:
    """Replaces the table under each `<!-- name -->` of a page that `made` has one for."""

    def renewed(found: re.Match[str]) -> str:
        return f"<!-- {found[1]} -->\n\n{made[found[1]]}" if found[1] in made else found[0]

    return re.sub(r"<!-- (\w+) -->\n\n?(?:\|.*\n)*", renewed, page)
