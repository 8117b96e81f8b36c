"""When each hypothesis's window moves, and where to.

A move costs as much as many updates, so the windows take turns: each is placed ahead of the robot, and the one that
will be outrun first moves a little before it must. The choice depends on the positions alone, so runs repeat exactly.
"""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.solver.lapack import helper, kernel

_BEHIND_CELLS = 1.0  # room left behind the robot, for a correction or a turn
_WINDOWS_PER_TURN = 5  # one in this many may move at a reading, so that most readings wait for none
_SPARE_READINGS = 1.5  # how much earlier a window moves when the robot has time to spare
_CRAWL_CELLS = 0.3  # a reading; a slower robot has no course to speak of, so its window stays nearer the centre
_WORTH_MOVING = 2.0  # how many times longer the new window must last

Move = list[int]  # a hypothesis, and its window's new first column and row
# The window's columns and rows, the lattice's, its being a torus, the reach and the window's room
Grid = tuple[int, int, int, int, int, int, int]


class Steering:
    """Positions are in cells. `origins` (H, 2) belongs to the caller, who makes the moves."""

    def __init__(self, lattice: Lattice, shape: tuple[int, int], reach: int, room: int, origins: Indices) -> None:
        self.track = np.full(4, math.nan)  # the last reading's column and row, and their change from one to the next
        self._origins, self._moves = origins, np.empty((len(origins), 3), np.int64)
        self._grid = (*shape, lattice.nx, lattice.ny, int(lattice.torus), reach, room)
        self._at_once = math.ceil(len(origins) / _WINDOWS_PER_TURN)

    def follow(self, box: Floats) -> list[Move]:
        """The moves to make before a reading whose candidates lie between these two corners (2, 2)."""
        count = _follow(self._grid, self._origins, self.track, box, self._moves)
        return self._moves[:count].tolist() if count else self._due(0.0, self._at_once)

    def ahead(self) -> list[Move]:
        """The moves worth making now, when there is no reading to add."""
        return [] if math.isnan(self.track[0]) else self._due(_SPARE_READINGS, math.ceil(self._at_once / 2))

    def _due(self, spare_readings: float, most: int) -> list[Move]:
        count = _due(self._grid, self._origins, self.track, spare_readings, self._at_once, self._moves[:most])
        return self._moves[:count].tolist()


@helper
def _aim(grid: Grid, track: Floats, move: Indices) -> None:
    """Write the best first column and row for a new window."""
    fastest = _CRAWL_CELLS
    for axis in range(2):
        if grid[axis] < grid[2 + axis]:
            fastest = max(fastest, abs(track[2 + axis]))
    for axis in range(2):
        width, count = grid[axis], grid[2 + axis]
        lead = (grid[6] / 2 - _BEHIND_CELLS) * track[2 + axis] / fastest
        first = round(track[axis] + lead - (width - 1) / 2)
        move[1 + axis] = first % count if grid[4] and width < count else min(max(first, 0), count - width)


@helper
def _readings_left(grid: Grid, origin: Indices, track: Floats) -> float:
    """How many more readings a window will hold if the robot keeps its course."""
    left, torus, half = math.inf, grid[4], grid[5] / 2
    for axis in range(2):
        width, count = grid[axis], grid[2 + axis]
        place, speed = (track[axis] - origin[axis]) % count, track[2 + axis]
        if width < count and speed > 0 and (torus or origin[axis] + width < count):
            left = min(left, (width - 1 - half - place) / speed)
        elif width < count and speed < 0 and (torus or origin[axis] > 0):
            left = min(left, (half - place) / speed)
    return max(left, 0.0)


@kernel
def _follow(grid: Grid, origins: Indices, track: Floats, box: Floats, moves: Indices) -> int:
    """Bring the track up to date, and list the windows that the box has outrun. Returns how many."""
    distance = 0.0
    for axis in range(2):
        centre, count = (box[0, axis] + box[1, axis]) / 2, grid[2 + axis]
        step = (centre - track[axis] + count / 2) % count - count / 2 if grid[4] else centre - track[axis]
        track[axis], track[2 + axis] = centre, (track[2 + axis] + step) / 2
        distance += abs(step)
    if not distance < grid[6] / 2:  # a jump, or the first reading
        track[2] = track[3] = 0.0
    listed = 0
    for h in range(len(origins)):
        outrun = False
        for axis in range(2):
            width, count, low = grid[axis], grid[2 + axis], math.floor(box[0, axis])
            if width < count and (low - origins[h, axis]) % count + math.ceil(box[1, axis]) - low >= width:
                outrun = True
        if outrun:
            moves[listed, 0] = h
            _aim(grid, track, moves[listed])
            listed += 1
    return listed


@kernel
def _due(grid: Grid, origins: Indices, track: Floats, spare_readings: float, at_once: int, moves: Indices) -> int:
    """List the windows that run out first, if any would do so before its turn came. Returns how many."""
    left, places = np.empty(len(origins)), np.empty(len(origins), np.int64)
    for h in range(len(origins)):
        left[h] = _readings_left(grid, origins[h], track)
    pressed = False
    for h in range(len(origins)):
        places[h] = 0
        for other in range(len(origins)):
            places[h] += left[other] < left[h] or (left[other] == left[h] and other < h)
        pressed = pressed or left[h] <= 1 + spare_readings + places[h] // at_once
    listed = 0
    for h in range(len(origins)):
        if pressed and places[h] < len(moves):
            moves[listed, 0] = h
            _aim(grid, track, moves[listed])
            listed += _readings_left(grid, moves[listed, 1:], track) > _WORTH_MOVING * left[h] + 1
    return listed
