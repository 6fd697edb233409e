"""Seeds Hypothesis, keeps the run short, and in CI turns every skip into a failure."""

import gc
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("long", settings.get_profile("seeded"), derandomize=False, max_examples=50_000)
settings.load_profile("seeded")

# With the usual threshold, the collector walks through the modules and the profiles again and again.
USUAL_THRESHOLD, RAISED_THRESHOLD = gc.get_threshold()[0], 50_000
gc.set_threshold(RAISED_THRESHOLD)

# The longest files, so that none of them is left to run alone at the end. Those that wait alternate with the busy ones.
FIRST = (
    "tests/e2e/test_installed.py",
    "tests/core/polling/test_scheduler.py",
    "tests/faults/test_campaign.py",
    "tests/links/test_shared_line.py",
    "tests/cli/test_scan.py",
    "tests/core/polling/test_main_value.py",
    "tests/service/test_process.py",
    "tests/rules/test_rules.py",
    "tests/web/test_page.py",
    "tests/core/writing/queueing/test_trips.py",
    "tests/service/test_reload.py",
    "tests/core/assets/test_collecting.py",
    "tests/core/polling/test_life.py",
    "tests/opcua/services/test_commands.py",
)


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would take the number of a file's tests for its length


def pytest_collection_modifyitems(items):
    ranks = {file: rank for rank, file in enumerate(FIRST)}
    items.sort(key=lambda item: ranks.get(item.nodeid.partition("::")[0], len(ranks)))


def pytest_collection_finish():
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    """A file that looks at the collector gets the usual one. A service that ran in this process has left its own."""
    gc.set_threshold(USUAL_THRESHOLD if hasattr(item.module, "gc") else RAISED_THRESHOLD)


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
