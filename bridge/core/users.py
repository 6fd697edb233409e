"""The `[[users]]` of the configuration, and their passwords."""

import base64
import hashlib
import hmac
import os
import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from bridge.profiles.model import Role
from bridge.toml_input import FilePath, Table, keyword_of

RoleName = Annotated[Role, keyword_of(Role)]
MAX_PASSWORD_BYTES = 1024

# The PHC string format. 16 MB a try suits a small box; five passes make up for the modest memory.
_HASH = re.compile(r"\$scrypt\$ln=(1[0-7]),r=8,p=([1-9])\$([A-Za-z0-9+/]{22})\$([A-Za-z0-9+/]{43})")
_LOG_COST, _PASSES = 14, 5


class User(Table):
    name: str = Field(min_length=1, max_length=128)
    role: RoleName
    password_hash: str | None = Field(default=None, repr=False)
    certificate: FilePath | None = None

    @field_validator("password_hash")
    @classmethod
    def _check_hash(cls, value: str) -> str:
        if not _HASH.fullmatch(value):
            raise ValueError("this is not a password hash; make one with `hart-bridge hash-password`")
        return value

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        if self.password_hash is None and self.certificate is None:
            raise ValueError('a user needs "password_hash" (from `hart-bridge hash-password`) or "certificate"')
        return self


def _derive(password: str, salt: bytes, log_cost: int, passes: int) -> str:
    secret = password.encode(errors="replace")
    key = hashlib.scrypt(secret, salt=salt, n=1 << log_cost, r=8, p=passes, maxmem=1 << 28, dklen=32)
    return base64.b64encode(key).decode().rstrip("=")


def hash_password(password: str) -> str:
    salt = os.urandom(16)
    encoded_salt = base64.b64encode(salt).decode().rstrip("=")
    return f"$scrypt$ln={_LOG_COST},r=8,p={_PASSES}${encoded_salt}${_derive(password, salt, _LOG_COST, _PASSES)}"


def verify_password(user: User | None, password: str) -> bool:
    """Slow by design, so call it off the event loop. An unknown user takes as long as a known one."""
    if len(password.encode(errors="replace")) > MAX_PASSWORD_BYTES:
        return False
    parts = _HASH.fullmatch(user.password_hash or "") if user else None
    if parts is None:
        _derive(password, bytes(16), _LOG_COST, _PASSES)
        return False
    key = _derive(password, base64.b64decode(parts[3] + "=="), int(parts[1]), int(parts[2]))
    return hmac.compare_digest(key, parts[4])
