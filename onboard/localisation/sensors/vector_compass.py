"""A vector sensor as a compass, and the learning of its hard iron.

The room's vector at the robot wanders about the site's mean as the robot drives, by the channel's own sigma and
length. So it is a good compass where the field is even, and says little where it is not.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.samples.hyperparameters import Field
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block, Kind
from onboard.localisation.state.factors import Factor, Loss, Recent
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.localisation.state.update import update
from onboard.maths.se2 import Points, as_pairs, as_points, times
from onboard.runtime.saved_attributes import SavedAttributes

_EYE = np.eye(2)
_RESOLUTION = 1e-5  # of a reading, hard iron included: about that of a 16-bit converter


@cache
def iron_block(vector: int) -> Block:
    """A vector's hard iron. Its prior is as wide as the first reading, so it has no variance until then."""
    return Block(f"vector/{vector}/iron", (0.0, 0.0))


def hard_irons(pose: PoseFilter, count: int) -> Points:
    return np.array([complex(*pose.value(iron_block(vector))) for vector in range(count)], complex)


@dataclass(frozen=True)
class VectorReading(Factor):
    """reading = the room's vector here, turned back by the heading, + the hard iron.

    It is not logged, since `refine` has the same readings as samples of the field.
    """

    reading: complex

    loss: ClassVar[Loss] = Loss(2.0, tuning.FREEDOM)

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        pose, here, iron = values
        back = np.exp(-1j * pose[..., HEADING])
        seen = back * as_points(here)
        by_pose = np.zeros((*np.shape(seen), 2, 3))
        by_pose[..., 0, HEADING], by_pose[..., 1, HEADING] = seen.imag, -seen.real
        return as_pairs(seen - self.reading) + iron, [by_pose, times(back), _EYE]


@dataclass(frozen=True)
class MappedMean(Factor):
    """The site's mean is an earlier visit's, but for this sensor's gain and mounting. It gives an absolute heading."""

    mapped: complex
    along_sigma: float
    across_sigma: float

    loss: ClassVar[Loss] = Loss(3.0**2, gated=True)

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        sigmas = np.array([self.along_sigma, self.across_sigma]).T
        whiten = times(np.asarray(np.abs(self.mapped) / self.mapped)) / sigmas[..., None]
        return (whiten @ (values[0] - as_pairs(np.asarray(self.mapped)))[..., None])[..., 0], [whiten]


