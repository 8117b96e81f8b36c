"""A gyro's turn rates as measurements of how far the robot has turned. Its bias and its gain are learnt."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

from hostlink.model.estimates import Floats
from hostlink.model.events import Gyro
from onboard.localisation import tuning
from onboard.localisation.log import Log, Withdrawn
from onboard.localisation.sensors.gyro_unit import DEGREE_RAD, GyroUnit
from onboard.localisation.sensors.headings import ReadingNoise, admit_slip, free_heading
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block, Kind
from onboard.localisation.state.factors import OF_HEADING, Factor, Held, Recent, row
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING, Leg
from onboard.localisation.state.update import update
from onboard.maths.se2 import wrap_all
from onboard.runtime.saved_attributes import SavedAttributes

NOT_USED = "gyro readings not used"
FASTEST_RAD_S = 35.0  # the range of the usual chips, so a faster reading is a garbled one
SPIKE_RAD_S = 5.0  # a larger change is believed only when the next reading bears it out

# The priors are those of a cheap chip that nobody has calibrated. Its bias walks as it warms.
BIAS = Block("gyro/bias", (0.1,), walk=5e-5)  # rad/s
GAIN = Block("gyro/gain", (0.01,))  # the gain less 1
_FIRST_POSE = Block("gyro/pose", (0.0, 0.0, 0.0), kind=Kind.POSE)  # when the present sum began


@dataclass(frozen=True)
class GyroTurn(Factor):
    """The readings' integral between two poses: turn = heading change + bias x duration + gain error x turn."""

    duration_s: float
    turn_rad: float
    gained_rad: float  # what the gain's error multiplies

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        first, second, bias, gain = values
        turned_rad = second[..., HEADING] - first[..., HEADING]
        read_rad = turned_rad + bias[..., 0] * self.duration_s + gain[..., 0] * self.gained_rad
        jacobians = [-OF_HEADING, OF_HEADING, row(self.duration_s), row(self.gained_rad)]
        return wrap_all(read_rad - self.turn_rad)[..., None], jacobians


def is_in_use(pose: PoseFilter) -> bool:
    """A gyro that has been withdrawn keeps its states, with no variance."""
    return pose.has(BIAS) and bool(pose.block_covariance(BIAS).any())


