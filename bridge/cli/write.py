"""`hart-bridge write`: a new value for a point."""

import argparse

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "write",
        "write a point",
        "Shows the old and the new value, asks for confirmation, writes and reads back: through the service if it "
        "runs, else directly. The device needs writable = true. Every attempt goes into the audit trail. "
        "The exit status is 1 unless the outcome is Good.",
        "bridge.toml XV-101 parameters/pst_travel 15",
        "bridge.toml XV-101 parameters/esd_action Close --yes",
        "bridge.toml XV-101 parameters/password",
    )
    options.add_device(parser)
    parser.add_argument("point", metavar="POINT", help="a path, or a pattern that matches one writable point")
    parser.add_argument(
        "value",
        nargs="?",
        metavar="VALUE",
        help="a number, a label, true or false, or text. Leave a password out: it is then asked for, or read from "
        "standard input",
    )
    parser.add_argument("--all", action="store_true", help="write every setting that the pattern matches")
    options.add_yes(parser)
    options.add_json(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import point_commands, terminal

    return terminal.run(point_commands.write(args))
