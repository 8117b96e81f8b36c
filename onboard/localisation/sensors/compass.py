"""A compass's bearings as measurements of heading. Its offset is learnt, and so is an error that turns with it."""

import cmath
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.log import Log
from onboard.localisation.sensors import gyro
from onboard.localisation.sensors.headings import ReadingNoise, TurnCheck, free_heading
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block, Kind
from onboard.localisation.state.factors import OF_HEADING, Factor, Recent, row
from onboard.localisation.state.motion import HEADING
from onboard.localisation.state.update import innovate, update
from onboard.maths.se2 import wrap, wrap_all
from onboard.runtime.saved_attributes import SavedAttributes

OFFSET = Block("compass/offset", (10.0,), kind=Kind.HEADING_OFFSET)  # radians; it may be any angle
DEVIATION = Block("compass/deviation", (0.08, 0.08))  # radians, in the heading's cosine and sine, from the robot's iron


@dataclass(frozen=True)
class Bearing(Factor):
    """A bearing, made anticlockwise: reading = heading + offset + deviation . (cos reading, sin reading)."""

    read_rad: float

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        pose, offset, deviation = values
        cos, sin = np.cos(self.read_rad), np.sin(self.read_rad)
        expected_rad = pose[..., HEADING] + offset[..., 0] + deviation[..., 0] * cos + deviation[..., 1] * sin
        return wrap_all(expected_rad - self.read_rad)[..., None], [OF_HEADING, row(1.0), row(cos, sin)]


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

    def __init__(self, bank: FilterBank, log: Log, counts: Counter[str]) -> None:
        self._bank, self._log, self._counts = bank, log, counts
        self.check, self._noise = TurnCheck("compass"), ReadingNoise(tuning.FIRST_COMPASS_NOISE_RAD**2)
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
        return not (self._bank.turned_rad or gyro.is_in_use(self._bank.leader))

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
        driven_m, turn_rad = bank.travelled_m - self._measured_at[0], abs(wrap(heading_rad - self._measured_at[1]))
        if not driven_m and turn_rad < tuning.COMPASS_SLIP_RAD:
            return
        stretches = min((driven_m + tuning.SENSOR_ARM_M * turn_rad) / tuning.DISTURBED_M, 1.0)
        variance_rad2 = noise_rad2 + tuning.DISTURBANCE_RAD**2 / (1.0 if self._alone else max(stretches, 1e-3))
        self._measured_at = bank.travelled_m, heading_rad
        factor = Bearing((Recent(),), (OFFSET, DEVIATION), variance_rad2, heading_rad)
        innovation = innovate(leader, factor) if leader.has(OFFSET) else None
        if innovation and self._is_disturbed(float(innovation.value[0]), noise_rad2, driven_m):
            self._counts["compass bearings far from the heading, not used"] += 1
            return
        self._log(factor)
        update(bank, factor, evidence=tuning.HEADING_TEMPERING)

    def _is_disturbed(self, innovation_rad: float, noise_rad2: float, driven_m: float) -> bool:
        """A disturbance passes. What outlasts one is the heading's own error, and so is put down to a slip."""
        bank = self._bank
        sigma_rad = math.sqrt(noise_rad2 + max(bank.leader.covariance[HEADING, HEADING], 0.0))
        beyond_rad = abs(innovation_rad) - tuning.OUTLIER_SIGMAS * sigma_rad
        self._disagreed_m = self._disagreed_m + min(driven_m, 1.0) if beyond_rad > tuning.COMPASS_SLIP_RAD else 0.0
        turned = self._alone and innovation_rad**2 > tuning.OUTLIER_SIGMAS**2 * noise_rad2
        if turned or self._disagreed_m > tuning.LONGEST_DISTURBANCE_M:
            free_heading(bank, self._log, bank.clock_s - self._began_s)
            self._disagreed_m = 0.0
            return False
        return bool(beyond_rad > tuning.COMPASS_SLIP_RAD)
