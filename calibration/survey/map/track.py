"""Whether a survey's rows form a track, and if so its speed, its lines and its separate outings."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration.gp.pooling import evenly
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_LEAST_ROWS = 40
_STRAIGHT = 0.35  # the least share of its way on which a track runs straight on; scattered points give about 0.1
_JUMP_STRIDES, _PAUSE_STEPS = 3.0, 20.0
_NEW_OUTING_S, _MOST_OUTINGS = 1800.0, 60
_TURN_RAD = math.radians(50)  # from a line's mean heading, at which the next line begins
_MOST_VERTICES = 20_000
_MEDIAN_BEND = 2.88  # of a second difference's length, in deviations of independent position errors


@dataclass(frozen=True)
class Track:
    """The arrays are in the order of travel."""

    rows: Indices  # of the survey
    clock: Floats  # seconds, or else rows. It always rises, and skips the time between outings
    outings: Indices  # each file, and each day within a file
    stretches: Indices  # between the jumps and pauses
    lines: Indices
    velocities_m: Floats  # (N, 2), in a unit of the clock
    timed: bool  # whether the clock is in seconds
    stride: int  # rows, over which the direction of travel stands out from the positions' errors
    stride_m: float
    jitter_m: float  # an upper bound on the position error that neighbouring rows do not share, along an axis

    @classmethod
    def of(cls, positions_m: Floats, times_s: Floats | None, files: NDArray[np.int64]) -> "Track | None":
        """In the order of time, or else of the rows. None for scattered points."""
        rows = np.arange(len(positions_m))
        if len(rows) < _LEAST_ROWS:
            return None
        if times_s is not None and (known := np.isfinite(times_s)).mean() > 0.9:
            times_s = np.interp(rows, rows[known], times_s[known])
            by_time = np.lexsort((times_s, files))
            if stride := _stride(positions_m[by_time]):
                return cls._along(by_time, positions_m[by_time], times_s[by_time], files[by_time], stride)
        stride = _stride(positions_m)
        return cls._along(rows, positions_m, None, files, stride) if stride else None

    @classmethod
    def _along(
        cls, rows: Indices, positions_m: Floats, times_s: Floats | None, files: NDArray[np.int64], stride: int
    ) -> "Track":
        ticks = np.ones(len(rows) - 1) if times_s is None else np.diff(times_s)
        gaps_s = np.where(np.diff(files) != 0, np.inf, ticks)
        least_s = max(_NEW_OUTING_S, _PAUSE_STEPS * float(np.median(ticks)))
        ends = np.argsort(-gaps_s, kind="stable")[: min(np.count_nonzero(gaps_s > least_s), _MOST_OUTINGS - 1)]
        parted = np.bincount(ends, minlength=len(ticks)) > 0
        # Stamps that many rows share, such as dates, separate the outings but give no speed.
        timed = times_s is not None and np.mean(ticks > 0) > 0.2
        usual = float(np.median(ticks[ticks > 0])) if timed else 1.0
        ticks = np.where(parted | np.isinf(gaps_s) | (not timed), usual, np.maximum(ticks, 1e-3 * usual))
        clock = np.append(0.0, np.cumsum(ticks))
        strides_m = np.hypot(*(positions_m[stride:] - positions_m[:-stride]).T)
        stride_m = float(np.median(strides_m[strides_m > 0.2 * np.quantile(strides_m, 0.8)]))
        steps_m = np.hypot(*np.diff(positions_m, axis=0).T)
        broken = parted | (steps_m > _JUMP_STRIDES * stride_m) | (ticks > _PAUSE_STEPS * usual)
        outings, stretches = (np.append(0, np.cumsum(each)) for each in (parted, broken))
        velocities_m = _velocities(_between_fixes(positions_m, steps_m, clock, broken), clock, stretches, stride)
        lines = _lines(_headings(velocities_m), stretches, stride)
        bends_m = np.hypot(*np.diff(positions_m[np.append(True, steps_m > 0)], 2, axis=0).T)
        jitter_m = float(np.median(bends_m)) / _MEDIAN_BEND if len(bends_m) else 0.0
        return cls(rows, clock, outings, stretches, lines, velocities_m, bool(timed), stride, stride_m, jitter_m)

    @property
    def headings(self) -> Floats:
        """Unit vectors, or zero where the sensor stood still."""
        return _headings(self.velocities_m)

    def distances_m(self) -> Floats:
        """How far the sensor has travelled by each row, without the jumps."""
        ticks = np.diff(self.clock, prepend=self.clock[0]) * (np.diff(self.stretches, prepend=-1) == 0)
        return np.cumsum(np.hypot(*self.velocities_m.T) * ticks)

    def without(self, left_out: NDArray[np.bool_]) -> "Track":
        """For the survey without these of its rows."""
        kept = ~left_out[self.rows]
        arrays = {name: each[kept] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        arrays["rows"] = (np.cumsum(~left_out) - 1)[arrays["rows"]]
        return replace(self, **arrays)  # type: ignore[arg-type]

    def by_row(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the order of travel to the survey's."""
        reordered = np.empty_like(values)
        reordered[self.rows] = values
        return reordered


