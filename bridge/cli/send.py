"""`hart-bridge send`: one HART command, as bytes."""

import argparse
import re

from bridge.cli import options


def add_parser(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "send",
        "send a HART command that no profile has",
        "Sends one command, and prints the reply. One that is not known to be a read needs a writable device and a "
        "confirmation, is sent once, and is audited. A write that the profile knows keeps its conditions. The exit "
        "status is 1 unless the outcome is Good.",
        "bridge.toml PT-301 54 00",
        "bridge.toml PT-301 130 '01 3F800000' --yes",
    )
    options.add_device(parser)
    parser.add_argument("number", type=_number, metavar="COMMAND", help="its number, from 0 to 65535")
    parser.add_argument("data", nargs="*", type=_hex, metavar="HEX", help="its data bytes, up to 253")
    options.add_yes(parser)
    options.add_json(parser)
    parser.set_defaults(run=run)


def _number(text: str) -> int:
    is_hex = text.lower().startswith("0x")
    if not re.fullmatch(r"[0-9]{1,5}|0[xX][0-9a-fA-F]{1,4}", text) or int(text, 16 if is_hex else 10) > 0xFFFF:
        raise argparse.ArgumentTypeError("expected a number from 0 to 65535")
    return int(text, 16 if is_hex else 10)


def _hex(text: str) -> bytes:
    """The message does not repeat the text, which may be a password."""
    try:
        return bytes.fromhex(re.sub(r"\b0[xX]|[:,-]", " ", text))
    except ValueError:
        raise argparse.ArgumentTypeError("expected two hexadecimal digits for each byte, such as 013F80") from None


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import point_commands, terminal

    return terminal.run(point_commands.send(args))
