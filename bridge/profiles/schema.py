"""The tables of a profile file, as docs/profile-format.md describes them. Each is checked alone here."""

import re
import unicodedata
from datetime import date, time
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidatorFunctionWrapHandler, WrapValidator

from bridge.profiles import codecs
from bridge.profiles.model import PollClass, Polling, Role, Take
from bridge.toml_input import ANY_CASE, Name, Table, keyword_of, nearest, quote

TYPES = (*codecs.INTEGERS, "float", *codecs.TEXTS, *codecs.CALENDAR, "bool", "unit")
MAX_INCLUDES = 99
MAX_WORDING = 500
_WORD = r"[a-z0-9]+(?:_[a-z0-9]+)*"


def _words(pattern: str, joined: str) -> AfterValidator:
    def check(key: str) -> str:
        if len(key) > 200 or not re.fullmatch(pattern, key.lower()):
            raise ValueError(f"{quote(key)} must be lower-case words joined by {joined}")
        return key.lower()

    return AfterValidator(check)


def _type_name(name: str) -> str:
    if name not in TYPES:
        raise ValueError(f"unknown type {quote(name)}{nearest(name, TYPES)}; the types are {', '.join(TYPES)}")
    return name


def _scalar(value: object) -> object:
    if isinstance(value, date | time):
        return value.isoformat()
    if not isinstance(value, bool | int | float | str):
        raise ValueError("must be one number, text, true or false")
    return value


def _numbered(table: object) -> object:
    if not isinstance(table, dict):
        return table
    try:
        numbered = {int(key, 0): value for key, value in table.items()}
    except ValueError:
        raise ValueError('its keys must be whole numbers, as in { 0 = "Off", 1 = "On" }') from None
    if len(numbered) < len(table):
        raise ValueError("a number is there twice, in different spellings; remove one")
    return numbered


def distinct_keys(table: object) -> object:
    """Keys are folded to lower case, which must not lose one."""
    seen = set()
    for key in table if isinstance(table, dict) else ():
        if key.lower() in seen:
            raise ValueError(f"the key {quote(key)} is there twice, in different letter case; remove one")
        seen.add(key.lower())
    return table


def _one_line(text: str) -> str:
    """Names, units and reasons end up in log lines, terminals and tables."""
    text = " ".join(text.split())
    has_controls = not text.isprintable() and any(unicodedata.category(character) == "Cc" for character in text)
    if len(text) > MAX_WORDING or has_controls:
        raise ValueError(f"must be text of at most {MAX_WORDING} characters, without control characters")
    return text


def _unless_named(value: object, check_table: ValidatorFunctionWrapHandler) -> object:
    """Lets a table's name stand for it. A plain union would report each mistake once for each of its members."""
    return value.lower() if isinstance(value, str) else check_table(value)


