"""Asking for poses while the sensors are silent, so that a replayed track has no hole where the robot drove on."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median

from hostlink.model.events import Drive, Event, Frame, Pwm, Sample, Ticks

_SILENCE_S = 5.0
_SILENCE_INTERVALS = 5.0  # times the usual time between readings, so that a slow logger keeps one pose a row
_LEAST_INTERVALS = 5  # to know the usual one
_POSE_INTERVAL_S = 1.0
_LEAST_POSE_INTERVAL_S = 0.09  # so that a 10 Hz stream gives a pose for every message


def with_gap_poses(events: Iterable[Event]) -> Iterator[Event]:
    """The events, and an empty Sample for each second of a silence in which motion is reported."""
    intervals_s: deque[float] = deque(maxlen=15)
    read_s = due_s = None
    for event in events:
        yield event
        if isinstance(event, Sample | Frame):
            if read_s is not None and event.time_s > read_s:
                intervals_s.append(event.time_s - read_s)
            if len(intervals_s) >= _LEAST_INTERVALS:
                due_s = event.time_s + max(_SILENCE_S, _SILENCE_INTERVALS * median(intervals_s))
            read_s = event.time_s
        elif due_s is not None and event.time_s >= due_s and isinstance(event, Drive | Pwm | Ticks):
            due_s = event.time_s + _POSE_INTERVAL_S
            yield Sample(event.time_s, {})


def with_poses(events: Iterable[Event]) -> Iterator[Event]:
    """A pose is given for each reading, so a run that has none asks for poses with empty ones, up to its end."""
    asked_s = time_s = -math.inf
    for time_s, at_once in itertools.groupby(events, key=lambda event: event.time_s):
        yield from at_once
        if time_s - asked_s >= _LEAST_POSE_INTERVAL_S:
            yield Sample(asked_s := time_s, {})
    if time_s > asked_s:
        yield Sample(time_s, {})
