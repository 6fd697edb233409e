"""From the logs of the wire, the subscriber and the launcher to figures."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.plant import Transaction
from benchmarks.scenarios import POSITION_STEPS
from bridge.hart import timing

RT2 = timing.RT2 * timing.character_time(1200)
COMMAND_ALLOWANCE = 0.005

Figures = dict[str, float]


class Window(NamedTuple):
    start: float
    end: float

    @property
    def seconds(self) -> float:
        return self.end - self.start

    def holds(self, moment: float) -> bool:
        return self.start <= moment <= self.end


class Arrival(NamedTuple):
    time: float
    device: str
    position: float


class Stall(NamedTuple):
    start: float
    seconds: float
    cpu_seconds: float
    collector_seconds: float


class Write(NamedTuple):
    """A kind of command, with the requests that are its own, each as a command and the start of its data."""

    name: str
    path: str
    values: tuple[str, str]
    read: tuple[int, str] | None
    write: tuple[int, str]


def spread(name: str, seconds: list[float]) -> Figures:
    """The median, the 99th percentile and the most, in milliseconds."""
    ordered = sorted(seconds)
    shares = {"median": 0.5, "p99": 0.99, "max": 1.0} if ordered else {}
    figures = {
        f"{name}_{key}": 1000 * ordered[min(int(len(ordered) * at), len(ordered) - 1)] for key, at in shares.items()
    }
    return figures | {f"{name}_count": len(ordered)}


def wire_use(wire: list[Transaction], window: Window) -> Figures:
    """A transaction's limit is its characters, the device's turnaround and RT2. It lasts until the next one."""
    loops = defaultdict(list)
    for transaction in wire:
        if window.holds(transaction.start):
            loops[transaction.device.rpartition("-")[0]].append(transaction)
    pairs = [pair for loop in loops.values() for pair in itertools.pairwise(loop)]
    if not pairs:
        return {}
    lost = [after.start - before.end - RT2 for before, after in pairs]
    taken = sum(after.start - before.start for before, after in pairs)
    return {"wire_share": 100 * (1 - sum(lost) / taken), "lost_min": 1000 * min(lost), **spread("lost", lost)}


def traffic(wire: list[Transaction], window: Window) -> Figures:
    """A reading is one slot of Command 9, or the reply to any other command."""
    inside = [transaction for transaction in wire if window.holds(transaction.end)]
    readings = sum(len(each.data) // 2 if each.command == 9 else 1 for each in inside)
    return {"transactions_per_second": len(inside) / window.seconds, "readings_per_second": readings / window.seconds}


def oldest_position(wire: list[Transaction], window: Window) -> float:
    """The greatest age, within the window, of any device's last position."""
    last: dict[str, float] = {}
    oldest = 0.0
    for transaction in wire:
        if transaction.position is not None and transaction.end <= window.end:
            if transaction.end >= window.start:
                oldest = max(oldest, transaction.end - last.get(transaction.device, window.start))
            last[transaction.device] = transaction.end
    return max(oldest, window.end - min(last.values(), default=window.start))


def delays(name: str, wire: list[Transaction], arrivals: Iterable[Arrival], window: Window) -> Figures:
    """For each position that was read in the window: how long after its reply's last byte it arrived."""
    times = defaultdict(list)
    for arrival in arrivals:
        times[arrival.device, round(arrival.position * POSITION_STEPS)].append(arrival.time)
    found, missing = [], 0
    for transaction in wire:
        if transaction.position is not None and window.holds(transaction.handed_over):
            later = [time for time in times[transaction.device, transaction.position] if time >= transaction.start]
            found += [min(later) - transaction.handed_over] if later else []
            missing += not later
    return spread(name, found) | {f"{name}_missing": missing}


def longest_stall(name: str, stalls: list[Stall], window: Window) -> Figures:
    inside = [stall for stall in stalls if stall.start <= window.end and stall.start + stall.seconds >= window.start]
    worst = max(inside, key=lambda stall: stall.seconds, default=Stall(0, 0, 0, 0))
    return {
        name: 1000 * worst.seconds,
        f"{name}_cpu": 1000 * worst.cpu_seconds,
        f"{name}_collector": 1000 * worst.collector_seconds,
        f"{name}_most_cpu": 1000 * max((stall.cpu_seconds for stall in inside), default=0),
    }


def command_delays(wire: list[Transaction], sent: list[tuple[float, Write]]) -> Figures:
    """`excess` is the time to a command's first byte beyond the transaction in hand and RT2."""
    starts = [transaction.start for transaction in wire]
    samples: dict[str, list[float]] = defaultdict(list)
    for moment, kind in sent:
        following = wire[bisect.bisect(starts, moment) :]
        write = next(each for each in following if _is(each, kind.write))
        first = next(each for each in following if each is write or _is(each, kind.read))
        # A poll that starts later than the allowance has got ahead of the command, and counts against it.
        in_hand = wire[bisect.bisect_left(starts, min(moment + COMMAND_ALLOWANCE, first.start)) - 1]
        samples["command_excess"].append(first.start - max(moment, in_hand.end + RT2))
        samples[f"{kind.name}_first"].append(first.start - moment)
        samples[f"{kind.name}_write"].append(write.start - moment)
    return {key: value for name, seconds in samples.items() for key, value in spread(name, seconds).items()}


def _is(transaction: Transaction, request: tuple[int, str] | None) -> bool:
    return request is not None and transaction.command == request[0] and transaction.data.startswith(request[1])
