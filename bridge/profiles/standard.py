"""The points that every device has: those of the universal commands, and the bridge's own."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any, Literal

from bridge.hart import commands
from bridge.hart.units import BY_CLASSIFICATION, UNITS
from bridge.profiles import codecs
from bridge.profiles.codecs import Codec, ValueType
from bridge.profiles.model import Block, Health, Point, PollClass, Role, Write
from bridge.profiles.standard_actions import FIX_CURRENT

ADDITIONAL_STATUS = Block(48)
EXTENDED_STATUS_BYTE = 6
GENERIC_COMMANDS = frozenset({34, 35, 40, 41, 42, 43, 44, 50})
"""The common-practice commands that are offered where no manual says which a device has."""
LOOP_TEST = "status/loop_test"
POLLING_ADDRESS = "identity/polling_address"
COUNTERS = {
    "requests": "Requests",
    "retries": "Retries",
    "timeouts": "Time-outs",
    "checksum_errors": "Checksum Errors",
    "busy_replies": "Busy Replies",
    "bursts": "Bursts",
}


class WatchdogState(IntEnum):
    WAITING = 0
    ARMED = 1
    EXPIRED = 2


# Only a device with a watchdog has these two.
HEARTBEAT = Point(path="link/heartbeat", name="Heartbeat", type=ValueType.U32, source="bridge", role=Role.OPERATOR)
WATCHDOG = Point(
    path="link/watchdog",
    name="Watchdog",
    type=ValueType.ENUM,
    source="bridge",
    options={0: "waiting for first heartbeat", 1: "armed", 2: "expired"},
)
# And only one with approved settings has these.
DRIFT = Point(
    path="settings/drift", name="Settings Not as Approved", type=ValueType.BOOL, source="bridge", alarm="warning"
)
DIFFERENCES = Point(path="settings/differences", name="Differences from Approved", type=ValueType.U16, source="bridge")
OPTIONAL_POINTS = (HEARTBEAT, WATCHDOG, DRIFT, DIFFERENCES)

_U8 = codecs.integer("u8")
_HEALTH = {0: "Normal", 1: "Failure", 2: "Check function", 3: "Out of specification", 4: "Maintenance required"}
_Bits = tuple[tuple[int, str, Health | None], ...]

_DEVICE_STATUS: _Bits = (
    (0, "PV Out of Limits", Health.OFF_SPEC),
    (1, "Non-PV Out of Limits", Health.OFF_SPEC),
    (2, "Current Saturated", Health.OFF_SPEC),
    (3, "Current Fixed", None),  # the normal state of every device on a multidrop loop
    (4, "More Status Available", None),
    (5, "Cold Start", None),
    (6, "Configuration Changed", None),
    (7, "Malfunction", Health.FAILURE),
)
_EXTENDED_STATUS: _Bits = (
    (0, "Maintenance Required", Health.MAINTENANCE),
    (1, "Variable Alert", Health.OFF_SPEC),
    (2, "Critical Power Failure", Health.FAILURE),
    (3, "Failure", Health.FAILURE),
    (4, "Out of Specification", Health.OFF_SPEC),
    (5, "Function Check", Health.CHECK_FUNCTION),
)
_STANDARDIZED_STATUS: dict[int, _Bits] = {
    8: (
        (0, "Variable Simulation Active", Health.CHECK_FUNCTION),
        (1, "Non-volatile Memory Defect", Health.FAILURE),
        (2, "Volatile Memory Defect", Health.FAILURE),
        (3, "Watchdog Reset Executed", None),
        (4, "Power Supply Out of Range", Health.OFF_SPEC),
        (5, "Environment Out of Range", Health.OFF_SPEC),
        (6, "Electronic Defect", Health.FAILURE),
        (7, "Configuration Locked", None),
    ),
    9: (
        (0, "Status Simulation Active", Health.CHECK_FUNCTION),
        (1, "Discrete Variable Simulation Active", Health.CHECK_FUNCTION),
        (2, "Event Notification Overflow", None),
        (3, "Power Source Needs Maintenance", Health.MAINTENANCE),
    ),
    11: (
        (0, "Sub-device List Changed", None),
        (1, "Duplicate Master Detected", Health.MAINTENANCE),
        (2, "Sub-device Mismatch", Health.MAINTENANCE),
        (3, "Duplicate Sub-device IDs", Health.MAINTENANCE),
        (4, "Stale Data Notice", None),
    ),
    12: (
        (0, "Capacity Denied", Health.MAINTENANCE),
        (2, "Bandwidth Allocation Pending", None),
        (3, "Block Transfer Pending", None),
        (4, "Radio Failure", Health.FAILURE),
    ),
}


def standard_points(
    revision: int,
    status_bytes: int,
    optional_commands: Collection[int] = (),
    dynamic_poll: PollClass = PollClass.FAST,
    units: Mapping[int, str] | None = None,
) -> list[Point]:
    return [
        *_identity(revision),
        *_dynamic(revision, dynamic_poll),
        *_range(optional_commands, units or {}),
        *_assignments(revision, optional_commands),
        _own("status/health", "Device Health (NE 107)", ValueType.ENUM, options=_HEALTH),
        *([_loop_test()] if FIX_CURRENT in optional_commands else []),
        *_word("status/device", "Device Status", "status:1", _DEVICE_STATUS),
        *_word("status/extended", "Extended Device Status", f"48:{EXTENDED_STATUS_BYTE}", _EXTENDED_STATUS),
        *(
            _field(f"status/additional/byte_{n}", f"Additional Status Byte {n}", 48, n, _U8)
            for n in range(status_bytes)
        ),
        _own("link/online", "Online", ValueType.BOOL),
        *(_own(f"link/{key}", name, ValueType.U32) for key, name in COUNTERS.items()),
        _own("link/load", "Loop Load", ValueType.U8, unit="%", minimum=0, maximum=100),
        _own("link/upload_progress", "Upload Progress", ValueType.U8, unit="%", minimum=0, maximum=100),
    ]


def generic_points(revision: int, status_bytes: int, variables: Iterable[int]) -> Iterator[Point]:
    """What a device without a profile has beyond the standard points."""
    for offset, bits in _STANDARDIZED_STATUS.items():
        for bit, name, health in bits if revision >= 7 and offset < status_bytes else ():
            flag = _flag("status/additional", f"48:{offset}", bit, name, health)
            yield Point(**flag, block=ADDITIONAL_STATUS, offset=offset, poll=PollClass.NORMAL)
    for code in variables:
        yield _variable(f"variables/variable_{code}", f"Device Variable {code}", code, PollClass.NORMAL)


def _own(path: str, name: str, kind: ValueType, source: str = "bridge", **more: Any) -> Point:
    return Point(path=path, name=name, type=kind, source=source, **more)


def _loop_test() -> Point:
    return _own(LOOP_TEST, "Loop Test Active", ValueType.BOOL, health=Health.CHECK_FUNCTION, alarm="warning")


def _field(path: str, name: str, command: int, offset: int, codec: Codec, **more: Any) -> Point:
    more = {"type": codec.type, "poll": PollClass.NORMAL if command == 48 else PollClass.SWEEP} | more
    more.setdefault("setting", command not in (8, 48))
    source, block = f"{command}:{offset}", Block(command)
    return Point(path=path, name=name, source=source, block=block, offset=offset, codec=codec, **more)


def _variable(path: str, name: str, code: int, poll: PollClass, unit: str | None = None) -> Point:
    wire: dict[str, Any] = {"variable": code, "codec": codecs.FLOAT, "poll": poll, "device_unit": unit is None}
    return _own(path, name, ValueType.FLOAT, f"dv:{code}", unit=unit, **wire)


def _flag(folder: str, source: str, bit: int, name: str, health: Health | None) -> dict[str, Any]:
    key = name.lower().replace(" ", "_").replace("-", "_")
    alarm: Literal["alarm", "warning"] | None = "alarm" if health is Health.FAILURE else "warning" if health else None
    where = {"path": f"{folder}/{key}", "source": f"{source}.{bit}", "bit": bit}
    return {**where, "name": name, "type": ValueType.BOOL, "health": health, "alarm": alarm}


def _word(path: str, name: str, source: str, bits: _Bits) -> Iterator[Point]:
    yield (word := _own(path, name, ValueType.BITS, source))
    yield from (Point(**_flag(path, source, *bit), word=word) for bit in bits)


def _writable(command: int, start: int, end: int, restore: bool = False) -> dict[str, Any]:
    return {"role": Role.ENGINEER, "write": Write(command, (start, end)), "restore": restore}


def _identity(revision: int) -> Iterator[Point]:
    for key, name in (
        ("profile", "Profile"),
        ("manufacturer", "Manufacturer"),
        ("model", "Model"),
        ("manual", "Manual"),
    ):
        yield _own(f"identity/{key}", name, ValueType.STRING)
    yield _own("identity/manufacturer_id", "Manufacturer ID", ValueType.U16, "0:17" if revision >= 7 else "0:1")
    yield _own("identity/device_type", "Device Type", ValueType.U16, "0:1" if revision >= 7 else "0:2")
    yield _own("identity/device_id", "Device ID", ValueType.U32, "0:9")
    yield _own("identity/long_address", "Long Address", ValueType.STRING, "0:1")
    yield _own("identity/hart_revision", "HART Revision", ValueType.U8, "0:4", setting=True)
    yield _own("identity/device_revision", "Device Revision", ValueType.U8, "0:5", setting=True)
    yield _own("identity/software_revision", "Software Revision", ValueType.U8, "0:6", setting=True)
    yield _own("identity/hardware_revision", "Hardware Revision", ValueType.U8, "0:7", setting=True)
    yield _field("identity/tag", "Tag", 13, 0, codecs.text("packed", 6, b" "), locates="tag", **_writable(18, 0, 21))
    yield _field("identity/descriptor", "Descriptor", 13, 6, codecs.text("packed", 12, b" "), **_writable(18, 0, 21))
    yield _field("identity/date", "Date", 13, 18, codecs.calendar("date"), **_writable(18, 0, 21))
    if revision >= 6:
        yield _own("identity/change_counter", "Configuration Change Counter", ValueType.U16, "0:14")
        long_tag = codecs.text("latin1", 32, b"\0")
        yield _field("identity/long_tag", "Long Tag", 20, 0, long_tag, locates="long_tag", **_writable(22, 0, 32))
        yield _polling_address(maximum=63, **_writable(6, 0, 2))
        mode = {"type": ValueType.ENUM, "options": {0: "disabled", 1: "enabled"}, "poll": PollClass.SLOW}
        yield _field("identity/loop_current_mode", "Loop Current Mode", 7, 1, _U8, **mode, **_writable(6, 0, 2))
    else:
        # HART 5 has no Command 7 to read it with.
        yield replace(
            _polling_address(maximum=15, **_writable(6, 0, 1)), source="6:0", readable=False, poll=None, setting=False
        )
    yield _field("identity/message", "Message", 12, 0, codecs.text("packed", 24, b" "), **_writable(17, 0, 24))
    protection = {0: "not protected", 1: "protected", 250: "not used", 251: "none", 252: "unknown", 253: "special"}
    yield _field("identity/write_protect", "Write Protect", 15, 15, _U8, type=ValueType.ENUM, options=protection)
    assembly = codecs.integer("u24")
    yield _field("identity/final_assembly_number", "Final Assembly Number", 16, 0, assembly, **_writable(19, 0, 3))


def _polling_address(**more: Any) -> Point:
    return _field(POLLING_ADDRESS, "Polling Address", 7, 0, _U8, minimum=0, locates="address", **more)


def _dynamic(revision: int, poll: PollClass) -> Iterator[Point]:
    yield _variable("dynamic/pv", "Primary Variable", commands.PV, poll)
    yield _variable("dynamic/sv", "Secondary Variable", commands.SV, poll)
    yield _variable("dynamic/tv", "Tertiary Variable", commands.TV, poll)
    yield _variable("dynamic/qv", "Quaternary Variable", commands.QV, poll)
    yield _variable("dynamic/loop_current", "Loop Current", commands.LOOP_CURRENT, poll, "mA")
    if revision < 7 and poll is PollClass.FAST:
        poll = PollClass.NORMAL  # it takes a request of its own, Command 2
    yield _variable("dynamic/percent_of_range", "Percent of Range", commands.PERCENT_OF_RANGE, poll, "%")


def _range(has: Collection[int], own_units: Mapping[int, str]) -> Iterator[Point]:
    """Command 15's reply holds the requests of Commands 44, 35 and 34."""

    def through(command: int, start: int, end: int) -> dict[str, Any]:
        return _writable(command, start, end, restore=True) if command in has else {}

    named = {code: symbol for code, symbol in own_units.items() if "{" not in symbol}
    classified = (code for symbols in BY_CLASSIFICATION.values() for code in symbols)
    units = {code: f"unit {code}" for code in (*own_units, *classified)} | UNITS | named
    options = dict(sorted(units.items()))
    unit = {"type": ValueType.ENUM, "options": options, "unit_of": ("range/upper", "range/lower")}
    yield _field("range/unit", "PV Unit", 15, 2, _U8, **unit, **through(44, 2, 3))
    # A device may keep its range in another unit, and convert it both ways.
    ranged = {"device_unit": True, "unit_offset": 2, "precision": 1e-5} | through(35, 2, 11)
    yield _field("range/upper", "PV Upper Range Value", 15, 3, codecs.FLOAT, **ranged)
    yield _field("range/lower", "PV Lower Range Value", 15, 7, codecs.FLOAT, **ranged)
    yield _field("range/damping", "PV Damping", 15, 11, codecs.FLOAT, unit="s", minimum=0, **through(34, 11, 15))
    yield _field("range/alarm_selection", "PV Alarm Selection", 15, 0, _U8)
    yield _field("range/transfer_function", "PV Transfer Function", 15, 1, _U8)
    yield _field("range/sensor_serial_number", "Transducer Serial Number", 14, 0, codecs.integer("u24"))
    limited = {"device_unit": True, "unit_offset": 3}
    yield _field("range/sensor_upper_limit", "Upper Transducer Limit", 14, 4, codecs.FLOAT, **limited)
    yield _field("range/sensor_lower_limit", "Lower Transducer Limit", 14, 8, codecs.FLOAT, **limited)
    yield _field("range/minimum_span", "Minimum Span", 14, 12, codecs.FLOAT, **limited)


def _assignments(revision: int, has: Collection[int]) -> Iterator[Point]:
    for offset, key in enumerate(("pv", "sv", "tv", "qv")):
        if revision >= 6:
            yield _field(f"assignments/{key}_classification", f"{key.upper()} Classification", 8, offset, _U8)
        if revision >= 6 and 51 in has:
            name, written = f"Device Variable assigned to {key.upper()}", _writable(51, 0, 4)
            yield _field(f"assignments/{key}", name, 50, offset, _U8, poll=PollClass.SLOW, maximum=243, **written)
