"""The configuration file. Each part owns its table; what must hold between tables is checked here."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from unicodedata import normalize

from pydantic import Field

from bridge import toml_input
from bridge.core.assets import problems as journal_problems
from bridge.core.assets.drift import load_approved
from bridge.core.documents.parameter_set import other_profile
from bridge.core.points.patterns import matcher
from bridge.core.points.selection import select
from bridge.core.secrets import HasPassword
from bridge.core.settings import DeviceSettings, GatewaySettings, JournalSettings, LoopSettings
from bridge.core.users import User
from bridge.core.writing import watchdog
from bridge.core.writing.steps.login import credentials
from bridge.hartip.settings import HartIpSettings
from bridge.modbus.registers import register_map
from bridge.modbus.settings import ModbusSettings
from bridge.mqtt.namespace import clashes
from bridge.mqtt.settings import RESERVED_DEVICE_NAMES, MqttSettings
from bridge.opcua.settings import OpcUaSettings
from bridge.profiles.layout import Shape
from bridge.profiles.library import GENERIC, Library
from bridge.profiles.model import PollClass
from bridge.toml_input import InputError, Place, Table, folded, nearest, problem, quote, tables
from bridge.web.settings import WebSettings

MAX_LOOPS = toml_input.MAX_TABLES
_ANY_NAME = {"name": "any"}
"""Stands in for a table's own name, so that a bad name hides no other problem."""

T = TypeVar("T", bound=Table)
Problems = Iterator[tuple[Place, str]]


class Settings(Table):
    gateway: GatewaySettings
    opcua: OpcUaSettings | None = None
    mqtt: MqttSettings | None = None
    web: WebSettings | None = None
    hart_ip: HartIpSettings | None = None
    modbus: ModbusSettings | None = None
    journal: JournalSettings = Field(default_factory=JournalSettings)
    users: list[User] = Field(default_factory=list, max_length=1000)
    loops: list[LoopSettings] = Field(max_length=MAX_LOOPS)


@dataclass(frozen=True, slots=True)
class Config:
    file: Path
    gateway: GatewaySettings
    opcua: OpcUaSettings | None
    mqtt: MqttSettings | None
    web: WebSettings | None
    users: list[User]
    loops: list[LoopSettings]
    library: Library
    journal: JournalSettings = field(default_factory=JournalSettings)
    hart_ip: HartIpSettings | None = None
    modbus: ModbusSettings | None = None


def load_config(file: Path) -> Config:
    """Raises InputError with every problem in the file and in the profiles that it names. Reads no secret."""
    data = toml_input.read(file, fold_headers=True)
    if not data:
        raise InputError([f'{file}: the file is empty. It needs [gateway] with a "name", and at least one [[loops]].'])
    problems: list[str] = []
    settings = library = None
    gateway = _part(GatewaySettings, folded(folded(data).get("gateway")) | _ANY_NAME, file)
    try:
        library = Library(gateway.profile_dir if gateway else None)
        _spell_profiles(data, library)
    except InputError as error:
        problems += error.problems
    try:
        settings = toml_input.check(Settings, data, file)
    except InputError as error:
        problems[:0] = error.problems
    problems += (problem(file, *found) for found in _between_tables(folded(data), file, library if gateway else None))
    if problems or settings is None or library is None:
        raise InputError(problems)
    return Config(file, **dict(settings), library=library)


def secret_problems(config: Config) -> list[str]:
    """What is wrong with the passwords and keys that the configuration names. Only the service may see them."""
    named: list[tuple[Place, HasPassword | None]] = [(["mqtt"], config.mqtt)]
    named.append((["mqtt", "proxy"], config.mqtt.proxy if config.mqtt else None))
    for i, loop in enumerate(config.loops):
        named += [(["loops", i, "devices", j, "login"], d.login) for j, d in enumerate(loop.devices)]
    problems = []
    for place, table in named:
        try:
            if table:
                table.read_password()
        except ValueError as error:
            problems.append(problem(config.file, place, str(error)))
    for name, face in (("mqtt", config.mqtt), ("web", config.web)):
        try:
            if face:
                face.tls_context()
        except ValueError as error:
            problems.append(problem(config.file, [name], str(error)))
    return problems


