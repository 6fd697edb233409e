"""The journal's entries on `<device>/events`. They wait in the journal until the broker has accepted them."""

import asyncio
from collections import Counter

from bridge.core.records.journal.entries import Entry
from bridge.core.records.journal.journal import Feed
from bridge.mqtt.broker.acks import Fate
from bridge.mqtt.broker.connection import Connection
from bridge.mqtt.namespace import Namespace
from bridge.mqtt.payloads import to_json
from bridge.mqtt.retries import pause_after
from bridge.mqtt.stream import Steps, Stream

_ESSENTIALS = ("id", "time", "device", "kind", "path", "old", "new")
_CUTS_BY_CHANCE = 2
_FIRST_REST, _LONGEST_REST = 60.0, 21_600.0


class Events:
    def __init__(self, stream: Stream, namespace: Namespace, feed: Feed) -> None:
        self._stream, self._namespace, self._feed = stream, namespace, feed
        self._failures: Counter[str] = Counter()
        self._cuts = 0
        """Connections in a row that have ended with an entry on its way. Some brokers refuse a topic like that."""

    async def run(self, connection: Connection) -> None:
        """Until cancelled. One entry is on its way at a time, so that a refusal spoils no order."""
        buffer = self._stream.settings.buffer
        # After a broker's restart its other clients need a moment to come back.
        await asyncio.sleep(buffer.replay_delay)
        if (suspect := self._cuts - _CUTS_BY_CHANCE) > 0:
            advice = 'allow the topics <device>/events, or set "events = false"'
            connection.complain("has hung up on entries of the journal", advice)
            await asyncio.sleep(min(_FIRST_REST * 4 ** min(suspect - 1, 10), _LONGEST_REST))
        while True:
            for entry in await self._feed.next():
                await self._stream.caught_up()
                if (fate := await self._send(connection, entry)) is not Fate.ACCEPTED:
                    self._failures[entry.device] += 1
                    self._feed.put_off(entry.device, pause_after(self._failures[entry.device], fate))
                    break
                self._failures.pop(entry.device, None)
                await asyncio.sleep(1 / buffer.replay_rate)

    async def _send(self, connection: Connection, entry: Entry) -> Fate:
        outcome: asyncio.Future[Fate] = asyncio.get_running_loop().create_future()

        def done(fate: Fate) -> None:
            """It may be called during the goodbye, when nobody waits any more."""
            self._cuts = self._cuts + 1 if fate is Fate.CUT_OFF else 0
            if fate is Fate.ACCEPTED:
                self._feed.delivered(entry)
            if not outcome.done():
                outcome.set_result(Fate.FAILED if fate is Fate.CUT_OFF else fate)

        def steps() -> Steps:
            topic = f"{self._namespace.path(entry.device)}/events".encode()
            connection.publish(topic, _payload(connection, topic, entry), qos=1, done=done)
            if not connection.limits.qos and not outcome.done():
                connection.confirm(lambda: done(Fate.ACCEPTED))
            yield

        await self._stream.send_in_turn(steps())
        return await outcome


def _payload(connection: Connection, topic: bytes, entry: Entry) -> bytes:
    """As much of it as the broker's limit on a packet allows."""
    whole = entry.as_json()
    short = {key: whole[key] for key in _ESSENTIALS} | {"shortened": True}
    forms = [to_json(form) for form in (whole, short, short | {"old": None, "new": None})]
    return next((form for form in forms if not connection.excess(topic, len(form), 1)), forms[-1])
