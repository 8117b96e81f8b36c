"""What the sensors of heading share: the slips that they reveal, a check of their sign and size, and their noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from onboard.localisation import tuning
from onboard.localisation.log import Log, Slip
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.localisation.state.update import Innovation
from onboard.runtime.saved_attributes import SavedAttributes


def admit_slip(
    bank: FilterBank,
    log: Log,
    duration_s: float,
    headings: Sequence[int],
    least_rad: float,
    pose: PoseFilter,
    innovation: Innovation,
) -> bool:
    """For `update`'s `on_outlier`, from a sensor that is surer than the odometry: the `headings` slipped together."""
    if abs(slip_rad := float(innovation.value[0])) <= least_rad:
        return False
    pose.add_common_noise(headings, 4 * slip_rad**2)
    if pose is bank.leader:
        log(Slip(duration_s, 4 * slip_rad**2))
    return True


def free_heading(bank: FilterBank, log: Log, duration_s: float) -> None:
    """The odometry says nothing of how the robot has turned within this time."""
    for pose in bank.filters:
        pose.add_noise([HEADING], 1.0)
    log(Slip(duration_s, 1.0))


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


@dataclass
class ReadingNoise:
    """The variance of a sensor's white noise, from second differences, which a steady change does not reach."""

    SAVED = SavedAttributes(variance=float, count=int, changes=list[float])

    variance: float
    count: int = 0
    changes: list[float] = field(default_factory=lambda: [math.nan, math.nan])

    def add(self, change: float) -> None:
        """Take in the difference between two readings in a row."""
        before, self.changes = self.changes[1], [self.changes[1], change]
        if not math.isnan(before):
            self.count += 1
            square = min((change - before) ** 2 / 6, 9 * self.variance + 1e-12)  # a sudden turn is not noise
            self.variance += (square - self.variance) / min(self.count + 2, tuning.NOISE_READINGS)