def approved_problems(config: Config) -> list[str]:
    """What is wrong with the approved sets. The service starts in spite of it, with their points Bad."""
    devices = [(i, j, device) for i, loop in enumerate(config.loops) for j, device in enumerate(loop.devices)]
    files = (device.approved for _, _, device in devices if device.approved and config.journal.enabled)
    loaded, profiles, problems = load_approved(files, config.library), config.library.profiles, list[str]()
    for i, j, device in devices:
        found, place = loaded.get(device.approved) if device.approved else None, ("loops", i, "devices", j, "approved")
        if isinstance(found, InputError):
            problems += (problem(config.file, place, text) for text in found.problems)
        elif found and device.profile and (why := other_profile(found.layout.profile, profiles[device.profile])):
            problems.append(problem(config.file, place, f"{device.approved} does not fit: {why}"))
    return problems


def _spell_profiles(data: Mapping[str, Any], library: Library) -> None:
    """A profile's name is a keyword like any other: this gives it the letter case that the library has."""
    names = {name.casefold(): name for name in library.profiles}
    for devices in (loop.get("devices") for loop in tables(folded(data).get("loops"))):
        for device in devices if isinstance(devices, list) else ():
            for key, value in device.items() if isinstance(device, dict) else ():
                if key.lower() == "profile" and isinstance(value, str) and value not in library.profiles:
                    device[key] = names.get(value.strip().casefold(), value)


def _part(model: type[T], table: Mapping[str, Any], file: Path) -> T | None:
    """One table alone, without its unknown keys, so that a mistake in one place hides none in another."""
    try:
        return toml_input.check(model, {key: v for key, v in table.items() if key in model.model_fields}, file)
    except InputError:
        return None


def _unique(what: str, fix: str) -> Callable[[Hashable, Place], Problems]:
    seen: dict[Hashable, Place] = {}

    def check(key: Hashable, place: Place) -> Problems:
        if isinstance(key, str) and seen.setdefault(key, place) is not place:
            yield place, f"{what} is the same as that of {problem('', seen[key], '').strip(': ')}; {fix}"

    return check


def _between_tables(data: Mapping[str, Any], file: Path, library: Library | None) -> Problems:
    user_name, loop_name, device_name = (_unique("the name", "give each its own") for _ in range(3))
    modbus_unit = _unique("the modbus_unit", "give each device its own")
    url = _unique("the url", "put all devices of one line in one loop")

    def name_in(table: Mapping[str, Any]) -> str | None:
        return normalize("NFC", table["name"]).casefold() if isinstance(table.get("name"), str) else None

    for i, user in enumerate(tables(data.get("users"))):
        yield from user_name(name_in(user), ("users", i))
    web = _part(WebSettings, folded(data.get("web")), file)
    if web and web.needs_login and not any("password_hash" in user for user in tables(data.get("users"))):
        fix = 'add a [[users]] table with a "password_hash" from `hart-bridge hash-password`'
        yield ("web",), f"the page on {web.listen} asks for a login, and no user has a password; {fix}"
    mqtt = _part(MqttSettings, folded(data["mqtt"]), file) if "mqtt" in data else None
    if mqtt and mqtt.plain and (mqtt.topics or mqtt.catalogue == "type"):
        yield from _topic_problems(mqtt, folded(data.get("gateway")).get("name"), tables(data.get("loops")))
    if library and (journal := _part(JournalSettings, folded(data.get("journal")), file)):
        yield from ((("journal", key), text) for key, text in journal_problems.of(journal, library.profiles.values()))
    if data.get("loops") == []:
        yield ("loops",), "there is no loop; add a [[loops]] table"
    for i, table in enumerate(tables(data.get("loops"))):
        yield from loop_name(name_in(table), ("loops", i))
        devices: list[tuple[Place, DeviceSettings]] = []
        for j, entry in enumerate(tables(table.get("devices"))):
            place = ("loops", i, "devices", j)
            yield from device_name(name_in(entry), place)
            if entry.get("name") in list(RESERVED_DEVICE_NAMES):
                yield (*place, "name"), f"{quote(entry['name'])} is a topic of the gateway itself; choose another name"
            misspelt = entry.keys() - DeviceSettings.model_fields.keys() and not entry.keys() & _ADDRESS_KEYS
            if not misspelt and (device := _part(DeviceSettings, entry | _ANY_NAME, file)):
                devices.append((place, device))
                yield from modbus_unit(device.modbus_unit and str(device.modbus_unit), place)
        if loop := _part(LoopSettings, {**table, **_ANY_NAME, "devices": []}, file):
            if not loop.is_hart_ip:
                yield from url(loop.url if "://" in loop.url else os.path.realpath(loop.url), ("loops", i))
            if not (table.get("devices") or loop.discover or table.keys() - LoopSettings.model_fields.keys()):
                yield ("loops", i), "the loop has no devices; add a [[loops.devices]] table, or discover = true"
            yield from _loop_problems(loop, ("loops", i), devices, library)


