"""The history of events: whatever passes the hub is kept, and ReadEventDetails reads it through a client's filter."""

import asyncio
import contextlib
from collections import deque

from bridge.core.records.event_log import ROWS_AT_ONCE, Entry, EventLog
from bridge.core.records.history import History
from bridge.core.records.store import StoreError
from bridge.opcua.decoding import Reader
from bridge.opcua.encoding import Attribute, Code, Fault, Ids
from bridge.opcua.model.address_space import DeviceNode
from bridge.opcua.model.event_records import pack, unpack
from bridge.opcua.model.events import Event
from bridge.opcua.model.journal_events import JOURNAL_EVENT
from bridge.opcua.model.nodes import EVENT_HISTORY
from bridge.opcua.model.standard import subtypes
from bridge.opcua.pace import Pace
from bridge.opcua.services.event_filter import EventFilter
from bridge.opcua.services.history.query import END, Query, Resume, Span
from bridge.profiles.model import Role

MAX_PENDING = 10_000
"""Of each share."""
SHARES = "plant", "audit", "journal"
"""Anybody who can reach the server can cause audit events, and a device fills its logs. Neither may push alarms out."""


def _microseconds(event: Event) -> int:
    return round(event.time * 1e6)


def _share_of(event: Event) -> str:
    return "journal" if event.type == JOURNAL_EVENT else SHARES[event.type in subtypes(Ids.AuditEventType)]


class EventHistory:
    def __init__(self, log: EventLog, samples: History, flush_seconds: float, pace: Pace) -> None:
        """Events are kept as long as `samples` are."""
        self.log = log
        self.recorded = 0
        self.dropped = 0
        self._samples = samples
        self._flush_seconds = flush_seconds
        self._pace = pace
        self._pending: dict[str, deque[Event]] = {share: deque() for share in SHARES}
        self._full = asyncio.Event()
        self._flushing = asyncio.Lock()

    def record(self, event: Event) -> None:
        pending = self._pending[_share_of(event)]
        if len(pending) < MAX_PENDING:
            pending.append(event)
            if len(pending) == MAX_PENDING // 10:
                self._full.set()
            return
        self.dropped += 1
        if pending[-1].type != Ids.EventQueueOverflowEventType:
            pending.append(
                Event(Ids.EventQueueOverflowEventType, "", "Events were lost: the disk did not take them", 500)
            )

    async def run(self) -> None:
        """Writes a batch at every interval, until cancelled."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._full.wait(), self._flush_seconds)
            self._full.clear()
            await self.flush()
            with contextlib.suppress(StoreError):
                await self.log.remove_before(self._samples.oldest_kept)

    async def flush(self) -> bool:
        """False if the disk does not take all. The rest then waits for the next time."""
        # Shielded, because a batch that was written but not struck off would be written twice.
        return await asyncio.shield(self._write())

    async def _write(self) -> bool:
        async with self._flushing:
            left = {share: len(pending) for share, pending in self._pending.items()}
            while any(left.values()):
                taken = {share: min(count, ROWS_AT_ONCE // len(SHARES)) for share, count in left.items()}
                batch = [(share, self._pending[share][index]) for share in SHARES for index in range(taken[share])]
                entries = [
                    Entry(_microseconds(e), e.device, share, pack(e)) async for share, e in self._pace.over(batch)
                ]
                try:
                    await self.log.append(entries)
                except StoreError:
                    return False
                for share, _ in batch:
                    self._pending[share].popleft()
                    left[share] -= 1
                self.recorded += len(batch)
        return True

    async def settle(self, low: int, high: int) -> None:
        """Sees to it that the log has all the events so far between these times. Raises StoreError."""
        if await self.flush():
            return
        for pending in self._pending.values():
            if pending and _microseconds(pending[0]) <= high and low <= _microseconds(pending[-1]):
                raise StoreError("events of that time are waiting for the disk")


class EventRead:
    def __init__(self, history: EventHistory | None, body: Reader, has_modified_flag: bool) -> None:
        self._history = history
        count, start, end = body.uint32(), body.microseconds(), body.microseconds()
        self._span = Span.of(start, end, count)
        details = body.rest()
        self._filter = EventFilter(details)
        if self._filter.status:
            raise Fault(self._filter.status)
        if has_modified_flag and details[-1]:
            raise Fault(Code.BadHistoryOperationUnsupported)

    async def read(self, query: Query) -> bytes:
        history, span, node = self._history, self._span, query.node
        if not (history and (node.read(Attribute.EventNotifier, Role.VIEWER).value or 0) & EVENT_HISTORY):
            raise Fault(Code.BadHistoryOperationUnsupported)
        asked, backwards = ("events", span.step), span.step < 0
        at, entry, wanted = query.resume(asked) or Resume(span.first, END * backwards, span.total)
        most = min(query.most, span.page or query.most, wanted or query.most)
        device, room = node.device.name if isinstance(node, DeviceNode) else "", query.room
        await history.settle(*sorted((at, span.last)))
        found: list[bytes] = []
        while rows := await history.log.read(device, (at, entry), span.last, backwards):
            for (at, entry), body in rows:
                await query.pause()
                event = unpack(body, at / 1e6)
                if event is None or not self._filter.passes(event):
                    continue
                fields = self._filter.select(event)
                room -= len(fields)
                if len(found) == most or (found and room < 0):
                    rest = Resume(at, entry, max(wanted - len(found), 0)) if wanted != len(found) else None
                    return query.result(Ids.HistoryEvent_Encoding_DefaultBinary, found, asked, rest)
                found.append(fields)
            entry += span.step
        return query.result(Ids.HistoryEvent_Encoding_DefaultBinary, found, asked, None)
