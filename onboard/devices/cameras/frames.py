"""What every kind of camera needs: a frame's form, and thinning to a rate."""

import math
from collections.abc import Callable, Generator

TimedImage = tuple[float, bytes]  # when it was exposed, on the monotonic clock, and the JPEG
FrameSource = Generator[TimedImage, None, None]
# When a picture was exposed, and how to encode it until the next is asked for; None for one not to be used.
Exposure = tuple[float, Callable[[], bytes] | None]
MAX_FRAME_BYTES = 8 << 20


class Pacer:
    """Passes `rate` frames a second on average, and never a burst."""

    def __init__(self, rate: float):
        self._period_s = 1 / rate
        self._due_s = -math.inf

    def take(self, time_s: float) -> bool:
        # A little early is allowed, or jitter would halve a camera that runs at just this rate.
        if time_s < self._due_s - self._period_s / 4:
            return False
        self._due_s = max(self._due_s, time_s - self._period_s / 4) + self._period_s
        return True
