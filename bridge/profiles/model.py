"""A loaded profile: immutable, and shared by every device of its type."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Literal

from bridge.hart.commands import Identity
from bridge.profiles.codecs import Codec, Value, ValueType


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"
    SERVICE = "service"

    def allows(self, needed: "Role") -> bool:
        """Each role may do what those before it may."""
        order = list(Role)
        return order.index(self) >= order.index(needed)


class PollClass(StrEnum):
    FAST = "fast"
    NORMAL = "normal"
    SLOW = "slow"
    SWEEP = "sweep"


class Health(IntEnum):
    """The NE 107 states, numbered as in OPC UA's DeviceHealthEnumeration."""

    NORMAL = 0
    FAILURE = 1
    CHECK_FUNCTION = 2
    OFF_SPEC = 3
    MAINTENANCE = 4


@dataclass(frozen=True, slots=True)
class Block:
    """One read of a record: the command, and the request bytes that its reply repeats."""

    command: int
    request: bytes = b""


@dataclass(frozen=True, slots=True)
class Write:
    command: int
    span: tuple[int, int] = (0, 0)
    """For a block: the part of the read's reply that is the write's request."""
    code: int = 1
    """For Command 79: its byte 1."""


@dataclass(frozen=True, slots=True)
class Condition:
    paths: tuple[str, ...]
    values: tuple[Value, ...]
    negated: bool
    reason: str


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Spec:
    """What points, arguments and the fields of uploads have in common."""

    name: str
    type: ValueType
    codec: Codec | None = None
    unit: str | None = None
    minimum: float | str | None = None
    maximum: float | str | None = None
    options: Mapping[int, str] | None = None


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Point(Spec):
    """One value of a device. It is a `variable`, lies in a `block`, is a bit of a `word`, or is the bridge's own."""

    path: str
    source: str
    role: Role | None = None
    """The role that a write needs; None if it cannot be written."""
    readable: bool = True
    secret: bool = False
    restore: bool = False
    """Whether it belongs to a parameter set that may be written back."""
    setting: bool = False
    """Whether it changes only when somebody changes it, so that the journal keeps it."""
    poll: PollClass | None = None
    health: Health | None = None
    alarm: Literal["alarm", "warning"] | None = None
    device_unit: bool = False
    """The unit comes with each reading, so `unit` is None and the reading has it."""

    # The rest is about the wire, and no business of the outward faces.
    variable: int | None = None
    block: Block | None = None
    offset: int = 0
    unit_offset: int | None = None
    word: "Point | None" = None
    bit: int | None = None
    write: Write | None = None
    level: int | None = None
    require: tuple[Condition, ...] = ()
    once: bool = False
    tolerance: float = 0.0
    resolution: float | None = None
    precision: float = 3e-7
    """The share by which a float may read back otherwise. One that is kept in tenths is a bit or two off."""
    locates: Literal["address", "tag", "long_tag"] | None = None
    """The key by which a configuration may name the device with this value."""
    unit_of: tuple[str, ...] = ()
    """The paths of the writable values that are in this unit."""
    settled_by: str | None = None
    witness: str | None = None
    protected: bool = False
    urgent: bool = False
    cancels: bool = False
    safeguard: bool = False
    mode: bool = False
    clears: int = 0
    suspends: int = 0
    """These two are masks of other bits in its word."""
    warn_unless: tuple[tuple[Condition, ...], ...] = ()
    """Of each group, one must hold."""
    example: Value = None
    example_unit: int | None = None

    @property
    def writable(self) -> bool:
        return self.role is not None

    @property
    def mask(self) -> int:
        """For a bit: its weight in its word or byte."""
        return 1 << (self.bit or 0)

    @property
    def end(self) -> int:
        """Where the value ends in its block."""
        return self.offset + (self.codec.size if self.codec else 1)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Argument(Spec):
    key: str
    default: Value = None
    """None if the argument is required."""


@dataclass(frozen=True, slots=True)
class Step:
    """One of `set`, `send`, `wait` and `pause`."""

    set: Mapping[str, Value] = field(default_factory=dict)
    send: tuple[int, tuple[int | str, ...]] | None = None
    """The command, and its request: bytes and the names of arguments."""
    wait: Condition | None = None
    timeout: float = 0.0
    pause: float = 0.0
    when: tuple[Condition, ...] = ()
    skip_same: bool = False
    always: bool = False


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Field(Spec):
    key: str
    offset: int
    bits: Mapping[int, str] | None = None
    unit_field: str | None = None
    is_unit: bool = False


@dataclass(frozen=True, slots=True)
class Read:
    """One transaction of an upload. It returns `fields`, or `count` samples from `offset` on."""

    command: int
    request: tuple[int | str, ...]
    fields: tuple[Field, ...] = ()
    offset: int = 0
    count: int = 0


@dataclass(frozen=True, slots=True)
class Axis:
    name: str
    unit: str | None
    start: float
    step: float
    step_field: str | None


