"""`hart-bridge changes`: what the journal has recorded."""

import argparse

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "changes",
        "show who changed which setting",
        "Shows the journal, oldest first: changed settings and replaced devices, and on request tests, warnings and "
        "the records of the devices' logs. No device is asked.",
        "bridge.toml --since 7d",
        "bridge.toml --device XV-101 --kind all --json",
    )
    options.add_config(parser)
    parser.add_argument("--device", help="only this device")
    options.add_time(parser, "--since", "from this time on", is_end=False)
    options.add_time(parser, "--until", "up to this time", is_end=True)
    parser.add_argument(
        "--kind",
        choices=("setting", "replaced", "test", "baseline", "warning", "log", "all"),
        type=str.lower,
        action="append",
        default=[],
        help="may be repeated (default: setting and replaced)",
    )
    options.add_json(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import journal_commands, terminal

    return terminal.run(journal_commands.changes(args))
