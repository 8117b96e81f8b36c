"""Whether a gyro whose readings are said to be in rad/s can be believed, and whether they are really in deg/s."""

import math
from statistics import median
from typing import Any

from onboard.localisation import tuning
from onboard.localisation.sensors.headings import ReadingNoise, TurnCheck, is_plausible
from onboard.runtime.saved_attributes import SavedAttributes

DEGREE_RAD = math.pi / 180
# A cheap chip's noise is about 0.003 rad/s, which is 0.17 in deg/s, and a driving robot shakes it by more.
_QUIET, _LOUD = 0.03, 0.3
_LEAST_READINGS = 6  # to judge the noise by


class GyroUnit:
    """The first turn that the odometry reports settles it. Until then it needs a stated unit, or to be quiet."""

    SAVED = SavedAttributes(_quiet=bool, _readings=list[float], _last=tuple[float, float])

    def __init__(self) -> None:
        self.check, self._noise = TurnCheck("gyro"), ReadingNoise(_QUIET**2)
        self.is_stated = self._quiet = False
        self.restart()

    def restart(self) -> None:
        self._readings: list[float] = []  # the last three
        self._last = -math.inf, 0.0  # the clock and the odometry's turn

    @property
    def scale(self) -> float:
        """What a reading is multiplied by to give rad/s."""
        return self.check.unit

    @property
    def is_usable(self) -> bool:
        return self.check.passes if self.check.has_compared else self.is_stated or self._quiet

    def take(self, reading: float, bias_rad_s: float, clock_s: float, turned_rad: float) -> None:
        (before_s, before_rad), self._last = self._last, (clock_s, turned_rad)
        if self._readings:
            self._noise.add(reading - self._readings[-1])
        self._readings = [*self._readings[-2:], reading]
        if self._noise.count >= _LEAST_READINGS:
            self._quiet = self._noise.variance < (_LOUD if self._quiet else _QUIET) ** 2
        if (step_s := clock_s - before_s) <= tuning.LONGEST_GYRO_GAP_S:
            # The median of three keeps one garbled reading from passing for another unit.
            self.check.add(turned_rad - before_rad, (median(self._readings) - bias_rad_s / self.scale) * step_s, step_s)
            self.check.unit = DEGREE_RAD if is_plausible(self.check.gain / self.scale * DEGREE_RAD) else 1.0

    def warnings(self) -> list[str]:
        if self.scale == DEGREE_RAD:
            return ["the gyro's readings are taken to be in deg/s, from how they compare with the odometry"]
        if not (self.is_usable or self.check.has_compared) and self._noise.count >= tuning.NOISE_READINGS:
            return [
                "the gyro is too noisy to tell rad/s from deg/s, so it is not used until the odometry reports a turn"
                '; state its unit, as in gyro = "gyro (rad/s)" under [labels]'
            ]
        return self.check.warnings()

    def parts(self) -> dict[str, Any]:
        """For `running_state`."""
        return {"unit": self, "check": self.check, "unit_noise": self._noise}