class GyroFusion:
    """Readings are summed over a short while, and compared with the turn since the heading at its start."""

    SAVED = SavedAttributes(
        **dict.fromkeys(("_read_s", "_rate_rad_s", "_began_s", "_began_m", "_wheels_rad"), float),
        **dict.fromkeys(("_turn_rad", "_variance_rad2", "_last_turn_rad"), float),
        _wheels_at_reading=tuple[float, float],
        _most_noise=ReadingNoise,
        _skipped=bool,
        _unchecked_rad=float | None,
    )

    def __init__(self, bank: FilterBank, log: Log, counts: Counter[str]) -> None:
        self._bank, self._log, self._counts = bank, log, counts
        self.unit = GyroUnit()
        self._forget_noise()
        self._unchecked_rad: float | None = None  # how far it has turned the heading, if it did so before any check
        self._read_s, self._rate_rad_s = -math.inf, 0.0
        self._wheels_at_reading = 0.0, 0.0
        self._began_s = self._began_m = self._wheels_rad = 0.0  # the clock and the wheels, when the sum began
        self._turn_rad = self._variance_rad2 = self._last_turn_rad = 0.0
        self._skipped = False

    def restart(self) -> None:
        """The heading has been set, which is no turn."""
        self._read_s = -math.inf
        self.unit.restart()

    def parts(self) -> dict[str, Any]:
        """For `running_state`."""
        return {"sums": self, "noise": self._noise} | self.unit.parts()

    @property
    def _knows_bias(self) -> bool:
        return bool(self._bank.leader.block_covariance(BIAS)[0, 0] < tuning.FIRST_GYRO_NOISE_RAD_S**2)

    @property
    def _bias_rad_s(self) -> float:
        leader = self._bank.leader
        return float(leader.value(BIAS)[0]) if leader.has(BIAS) else 0.0

    def take(self, gyro: Gyro) -> None:
        bank, unit, reading = self._bank, self.unit, gyro.turn_rate_rad_s
        unit.is_stated = not gyro.unit_assumed
        if abs(reading) * DEGREE_RAD <= FASTEST_RAD_S:
            unit.take(reading, self._bias_rad_s, bank.clock_s, bank.turned_rad)
        if self._unchecked_rad is not None and unit.check.has_compared:
            if not unit.check.passes or unit.scale != 1.0:
                self._retract(self._unchecked_rad)
            self._unchecked_rad = None
        if not unit.is_usable or bank.leader.heading_is_measured:
            self._counts[NOT_USED] += unit.check.has_compared or bank.leader.heading_is_measured
            self._read_s = -math.inf
            return
        rate_rad_s = reading * unit.scale
        self._skipped = abs(rate_rad_s - self._rate_rad_s) > SPIKE_RAD_S and not self._skipped
        if self._skipped or not abs(rate_rad_s) <= FASTEST_RAD_S:
            self._counts["gyro readings with an impossible rate"] += 1
            return
        step_s, before_rad_s = bank.clock_s - self._read_s, self._rate_rad_s
        self._read_s, self._rate_rad_s = bank.clock_s, rate_rad_s
        if step_s > tuning.LONGEST_GYRO_GAP_S or not is_in_use(bank.leader):
            self._begin()
            return
        if (bank.travelled_m, bank.turned_rad) == self._wheels_at_reading:
            self._noise.add(rate_rad_s - before_rad_s)
        # On the move, jolts pass for noise. So that only sets an upper limit, for a robot that has never stood still.
        self._most_noise.add(rate_rad_s - before_rad_s)
        noise_rad2_s2 = min(self._noise.variance, self._most_noise.variance)
        self._wheels_at_reading = bank.travelled_m, bank.turned_rad
        self._turn_rad += step_s * (rate_rad_s + before_rad_s) / 2
        # The rate may have changed at any time between the two readings.
        self._variance_rad2 += step_s**2 * (noise_rad2_s2 + (rate_rad_s - before_rad_s) ** 2 / 12)
        if (duration_s := bank.clock_s - self._began_s) >= tuning.GYRO_INTERVAL_S:
            self._measure(duration_s)
            self._begin()

    def _measure(self, duration_s: float) -> None:
        bank, turn_rad = self._bank, self._turn_rad
        turns_rad = bank.turned_rad - self._wheels_rad, turn_rad - self._bias_rad_s * duration_s
        # The gain acts on the turn before, which sums to the same. This one holds the very error that is measured.
        gained_rad, self._last_turn_rad = self._last_turn_rad, turns_rad[1]
        if self.unit.check.doubts(*turns_rad, duration_s):
            return
        before_rad = bank.leader.heading_rad
        if not bank.turned_rad and bank.travelled_m > self._began_m and self._knows_bias:
            free_heading(bank, self._log, duration_s)  # a board that gives only a speed leaves all turning to the gyro
        variance_rad2 = self._variance_rad2 + tuning.LEAST_GYRO_NOISE**2 * duration_s
        poses = Held(_FIRST_POSE, duration_s), Recent()
        self._log(factor := GyroTurn(poses, (BIAS, GAIN), variance_rad2, duration_s, turn_rad, gained_rad))
        slip = partial(admit_slip, bank, self._log, duration_s, [HEADING], 0.0)
        if innovation := update(bank, factor, evidence=tuning.HEADING_TEMPERING, on_outlier=slip)[bank.leader.number]:
            leg = Leg(duration_s, bank.travelled_m - self._began_m, turns_rad[0])
            bank.learn_turn_noise(leg, float(innovation.value[0]), float(innovation.covariance[0, 0]))
        if not self.unit.check.has_compared:
            self._unchecked_rad = (self._unchecked_rad or 0.0) + bank.leader.heading_rad - before_rad

    def _retract(self, turned_rad: float) -> None:
        """The first check shows that what the gyro has said so far was wrong."""
        self._forget_noise()
        self._read_s = -math.inf
        for pose in self._bank.filters:
            pose.reset(pose.states(BIAS, GAIN), (0.0, 0.0))
            pose.add_noise([HEADING], turned_rad**2)
        self._log(Withdrawn(GyroTurn))

    def _forget_noise(self) -> None:
        self._noise, self._most_noise = (ReadingNoise(tuning.FIRST_GYRO_NOISE_RAD_S**2) for _ in range(2))

    def _begin(self) -> None:
        bank = self._bank
        self._began_s, self._wheels_rad, self._turn_rad, self._variance_rad2 = bank.clock_s, bank.turned_rad, 0.0, 0.0
        self._began_m = bank.travelled_m
        if not is_in_use(bank.leader):
            bank.use(BIAS)
            bank.use(GAIN)
            for pose in bank.filters:
                pose.reset(pose.states(BIAS, GAIN), BIAS.sigmas + GAIN.sigmas)
        bank.hold_pose(_FIRST_POSE)
