"""What one kind of test says of one valve: it takes new curves into the journal, and gives the test's points."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from bridge.core.assets.figures import Curve, compared, figures_of, is_beyond, is_missing, limit_of
from bridge.core.records.journal.entries import Entry, Kind, Record
from bridge.core.records.journal.journal import Journal
from bridge.profiles.build_tests import CHANGE, TIME
from bridge.profiles.codecs import Value
from bridge.profiles.model import StrokeTest

MAX_NEW = 8
"""Of the curves that a device has gained since the last look, so many of the newest are fetched."""


class ValveHealth:
    """Its part of the record has `baseline` and `latest`, the marks of `known` curves, `passed_at`, `caught_up`."""

    def __init__(self, test: StrokeTest, record: Record, journal: Journal, *limits: Mapping[str, float]) -> None:
        self.test = test
        self.failures: Counter[str] = Counter()
        """By mark: how often the device has refused a curve that it lists."""
        self._record, self._journal = record, journal
        self.limits = {figure.key: limit_of(test, figure, *limits) for figure in test.figures}

    @property
    def _kept(self) -> dict[str, Any]:
        return self._record.tests.get(self.test.key, {})

    @property
    def known(self) -> list[str] | None:
        """None until the device has been looked at."""
        return self._kept.get("known")

    @property
    def passed_at(self) -> float:
        """When the valve last did not fail this test, or else since when the bridge has known it."""
        return float(self._kept.get("passed_at", self._record.since))

    def mark_of(self, header: Mapping[str, Value]) -> str:
        """Tells a curve from all others."""
        return json.dumps([header[key] for key in self.test.identified_by])

    def is_baseline(self, header: Mapping[str, Value]) -> bool:
        return bool(self._kept.get("baseline", {}).get("mark") == self.mark_of(header))

    def begin_after(self, marks: list[str]) -> None:
        """All curves that are newer than these are to be fetched."""
        self._keep(known=marks)

    @property
    def has_caught_up(self) -> bool:
        """Whether a look has ever come to its end."""
        return "caught_up" in self._kept

    def caught_up(self, signs: list[Value]) -> None:
        if not self.is_caught_up_with(signs):
            self._keep(caught_up=signs)

    def is_caught_up_with(self, signs: list[Value]) -> bool:
        return self._kept.get("caught_up") == signs

    def pass_over(self, mark: str) -> None:
        self._keep(known=[mark, *(self.known or ())][: 2 * MAX_NEW])

    def take(self, curve: Curve, is_baseline: bool, done_at: float) -> None:
        """`done_at` is on the bridge's clock, so it orders strokes between which the device's clock was set."""
        test, latest = self.test, self._kept.get("latest")
        header = {key: field["value"] for key, field in curve["header"].items()}
        result = curve["header"][test.result] if test.result else {}
        stroke = {
            "mark": self.mark_of(header),
            "time": header[TIME],
            "done_at": done_at,
            "passed": result["value"] in test.passed if result else None,
            "result": result.get("text"),
            "alike": [header[key] for key in test.alike],
            "figures": figures_of(test, curve),
        }
        entry = self._entry(stroke, is_baseline)
        was_tested = latest and latest["mark"] in (self.known or ())
        if is_baseline:
            self._keep(baseline=stroke | {"id": entry.id})
        else:
            self.pass_over(stroke["mark"])
        # A baseline that is newer than the last test was taken after an overhaul, and shows the valve as it is now.
        # Once the bridge has caught up, a test that it finds is the newest stroke, whatever its date.
        if not latest or done_at > latest["done_at"] or (not is_baseline and (self.has_caught_up or was_tested)):
            figures = self._compared(stroke)
            is_whole = not any(is_missing(figures[key], limit) for key, limit in self.limits.items())
            self._keep(latest=stroke, **({"passed_at": done_at} if is_whole and stroke["passed"] is not False else {}))
        if not is_baseline:
            self._record.tested_at = max(done_at, self._record.tested_at or done_at)
        self._journal.add(self._record, entry, dict(curve))

    def findings(self) -> list[str] | None:
        """Why the latest stroke calls for a warning. None if it has no baseline, and so shows nothing to be sound."""
        if (latest := self._kept.get("latest")) is None:
            return []
        found = self._findings(latest, self._compared(latest))
        return found if found or self._baseline_for(latest) else None

    def values(self) -> Iterator[tuple[str, Value, str | None]]:
        """The last word of each point's path, its value or None, and its unit. `overdue` is not among them."""
        latest = self._kept.get("latest", {})
        figures = self._compared(latest) if latest else {}
        yield "time", latest.get("time"), None
        yield "passed", latest.get("passed"), None
        for figure in self.test.figures:
            found = figures.get(figure.key, {})
            yield figure.key, found.get("value"), found.get("unit", figure.unit)
            yield figure.key + CHANGE, found.get("change"), "%"

    def _keep(self, **changes: Any) -> None:
        self._record.tests[self.test.key] = self._kept | changes
        self._journal.keep(self._record)

    def _baseline_for(self, stroke: Mapping[str, Any]) -> dict[str, Any]:
        baseline: dict[str, Any] = self._kept.get("baseline", {})
        return baseline if baseline.get("alike") == stroke["alike"] else {}

    def _compared(self, stroke: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        return compared(stroke["figures"], self._baseline_for(stroke).get("figures", {}))

    def _findings(self, stroke: Mapping[str, Any], figures: Mapping[str, Mapping[str, Any]]) -> list[str]:
        found = [f"the device's result is {stroke['result'] or 'not a pass'}"] * (stroke["passed"] is False)
        for figure in self.test.figures:
            if is_beyond(figure, one := figures.get(figure.key, {}), limit := self.limits[figure.key]):
                found.append(f"{figure.name} is {one['change']:+g} % from the baseline (limit {limit:g} %)")
            elif is_missing(one, limit):
                found.append(f"the curve is incomplete, and has no {figure.name}")
        return found

    def _entry(self, stroke: Mapping[str, Any], is_baseline: bool) -> Entry:
        test, record = self.test, self._record
        figures = stroke["figures"] if is_baseline else self._compared(stroke)
        findings = self._findings(stroke, figures)
        for figure in () if is_baseline else test.figures:
            limit = self.limits[figure.key]
            figures[figure.key] |= {"limit": limit, "beyond": is_beyond(figure, figures[figure.key], limit)}
        baseline = {} if is_baseline else self._baseline_for(stroke)
        details = {"name": test.name, "device_time": stroke["time"], "passed": stroke["passed"]}
        details |= {"result": stroke["result"], "warning": bool(findings), "figures": figures}
        details |= {"baseline": baseline.get("id"), "long_address": record.long_address}
        what = f"{test.name}{', baseline' * is_baseline} of {str(stroke['time']).replace('T', ' ')}"
        usual = "recorded" if is_baseline else "within its limits" if baseline else "no baseline to compare it with"
        new = {key: figure["value"] for key, figure in figures.items()}
        kind = Kind.BASELINE if is_baseline else Kind.TEST
        return Entry(record.name, kind, test.folder, None, new, f"{what}: {'; '.join(findings) or usual}", details)
