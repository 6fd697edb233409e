"""What no profile may say: checks across its points and actions, on which the core relies."""

from collections.abc import Iterator, Mapping

from bridge.hart.commands import VARIABLE_COMMANDS
from bridge.profiles import codecs
from bridge.profiles.model import Action, Block, Point, Read
from bridge.profiles.source import Source


def check_points(source: Source, points: Mapping[str, Point]) -> None:
    sharers: dict[Block | int | None, list[Point]] = {}
    for point in points.values():
        sharers.setdefault(point.block or point.variable, []).append(point)
    coded = {key.command for key in sharers if isinstance(key, Block) and key.request}
    folders = {folder for point in points.values() if not point.word for folder in _folders(point.path)}
    for path, entry in source.points.items():
        if path not in points:
            continue
        point = points[path]
        other = next((one for one in sharers[point.block or point.variable] if one is not point), None)
        with source.at(entry.file, *entry.place):
            if other and not point.readable:
                raise ValueError(f"it is never read, so it cannot share its record or variable with {other.path}")
            if other and not point.block and point.codec is not codecs.FLOAT:
                raise ValueError(f"it shares its variable with {other.path}, which only floats can do")
            if point.block and point.block.command in coded and Block(point.block.command) in sharers:
                raise ValueError(f'either all points of Command {point.block.command} have a "code", or none')
            if path in folders:
                raise ValueError(f"other points lie under {path}; choose another name")


def _folders(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def check_commands(source: Source, points: Mapping[str, Point], actions: Mapping[str, Action]) -> None:
    """Reads go to devices that are not writable, again and again, so nothing that acts may be among them."""
    acting = {point.write.command: point.path for point in points.values() if point.write}
    for action in actions.values():
        sent = [step.send[0] for step in action.steps if step.send]
        sent += [action.upload.select.command] if action.upload and action.upload.select else []
        acting |= dict.fromkeys(sent, f"the action {action.key}")

    def refuse_acting(command: int) -> None:
        if command in acting:
            raise ValueError(f"Command {command} changes the device for {acting[command]}, so it cannot be a read")

    for path, entry in source.points.items():
        if entry.family and path in points:
            with source.at(entry.file, *entry.place[:-2], "family", "read"):
                refuse_acting(entry.family.read)
    hidden = [point for point in points.values() if not point.readable and not point.word]
    for key, action in actions.items():
        with source.at(source.actions[key].file, *source.actions[key].place):
            for read in reads_of(action):
                refuse_acting(read.command)
                if found := next((point for point in hidden if _may_return(read, point)), None):
                    raise ValueError(f"Command {read.command} could return {found.path}, which is never read")


def reads_of(action: Action) -> Iterator[Read]:
    if upload := action.upload:
        yield from upload.header
        yield from (part for series in upload.series for part in series.parts)
        yield from upload.log.reads if upload.log else ()
        yield from [Read(upload.check, ())] if upload.check else ()


def _may_return(read: Read, point: Point) -> bool:
    if point.block is None:
        return read.command in VARIABLE_COMMANDS
    codes = zip(read.request, point.block.request, strict=False)
    return read.command == point.block.command and all(isinstance(item, str) or item == code for item, code in codes)
