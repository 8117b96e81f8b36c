"""Telling a jump of the inputs' clock from time that has passed.

A command holds until the next, so a clock that is set forward by an hour would drive the robot on for that hour.
"""

import math
from collections import deque
from typing import NamedTuple

from hostlink.model.events import Drive, Event, Frame, Pwm, Sample, Ticks

JUMPS = "jumps of the clock, across which no motion was assumed"

_LEAST_SILENCE_S = 10.0  # a shorter one is an ordinary gap
_LEAST_JUMP_S = 20.0  # through a shorter silence the last command is the best guess
_LONG_S = 600.0  # no robot that was reading its sensors drives on one command for this long, unheard
_DAY_S = 86400.0  # nor does any robot at all for this long
_INTERVALS = 20  # a silence is this many times a stream's longest interval, of as many recent ones
_LEAST_INTERVALS = 5  # that one stream must have shown, before a silence that is not long
_DROPOUT_S = 30.0  # the usual length of a silence in which the robot drove on, and only the logging stopped
_SAME_LENGTH = 0.1  # two short silences that differ by less than this share are taken to be regular
_JUMPS_NAMED = 3


class Silence(NamedTuple):
    skipped_s: float = 0.0  # taken not to have passed
    unseen_s: float = 0.0  # the root mean square time for which the robot drove otherwise than is assumed


class _Stream:
    def __init__(self) -> None:
        self.last_s = -math.inf
        self.intervals_s: deque[float] = deque(maxlen=_INTERVALS)

    def longest_s(self, now_s: float) -> float:
        return max([now_s - self.last_s, *self.intervals_s])


class ClockWatch:
    """It looks for a silence of every input, far longer than any between commands or between readings."""

    def __init__(self) -> None:
        self._named: list[str] = []
        self.restart()

    def restart(self) -> None:
        """The inputs are on another clock from now on."""
        self._streams: dict[bool, _Stream] = {}  # of the readings, and of the motion
        self._silence_s = 0.0  # the last one's length
        self._commands = 0  # since the last gap of that kind

    def note(self, event: Event, time_s: float) -> None:
        if isinstance(event, Drive | Pwm | Ticks | Sample | Frame):
            if (is_reading := isinstance(event, Sample | Frame)) not in self._streams:
                self._streams[is_reading] = _Stream()
            elif time_s > (stream := self._streams[is_reading]).last_s:
                stream.intervals_s.append(time_s - stream.last_s)
            self._streams[is_reading].last_s = time_s
            self._commands += not is_reading

    def judge(self, from_s: float, to_s: float) -> Silence:
        """Of the time between two inputs. All but one usual interval of a jump is skipped."""
        if to_s - from_s < _LEAST_SILENCE_S:
            return Silence()
        is_silence, self._commands = self._is_silence(from_s, to_s - from_s), 0
        if not is_silence:
            return Silence()
        streams, self._silence_s = self._streams.values(), to_s - from_s
        # The stream that is due first would have ended the silence.
        due_s = [one.last_s + sum(one.intervals_s) / len(one.intervals_s) for one in streams if one.intervals_s]
        silent_s = max(to_s - max(min(due_s, default=from_s), from_s), 0.0)
        unseen_s = silent_s * math.exp(-silent_s / _DROPOUT_S / 2)  # a long silence is seldom a dropout
        skipped_s = silent_s if silent_s >= _LEAST_JUMP_S else 0.0
        for stream in streams:
            stream.last_s += silent_s
        if skipped_s and len(self._named) < _JUMPS_NAMED:
            self._named.append(
                f"the clock jumps forward by {skipped_s:,.0f} s at t = {from_s:.1f} s, or the logging stopped for that"
                " long; only motion that the odometry measured is counted meanwhile"
            )
        return Silence(skipped_s, unseen_s)

    def warnings(self) -> list[str]:
        return list(self._named)

    def _is_silence(self, from_s: float, gap_s: float) -> bool:
        # A logger that works in bursts pauses regularly. Commands that were streaming do not hold through a long pause.
        may_hold = gap_s < _LONG_S or self._commands < _LEAST_INTERVALS
        if may_hold and math.isclose(gap_s, self._silence_s, rel_tol=_SAME_LENGTH):
            return False
        streams, readings = self._streams.values(), self._streams.get(True, _Stream())
        overdue = [one for one in streams if one.intervals_s and gap_s >= _INTERVALS * one.longest_s(from_s)]
        if gap_s >= _DAY_S and len(overdue) == sum(bool(one.intervals_s) for one in streams):
            return True
        if gap_s >= _LONG_S and readings in overdue and len(readings.intervals_s) > 1:
            return True
        # Commands that are logged only when they change may well hold while the readings pause.
        return len(overdue) == len(streams) and any(len(one.intervals_s) >= _LEAST_INTERVALS for one in overdue)
