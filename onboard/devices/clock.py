"""Mapping a device's own clock onto this computer's monotonic one."""

import math

MAX_DRIFT = 0.01  # twice the tolerance of the Mega's resonator
LATE_S = 0.3
LATE_FOR_S = 2.0
BURST_S = 0.25


class ClockMap:
    """A message arrives some time after it was stamped, never before, so the least delay seen gives the offset.

    That least delay is allowed to grow at MAX_DRIFT, which follows a slow clock; a fast one lowers it by itself
    (Olson, "A passive solution to the sensor synchronization problem", IROS 2010). Messages that queued behind a
    stall so keep their true spacing.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """The device's clock began again."""
        self._offset_s = math.inf
        self._device_s = 0.0
        self._late_since_s: float | None = None

    def to_host(self, device_s: float, arrival_s: float) -> float:
        """When a message stamped `device_s` was sent, on the clock of `arrival_s`."""
        allowed_s = self._offset_s + MAX_DRIFT * abs(device_s - self._device_s)
        self._offset_s, self._device_s = min(allowed_s, arrival_s - device_s), device_s
        if arrival_s - device_s - self._offset_s < LATE_S:
            self._late_since_s = None
        elif self._late_since_s is None:
            self._late_since_s = arrival_s
        elif arrival_s - self._late_since_s > LATE_FOR_S:  # a backlog would have cleared: the clock itself paused
            self._offset_s, self._late_since_s = arrival_s - device_s, None
        return min(device_s + self._offset_s, arrival_s)


class LineClock:
    """When a board printed each line, on this computer's clock, whether or not the line says so."""

    def __init__(self) -> None:
        self._map = ClockMap()
        self._stamped_s = self._last_s = self._burst_s = self._burst_ends_s = -math.inf  # all are arrivals
        self._delay_s = 0.0

    def time_s(self, board_s: float | None, arrival_s: float, clock_restarted: bool) -> float:
        if board_s is not None:
            if clock_restarted:
                self._map.reset()
            time_s = self._map.to_host(board_s, arrival_s)
            self._stamped_s, self._delay_s = arrival_s, arrival_s - time_s
            return time_s
        if arrival_s - self._stamped_s < BURST_S:  # it was held up as long as the stamped line before it
            return arrival_s - self._delay_s
        # Lines that come together after a pause are of one moment. Ticks a millisecond apart would mean a wild speed.
        if arrival_s > self._burst_ends_s:
            pause_s = arrival_s - self._last_s if self._last_s > -math.inf else 0.0
            self._burst_s, self._burst_ends_s = arrival_s, arrival_s + min(pause_s / 8, BURST_S)
        self._last_s = arrival_s
        return self._burst_s
