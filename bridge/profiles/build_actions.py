"""Turns the rows of a profile into actions and uploads."""

from collections.abc import Iterable, Mapping

from bridge.profiles import codecs, schema
from bridge.profiles.build_points import bit_rows, check_read, spec_of
from bridge.profiles.checking import NOW, coerce
from bridge.profiles.codecs import WHOLE_NUMBERS, Value, ValueType
from bridge.profiles.model import Action, Argument, Axis, Condition, Field, Log, Point, Read, Role, Series, Step, Upload
from bridge.profiles.source import Source, look_up

INDEX = "index"
LIMIT = "limit"
_MAX_DATA = 253


def readable(points: Mapping[str, Point], path: str) -> Point:
    point = look_up(points, path, "point")
    if not point.readable:
        raise ValueError(f"{path} is write-only, so it cannot be read here")
    return point


def build_actions(
    source: Source, points: Mapping[str, Point], conditions: Mapping[str, Condition]
) -> dict[str, Action]:
    actions = {}
    for key, entry in source.actions.items():
        with source.at(entry.file, *entry.place):
            row = entry.row
            arguments = {name: _argument(source, name, argument, points) for name, argument in row.args.items()}
            if isinstance(row, schema.UploadRow):
                actions[key] = _upload(source, key, row, arguments)
                continue
            if row.role is Role.VIEWER:
                raise ValueError("an action changes the device, and a viewer only reads; choose another role")
            actions[key] = Action(
                key=key,
                name=row.name,
                role=row.role,
                arguments=tuple(arguments.values()),
                require=tuple(look_up(conditions, name, "condition") for name in row.require),
                steps=tuple(_step(step, arguments, points, conditions) for step in row.steps),
                returns=tuple(readable(points, path).path for path in row.returns),
                urgent=row.urgent,
                cancels=row.cancels,
            )
    return actions


def _argument(source: Source, key: str, row: schema.ArgumentRow, points: Mapping[str, Point]) -> Argument:
    if key in ("id", "expires", INDEX, LIMIT):
        raise ValueError(f'an argument cannot be called "{key}"; choose another name')
    if row.like:
        like = look_up(points, row.like, "point")
        if like.secret:
            raise ValueError(f"{row.like} is a secret, and arguments go into the audit trail")
        if extra := row.model_fields_set - {"like", "name", "default"}:
            raise ValueError(f'{key}: "like" gives the type and limits, so remove "{min(extra)}"')
        spec = {
            name: getattr(like, name) for name in ("name", "type", "codec", "unit", "minimum", "maximum", "options")
        }
    else:
        spec = spec_of(source, row)
    spec["name"] = row.name or spec["name"] or key
    default = None if row.default is None else _constant(Argument(**spec, key=key), row.default)
    return Argument(**spec, key=key, default=default)


def _constant(spec: Argument | Point, value: object) -> Value:
    """NOW is checked when it is used: a box that boots in 1970 must still load its profiles."""
    is_moment = spec.type in (ValueType.DATE, ValueType.TIME, ValueType.DATETIME)
    return NOW if is_moment and value == NOW else coerce(spec, value)


def _step(
    row: schema.StepRow,
    arguments: Mapping[str, Argument],
    points: Mapping[str, Point],
    conditions: Mapping[str, Condition],
) -> Step:
    if sum(bool(kind) for kind in (row.set, row.send, row.wait, row.pause)) != 1:
        raise ValueError('a step has one of "set", "send", "wait" and "pause"')
    values: dict[str, Value] = {}
    for path, value in (row.set or {}).items():
        point = look_up(points, path, "point")
        if not point.writable:
            raise ValueError(f'{path} has no "role", so it cannot be set')
        if point.secret:
            raise ValueError(f"{path} is a secret, and neither a profile nor an argument may hold one")
        if isinstance(value, str) and value.startswith("$") and value != NOW:
            argument = look_up(arguments, value[1:].lower(), "argument")
            if _kind(argument.type) != _kind(point.type):
                raise ValueError(f"the argument {argument.key} is a {argument.type}, and {path} a {point.type}")
            value = "$" + argument.key
        else:
            value = _constant(point, value)
        values[path] = value
    return Step(
        set=values,
        send=(row.send.command, _sent(row.send, arguments)) if row.send else None,
        when=tuple(look_up(conditions, name, "condition") for name in row.when),
        wait=look_up(conditions, row.wait, "condition") if row.wait else None,
        timeout=row.timeout,
        pause=row.pause or 0.0,
        skip_same=row.skip_same,
        always=row.always,
    )


def _sent(row: schema.Send, arguments: Mapping[str, Argument]) -> tuple[int | str, ...]:
    selector = schema.Selector.model_construct(command=row.command, request=row.data)
    return _request(selector, {key: argument.codec for key, argument in arguments.items()})


