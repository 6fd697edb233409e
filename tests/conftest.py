"""Seeds Hypothesis, and in CI turns every skip into a failure."""

import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("long", settings.get_profile("seeded"), derandomize=False, max_examples=50_000)
settings.load_profile("seeded")


def _fail_if_skipped(report):
    if report.skipped and os.environ.get("HART_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, and HART_NO_SKIPS is set: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
