"""A compass's bearings as measurements of heading. Its offset is learnt, and so is an error that turns with it."""

import cmath
import math
from collections import Counter
from typing import Any

import numpy as np

from onboard.localisation import tuning
from onboard.localisation.sensors.headings import Bearing, ReadingNoise, Record, Slip, TurnCheck, measure
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.filter import COMPASS_COS, COMPASS_OFFSET, COMPASS_SIN, GYRO_BIAS
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import wrap
from onboard.runtime.saved_attributes import SavedAttributes


class CompassFusion:
    """Readings are averaged over a short while, each carried forward by the wheels' turn since."""

    SAVED = SavedAttributes(
        _last=tuple[float, float, float] | None,
        _began_s=float,
        _sum=complex,
        _count=int,
        _measured_at=tuple[float, float],
        _disagreed_m=float,
    )

    def __init__(self, bank: FilterBank, records: list[Record], counts: Counter[str]) -> None:
        self._bank, self._records, self._counts = bank, records, counts
        self.check, self._noise = TurnCheck("compass"), ReadingNoise(tuning.FIRST_COMPASS_NOISE_RAD)
        self.restart()

    def restart(self) -> None:
        """The robot is somewhere else."""
        self._last: tuple[float, float, float] | None = None  # the clock, the heading read, and the wheels' turn
        self._began_s, self._sum, self._count = self._bank.clock_s, 0j, 0
        self._measured_at = -math.inf, 0.0  # the distance driven and the heading read
        self._disagreed_m = 0.0

    def parts(self) -> dict[str, Any]:
        """For `running_state`."""
        return {"sums": self, "check": self.check, "noise": self._noise}

    @property
    def _alone(self) -> bool:
        """Whether it is all that tells of turns, as when a board gives only a speed."""
        return not (self._bank.turned_rad or self._bank.leader.covariance[GYRO_BIAS, GYRO_BIAS])

    def take(self, bearing_rad: float) -> None:
        bank, heading_rad = self._bank, -bearing_rad
        if not math.isfinite(heading_rad):
            self._counts["compass readings that are not finite"] += 1
            return
        if self._last:
            turn_rad, wheels_rad = wrap(heading_rad - self._last[1]), bank.turned_rad - self._last[2]
            self._noise.add(turn_rad - wheels_rad)
            self.check.add(wheels_rad, turn_rad, bank.clock_s - self._last[0])
        self._last = bank.clock_s, heading_rad, bank.turned_rad
        self._sum, self._count = self._sum + cmath.rect(1.0, heading_rad - bank.turned_rad), self._count + 1
        if bank.clock_s - self._began_s >= tuning.COMPASS_INTERVALS_S[self._alone]:
            if self.check.passes and not bank.leader.heading_is_measured:
                self._measure(cmath.phase(self._sum) + bank.turned_rad, self._noise.variance / self._count)
            else:
                self._counts["compass bearings not used"] += 1
            self._began_s, self._sum, self._count = bank.clock_s, 0j, 0

    def _measure(self, heading_rad: float, noise_rad2: float) -> None:
        """Iron nearby bends the bearing alike over a stretch of ground, so a stretch counts as one reading."""
        bank, leader = self._bank, self._bank.leader
        cos, sin = math.cos(heading_rad), math.sin(heading_rad)
        driven_m, turn_rad = bank.travelled_m - self._measured_at[0], abs(wrap(heading_rad - self._measured_at[1]))
        if not driven_m and turn_rad < tuning.COMPASS_SLIP_RAD:
            return
        stretches = min((driven_m + tuning.SENSOR_ARM_M * turn_rad) / tuning.DISTURBED_M, 1.0)
        variance_rad2 = noise_rad2 + tuning.DISTURBANCE_RAD**2 / (1.0 if self._alone else max(stretches, 1e-3))
        self._measured_at = bank.travelled_m, heading_rad
        terms = {HEADING: 1.0, COMPASS_OFFSET: 1.0, COMPASS_COS: cos, COMPASS_SIN: sin}
        if leader.covariance[COMPASS_OFFSET, COMPASS_OFFSET]:
            expected_rad = sum(weight * leader.mean[state] for state, weight in terms.items())
            if self._is_disturbed(wrap(heading_rad - expected_rad), noise_rad2, driven_m):
                self._counts["compass bearings far from the heading, not used"] += 1
                return
            measure(bank, terms, heading_rad, variance_rad2)
        else:
            for pose in bank.filters:
                pose.reset([COMPASS_COS, COMPASS_SIN], [tuning.COMPASS_TURNING_RAD] * 2)
                offset, sources = np.array([heading_rad - pose.heading_rad]), [HEADING, COMPASS_COS, COMPASS_SIN]
                pose.redefine(
                    [COMPASS_OFFSET], offset, sources, -np.array([[1.0, cos, sin]]), np.array([[variance_rad2]])
                )
        self._records.append(Bearing(heading_rad, variance_rad2))

    def _is_disturbed(self, innovation_rad: float, noise_rad2: float, driven_m: float) -> bool:
        """A disturbance passes. What outlasts one is the heading's own error, and so is put down to a slip."""
        bank = self._bank
        sigma_rad = math.sqrt(noise_rad2 + max(bank.leader.covariance[HEADING, HEADING], 0.0))
        beyond_rad = abs(innovation_rad) - tuning.OUTLIER_SIGMAS * sigma_rad
        self._disagreed_m = self._disagreed_m + min(driven_m, 1.0) if beyond_rad > tuning.COMPASS_SLIP_RAD else 0.0
        turned = self._alone and innovation_rad**2 > tuning.OUTLIER_SIGMAS**2 * noise_rad2
        if turned or self._disagreed_m > tuning.LONGEST_DISTURBANCE_M:
            for pose in bank.filters:
                pose.shake([HEADING], 1.0)
            self._records.append(Slip(bank.clock_s - self._began_s, 1.0))
            self._disagreed_m = 0.0
            return False
        return bool(beyond_rad > tuning.COMPASS_SLIP_RAD)
