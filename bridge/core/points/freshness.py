"""When each item of one device is next due, and when it is overdue."""

import itertools
import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

from bridge.core.points.main_value import MainValue
from bridge.core.points.pace import Demand, Demands, Pace
from bridge.core.points.read_list import DYNAMIC_REPLY_LENGTH, STATUS, Group, Item, Key, Lane, ReadList, dynamic_command
from bridge.hart import commands
from bridge.profiles.model import Block

OVERDUE_PERIODS = 2.5
OVERDUE_AT_LEAST = 5.0
_DELAYS_IN_A_ROUND = 4
"""How many delayed responses may lie between two readings of one item."""
_DELAY_MEMORY = 3600.0
_MAIN_GRACE = 1.7
"""A main value's life is counted in this many of its usual periods, since active neighbours take some of its turns."""
_AT_ONCE = -2e9
_NEVER_READ = -1e9
_EARLY, _EARLY_IN_A_SWEEP = 0.25, 0.7
"""In periods: how long before its time a variable may take a spare slot. In a sweep, each request saved counts."""
_BURST_GRACE = 1.25
"""In periods. What somebody else keeps fresh is left to them this long, which is still well before it is overdue."""


@dataclass(frozen=True, slots=True)
class Poll:
    command: int
    data: bytes
    reply_length: int
    keys: tuple[Key, ...]

    @property
    def echo(self) -> bytes:
        return b"" if self.command in (9, 33) else self.data


