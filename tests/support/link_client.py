"""The least that a link needs on each side: a client that records, and a device that repeats what it is asked."""

import asyncio
import contextlib
from collections import deque

from bridge.hart.frame import Frame, Kind
from bridge.links.base import Request

ADDRESS = bytes.fromhex("15020D9143")


def request(command=1, data=b"", address=ADDRESS, echo=b""):
    return Request(address, command, data, 5, echo)


class Parrot:
    """Answers with the request's data and then `extra`. Requests whose data is in `refuses` get response code 2."""

    response_preambles = 5

    def __init__(self, long_address=ADDRESS, extra=b"", bursting=False):
        self.long_address = long_address
        self.extra = extra
        self.bursting = bursting
        self.refuses = set()
        self.acted = []
        self.bursts = 0

    def respond(self, request, now):
        if request.address not in (self.long_address, b"\0"):
            return None
        self.acted.append(request)
        code, data = (2, b"") if request.data in self.refuses else (0, request.data + self.extra)
        return Frame(Kind.REPLY, request.address, request.command, data, request.master, self.bursting, code)

    def burst(self, master, now):
        self.bursts += 1
        return Frame(Kind.BURST, self.long_address, 1, b"\x39" + self.bursts.to_bytes(4), master, True)


class Recorder:
    """Sends what it is `ask`ed, and otherwise what `always()` returns."""

    def __init__(self, link, always=None):
        self.link = link
        self.always = always
        self.outcomes = []
        self.heard = []
        self.changes = []
        self._queue = deque()
        self._in_hand = None

    @property
    def up(self):
        return bool(self.changes) and self.changes[-1][0]

    def ask(self, request):
        """A future for the reply or the failure."""
        future = asyncio.get_running_loop().create_future()
        self._queue.append((request, future))
        self.link.wake()
        return future

    def next_request(self):
        assert self._in_hand is None, "asked for a second request with one in hand"
        if self._queue:
            self._in_hand = self._queue.popleft()
        elif self.always and (request := self.always()):
            self._in_hand = request, None
        return self._in_hand and self._in_hand[0]

    def answered(self, outcome):
        (request, future), self._in_hand = self._in_hand, None
        self.outcomes.append((request, outcome))
        if future:
            future.set_result(outcome)

    failed = answered

    def overheard(self, frame):
        self.heard.append(frame)

    def link_changed(self, up, reason):
        assert self._in_hand is None, "the link changed with a request in hand"
        self.changes.append((up, reason))


@contextlib.asynccontextmanager
async def running(link, always=None):
    client = Recorder(link, always)
    async with asyncio.TaskGroup() as tasks:
        task = tasks.create_task(link.run(client))
        try:
            yield client
        finally:
            task.cancel()
