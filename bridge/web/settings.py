"""The `[web]` table of the configuration."""

import ipaddress
import re
import ssl
from typing import Self

from pydantic import field_validator, model_validator

from bridge.core.secrets import load_certificate
from bridge.toml_input import FilePath, Table, quote

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def _parse(listen: str) -> tuple[Address, int]:
    parts = re.fullmatch(r"(?:\[([^\]%]+)\]|([^:]+)):([0-9]{1,5})", listen.strip().lower())
    if parts is None or int(parts[3]) > 65535:
        raise ValueError(listen)
    return ipaddress.ip_address("127.0.0.1" if parts[2] == "localhost" else parts[1] or parts[2]), int(parts[3])


class WebSettings(Table):
    listen: str = "127.0.0.1:8080"
    login: bool | None = None
    """Whether a login is asked for. Without this key: everywhere but on loopback."""
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @property
    def address(self) -> Address:
        return _parse(self.listen)[0]

    @property
    def port(self) -> int:
        """0 asks for any free port."""
        return _parse(self.listen)[1]

    @property
    def needs_login(self) -> bool:
        return bool(self.login) or not self.address.is_loopback

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        try:
            _parse(listen)
        except ValueError:
            raise ValueError(
                f'{quote(listen)} is not an IP address and a port; write "127.0.0.1:8080" for this machine alone, '
                'or "0.0.0.0:8080" for every network'
            ) from None
        return listen

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.login is False and not self.address.is_loopback:
            raise ValueError("the login can be off on loopback only: remove login = false, or listen on 127.0.0.1")
        if self.key_file and not self.cert_file:
            raise ValueError('"key_file" needs its certificate: add "cert_file"')
        return self

    def tls_context(self) -> ssl.SSLContext | None:
        """Reads the certificate, if there is one. Raises ValueError, naming the key and the fix."""
        if not self.cert_file:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.options |= ssl.OP_NO_RENEGOTIATION
        load_certificate(context, self.cert_file, self.key_file)
        return context