class Freshness:
    """Times are kept in arrays beside the shared schedule, since a plant has a hundred thousand items."""

    def __init__(self, schedule: ReadList, pace: Pace, before: "Freshness | None" = None) -> None:
        self.schedule = schedule
        self.slots: int = min(schedule.slots, before.slots) if before else schedule.slots
        self.dynamic_in_slots: bool = schedule.dynamic_in_slots and (before is None or before.dynamic_in_slots)
        self.alone: set[Key] = before.alone if before else set()
        """Variables that were part of a refused request, and are asked for one by one until they are cleared."""
        self._pace = pace
        self._delay: tuple[float, float] = before._delay if before else (0.0, -math.inf)
        count = len(schedule.items)
        self._due = array("d", (_NEVER_READ + index for index in range(count)))
        self._read_at = array("d", [-math.inf]) * count
        self._overdue_at = array("d", [math.inf]) * count
        self._next_overdue = -math.inf
        self._unpolled: set[int] = set()
        """Items that cost the line nothing just now: others keep them fresh, or the device lacks them."""
        self._firsts: list[int | None] = [None] * len(schedule.groups)
        self._groups: tuple[tuple[Group, float], ...] | None = None
        self.main = MainValue(schedule.main, pace) if schedule.main else None
        self._main_index = schedule.index[schedule.main.keys[0]] if schedule.main else -1
        self._with_main = {schedule.index[key] for key in (*schedule.main.keys, STATUS)} if schedule.main else set()
        if before:
            self._inherit(before)

    def _inherit(self, before: "Freshness") -> None:
        for index, item in enumerate(self.schedule.items):
            old = before.schedule.index.get(item.key)
            if old is not None:
                self._read_at[index], self._overdue_at[index] = before._read_at[old], before._overdue_at[old]
                known = before.schedule.items[old].points
                if known == item.points or {point.path for point in known} >= {point.path for point in item.points}:
                    self._due[index] = before._due[old]

    def item(self, key: Key) -> Item | None:
        index = self._index(key)
        return None if index is None else self.schedule.items[index]

    def read_at(self, key: Key) -> float:
        index = self._index(key)
        return -math.inf if index is None else self._read_at[index]

    def is_overdue(self, key: Key, now: float) -> bool:
        """Also if it has never been read."""
        index = self._index(key)
        return index is None or not now < self._overdue_at[index] < math.inf

    def period(self, of: Item | Group) -> float:
        """As it has grown."""
        return of.period * (self._pace.user_stretch if of.is_set else self._pace.default_stretch)

    def seconds_for(self, group: Group) -> float:
        """Of the line, to read all of it once."""
        demand = self.schedule.demands[self.schedule.group_of[group.start]]
        return demand.load(self._pace.character_time, self._pace.overhead) * group.period

    def delay(self, now: float) -> float:
        """The longest that a read has lately taken as a delayed response."""
        seconds, until = self._delay
        return seconds if now < until else 0.0

    def was_delayed(self, seconds: float, now: float) -> None:
        if seconds >= self.delay(now) / 2:
            self._delay = max(seconds, self.delay(now)), now + _DELAY_MEMORY

    def refreshed(self, key: Key, now: float, overheard: bool = False, still_due: bool = False) -> None:
        if (index := self._index(key)) is None:
            return
        item = self.schedule.items[index]
        asked, period = item.period, self.period(item)
        self._read_at[index] = now
        if self.main and index == self._main_index:
            self.main.turn_at = math.inf if overheard and not still_due else now
        expected = period if overheard else self._expected(index)
        life = max(OVERDUE_PERIODS * expected, OVERDUE_AT_LEAST, expected + _DELAYS_IN_A_ROUND * self.delay(now))
        self._overdue_at[index] = overdue = now + life
        self._next_overdue = min(self._next_overdue, overdue)
        if not still_due:
            self._set_due(index, now + max(period, asked * _BURST_GRACE if overheard else 0))
        if overheard and not still_due:
            self._unpolled.add(index)
        else:
            self._unpolled.discard(index)

    def postpone(self, key: Key, until: float, lacking: bool = False) -> None:
        if (index := self._index(key)) is not None:
            self._set_due(index, until)
            if self.main and index == self._main_index:
                self.main.turn_at = math.inf
            if lacking:
                self._unpolled.add(index)

    def hasten(self, key: Key, when: float = _AT_ONCE) -> None:
        """Makes an item due by `when`; by default, ahead of all in its lane."""
        if (index := self._index(key)) is not None and when < self._due[index] < math.inf:
            self._set_due(index, when)

    def read_again(self, now: float) -> None:
        """Makes all that is not fast due: the routine items first, as at the start."""
        for index, item in enumerate(self.schedule.items):
            if item.lane is not Lane.FAST and now < self._due[index] < math.inf:
                self._set_due(index, now - (self.period(item) if item.lane is Lane.ROUTINE else 0))

    def grow(self) -> None:
        """The periods have grown, as when more devices come online. That holds for what was read before, too."""
        for index, limit in enumerate(self._overdue_at):
            if limit < math.inf:
                self._overdue_at[index] = max(limit, self._read_at[index] + OVERDUE_PERIODS * self._expected(index))

    def _expected(self, index: int) -> float:
        period = self.period(self.schedule.items[index])
        return min(period, _MAIN_GRACE * self.main.usual_period()) if self.main and index in self._with_main else period

    def newly_overdue(self, now: float) -> list[Item]:
        if now < self._next_overdue:
            return []
        self._next_overdue = min(self._overdue_at)
        if now < self._next_overdue:
            return []
        late = [index for index, moment in enumerate(self._overdue_at) if moment <= now]
        for index in late:
            self._overdue_at[index] = math.inf
        return [self.schedule.items[index] for index in late]

    def groups(self) -> tuple[tuple[Group, float], ...]:
        """Each group that is polled, with the time its next reading should have arrived by."""
        if self._groups is None:
            polled = (group for group in self.schedule.groups if group.lane is not Lane.UNPOLLED)
            self._groups = tuple((group, self._due[self._first(group)]) for group in polled)
        return self._groups

    def nearly_overdue(self, now: float, part: float) -> tuple[float, Group, Key] | None:
        """Of the due items that have only `part` of their life left, the first to be overdue, and when."""
        found = None
        for group, due in self.groups():
            if due <= now:
                limits = self._overdue_at[group.start : group.stop]
                limit = min(limits)
                index = group.start + limits.index(limit)
                soon = limit - now < part * (limit - self._read_at[index]) and self._due[index] <= now
                if soon and limit < (found[0] if found else math.inf):
                    found = limit, group, self.schedule.items[index].key
        return found

    def is_left_to_others(self, group: Group) -> bool:
        return self._first(group) in self._unpolled

    def demand(self) -> Demands:
        schedule, demands = self.schedule, []
        for group, usual in zip(schedule.groups, schedule.demands, strict=True):
            if self.slots == schedule.slots and not any(group.start <= i < group.stop for i in self._unpolled):
                demands.append(usual)
            else:
                items = (schedule.items[i] for i in range(group.start, group.stop) if i not in self._unpolled)
                demands.append(schedule.demand(group, items, self.slots))
        return schedule.total(demands, self.main.demand() if self.main else Demand())

    def read_fast_points(self, now: float) -> None:
        """Something says that they have changed, so those that have not just come are due at once."""
        for index, item in enumerate(self.schedule.items):
            if item.eager and self._read_at[index] < now and index not in self._unpolled:
                self.hasten(item.key, now - self.period(item))

    def next_poll(self, group: Group, now: float, key: Key | None = None, is_spare: bool = False) -> Poll:
        """The request for `key`, or else the group's most overdue item, with its spare slots put to use."""
        if group.eager and self.main:
            wanted = self.main.take_turn(now, self._due[self._first(group)], is_spare) if key is None else ()
            if short := self._short_poll(self.main, wanted, now):
                return short
            self.main.all_were_read()
        key = self.schedule.items[self._first(group)].key if key is None else key
        if not self.is_in_slots(key) or key in self.alone:
            return self.poll_of([key])
        return self.poll_of([key, *itertools.islice(self._companions(group, key, now), self.slots - 1)])

    def _short_poll(self, main: MainValue, wanted: tuple[Key, ...], now: float) -> Poll | None:
        keys = [key for key in wanted if self.schedule.index[key] not in self._unpolled][: self.slots]
        if not keys or self.alone.intersection(keys):
            return None
        if main.reads.is_pv and len(keys) == 1 and now < main.status_good_until:
            return Poll(1, b"", DYNAMIC_REPLY_LENGTH[1], tuple(keys))
        return self.poll_of(keys) if all(map(self.is_in_slots, keys)) else None

    def poll_of(self, keys: list[Key]) -> Poll:
        """The request for one item, or for several variables that travel in slots."""
        key = keys[0]
        if isinstance(key, Block):
            item = self.item(key)
            return Poll(key.command, key.request, item.reply_length if item else 0, (key,))
        if not self.is_in_slots(key):
            command = dynamic_command(key)
            return Poll(command, b"", DYNAMIC_REPLY_LENGTH[command], (key,))
        command, codes = self.schedule.variable_command, bytes(key for key in keys if isinstance(key, int))
        return Poll(command, codes, commands.variables_reply_length(command, len(codes)), tuple(keys))

    def is_in_slots(self, key: Key) -> bool:
        return isinstance(key, int) and (key < commands.PERCENT_OF_RANGE or self.dynamic_in_slots)

    def fast_variables(self, due_by: float) -> list[Key]:
        items = enumerate(self.schedule.items)
        due = (item.key for index, item in items if item.lane is Lane.FAST and self._due[index] <= due_by)
        main = self.main.reads.keys if self.main and self.main.turn_at + self.main.usual_period() <= due_by else ()
        return [key for key in dict.fromkeys((*main, *due)) if self._can_share(key)]

    def _companions(self, lead: Group, key: Key, now: float) -> Iterator[Key]:
        """A slot costs 9 characters and a request of its own 44, so variables that are nearly due come along."""
        found: list[tuple[bool, float, int]] = []
        sweeping = any(group.lane is Lane.BACKGROUND and due <= now for group, due in self.groups())
        for group, earliest in self.groups():
            period = self.period(group)
            if group.lane is Lane.FAST:
                # The fast variables of a group stay together: read piecemeal, they would take more requests.
                horizon = now + period if group is lead else -math.inf
            else:
                horizon = now + period * (_EARLY_IN_A_SWEEP if sweeping else _EARLY)
            if earliest <= horizon and group.has_variables:
                found += [
                    (group is not lead, (self._due[index] - now) / period, index)
                    for index in range(group.start, group.stop)
                    if self._due[index] <= (now if index in self._unpolled else horizon)
                ]
        keys = (self.schedule.items[index].key for _, _, index in sorted(found))
        return (other for other in keys if other != key and self._can_share(other))

    def _can_share(self, key: Key) -> bool:
        return self.is_in_slots(key) and key not in self.alone

    def _first(self, group: Group) -> int:
        """The index of the item that is due first."""
        number = self.schedule.group_of[group.start]
        first = self._firsts[number]
        if first is None:
            times = self._due[group.start : group.stop]
            first = self._firsts[number] = group.start + times.index(min(times))
        return first

    def _index(self, key: Key) -> int | None:
        return self.schedule.index.get(self.schedule.aliases.get(key, key) if isinstance(key, int) else key)

    def _set_due(self, index: int, when: float) -> None:
        self._due[index] = when
        self._firsts[self.schedule.group_of[index]] = self._groups = None
