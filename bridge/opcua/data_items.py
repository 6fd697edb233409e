"""Monitored items for values. The point table wakes them; nothing is sampled that has not changed."""

import asyncio
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bridge.core.table import DevicePoints, Listener
from bridge.opcua import encoding, limits
from bridge.opcua.browse import Target, read_attribute
from bridge.opcua.decoding import Reader
from bridge.opcua.encoding import BAD, NOTHING, Attribute, Code, Fault, Ids, Kind, Sample
from bridge.opcua.model import eu_range, is_analog
from bridge.opcua.nodes import FixedNode, Node
from bridge.opcua.pace import Pace
from bridge.opcua.space import AddressSpace, DeviceNode, split
from bridge.opcua.subscriptions import Item, Mode, Subscription
from bridge.profiles.layout import Layout
from bridge.profiles.model import Point

_STATUS, _VALUE, _TIMESTAMP = range(3)
_ABSOLUTE, _PERCENT = 1, 2
_OVERFLOW, _SEMANTICS_CHANGED = 0x480, 0x4000
_SHORTEST_POLL, _LONGEST_INTERVAL = 0.25, 3600.0
_UNSEEN = -1


class Parameters(NamedTuple):
    handle: int
    milliseconds: float
    filter: tuple[int, bytes]
    queue_size: int
    discard_oldest: bool


def read_parameters(body: Reader) -> Parameters:
    return Parameters(body.uint32(), body.double(), body.extension(), body.uint32(), body.boolean())


def _analog_point(node: Node | None) -> Point | None:
    point = node.member.point if isinstance(node, DeviceNode) else None
    return point if point and is_analog(point) else None


def _read_filter(given: tuple[int, bytes], node: Node | None, attribute: int) -> tuple[int, int, float]:
    """The trigger, the kind of deadband and its width."""
    if given[0] == 0:
        return _VALUE, 0, 0.0
    if attribute != Attribute.Value or given[0] == Ids.EventFilter_Encoding_DefaultBinary:
        raise Fault(Code.BadFilterNotAllowed)
    if given[0] != Ids.DataChangeFilter_Encoding_DefaultBinary:
        raise Fault(Code.BadMonitoredItemFilterUnsupported)
    body = Reader(given[1])
    trigger, kind, width = body.uint32(), body.uint32(), body.double()
    if trigger > _TIMESTAMP:
        raise Fault(Code.BadMonitoredItemFilterInvalid)
    if kind > _PERCENT or (kind and not 0 <= width <= (100 if kind == _PERCENT else math.inf)):
        raise Fault(Code.BadDeadbandFilterInvalid)
    if kind and (node is None or node.definition.data_type not in [(0, n) for n in range(Kind.SByte, Kind.Double + 1)]):
        raise Fault(Code.BadFilterNotAllowed)
    if kind == _PERCENT:
        point = _analog_point(node)
        if point is None or not isinstance(node, DeviceNode):
            raise Fault(Code.BadFilterNotAllowed)
        # The PV's range may be still to come.
        if len(node.member.depends) == 1 and math.isnan(sum(eu_range(point, node.device))):
            raise Fault(Code.BadDeadbandFilterInvalid)
    return trigger, kind, width


