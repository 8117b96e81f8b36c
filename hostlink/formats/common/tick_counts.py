"""Encoder counts as totals that never wrap, through overflows and resets."""

import math

Counts = tuple[float, float]  # left and right

# The range and the lowest value of an Arduino's int and long, signed and not.
_COUNTERS = ((1 << 16, -(1 << 15)), (1 << 16, 0), (1 << 32, -(1 << 31)), (1 << 32, 0))
_LARGEST_WRAPPED_STEP = 1 << 13


def tick_step(before: float, after: float) -> float:
    """The change of a counter, which may have overflowed either way."""
    for span, low in _COUNTERS:
        inside = low <= before < low + span and low <= after < low + span
        if inside and abs(after - before) > span - _LARGEST_WRAPPED_STEP:
            return after - before - math.copysign(span, after - before)
    return after - before


class TickTotals:
    """Follows one pair of counters."""

    def __init__(self) -> None:
        self.totals: Counts = (0.0, 0.0)
        self._last: Counts | None = None
        self._last_step = 0.0

    def forget_last(self) -> None:
        """The next counts do not follow the last."""
        self._last = None

    def leaps(self, counts: Counts) -> bool:
        """Whether these are far further from the last than the wheels have been turning."""
        return self._largest_step(counts) > 200 + 5 * self._last_step

    def were_zeroed(self, counts: Counts) -> bool:
        return self.leaps(counts) and max(map(abs, counts)) < self._largest_step(counts) / 4

    def take(self, counts: Counts, restarted: bool = False) -> Counts:
        """The totals after these cumulative counts."""
        if self._last is None or restarted:
            self.totals = counts
        else:
            left, right = map(tick_step, self._last, counts)
            self.totals = self.totals[0] + left, self.totals[1] + right
            self._last_step = max(abs(left), abs(right))
        self._last = counts
        return self.totals

    def add(self, steps: Counts) -> Counts:
        """The totals after counts that are one row's own."""
        self.totals = self.totals[0] + steps[0], self.totals[1] + steps[1]
        self._last, self._last_step = steps, max(map(abs, steps))
        return self.totals

    def _largest_step(self, counts: Counts) -> float:
        return max(map(abs, map(tick_step, self._last, counts))) if self._last else 0.0
