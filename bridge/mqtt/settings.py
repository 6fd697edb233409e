"""The `[mqtt]` section of the configuration."""

import ssl
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from bridge.core.secrets import HasPassword, load_certificate
from bridge.core.users import RoleName
from bridge.profiles.model import Role
from bridge.toml_input import ANY_CASE, FilePath, Name, Table, quote

RESERVED_DEVICE_NAMES = frozenset({"state", "info"})
"""The gateway's own topics, which stand where a device's name would."""
COMMAND_LEVELS = frozenset({"set", "call"})
SPARKPLUG_NAMESPACE = "spBv1.0"

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    tls: bool

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """Raises ValueError, which never repeats the URL: it may hold a password."""
        if "@" in url:
            raise ValueError('take the login out of the URL, and use "username" and "password_file"')
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            raise ValueError('needs a host name and a port up to 65535, such as "mqtt://broker:1883"') from None
        if parts.scheme not in _PORTS:
            raise ValueError('must start with mqtt:// or, for TLS, mqtts://, such as "mqtt://broker:1883"')
        if not host or not host.isprintable() or " " in host or port == 0:
            raise ValueError('needs a host name and a port up to 65535, such as "mqtt://broker:1883"')
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError('must end after the port; the start of the topics is set with "prefix"')
        return cls(host, port or _PORTS[parts.scheme], parts.scheme == "mqtts")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _topic_start(text: str) -> str:
    levels = text.split("/")
    if len(text) > 200 or not all(levels) or not text.isprintable() or text[0] == "$" or set(text) & set("+#"):
        raise ValueError(
            f'{quote(text)} cannot start a topic: use up to 200 characters without "+", "#", a leading "$" '
            'or an empty level, such as "plant1/hart"'
        )
    if levels[0] == SPARKPLUG_NAMESPACE or COMMAND_LEVELS.intersection(levels):
        raise ValueError(f'"set", "call" and "{SPARKPLUG_NAMESPACE}" mark command topics; choose another word')
    return text


def _printable(text: str) -> str:
    if not 0 < len(text) <= 1000 or not text.isprintable():
        raise ValueError("must be 1 to 1,000 printable characters")
    return text


_TopicStart = Annotated[str, AfterValidator(_topic_start)]
_Printable = Annotated[str, AfterValidator(_printable)]
_OneOrMore = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
_NUMBER_AS_TEXT = BeforeValidator(
    lambda value: f"{value:g}" if type(value) in (int, float) and 0 < value < 9 else value
)


class ReportRule(Table):
    """A `[[mqtt.report]]`. Where several match a point, a later one overrides the keys that it sets."""

    paths: _OneOrMore = Field(min_length=1)
    deadband: float | None = Field(default=None, ge=0)
    min_interval: float | None = Field(default=None, ge=0, le=86_400)
    heartbeat: float | None = Field(default=None, ge=0, le=604_800)

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.deadband is None and self.min_interval is None and self.heartbeat is None:
            raise ValueError('this rule changes nothing; add "deadband", "min_interval" or "heartbeat"')
        if self.heartbeat and self.heartbeat < 0.1:
            raise ValueError('"heartbeat" must be at least 0.1 seconds, or 0 for none')
        return self


class BufferSettings(Table):
    """`[mqtt.buffer]`: store and forward."""

    max_mb: float = Field(default=64, ge=0, le=1_000_000)
    paths: _OneOrMore = Field(default=["*"])
    save_interval: float = Field(default=2, ge=0.05, le=600)
    replay_delay: float = Field(default=3, ge=0, le=3600)
    replay_rate: float = Field(default=500, ge=1, le=1_000_000)


class SparkplugSettings(Table):
    group: Name
    primary_host: Name | None = None
    aliases: bool = True


class MqttSettings(HasPassword):
    url: _OneOrMore = Field(min_length=1, max_length=16)
    version: Annotated[Literal["auto", "3.1.1", "5"], ANY_CASE, _NUMBER_AS_TEXT] = "auto"
    client_id: _Printable | None = None
    username: _Printable | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    keepalive: int = Field(default=30, ge=1, le=3600)
    reconnect_max: float = Field(default=10, ge=0.1, le=3600)

    plain: bool = True
    prefix: _TopicStart = "hart"
    messages: Annotated[Literal["point", "device", "both"], ANY_CASE] = "point"
    qos: int = Field(default=0, ge=0, le=1)
    report: list[ReportRule] = Field(default=[])

    role: RoleName = Role.VIEWER
    command_rate: float = Field(default=20, ge=0.2, le=10_000)
    command_max_age: float = Field(default=5, ge=0.5, le=600)
    response_prefix: _TopicStart | None = None

    buffer: BufferSettings = Field(default_factory=BufferSettings)
    sparkplug: SparkplugSettings | None = None

    @property
    def brokers(self) -> list[Broker]:
        return [Broker.parse(url) for url in self.url]

    @field_validator("url")
    @classmethod
    def _check_urls(cls, urls: list[str]) -> list[str]:
        if len({Broker.parse(url).tls for url in urls}) > 1:
            raise ValueError("failing over must not drop TLS: use mqtts:// for every broker, or for none")
        return urls

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.brokers[0].tls:
            raise ValueError('"ca_file" and "cert_file" are for TLS: start "url" with mqtts://')
        if self.key_file and not self.cert_file:
            raise ValueError('"key_file" needs its certificate: add "cert_file"')
        if self.has_password and not self.username:
            raise ValueError('a password needs a user: add "username"')
        if not self.plain and not self.sparkplug:
            raise ValueError("with plain = false nothing is published: add [mqtt.sparkplug], or remove [mqtt]")
        return self

    def tls_context(self) -> ssl.SSLContext | None:
        """Reads the certificates, if the brokers use TLS. Raises ValueError, naming the key and the fix."""
        if not self.brokers[0].tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise ValueError(f"ca_file: {self.ca_file} cannot be used: {cause}") from None
        if self.cert_file:
            load_certificate(context, self.cert_file, self.key_file)
        return context
