"""What the simulated wire asks of a simulated device. Times are seconds on the simulation's clock."""

from typing import Protocol

from bridge.hart.frame import Frame, Master


class WireDevice(Protocol):
    @property
    def long_address(self) -> bytes: ...

    @property
    def response_preambles(self) -> int: ...

    @property
    def bursting(self) -> bool:
        """Whether burst mode is on. A device that has fallen silent is not bursting."""

    def respond(self, request: Frame, now: float) -> Frame | None:
        """The reply to `request`; None if it is for another device, or this one is silent."""

    def burst(self, master: Master, now: float) -> Frame:
        """The next burst message, addressed to `master`. Asked only while `bursting`."""