def _topic_problems(mqtt: MqttSettings, gateway: object, loops: list[dict[str, Any]]) -> Problems:
    entries = (entry.get("name") for loop in loops for entry in tables(loop.get("devices")))
    names = {normalize("NFC", name) for name in entries if isinstance(name, str)} - RESERVED_DEVICE_NAMES
    # A loop that discovers its devices has names that the file does not know.
    for name in sorted(mqtt.topics.keys() - names) if not any(loop.get("discover") for loop in loops) else ():
        yield ("mqtt", "topics", name), f"there is no such device{nearest(name, names)}"
    for name, text in clashes(mqtt, normalize("NFC", str(gateway)), names):
        yield ("mqtt", "topics", name) if name in mqtt.topics else ("mqtt",), f"the topics of {name}: {text}"


_ADDRESS_KEYS = {"address", "tag", "long_tag", "long_address"}


def _loop_problems(
    loop: LoopSettings, place: Place, devices: list[tuple[Place, DeviceSettings]], library: Library | None
) -> Problems:
    address = _unique("the address or tag", "give each device its own")
    bursting = [place for place, device in devices if device.burst]
    if len(bursting) > 1 and not loop.is_hart_ip:
        yield (*bursting[1], "burst"), "only one device on a line may burst; keep it on one"
    for where, device in devices:
        yield from address(device.where, where)
        if loop.listen_only and device.writable:
            yield (*where, "writable"), "a loop with listen_only = true never writes; remove one of the two"
        if library:
            yield from _device_problems(device, where, library)
    if library:
        yield from _pattern_problems({"rates": list(loop.rates)}, place, None, library)
        yield from (((*place, key), text) for key, text in journal_problems.of(loop, library.profiles.values()))


def _device_problems(device: DeviceSettings, place: Place, library: Library) -> Problems:
    if device.profile and device.profile not in library.profiles:
        hint = nearest(device.profile, library.profiles) or "; `hart-bridge points` lists them"
        yield (*place, "profile"), f"there is no profile {quote(device.profile)}{hint}"
        return
    patterns = {"rates": list(device.rates), "include": device.include, "exclude": device.exclude}
    yield from _pattern_problems(patterns, place, device.profile, library)
    profile = library.profiles[device.profile or GENERIC]
    possible = [profile] if device.profile else library.profiles.values()
    yield from (((*place, key), text) for key, text in journal_problems.of(device, possible))
    yield from (((*place, "modbus_points", path), text) for path, text in register_map(device, library)[1])
    if device.long_address and profile.address_start is not None:
        start = profile.address_start.hex().upper()
        if not device.long_address.startswith(start):
            yield (*place, "long_address"), f"that of a {profile.name} starts with {start}; check it and the profile"
    if device.login and device.profile:
        try:
            credentials(library.layout_of(profile.name), device.login, with_password=False)
        except ValueError as error:
            yield (*place, "login"), str(error)
    if device.watchdog and device.profile:
        layout = select(library.layout_of(profile.name), device)
        yield from (((*place, "watchdog", key), text) for key, text in watchdog.problems(device.watchdog, layout))
    elif device.watchdog:
        action, known = device.watchdog.action, {key for one in library.profiles.values() for key in one.actions}
        if action not in known:
            yield (*place, "watchdog", "action"), f"no profile has an action {quote(action)}{nearest(action, known)}"


def _pattern_problems(
    patterns: Mapping[str, list[str]], place: Place, profile: str | None, library: Library
) -> Problems:
    """A pattern that can match no point is a slip of the pen."""
    if not any(patterns.values()):
        return
    largest = Shape(status_bytes=25, variables=tuple(range(244)))
    names = [profile] if profile else library.profiles
    layouts = [library.layout(largest) if name == GENERIC else library.layout_of(name) for name in names]
    for key, listed in patterns.items():
        classes = list(PollClass) if key == "rates" else []
        for pattern in listed:
            matches = matcher([pattern])
            if pattern not in classes and not any(matches(path) for layout in layouts for path in layout.by_path):
                hint = nearest(pattern, [*classes, *(path for layout in layouts for path in layout.by_path)])
                yield (*place, key), f"{quote(pattern)} matches no point{hint}"
