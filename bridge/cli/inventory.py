"""`hart-bridge inventory`: every device, one row each."""

import argparse
from pathlib import Path

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "inventory",
        "list every device with its identity and state",
        "Lists every device with maker, model, revisions, id, tag, range, health, last change and last test. It asks "
        "the running service, or else reads what that knew last. No device is asked.",
        "bridge.toml",
        "bridge.toml -o devices.csv",
    )
    options.add_config(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--format", choices=("table", "csv", "json"), type=str.lower, help="default: by FILE, or a table")
    for name in ("csv", "json"):
        form.add_argument(f"--{name}", dest="format", action="store_const", const=name, help=f"as --format {name}")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="a .csv or .json file")
    options.add_force(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import journal_commands, terminal

    return terminal.run(journal_commands.inventory(args))
