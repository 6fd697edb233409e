"""`python -m benchmarks`: runs the scenarios, and writes their figures, the tables and the plot."""

import argparse
import itertools
import json
import logging
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.analysis import Figures
from benchmarks.processes import ROOT, BenchmarkError
from benchmarks.report import GROWTH, Results, tables, whole, with_tables
from benchmarks.scenarios import BASELINE, BRIDGE, SCENARIOS
from benchmarks.sharing import REQUESTS, time_answers
from benchmarks.sizing import EVENTS, LOOPS, size_loop, time_event
from benchmarks.trial import run_trial
from benchmarks.trips import CHANGING, STEADY, TRIALS, VALVE_COUNTS, time_trips

SIZING, TRIPS, SHARING = "sizing", "trips", "sharing"
PAGE, IMAGE = ROOT / "docs/performance.md", ROOT / "docs/images/cost-against-size.png"


def _arguments() -> argparse.Namespace:
    names = [*SCENARIOS, SIZING, TRIPS, SHARING]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="See docs/performance.md.")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"{', '.join(names)}; by default all")
    parser.add_argument("--scale", type=float, default=1, help="multiplies windows, commands and trials")
    parser.add_argument("--no-baseline", action="store_true")
    parser.add_argument("--out", type=Path, default=ROOT / "build/benchmarks", help="earlier figures here are reused")
    parser.add_argument("--report-only", action="store_true", help="run nothing")
    parser.add_argument("--docs", action="store_true", help="also renew in docs/ what there are figures for")
    args = parser.parse_args()
    if unknown := [name for name in args.scenarios if name not in names]:
        parser.error(f"there is no scenario {unknown[0]}; choose from {', '.join(names)}")
    if not args.scale > 0:
        parser.error("--scale must be above 0")
    args.scenarios = [] if args.report_only else args.scenarios or names
    return args


def _trials(args: argparse.Namespace) -> Iterator[tuple[str, Callable[[Path], Figures]]]:
    for name in args.scenarios:
        if name == SIZING:
            for kind, count in LOOPS:
                yield f"{SIZING}-{kind.name}-{count}.{BRIDGE}", partial(size_loop, kind, count)
            yield from ((f"{SIZING}-{event}.{BRIDGE}", partial(time_event, event)) for event in EVENTS)
            continue
        if name == TRIPS:
            trials = max(1, int(TRIALS * args.scale))
            for count, setpoints in itertools.product(VALVE_COUNTS, (STEADY, CHANGING)):
                yield f"{TRIPS}-{count}-{setpoints}.{BRIDGE}", partial(time_trips, count, setpoints, trials)
            continue
        if name == SHARING:
            for subject in (BRIDGE,) if args.no_baseline else (BRIDGE, BASELINE):
                yield f"{name}.{subject}", partial(time_answers, subject, max(1, int(REQUESTS * args.scale)))
            continue
        full = SCENARIOS[name]
        scenario = replace(full, seconds=full.seconds * args.scale, commands=int(full.commands * args.scale))
        for subject in (BRIDGE, BASELINE) if full.with_baseline and not args.no_baseline else (BRIDGE,):
            yield f"{name}.{subject}", partial(run_trial, scenario, subject)


def _report(out: Path, into_docs: bool) -> None:
    # Imported late: matplotlib is only in the `bench` extra, and the figures are safe by now.
    from benchmarks.plot import plot

    results: Results = {}
    for file in out.glob("*.*.json"):
        scenario, _, subject = file.stem.partition(".")
        results[scenario, subject] = json.loads(file.read_text())
    made = tables(results)
    text = "\n".join(f"## {name}\n\n{table}" for name, table in made.items())
    (out / "tables.md").write_text(text)
    print(text)
    plot(results, out / IMAGE.name)
    if into_docs:
        PAGE.write_text(with_tables(PAGE.read_text(), {name: made[name] for name in whole(results)}))
    if into_docs and all((name, BRIDGE) in results for name in GROWTH):
        shutil.copyfile(out / IMAGE.name, IMAGE)


def main() -> int:
    args, failures = _arguments(), 0
    logging.disable(logging.WARNING)  # sizing and trips overload their loops on purpose
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the children end too
    args.out.mkdir(parents=True, exist_ok=True)
    for name, run in _trials(args):
        print(f"{name} …", file=sys.stderr, flush=True)
        file, folder = args.out / f"{name}.json", Path(tempfile.mkdtemp(prefix="hart-bench-"))
        file.unlink(missing_ok=True)
        try:
            file.write_text(json.dumps(run(folder), indent=1))
            shutil.rmtree(folder)
        except BenchmarkError as error:
            print(f"{name} has failed, and its logs are in {folder}: {error}", file=sys.stderr)
            failures += 1
    _report(args.out, args.docs)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
