"""The `[mqtt]` section of the configuration."""

import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from bridge.core.secrets import HasPassword, load_certificate
from bridge.core.users import RoleName
from bridge.profiles.model import Role
from bridge.toml_input import ANY_CASE, FilePath, Name, Table, quote

RESERVED_DEVICE_NAMES = frozenset({"state", "info"})
"""The gateway's own topics, which stand where a device's name would."""
COMMAND_LEVELS = frozenset({"set", "call"})
SPARKPLUG_NAMESPACE = "spBv1.0"

TYPES = "types"
"""The level under which `catalogue = "type"` puts the catalogues."""
MAX_OWN_TOPICS = 5000

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    tls: bool
    path: str | None = None
    """That of its WebSocket, if it is reached through one."""

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """Raises ValueError, which never repeats the URL: it may hold a password."""
        schemes = "mqtt:// or ws://, or for TLS with mqtts:// or wss://"
        parts, host, port = _split(url, _PORTS, schemes, "mqtt://broker:1883")
        is_websocket = parts.scheme in ("ws", "wss")
        if is_websocket and (parts.query or parts.fragment or not re.fullmatch(r"[!-~]*", parts.path)):
            raise ValueError('may end in a path of plain characters, without "?" or "#", such as "wss://broker/mqtt"')
        if not is_websocket and (parts.path.strip("/") or parts.query or parts.fragment):
            raise ValueError('must end after the port; the start of the topics is set with "prefix"')
        return cls(host, port, parts.scheme in ("mqtts", "wss"), (parts.path or "/mqtt") if is_websocket else None)

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{'ws' if self.path else 'mqtt'}{'s' if self.tls else ''}://{self.authority}{self.path or ''}"


def _split(url: str, ports: Mapping[str, int], schemes: str, example: str) -> tuple[SplitResult, str, int]:
    if "@" in url:
        raise ValueError('take the login out of the URL, and use "username" and "password_file"')
    no_address = ValueError(f'needs a host name and a port up to 65535, such as "{example}"')
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
    except ValueError:
        raise no_address from None
    if parts.scheme not in ports:
        raise ValueError(f'must start with {schemes}, such as "{example}"')
    if not _is_host(host) or port == 0:
        raise no_address
    return parts, host, port or ports[parts.scheme]


def _is_host(text: str) -> bool:
    try:
        return bool(text.encode("idna")) and text.isprintable() and " " not in text
    except ValueError:
        return False


def _host_name(text: str) -> str:
    if not _is_host(text) or "/" in text or text.count(":") == 1:
        raise ValueError('must be a host name alone, such as "broker.plant"')
    return text


def _protocol_name(text: str) -> str:
    if not re.fullmatch(r"[!-~]{1,255}", text):
        raise ValueError('must be up to 255 ASCII characters without spaces, such as "x-amzn-mqtt-ca"')
    return text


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
_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
_OneOrMore = Annotated[list[str], _ONE_OR_MORE]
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
    birth_timestamps: Annotated[Literal["now", "change"], ANY_CASE] = "now"


class ProxySettings(HasPassword):
    """`[mqtt.proxy]`: an HTTP proxy that allows CONNECT."""

    url: str
    username: _Printable | None = None

    @property
    def address(self) -> tuple[str, int]:
        return _proxy_address(self.url)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        _proxy_address(url)
        return url.strip()

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.has_password and not self.username:
            raise ValueError('a password needs a user: add "username"')
        return self


def _proxy_address(url: str) -> tuple[str, int]:
    parts, host, port = _split(url, {"http": 80}, "http://", "http://proxy:3128")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError('must end after the port, such as "http://proxy:3128"')
    return host, port


_URL_ALONE = BeforeValidator(lambda value: {"url": value} if isinstance(value, str) else value)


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

    alpn: Annotated[list[Annotated[str, AfterValidator(_protocol_name)]], _ONE_OR_MORE] = Field(
        default=[], max_length=8
    )
    tls_server_name: Annotated[str, AfterValidator(_host_name)] | None = None
    proxy: Annotated[ProxySettings | None, _URL_ALONE] = None

    max_rate: float | None = Field(default=None, ge=1, le=1_000_000)
    max_packet_size: int | None = Field(default=None, ge=512, le=268_435_455)
    max_topic_levels: int | None = Field(default=None, ge=3, le=1000)
    retain: bool = True
    commands: bool = True
    events: bool = True
    catalogue: Annotated[Literal["device", "type", "none"], ANY_CASE] = "device"
    topics: dict[Name, _TopicStart] = Field(default={}, max_length=MAX_OWN_TOPICS)

    @property
    def connection_rate(self) -> int | None:
        """Plain topics and Sparkplug get half of `max_rate` each, so that neither can use up the other's."""
        return int(self.max_rate / (2 if self.plain and self.sparkplug else 1)) if self.max_rate else None

    @property
    def dates_commands(self) -> bool:
        return self.commands and self.role is not Role.VIEWER

    @property
    def brokers(self) -> list[Broker]:
        return [Broker.parse(url) for url in self.url]

    @field_validator("url")
    @classmethod
    def _check_urls(cls, urls: list[str]) -> list[str]:
        if len({Broker.parse(url).tls for url in urls}) > 1:
            raise ValueError("failing over must not drop TLS: use mqtts:// or wss:// for every broker, or for none")
        return urls

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.brokers[0].tls:
            raise ValueError('"ca_file" and "cert_file" are for TLS: start "url" with mqtts:// or wss://')
        if (self.alpn or self.tls_server_name) and not self.brokers[0].tls:
            raise ValueError('"alpn" and "tls_server_name" are for TLS: start "url" with mqtts:// or wss://')
        if self.connection_rate == 0:
            raise ValueError('plain topics and Sparkplug share "max_rate", so it must be at least 2')
        if self.sparkplug and self.sparkplug.primary_host and not self.commands:
            raise ValueError('following a "primary_host" takes a subscription: remove it, or commands = false')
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
        if self.alpn:
            context.set_alpn_protocols(self.alpn)
        return context