@dataclass(frozen=True, slots=True)
class Series:
    sample: Field
    x: Axis
    parts: tuple[Read, ...]
    length: str | None


@dataclass(frozen=True, slots=True)
class Log:
    first: int
    max: int
    index: Codec
    count: str | None
    present: str | None
    reads: tuple[Read, ...]


@dataclass(frozen=True, slots=True)
class Upload:
    header: tuple[Read, ...]
    series: tuple[Series, ...]
    log: Log | None
    present: str | None
    select: Read | None
    check: int | None


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Action:
    key: str
    name: str
    role: Role
    arguments: tuple[Argument, ...] = ()
    require: tuple[Condition, ...] = ()
    steps: tuple[Step, ...] = ()
    returns: tuple[str, ...] = ()
    upload: Upload | None = None
    urgent: bool = False
    cancels: bool = False

    @property
    def has_result(self) -> bool:
        """Whether a good outcome carries structured data."""
        return bool(self.upload or self.returns)

    @property
    def changes_device(self) -> bool:
        return self.upload is None or self.upload.select is not None


Take = Literal["max", "mean", "time_out", "time_back"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Figure:
    """One number that is worked out from a curve: a `field` of its header, or what is taken from a `series`."""

    key: str
    name: str
    field: str | None = None
    series: str | None = None
    take: Take = "max"
    range: tuple[float, float] | None = None
    """Only the samples whose x, or whose sample of the series `along`, is in here."""
    along: str | None = None
    scale: float = 1.0
    unit: str | None = None
    """None where the curve brings it."""
    resolution: float = 0.0
    limit: float | None = None
    """In percent of the baseline's figure, either way."""


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Collected:
    """What the bridge fetches by itself. Alone, it is a log."""

    key: str
    name: str
    action: Action
    arguments: Mapping[str, Value]
    after: tuple[str, ...]
    """A change in one of these points may mean that there is something new."""


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class StrokeTest(Collected):
    """One kind of stroke, of which a device keeps a baseline and its latest curves."""

    number: str
    """The argument that numbers the curves."""
    baseline: int
    latest: int
    """The numbers from `baseline` on are baselines, and those from this on tests, the newest first."""
    last: int
    count: str | None
    """The point that has the highest number in use."""
    only: Mapping[str, Value]
    """This and the next three name fields of the header."""
    identified_by: tuple[str, ...]
    alike: tuple[str, ...]
    result: str | None
    passed: tuple[Value, ...]
    clock: tuple[str, ...]
    scheduled: Condition | None
    period: str | None
    """The point with the days between two tests, while `scheduled` holds."""
    figures: tuple[Figure, ...]

    @property
    def folder(self) -> str:
        return f"tests/{self.key}"


@dataclass(frozen=True, slots=True)
class Login:
    user: str
    password: str
    level: str
    default: int


@dataclass(frozen=True, slots=True)
class Polling:
    """Paths of the points that decide how a device's share of the line is spent."""

    main: tuple[str, ...] = ("dynamic/pv",)
    """The main value, and what comes along in its short request."""
    moving: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Profile:
    name: str
    manufacturer: str = ""
    model: str = ""
    manual: str = ""
    hart_revision: int | None = None
    """None for the generic profile, which matches nothing and serves everything else."""
    manufacturer_id: int | None = None
    device_type: int | None = None
    device_revisions: tuple[int, ...] = ()
    commands: frozenset[int] = frozenset()
    variable_command: int = 9
    status_bytes: int = 0
    enum_encoding: Literal["integer", "float"] = "integer"
    burst_messages: int | None = None
    burst_command_bytes: int = 2
    preambles: int = 5
    dynamic: tuple[int, ...] = ()
    units: Mapping[int, str] = field(default_factory=dict)
    login: Login | None = None
    points: tuple[Point, ...] = ()
    """The standard points of its revision and its own, each word followed by its bits."""
    actions: Mapping[str, Action] = field(default_factory=dict)
    is_explored: bool = False
    """It is the generic profile or extends it, so a device also has the points that asking finds."""
    polling: Polling = field(default_factory=Polling)
    tests: Mapping[str, StrokeTest] = field(default_factory=dict)
    logs: Mapping[str, Collected] = field(default_factory=dict)

    @property
    def is_generic(self) -> bool:
        return self.device_type is None

    @property
    def address_start(self) -> bytes | None:
        """The first two bytes of its devices' long addresses."""
        maker = 0 if self.hart_revision == 7 else (self.manufacturer_id or 0) << 8
        return None if self.device_type is None else ((maker | self.device_type) & 0x3FFF).to_bytes(2)

    def matches(self, identity: Identity) -> bool:
        return (
            identity.device_type == self.device_type
            and identity.hart_revision == self.hart_revision
            and self.manufacturer_id in (None, identity.manufacturer_id)
            and (not self.device_revisions or identity.device_revision in self.device_revisions)
        )
