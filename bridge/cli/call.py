"""`hart-bridge call`: an action of a device."""

import argparse

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "call",
        "run an action, such as open or partial_stroke_test",
        "Asks for confirmation and runs an action: through the service if it runs, else directly. Without an action "
        "it lists those of the device. The exit status is 1 unless the outcome is Good.",
        "bridge.toml XV-101",
        "bridge.toml XV-101 set_position position=40",
        "bridge.toml XV-101 stop --yes",
    )
    options.add_device(parser)
    parser.add_argument("action", nargs="?", metavar="ACTION", help="the action")
    parser.add_argument("arguments", nargs="*", metavar="NAME=VALUE", help="its arguments")
    options.add_yes(parser)
    options.add_json(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import point_commands, terminal

    return terminal.run(point_commands.call(args))
