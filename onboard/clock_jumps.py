"""Telling a jump of the inputs' clock from time that has passed.

A command holds until the next, so a clock that is set forward by an hour would drive the robot on for that hour.
"""

import math
from collections import deque

from hostlink.model.events import Drive, Event, Frame, Pwm, Sample, Ticks

JUMPS = "jumps of the clock, across which no motion was assumed"

_LEAST_JUMP_S = 10.0  # through a shorter silence the last command is the best guess
_INTERVALS = 20  # a jump is this many times a stream's longest interval, of as many recent ones
_LEAST_INTERVALS = 5  # that one stream must have shown
_DROPOUT_S = 30.0  # the usual length of a silence in which the robot drove on, and only the logging stopped
_JUMPS_NAMED = 3


class _Stream:
    def __init__(self) -> None:
        self.last_s: float | None = None
        self.intervals_s: deque[float] = deque(maxlen=_INTERVALS)


class ClockWatch:
    """A jump is a silence of every input, far longer than any between commands or between readings."""

    def __init__(self) -> None:
        self._named: list[str] = []
        self.restart()

    def restart(self) -> None:
        """The inputs are on another clock from now on."""
        self._motion, self._readings = _Stream(), _Stream()

    def note(self, event: Event, time_s: float) -> None:
        if isinstance(event, Drive | Pwm | Ticks | Sample | Frame):
            stream = self._readings if isinstance(event, Sample | Frame) else self._motion
            if stream.last_s is not None and time_s > stream.last_s:
                stream.intervals_s.append(time_s - stream.last_s)
            stream.last_s = time_s

    def skipped_s(self, from_s: float, to_s: float) -> float:
        """How much of this silence did not really pass: all but one usual interval of a jump, and otherwise none."""
        if to_s - from_s < _LEAST_JUMP_S:
            return 0.0
        streams = [stream for stream in (self._motion, self._readings) if stream.last_s is not None]
        regular = [stream for stream in streams if len(stream.intervals_s) >= _LEAST_INTERVALS]
        longest_s = max((max([from_s - (one.last_s or 0.0), *one.intervals_s]) for one in streams), default=math.inf)
        if not regular or to_s - from_s < _INTERVALS * longest_s:
            return 0.0
        # The stream that is due first would have ended the silence.
        due_s = min((one.last_s or 0.0) + sum(one.intervals_s) / len(one.intervals_s) for one in regular)
        skipped_s = to_s - max(due_s, from_s)
        for stream in streams:
            stream.last_s = (stream.last_s or 0.0) + skipped_s
        if len(self._named) < _JUMPS_NAMED:
            self._named.append(
                f"the clock jumps forward by {skipped_s:,.0f} s at t = {from_s:.1f} s, or the logging stopped for that"
                " long; the robot is taken not to have moved meanwhile"
            )
        return skipped_s

    def warnings(self) -> list[str]:
        return list(self._named)


def unseen_s(skipped_s: float) -> float:
    """The root mean square time for which the robot drove on during a jump. A long one is seldom a dropout."""
    return skipped_s * math.exp(-skipped_s / _DROPOUT_S / 2)
