"""The arguments that the commissioning commands share."""

import argparse
import textwrap
from pathlib import Path
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


class Parser(argparse.ArgumentParser):
    """With `intermixed`, an option may stand before an optional positional argument, as in `POINT --yes 15`."""

    intermixed = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, left = super().parse_known_args(args, namespace)
        if not (left and self.intermixed):
            return parsed, left
        self.intermixed = False  # it calls this method in turn
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self.intermixed = True


def add_command(
    commands: Commands, name: str, summary: str, description: str, *examples: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(description, 79),
        epilog="\n".join(["examples:", *(f"  hart-bridge {name} {example}".rstrip() for example in examples)]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    assert isinstance(parser, Parser)
    parser.intermixed = True
    return parser


def add_device(parser: argparse.ArgumentParser, or_url: bool = False) -> None:
    source = "the configuration file" + ", or a loop's URL" * or_url
    parser.add_argument("source", metavar="CONFIG", help=source)
    device = "the device's name" + "; after a URL, its polling address or long address" * or_url
    parser.add_argument("device", metavar="DEVICE", help=device)
    if or_url:
        add_link(parser)


def add_link(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("with a URL")
    group.add_argument("--baud", type=int, help="the speed of the line (default: 1200)")
    group.add_argument(
        "--master",
        choices=("primary", "secondary"),
        type=str.lower,
        help="take secondary where a control system is on the loop (default: primary)",
    )
    group.add_argument(
        "--rts", choices=("off", "key", "key-inverted"), type=str.lower, help="key for an RS-232 modem (default: off)"
    )
    group.add_argument("--latency-ms", type=float, metavar="MS", help="how late bytes may arrive (default: learnt)")
    group.add_argument("--profile-dir", type=Path, metavar="DIR", help="a folder of your own profiles")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the configuration file")


def add_time(parser: argparse.ArgumentParser, flag: str, what: str, is_end: bool) -> None:
    """A date alone means the whole of that day."""

    def moment(text: str) -> float:
        from bridge.core.documents.times import parse_time

        try:
            return parse_time(text, is_end)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    forms = "such as 2026-03-01, 2026-03-01T14:30 (local time unless it has a zone) or 7d (ago)"
    parser.add_argument(flag, type=moment, metavar="TIME", help=f"{what}, {forms}")


def add_yes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask for confirmation")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
