"""Withholding readings that are not the field: spikes, someone in front of the sensor, and a sensor that has stuck."""

import math
from collections import Counter, defaultdict

import numpy as np

from hostlink.model.estimates import Floats
from onboard.frontend.sampler import Reading
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import HEADING

JUMPED = "readings withheld after a sudden jump"
STUCK = "readings withheld from a stuck sensor"

LONGEST_HOLD_S = 5.0  # a jump that lasts longer is believed
_JUMP_SCALES = 8.0
_JUMP_SPREADS = 1.0  # a smaller jump, against the spread of all the readings, would do little harm
_TURN_SPREADS, _BRISK_TURN_RAD = 1.5, 0.1  # more is allowed in a turn, since real sensors depend on the heading
_ABRUPT_SPREADS = 0.4
_RETURN_SHARE = 0.4
_LEAST_READINGS = 20
_WILD_SPANS = 20.0  # of the range that holds the middle three fifths of the first readings
_WILD_SPREADS = 12.0  # for a reading with none before it to compare with
_MEMORY_READINGS = 200
_STUCK_RUNS = 10.0
_PLAINLY_STUCK_READINGS = 10


class _Watch:
    """One channel. A jump is a reading far off the line through the two before it, by the channel's own habit."""

    def __init__(self) -> None:
        self.repeats = 0
        self.held_since_s: float | None = None
        self._value = math.nan
        self._slope = self._before_jump = self._jump = self._travelled_m = self._heading_rad = 0.0
        self._seen = self._runs = 0
        self._scale = self._step_m = self._usual_repeats = self._mean = self._variance = 0.0
        self._first: list[tuple[float, float, float]] = []  # learnt from only when there are enough to judge
        self.verdict: tuple[float, float] | None = None  # then, the range outside which they were wild

    @property
    def habit(self) -> list[float]:
        return [self._seen, self._runs, self._scale, self._step_m, self._usual_repeats, self._mean, self._variance]

    @habit.setter
    def habit(self, numbers: list[float]) -> None:
        self._seen, self._runs = map(int, numbers[:2])
        self._scale, self._step_m, self._usual_repeats, self._mean, self._variance = numbers[2:]

    @property
    def stuck(self) -> bool:
        """A coarse or slow sensor repeats itself as a rule, so only a run far longer than its usual one counts."""
        return self._runs >= _LEAST_READINGS and self.repeats > 2 + _STUCK_RUNS * self._usual_repeats

    def forget_value(self) -> None:
        self._value, self._slope, self.held_since_s, self.repeats = math.nan, 0.0, None, 0

    def take(self, value: float, pose: PoseFilter) -> bool:
        """True if the channel has stepped: this reading outlasts a hold, or is abrupt but too small a jump to hold."""
        clock_s, heading_rad = pose.clock_s, float(pose.mean[HEADING])
        step_m, self._travelled_m = pose.travelled_m - self._travelled_m, pose.travelled_m
        turn_rad, self._heading_rad = abs(heading_rad - self._heading_rad), heading_rad
        if value == self._value:
            self.repeats += step_m > 0.0
            return not self.stuck and self._outlasted(clock_s)
        if self.stuck and self.repeats >= _PLAINLY_STUCK_READINGS:
            self.forget_value()
        elif step_m > 0.0:
            self._runs += 1
            self._usual_repeats += (self.repeats - self._usual_repeats) / min(self._runs, _MEMORY_READINGS)
        step_m *= 1 + self.repeats
        before, self._value, self.repeats = self._value, value, 0
        change = value - before
        if math.isnan(change):
            if self._seen and abs(value - self._mean) > _WILD_SPREADS * math.sqrt(self._variance) > 0.0:
                self.held_since_s, self._before_jump, self._jump = clock_s, self._mean, value - self._mean
            return False
        if self.held_since_s is not None:
            came_back = change / self._jump < -_RETURN_SHARE or (value - self._before_jump) / self._jump < _RETURN_SHARE
            if came_back and abs(value - self._before_jump) < abs(self._jump):
                self.held_since_s = None
            return self._outlasted(clock_s)
        surprise = min(abs(change - self._slope), abs(change))
        spreads = _JUMP_SPREADS + _TURN_SPREADS * min(turn_rad / _BRISK_TURN_RAD, 1.0)
        limit = max(_JUMP_SCALES * self._scale, spreads * math.sqrt(self._variance))
        gap = step_m / self._step_m if self._step_m else 0.0  # after missing readings, more change is expected
        unusual = surprise / max(gap / 1.5, 1.0) if self._seen else 0.0
        jumped = unusual > limit
        abrupt = unusual > max(_JUMP_SCALES * self._scale, _ABRUPT_SPREADS * math.sqrt(self._variance))
        if step_m > 0.0 and self._seen:
            self._learn(before, min(surprise, limit) if jumped else surprise, step_m)
        elif step_m > 0.0:
            self._begin(before, surprise, step_m)
        self._slope = 0.0 if jumped else change
        if jumped:
            self.held_since_s, self._before_jump, self._jump = clock_s, before, change
        return abrupt and not jumped

    def _outlasted(self, clock_s: float) -> bool:
        if self.held_since_s is None or clock_s - self.held_since_s <= LONGEST_HOLD_S:
            return False
        self.held_since_s = None
        return True

    def _begin(self, value: float, surprise: float, step_m: float) -> None:
        self._first.append((value, surprise, step_m))
        if len(self._first) < _LEAST_READINGS:
            return
        low, high = np.quantile([value for value, _, _ in self._first], (0.2, 0.8)).tolist()
        reach = _WILD_SPANS * (high - low) or math.inf
        self.verdict = low - reach, high + reach
        for value, surprise, step_m in self._first:
            if low - reach <= value <= high + reach and surprise <= reach:
                self._learn(value, surprise, step_m)
        self._first.clear()

    def _learn(self, value: float, surprise: float, step_m: float) -> None:
        self._seen += 1
        share = 1 / min(self._seen, _MEMORY_READINGS)
        self._scale += share * (surprise - self._scale)
        self._step_m += share * (step_m - self._step_m)
        miss = value - self._mean
        self._mean += miss / self._seen
        self._variance += (miss * (value - self._mean) - self._variance) / self._seen


