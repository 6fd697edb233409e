"""Which request a reply belongs to, on a line whose frames carry no sequence number."""

from collections import deque
from dataclasses import dataclass

from bridge.hart.commands import read_slots
from bridge.hart.frame import Frame
from bridge.hart.status import succeeded

_REMEMBERED = 32


@dataclass(frozen=True, slots=True)
class Asked:
    frame: Frame
    echo: bytes = b""

    def fits(self, reply: Frame) -> bool:
        """Whether `reply` could be the answer. An error reply has no data, and so fits whatever the selector."""
        if not reply.answers(self.frame):
            return False
        return not succeeded(reply.response_code, reply.data) or self.echo.startswith(reply.data[: len(self.echo)])

    def repeated_by(self, reply: Frame) -> bool:
        """Whether `reply` repeats what was asked: a write's data, or the codes of the variables to be read."""
        if self.frame.command in (9, 33):
            codes = bytes(slot.code for slot in read_slots(self.frame.command, reply.data))
            return bool(codes) and self.frame.data.startswith(codes)
        return bool(self.frame.data) and reply.data.startswith(self.frame.data)


class Unanswered:
    """The requests whose replies may still come, each remembered for `patience` seconds."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._owed: deque[tuple[float, Asked]] = deque(maxlen=_REMEMBERED)
        self._doubted: Asked | None = None

    def add(self, asked: Asked, now: float) -> None:
        # Retries of one request count once, or a device that was away would be doubted once for each of them.
        for entry in [entry for entry in self._owed if entry[1] == asked]:
            self._owed.remove(entry)
        self._owed.append((now + self._patience, asked))

    def is_answer(self, reply: Frame, in_hand: Asked | None, now: float) -> bool:
        """Whether `reply` answers `in_hand` and no earlier request, other than an attempt at the very same one.

        A reply that could belong to either is put down to the earlier. That costs a retry, where the opposite
        mistake could report one write's refusal as another's.
        """
        while self._owed and self._owed[0][0] < now:
            self._owed.popleft()
        rivals = [entry for entry in self._owed if entry[1].fits(reply)]
        if in_hand is not None and in_hand.fits(reply):
            rivals = [entry for entry in rivals if entry[1].frame != in_hand.frame]
            repeated = (bool(rivals) or in_hand is self._doubted) and in_hand.repeated_by(reply)
            if repeated:
                rivals = [entry for entry in rivals if entry[1].repeated_by(reply)]
            if not rivals and (repeated or in_hand is not self._doubted):
                return True
            # This one may have been its own after all, so the next proves nothing by being the only one left.
            self._doubted = in_hand
        if rivals:
            self._owed.remove(next((entry for entry in rivals if entry[1].repeated_by(reply)), rivals[0]))
        return False
