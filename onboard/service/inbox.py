"""The one queue between the devices and the loop: it puts events in time order and sheds load."""

import heapq
import itertools
import math
import threading
import time
from collections import Counter
from collections.abc import Callable

from hostlink.model.events import Drive, Event, Frame, Pwm, Sample, Ticks

MAX_FRAMES = 8
MAX_SAMPLES = 8192
MAX_EVENTS = 32768
MAX_HOLD_S = 0.5
HOLD_DECAY = 0.98  # for each frame, so that one slow frame is soon forgotten
LATE_BOARD_S = 1.0  # after this long, the board is taken to be out rather than late
LONGEST_LATENESS_S = 5.0
LATENESS_FADE = 0.1  # seconds of it that are forgotten in a second
MAX_FRAME_WAIT_S = 1.0
MAX_SAMPLE_WAIT_S = 5.0

FRAMES_SHED = "frames shed under overload"
SAMPLES_SHED = "samples shed under overload"
FIXES_SHED = "fixes shed under overload"


class Inbox:
    """Any thread may `put`; only the loop may `take`.

    A frame arrives some time after it was exposed, so events wait that long for it to take its place among them.
    A frame in turn waits for a board whose lines are late, or it would be mapped where the robot was before.
    Under overload frames go first, then samples. Motion is never shed: at the last limit, `put` waits for room.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.counts: Counter[str] = Counter()
        self._clock = clock
        self._changed = threading.Condition(threading.Lock())
        self._heap: list[tuple[float, int, float, Event]] = []  # time, order of arrival, time of arrival, event
        self._order = itertools.count()
        self._frames = 0
        self._samples = 0
        self._hold_s = 0.0
        self._motion_s, self._motion_gap_s = -math.inf, 0.0
        self._late_s, self._late_at_s = 0.0, -math.inf
        self._first_take_s: float | None = None
        self._woken = False
        self._closed = False

    def __len__(self) -> int:
        return len(self._heap)

    def put(self, event: Event, wait: bool = True) -> None:
        """The loop itself passes `wait=False`, since only it can make room."""
        with self._changed:
            now_s = self._clock()
            if isinstance(event, Frame):
                self._hold_s = min(MAX_HOLD_S, max(now_s - event.time_s, self._hold_s * HOLD_DECAY))
                if self._frames >= MAX_FRAMES:
                    self._shed_oldest_frame()
                self._frames += 1
            elif isinstance(event, Sample):
                if self._samples >= MAX_SAMPLES:
                    self.counts[SAMPLES_SHED] += 1
                    return
                self._samples += 1
                if now_s - event.time_s > self.lateness_s(now_s):
                    self._late_s, self._late_at_s = min(now_s - event.time_s, LONGEST_LATENESS_S), now_s
            elif wait:
                self._changed.wait_for(lambda: len(self._heap) < MAX_EVENTS or self._closed)
            elif len(self._heap) >= MAX_EVENTS:
                self.counts[FIXES_SHED] += 1
                return
            if isinstance(event, Drive | Pwm | Ticks):
                self._motion_gap_s = max(min(event.time_s - self._motion_s, LATE_BOARD_S), self._motion_gap_s / 2)
                self._motion_s = event.time_s
            heapq.heappush(self._heap, (event.time_s, next(self._order), now_s, event))
            self._changed.notify_all()

    def take(self, timeout_s: float) -> Event | None:
        """The earliest event once it is due, or None after the timeout or a `wake`."""
        with self._changed:
            now_s = self._clock()
            deadline_s = now_s + timeout_s
            if self._first_take_s is None:
                self._first_take_s = now_s
            while True:
                due_s = self._due_s(self._heap[0]) if self._heap else math.inf
                if due_s <= now_s:
                    # What piled up while the kernels were loading is a backlog to work off, not an overload.
                    if (event := self._pop(now_s, now_s - max(due_s, self._first_take_s))) is not None:
                        return event
                    continue
                if self._woken or self._closed or now_s >= deadline_s:
                    self._woken = False
                    return None
                self._changed.wait(min(due_s, deadline_s) - now_s)
                now_s = self._clock()

    def peek(self, first: int) -> tuple[list[Event], int]:
        """Return the waiting events from this number on, in time order, and the number to ask for next time."""
        with self._changed:
            entries = sorted(entry for entry in self._heap if entry[1] >= first)
        return [entry[-1] for entry in entries], max((entry[1] + 1 for entry in entries), default=first)

    def lateness_s(self, now_s: float) -> float:
        """How late the board's lines have come of late, as when it sends them in batches."""
        return max(self._late_s - LATENESS_FADE * (now_s - self._late_at_s), 0.0)

    def earliest_s(self) -> float:
        with self._changed:
            return self._heap[0][0] if self._heap else math.inf

    def wake(self) -> None:
        with self._changed:
            self._woken = True
            self._changed.notify_all()

    def close(self) -> None:
        """Make everything that waits due at once, and let no `put` block again."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _due_s(self, entry: tuple[float, int, float, Event]) -> float:
        time_s, _, arrival_s, event = entry
        if self._closed:
            return min(time_s, arrival_s)
        due_s = max(arrival_s, min(time_s, arrival_s) + self._hold_s)
        if isinstance(event, Frame) and time_s > self._motion_s + 2 * self._motion_gap_s:
            return max(due_s, min(self._motion_s, arrival_s) + LATE_BOARD_S)
        return due_s

    def _pop(self, now_s: float, waited_s: float) -> Event | None:
        event = heapq.heappop(self._heap)[-1]
        if len(self._heap) >= MAX_EVENTS - 1:
            self._changed.notify_all()
        if isinstance(event, Frame):
            self._frames -= 1
            if waited_s > MAX_FRAME_WAIT_S or (self._frames and self._frame_is_due(now_s)):
                self.counts[FRAMES_SHED] += 1
                return None
        elif isinstance(event, Sample):
            self._samples -= 1
            if waited_s > MAX_SAMPLE_WAIT_S:
                self.counts[SAMPLES_SHED] += 1
                return None
        return event

    def _frame_is_due(self, now_s: float) -> bool:
        return any(isinstance(entry[-1], Frame) and self._due_s(entry) <= now_s for entry in self._heap)

    def _shed_oldest_frame(self) -> None:
        self._heap.remove(min(entry for entry in self._heap if isinstance(entry[-1], Frame)))
        heapq.heapify(self._heap)
        self._frames -= 1
        self.counts[FRAMES_SHED] += 1
