"""Who may see the page: the check of the Host header, and the login."""

import asyncio
import base64
import hmac
import ipaddress
import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bridge.core.users import User, verify_password
from bridge.toml_input import quote
from bridge.web.pace import Turns

log = logging.getLogger(__name__)

FREE_FAILURES = 3
MAX_PAUSE = 30.0
FORGET_SECONDS = 600.0
_MAX_WAITING = 8
_MAX_PEERS = 1024


def names_loopback(host: str) -> bool:
    """A foreign name on a loopback connection is another site's script, whose DNS now points here."""
    parts = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]+))(?::[0-9]{1,5})?", host.lower())
    try:
        return parts is not None and (parts[2] == "localhost" or ipaddress.ip_address(parts[1] or parts[2]).is_loopback)
    except ValueError:
        return False


class Paused(Exception):
    """This peer has failed too often, and its login was not looked at."""

    def __init__(self, seconds: int) -> None:
        self.seconds = seconds


@dataclass(frozen=True, slots=True)
class _Failures:
    count: int = 0
    last: float = -math.inf

    @property
    def pause_ends(self) -> float:
        beyond = self.count - FREE_FAILURES
        return self.last + (min(2.0 ** min(beyond, 10), MAX_PAUSE) if beyond >= 0 else 0)


class Logins:
    """HTTP Basic authentication, which browsers and Prometheus both speak."""

    def __init__(self, users: Sequence[User]) -> None:
        self.failed = 0
        self._key = os.urandom(32)
        self._turns = Turns(_MAX_WAITING)
        self._failures: dict[str, _Failures] = {}
        self.set_users(users)

    def set_users(self, users: Sequence[User]) -> None:
        self._users = {user.name: user for user in users}
        self._proven: dict[str, bytes] = {}
        """By user: a keyed digest of the password that was found right, so that each request need not hash it."""

    async def check(self, peer: str, authorization: str) -> bool:
        """Raises Paused or Busy."""
        if (credentials := _credentials(authorization)) is None:
            return False
        name, password = credentials
        digest = hmac.digest(self._key, password.encode(), "sha256")
        if self._is_proven(peer, name, digest):
            return True
        async with self._turns.take():
            if self._is_proven(peer, name, digest):
                return True
            user = self._users.get(name)
            # A reload may have changed the user meanwhile.
            if await asyncio.to_thread(verify_password, user, password) and user == self._users.get(name):
                self._proven[name] = digest
                return True
            self._fail(peer, user)
            return False

    def _is_proven(self, peer: str, name: str, digest: bytes) -> bool:
        # The pause comes first: a right password that passed during it would let guessing go on at full speed.
        left = self._failures.get(peer, _Failures()).pause_ends - asyncio.get_running_loop().time()
        if left > 0:
            raise Paused(math.ceil(left))
        return hmac.compare_digest(self._proven.get(name, b""), digest)

    def _fail(self, peer: str, user: User | None) -> None:
        now, before = asyncio.get_running_loop().time(), self._failures.pop(peer, _Failures())
        count = 1 + (before.count if now - before.last < FORGET_SECONDS else 0)
        self._failures[peer] = _Failures(count, now)
        if len(self._failures) > _MAX_PEERS:
            del self._failures[next(iter(self._failures))]
        self.failed += 1
        if count == 1:
            # An unknown name is left out: it may be a password typed into the wrong field.
            who = quote(user.name) if user else "an unknown user"
            log.warning("web: a login as %s from %s failed. Further failures from there are slowed down.", who, peer)


def _credentials(authorization: str) -> tuple[str, str] | None:
    scheme, _, encoded = authorization.partition(" ")
    try:
        name, colon, password = base64.b64decode(encoded.strip(), validate=True).decode().partition(":")
    except ValueError:
        return None
    return (name, password) if colon and scheme.lower() == "basic" else None
