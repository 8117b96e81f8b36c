"""A track of any length kept on disk, with its statistics and a thinned copy for drawing."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import STATES, Estimate, Floats

_FLOATS = ("t", "x", "y", "heading", "var_x", "cov_xy", "var_y", "reckoned_x", "reckoned_y", "step_s")
# `piece` grows wherever the pose restarts, so that no line is drawn across the jump.
POSE = np.dtype(
    [*((name, "f8") for name in _FLOATS), ("state", "u1"), ("mapping", "?"), ("run", "i4"), ("piece", "i4")]
)

Poses = NDArray[np.void]
Truth = Mapping[str, Floats]

_BLOCK_ROWS = 1 << 13
_STEP_BINS_S = np.geomspace(1e-7, 1e3, 2301)  # 1% wide


def restarts(before: Estimate, after: Estimate) -> bool:
    """Whether the robot was put somewhere between two estimates. Dead reckoning then leaps back onto the pose."""
    if after.time_s < before.time_s:
        return True
    gap_before = math.hypot(before.x_m - before.reckoned_x_m, before.y_m - before.reckoned_y_m)
    gap_after = math.hypot(after.x_m - after.reckoned_x_m, after.y_m - after.reckoned_y_m)
    leap = math.hypot(after.reckoned_x_m - before.reckoned_x_m, after.reckoned_y_m - before.reckoned_y_m)
    return gap_after < 0.02 * gap_before and leap > 0.5 * gap_before > 0.01


class Track:
    """Poses appended to a nameless scratch file in `folder`, so that memory does not grow with the run."""

    def __init__(self, folder: Path | None = None) -> None:
        self.count = 0
        self.last: Estimate | None = None
        self._run = self._piece = 0
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed by `close`)

    def close(self) -> None:
        self._file.close()

    def add(self, estimate: Estimate, run: int = 1, step_s: float | None = None) -> None:
        if self.last is not None and (run != self._run or restarts(self.last, estimate)):
            self._piece += 1
        pose = (estimate.time_s, estimate.x_m, estimate.y_m, estimate.heading_rad)
        covariance = (estimate.var_x_m2, estimate.cov_xy_m2, estimate.var_y_m2)
        beside = (estimate.reckoned_x_m, estimate.reckoned_y_m, math.nan if step_s is None else step_s)
        marks = (STATES.index(estimate.state), estimate.mapping, run, self._piece)
        self._file.write(np.array((*pose, *covariance, *beside, *marks), POSE).tobytes())
        self.count, self.last, self._run = self.count + 1, estimate, run

    def rows(self, start: int, count: int) -> Poses:
        self._file.seek(start * POSE.itemsize)
        data = self._file.read(count * POSE.itemsize)
        self._file.seek(0, 2)
        return np.frombuffer(data, POSE)

    def blocks(self, size: int = _BLOCK_ROWS) -> Iterator[Poses]:
        for start in range(0, self.count, size):
            yield self.rows(start, size)

    def thinned(self, most: int) -> Poses:
        """About `most` evenly spaced poses and the last. Each carries the slowest of the steps that it stands for."""
        stride = max(1, math.ceil(self.count / most))
        kept = [np.empty(0, POSE)]
        for block in self.blocks(stride * max(1, _BLOCK_ROWS // stride)):
            kept.append(block[::stride].copy())
            kept[-1]["step_s"] = np.fmax.reduceat(block["step_s"], np.arange(0, len(block), stride))
        if self.count and (self.count - 1) % stride:
            kept.append(self.rows(self.count - 1, 1))
        return np.concatenate(kept)

    def statistics(self) -> dict[str, Any]:
        """The length of the drive, the poses in each state, and step times (percentiles to 1%)."""
        states = np.zeros(len(STATES), int)
        steps = np.zeros(len(_STEP_BINS_S) + 1, int)
        distance_m = duration_s = total_s = slowest_s = 0.0
        not_mapping = 0
        previous = np.empty(0, POSE)
        for block in self.blocks():
            states += np.bincount(block["state"], minlength=len(STATES))
            not_mapping += int(np.sum(~block["mapping"]))
            timed = block["step_s"][np.isfinite(block["step_s"])]
            steps += np.bincount(np.searchsorted(_STEP_BINS_S, timed), minlength=len(steps))
            total_s, slowest_s = total_s + timed.sum(), max(slowest_s, timed.max(initial=0))
            joined, previous = np.concatenate([previous, block]), block[-1:]
            moved = np.diff(joined["piece"]) == 0
            # Dead reckoning is smooth, where each correction of the estimate would add to the length.
            distance_m += np.nansum(np.hypot(np.diff(joined["reckoned_x"]), np.diff(joined["reckoned_y"]))[moved])
            duration_s += np.diff(joined["t"])[moved].sum()
        timing: dict[str, float] = {"steps": int(steps.sum())}
        if steps.any():
            for name, share in (("median_step_s", 0.5), ("p95_step_s", 0.95), ("p99_step_s", 0.99)):
                place = min(int(np.searchsorted(np.cumsum(steps), share * steps.sum())), len(_STEP_BINS_S) - 1)
                timing[name] = min(float(_STEP_BINS_S[place]), slowest_s)
            timing |= {"max_step_s": slowest_s, "total_step_s": total_s}
        return {
            "poses": self.count,
            "duration_s": duration_s,
            "distance_m": distance_m,
            "states": dict(zip(map(str, STATES), states.tolist(), strict=True)),
            "poses_not_mapping": not_mapping,
            "timing": timing,
        }


def thinned_poses(poses: Iterable[tuple[int, Estimate]], folder: Path, most: int) -> Poses:
    """As `Track.thinned`, for (run, estimate) pairs."""
    with closing(Track(folder)) as track:
        for run, estimate in poses:
            track.add(estimate, run)
        return track.thinned(most)
