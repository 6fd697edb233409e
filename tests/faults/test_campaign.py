"""A short campaign, and proof that its oracle can fail. docs/reliability.md has the long ones."""

from random import Random

import pytest

from bridge.hart.frame import Frame, Kind
from bridge.sim.devices import make_device
from tests.faults import asks
from tests.faults.campaign import campaign, draw
from tests.faults.injections import FAULTS
from tests.faults.oracle import HOSTILE_TAG, Broken, Oracle, Watched
from tests.faults.pulse import PULSE
from tests.faults.sabotage import BUGS
from tests.faults.soak import Sample, is_flat
from tests.support.mosquitto import Message

# One of each family. The others wait for time-outs, or start the process again.
QUICK = ["unplug", "swap_device", "lose_reply", "flip_bits", "kill_broker", "fill_disk", "step_clock", "kill_bridge"]


async def test_faults_break_no_rule(tmp_path):
    await campaign(tmp_path, 1, Random(1).sample(QUICK, len(QUICK)))


async def test_a_bug_planted_in_the_real_process_is_found(tmp_path):
    rule, faults, prelude = BUGS["every write is repeated"]
    with pytest.raises(Broken, match=f"rule {rule}: .* again"):
        await campaign(tmp_path, 1, faults, prelude=prelude)


def test_a_seed_decides_the_faults_and_every_kind_comes():
    assert draw(1, 100, FAULTS) == draw(1, 100, FAULTS) != draw(2, 100, FAULTS)
    assert set(draw(1, 100, FAULTS)) == set(FAULTS)


def _send(valve, command, data):
    valve.respond(Frame(Kind.REQUEST, valve.long_address, command, data), 0)


def _write(oracle, valve, ask, data=None):
    oracle.asked(ask, "mqtt", valve)
    _send(valve, ask.command, data or ask.data)


def _stale(oracle, valve):
    oracle.sent["XV-101", 128] = PULSE.now() - 10
    oracle.shown("mqtt", "XV-101", 1.0, good=True)


def _read_only(oracle, valve):
    valve.writable = False
    _send(valve, 38, b"")


def _unidentified(oracle, valve):
    valve.identified = False
    _send(valve, 140, b"\x11")


BREACHES = [
    (1, _stale),
    (2, _read_only),
    (3, _unidentified),
    (4, lambda oracle, valve: oracle.answered(asks.parameter(forbidden_by=4), "Good")),
    (5, lambda oracle, valve: oracle.answered(asks.position(), "Good")),
    (6, lambda oracle, valve: _send(valve, 129, asks.position().data)),
    (7, lambda oracle, valve: _write(oracle, valve, asks.stop(), bytes.fromhex("00 0000000c"))),
    (8, lambda oracle, valve: _write(oracle, valve, asks.position())),
    (9, lambda oracle, valve: oracle.logged(["2026-01-05 10:00:00 ERROR     Traceback (most recent call last):"])),
    (10, lambda oracle, valve: oracle.published([Message(f"hart/gw1/{HOSTILE_TAG}", b"", 0, False, None, 0)])),
]


@pytest.mark.parametrize(("rule", "breach"), BREACHES, ids=[rule for rule, _ in BREACHES])
def test_the_oracle_sees_a_breach_of_each_rule(tmp_path, rule, breach):
    oracle = Oracle(tmp_path / "audit.jsonl")
    valve = Watched("XV-101", make_device("biffi-icon3000-r2"), "variables/temperature", oracle, writable=True)
    _send(valve, 0, b"")
    _write(oracle, valve, asks.esd(False), bytes(5))
    oracle.verdict()
    breach(oracle, valve)
    assert oracle.broken[0].rule == rule


def test_a_soak_fails_on_growing_memory_or_descriptors():
    def samples(megabytes, descriptors):
        return [Sample(step, step, 100 + step * megabytes, 20 + step * descriptors, 5) for step in range(10)]

    assert is_flat(samples(0, 0)) and not is_flat(samples(1, 0)) and not is_flat(samples(0, 1))
