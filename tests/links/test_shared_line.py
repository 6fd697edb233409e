"""A long run with a bursting device, a second master and noise, judged by an independent referee.

HART_TRANSACTIONS sets how many transactions the bridge makes in all.
"""

import asyncio
import os
import random

import pytest

from bridge.hart.frame import Frame, Kind
from bridge.links import token
from bridge.sim.line import Line
from tests.support.link_client import ADDRESS, Parrot, request, running
from tests.support.other_master import OtherMaster, Referee, watch
from tests.support.virtual import until, virtual_time
from tests.support.wire import link_on

TRANSACTIONS = int(os.environ.get("HART_TRANSACTIONS", 6000))
SECOND = bytes.fromhex("377E000002")
ABSENT = bytes.fromhex("377E000003")
REFUSED_BELOW = 25
CASES = [
    (master, bursting, bunch_ms)
    for master in ("primary", "secondary")
    for bursting in (True, False)
    for bunch_ms in (0, 16)
]


async def share_line(master, bursting, bunch_ms, transactions):
    """Returns the referee, the bridge's client, the other master, and every frame that was really sent."""
    rng = random.Random(f"{master} {bursting} {bunch_ms}")
    devices = [Parrot(bursting=bursting), Parrot(SECOND)]
    line = Line(devices, bunch_ms=bunch_ms)
    line.faults.flip_rate = 0.02
    referee = Referee(line, master)
    other = OtherMaster(line, "secondary" if master == "primary" else "primary", SECOND, eagerness=0.8)
    really_sent = set()
    watch(line, lambda sent: really_sent.add(sent.frame))

    def next_request():
        if rng.random() < 0.1:
            return None
        data = rng.randbytes(3)
        if data[0] < REFUSED_BELOW:
            for device in devices:
                device.refuses.add(data)
        return request(130, data, rng.choices((ADDRESS, SECOND, ABSENT), (10, 10, 1))[0])

    async with running(link_on(line, master=master), next_request) as client:
        while len(client.outcomes) < transactions:
            await asyncio.sleep(rng.uniform(5, 40))
            faults = line.faults
            faults.echo, faults.stray_before, faults.stray_after = (rng.random() < 0.3 for _ in range(3))
            faults.lost_preambles = rng.randrange(4)
            line.turnaround = rng.uniform(0.5, 27)
            line.drop_replies(130, rng.randrange(1, 3))
            line.inject(bytes(rng.choices(b"\xff\xff\xff\x86\x81\x02\x55\x13", k=rng.randrange(4, 40))))
    assert line.collisions, "the noise never hit a frame"
    return referee, client, other, really_sent


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("master", "bursting", "bunch_ms"), CASES)
@virtual_time
async def test_the_bridge_is_a_good_citizen(master, bursting, bunch_ms):
    referee, client, other, really_sent = await share_line(master, bursting, bunch_ms, TRANSACTIONS // len(CASES))
    assert referee.fouls == []
    hit = [pair for pair in referee.line.collisions if all(sent.frame for sent in pair)]
    assert hit == []

    answers = [(asked, reply) for asked, reply in client.outcomes if isinstance(reply, Frame)]
    for asked, reply in answers:
        expected = (2, b"") if asked.data[0] < REFUSED_BELOW else (0, asked.data)
        assert (reply.address, reply.response_code, reply.data) == (asked.address, *expected)
    # One false start in 256 passes the checksum. Such a frame must be rare, and must bear no device's address.
    phantoms = [frame for frame in client.heard if frame not in really_sent]
    assert len(phantoms) <= len(client.heard) // 10_000
    assert not {frame.address for frame in phantoms} & {ADDRESS, SECOND, b"\0"}
    assert any(frame.kind is Kind.BURST for frame in client.heard) == bursting

    assert len(answers) > 0.75 * len(client.outcomes)
    assert other.answered > 0.6 * len(client.outcomes)
    assert max(referee.longest_wait.values()) <= 15


@pytest.mark.parametrize(("timer", "characters"), [("RT2", 6), ("RT1_PRIMARY", 30)])
@virtual_time
async def test_the_referee_notices_a_timer_that_is_too_short(monkeypatch, timer, characters):
    monkeypatch.setattr(token.timing, timer, characters)
    line = Line([Parrot()])
    referee = Referee(line, "primary")
    async with running(link_on(line, latency_ms=0), request):
        await until(lambda: referee.fouls, timeout=10)
