"""Limits on how often, or for how long, something may happen, with room for a burst."""

import math
from dataclasses import dataclass, field


@dataclass(slots=True)
class Allowance:
    """It starts full. The time is passed in."""

    at_once: float
    a_second: float
    _left: float = field(default=0.0, init=False)
    _updated: float = field(default=-math.inf, init=False)

    def take(self, now: float) -> bool:
        """Whether one more may happen now, which is then counted."""
        self._left = min(self.at_once, self._left + (now - self._updated) * self.a_second)
        self._updated = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


@dataclass(slots=True)
class TimeShare:
    """Work is done first and paid for afterwards. It starts full. The time is passed in."""

    share: float
    savings: float
    """The most seconds that can be saved up."""
    _left: float = field(default=0.0, init=False)
    _updated: float = field(default=-math.inf, init=False)

    def seconds_until(self, now: float, reserve: float = 0.0) -> float:
        """Until it has paid its debt, and has `reserve` besides."""
        self._left, self._updated = min(self.savings, self._left + (now - self._updated) * self.share), now
        return max(0.0, reserve - self._left) / self.share

    def spend(self, seconds: float) -> None:
        self._left -= seconds
