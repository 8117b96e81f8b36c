"""Percentiles of recent durations, in fixed memory."""

import numpy as np

KEPT = 2048


class Durations:
    def __init__(self) -> None:
        self.count = 0
        self._recent_s = np.zeros(KEPT)
        self._longest_s = 0.0

    def add(self, duration_s: float) -> None:
        self._recent_s[self.count % KEPT] = duration_s
        self._longest_s = max(self._longest_s, duration_s)
        self.count += 1

    def report(self) -> dict[str, float]:
        """The median and 99th percentile of the recent durations, and the count and longest of them all."""
        recent_s = np.sort(self._recent_s[: max(1, min(self.count, KEPT))])
        return {
            "count": self.count,
            "median_s": float(recent_s[len(recent_s) // 2]),
            "p99_s": float(recent_s[len(recent_s) * 99 // 100]),
            "max_s": self._longest_s,
        }
