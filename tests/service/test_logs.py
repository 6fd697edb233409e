import logging
import os
import sys

import pytest

from bridge import logs


@pytest.fixture
def log(capfd):
    root, ours = logging.getLogger(), logging.getLogger("bridge")
    before = root.handlers[:], root.level, ours.level
    yield logging.getLogger("bridge.test")
    root.handlers[:], root.level = before[:2]
    ours.setLevel(before[2])


def test_the_journal_gets_priorities_and_no_line_from_a_devices_text(log, capfd, monkeypatch):
    stream = os.fstat(sys.stderr.fileno())
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    logs.set_up()
    log.warning("XV-101: tag %s", "A\n<2>B\x1b[2J")
    log.debug("left out")
    logging.getLogger("asyncua").warning("left out")
    assert capfd.readouterr().err == "<4>XV-101: tag A\\n<2>B\\x1b[2J\n"


def test_a_line_that_repeats_is_left_out_for_ten_minutes(log, capfd, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(logs, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    logs.set_up()
    for _ in range(1000):
        log.warning("XV-101: offline")
    log.warning("XV-102: offline")
    now[0] = 601
    log.warning("XV-101: offline")
    lines = [line.split(maxsplit=3)[3] for line in capfd.readouterr().err.splitlines()]
    last = "XV-101: offline (repeats; left out for up to 10 minutes)"
    assert lines == ["XV-101: offline"] * 9 + [last, "XV-102: offline", "XV-101: offline"]
