"""`hart-bridge export`: a device's parameters, a curve or a log, as a file."""

import argparse
from pathlib import Path

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "export",
        "save parameters, a curve or a log",
        "Reads a device's parameters, or one of its curves or logs, and saves it as CSV or JSON. A curve can also be "
        "plotted, as SVG. `compare` and `restore` take a saved parameter set.",
        "bridge.toml XV-101 -o xv-101.csv",
        "bridge.toml XV-101 --at 2026-03-01 -o before.csv",
        "bridge.toml XV-101 pst_curve curve=1 -o pst.csv -o pst.svg",
        "bridge.toml XV-101 alarm_log limit=20 --json",
    )
    options.add_device(parser, or_url=True)
    parser.add_argument(
        "what",
        nargs="?",
        default="parameters",
        metavar="WHAT",
        help="parameters (the default), or a curve or log: an action's name, with or without read_",
    )
    parser.add_argument("arguments", nargs="*", metavar="NAME=VALUE", help="that action's arguments")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a .csv, .json or .svg file; may be repeated (default: CSV on standard output)",
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--format", choices=("csv", "json", "svg"), type=str.lower, help="whatever the file's name")
    form.add_argument("--json", action="store_true", help="the same as --format json")
    parser.add_argument(
        "--cached", action="store_true", help="take the parameters that the service has as Good, and ask for the rest"
    )
    options.add_time(parser, "--at", "ask no device, and take the settings of this time from the journal", True)
    options.add_force(parser)
    options.add_yes(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import terminal
    from bridge.commissioning.sets import commands

    return terminal.run(commands.export(args))
