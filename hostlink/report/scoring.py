"""A track against a truth, at the truth's own times. Between its rows, which may be far apart, the truth is unknown."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.report.track import POSE, Poses, Track, Truth

# The track at the time of one row of the truth.
MATCH = np.dtype([*POSE.descr, ("true_x", "f8"), ("true_y", "f8")])
LONG_GAP_S = 2.0  # a straight line between places further apart in time may be far from the path

_LAST_MARK_S = 0.5  # a mark of where the drive ended may come this long after the last pose, and is not lost
_INTERPOLATED = ("x", "y", "var_x", "cov_xy", "var_y", "reckoned_x", "reckoned_y")


def errors(track: Track, truths: Sequence[Truth | None], run: int | None = None) -> dict[str, Any] | None:
    """The errors over all runs or over one, or None if no row of a truth falls within the track."""
    count = inside = 0
    squares = reckoned_squares = nees_sum = largest = 0.0
    for rows in _matches(track, truths, run):
        dx, dy = rows["x"] - rows["true_x"], rows["y"] - rows["true_y"]
        with np.errstate(divide="ignore", invalid="ignore"):
            nees = (rows["var_y"] * dx**2 - 2 * rows["cov_xy"] * dx * dy + rows["var_x"] * dy**2) / (
                rows["var_x"] * rows["var_y"] - rows["cov_xy"] ** 2
            )
        count, inside = count + len(rows), inside + int(np.sum(nees <= -2 * math.log(0.05)))
        squares, nees_sum = squares + np.sum(dx**2 + dy**2), nees_sum + nees.sum()
        reckoned_squares += np.sum((rows["reckoned_x"] - rows["true_x"]) ** 2)
        reckoned_squares += np.sum((rows["reckoned_y"] - rows["true_y"]) ** 2)
        largest = max(largest, np.hypot(dx, dy).max(initial=0))
    if not count:
        return None
    return {
        "poses": count,
        "rmse_m": math.sqrt(squares / count),
        "max_m": largest,
        "dead_reckoning_rmse_m": math.sqrt(reckoned_squares / count),
        "nees": nees_sum / count,
        "inside_95": inside / count,
    }


def thinned_matches(track: Track, truths: Sequence[Truth | None], most: int) -> Poses:
    """About `most` of the rows that are scored, for drawing."""
    stride = max(1, math.ceil(sum(map(len, _matches(track, truths))) / most))
    return np.concatenate([np.empty(0, MATCH), *(rows[::stride].copy() for rows in _matches(track, truths))])


def _matches(track: Track, truths: Sequence[Truth | None], run: int | None = None) -> Iterator[Poses]:
    """`truths` has one table for all runs, or one for each. Nothing is interpolated across a restart of the pose."""
    tables = [truth and {name: np.asarray(truth[name], float) for name in "txy"} for truth in truths]
    usual_s = [float(np.median(np.diff(table["t"]))) if table and len(table["t"]) > 1 else math.inf for table in tables]
    for poses, following in _stretches(track) if any(tables) else ():
        number = int(poses["run"][0])
        index = number - 1 if len(tables) > 1 else 0
        if run in (None, number) and (table := tables[index]):
            yield _match(poses, following, table, usual_s[index])


def _stretches(track: Track) -> Iterator[tuple[Poses, np.void | None]]:
    """Poses with no restart among them, and the next stretch's first pose. A long piece's stretches share that pose."""
    held = np.empty(0, POSE)
    for block in track.blocks():
        if len(held) > 1:
            yield held, held[-1]
        poses = np.concatenate([held[-1:], block])
        pieces = np.split(poses, np.flatnonzero(np.diff(poses["piece"])) + 1)
        yield from ((piece, following[0]) for piece, following in itertools.pairwise(pieces))
        held = pieces[-1]
    if len(held):
        yield held, None


def _match(poses: Poses, following: np.void | None, truth: Truth, usual_s: float) -> Poses:
    pose_times_s: Floats = poses["t"]
    first = np.searchsorted(truth["t"], pose_times_s[0])
    ends_run = following is None or following["run"] != poses["run"][-1]
    goes_on = following is not None and following["piece"] == poses["piece"][-1]
    until_end_s = pose_times_s[-1] + (_LAST_MARK_S if ends_run and usual_s > LONG_GAP_S else 0.0)
    end = np.searchsorted(truth["t"], until_end_s, "left" if goes_on else "right")
    times_s = truth["t"][first:end]
    before = np.searchsorted(pose_times_s, times_s, "right") - 1
    since_s, until_s = times_s - pose_times_s[before], pose_times_s[(before + 1).clip(max=len(poses) - 1)] - times_s
    rows = np.empty(len(times_s), MATCH)
    rows[list(POSE.names or ())] = poses[before]
    for name in _INTERPOLATED:
        rows[name] = np.interp(times_s, pose_times_s, poses[name])
    rows["t"], rows["true_x"], rows["true_y"] = times_s, truth["x"][first:end], truth["y"][first:end]
    # Where it is the poses that are far apart, only the truth's row nearest to each is scored.
    return rows[(since_s + until_s <= LONG_GAP_S) | (np.minimum(since_s, until_s) <= usual_s / 2)]
