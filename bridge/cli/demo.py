"""`hart-bridge demo`: the real bridge, on simulated devices and a broker of its own."""

import argparse


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "demo",
        help="try the bridge on simulated devices",
        description="Runs simulated devices, an MQTT broker and the bridge, all on loopback, until Ctrl-C.",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    import asyncio
    import logging
    import tempfile
    from pathlib import Path

    from bridge import logs
    from bridge.demo import run_demo

    logs.set_up(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="hart-demo-") as folder:
        asyncio.run(run_demo(Path(folder)))
    return 0