def _kind(kind: ValueType) -> ValueType:
    return ValueType.FLOAT if kind in WHOLE_NUMBERS else kind


def _upload(source: Source, key: str, row: schema.UploadRow, arguments: dict[str, Argument]) -> Action:
    if not (row.header or row.series or row.log) or (row.series and row.log):
        raise ValueError('an upload has a "header", with "series" or a "log" but not both')
    if any(argument.default == NOW for argument in arguments.values()):
        raise ValueError(f'the argument of an upload cannot default to "{NOW}"')
    names = {name: argument.codec for name, argument in arguments.items()}
    header = tuple(_read(source, read, names) for read in row.header)
    heading = _fields(header)
    log = None
    if row.log:
        index = codecs.integer(row.log.index_type)
        if row.log.first + row.log.max > 1 << 8 * index.size:
            raise ValueError(f'the last index does not fit in "index_type", which is {row.log.index_type}')
        reads = tuple(_read(source, read, names | {INDEX: index}) for read in row.log.reads)
        if INDEX in _fields(reads) or not any(INDEX in read.request for read in reads):
            raise ValueError(f'a log has "{INDEX}" in a request, and no field of that name')
        _known(_fields(reads), "field in a record", row.log.present)
        _known(heading, "header field", row.log.count, *(field.unit_field for field in _fields(reads).values()))
        log = Log(row.log.first, row.log.max, index, row.log.count, row.log.present, reads)
        arguments[LIMIT] = Argument(
            key=LIMIT, name="Most records to read", type=ValueType.U16, minimum=1, maximum=log.max, default=log.max
        )
    _known(heading, "header field", row.present, *(field.unit_field for field in heading.values()))
    series = []
    for one in row.series:
        _known(heading, "header field", one.unit_field, one.length, one.x.step_field)
        parts = tuple(_read(source, part, names) for part in one.parts)
        sample = _field(source, one.key, one, 0)
        for part in parts:
            _check_fits(sample, part.offset, part.count)
        axis = Axis(one.x.name, one.x.unit, one.x.start, one.x.step, one.x.step_field)
        series.append(Series(sample, axis, parts, one.length))
    select = Read(row.select.command, _request(row.select, names)) if row.select else None
    check = row.select.check if row.select else None
    check_read(check or 0)
    upload = Upload(header, tuple(series), log, row.present, select, check)
    role = Role.OPERATOR if select else Role.VIEWER
    return Action(key=key, name=row.name, role=role, arguments=tuple(arguments.values()), upload=upload)


def _fields(reads: Iterable[Read]) -> dict[str, Field]:
    return {field.key: field for read in reads for field in read.fields}


def _known(fields: Mapping[str, Field], what: str, *keys: str | None) -> None:
    for key in filter(None, keys):
        look_up(fields, key, what)


def _request(row: schema.Selector, names: Mapping[str, codecs.Codec | None]) -> tuple[int | str, ...]:
    size = len(row.request)
    for item in row.request:
        if isinstance(item, str):
            codec = look_up(names, item.lower(), "argument")
            if codec is None:
                raise ValueError(f'{item.lower()} is a Boolean, which has no bytes; give it type = "u8"')
            size += codec.size - 1
        elif type(item) is not int or not 0 <= item <= 255:
            raise ValueError("a request lists bytes from 0 to 255 and the names of arguments")
    if size > _MAX_DATA:
        raise ValueError(f"a request has at most {_MAX_DATA} bytes")
    return tuple(item.lower() if isinstance(item, str) else item for item in row.request)


def _read(source: Source, row: schema.ReadRow | schema.SamplesRow, names: Mapping[str, codecs.Codec | None]) -> Read:
    check_read(row.command)
    if isinstance(row, schema.SamplesRow):
        return Read(row.command, _request(row, names), offset=row.offset, count=row.count)
    fields = tuple(_field(source, key, field, field.offset) for key, field in row.fields.items())
    for field in fields:
        _check_fits(field, field.offset)
    return Read(row.command, _request(row, names), fields)


def _check_fits(field: Field, offset: int, count: int = 1) -> None:
    if field.codec and offset + count * field.codec.size > _MAX_DATA:
        raise ValueError(f"{field.key}: it reaches past the {_MAX_DATA} bytes of a reply")


def _field(source: Source, key: str, row: schema.FieldRow | schema.SeriesRow, offset: int) -> Field:
    if row.type == "bool":
        raise ValueError(f'{key}: an upload has no Boolean fields; use "bits"')
    bits = {bit.bit: name for name, bit in bit_rows(source, row).items()}
    spec = spec_of(source, row)
    return Field(
        **spec, key=key, offset=offset, bits=bits or None, unit_field=row.unit_field, is_unit=row.type == "unit"
    )
