"""Noticing that the wheels turn while the view stands still."""

import math
from typing import NamedTuple

from onboard.localisation import tuning


class Progress(NamedTuple):
    """Sums up to one frame."""

    clock_s: float
    distance_m: float  # by the wheels, forward less backward
    turn_rad: float  # of the image
    parallax_rad: complex


class WheelSpin:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.spinning = False
        self._since: Progress | None = None  # the frame since which the view has stood

    def still_for_s(self, clock_s: float) -> float:
        return clock_s - self._since.clock_s if self._since else 0.0

    def false_distance_m(self, now: Progress, parallax_rad_m: float) -> float:
        """How far the wheels claim to have gone while the robot stood. The caller must take that much back."""
        since = self._since
        if (
            since is None
            or math.hypot(now.turn_rad - since.turn_rad, abs(now.parallax_rad - since.parallax_rad))
            > tuning.STILL_VIEW_RAD
        ):
            self.spinning, self._since = False, now
            return 0.0
        claimed_m = now.distance_m - since.distance_m
        if not self.spinning and not claimed_m:
            self._since = since._replace(clock_s=now.clock_s)  # parked: the camera's delay counts from setting off
        noticeable = abs(claimed_m) * parallax_rad_m > tuning.SPIN_PARALLAX_RAD
        self.spinning |= noticeable and now.clock_s - since.clock_s > tuning.SPIN_S
        return claimed_m * self.spinning
