"""The reads and writes that a profile describes as data: parameter families and device variables."""

import math

from bridge.hart import values
from bridge.profiles.codecs import Value, ValueType
from bridge.profiles.model import Block, Point, Role
from bridge.sim.devices.replies import Refused, WriteErrors, select, take
from bridge.sim.devices.state import DeviceState
from bridge.sim.devices.template import first_value, splice, value_in
from bridge.sim.devices.universal import discarded

_INVALID_WRITE_CODE, _INVALID_INDEX, _INVALID_UNIT, _NOT_ALLOWED = 10, 17, 18, 19


def read_parameter(command: int, device: DeviceState, data: bytes) -> bytes:
    block = Block(command, take(data, device.template.request_sizes[command]))
    select(block in device.records)
    return device.records[block]


def write_parameter(command: int, device: DeviceState, data: bytes) -> bytes:
    errors, read = device.parameter_errors, device.template.reads_of[command]
    block = Block(read, take(data, device.template.request_sizes[read]))
    if block not in device.template.blocks:
        raise Refused(errors.unknown_code)
    points = [point for point in device.template.blocks[block] if point.write]
    if not points or points[0].write is None:
        raise Refused(errors.read_only)
    start, end = points[0].write.span
    old = device.records[block]
    asked = splice(old, start, take(data, end - start))
    record = old
    for point in points:
        select(point.unit_offset is None or asked[point.unit_offset] == old[point.unit_offset])
        raw = asked[point.offset : point.end]
        record = splice(record, point.offset, raw)
    touched = [point for point in points if value_in(asked, point) != value_in(old, point)] or points
    if all(_is_kept(device, point, value_in(asked, point), errors) for point in touched) and not discarded(device):
        device.put_record(block, record)
        for point in touched:
            _written(device, point, value_in(asked, point))
    return asked


def write_variable(device: DeviceState, data: bytes) -> bytes:
    """A device-specific command that takes the code and four bytes."""
    request = take(data, 5)
    point = device.template.variables.get(request[0])
    if point is None and not math.isnan(device.variable(request[0])):
        raise Refused(device.variable_errors.read_only)
    if point is None:
        raise Refused(device.variable_errors.unknown_code)
    if point.write is None:
        raise Refused(device.variable_errors.read_only)
    _set_variable(device, point, request[0], request[1:])
    return request


def write_device_variable(device: DeviceState, data: bytes) -> bytes:
    """Command 79."""
    request = take(data, 8)
    code, write_code, unit = request[:3]
    point = device.template.variables.get(code)
    if point is None or point.write is None:
        raise Refused(_INVALID_INDEX if math.isnan(device.variable(code)) else _NOT_ALLOWED)
    if write_code > 1:
        raise Refused(_INVALID_WRITE_CODE)
    if unit != device.unit(code):
        raise Refused(_INVALID_UNIT)
    _set_variable(device, point, code, request[3:7])
    return request


def _set_variable(device: DeviceState, point: Point, code: int, raw: bytes) -> None:
    signed = point.type in (ValueType.S8, ValueType.S16, ValueType.S32)
    value: float = int.from_bytes(raw, signed=signed) if device.is_integer(point) else values.decode_float(raw)
    if point.type is not ValueType.FLOAT:
        if not float(value).is_integer():
            raise Refused(device.variable_errors.illegal)
        value = int(value)
    if _is_kept(device, point, value, device.variable_errors) and not discarded(device):
        device.put_variable(code, value)
        _written(device, point, value)


def _is_kept(device: DeviceState, point: Point, value: Value, errors: WriteErrors) -> bool:
    error = _error(point, value, errors)
    if error:
        raise Refused(error)
    return error is None and device.may_write(point, value)


def _error(point: Point, value: Value, errors: WriteErrors) -> int | None:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return errors.illegal
    if _is_above(value, point.maximum):
        return errors.too_large
    if _is_above(point.minimum, value):
        return errors.too_small
    if point.options and value not in point.options:
        return errors.too_large if _is_above(value, max(point.options)) else errors.illegal
    return None


def _is_above(one: Value, other: Value) -> bool:
    if isinstance(one, str) and isinstance(other, str):
        return one[: len(other)] > other[: len(one)]
    return isinstance(one, int | float) and isinstance(other, int | float) and one > other


def _written(device: DeviceState, point: Point, value: Value) -> None:
    login = device.profile.login
    if login and point.path == login.password:
        user = int(device.get(device.template.points[login.user]) or 0)
        device.user_level = user if device.passwords.get(user) == value else 0
        device.store(point, first_value(point))
    elif not (point.once or point.role is Role.OPERATOR or (login and point.path == login.user)):
        device.note_change()
