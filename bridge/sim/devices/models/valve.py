"""What the devices on a valve share: a stem that may stick more with every stroke."""

from bridge.sim.devices.device import Device

MOST_FRICTION = 3.0


class Valve(Device):
    stroke_time: float
    friction = 1.0
    """Times that of a new valve. Torques and times grow with it."""
    sticking = 0.0
    """The percent by which each stroke adds to the friction."""

    @property
    def position(self) -> float:
        raise NotImplementedError

    @position.setter
    def position(self, percent: float) -> None:
        raise NotImplementedError

    def test_itself(self) -> None:
        """Starts a partial stroke, as its panel or its timer would."""
        raise NotImplementedError

    def set_friction(self, friction: float) -> None:
        self.stroke_time *= friction / self.friction
        self.friction = friction

    def wear_a_stroke(self) -> None:
        if self.sticking:
            self.set_friction(min(self.friction * (1 + self.sticking / 100), MOST_FRICTION))
