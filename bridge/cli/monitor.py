"""`hart-bridge monitor`: the traffic on a loop, decoded."""

import argparse
import math
from pathlib import Path

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "monitor",
        "show a loop's traffic, without sending",
        "Shows each request (>), reply (<) and burst (B), decoded with the device's profile once that is known. It "
        "never sends on the line. If the service has the loop, it shows the service's traffic. Passwords are masked.",
        "/dev/ttyUSB0 --pcap loop1.pcap",
        "bridge.toml loop1 --duration 60",
    )
    parser.add_argument("source", metavar="URL|CONFIG", help="a loop's URL, or the configuration file")
    parser.add_argument("loop", nargs="?", metavar="LOOP", help="the loop's name, if the configuration has several")
    parser.add_argument("--pcap", type=Path, metavar="FILE", help="also save the frames for Wireshark")
    options.add_force(parser)
    parser.add_argument("--duration", type=_positive, metavar="SECONDS", help="stop after this long")
    parser.add_argument("--count", type=_count, metavar="N", help="stop after this many frames")
    parser.add_argument(
        "--profile",
        action="append",
        default=[],
        metavar="NAME",
        help="decode devices of this profile's type without waiting for their identity; may be repeated",
    )
    parser.add_argument("--hex", action="store_true", help="show the data bytes of decoded frames too")
    parser.add_argument("--json", action="store_true", help="one JSON object a line")
    options.add_link(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import monitoring, terminal

    return terminal.run(monitoring.monitor(args))


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < 1e9:
        raise argparse.ArgumentTypeError(f"expected a number above 0, not {text!r}")
    return number


def _count(text: str) -> int:
    return math.ceil(_positive(text))
