"""A gyro's turn rates as measurements of how far the robot has turned. Its bias and its gain are learnt."""

import math
from collections import Counter
from typing import Any

import numpy as np

from hostlink.model.events import Gyro
from onboard.localisation import tuning
from onboard.localisation.sensors.gyro_unit import DEGREE_RAD, GyroUnit
from onboard.localisation.sensors.headings import GyroRetracted, GyroTurn, ReadingNoise, Record, Slip, measure
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.filter import GYRO_BIAS, GYRO_HEADING, GYRO_SCALE
from onboard.localisation.state.motion import HEADING
from onboard.runtime.saved_attributes import SavedAttributes

NOT_USED = "gyro readings not used"
FASTEST_RAD_S = 35.0  # the range of the usual chips, so a faster reading is a garbled one
SPIKE_RAD_S = 5.0  # a larger change is believed only when the next reading bears it out


class GyroFusion:
    """Readings are summed over a short while, and compared with the turn since the heading at its start."""

    SAVED = SavedAttributes(
        **dict.fromkeys(("_read_s", "_rate_rad_s", "_began_s", "_began_m", "_wheels_rad"), float),
        **dict.fromkeys(("_turn_rad", "_variance_rad2", "_last_turn_rad"), float),
        _wheels_at_reading=tuple[float, float],
        _skipped=bool,
        _unchecked_rad=float | None,
    )

    def __init__(self, bank: FilterBank, records: list[Record], counts: Counter[str]) -> None:
        self._bank, self._records, self._counts = bank, records, counts
        self.unit, self._noise = GyroUnit(), ReadingNoise(tuning.FIRST_GYRO_NOISE_RAD_S)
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
        return bool(self._bank.leader.covariance[GYRO_BIAS, GYRO_BIAS] < tuning.FIRST_GYRO_NOISE_RAD_S**2)

    def take(self, gyro: Gyro) -> None:
        bank, unit, reading = self._bank, self.unit, gyro.turn_rate_rad_s
        unit.is_stated = not gyro.unit_assumed
        if abs(reading) * DEGREE_RAD <= FASTEST_RAD_S:
            unit.take(reading, float(bank.leader.mean[GYRO_BIAS]), bank.clock_s, bank.turned_rad)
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
        if step_s > tuning.LONGEST_GYRO_GAP_S:
            self._begin()
            return
        if (bank.travelled_m, bank.turned_rad) == self._wheels_at_reading:  # on the move, jolts would pass for noise
            self._noise.add(rate_rad_s - before_rad_s)
        self._wheels_at_reading = bank.travelled_m, bank.turned_rad
        self._turn_rad += step_s * (rate_rad_s + before_rad_s) / 2
        # The rate may have changed at any time between the two readings.
        self._variance_rad2 += step_s**2 * (self._noise.variance + (rate_rad_s - before_rad_s) ** 2 / 12)
        if (duration_s := bank.clock_s - self._began_s) >= tuning.GYRO_INTERVAL_S:
            self._measure(duration_s)
            self._begin()

    def _measure(self, duration_s: float) -> None:
        bank, turn_rad = self._bank, self._turn_rad
        turns_rad = bank.turned_rad - self._wheels_rad, turn_rad - bank.leader.mean[GYRO_BIAS] * duration_s
        # The gain acts on the turn before, which sums to the same. This one holds the very error that is measured.
        gained_rad, self._last_turn_rad = self._last_turn_rad, turns_rad[1]
        if self.unit.check.doubts(*turns_rad, duration_s):
            return
        before_rad = bank.leader.heading_rad
        for pose in bank.filters:
            pose.add_noise([GYRO_BIAS], tuning.GYRO_BIAS_WALK**2 * duration_s)
        if not bank.turned_rad and bank.travelled_m > self._began_m and self._knows_bias:
            for pose in bank.filters:  # a board that gives only a speed leaves all turning to the gyro
                pose.shake([HEADING], 1.0)
            self._records.append(Slip(duration_s, 1.0))
        variance_rad2 = self._variance_rad2 + tuning.LEAST_GYRO_NOISE**2 * duration_s
        terms = {HEADING: 1.0, GYRO_HEADING: -1.0, GYRO_BIAS: duration_s, GYRO_SCALE: gained_rad}
        if slip_rad2 := measure(bank, terms, turn_rad, variance_rad2, ([HEADING], 0.0)):
            self._records.append(Slip(duration_s, slip_rad2))
        self._records.append(GyroTurn(duration_s, turn_rad, gained_rad, variance_rad2))
        if not self.unit.check.has_compared:
            self._unchecked_rad = (self._unchecked_rad or 0.0) + bank.leader.heading_rad - before_rad

    def _retract(self, turned_rad: float) -> None:
        """The first check shows that what the gyro has said so far was wrong."""
        self._noise, self._read_s = ReadingNoise(tuning.FIRST_GYRO_NOISE_RAD_S), -math.inf
        for pose in self._bank.filters:
            pose.reset([GYRO_BIAS, GYRO_SCALE, GYRO_HEADING], [0.0] * 3)
            pose.shake([HEADING], turned_rad**2)
        self._records.append(GyroRetracted())

    def _begin(self) -> None:
        bank = self._bank
        self._began_s, self._wheels_rad, self._turn_rad, self._variance_rad2 = bank.clock_s, bank.turned_rad, 0.0, 0.0
        self._began_m = bank.travelled_m
        for pose in bank.filters:
            if not pose.covariance[GYRO_BIAS, GYRO_BIAS]:
                pose.reset([GYRO_BIAS, GYRO_SCALE], tuning.GYRO_SIGMAS)
            pose.redefine([GYRO_HEADING], pose.mean[[HEADING]], [HEADING], np.eye(1), np.zeros((1, 1)))
