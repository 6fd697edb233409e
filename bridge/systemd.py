"""Tells systemd that the service is ready, alive or stopping. Without systemd it does nothing."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable

log = logging.getLogger(__name__)


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
            channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.debug("systemd cannot be told %s: %s", state, error)


async def feed_watchdog(is_turning: Callable[[], bool]) -> None:
    """Feeds the watchdog for as long as the loops turn, so that systemd restarts a bridge that has hung."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return
    fed = True
    while True:
        was_fed, fed = fed, is_turning()
        if fed:
            notify("WATCHDOG=1")
        elif was_fed:
            log.critical("a loop has stopped turning; the watchdog is no longer fed")
        await asyncio.sleep(int(microseconds) / 4e6)