def _stride(positions_m: Floats) -> int:
    """The fewest rows over which the path runs nearly as straight as it ever does. 0 if it never does."""
    shares = {}
    for stride in (2**power for power in range(int(math.log2(len(positions_m) / 20)) + 1)):
        rows = stride + evenly(len(positions_m) - 2 * stride, 3000)
        before, after = positions_m[rows] - positions_m[rows - stride], positions_m[rows + stride] - positions_m[rows]
        moves = np.hypot(*(after + before).T)  # as weights, so that a long stop does not count
        moves = np.minimum(moves, np.quantile(moves, 0.95))
        shares[stride] = moves[np.hypot(*(after - before).T) < 0.25 * moves].sum() / (moves.sum() or 1.0)
    best = max(shares.values())
    return next(stride for stride, share in shares.items() if share >= 0.85 * best) if best >= _STRAIGHT else 0


def _between_fixes(positions_m: Floats, steps_m: Floats, clock: Floats, broken: NDArray[np.bool_]) -> Floats:
    """A logger that repeats its last fix would seem to move in jerks. A longer repeat than usual is a real stop."""
    fixes = np.flatnonzero(np.append(True, steps_m > 0))
    holds = np.diff(fixes, append=len(clock))
    if np.median(holds) < 2:
        return positions_m
    anchors = np.repeat(holds > 2 * np.median(holds), holds) | np.append(broken, True)
    anchors[fixes] = True
    return np.column_stack([np.interp(clock, clock[anchors], axis[anchors]) for axis in positions_m.T])


def _velocities(positions_m: Floats, clock: Floats, stretches: Indices, stride: int) -> Floats:
    """Central differences, which a row's own position error does not enter. At a sharp corner, the straighter side."""
    rows, places = np.arange(len(clock)), positions_m @ (1, 1j)
    before = np.maximum(rows - stride, np.searchsorted(stretches, stretches))
    after = np.minimum(rows + stride, np.searchsorted(stretches, stretches, "right") - 1)

    def between(first: Indices, last: Indices) -> NDArray[Any]:
        return (places[last] - places[first]) / np.where(last > first, clock[last] - clock[first], np.inf)

    velocities, back, ahead = between(before, after), between(before, rows), between(rows, after)
    bends, back_bends, ahead_bends = np.abs(ahead - back), np.abs(back - back[before]), np.abs(ahead - ahead[after])
    corners = (bends > 0.35 * (np.abs(back) + np.abs(ahead))) & (np.minimum(back_bends, ahead_bends) < 0.2 * bends)
    corners &= (before < rows) & (rows < after)
    velocities[corners] = np.where(back_bends < ahead_bends, back, ahead)[corners]
    return np.column_stack([velocities.real, velocities.imag])


def _headings(velocities_m: Floats) -> Floats:
    speeds = np.hypot(*velocities_m.T)
    return velocities_m / np.where(speeds > 0.1 * np.quantile(speeds, 0.8), speeds, np.inf)[:, None]


def _lines(headings: Floats, stretches: Indices, stride: int) -> Indices:
    step = max(stride // 2, len(headings) // _MOST_VERTICES, 1)
    begins = np.diff(stretches, prepend=0) > 0
    mean, stretch = 0j, 0
    for index, (heading, own) in enumerate(
        zip((headings[::step] @ (1, 1j)).tolist(), stretches[::step].tolist(), strict=True)
    ):
        if own != stretch:
            mean, stretch = 0j, own
        elif (heading * mean.conjugate()).real < math.cos(_TURN_RAD) * abs(heading * mean):
            begins[index * step], mean = True, 0j
        mean += heading
    return np.cumsum(begins)
