"""Decides when the devices of one loop are looked at for new curves and log records."""

import asyncio
import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from bridge.core.assets.asset import DAY, Asset
from bridge.core.assets.curves import CurveLook
from bridge.core.assets.line_budget import LineBudget
from bridge.core.assets.logs import LogLook
from bridge.core.points.quality import Status
from bridge.core.records.journal.journal import Journal
from bridge.core.writing.outcome import Refusal
from bridge.profiles.model import Collected, PollClass, StrokeTest

log = logging.getLogger(__name__)

_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.5, 30.0
_HEAD_START = 3600.0
"""A look that has been signalled goes ahead of a routine one, unless that has waited so much longer."""
_LEAST_GAP = {True: 5.0, False: 30.0}
"""Seconds between two looks at one test, and at one log."""
_LOOK_CHARACTERS, _ROUTINE_SHARE = 180, 0.01
"""About what a look at a test takes that finds nothing, and how much of the line is spent on those."""
_PATIENCE = 300.0
"""After so long, a routine look no longer leaves the line to the signalled ones."""
_FIRST_PAUSE = 10.0
_FAILURES_TO_TELL = 3


class Collector:
    """A loop has one for its tests and one for its logs, so that a long log holds up no test."""

    def __init__(
        self, assets: Callable[[], Iterable[Asset]], journal: Journal, budget: LineBudget, tests: bool
    ) -> None:
        self._assets, self._journal, self._budget, self._tests = assets, journal, budget, tests
        self.news = asyncio.Event()
        """Set when something may have become due."""
        self._failures: Counter[tuple[str, str]] = Counter()
        self._not_before: dict[tuple[str, str], float] = {}

    async def run(self) -> None:
        now = asyncio.get_running_loop().time
        while True:
            self.news.clear()
            moment, asset, collected = min(self._looks(now()), key=lambda look: look[0], default=(math.inf, None, None))
            if asset and collected and moment <= now() and not self._journal.is_backed_up:
                await self._look(asset, collected)
                await asyncio.sleep(0)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(max(moment - now(), _SHORTEST_SLEEP), _LONGEST_SLEEP)):
                    await self.news.wait()

    def _looks(self, now: float) -> Iterator[tuple[float, Asset, Collected]]:
        """Each with the time from which it may go."""
        affordable = {is_urgent: self._budget.seconds_until(is_urgent) for is_urgent in (True, False)}
        for asset in self._assets():
            for collected in asset.collected if asset.watch else ():
                if isinstance(collected, StrokeTest) is self._tests:
                    signalled = asset.signalled.get(collected)
                    moment = _routine_look(asset, collected) if signalled is None else signalled
                    moment = max(moment, self._not_before.get((asset.device.name, collected.key), moment))
                    if seconds := affordable[signalled is not None or moment < now - _PATIENCE]:
                        moment = max(moment, now + seconds)
                    is_ahead = signalled is not None and moment <= now
                    yield moment - is_ahead * _HEAD_START, asset, collected

    async def _look(self, asset: Asset, collected: Collected) -> None:
        device, watch, key = asset.device, asset.watch, (asset.device.name, collected.key)
        assert watch
        is_signalled = asset.signalled.pop(collected, None) is not None
        has_waited = _routine_look(asset, collected) < device.loop.now() - _PATIENCE
        session, pause = device.life.session, _LEAST_GAP[self._tests]
        spend = partial(self._budget.spend, device, session, collected.action, is_signalled or has_waited)
        try:
            if self._tests:
                await CurveLook(device, asset.health[collected.key], spend).run()
            else:
                await LogLook(collected, watch.record, self._journal, spend).run()
        except Refusal as refusal:
            if self._tests:
                asset.looked_at.pop(collected, None)
            if is_signalled:
                asset.signalled.setdefault(collected, device.loop.now())
            self._failures[key] += refusal.status not in (Status.BadNoCommunication, Status.BadShutdown)
            pause = min(_FIRST_PAUSE * 2 ** min(self._failures[key], 20), _sweep(asset))
            if self._failures[key] == _FAILURES_TO_TELL:
                advice = 'It is tried now and then; to end that, leave it out of "collect"'
                log.warning("%s: %s cannot be collected: %s. %s.", *key, refusal.message.rstrip("."), advice)
        else:
            self._failures.pop(key, None)
            if device.life.session == session:
                asset.looked_at[collected] = device.loop.now()
        self._not_before[key] = device.loop.now() + pause
        asset.show()


def _period(asset: Asset, collected: Collected) -> float:
    """Between two looks without a sign. A short stroke can pass between two polls, so a quick line looks sooner."""
    loop, periods = asset.device.loop, asset.device.plan.schedule.periods
    sweep = periods[PollClass.SWEEP] * loop.pace.stretch
    if collected.action.changes_device and not (isinstance(collected, StrokeTest) and collected.after):
        return max(sweep, DAY)
    if not isinstance(collected, StrokeTest):
        return sweep
    looks = len(asset.health) * max(1, len(loop.settings.devices))
    return min(sweep, max(periods[PollClass.NORMAL], looks * loop.pace.cost(_LOOK_CHARACTERS) / _ROUTINE_SHARE))


def _sweep(asset: Asset) -> float:
    return asset.device.plan.schedule.periods[PollClass.SWEEP]


def _routine_look(asset: Asset, collected: Collected) -> float:
    """The first comes when the settings have been read, unless stored figures wait to be confirmed."""
    if collected in asset.looked_at:
        return asset.looked_at[collected] + _period(asset, collected)
    health = asset.health.get(collected.key)
    is_ready = (asset.watch and asset.watch.has_read_all) or (health and health.has_caught_up)
    return asset.online_at + (0 if is_ready else _sweep(asset))
