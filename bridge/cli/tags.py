"""`hart-bridge tags`: a configuration's OPC UA address space or Modbus map, for import into a control system."""

import argparse
import asyncio
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from bridge.core.face import StartError


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "tags",
        help="export the OPC UA tags as CSV or NodeSet2 XML, or the Modbus register map",
        description="Writes each device's nodes as the bridge last knew them, or as its configured profile has them. "
        "No device is asked, and the bridge may be running.",
    )
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the configuration file")
    parser.add_argument(
        "--format", choices=("csv", "nodeset", "modbus"), help="default: nodeset for a FILE.xml, else csv"
    )
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="default: standard output")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.config import load_config
    from bridge.core.records.history import Choice
    from bridge.modbus.registers import map_csv
    from bridge.modbus.settings import ModbusSettings
    from bridge.opcua.model import export
    from bridge.opcua.model.address_space import AddressSpace
    from bridge.service import offline_table

    config = load_config(args.config)
    if args.format == "modbus":
        devices = (device for loop in config.loops for device in loop.devices)
        text = map_csv(devices, config.library, (config.modbus or ModbusSettings()).word_order)
        _hand_out(args.output, lambda out: out.write(text))
        return 0
    table = asyncio.run(offline_table(config))
    history = config.opcua.history if config.opcua else None
    space = AddressSpace(table, Choice(history.points if history and history.enabled else []).keeps)
    as_xml = args.format == "nodeset" if args.format else args.output and args.output.suffix.lower() == ".xml"
    write = export.write_nodeset if as_xml else export.write_tag_list
    _hand_out(args.output, lambda out: write(space, out))
    if generic := [device.name for device in table.devices.values() if device.layout.profile.is_generic]:
        names = ", ".join(generic[:5]) + (f" and {len(generic) - 5} more" if len(generic) > 5 else "")
        print(
            f"{names}: exported with the generic profile. For a device that has its own, run the bridge once "
            'so that it is identified, or set its "profile" in the configuration.',
            file=sys.stderr,
        )
    return 0


def _hand_out(file: Path | None, write: Callable[[TextIO], object]) -> None:
    if file:
        try:
            with file.open("w", encoding="utf-8", newline="") as out:
                write(out)
        except OSError as error:
            raise StartError(f"{file} cannot be written: {error.strerror}") from None
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        write(sys.stdout)
