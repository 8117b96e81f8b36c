"""When each hypothesis's window moves, and where to.

A move costs as much as many updates, so the windows take turns: each is placed ahead of the robot, and the one that
will be outrun first moves a little before it must. The choice depends on the positions alone, so runs repeat exactly.
"""

import math

import numpy as np

from hostlink.estimates import Floats
from onboard.field.lattice import Indices, Lattice
from onboard.field.layout import WINDOW_ROOM

_BEHIND_CELLS = 1.5  # room left behind the robot, for a correction or a turn
_TURNS_PER_MOVE = 10  # a window lasts longer than this many readings, so one move a reading serves this many windows
_SPARE_READINGS = 3  # how much earlier a window moves when the robot has time to spare

Move = tuple[int, int, int]  # a hypothesis, and its window's new first column and row


class Steering:
    """Positions are in cells. `origins` (H, 2) belongs to the caller, who makes the moves."""

    def __init__(self, lattice: Lattice, shape: tuple[int, int], reach: int, origins: Indices) -> None:
        self.track = np.full(4, math.nan)  # the last reading's column and row, and their change from one to the next
        self._origins, self._torus, self._half = origins, lattice.torus, reach / 2
        # Only the axes along which a window is shorter than the lattice: axis, window's sites, lattice's sites.
        self._axes = [
            (axis, shape[axis], count) for axis, count in enumerate((lattice.nx, lattice.ny)) if shape[axis] < count
        ]
        self._at_once = math.ceil(len(origins) / _TURNS_PER_MOVE)

    def follow(self, low: list[float], high: list[float]) -> list[Move]:
        """The moves to make before a reading whose candidates lie in this box."""
        centre = [(a + b) / 2 for a, b in zip(low, high, strict=True)]
        *last, speed_x, speed_y = self.track.tolist()
        step = [now - before for now, before in zip(centre, last, strict=True)]
        for axis, _, count in self._axes if self._torus else ():
            step[axis] = (step[axis] + count / 2) % count - count / 2
        if abs(step[0]) + abs(step[1]) < WINDOW_ROOM / 2:
            self.track[:] = *centre, (speed_x + step[0]) / 2, (speed_y + step[1]) / 2
        else:  # a jump, or the first reading
            self.track[:] = *centre, 0, 0
        outrun = [
            h
            for h, origin in enumerate(self._origins.tolist())
            if any(
                (math.floor(low[axis]) - origin[axis]) % count + math.ceil(high[axis]) - math.floor(low[axis]) >= width
                for axis, width, count in self._axes
            )
        ]
        return [(h, *self._target()) for h in outrun] if outrun else self._due(0)

    def ahead(self) -> list[Move]:
        """The moves worth making now, when there is no reading to add."""
        return [] if math.isnan(self.track[0]) else self._due(_SPARE_READINGS)

    def _due(self, spare_readings: int) -> list[Move]:
        track = self.track.tolist()
        queue = sorted((self._readings_left(origin, track), h) for h, origin in enumerate(self._origins.tolist()))
        if all(left > 1 + spare_readings + place // self._at_once for place, (left, _) in enumerate(queue)):
            return []
        target = self._target()
        fresh = self._readings_left(list(target), track)
        return [(h, *target) for left, h in queue[: self._at_once] if fresh > 1.5 * left + 1]

    def _readings_left(self, origin: list[int], track: list[float]) -> float:
        """How many more readings a window will hold if the robot keeps its course."""
        left = math.inf
        for axis, width, count in self._axes:
            place, speed = (track[axis] - origin[axis]) % count, track[2 + axis]
            if speed > 0 and (self._torus or origin[axis] + width < count):
                left = min(left, (width - 1 - self._half - place) / speed)
            elif speed < 0 and (self._torus or origin[axis] > 0):
                left = min(left, (self._half - place) / speed)
        return max(left, 0.0)

    def _target(self) -> tuple[int, int]:
        track: Floats = self.track
        fastest = max((abs(track[2 + axis]) for axis, _, _ in self._axes), default=0.0)
        origin = [0, 0]
        for axis, width, count in self._axes:
            # A robot that barely moves has no course to speak of, so its window stays centred.
            lead = (WINDOW_ROOM / 2 - _BEHIND_CELLS) * track[2 + axis] / max(fastest, 0.3)
            first = round(track[axis] + lead - (width - 1) / 2)
            origin[axis] = first % count if self._torus else min(max(first, 0), count - width)
        return origin[0], origin[1]
