"""What can go wrong on a simulated line."""

from dataclasses import dataclass, field
from random import Random


@dataclass(slots=True)
class ReplyFault:
    """What happens to the next replies to one command. The device acts on the request all the same."""

    command: int | None
    """None is any command."""
    count: int
    drop: bool = False
    garble: bool = False
    delay: float = 0.0
    """Seconds on the simulation's clock."""


@dataclass(slots=True)
class Faults:
    """Each may be changed while the line runs."""

    echo: bool = False
    """A master hears what it sends."""
    stray_before: bool = False
    """Each frame from a device is heard with a 0x00 in front."""
    stray_after: bool = False
    lost_preambles: int = 0
    """How many preambles of each frame from a device go unheard."""
    flip_rate: float = 0.0
    """The share of frames in which a bit is flipped."""
    drop_rate: float = 0.0
    """The share of frames that lose a byte."""
    random: Random = field(default_factory=lambda: Random(0))
    replies: list[ReplyFault] = field(default_factory=list)

    def take(self, command: int) -> ReplyFault | None:
        """Uses up the fault that awaits this command's reply, if there is one."""
        for fault in self.replies:
            if fault.command in (None, command):
                fault.count -= 1
                if fault.count <= 0:
                    self.replies.remove(fault)
                return fault
        return None
