"""`hart-bridge check`: whether a configuration is right, and whether its loops can carry it."""

import argparse
import asyncio
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge.toml_input import InputError

if TYPE_CHECKING:
    from bridge.core.points.table import PointTable
    from bridge.core.settings import LoopSettings


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "check",
        help="check a configuration and predict its update times",
        description="Checks CONFIG and its profiles, and predicts each loop's load and the traffic to a broker. "
        "No port is opened.",
    )
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the configuration file")
    parser.add_argument("--json", action="store_true", help="print the prediction as JSON")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bridge.commissioning import broker_use
    from bridge.commissioning.face_warnings import face_warnings
    from bridge.config import approved_problems, load_config, secret_problems
    from bridge.service import offline_table

    config = load_config(args.config)
    if unusable := approved_problems(config):
        raise InputError(unusable)
    table = asyncio.run(offline_table(config))
    loops = [_predict(loop, table) for loop in config.loops]
    connections, broker_warnings = broker_use.predict(config, config.mqtt, table) if config.mqtt else ([], [])
    # A secret may be there for the service and not for whoever checks its file.
    # systemd hides the credentials from the check of a reload, which it gives MAINPID. The service looks for itself.
    problems = [] if "MAINPID" in os.environ else secret_problems(config)
    warnings = [f"{problem}. The service will not start without it." for problem in problems]
    warnings += face_warnings(config, table)
    warnings += [
        f"{device.name}: it is writable, and whichever device answers at {device.where} of {loop.name} may get its "
        "commands. Set device_id, which `hart-bridge read CONFIG DEVICE device_id` shows."
        for loop in config.loops
        for device in loop.devices
        if device.writable and device.device_id is None and device.long_address is None
    ]
    warnings += [
        f"{loop['name']}: the rates that you have set need {loop['user_load']:.0%} of the line at {loop['baud']} baud, "
        f"so their points will be read {loop['slowdown']:.1f} times as slowly. Lower some rates, exclude points or "
        "move devices to another loop."
        for loop in loops
        if loop["slowdown"] >= 1.05 and loop["baud"]
    ]
    warnings += broker_warnings
    if args.json:
        report = {"gateway": config.gateway.name, "loops": loops, "mqtt": connections, "warnings": warnings}
        print(json.dumps(report, indent=2))
        return 0
    for loop in loops:
        _show(loop)
    for connection in connections:
        print(*broker_use.lines(connection), sep="\n")
    print(f"{config.file} is valid.")
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _predict(loop: "LoopSettings", table: "PointTable") -> dict[str, Any]:
    from bridge.core.polling.line_load import forecast

    layouts = [(device, table.devices[device.name].layout) for device in loop.devices]
    predicted = forecast(loop, [] if loop.listen_only else layouts)
    devices = [
        {
            "name": device.name,
            "where": device.where,
            "profile": layout.profile.name,
            "assumed": device.profile is None and layout.profile.is_generic,
            "writable": device.writable,
            "points": len(layout.points),
            "updates": [
                {"reads": count, "asked_seconds": period, "seconds": round(seconds, 2)}
                for (period, seconds), count in predicted.updates.get(device.name, {}).items()
            ],
            "main": {"path": main[0], "seconds": round(main[1], 2)}
            if (main := predicted.main.get(device.name))
            else None,
        }
        for device, layout in layouts
    ]
    figures = {"load": round(predicted.load, 3), "user_load": round(predicted.user_load, 3)}
    figures["slowdown"] = round(predicted.user_stretch, 2)
    return {"name": loop.name, "url": loop.url, "baud": None if loop.is_hart_ip else loop.baud, **figures} | {
        "listen_only": loop.listen_only,
        "devices": devices,
    }


def _show(loop: dict[str, Any]) -> None:
    if loop["listen_only"]:
        load = "listens only"
    elif loop["baud"] and loop["load"] > 1 and loop["slowdown"] == 1:
        load = f"{loop['baud']} baud, fully used"
    elif loop["baud"]:
        load = f"{loop['baud']} baud, predicted load {loop['load']:.0%}"
    else:
        load = f"HART-IP, predicted load {loop['load']:.0%} if the server answers in 20 ms"
    print(f"{loop['name']}: {loop['url']}, {load}")
    for device in loop["devices"]:
        profile = 'taken as generic; set "profile" to predict better' if device["assumed"] else device["profile"]
        access = "writable" if device["writable"] else "read-only"
        print(f"  {device['name']}: {device['where']}, {access}, {device['points']} points, {profile}")
        if main := device["main"]:
            print(f"    {main['path']} read every {main['seconds']:.3g} s")
        if updates := ", ".join(f"{u['reads']} every {u['seconds']:.4g} s" for u in device["updates"]):
            print(f"    variables and records read: {updates}")
