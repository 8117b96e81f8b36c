"""Putting ROS events in the order of their stamps, in bounded memory."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator

from hostlink.formats.common.odometry import PoseSteps
from hostlink.formats.runs.reader import merge_order
from hostlink.model.events import Drive, Event, Frame, Gyro, Sample

LONGEST_DELAY_S = 2.0  # from a message's stamp to its logging; a stamp farther off is on another clock

_MOST_WAITING, _MOST_WAITING_BYTES = 100_000, 128 << 20
_LONGEST_ODOMETRY_GAP_S = 30.0


class StampOrder:
    """Events wait `hold_s` for any that were stamped earlier and logged later, and for the odometry's next pose.

    One that comes after its turn is passed on if it is no more than `tolerance_s` late.
    """

    def __init__(
        self, steps: PoseSteps, counts: Counter[str], hold_s: float = 2 * LONGEST_DELAY_S, tolerance_s: float = 0.0
    ) -> None:
        self.hold_s, self.newest_s = hold_s, -math.inf
        self._steps, self._counts, self._tolerance_s = steps, counts, tolerance_s
        self._waiting: list[tuple[tuple[float, int], bool, int, Event]] = []
        self._numbers, self._held_bytes, self._given_s = itertools.count(), 0, -math.inf

    def through(self, events: Iterable[Event]) -> Iterator[Event]:
        """Those whose turn has come once these are added."""
        for event in events:
            if event.time_s < self._given_s - self._tolerance_s and not isinstance(event, Drive):
                self._counts["messages too far out of time order"] += 1
                continue
            self._hold(event)
            self.newest_s = max(self.newest_s, event.time_s)
            yield from self._due()

    def rest(self) -> Iterator[Event]:
        """At the end of the input."""
        for stop in self._steps.stop():
            self._hold(stop)
        waiting, self._waiting, self._held_bytes = sorted(self._waiting), [], 0
        yield from (entry[-1] for entry in waiting)

    def _hold(self, event: Event) -> None:
        heapq.heappush(self._waiting, (merge_order(event), isinstance(event, Frame | Gyro), next(self._numbers), event))
        self._held_bytes += len(event.image) if isinstance(event, Frame) else 0

    def _due(self) -> Iterator[Event]:
        steps = self._steps
        while self._waiting:
            time_s = self._waiting[0][0][0]
            full = len(self._waiting) > _MOST_WAITING or self._held_bytes > _MOST_WAITING_BYTES
            if not full and time_s > self.newest_s - self.hold_s:
                return
            if steps.waiting_s is not None and time_s >= steps.waiting_s:
                if not full and self.newest_s < steps.waiting_s + _LONGEST_ODOMETRY_GAP_S:
                    return
                for stop in steps.stop(self.newest_s):  # the odometry is silent; its next step will be taken from now
                    self._hold(stop)
            oldest = heapq.heappop(self._waiting)[-1]
            self._held_bytes -= len(oldest.image) if isinstance(oldest, Frame) else 0
            self._given_s = max(self._given_s, oldest.time_s)
            yield oldest


def with_samples_joined(events: Iterable[Event]) -> Iterator[Event]:
    """Readings of one moment become one sample, as on a row of samples.csv."""
    sample: Sample | None = None
    for event in events:
        if (
            sample
            and isinstance(event, Sample)
            and event.time_s == sample.time_s
            and not event.values.keys() & sample.values.keys()
        ):
            sample.values.update(event.values)
            continue
        if sample:
            yield sample
        if not (sample := event if isinstance(event, Sample) else None):
            yield event
    if sample:
        yield sample
