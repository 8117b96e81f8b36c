"""Withholding readings that are not the field: spikes, someone in front of the sensor, and a sensor that has stuck."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.frontend import tuning
from onboard.frontend.sampler import Reading
from onboard.runtime.saved_attributes import SavedAttributes

JUMPED = "readings withheld after a sudden jump"
STUCK = "readings withheld from a stuck sensor"


class Odometry(NamedTuple):
    """The robot's motion up to a reading."""

    clock_s: float
    travelled_m: float
    heading_rad: float  # not wrapped
    driven_m: Floats  # its position, in any frame


class Retraction(NamedTuple):
    """A channel's first readings could not be judged when they came. Those outside this range were outliers."""

    channel: int
    low: float
    high: float

    def apply(self, values: Floats) -> int:
        """Make the outliers among `values` (sample, channel) missing, and count them."""
        outliers = (values[:, self.channel] < self.low) | (values[:, self.channel] > self.high)
        values[outliers, self.channel] = np.nan
        return int(outliers.sum())


class _Monitor:
    """One channel. A jump is a reading far off the line through the two before it, against the usual change."""

    SAVED = SavedAttributes(
        **dict.fromkeys(("_value", "_slope", "_before_jump", "_jump", "_travelled_m", "_heading_rad"), float),
        repeats=int,
        held_since_s=float | None,
        _first=list[tuple[float, float, float]],
    )

    def __init__(self) -> None:
        self.repeats, self.read = 0, False
        self.held_since_s: float | None = None
        self._value = math.nan
        self._slope = self._before_jump = self._jump = self._travelled_m = self._heading_rad = 0.0
        self._seen = self._runs = 0
        self._change = self._step_m = self._usual_repeats = self._mean = self._variance = 0.0  # running means
        self._first: list[tuple[float, float, float]] = []  # learnt from only when there are enough to judge
        self.plausible: tuple[float, float] | None = None  # then, the range outside which they were outliers

    @property
    def statistics(self) -> list[float]:
        return [self._seen, self._runs, self._change, self._step_m, self._usual_repeats, self._mean, self._variance]

    @statistics.setter
    def statistics(self, numbers: list[float]) -> None:
        self._seen, self._runs = map(int, numbers[:2])
        self._change, self._step_m, self._usual_repeats, self._mean, self._variance = numbers[2:]

    @property
    def stuck(self) -> bool:
        """A coarse or slow sensor repeats itself as a rule, so only a run far longer than its usual one counts."""
        return self._runs >= tuning.FIRST_READINGS and self.repeats > 2 + tuning.STUCK_RUNS * self._usual_repeats

    @property
    def plainly_stuck(self) -> bool:
        return self.stuck and self.repeats >= tuning.STUCK_WARNING_READINGS

    @property
    def unchanged(self) -> float | None:
        """Its one value, if it has given no other over a long way. It is still mapped: the field may be that even."""
        return self._value if self._runs <= 1 and self.repeats >= tuning.UNCHANGED_READINGS else None

    def forget_value(self) -> None:
        self._value, self._slope, self.held_since_s, self.repeats = math.nan, 0.0, None, 0

    def take(self, value: float, odometry: Odometry) -> bool:
        """True if the channel has stepped: this reading outlasts a hold, or is abrupt but too small a jump to hold."""
        (clock_s, travelled_m, heading_rad, _), self.read = odometry, True
        step_m, self._travelled_m = travelled_m - self._travelled_m, travelled_m
        turn_rad, self._heading_rad = abs(heading_rad - self._heading_rad), heading_rad
        if value == self._value:
            self.repeats += step_m > 0.0
            return not self.stuck and self._outlasted(clock_s)
        if self.plainly_stuck:
            self.forget_value()
        elif step_m > 0.0:
            self._runs += 1
            self._usual_repeats += (self.repeats - self._usual_repeats) / min(self._runs, tuning.MEMORY_READINGS)
        step_m *= 1 + self.repeats
        before, self._value, self.repeats = self._value, value, 0
        change = value - before
        if math.isnan(change):
            if self._seen and abs(value - self._mean) > tuning.WILD_SPREADS * math.sqrt(self._variance) > 0.0:
                self.held_since_s, self._before_jump, self._jump = clock_s, self._mean, value - self._mean
            return False
        if self.held_since_s is not None:
            undone, left = -change / self._jump, (value - self._before_jump) / self._jump  # shares of the jump
            came_back = undone > tuning.RETURN_SHARE or left < tuning.RETURN_SHARE
            if came_back and abs(value - self._before_jump) < abs(self._jump):
                self.held_since_s = None
            return self._outlasted(clock_s)
        innovation = min(abs(change - self._slope), abs(change))
        spreads = tuning.JUMP_SPREADS + tuning.TURN_SPREADS * min(turn_rad / tuning.BRISK_TURN_RAD, 1.0)
        least, spread = tuning.JUMP_CHANGES * self._change, math.sqrt(self._variance)
        limit = max(least, spreads * spread)
        gap = step_m / self._step_m if self._step_m else 0.0  # after missing readings, more change is expected
        unusual = innovation / max(gap / 1.5, 1.0) if self._seen else 0.0
        jumped = unusual > limit
        abrupt = unusual > max(least, tuning.ABRUPT_SPREADS * spread)
        if step_m > 0.0 and self._seen:
            self._learn(before, min(innovation, limit) if jumped else innovation, step_m)
        elif step_m > 0.0:
            self._begin(before, innovation, step_m)
        self._slope = 0.0 if jumped else change
        if jumped:
            self.held_since_s, self._before_jump, self._jump = clock_s, before, change
        return abrupt and not jumped

    def _outlasted(self, clock_s: float) -> bool:
        if self.held_since_s is None or clock_s - self.held_since_s <= tuning.LONGEST_HOLD_S:
            return False
        self.held_since_s = None
        return True

    def _begin(self, value: float, innovation: float, step_m: float) -> None:
        self._first.append((value, innovation, step_m))
        if len(self._first) < tuning.FIRST_READINGS:
            return
        low, high = np.quantile([value for value, _, _ in self._first], (0.2, 0.8)).tolist()
        reach = tuning.WILD_SPANS * (high - low) or math.inf
        self.plausible = low - reach, high + reach
        for value, innovation, step_m in self._first:
            if low - reach <= value <= high + reach and innovation <= reach:
                self._learn(value, innovation, step_m)
        self._first.clear()

    def _learn(self, value: float, innovation: float, step_m: float) -> None:
        self._seen += 1
        share = 1 / min(self._seen, tuning.MEMORY_READINGS)
        self._change += share * (innovation - self._change)
        self._step_m += share * (step_m - self._step_m)
        deviation = value - self._mean
        self._mean += deviation / self._seen
        self._variance += (deviation * (value - self._mean) - self._variance) / self._seen