T = TypeVar("T")
Text = Annotated[str, AfterValidator(_one_line)]
Key = Annotated[str, _words(_WORD, '"_"')]
PathKey = Annotated[str, _words(f"{_WORD}(?:/{_WORD})*", '"_" and "/"')]
ByKey = Annotated[dict[Key, T], BeforeValidator(distinct_keys)]
ByPath = Annotated[dict[PathKey, T], BeforeValidator(distinct_keys)]
Keys = Annotated[list[Key], Field(min_length=1), BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
Byte = Annotated[int, Field(ge=0, le=255)]
Command = Annotated[int, Field(ge=1, le=65535)]
TypeName = Annotated[str, ANY_CASE, AfterValidator(_type_name)]
Scalar = Annotated[Any, PlainValidator(_scalar)]
Scalars = Annotated[list[Scalar], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Labels = Annotated[dict[Annotated[int, Field(ge=0, le=0xFFFFFFFF)], Text], BeforeValidator(_numbered)]
HealthName = Annotated[Literal["failure", "check_function", "off_spec", "maintenance", "none"], ANY_CASE]
AlarmName = Annotated[Literal["alarm", "warning", "none"], ANY_CASE]
RoleName = Annotated[Role, keyword_of(Role)]
PollName = Annotated[PollClass, keyword_of(PollClass)]
Padding = Annotated[Literal["nul", "space"], ANY_CASE]
Size = Annotated[int, Field(ge=1, le=253)]


class BitRow(Table):
    bit: int = Field(ge=0, le=31)
    name: Text
    health: HealthName | None = None
    alarm: AlarmName | None = None
    require: list[Key] = Field(default_factory=list)
    settled_by: PathKey | None = None
    witness: PathKey | None = None
    protected: bool = False
    urgent: bool = False
    cancels: bool = False
    safeguard: bool = False
    mode: bool = False
    clears: list[Key] = Field(default_factory=list)
    suspends: list[Key] = Field(default_factory=list)
    warn_unless: list[Keys] = Field(default_factory=list)


class ValueRow(Table):
    """`options` and `bits` hold a table, or the name of one."""

    name: Text
    type: TypeName | None = None
    size: Size | None = None
    padding: Padding | None = None
    scale: float | None = Field(default=None, gt=1e-20, lt=1e20)
    unit: Text | None = None
    range: list[Scalar] | None = Field(default=None, min_length=2, max_length=2)
    min: Scalar = None
    max: Scalar = None
    options: Annotated[Labels | None, WrapValidator(_unless_named)] = None
    bits: Annotated[ByKey[BitRow] | None, WrapValidator(_unless_named)] = None


class PointRow(ValueRow):
    code: Byte | None = None
    offset: Byte | None = None
    bit: int | None = Field(default=None, ge=0, le=7)
    role: RoleName | None = None
    level: Byte | None = None
    require: list[Key] = Field(default_factory=list)
    write_only: bool = False
    secret: bool = False
    once: bool = False
    tolerance: float = Field(default=0, ge=0)
    resolution: float | None = Field(default=None, gt=1e-20, lt=1e20)
    restore: bool = True
    setting: bool | None = None
    polling_address: bool = False
    poll: PollName | None = None
    health: HealthName | None = None
    alarm: AlarmName | None = None
    example: Scalar = None
    example_unit: Byte | None = None


class Family(Table):
    read: Command
    write: Command | None = None
    path: PathKey | None = None
    unit_byte: Annotated[Literal["before", "after"], ANY_CASE] | None = None
    write_code: Byte = 1
    type: TypeName | None = None
    size: Size | None = None
    padding: Padding | None = None
    poll: PollName | None = None
    level: Byte | None = None
    settings: bool = False


class ConditionRow(Table):
    point: Annotated[list[PathKey], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
    is_: Scalars | None = Field(default=None, alias="is")
    is_not: Scalars | None = None
    reason: Text


class ArgumentRow(ValueRow):
    name: Text = ""
    like: PathKey | None = None
    default: Scalar = None


class Send(Table):
    command: Command
    data: list[Scalar] = Field(default_factory=list, max_length=60)


class StepRow(Table):
    set: ByPath[Scalar] | None = None
    send: Send | None = None
    wait: Key | None = None
    timeout: float = Field(default=60, ge=0, le=3600)
    pause: float | None = Field(default=None, gt=0, le=3600)
    when: list[Key] = Field(default_factory=list)
    skip_same: bool = False
    always: bool = False


class ActionRow(Table):
    name: Text
    role: RoleName
    steps: list[StepRow] = Field(min_length=1)
    require: list[Key] = Field(default_factory=list)
    args: ByKey[ArgumentRow] = Field(default_factory=dict)
    returns: list[PathKey] = Field(default_factory=list)
    urgent: bool = False
    cancels: bool = False


class FieldRow(ValueRow):
    offset: Byte
    unit_field: Key | None = None


class Selector(Table):
    command: Command
    request: list[Scalar] = Field(default_factory=list, max_length=32)


class ReadRow(Selector):
    fields: ByKey[FieldRow]


class SamplesRow(Selector):
    offset: Byte = 0
    count: Size


class SelectRow(Selector):
    check: Command | None = None


class AxisRow(Table):
    name: Text
    unit: Text | None = None
    start: float = 0
    step: float = 1
    step_field: Key | None = None


class SeriesRow(ValueRow):
    key: Key
    unit_field: Key | None = None
    length: Key | None = None
    x: AxisRow
    parts: list[SamplesRow] = Field(min_length=1)


class LogRow(Table):
    first: int = Field(default=1, ge=0)
    max: int = Field(ge=1, le=10_000)
    index_type: Annotated[Literal["u8", "u16"], ANY_CASE] = "u8"
    count: Key | None = None
    present: Key | None = None
    reads: list[ReadRow] = Field(min_length=1)


class UploadRow(Table):
    name: Text
    args: ByKey[ArgumentRow] = Field(default_factory=dict)
    header: list[ReadRow] = Field(default_factory=list)
    present: Key | None = None
    select: SelectRow | None = None
    series: list[SeriesRow] = Field(default_factory=list)
    log: LogRow | None = None


class CollectedRow(Table):
    upload: Key
    args: ByKey[Scalar] = Field(default_factory=dict)
    after: list[PathKey] = Field(default_factory=list, max_length=32)


class FigureRow(Table):
    name: Text
    field: Key | None = None
    series: Key | None = None
    take: Annotated[Take, ANY_CASE] = "max"
    range: list[float] | None = Field(default=None, min_length=2, max_length=2)
    along: Key | None = None
    scale: float = Field(default=1, gt=1e-20, lt=1e20)
    unit: Text | None = None
    resolution: float = Field(default=0, ge=0)
    limit: float | None = Field(default=None, gt=0)


class StrokeTestRow(CollectedRow):
    name: Text
    number: Key = "curve"
    baseline: int = Field(ge=0)
    latest: int = Field(ge=0)
    count: PathKey | None = None
    only: ByKey[Scalar] = Field(default_factory=dict)
    identified_by: list[Key] = Field(default_factory=list)
    alike: list[Key] = Field(default_factory=list)
    result: Key | None = None
    passed: Scalars = Field(default_factory=list)
    clock: list[PathKey] = Field(default_factory=list, max_length=2)
    scheduled: Key | None = None
    period: PathKey | None = None
    figures: Annotated[ByKey[FigureRow], Field(max_length=32)] = Field(default_factory=dict)


class Part(Table):
    family: Family | None = None
    points: ByPath[PointRow] = Field(default_factory=dict)
    status: ByPath[PointRow] = Field(default_factory=dict)
    variables: ByPath[PointRow] = Field(default_factory=dict)
    options: ByKey[Labels] = Field(default_factory=dict)
    bits: ByKey[ByKey[BitRow]] = Field(default_factory=dict)
    conditions: ByKey[ConditionRow] = Field(default_factory=dict)
    actions: ByKey[ActionRow] = Field(default_factory=dict)
    uploads: ByKey[UploadRow] = Field(default_factory=dict)
    tests: ByKey[StrokeTestRow] = Field(default_factory=dict)
    logs: ByKey[CollectedRow] = Field(default_factory=dict)


class DeviceRow(Table):
    name: Name
    manufacturer: Text
    model: Text
    manual: Text = ""
    hart_revision: Literal[5, 6, 7]
    device_type: int = Field(ge=0, le=0xFFFF)
    manufacturer_id: int | None = Field(default=None, ge=0, le=0xFFFF)
    device_revisions: list[Byte] = Field(default_factory=list)
    commands: list[Literal[34, 35, 40, 41, 42, 43, 44, 50, 51]] = Field(default_factory=list)
    status_bytes: int = Field(default=0, ge=0, le=253)
    dynamic_poll: PollName = PollClass.FAST
    enum_encoding: Annotated[Literal["integer", "float"], ANY_CASE] = "integer"
    no_date: Annotated[Scalar, AfterValidator(lambda text: date.fromisoformat(str(text)).isoformat())] = None
    burst_messages: Byte | None = None
    burst_command_bytes: Literal[1, 2] = 2
    preambles: int = Field(default=5, ge=0, le=20)
    dynamic: list[Byte] = Field(default_factory=list, max_length=4)


class LoginRow(Table):
    user: PathKey
    password: PathKey
    level: PathKey
    default: Byte = 0


class PollingRow(Table):
    main: list[PathKey] = Field(default=list(Polling().main), max_length=4)
    moving: list[PathKey] = Field(default_factory=list, max_length=8)
    alarms: list[PathKey] = Field(default_factory=list, max_length=8)


class MainFile(Part):
    format: Literal[1] = 1
    extends: str | None = None
    include: list[str] = Field(default_factory=list, max_length=MAX_INCLUDES)
    device: DeviceRow
    units: Labels = Field(default_factory=dict)
    health: ByPath[HealthName] = Field(default_factory=dict)
    login: LoginRow | None = None
    polling: PollingRow = Field(default_factory=PollingRow)
    parts: list[Part] = Field(default_factory=list)