class DataItem(Item):
    __slots__ = (
        "_deadband", "_discard_oldest", "_filter_kind", "_meaning", "_monitor", "_next_sample", "_queue", "_status",
        "_time", "_timer", "_trigger", "_value", "interval", "node", "queue_size", "target", "timestamps",
    )  # fmt: skip

    def __init__(
        self, monitor: "DataMonitor", subscription: Subscription, mode: int, target: Target, node: Node
    ) -> None:
        super().__init__(subscription, mode)
        self.target = target
        self.node: Node | None = node
        self._monitor = monitor
        self._queue: list[Sample] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._next_sample = 0.0
        self._meaning: tuple[str | None, str] | None = None
        _, self._value, _, self._time = NOTHING
        self._status = _UNSEEN

    def configure(self, given: Parameters, timestamps: int, publishing_interval: float) -> None:
        self._trigger, self._filter_kind, self._deadband = _read_filter(given.filter, self.node, self.target[1])
        interval = given.milliseconds / 1000 if given.milliseconds >= 0 else publishing_interval
        self.interval = min(max(interval, _SHORTEST_POLL if self._is_polled else 0.0), _LONGEST_INTERVAL)
        self.handle, self.timestamps, self._discard_oldest = given.handle, timestamps, given.discard_oldest
        self.queue_size = min(max(given.queue_size, 1), limits.DATA_QUEUE)
        while self._queue and len(self._queue) > self.queue_size:
            self._overflow(self._queue)
        self._stop_timer()

    @property
    def _is_polled(self) -> bool:
        """The table does not announce a reading that is merely newer, and nothing announces the server's clock."""
        return self._trigger == _TIMESTAMP or (isinstance(self.node, FixedNode) and callable(self.node.content))

    def sample(self) -> None:
        if self.mode == Mode.DISABLED:
            return
        sample = read_attribute(self.node, self.target, self.subscription.publisher.role)
        if self._timer is None and self._is_polled:
            self._sample_in(self.interval)
        new_meaning = self._has_new_meaning()
        if sample.status == self._status and not new_meaning:
            if not self._differs(sample):
                return
            # With room for one value, the next replaces it anyway.
            if self.queue_size > 1 and (wait := self._next_sample - time.monotonic()) > 0:
                if self._timer is None:
                    self._sample_in(wait)
                return
        # A deadband is measured from the last value reported, so that a slow ramp gets through.
        _, self._value, self._status, self._time = sample
        if self.interval:
            self._next_sample = time.monotonic() + self.interval
        self._push(sample._replace(status=sample.status | _SEMANTICS_CHANGED) if new_meaning else sample)

    def _has_new_meaning(self) -> bool:
        node = self.node
        if not isinstance(node, DeviceNode) or self.target[1] != Attribute.Value:
            return False
        point = node.member.point
        if point is None or not point.device_unit:
            return False
        old, new = self._meaning, (node.device.reading(point).unit, repr(eu_range(point, node.device)))
        self._meaning = new
        return old is not None and old != new and not self._status & BAD

    def _differs(self, sample: Sample) -> bool:
        if self._trigger == _STATUS or sample.status & BAD:
            return False
        if self._filter_kind and isinstance(sample.value, int | float) and isinstance(self._value, int | float):
            return bool(abs(sample.value - self._value) > self._band())
        if self._trigger == _TIMESTAMP and sample.time != self._time:
            return True
        if sample.kind is Kind.ExtensionObject:
            # An unknown end of a range is NaN, which differs from itself.
            return repr(sample.value) != repr(self._value)
        return bool(sample.value != self._value)

    def _band(self) -> float:
        if self._filter_kind == _ABSOLUTE:
            return self._deadband
        point = _analog_point(self.node)
        low, high = eu_range(point, self.node.device) if point and isinstance(self.node, DeviceNode) else (0, 0)
        return self._deadband / 100 * (high - low) if high > low else 0.0

    def _sample_in(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._monitor.sample_soon, self)

    def timer_ended(self) -> None:
        self._stop_timer()
        self._next_sample = 0.0
        self.sample()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _push(self, sample: Sample) -> None:
        if self._queue is None:
            self._queue = [sample]
        else:
            self._queue.append(sample)
            if len(self._queue) > self.queue_size:
                self._overflow(self._queue)
        self.queued()

    def _overflow(self, queue: list[Sample]) -> None:
        lost = queue.pop(0 if self._discard_oldest else -2)
        marks = lost.status & _SEMANTICS_CHANGED | (_OVERFLOW if self.queue_size > 1 else 0)
        if marks:
            at = 0 if self._discard_oldest else -1
            queue[at] = queue[at]._replace(status=queue[at].status | marks)

    @property
    def pending(self) -> bool:
        return self._queue is not None

    def take(self, now: bytes) -> tuple[bytes, int]:
        queue = self._queue or []
        sample = queue.pop(0)
        self._queue = queue or None
        work = (
            1
            if sample.kind is not Kind.ExtensionObject
            else 5 * len(sample.value if type(sample.value) is list else "1")
        )
        return encoding.uint32(self.handle) + encoding.data_value(sample, self.timestamps, now), work

    def set_mode(self, mode: int) -> None:
        self.mode = mode
        self.subscription.ready.pop(self, None)
        if mode == Mode.DISABLED:
            self._queue, self._status = None, _UNSEEN
            self._stop_timer()
        elif mode == Mode.REPORTING and self.pending:
            self.subscription.ready[self] = None
        self.sample()

    def resend(self) -> None:
        if self.mode == Mode.REPORTING and not self.pending:
            self._status = _UNSEEN
            self.sample()

    def role_changed(self) -> None:
        if self.target[1] != Attribute.Value:
            self.sample()

    def close(self) -> None:
        self.set_mode(Mode.DISABLED)
        self._monitor.forget(self)


