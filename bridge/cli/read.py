"""`hart-bridge read`: points of a device, now."""

import argparse

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "read",
        "read points of a device",
        "Reads points from the device now: through the service if it runs, else directly. It sends nothing that "
        "changes the device. The exit status is 1 if the device does not answer, or a point named in full is Bad.",
        "bridge.toml XV-101",
        "bridge.toml XV-101 variables/position 'parameters/pst_*'",
        "/dev/ttyUSB0 0 identity --json",
    )
    options.add_device(parser, or_url=True)
    parser.add_argument(
        "patterns",
        nargs="*",
        metavar="POINT",
        help="a path, a folder, a pattern with *, or the end of a path (default: dynamic status/health)",
    )
    parser.add_argument("--cached", action="store_true", help="take the service's latest values, without asking")
    options.add_json(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import point_commands, terminal

    return terminal.run(point_commands.read(args))
