"""Finding the demo's main loop closure as a host sees it, and keeping the live map from just before it."""

from typing import NamedTuple

from hostlink.model.estimates import Estimate, MapSummary, widest_sd_m


class Unrepaired(NamedTuple):
    time_s: float
    field: MapSummary


class ClosureWatch:
    """It is the one that takes most off the pose's deviation."""

    def __init__(self) -> None:
        self.before: Unrepaired | None = None
        self._last: Unrepaired | None = None
        self._last_sd_m = self._largest_fall_m = 0.0

    def take(self, pose: Estimate, field: MapSummary | None) -> None:
        sd_m = widest_sd_m(pose)
        if self._last and self._last_sd_m - sd_m > self._largest_fall_m:
            self.before, self._largest_fall_m = self._last, self._last_sd_m - sd_m
        self._last, self._last_sd_m = Unrepaired(pose.time_s, field) if field and field.channels else None, sd_m
