"""The `hart-bridge` command. Each of its commands is a module here, with `add_parser` and `run`."""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from bridge import __version__
from bridge.cli.options import Parser
from bridge.core.face import StartError
from bridge.toml_input import InputError

COMMANDS = (
    "demo",
    "scan",
    "run",
    "check",
    "read",
    "write",
    "call",
    "send",
    "monitor",
    "export",
    "compare",
    "restore",
    "changes",
    "inventory",
    "report",
    "points",
    "simulate",
    "audit",
    "certificates",
    "tags",
    "hash_password",
)
"""In the order of `--help`."""


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # Most of a short command's time goes into imports, and collecting among those finds nothing.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a terminal that has no ° or Ω
    parser = Parser(
        prog="hart-bridge",
        description="Brings HART field devices to OPC UA and MQTT.",
        epilog="Exit status: 0 done, 1 a failure, 2 bad usage or configuration.",
    )
    parser.add_argument("--version", action="version", version=f"hart-bridge {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(commands)
    args = parser.parse_args(argv)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except StartError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain again while it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
