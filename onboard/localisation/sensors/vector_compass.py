"""A vector sensor as a compass, and the learning of its hard iron.

The room's vector at the robot wanders about the site's mean as the robot drives, by the channel's own sigma and
length. So it is a good compass where the field is even, and says little where it is not.
"""

import cmath
import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.samples.hyperparameters import Field
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.filter import FIRST_VECTOR, VECTOR_STATES, PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import Points, as_points
from onboard.runtime.saved_attributes import SavedAttributes

_EYE = np.eye(2)
_RESOLUTION = 1e-5  # of a reading, hard iron included: about that of a 16-bit converter


def hard_iron_rows(vector: int) -> slice:
    return slice(FIRST_VECTOR + VECTOR_STATES * vector, FIRST_VECTOR + VECTOR_STATES * vector + 2)


def hard_irons(pose: PoseFilter, count: int) -> Points:
    return as_points(
        pose.mean[FIRST_VECTOR : FIRST_VECTOR + VECTOR_STATES * count].reshape(count, VECTOR_STATES)[:, :2]
    )


class VectorCompass:
    """One vector. Its states are the hard iron, the room's vector at the robot, and the site's mean."""

    SAVED = SavedAttributes(_travelled_m=float, _heading_rad=float)

    def __init__(self, bank: FilterBank, vector: int, spacing_m: float, steers: bool) -> None:
        self._bank, self._spacing_m, self._steers = bank, spacing_m, steers
        first = hard_iron_rows(vector).start
        self._iron, self._here, self._mean = ([first + part, first + part + 1] for part in (0, 2, 4))
        self._travelled_m, self._heading_rad = -math.inf, 0.0

    def restart(self) -> None:
        """The robot is somewhere else."""
        self._travelled_m = -math.inf

    def forget(self) -> None:
        self.restart()
        for pose in self._bank.filters:
            pose.reset(self._iron + self._here + self._mean, [0.0] * VECTOR_STATES)

    def guess(self, iron: Floats) -> None:
        """At a hard iron of which nothing is known yet."""
        for pose in self._bank.filters:
            if not pose.covariance[self._iron[0], self._iron[0]]:
                pose.mean[self._iron] = iron

    def take(self, reading: complex, field: Field | None) -> None:
        """`field` is None until the channels' hyperparameters are known."""
        bank = self._bank
        step_m, turn_rad = bank.travelled_m - self._travelled_m, abs(bank.leader.heading_rad - self._heading_rad)
        if not reading or (step_m < tuning.VECTOR_STEP_CELLS * self._spacing_m and turn_rad < tuning.VECTOR_STEP_RAD):
            return
        first = Field(tuning.FIRST_VECTOR_CELLS * self._spacing_m, tuning.FIRST_VECTOR_SHARE * abs(reading), 0.0)
        length_m, sigma, noise = field or first
        # A sensor off the robot's axis is moved by a turn too.
        kept = math.exp(-(step_m + tuning.SENSOR_ARM_M * turn_rad) / (tuning.VECTOR_LENGTHS * length_m))
        # The prior is as wide as the reading, so a finer noise would also leave the covariance no correct digits.
        variance = max(sigma * math.hypot(noise, tuning.VECTOR_NOISE), _RESOLUTION * abs(reading)) ** 2
        for pose in bank.filters:
            if not pose.covariance[self._iron[0], self._iron[0]]:
                self._begin(pose, reading)
            drift = np.hstack([kept * _EYE, (1 - kept) * _EYE])
            sources = self._here + self._mean
            pose.redefine(self._here, drift @ pose.mean[sources], sources, drift, sigma**2 * (1 - kept**2) * _EYE)
            self._update(pose, reading, variance, field is not None)
        self._travelled_m, self._heading_rad = bank.travelled_m, bank.leader.heading_rad

    def _begin(self, pose: PoseFilter, reading: complex) -> None:
        """Until the robot turns, the reading, less any guess at the hard iron, is taken for the room's."""
        size, room = abs(reading), (reading - complex(*pose.mean[self._iron])) * cmath.rect(1.0, pose.heading_rad)
        pose.add_noise(self._iron, (tuning.HARD_IRON_SHARE * size) ** 2)
        turning = np.array([[-room.imag], [room.real]])
        pose.redefine(self._mean, np.array([room.real, room.imag]), [HEADING], turning, (10 * size) ** 2 * _EYE)

    def _update(self, pose: PoseFilter, reading: complex, variance: float, ready: bool) -> None:
        back = cmath.rect(1.0, -pose.heading_rad)
        seen, iron = back * complex(*pose.mean[self._here]), complex(*pose.mean[self._iron])
        states = [HEADING, *self._here, *self._iron]
        jacobian = np.array(
            [[seen.imag, back.real, -back.imag, 1.0, 0.0], [-seen.real, back.imag, back.real, 0.0, 1.0]]
        )
        cross = pose.covariance[states].T @ jacobian.T
        innovation = np.array([(reading - seen - iron).real, (reading - seen - iron).imag])
        covariance: Floats = jacobian @ cross[states] + variance * _EYE
        squares = float(innovation @ np.linalg.solve(covariance, innovation))
        precision = np.linalg.inv(covariance) * min((tuning.FREEDOM + 2) / (tuning.FREEDOM + squares), 1.0)
        before = pose.mean[self._here + self._mean]
        own = slice(self._iron[0], self._mean[1] + 1)
        iron_sigma = math.sqrt(max(pose.covariance[self._iron, self._iron].sum(), 0.0))
        # While the hard iron is not known, nor is the size of what turns with the heading.
        if self._steers and ready and iron_sigma < tuning.KNOWN_IRON_SHARE * abs(seen):
            pose.correct(cross, precision @ innovation, precision)
        else:
            pose.correct_only(own, cross, precision @ innovation, precision)
        for rows, shift in zip(
            (self._here, self._mean), (pose.mean[self._here + self._mean] - before).reshape(2, 2), strict=True
        ):
            pose.carry_error(rows[0], shift)
