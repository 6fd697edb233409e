"""`hart-bridge report`: one device's record, as a page to print."""

import argparse
from pathlib import Path

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "report",
        "make a printable record of one device",
        "Makes one HTML page from the journal: the device's identity, each test's result, curves against the "
        "baseline, and the changes in a period. No device is asked.",
        "bridge.toml XV-101 -o xv-101.html",
        "bridge.toml XV-101 --since 2026-01-01 --until 2026-06-30 > half-year.html",
    )
    options.add_config(parser)
    parser.add_argument("device", metavar="DEVICE", help="the device's name")
    options.add_time(parser, "--since", "from this time on", is_end=False)
    options.add_time(parser, "--until", "up to this time", is_end=True)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    options.add_force(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import journal_commands, terminal

    return terminal.run(journal_commands.report(args))
