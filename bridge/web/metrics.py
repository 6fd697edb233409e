"""`/metrics`, in the text format of Prometheus. Its own library renders in one go, which would stall the lines."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from bridge import __version__
from bridge.core.gateway import Gateway
from bridge.core.polling.device import Device
from bridge.core.polling.loop import Loop
from bridge.web.outline import active_alarms, health, last_value
from bridge.web.site import Site

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def _counter(name: str, device: Device) -> int:
    return device.counters[name]


def _active(severity: str, device: Device) -> int | None:
    return sum(point.alarm == severity for point in active_alarms(device.points)) if device.online else None


_LOOP: dict[str, tuple[str, Callable[[Loop], float]]] = {
    "up": ("1 while the port or connection is open.", lambda loop: loop.is_up.is_set()),
    "turning": ("0 if the loop has hung.", lambda loop: loop.is_turning),
    "load_ratio": ("The share of the last few seconds in which the line was in use.", lambda loop: loop.meter.load),
    "slowdown_ratio": ("How many times as slowly as set the points are read.", lambda loop: loop.pace.user_stretch),
    "sent_frames_total": ("Frames sent.", lambda loop: loop.link.stats.frames_sent),
    "heard_frames_total": ("Frames heard.", lambda loop: loop.link.stats.frames_heard),
    "garbled_frames_total": ("Frames with a wrong checksum, or cut short.", lambda loop: loop.link.stats.garbled),
    "other_master_requests_total": ("Requests of the other master.", lambda loop: loop.link.stats.other_master),
    "master_conflicts_total": ("Requests of a master with our address.", lambda loop: loop.link.stats.conflicts),
}
_DEVICE: dict[str, tuple[str, Callable[[Device], float | None]]] = {
    "online": ("1 while the device answers.", lambda device: device.online),
    "health": (
        "NE 107: 0 normal, 1 failure, 2 check function, 3 out of specification, 4 maintenance required.",
        lambda device: health(device.points),
    ),
    "active_alarms": ("Alarm bits that are set.", partial(_active, "alarm")),
    "active_warnings": ("Warning bits that are set.", partial(_active, "warning")),
    "requests_total": ("Requests sent.", partial(_counter, "requests")),
    "retries_total": ("Requests that were repeated.", partial(_counter, "retries")),
    "timeouts_total": ("Requests that got no reply.", partial(_counter, "timeouts")),
    "checksum_errors_total": ("Requests or replies that were garbled.", partial(_counter, "checksum_errors")),
    "busy_replies_total": ("Replies that said busy.", partial(_counter, "busy_replies")),
    "bursts_total": ("Burst messages heard.", partial(_counter, "bursts")),
}


def _labels(**labels: object) -> str:
    return "{" + ",".join(f'{key}="{str(value or "").translate(_ESCAPES)}"' for key, value in labels.items()) + "}"


def _family(name: str, meaning: str, samples: Iterable[tuple[str, float | None]]) -> Iterator[str]:
    """A sample of None is left out: what is not known has no value."""
    name = f"hart_bridge_{name}"
    yield f"# HELP {name} {meaning}\n# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
    for labels, value in samples:
        yield "" if value is None else f"{name}{labels} {value:.15g}\n"


def _identity(device: Device) -> str:
    more = {key: last_value(device.points, f"identity/{key}") for key in ("profile", "tag", "long_address")}
    return _labels(loop=device.loop.name, device=device.name, **more)


def exposition(gateway: Gateway, site: Site, store_bytes: int | None) -> Iterator[str]:
    yield from _family("info", "Always 1.", [(_labels(gateway=gateway.name, version=__version__), 1)])
    for name, meaning, value in (
        ("cpu_seconds_total", "Processor time of the process.", time.process_time()),
        ("store_bytes", "The size of the store on disk.", store_bytes),
        ("store_errors_total", "Reads and writes of the store that failed.", gateway.store.errors),
        ("audit_up", "0 while the audit trail cannot be written.", not gateway.audit.fault),
        ("audit_lost_records_total", "Audit records that did not reach the disk.", gateway.audit.lost),
        ("journal_lost_entries_total", "Journal entries that did not reach the disk.", gateway.journal.dropped),
    ):
        yield from _family(name, meaning, [("", value)])
    for face, figures in site.face_metrics().items():
        for name, figure in figures.items():
            meaning = f"The {face} face: {name.removesuffix('_total').replace('_', ' ')}."
            yield from _family(f"{face}_{name}", meaning, [("", figure)])

    loops = [(_labels(loop=loop.name), loop) for loop in gateway.loops.values()]
    for name, (meaning, of_loop) in _LOOP.items():
        yield from _family(f"loop_{name}", meaning, ((labels, of_loop(loop)) for labels, loop in loops))

    devices = []
    for _, loop in loops:
        devices += [(_labels(loop=loop.name, device=name), device) for name, device in loop.devices.items()]
        yield ""
    yield from _family("device_info", "Always 1.", ((_identity(device), 1) for _, device in devices))
    for name, (meaning, of_device) in _DEVICE.items():
        yield from _family(f"device_{name}", meaning, ((labels, of_device(device)) for labels, device in devices))
