"""The `[web]` table of the configuration."""

import ssl
from typing import Self

from pydantic import model_validator

from bridge.core.listening import Address as Address
from bridge.core.listening import Endpoint
from bridge.core.secrets import load_certificate
from bridge.toml_input import FilePath


class WebSettings(Endpoint):
    listen: str = "127.0.0.1:8080"
    login: bool | None = None
    """Whether a login is asked for. Without this key: everywhere but on loopback."""
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @property
    def needs_login(self) -> bool:
        return bool(self.login) or not self.address.is_loopback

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
