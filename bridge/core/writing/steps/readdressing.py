"""Writes what a device is found by, its polling address or its tag, without losing it or disturbing a neighbour."""

from bridge.core.points.quality import Status
from bridge.core.polling.claims import move_advice, moved_to
from bridge.core.polling.device import Device
from bridge.core.polling.identification import identity_in
from bridge.core.polling.pending_request import NoAnswer
from bridge.core.records.known_devices import DeviceMemory
from bridge.core.settings import DeviceSettings
from bridge.core.writing.outcome import Refusal
from bridge.core.writing.steps.command import Command, NotKept, unknown
from bridge.core.writing.steps.point_write import write_value
from bridge.links.base import Failure
from bridge.profiles.codecs import Value
from bridge.profiles.model import Point
from bridge.toml_input import quote

_PROBES = 3
_MODE = "identity/loop_current_mode"


async def write_locator(command: Command, point: Point, value: Value, skip_same: bool) -> None:
    device, memory, settings = command.device, command.device.memory, command.device.settings
    assert point.locates
    address = value if isinstance(value, int) else None
    configured = getattr(settings, point.locates) if address is None else settings.polling_address
    if address is None and configured is None:
        return await write_value(command, point, value, skip_same)
    is_there = address is not None and await _prepare(command, point, address)
    before = memory.moved, memory.polling_address
    old_address, old_mode = _address_of(settings, memory), _mode(device)
    moved = {"from": settings.where, "to": f"{point.locates} = {quote(value)}"}
    # Before the write, since its reply may be lost and the bridge may die.
    memory.keep_place(memory.moved if configured is None else moved, before[1] if address is None else address)
    try:
        await command.remember()
        if not is_there:
            await write_value(command, point, value, skip_same)
            if address is not None and not point.readable:
                await _confirm(command, point, address)
    except Refusal as refusal:
        if isinstance(refusal, NotKept) or not command.has_written:
            memory.keep_place(*before)
        elif configured not in (None, value):
            advice = f"{refusal.message} If it has the new value, {move_advice(settings, moved['to'])}"
            raise Refusal(refusal.status, advice) from None
        raise
    if configured == value:
        memory.keep_place(None, memory.polling_address)
    elif configured is not None:
        command.warnings.append(move_advice(settings, moved["to"]))
    if address is not None and not is_there:
        command.warnings += _current_warnings(device, old_address, address, old_mode)
    return None


async def _prepare(command: Command, point: Point, address: int) -> bool:
    """Whether the device has the address already. Raises Refusal unless that or nobody has it."""
    device = command.device
    if point.readable:
        await command.read([point])
        if command.value(point) == address:
            return True
    if device.loop.settings.is_hart_ip and device.settings.polling_address is None:
        why = "behind a HART-IP gateway the bridge cannot tell whether an address is free. Use the gateway's own tool."
        raise Refusal(Status.BadNotSupported, why)
    _check_neighbours(command, address)
    found = await _who_answers(command, address)
    if found == device.long_address and not point.readable:
        device.changes.gave(point, address)
        return True
    if found not in (None, device.long_address):
        who = f"the device {found.hex().upper()}" if found else "something"
        raise Refusal(Status.BadInvalidState, f"{who} answers at polling address {address}. Choose a free one.")
    _check_neighbours(command, address)  # one may have been given it meanwhile
    return False


def _address_of(settings: DeviceSettings, memory: DeviceMemory) -> int | None:
    if settings.polling_address is None or moved_to(settings, memory):
        return memory.polling_address
    return settings.polling_address


def _check_neighbours(command: Command, address: int) -> None:
    """One that is switched off would not answer."""
    device = command.device
    for other in command.on_loop:
        if other.name != device.name and _address_of(other, device.loop.memory.of(other.name)) == address:
            raise Refusal(Status.BadInvalidState, f"{other.name} has polling address {address}. Choose a free one.")


async def _who_answers(command: Command, address: int) -> bytes | None:
    """A long address; an empty one if there are only garbled replies, as from two devices; None for silence."""
    found = None
    for _ in range(_PROBES):
        try:
            return identity_in(await command.ask_address(address)).long_address
        except NoAnswer as silence:
            command.check()
            found = found if str(silence) == Failure.TIMEOUT.value else b""
    return found


async def _confirm(command: Command, point: Point, address: int) -> None:
    """In place of a read-back, the device must answer there."""
    device = command.device
    device.changes.gave(point, None)
    try:
        with command.tidying():
            found = await _who_answers(command, address)
    except Refusal as refusal:
        raise unknown(f"the device accepted the write, but then: {refusal}") from None
    if found != device.long_address:
        raise unknown(f"the device accepted the write, but does not answer at polling address {address}")
    device.changes.gave(point, address)


def _mode(device: Device) -> Value:
    return device.points.last_read(mode) if (mode := device.layout.all_by_path.get(_MODE)) else None


def _current_warnings(device: Device, old: int | None, new: int, old_mode: Value) -> list[str]:
    if device.layout.shape.hart_revision >= 6:
        mode = "enabled" if _mode(device) else "disabled"
        return [] if _mode(device) == old_mode else [f"the device has {mode} its loop current with it. Check {_MODE}."]
    if new == 0:
        return ["at address 0 the loop current of a HART 5 device follows its PV, which a multidrop loop may not bear."]
    return [] if old else ["at any address but 0 the loop current of a HART 5 device is fixed at 4 mA."]
