"""A simulated device that tells the oracle all that it hears and says."""

from bridge.hart.frame import Frame, Master
from bridge.sim.devices import FOREVER
from tests.faults.asks import BITS, PARAMETER, POSITION

READS = {0, 1, 2, 3, 7, 8, 9, 12, 13, 14, 15, 16, 20, 33, 48, 50, 54, 95, *range(130, 148, 2), *range(148, 163)}
READS |= set(range(164, 168))
COLD_START = 0x20
WORD = BITS.rstrip("/")
_BITS = ("open", "stop", "esd", "enable_positioner", "interlock_open")
_WRITTEN = (POSITION, PARAMETER, WORD, *(BITS + bit for bit in _BITS))


class Watched:
    """Every reply and burst carries a new value of `sentinel`, which dates it. The bridge is the primary master."""

    def __init__(self, name, device, sentinel, oracle, writable=False):
        self.name, self.device, self.sentinel, self.writable = name, device, sentinel, writable
        self.identified = False
        self.requests = 0
        self.busy_after = 0
        """Bits of the command word. A write that leaves one of them set makes the device busy."""
        self._oracle = oracle
        self._told_by = None

    long_address = property(lambda self: self.device.long_address)
    response_preambles = property(lambda self: self.device.response_preambles)
    bursting = property(lambda self: self.device.bursting)

    def burst(self, master, now):
        self.device[self.sentinel] = self._oracle.next_value(self.name, "burst")
        return self.device.burst(master, now)

    def respond(self, request: Frame, now):
        if request.address not in (self.long_address, bytes((self.device.address,))) or self.device.silent:
            return None
        self.device[self.sentinel] = self._oracle.next_value(self.name, request.master)
        self.device.advance(now)
        before = self.sample()
        reply = self.device.respond(request, now)
        if request.master is Master.PRIMARY:
            self.requests += 1
            self._oracle.counts["transactions"] += 1
            self._check_identity(request, reply)
        if request.command not in READS:
            after = self.sample()
            if request.master is Master.PRIMARY:
                self._oracle.heard_write(self, request, reply, before, after)
            if after.get(WORD, 0) & self.busy_after:
                self.device.busy = FOREVER
        return reply

    def sample(self):
        """Tells the oracle what the points that are written have now."""
        values = {path: self.device[path] for path in _WRITTEN} if self.writable else {}
        self._oracle.device_has(self.name, values)
        return values

    def _check_identity(self, request, reply):
        # One reply alone tells of a cold start. If its request comes again, that reply has not arrived.
        self.identified, self._told_by = self.identified or request == self._told_by, None
        if request.command >= 128 and not self.identified:
            self._oracle.note(3, f"{self.name} was sent Command {request.command} before Command 0")
        if request.command == 0 and reply.response_code == 0:
            self.identified = True
        elif reply.device_status & COLD_START:
            self.identified, self._told_by = False, request if self.identified else None
