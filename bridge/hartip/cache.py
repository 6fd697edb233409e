"""The last replies to what the bridge polls, so that a host's request for the same costs the line nothing."""

from weakref import WeakKeyDictionary

from bridge.core.points.quality import Status
from bridge.core.points.read_list import Key
from bridge.core.polling.device import Device
from bridge.hart import commands
from bridge.hart.commands import DYNAMIC, LOOP_CURRENT, PERCENT_OF_RANGE, PV, Slot
from bridge.hart.frame import Frame
from bridge.hart.values import TICKS_PER_SECOND
from bridge.profiles.codecs import ValueType
from bridge.profiles.model import Block, Point
from bridge.profiles.standard import ADDITIONAL_STATUS

_NOT_FRESH = (Status.UncertainLastUsableValue, Status.BadNoCommunication, Status.BadWaitingForInitialData)
_FAILED = (Status.BadDeviceFailure, Status.BadOutOfService, Status.BadConfigurationError)
"""The last request was refused, so what is kept is from before that."""
_TIMES = (ValueType.DATE, ValueType.TIME, ValueType.DATETIME)
_TICKS_A_DAY = 86_400 * TICKS_PER_SECOND


class _Kept:
    """Of one device, since it came online."""

    def __init__(self, session: int) -> None:
        self.session = session
        self.records: dict[Block, bytes] = {}
        self.slots: dict[int, Slot] = {}
        self.clock: tuple[int, float] | None = None
        """The last time stamp of Command 9, and when it came."""


class ReplyCache:
    """A reply is fresh for as long as the table shows its points as current, and nobody has written to them."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Device, _Kept] = WeakKeyDictionary()

    def take(self, device: Device, frame: Frame) -> None:
        kept, plan = self._of(device), device.plan
        if frame.command in commands.VARIABLE_COMMANDS:
            if frame.command == 9 and (stamp := commands.read_time_stamp(frame.data)) is not None:
                kept.clock = stamp, device.loop.now()
            for slot in commands.read_slots(frame.command, frame.data):
                if item := plan.item(slot.code):
                    assert isinstance(item.key, int)
                    # Only Command 9 has a status and a classification.
                    if slot.status is None and (before := kept.slots.get(item.key)):
                        slot = slot._replace(status=before.status, classification=before.classification)
                    kept.slots[item.key] = slot
        elif item := plan.item(Block(frame.command)) or plan.item(Block(frame.command, frame.data[:1])):
            assert isinstance(item.key, Block)
            if not any(map(_is_clock, item.points)):
                kept.records[item.key] = frame.data

    def answer(self, device: Device, command: int, data: bytes) -> bytes | None:
        """The data of the reply, or None if the device has to be asked."""
        if not device.life.is_verified:
            return None
        if command == 0:
            return device.identity.raw if device.identity else None
        if command in commands.VARIABLE_COMMANDS:
            return self._variables(device, command, data)
        block = Block(command, b"" if command == ADDITIONAL_STATUS.command else data)
        return self._of(device).records.get(block) if _is_fresh(device, block) else None

    def _of(self, device: Device) -> _Kept:
        kept = self._kept.get(device)
        if kept is None or kept.session != device.life.session:
            kept = self._kept[device] = _Kept(device.life.session)
        return kept

    def _slots(self, device: Device, codes: bytes | list[int]) -> list[Slot] | None:
        kept, slots = self._of(device).slots, []
        for code in codes:
            item = device.plan.item(code)
            slot = kept.get(item.key) if item and isinstance(item.key, int) else None
            if slot is None or not _is_fresh(device, code):
                return None
            slots.append(slot._replace(code=code))
        return slots

    def _variables(self, device: Device, command: int, data: bytes) -> bytes | None:
        if command in (9, 33):
            return self._by_code(device, command, data)
        codes = {1: [PV], 2: [LOOP_CURRENT, PERCENT_OF_RANGE], 3: [LOOP_CURRENT, *DYNAMIC]}[command]
        # Command 3 ends with the last dynamic variable that the device has.
        while command == 3 and len(codes) > 2 and _is_absent(device, codes[-1]):
            codes.pop()
        if (slots := self._slots(device, codes)) is None:
            return None
        return b"".join(bytes((slot.unit,)) * (slot.code >= PV) + slot.raw for slot in slots)

    def _by_code(self, device: Device, command: int, codes: bytes) -> bytes | None:
        plan = device.plan
        is_usual = command == plan.schedule.variable_command and 0 < len(codes) <= plan.slots
        if not (is_usual and all(map(plan.is_in_slots, codes)) and (slots := self._slots(device, codes))):
            return None
        if command == 33:
            return b"".join(bytes((slot.code, slot.unit)) + slot.raw for slot in slots)
        if any(slot.status is None for slot in slots):
            return None
        listed = b"".join(bytes((s.code, s.classification, s.unit, *s.raw, s.status or 0)) for s in slots)
        return bytes((int(device.points["status/extended"].value or 0),)) + listed + self._stamp(device, codes[0])

    def _stamp(self, device: Device, code: int) -> bytes:
        """The device's own clock as it was when that variable was read, so that a host sees a reading's age."""
        if (clock := self._of(device).clock) is None:
            return b""
        stamp, at = clock
        ticks = round((device.plan.read_at(code) - at) * TICKS_PER_SECOND)
        return ((stamp + ticks) % _TICKS_A_DAY if stamp else 0).to_bytes(4)


def _is_clock(point: Point) -> bool:
    """The table says when it was read, and a reply could not."""
    return point.type in _TIMES and point.role is not None and not point.setting


def _is_fresh(device: Device, key: Key) -> bool:
    if (item := device.plan.item(key)) is None or device.plan.read_at(key) <= device.changes.last_change(item.key):
        return False
    if device.plan.is_overdue(key, device.loop.now()):
        return False
    return not any(device.points.reading(point).quality in (*_NOT_FRESH, *_FAILED) for point in item.points[:4])


def _is_absent(device: Device, code: int) -> bool:
    item = device.plan.item(code)
    return item is None or device.points.reading(item.points[0]).quality is Status.BadNotSupported