class Screen:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._watches: defaultdict[int, _Watch] = defaultdict(_Watch)

    def restart(self) -> None:
        """The robot is somewhere else now, so a jump is to be expected."""
        for watch in self._watches.values():
            watch.forget_value()

    def take_verdicts(self) -> list[tuple[int, tuple[float, float]]]:
        """Each channel whose first readings have just been judged, and the range outside which they were wild."""
        verdicts = [(channel, watch.verdict) for channel, watch in self._watches.items() if watch.verdict]
        for channel, _ in verdicts:
            self._watches[channel].verdict = None
        return verdicts

    def habits(self, channels: int) -> Floats:
        """What has been learnt of each channel, for a checkpoint."""
        return np.array([self._watches[channel].habit for channel in range(max(channels, 1))], float)

    def restore(self, habits: Floats) -> None:
        self._watches.clear()
        for channel, habit in enumerate(habits.tolist()):
            self._watches[channel].habit = habit

    def stuck_channels(self) -> list[int]:
        watches = self._watches.items()
        return [channel for channel, watch in watches if watch.stuck and watch.repeats >= _PLAINLY_STUCK_READINGS]

    def sift(self, reading: Reading, together: bool, pose: PoseFilter) -> tuple[Reading, bool]:
        """What may be used, and whether a channel has stepped. Channels of one image fail `together`."""
        watches = {channel: self._watches[channel] for channel in reading}
        steps = [watch.take(reading[channel], pose) for channel, watch in watches.items()]
        held = [watch for watch in watches.values() if watch.held_since_s is not None]
        if together and len(watches) > 2 and len(held) == 1 and held[0].held_since_s == pose.clock_s:
            held.pop().held_since_s = None  # what blocks a view changes several of its features
            steps.append(True)
        spoilt = together and bool(held)
        passed = {}
        for channel, watch in watches.items():
            if watch.stuck:
                self._counts[STUCK] += 1
            elif spoilt or watch.held_since_s is not None:
                self._counts[JUMPED] += 1
            else:
                passed[channel] = reading[channel]
        return passed, any(steps)
