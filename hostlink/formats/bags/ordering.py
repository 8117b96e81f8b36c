"""Putting a bag's events in the order of their stamps, in bounded memory."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator

from hostlink.formats.common.odometry import PoseSteps
from hostlink.formats.runs.reader import merge_order
from hostlink.model.events import Drive, Event, Frame, Gyro

LONGEST_DELAY_S = 2.0  # from a message's stamp to its logging; a stamp farther off is on another clock

_MOST_WAITING, _MOST_WAITING_BYTES = 100_000, 128 << 20
_LONGEST_ODOMETRY_GAP_S = 30.0


def in_order(events: Iterable[Event], steps: PoseSteps, counts: Counter[str]) -> Iterator[Event]:
    """Events wait for any that were stamped earlier and logged later, and for the odometry's next pose."""
    waiting: list[tuple[tuple[float, int], bool, int, Event]] = []
    numbers, held_bytes, newest_s, given_s = itertools.count(), 0, -math.inf, -math.inf

    def hold(event: Event) -> None:
        heapq.heappush(waiting, (merge_order(event), isinstance(event, Frame | Gyro), next(numbers), event))

    for event in events:
        if event.time_s < given_s and not isinstance(event, Drive):
            counts["messages too far out of time order"] += 1
            continue
        hold(event)
        held_bytes += len(event.image) if isinstance(event, Frame) else 0
        newest_s = max(newest_s, event.time_s)
        while waiting:
            time_s = waiting[0][0][0]
            full = len(waiting) > _MOST_WAITING or held_bytes > _MOST_WAITING_BYTES
            if not full and time_s > newest_s - 2 * LONGEST_DELAY_S:
                break
            if steps.waiting_s is not None and time_s >= steps.waiting_s:
                if not full and newest_s < steps.waiting_s + _LONGEST_ODOMETRY_GAP_S:
                    break
                for stop in steps.stop(newest_s):  # the odometry is silent; its next step will be taken from now
                    hold(stop)
            oldest = heapq.heappop(waiting)[-1]
            held_bytes -= len(oldest.image) if isinstance(oldest, Frame) else 0
            given_s = max(given_s, oldest.time_s)
            yield oldest
    for stop in steps.stop():
        hold(stop)
    yield from (entry[-1] for entry in sorted(waiting))
