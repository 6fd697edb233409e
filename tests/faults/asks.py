"""The commands that the campaign gives an ICON3000v2, each with the request that its manual asks for."""

import itertools
import struct

from tests.faults.oracle import COMMAND_WORD, ESD, SECRET, WRITE_VARIABLE, Ask

_WRITE_U32 = 141
_serial = itertools.count()


def position(value=None, **more):
    value = value or 1 + next(_serial) % 392 / 4
    return Ask("variables/position_request", value, WRITE_VARIABLE, struct.pack(">Bf", 3, value), **more)


def parameter(**more):
    value = 1 + next(_serial) % 1000
    return Ask("parameters/pst_period", value, _WRITE_U32, struct.pack(">BI", 17, value), **more)


def once():
    value = 1 + next(_serial) % 100
    return Ask("parameters/set_open_reference_curve", value, _WRITE_U32, struct.pack(">BI", 130, value), once=True)


def esd(on):
    return Ask("variables/commands/esd", on, WRITE_VARIABLE, COMMAND_WORD, ESD, urgent=True)


def interlock(on):
    return Ask("variables/commands/interlock_open", on, WRITE_VARIABLE, COMMAND_WORD, 0x20)


def stop():
    return Ask("actions/stop", None, WRITE_VARIABLE, COMMAND_WORD, 0x07, urgent=True)


def any_command(random, face):
    """Over OPC UA the campaign is an operator, and over MQTT an engineer."""
    on = random.random() < 0.5
    return random.choice([position(), esd(on), interlock(on), stop(), *([parameter(), once()] * (face == "mqtt"))])


def forbidden():
    """By face: commands for a read-only device, above the caller's role, and out of range."""
    return [
        ("opcua", position(device="XV-102", forbidden_by=2)),
        ("opcua", parameter(forbidden_by=4)),
        ("mqtt", position(100.5, forbidden_by=5)),
        ("mqtt", Ask("parameters/password", SECRET, device="XV-102", forbidden_by=2)),
    ]
