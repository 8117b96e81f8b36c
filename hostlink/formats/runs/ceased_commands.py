"""Stopping a replayed robot whose commands were reported all the time, and then no longer."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from statistics import median

from hostlink.model.events import Drive, Event, Pwm

CEASED = "commands that ceased, taken as a stop"

_TIMEOUT_S, _TIMEOUT_INTERVALS = 1.5, 3.0  # as for a board that falls silent
_LEAST_REPEATS = 10


def with_stops(events: Iterable[Event], counts: Counter[str]) -> Iterator[Event]:
    """The events, and a stop where commands cease while other events go on.

    Only a logger that repeats an unchanged command is expected to keep reporting; any other command holds. A gap in
    every stream at once may be a jump of the clock, which the engine judges.
    """
    repeats_s: deque[float] = deque(maxlen=_LEAST_REPEATS)
    last: Drive | Pwm | None = None
    timeout_s = due_s = event_s = math.inf
    for event in events:
        if event.time_s - event_s > timeout_s:
            due_s += event.time_s - event_s
        if isinstance(event, Drive | Pwm):
            if last and event.time_s > last.time_s and _command(event) == _command(last):
                repeats_s.append(event.time_s - last.time_s)
                if len(repeats_s) == _LEAST_REPEATS:
                    timeout_s = max(_TIMEOUT_S, _TIMEOUT_INTERVALS * median(repeats_s))
            last, due_s = event, event.time_s + timeout_s if any(_command(event)) else math.inf
        elif last and event.time_s > due_s:
            counts[CEASED] += 1
            yield Pwm(due_s, 0.0, 0.0) if isinstance(last, Pwm) else Drive(due_s, 0.0)
            due_s = math.inf
        event_s = event.time_s
        yield event


def _command(event: Drive | Pwm) -> tuple[float, float]:
    return (event.left, event.right) if isinstance(event, Pwm) else (event.speed_m_s, event.turn_rate_rad_s)
