"""From a command's arguments to a device: through the service if one runs, else with a gateway of our own.

What only a gateway of our own needs is imported late: loading it takes longer than a command through the service.
"""

import argparse
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from unicodedata import normalize

from bridge import toml_input
from bridge.commissioning.terminal import progress_bar
from bridge.control.access import Access, AccessError, Description
from bridge.control.client import Client
from bridge.core.gateway_settings import GatewaySettings
from bridge.core.points.table import Reading
from bridge.core.writing.outcome import Outcome
from bridge.profiles.layout import Layout
from bridge.profiles.library import Library
from bridge.profiles.model import Point, Profile
from bridge.toml_input import InputError, nearest, quote

if TYPE_CHECKING:
    from bridge.config import Config
    from bridge.core.settings import DeviceSettings, LoopSettings

LOOP_NAME = "loop1"
_LINK_OPTIONS = ("baud", "latency_ms", "master", "rts")


@dataclass(frozen=True, slots=True)
class Target:
    access: Access
    about: Description
    layout: Layout
    library: Library

    @property
    def name(self) -> str:
        return self.about.name

    @property
    def fault(self) -> str:
        return f"{self.name}: {self.about.fault}"

    @property
    def is_served(self) -> bool:
        return isinstance(self.access, Client)

    def require_online(self) -> None:
        if not self.about.online:
            raise AccessError(self.fault)

    def not_found(self, message: str) -> Exception:
        """What a device has is not known for sure before it has answered."""
        return InputError([message]) if self.about.online else AccessError(self.fault)

    async def read(self, points: Sequence[Point], cached: bool = False) -> dict[str, Reading]:
        with progress_bar(f"Reading {self.name}") as progress:
            return await self.access.read(self.name, [point.path for point in points], cached, progress)

    async def write(self, point: Point, value: object) -> Outcome:
        return await self.access.write(self.name, point.path, value, self.about.long_address)

    async def call(self, action: str, arguments: dict[str, object]) -> Outcome:
        with progress_bar(self.layout.actions[action].name) as progress:
            return await self.access.call(self.name, action, arguments, self.about.long_address, progress)


def is_url(source: str) -> bool:
    """Tells a link from a configuration file. A modem that is unplugged still counts as a link."""
    path = Path(source)
    return "://" in source or path.is_char_device() or (source.startswith("/dev/") and not path.exists())


def loop_from(args: argparse.Namespace, url: str, **more: object) -> "LoopSettings":
    from bridge.core.settings import LoopSettings

    given = {key: getattr(args, key) for key in _LINK_OPTIONS if getattr(args, key, None) is not None}
    return toml_input.check(LoopSettings, {"name": LOOP_NAME, "url": url, **given, **more}, Path("the command line"))


def config_from(args: argparse.Namespace) -> "Config":
    from bridge.config import load_config

    _refuse_link_options(args)
    return load_config(Path(args.source))


def _refuse_link_options(args: argparse.Namespace) -> None:
    for key in (*_LINK_OPTIONS, "profile_dir"):
        if getattr(args, key, None) is not None:
            raise InputError([f"--{key.replace('_', '-')} goes with a URL. With a configuration, set {key} in it."])


@asynccontextmanager
async def reach(
    args: argparse.Namespace, explore: bool = False, changing: bool = False, needs_points: bool = True
) -> AsyncIterator[Target]:
    served = None if is_url(args.source) else await _service(args)
    async with nullcontext(served) if served else _own_access(args, changing) as (access, name, library):
        about = await access.describe(name, explore)
        layout = None
        if isinstance(access, Client) and not needs_points:
            with suppress(AccessError):  # this saves loading the profile
                layout = Layout(about.shape, Profile(name=about.shape.profile), (), await access.actions(name))
        yield Target(access, about, layout or about.layout(library), library)


async def _service(args: argparse.Namespace) -> tuple[Access, str, Library] | None:
    """Only `[gateway]` is checked, so a half-made edit elsewhere in the file keeps nobody from a valve."""
    _refuse_link_options(args)
    file = Path(args.source)
    data = toml_input.read(file, fold_headers=True)
    try:
        site = toml_input.check(GatewaySettings, toml_input.folded(data).get("gateway", {}), file)
    except InputError:
        return None  # the whole check will say so
    if not await (client := Client(site.state_dir)).is_served():
        return None
    loops = toml_input.tables(toml_input.folded(data).get("loops"))
    listed = (device for loop in loops for device in toml_input.tables(loop.get("devices")))
    names = (normalize("NFC", str(device.get("name"))) for device in listed)
    name = next((name for name in names if name.casefold() == args.device.casefold()), args.device)
    return client, name, Library(site.profile_dir, lazily=True)


@asynccontextmanager
async def _own_access(args: argparse.Namespace, changing: bool) -> AsyncIterator[tuple[Access, str, Library]]:
    from bridge.control.direct import own_desk, own_gateway, passing_gateway

    if is_url(args.source):
        if changing:
            why = "A change needs a configuration, which says that the device is writable and where the audit trail is."
            raise InputError([f"{why} `hart-bridge scan URL --output bridge.toml` writes one."])
        library, loop = Library(args.profile_dir), loop_from(args, args.source, devices=[_device_at(args.device)])
        async with passing_gateway(library, loop) as gateway:
            yield own_desk(gateway), loop.devices[0].name, library
        return
    config = config_from(args)
    loop, device = await _configured(config, args.device)
    if loop.listen_only:
        raise AccessError(f"{loop.name} only listens, so its values come from the running service. Start that.")
    alone = loop.model_copy(update={"devices": [device]})
    async with own_gateway(config.gateway, config.library, alone, config.loops, config.journal) as gateway:
        yield own_desk(gateway), device.name, config.library


def _device_at(address: str) -> dict[str, object]:
    if re.fullmatch(r"[0-9A-Fa-f]{10}", address):
        return {"name": address.upper(), "long_address": address}
    if re.fullmatch(r"[0-9]{1,2}", address) and int(address) < 64:
        return {"name": f"address {int(address)}", "address": int(address)}
    what = "a polling address from 0 to 63, or a long address of 10 hexadecimal digits"
    raise InputError([f"After a URL, the device is {what}; {quote(address)} is neither."])


async def _configured(config: "Config", name: str) -> tuple["LoopSettings", "DeviceSettings"]:
    from bridge.control.direct import recall
    from bridge.core.polling.discovery import found_before

    devices = [(loop, device) for loop in config.loops for device in loop.devices]
    if any(loop.discover for loop in config.loops):
        memory = await recall(config.gateway.state_dir)
        devices += ((loop, device) for loop in config.loops for device in found_before(loop, memory))
    for loop, device in devices:
        if device.name.casefold() == name.casefold():
            return loop, device
    names = [device.name for _, device in devices]
    hint = nearest(name, names) or (f"; it has {', '.join(names[:12])}" if names else "")
    raise InputError([f"{config.file}: there is no device {quote(name)}{hint}"])
