"""What is known of a device beside its points and its life cycle, grouped by who needs it."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator

from bridge.core.points.read_list import Key, key_of
from bridge.core.records.journal.entries import Author
from bridge.profiles.codecs import Value
from bridge.profiles.model import Point

_LONGEST_WRITE = 60.0


class Changes:
    """Who has written to the device. A write needs this to know that what it was built on still holds."""

    def __init__(self) -> None:
        self.versions: Counter[Key] = Counter()
        """Rises with each write to a variable or record, whoever sends it."""
        self._written_at: dict[Key, float] = {}
        self._all_changed_at = -math.inf
        self._unsettled: dict[Point, tuple[int, float]] = {}
        self._given: dict[Key, tuple[int, Value]] = {}
        self._authors: dict[Key, tuple[Author, float]] = {}
        self.others_commands: Counter[int] = Counter()
        """By command: how many frames of the other master's transactions have been overheard."""
        self.counter: int | None = None
        """The device's own change counter. HART 5 has only a flag."""
        self.flag_is_set = False
        self.own_writes = 0
        """Writes of ours that may have raised the counter, and call for no sweep."""

    def written(self, key: Key, now: float) -> None:
        self.versions[key] += 1
        self._written_at[key] = now

    def blame(self, key: Key, author: Author, until: float = math.inf) -> None:
        """What the readings of `key` show as changed is this author's doing, up to the first one after `until`."""
        self._authors[key] = author, until

    def absolve(self, key: Key) -> None:
        del self._authors[key]

    def author_of(self, key: Key | None) -> Author | None:
        return self._authors[key][0] if key is not None and key in self._authors else None

    def forget_authors(self, read_at: Callable[[Key], float]) -> None:
        if self._authors:
            self._authors = {key: kept for key, kept in self._authors.items() if read_at(key) <= kept[1]}

    def all_may_have_changed(self, now: float) -> None:
        self._all_changed_at = now
        self._given.clear()

    def sent(self, word: Point, value: int, now: float) -> None:
        self._unsettled[word] = value, now

    def settled(self, word: Point) -> None:
        """The effect of our last write has been seen."""
        self._unsettled.pop(word, None)

    def on_its_way(self, word: Point, now: float) -> int | None:
        """A word that the device may still be at work on, while it shows the old one."""
        value, sent_at = self._unsettled.get(word, (None, -math.inf))
        return value if now - sent_at < _LONGEST_WRITE else None

    def gave(self, point: Point, value: Value) -> None:
        """The device has accepted a value that cannot be read back."""
        if (key := key_of(point)) is not None:
            self._given[key] = self.versions[key], value

    def last_written(self, point: Point) -> Value:
        """That value, unless the device has been written to, restarted or away since."""
        key = key_of(point)
        if key is None or key not in self._given:
            return None
        version, value = self._given[key]
        return value if version == self.versions[key] else None

    def last_change(self, key: Key) -> float:
        """A reading from before this moment proves nothing."""
        return max(self._all_changed_at, self._written_at.get(key, -math.inf))

    def other_master_used(self, command: int) -> None:
        self.others_commands[command] += 1

    def we_wrote(self, writes: int) -> None:
        self.own_writes += writes

    def count_from(self, counter: int | None) -> None:
        """The device has come online."""
        self.counter = counter
        self._given.clear()

    def counter_read(self, counter: int | None) -> bool:
        """Tells whether somebody else has changed the device since the last reading."""
        before, own = self.counter, self.own_writes
        self.counter, self.own_writes = counter, 0
        return counter is not None and before is not None and (counter - before) & 0xFFFF > own

    def flag_raised(self) -> None:
        self.flag_is_set = True

    def take_flag(self) -> bool:
        was_set, self.flag_is_set = self.flag_is_set, False
        return was_set


class Holds:
    """Why the scheduler is to hold back just now."""

    def __init__(self) -> None:
        self.rest_until = 0.0
        """It is busy: no new poll before this."""
        self.kept_until = 0.0
        """Nor any other request but a command's."""
        self.urgent_commands = 0

    def rest(self, until: float) -> None:
        self.rest_until = until

    def keep_for_command(self, until: float) -> None:
        self.rest_until = self.kept_until = until

    def end_rest(self) -> None:
        self.rest_until = 0.0

    @contextlib.contextmanager
    def urgent(self) -> Iterator[None]:
        """A trip is about to have its next request, so the line is kept free for it."""
        self.urgent_commands += 1
        try:
            yield
        finally:
            self.urgent_commands -= 1


class BurstMode:
    """What the device's own frames say of its bursts."""

    def __init__(self) -> None:
        self.is_on = False
        self.command: int | None = None

    def flagged(self, is_on: bool) -> None:
        self.is_on = is_on

    def heard(self, command: int) -> None:
        self.command = command
