"""`hart-bridge simulate`: simulated devices on a pseudo-terminal, TCP or HART-IP."""

import argparse
import math
from pathlib import Path

DEFAULT_DEVICES = ("biffi-icon3000-r2@0", "transmitter@1")


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "simulate",
        help="serve simulated devices",
        description="Serves simulated devices on one loop, and prints its URL and a configuration for it. "
        'Type "help" for the commands that steer the devices.',
    )
    parser.add_argument(
        "devices",
        nargs="*",
        metavar="DEVICE[@ADDRESS]",
        help="a profile's name, transmitter, transmitter-hart6 or transmitter-hart5; transmitter:0x2606 has that type "
        f"(default: {' '.join(DEFAULT_DEVICES)})",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--link", type=Path, metavar="PATH", help="keep a symbolic link to the pseudo-terminal here")
    where.add_argument("--tcp", type=_port, metavar="PORT", help="serve like a serial server; 0 picks a port")
    where.add_argument("--hart-ip", type=_port, metavar="PORT", help="serve HART-IP on TCP and UDP; 0 picks a port")
    parser.add_argument(
        "--gateway", choices=("plain", "command-77", "wireless"), help="with --hart-ip: put the devices behind one"
    )
    parser.add_argument("--fifo", type=_fifo, default=1, metavar="BYTES", help="deliver this many bytes at a time")
    parser.add_argument("--bunch-ms", type=_milliseconds, default=0, metavar="MS", help="deliver bytes at this period")
    parser.add_argument("--delay-ms", type=_milliseconds, default=0, metavar="MS", help="deliver each byte this late")
    parser.add_argument("--baud", type=_baud, default=1200, help="the speed of the wire (default: 1200)")
    parser.add_argument("--speed", type=_speed, default=1.0, help="run the wire and the devices this much faster")
    parser.add_argument("--profile-dir", type=Path, metavar="DIR", help="a folder of your own profiles")
    parser.add_argument(
        "--wear", action="store_true", help="valves test themselves and slowly stick; a technician changes a setting"
    )
    parser.add_argument("--trace", action="store_true", help="print every frame in hex, with passwords masked")
    parser.set_defaults(run=run)


def _number(text: str, low: float, high: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        raise argparse.ArgumentTypeError(f"expected a number from {low} to {high}, not {text!r}")
    return number


def _port(text: str) -> int:
    return int(_number(text, 0, 65_535))


def _baud(text: str) -> int:
    return int(_number(text, 1200, 115_200))


def _fifo(text: str) -> int:
    return int(_number(text, 1, 256))


def _milliseconds(text: str) -> float:
    return _number(text, 0, 5000)


def _speed(text: str) -> float:
    return _number(text, 0.25, 100)


def run(args: argparse.Namespace) -> int:
    import asyncio

    from bridge.core.face import StartError
    from bridge.profiles.library import Library
    from bridge.sim.devices.bench import Bench, Delivery, make_loop
    from bridge.sim.devices.wear import wear
    from bridge.toml_input import InputError

    delivery = Delivery(args.fifo, args.bunch_ms, args.delay_ms)
    if args.gateway and args.hart_ip is None:
        raise InputError(["--gateway needs --hart-ip PORT"])
    if delivery != Delivery() and args.hart_ip is not None:
        raise InputError(["--fifo, --bunch-ms and --delay-ms are for a serial line, not for --hart-ip"])
    library = Library(args.profile_dir)
    try:
        devices = make_loop(args.devices or DEFAULT_DEVICES, library)
    except ValueError as error:
        raise InputError([str(error)]) from None
    for device in devices if getattr(args, "wear", False) else ():
        wear(device)
    bench = Bench(devices, baud=args.baud, speed=args.speed, trace=args.trace, delivery=delivery, gateway=args.gateway)
    try:
        asyncio.run(bench.serve(link=args.link and args.link.absolute(), tcp=args.tcp, hart_ip=args.hart_ip))
    except OSError as error:
        port = args.hart_ip if args.tcp is None else args.tcp
        place = f"port {port}" if port is not None else args.link or "a pseudo-terminal"
        raise StartError(f"the simulator cannot serve on {place}: {error.strerror or error}; choose another") from None
    return 0
