"""Asks a simulated device directly, with no wire in between."""

from bridge.hart.frame import Frame, Kind, Master
from bridge.sim.devices import make_device


class Asker:
    def __init__(self, kind, **options):
        self.device = make_device(kind, **options)
        self.now = 0.0
        self.device.advance(0)

    def frame(self, command, request="", master=Master.PRIMARY, address=None):
        data = bytes.fromhex(request) if isinstance(request, str) else request
        frame = Frame(Kind.REQUEST, address or self.device.long_address, command, data, master)
        return self.device.respond(frame, self.now)

    def __call__(self, command, request=""):
        """The data of a reply with response code 0."""
        reply = self.frame(command, request)
        assert reply.response_code == 0
        return reply.data

    def code(self, command, request=""):
        return self.frame(command, request).response_code

    def status(self, master=Master.PRIMARY):
        return self.frame(0, master=master).device_status

    def variable(self, code):
        """The four bytes of a device variable."""
        return self(9, bytes((code,)))[4:8]

    def wait(self, seconds):
        self.now += seconds
        self.device.advance(self.now)
