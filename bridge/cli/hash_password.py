"""`hart-bridge hash-password`: the `password_hash` of a user."""

import argparse
import getpass
import sys

from bridge.toml_input import InputError


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "hash-password",
        help="make a password_hash for [[users]]",
        description="Asks for a password, or reads one line from standard input, and prints its hash.",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.core.users import MAX_PASSWORD_BYTES, hash_password

    if sys.stdin.isatty():
        password = getpass.getpass("Password: ")
        if getpass.getpass("Once more: ") != password:
            raise InputError(["The two passwords differ."])
    else:
        password = sys.stdin.readline(MAX_PASSWORD_BYTES + 3).rstrip("\r\n")
    if not 0 < len(password.encode(errors="replace")) <= MAX_PASSWORD_BYTES:
        raise InputError([f"A password has from 1 to {MAX_PASSWORD_BYTES} bytes."])
    print(hash_password(password))
    return 0