class DataMonitor(Listener):
    """Finds the items that a change of the table concerns."""

    def __init__(self, space: AddressSpace, pace: Pace) -> None:
        self._space = space
        self._pace = pace
        self._watchers: dict[str, dict[str, dict[DataItem, None]]] = {}
        self._timed_out: list[DataItem] = []

    def _places(self, item: DataItem) -> tuple[str, tuple[str, ...]]:
        """An item that depends on no point is kept under the empty path, to be found when the layout changes."""
        parts = split(item.target[0])
        depends = item.node.member.depends if isinstance(item.node, DeviceNode) else ()
        return (parts[0], depends or ("",)) if parts else ("", ())

    def watch(self, item: DataItem) -> None:
        device, paths = self._places(item)
        for path in paths:
            self._watchers.setdefault(device, {}).setdefault(path, {})[item] = None

    def forget(self, item: DataItem) -> None:
        device, paths = self._places(item)
        for path in paths:
            watchers = self._watchers[device]
            del watchers[path][item]
            if not watchers[path]:
                del watchers[path]
            if not watchers:
                del self._watchers[device]

    def sample_soon(self, item: DataItem) -> None:
        """Thousands of timers can end in one turn of the event loop."""
        self._timed_out.append(item)
        if len(self._timed_out) == 1:
            asyncio.get_running_loop().call_soon(self._sample_timed_out)

    def _sample_timed_out(self) -> None:
        items, self._timed_out = self._timed_out, []
        self._pace.each(items, DataItem.timer_ended)

    def points_changed(self, device: DevicePoints, points: Sequence[Point]) -> None:
        if watchers := self._watchers.get(device.name):
            items = [item for point in points for item in watchers.get(point.path, ())]
            # A reply's worth is sampled at once. A device that falls silent takes all its points along.
            for item in items[:100]:
                item.sample()
            if len(items) > 100:
                self._pace.each(items[100:], DataItem.sample)

    def layout_changed(self, device: DevicePoints, old: Layout | None) -> None:
        self.device_removed(device)

    def device_removed(self, device: DevicePoints) -> None:
        watchers = self._watchers.get(device.name, {})
        items = list({item: None for items in watchers.values() for item in items})
        for item in items:
            # Its point belongs to the old layout, in which nothing can be read any more.
            self.forget(item)
            item.node = None
            self.watch(item)
        self._pace.run(self._bind(items))

    def _bind(self, items: list[DataItem]) -> Iterator[None]:
        """An item whose node has gone says so, and waits for it to come back."""
        for item in items:
            if item.subscription.items.get(item.id) is item:
                self.forget(item)
                item.node = self._space.find(item.target[0])
                self.watch(item)
                item.sample()
                yield
