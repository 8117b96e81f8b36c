"""Measurements of heading: how the filters take one, and the records of them that a smoother needs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.state.bank import MOST_FILTERS, FilterBank, student_score
from onboard.maths.se2 import wrap
from onboard.runtime.saved_attributes import SavedAttributes


class GyroTurn(NamedTuple):
    """What the gyro read, summed over the time up to now."""

    duration_s: float
    turn_rad: float
    gained_rad: float  # what the error of its gain multiplies
    variance_rad2: float


class Bearing(NamedTuple):
    """The heading now, but for the compass's offset."""

    heading_rad: float
    variance_rad2: float


class ViewTaken(NamedTuple):
    """A keyframe was stored just now."""

    number: int
    turns_rad: Floats  # from the robot's heading to the frame's, for each delay that the camera may have


class ViewTurn(NamedTuple):
    """The turn from one keyframe to another."""

    first: int
    second: int
    turn_rad: float
    variance_rad2: float


class Slip(NamedTuple):
    """Within the last while, the robot turned by about this much unknown to its wheels."""

    duration_s: float
    variance_rad2: float


class GyroRetracted(NamedTuple):
    """The gyro's turns so far were in the wrong unit, or of the wrong sign."""


Record = GyroTurn | GyroRetracted | Bearing | ViewTaken | ViewTurn | Slip


def measure(
    bank: FilterBank,
    terms: Mapping[int, float],
    measured_rad: float | Floats,
    variance_rad2: float,
    slipping: tuple[list[int], float] | None = None,
) -> float:
    """Give every filter a measurement of a weighted sum of its states. Returns the variance of the leader's slip.

    An outlier counts for little. But a sensor that is surer than the wheels gives `slipping`: the headings that a slip
    would have turned, and the least innovation that is put down to one.
    """
    states, weights, scores, slip_rad2 = list(terms), np.array(list(terms.values())), [], 0.0
    each_rad = np.broadcast_to(measured_rad, MOST_FILTERS)
    for pose in bank.filters:
        innovation_rad = wrap(each_rad[pose.number] - float(weights @ pose.mean[states]))
        cross = weights @ pose.covariance[states]
        total_rad2 = max(float(cross[states] @ weights), 0.0) + variance_rad2
        squares = innovation_rad**2 / total_rad2
        scores.append(tuning.HEADING_TEMPERING * student_score(squares, math.log(total_rad2), 1))
        if slipping and squares > tuning.OUTLIER_SIGMAS**2 and abs(innovation_rad) > slipping[1]:
            pose.shake(slipping[0], 4 * innovation_rad**2)
            slip_rad2 = 4 * innovation_rad**2 if pose is bank.leader else slip_rad2
            cross = weights @ pose.covariance[states]
            total_rad2 = float(cross[states] @ weights) + variance_rad2
        else:
            total_rad2 *= max(squares / tuning.OUTLIER_SIGMAS**2, 1.0)
        pose.correct(cross[:, None], np.array([innovation_rad / total_rad2]), np.array([[1 / total_rad2]]))
    bank.weigh(scores)
    return slip_rad2


def is_plausible(gain: float) -> bool:
    return 1 / tuning.MOST_TURN_GAIN < gain < tuning.MOST_TURN_GAIN


class TurnCheck:
    """Whether a sensor's turns are of the wheels' sign and size. One that is dead, or upside down, must not steer."""

    SAVED = SavedAttributes(unit=float, _wheels_rad=float, _sensor_rad=float, _squares_rad2=float, _products_rad2=float)

    def __init__(self, name: str) -> None:
        self._name = name
        self.unit = 1.0  # radians in each unit of the turns that `add` is given
        self._wheels_rad = self._sensor_rad = 0.0  # since the last comparison
        self._squares_rad2 = self._products_rad2 = 0.0

    @property
    def gain(self) -> float:
        """The sensor's turn over the wheels'; 1 until they have turned enough to tell."""
        return self.unit * self._products_rad2 / self._squares_rad2 if self.has_compared else 1.0

    @property
    def has_compared(self) -> bool:
        return self._squares_rad2 > 0.0

    @property
    def passes(self) -> bool:
        return is_plausible(self.gain)

    def doubts(self, wheels_rad: float, sensor_rad: float, duration_s: float) -> bool:
        """Whether this turn disagrees with the wheels', while it is too soon to tell which is at fault."""
        if self.has_compared or not wheels_rad or is_plausible(gain := sensor_rad / wheels_rad):
            return False
        # On a gentle bend only a sensor in degrees turns briskly.
        turn_rad = sensor_rad if is_plausible(math.radians(gain)) else wheels_rad
        return abs(turn_rad) > tuning.CHECKED_TURN_RAD / tuning.CHECKED_TURN_S * duration_s

    def add(self, wheels_rad: float, sensor_rad: float, duration_s: float) -> None:
        fade = math.exp(-duration_s / tuning.CHECKED_TURN_S)  # so that a slow drift of either is never compared
        self._wheels_rad, self._sensor_rad = fade * self._wheels_rad + wheels_rad, fade * self._sensor_rad + sensor_rad
        if abs(self._wheels_rad) >= tuning.CHECKED_TURN_RAD:
            kept = 1 - 1 / tuning.CHECKED_TURNS
            self._squares_rad2 = kept * self._squares_rad2 + self._wheels_rad**2
            self._products_rad2 = kept * self._products_rad2 + self._wheels_rad * self._sensor_rad
            self._wheels_rad = self._sensor_rad = 0.0

    def warnings(self) -> list[str]:
        if self.passes:
            return []
        reversed_ = self.gain < -1 / tuning.MOST_TURN_GAIN
        cause = "the other way from" if reversed_ else f"{abs(self.gain):.2g} times as far as"
        return [f"the {self._name} turns {cause} the wheels, so it is not used: check its sign, and its unit"]


class ReadingNoise:
    """The variance of a sensor's white noise, from second differences, which a steady change does not reach."""

    SAVED = SavedAttributes(variance=float, count=int, _changes=list[float])

    def __init__(self, sigma: float) -> None:
        self.variance, self.count = sigma**2, 0
        self._changes = [math.nan, math.nan]

    def add(self, change: float) -> None:
        """Take in the difference between two readings in a row."""
        before, self._changes = self._changes[1], [self._changes[1], change]
        if not math.isnan(before):
            self.count += 1
            square = min((change - before) ** 2 / 6, 9 * self.variance + 1e-12)  # a sudden turn is not noise
            self.variance += (square - self.variance) / min(self.count + 2, tuning.NOISE_READINGS)
