"""`scan`."""

import argparse
import asyncio
import shlex
import sys
import textwrap
from dataclasses import asdict

from serial.tools import list_ports

from bridge.commissioning import outputs, starter, terminal
from bridge.commissioning.diagnosis import diagnose
from bridge.commissioning.survey import Sighting, Survey
from bridge.commissioning.target import loop_from
from bridge.core.documents.values import counted
from bridge.core.polling.discovery import ADDRESSES
from bridge.mqtt.settings import Broker
from bridge.profiles.library import Library
from bridge.text import printable
from bridge.toml_input import InputError

_COLUMNS = {"address": 7, "tag": 16, "maker": 16, "model": 16, "revision": 10, "profile": 17, "health": 0}
_TIME_TO_STOP = 5


async def scan(args: argparse.Namespace) -> int:
    if args.url is None:
        if args.output:
            raise InputError(["--output needs the URL of a loop. Without either, the serial ports are listed."])
        return _list_ports(args.json)
    try:
        Broker.parse(args.mqtt)
    except ValueError as error:
        raise InputError([f"--mqtt: {error}"]) from None
    if args.output:
        outputs.check_free(args.output, args.force)
    survey = Survey(loop_from(args, args.url), Library(args.profile_dir))
    widths = list((_COLUMNS | ({"address": 10} if survey.settings.is_hart_ip else {})).values())

    def report(device: Sighting) -> None:
        if not args.json:
            for row in [list(_COLUMNS)] * (len(survey.found) == 1) + [_row(device)]:
                terminal.say("  ".join(printable(cell).ljust(width) for cell, width in zip(row, widths, strict=True)))

    if survey.settings.is_hart_ip:
        await _warn_of_version_lock()
    with terminal.progress_bar("Trying addresses") as progress:
        await survey.run(args.addresses or ADDRESSES, progress, report)
    findings = diagnose(survey, all_addresses=len(args.addresses or ADDRESSES) == len(ADDRESSES))
    succeeded = any(device.profile for device in survey.found) and survey.complete and not survey.fault
    if args.json:
        devices, advice = [asdict(device) for device in survey.found], [asdict(finding) for finding in findings]
        about = {"url": args.url, "complete": survey.complete and not survey.fault}
        terminal.print_json(about | {"devices": devices, "findings": advice, "link": asdict(survey.stats)})
    else:
        terminal.note(f"Found {counted(survey.found, 'device')}." if survey.found else "Found no device.")
        for line in (line for finding in findings for line in textwrap.wrap(finding.advice, 100)):
            terminal.note(line)
    if succeeded and args.output:
        _save(args, survey)
    elif args.output:
        terminal.note(f"{args.output} was not written.")
    elif succeeded and not args.json:
        terminal.note("To get a configuration, scan again with --output bridge.toml.")
    return int(not succeeded)


async def _warn_of_version_lock() -> None:
    terminal.note("A factory-fresh HART-IP device may lock itself to version 1, without TLS, at its first session.")
    terminal.note("If it is to be secured, do that first, with its maker's tool.")
    if terminal.can_ask() and sys.stderr.isatty():
        terminal.note(f"Connecting in {_TIME_TO_STOP} s. Ctrl-C stops.")
        await asyncio.sleep(_TIME_TO_STOP)


def _row(device: Sighting) -> list[str]:
    address = device.long_address if device.address is None else str(device.address)
    if device.profile is None:
        listed = (text or "" for text in (device.long_tag, device.manufacturer, device.model))
        return [address, *listed, "", "", "does not answer"]
    return [
        address,
        device.long_tag or device.tag or "",
        device.manufacturer or f"id {device.manufacturer_id}",
        device.model or f"type 0x{device.device_type or 0:04X}",
        f"{device.device_revision}, HART {device.hart_revision}",
        device.profile,
        (device.health or "unknown").replace("_", " "),
    ]


def _save(args: argparse.Namespace, survey: Survey) -> None:
    port = starter.free_port(starter.WEB_PORT)
    text = starter.configuration(args.output, survey.settings, survey.found, args.mqtt, port, args.profile_dir)
    outputs.save(args.output, text.encode(errors="replace"), args.force)
    terminal.note(f"Wrote {args.output}, with {', '.join(starter.names_for(survey.found))}. Next:")
    terminal.note(f"  hart-bridge run {shlex.quote(str(args.output))}")
    terminal.note(f"The status page is then at http://{starter.LOOPBACK}:{port}/. MQTT needs a broker at {args.mqtt}.")


def _list_ports(as_json: bool) -> int:
    ports = [
        {"url": starter.lasting_name(port.device), "device": port.device, "description": port.description}
        for port in sorted(list_ports.comports())
    ]
    if as_json:
        terminal.print_json(ports)
    elif ports:
        rows = [[port["url"], "" if port["description"] == "n/a" else port["description"]] for port in ports]
        terminal.print_table(["port", "description"], rows)
        terminal.note("Next: hart-bridge scan PORT --output bridge.toml")
    else:
        terminal.note("There is no serial port. Plug the modem in; `dmesg` tells whether Linux has a driver for it.")
        terminal.note("A loop on the network is socket://HOST:PORT, rfc2217://HOST:PORT or hart-ip://HOST.")
    return 0
