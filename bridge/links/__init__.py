"""One HART master per loop: token passing on a serial line, or a HART-IP session."""

from functools import partial

from bridge.links.base import Link
from bridge.links.hartip_link import HartIpLink
from bridge.links.local_port import open_local_port
from bridge.links.network import open_serial_server
from bridge.links.serial_link import SerialLink
from bridge.links.settings import LinkSettings


def open_link(name: str, settings: LinkSettings) -> Link:
    """The link for a loop's URL. Nothing is opened until it is run."""
    if settings.is_hart_ip:
        return HartIpLink(name, settings)
    if "://" in settings.url:
        return SerialLink(name, settings, partial(open_serial_server, settings.url))
    return SerialLink(name, settings, partial(open_local_port, settings))
