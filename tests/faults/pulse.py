"""The harness's clock. It stands still while the harness gets no processor, and so can neither answer nor see."""

import time

PERIOD = 0.1


class Pulse:
    """It keeps real time for as long as `beat` is called every PERIOD."""

    def __init__(self):
        self._counted, self._beaten_at = 0.0, time.monotonic()

    def now(self):
        return self._counted + min(time.monotonic() - self._beaten_at, 2 * PERIOD)

    def beat(self):
        self._counted, self._beaten_at = self.now(), time.monotonic()


PULSE = Pulse()
