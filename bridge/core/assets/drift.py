"""How a device's settings differ from the set that has been approved for it."""

from collections.abc import Iterable
from pathlib import Path

from bridge.core.assets.settings_watch import settings_of
from bridge.core.documents.parameter_set import Entry, ParameterSet, is_same, other_profile
from bridge.core.documents.set_files import load_set
from bridge.core.records.journal.entries import Record
from bridge.profiles.layout import Layout
from bridge.profiles.library import Library
from bridge.profiles.model import Point
from bridge.toml_input import InputError

Approved = ParameterSet | InputError
"""A set, or why its file cannot be used."""


def load_approved(files: Iterable[Path], library: Library) -> dict[Path, Approved]:
    def load(file: Path) -> Approved:
        try:
            if file.exists() and not file.is_file():
                raise InputError([f"{file}: not a regular file"])  # a pipe would keep us waiting for ever
            saved = load_set(file, library)
        except OSError as error:
            return InputError([f"{file}: cannot be read: {error.strerror}"])
        except InputError as error:
            return error
        known = (saved.layout.by_path[path] for path, entry in saved.entries.items() if entry.value is not None)
        if not any(point.setting for point in known):
            return InputError([f"{file}: it holds no setting"])
        return saved

    return {file: load(file) for file in dict.fromkeys(files)}


class Drift:
    def __init__(self, approved: ParameterSet, record: Record, layout: Layout) -> None:
        """Raises ValueError if the set is for another kind of device."""
        if why := other_profile(approved.layout.profile, layout.profile):
            raise ValueError(why)
        if approved.identity("device_type") not in (None, record.identity.get("identity/device_type")):
            raise ValueError("it is from another type of device")
        # The set of another device says nothing of this one's tag, serial numbers or calibration.
        is_own = approved.identity("long_address") in (None, record.long_address)
        wanted = ((point, approved.entries.get(point.path)) for point in settings_of(layout) if is_own or point.restore)
        self._record = record
        self.wanted = {point: entry for point, entry in wanted if entry and entry.value is not None}
        self.bits = sum(settings_of(layout)[point] for point in self.wanted)
        self.differing: dict[Point, None] = {}
        self.take(self.wanted)

    def held(self, point: Point) -> Entry:
        return Entry(self._record.values[point.path], self._record.units.get(point.path, point.unit))

    def take(self, points: Iterable[Point]) -> None:
        for point in points:
            wanted = self.wanted.get(point)
            if wanted and point.path in self._record.values and not _agrees(self.held(point), wanted):
                self.differing[point] = None
            else:
                self.differing.pop(point, None)


def _agrees(held: Entry, wanted: Entry) -> bool:
    """A unit that one of them does not know is no difference."""
    return is_same(held, wanted if held.unit and wanted.unit else Entry(wanted.value, held.unit))
