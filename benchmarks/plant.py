"""The simulated plant, as a process: `python -m benchmarks.plant SCENARIO_JSON LOG`.

It prints where its loops are, serves them until its standard input ends, and then writes all that crossed the wire.
"""

import asyncio
import contextlib
import gc
import json
import random
import selectors
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.scenarios import POSITION_CODE, POSITION_STEPS, PROFILE, TORQUE_CODE, Scenario
from bridge.hart.frame import Frame, Kind, Master
from bridge.hart.hartip import Message
from bridge.sim.base import WireDevice
from bridge.sim.devices import make_device
from bridge.sim.hartip_server import HartIpServer, Peer
from bridge.sim.line import Line
from bridge.sim.ports import PtyPort


class Transaction(NamedTuple):
    """Times are those of the monotonic clock, which all processes share."""

    device: str
    command: int
    data: str
    """The request's, in hex."""
    position: int | None
    """What the reply says of the position, in steps."""
    start: float
    """The request's first byte."""
    end: float
    """The reply's last byte on the wire."""
    handed_over: float
    """The reply's last byte at the master's port, which an adapter delays."""


class Valve:
    """An actuator whose position and torque differ at every reading, so that each can be told from the others."""

    bursting = False

    def __init__(self, name: str, address: int, device_id: int, log: list[tuple[object, ...]] | None) -> None:
        self.name = name
        self._device = make_device(PROFILE, address=address, device_id=device_id)
        self.long_address = self._device.long_address
        self.response_preambles = self._device.response_preambles
        self.last: tuple[str, int, str, int | None] = (name, 0, "", None)
        self._readings = 0
        self._log = log

    def respond(self, request: Frame, now: float) -> Frame | None:
        ours, position = request.address == self.long_address, None
        if ours and request.command == 9 and POSITION_CODE in request.data:
            self._readings += 1
            position = 10 * POSITION_STEPS + self._readings % (80 * POSITION_STEPS)
            self._device.advance(now)
            self._device.variables |= {POSITION_CODE: position / POSITION_STEPS, TORQUE_CODE: self._readings % 50}
        reply = self._device.respond(request, now)
        if reply:
            self.last = (self.name, request.command, request.data.hex(), position)
            if self._log is not None:
                moment = time.monotonic()
                self._log.append((*self.last, moment, moment, moment))
        return reply

    def burst(self, master: Master, now: float) -> Frame:
        return self._device.burst(master, now)


class _Multiplexer(HartIpServer):
    def __init__(self, valves: list[WireDevice], answer_ms: float) -> None:
        super().__init__(valves, gateway=True)
        self._answer_ms = answer_ms

    def handle(self, peer: Peer, message: Message) -> None:
        asyncio.get_running_loop().call_later(self._answer_ms / 1000, super().handle, peer, message)


def _timed_line(valves: list[WireDevice], number: int, bunch_ms: float, log: list[tuple[object, ...]]) -> Line:
    # Real adapters and devices do not keep step with those of other loops.
    turnaround = random.Random(number).uniform(2, 4) if number else 3
    line = Line(valves, turnaround=turnaround, bunch_ms=bunch_ms * (1 + number / 50_000))

    def delivered(data: bytes) -> None:
        reply = line.log[-1]
        if isinstance(reply.sender, Valve) and reply.delivered == len(reply.raw):
            request = line.log[-2]
            if request.frame and request.frame.kind is Kind.REQUEST:
                log.append((*reply.sender.last, request.start, reply.end, time.monotonic()))

    # Attached ahead of the port, so the time is taken just before the master can read the byte.
    line.attach(delivered)
    return line


async def _serve(scenario: Scenario, log: list[tuple[object, ...]]) -> None:
    async with contextlib.AsyncExitStack() as stack:
        loops = []
        for number in range(scenario.loops):
            valves: list[WireDevice] = [
                Valve(name, address, (number + 1 << 8) + address, log if scenario.hart_ip else None)
                for address, name in enumerate(scenario.names(number))
            ]
            if scenario.hart_ip:
                url = (await stack.enter_async_context(_Multiplexer(valves, scenario.answer_ms))).url
            else:
                url = (
                    await stack.enter_async_context(PtyPort(_timed_line(valves, number, scenario.bunch_ms, log)))
                ).url
            loops.append({"url": url, "long_addresses": [valve.long_address.hex() for valve in valves]})
        # A collection would hold up every line, and be counted against the master.
        gc.disable()
        print(json.dumps(loops), flush=True)
        await asyncio.to_thread(sys.stdin.read)


def main() -> None:
    log: list[tuple[object, ...]] = []
    # select() keeps time to the microsecond. epoll would round each of the wire's timers up to a millisecond.
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(_serve(Scenario(**json.loads(sys.argv[1])), log))
    Path(sys.argv[2]).write_text(json.dumps(log))


if __name__ == "__main__":
    main()
