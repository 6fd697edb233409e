"""Passwords and keys that the configuration names but does not hold."""

import os
import ssl
from pathlib import Path
from typing import Self

from pydantic import model_validator

from bridge.toml_input import FilePath, Table, decode

_MAX_BYTES = 4096


class HasPassword(Table):
    """A table that may name a password: a file, an environment variable or a systemd credential."""

    password_file: FilePath | None = None
    password_env: str | None = None
    password_credential: str | None = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if sum(source is not None for source in (self.password_file, self.password_env, self.password_credential)) > 1:
            raise ValueError('keep one of "password_file", "password_env" and "password_credential"')
        return self

    @property
    def has_password(self) -> bool:
        return bool(self.password_file or self.password_env or self.password_credential)

    def read_password(self) -> str | None:
        """The password, if one is named. Raises ValueError, with a message that never holds it."""
        if self.password_env:
            if self.password_env not in os.environ:
                raise ValueError(f"password_env: the environment variable {self.password_env} is not set")
            return os.environ[self.password_env]
        file = self.password_file
        if self.password_credential:
            if "CREDENTIALS_DIRECTORY" not in os.environ:
                raise ValueError(f"password_credential: add LoadCredential={self.password_credential} to the unit")
            file = Path(os.environ["CREDENTIALS_DIRECTORY"], self.password_credential)
        if file is None:
            return None
        try:
            with file.open("rb") as stream:
                return decode(stream.read(_MAX_BYTES)).partition("\n")[0]
        except OSError as error:
            raise ValueError(f"the password file {file} cannot be read: {error.strerror}") from None
        except UnicodeError:
            raise ValueError(f"the password file {file} is not text") from None


def load_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    """Gives `context` its own certificate and key. Raises ValueError, naming the key and the fix."""
    try:
        # With no password given, OpenSSL would ask for one on the terminal and wait.
        context.load_cert_chain(cert_file, key_file, password=b"")
    except OSError as error:
        mismatch = "they must be a PEM certificate and its own key, without a passphrase"
        cause = mismatch if isinstance(error, ssl.SSLError) else error.strerror
        raise ValueError(f"cert_file: {cert_file} and {key_file or 'the key in it'} cannot be used: {cause}") from None