class VectorCompass:
    """One vector. Its states are the hard iron, the room's vector at the robot, and the site's mean."""

    SAVED = SavedAttributes(_travelled_m=float, _heading_rad=float, _is_compared=bool)

    def __init__(self, bank: FilterBank, vector: int, spacing_m: float, steers: bool) -> None:
        self._bank, self._spacing_m, self._steers = bank, spacing_m, steers
        self._iron = iron_block(vector)
        self._here, self._mean = (
            Block(f"vector/{vector}/{part}", (0.0, 0.0), kind=Kind.VECTORS) for part in ("here", "mean")
        )
        self._blocks = self._iron, self._here, self._mean
        self._travelled_m, self._heading_rad = -math.inf, 0.0
        self._is_compared = False  # with an earlier visit's mean
        for block in self._blocks:
            bank.use(block)

    @property
    def is_due(self) -> bool:
        """Whether the robot has moved enough for another reading to tell anything new."""
        step_m, turn_rad = self._since_last
        return step_m >= tuning.VECTOR_STEP_CELLS * self._spacing_m or turn_rad >= tuning.VECTOR_STEP_RAD

    @property
    def _since_last(self) -> tuple[float, float]:
        return self._bank.travelled_m - self._travelled_m, abs(self._bank.leader.heading_rad - self._heading_rad)

    def restart(self) -> None:
        """The robot is somewhere else."""
        self._travelled_m = -math.inf

    def forget(self) -> None:
        self.restart()
        for pose in self._bank.filters:
            pose.reset(pose.states(*self._blocks), [0.0] * 6)

    def guess(self, iron: Floats) -> None:
        """At a hard iron of which nothing is known yet."""
        for pose in self._bank.filters:
            if not pose.block_covariance(self._iron).any():
                pose.mean[pose.states(self._iron)] = iron

    def take(self, reading: complex, field: Field | None, mapped: complex) -> None:
        """`field` is None until the hyperparameters are known. `mapped` is an earlier visit's mean vector, or 0."""
        bank = self._bank
        step_m, turn_rad = self._since_last
        if not reading:
            return
        first = Field(tuning.FIRST_VECTOR_CELLS * self._spacing_m, tuning.FIRST_VECTOR_SHARE * abs(reading), 0.0)
        length_m, sigma, noise = field or first
        # A sensor off the robot's axis is moved by a turn too.
        kept = math.exp(-(step_m + tuning.SENSOR_ARM_M * turn_rad) / (tuning.VECTOR_LENGTHS * length_m))
        # The prior is as wide as the reading, so a finer noise would also leave the covariance no correct digits.
        variance = max(sigma * math.hypot(noise, tuning.VECTOR_NOISE), _RESOLUTION * abs(reading)) ** 2
        here, both = bank.leader.states(self._here), bank.leader.states(self._here, self._mean)
        drift, before = np.hstack([kept * _EYE, (1 - kept) * _EYE]), []
        for pose in bank.filters:
            if not pose.block_covariance(self._iron).any():
                self._begin(pose, reading)
            pose.redefine(here, drift @ pose.mean[both], both, drift, sigma**2 * (1 - kept**2) * _EYE)
            before.append(pose.mean[both])
        factor = VectorReading((Recent(),), (self._here, self._iron), variance, reading)
        update(bank, factor, evidence=0.0, only=partial(self._corrected, field is not None))
        for pose, old in zip(bank.filters, before, strict=True):
            pose.carry_errors(np.array(both[::2]), np.full(2, HEADING), (pose.mean[both] - old).view(complex))
        if mapped and self._steers and not self._is_compared:
            self._compare_with_map(mapped, sigma)
        self._travelled_m, self._heading_rad = bank.travelled_m, bank.leader.heading_rad

    def _begin(self, pose: PoseFilter, reading: complex) -> None:
        """Until the robot turns, the reading, less any guess at the hard iron, is taken for the room's."""
        size, room = abs(reading), (reading - complex(*pose.value(self._iron))) * cmath.rect(1.0, pose.heading_rad)
        pose.add_noise(pose.states(self._iron), (tuning.HARD_IRON_SHARE * size) ** 2)
        turning, mean = np.array([[-room.imag], [room.real]]), np.array([room.real, room.imag])
        pose.redefine(pose.states(self._mean), mean, [HEADING], turning, (10 * size) ** 2 * _EYE)
        self._is_compared = False

    def _compare_with_map(self, mapped: complex, sigma: float) -> None:
        """Once, when this visit knows the mean well enough to tell a sensor that is mounted another way round."""
        along, gain_sigma = as_pairs(np.array([mapped / abs(mapped)]))[0], tuning.OTHER_VECTOR_SIGMAS[0]
        if along @ self._bank.leader.block_covariance(self._mean) @ along < (gain_sigma * abs(mapped)) ** 2:
            sigmas = np.hypot(np.multiply(tuning.OTHER_VECTOR_SIGMAS, abs(mapped)), tuning.MAPPED_MEAN_SIGMAS * sigma)
            update(self._bank, MappedMean((), (self._mean,), 1.0, mapped, *sigmas.tolist()), evidence=0.0)
            self._is_compared = True

    def _corrected(self, ready: bool, pose: PoseFilter) -> tuple[Block, ...] | None:
        """While the hard iron is unknown, so is the size of what turns with the heading, and the pose is left alone."""
        iron_sigma = math.sqrt(max(pose.block_covariance(self._iron).trace(), 0.0))
        known = iron_sigma < tuning.KNOWN_IRON_SHARE * math.hypot(*pose.value(self._here))
        return None if self._steers and ready and known else self._blocks
