"""The `[gateway]`, `[journal]`, `[[loops]]` and `[[loops.devices]]` tables of the configuration."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
)
from pydantic import model_validator as validator

from bridge.core.gateway_settings import GatewaySettings as GatewaySettings
from bridge.core.secrets import HasPassword
from bridge.hart.values import encode_text, pack_ascii
from bridge.links.settings import LinkSettings
from bridge.profiles.standard import HEARTBEAT
from bridge.toml_input import ANY_CASE, FilePath, Name, Table, quote

MAX_DEVICES = 250
"""On one loop. A serial line has 64 addresses; a HART-IP gateway may have more sub-devices."""
FIRST_LISTED, LAST_LISTED = 100, 1379
"""The Modbus addresses that points may be given. Their validity bits fill the 80 registers below."""
BURST_PERIODS = (0.5, 1, 2, 4, 8, 16, 32)

Pattern = Annotated[str, ANY_CASE, Field(min_length=1, max_length=200)]
Rates = dict[Pattern, Annotated[float, Field(ge=0.01, le=604_800)]]


class LoginSettings(HasPassword):
    level: Annotated[str, ANY_CASE]

    @validator(mode="after")
    def _check_password(self) -> Self:
        if not self.has_password:
            raise ValueError('a login needs "password_file", "password_env" or "password_credential"')
        return self


def _burst_period(seconds: float) -> float:
    if seconds not in BURST_PERIODS and not 60 <= seconds <= 3600:
        raise ValueError(f"a burst period is one of {', '.join(map(str, BURST_PERIODS))}, or from 60 to 3600 seconds")
    return seconds


class BurstMessage(Table):
    command: Literal[1, 2, 3, 9, 33, 48]
    variables: list[Annotated[int, Field(ge=0, le=249)]] = Field(default_factory=list, max_length=8)
    period: Annotated[float, AfterValidator(_burst_period)] = 1

    @validator(mode="after")
    def _check_variables(self) -> Self:
        if bool(self.variables) != (self.command in (9, 33)) or (self.command == 33 and len(self.variables) > 4):
            raise ValueError('"variables" lists up to 8 codes for Command 9 and 4 for Command 33, and none otherwise')
        return self


def _burst_keyword(value: object, check_list: ValidatorFunctionWrapHandler) -> object:
    if isinstance(value, list):
        return check_list(value)
    if not isinstance(value, str) or value.lower() not in ("auto", "off"):
        raise ValueError('must be "auto", "off" or a list of messages, such as [{ command = 3 }]')
    return "auto" if value.lower() == "auto" else []


def _distinct_keys(given: object) -> object:
    if isinstance(given, dict) and len({str(key).strip().lower() for key in given}) < len(given):
        raise ValueError("a key is there twice, in different letter case; remove one")
    return given


_DISTINCT = BeforeValidator(_distinct_keys)


class WatchdogSettings(Table):
    timeout: float = Field(ge=1, le=86_400)
    action: Annotated[str, ANY_CASE]
    arguments: Annotated[dict[Annotated[str, ANY_CASE], Any], _DISTINCT] = Field(default_factory=dict)
    point: Annotated[str, ANY_CASE] = HEARTBEAT.path


def _all_or_some(value: object, check_list: ValidatorFunctionWrapHandler) -> object:
    if not isinstance(value, bool | list):
        raise ValueError('must be true, false or a list of tests and logs, such as ["pst", "alarm_log"]')
    return value if isinstance(value, bool) else check_list(value)


Collect = Annotated[Annotated[list[Pattern], Field(max_length=100)], WrapValidator(_all_or_some)]
"""The keys of tests and logs, or a Boolean for all or none."""
Limits = Annotated[dict[Pattern, Annotated[float, Field(gt=0, le=100_000)]], _DISTINCT]
"""Percent by figure, or days by test."""
_Listed = Annotated[int, Field(ge=FIRST_LISTED, le=LAST_LISTED)]


class DeviceSettings(Table):
    name: Name
    address: int | None = Field(default=None, ge=0, le=63)
    tag: str | None = Field(default=None, min_length=1)
    long_tag: str | None = Field(default=None, min_length=1)
    long_address: str | None = None
    device_id: int | None = Field(default=None, ge=0, le=0xFFFFFF)
    profile: str | None = None
    writable: bool = False
    enum_encoding: Annotated[Literal["integer", "float"], ANY_CASE] | None = None
    login: LoginSettings | None = None
    burst: Annotated[Annotated[list[BurstMessage], Field(max_length=8)] | None, WrapValidator(_burst_keyword)] = None
    """The messages, none for "off", or the text "auto"."""
    rates: Rates = Field(default_factory=dict)
    include: list[Pattern] = Field(default_factory=list)
    exclude: list[Pattern] = Field(default_factory=list)
    watchdog: WatchdogSettings | None = None
    approved: FilePath | None = None
    collect: Collect | None = None
    select_curves: bool = False
    limits: Limits = Field(default_factory=dict)
    test_days: Limits = Field(default_factory=dict)
    modbus_unit: int | None = Field(default=None, ge=1, le=247)
    modbus_points: Annotated[dict[Pattern, _Listed], _DISTINCT] = Field(default_factory=dict)

    @property
    def polling_address(self) -> int | None:
        """The polling address that the device is looked for at; 0 where nothing names it."""
        return None if self.tag or self.long_tag or self.long_address else self.address or 0

    @property
    def where(self) -> str:
        """How the device is named on its loop, in words."""
        if self.tag or self.long_tag:
            return f"tag {quote(self.tag or self.long_tag)}"
        return f"long address {self.long_address}" if self.long_address else f"polling address {self.polling_address}"

    @field_validator("tag")
    @classmethod
    def _check_tag(cls, tag: str) -> str:
        try:
            pack_ascii(tag.upper(), 6)
        except ValueError as error:
            raise ValueError(f'{error}; use "long_tag" for a long tag') from None
        return tag.upper()

    @field_validator("long_tag")
    @classmethod
    def _check_long_tag(cls, tag: str) -> str:
        encode_text(tag, 32)
        return tag

    @field_validator("long_address")
    @classmethod
    def _check_long_address(cls, text: str) -> str:
        digits = re.sub(r"^0[xX]|[ :-]", "", text)
        if not re.fullmatch(r"[0-9A-Fa-f]{10}", digits):
            raise ValueError('must be five bytes in hexadecimal, such as "377E000001"')
        return f"{int(digits, 16) & 0x3F_FFFF_FFFF:010X}"

    @validator(mode="after")
    def _check_together(self) -> Self:
        if sum(name is not None for name in (self.address, self.tag, self.long_tag, self.long_address)) > 1:
            raise ValueError('keep one of "address", "tag", "long_tag" and "long_address"')
        if not self.writable and (self.login or self.burst is not None):
            raise ValueError('"login" and "burst" change the device, so they need writable = true')
        if self.watchdog and not self.writable:
            raise ValueError('a "watchdog" changes the device, so it needs writable = true')
        if self.modbus_points and self.modbus_unit is None:
            raise ValueError('"modbus_points" needs a "modbus_unit"')
        if self.select_curves and not self.writable:
            raise ValueError('"select_curves" writes to the device, so it needs writable = true')
        return self


class LoopSettings(LinkSettings):
    name: Name
    discover: bool = False
    rates: Rates = Field(default_factory=dict)
    devices: list[DeviceSettings] = Field(default_factory=list, max_length=MAX_DEVICES)
    collect: Collect | None = None

    def applied_to(self, device: DeviceSettings) -> DeviceSettings:
        """With what it leaves to its loop."""
        is_left = device.collect is None and self.collect is not None
        return device.model_copy(update={"collect": self.collect}) if is_left else device

    def rates_of(self, device: DeviceSettings) -> tuple[tuple[str, float], ...]:
        """The loop's rates and then the device's: a later one wins."""
        return (*self.rates.items(), *device.rates.items())


class JournalSettings(Table):
    enabled: bool = True
    max_megabytes: float = Field(default=100, ge=1, le=100_000)
    collect: Collect | None = None
    line_share: float = Field(default=20, ge=1, le=100)
    limits: Limits = Field(default_factory=dict)
    test_days: Limits = Field(default_factory=dict)

    def applied_to(self, loop: LoopSettings) -> LoopSettings:
        """With what it leaves to the journal. Without a journal, nothing is collected or held against a set."""
        if not self.enabled:
            devices = [device.model_copy(update={"collect": False, "approved": None}) for device in loop.devices]
            return loop.model_copy(update={"collect": False, "devices": devices})
        return loop.model_copy(update={"collect": self.collect}) if loop.collect is None else loop