class OutlierFilter:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._monitors: defaultdict[int, _Monitor] = defaultdict(_Monitor)

    def restart(self) -> None:
        """The robot is somewhere else now, so a jump is to be expected."""
        for monitor in self._monitors.values():
            monitor.forget_value()

    def take_retractions(self) -> list[Retraction]:
        """One for each channel whose first readings have just been judged."""
        retractions = []
        for channel, monitor in self._monitors.items():
            if monitor.plausible:
                retractions.append(Retraction(channel, *monitor.plausible))
                monitor.plausible = None
        return retractions

    def statistics(self, channels: int) -> Floats:
        """What has been learnt of each channel, for a checkpoint."""
        return np.array([self._monitors[channel].statistics for channel in range(max(channels, 1))], float)

    def restore(self, statistics: Floats) -> None:
        self._monitors.clear()
        for channel, numbers in enumerate(statistics.tolist()):
            self._monitors[channel].statistics = numbers

    def parts(self, channels: int) -> dict[str, Any]:
        """For `running_state`."""
        return {str(channel): self._monitors[channel] for channel in range(channels)}

    def stuck_channels(self) -> list[int]:
        return [channel for channel, monitor in self._monitors.items() if monitor.plainly_stuck]

    def unchanged_channels(self) -> dict[int, float]:
        values = {channel: monitor.unchanged for channel, monitor in self._monitors.items()}
        return {channel: value for channel, value in values.items() if value is not None}

    def read_channels(self) -> set[int]:
        return {channel for channel, monitor in self._monitors.items() if monitor.read}

    def screen(self, reading: Reading, from_image: bool, odometry: Odometry) -> tuple[Reading, bool]:
        """What may be used, and whether a channel has stepped. The channels of one image fail together."""
        monitors = {channel: self._monitors[channel] for channel in reading}
        steps = [monitor.take(reading[channel], odometry) for channel, monitor in monitors.items()]
        held = [monitor for monitor in monitors.values() if monitor.held_since_s is not None]
        if from_image and len(monitors) > 2 and len(held) == 1 and held[0].held_since_s == odometry.clock_s:
            held.pop().held_since_s = None  # what blocks a view changes several of its features
            steps.append(True)
        spoilt = from_image and bool(held)
        passed = {}
        for channel, monitor in monitors.items():
            if monitor.stuck:
                self._counts[STUCK] += 1
            elif spoilt or monitor.held_since_s is not None:
                self._counts[JUMPED] += 1
            else:
                passed[channel] = reading[channel]
        return passed, any(steps)
