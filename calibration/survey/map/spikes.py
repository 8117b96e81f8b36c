"""Gross spikes, found before any fit, since they would spoil it. A spike is alone; a shoal is in its neighbours too."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from calibration.gp.quadtree import z_order
from calibration.survey.map.track import Track
from hostlink.model.estimates import Floats

Flags = NDArray[np.bool_]

_LEAST_ROWS = 30
_WINDOW = 9
_HEIGHT, _SCATTERED_HEIGHT = 7.0, 12.0  # in usual steps from one reading to the next
_SHOULDER, _SHOULDER_SHARE = 2.5, 0.12  # in those steps, and of the peak
_SAME_HEIGHT = 0.3  # as a share of it
_CLOSEST, _NEIGHBOURS, _TRACK_NEIGHBOURS = 4, 8, 24


def find_spikes(positions_m: Floats, values: Floats, track: Track | None) -> Flags:
    if len(values) < _LEAST_ROWS or not np.ptp(values):
        return np.zeros(len(values), bool)
    if track:
        return track.by_row(_on_track(positions_m[track.rows], values[track.rows], track))
    order = np.argsort(z_order(positions_m), kind="stable")
    spikes = np.zeros(len(values), bool)
    spikes[order] = _scattered(positions_m[order], values[order])
    return spikes


def find_dropouts(values: Floats, track: Track) -> Flags:
    """Runs of exactly zero that begin and end abruptly within a stretch, as when a sounder loses the bottom."""
    values, zero = values[track.rows], values[track.rows] == 0
    lost = np.zeros(len(values), bool)
    if 0 < zero.mean() < 0.5 and np.ptp(values[~zero]):
        least = max(_HEIGHT * _usual_step(values[~zero]), 0.2 * np.median(np.abs(values[~zero])))
        edges = np.flatnonzero(np.diff(zero, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2).tolist():
            if first > 0 and end < len(values) and track.stretches[first - 1] == track.stretches[end]:
                lost[first:end] = values[first - 1] * values[end] > 0 and min(abs(values[[first - 1, end]])) > least
    return track.by_row(lost)


def _on_track(positions_m: Floats, values: Floats, track: Track) -> Flags:
    """One or two readings in a row, unless another pass over the place saw the same."""
    excess, steps = _excess(values)
    rows = np.flatnonzero(np.abs(excess) > _HEIGHT * steps)
    around, heights = np.clip(rows[:, None] + np.array([-2, -1, 1, 2]), 0, len(values) - 1), excess[rows, None]
    least = np.maximum(_SHOULDER * steps[rows, None], _SHOULDER_SHARE * np.abs(heights))
    raised = (excess[around] * np.sign(heights) > least) & (around != rows[:, None])
    far_before, before, after, far_after = raised.T
    # The end of a line may be far from the median of its window, and yet agree with the readings that are close to it.
    close = np.linalg.norm(positions_m[around] - positions_m[rows, None], axis=2) < 1.5 * track.stride_m
    close |= track.lines[around] == track.lines[rows, None]
    sudden = ((values[rows, None] - values[around]) / heights > 0.6) & (np.abs(excess[around] / heights) < 0.5)
    # Two readings that agree must stand out twice as far.
    sudden &= (~(before | after) | (np.abs(excess[rows]) > 2 * _HEIGHT * steps[rows]))[:, None]
    rows = rows[np.any(close & sudden, axis=1) & ~(before & after | before & far_before | after & far_after)]
    rows = np.union1d(rows, _on_slopes(values, track))
    spikes = np.zeros(len(values), bool)
    if len(rows):
        gaps_m, near = KDTree(positions_m, balanced_tree=False).query(positions_m[rows], _TRACK_NEIGHBOURS)
        other_pass = (gaps_m < 0.9 * track.stride_m) & (track.lines[near] != track.lines[rows, None])
        agree = np.abs(values[near] - values[rows, None]) < _SAME_HEIGHT * np.abs(excess[rows, None])
        apart = np.abs(near - rows[:, None]) > _WINDOW
        spikes[rows] = ~np.any(other_pass & agree & apart & (values[near] != 0), axis=1)
    return spikes


def _on_slopes(values: Floats, track: Track) -> NDArray[np.intp]:
    """Single readings far off a straight run of their neighbours, where the slope's own steps would hide them."""
    heights = np.pad(-0.5 * np.diff(values, 2), 1)
    bends = np.abs(2 * heights)
    usual = np.maximum(median_filter(bends, _WINDOW + 4, mode="mirror"), _usual_step(values, 2))
    rows = 2 + np.flatnonzero((np.abs(heights) > _HEIGHT * usual)[2:-2] & (track.lines[:-4] == track.lines[4:]))
    first, before, after, last = (values[rows + offset] for offset in (-2, -1, 1, 2))
    shoulders = np.abs([before - (3 * first + last) / 4, after - (first + 3 * last) / 4])
    return rows[shoulders.max(axis=0) < _SHOULDER_SHARE * np.abs(heights[rows])]


def _scattered(positions_m: Floats, values: Floats) -> Flags:
    """The rows are in an order that keeps most neighbours together. Suspects are then set beside their nearest."""
    excess, steps = _excess(values)
    rows = np.flatnonzero(np.abs(excess) > _SCATTERED_HEIGHT * steps)
    spikes = np.zeros(len(values), bool)
    if len(rows):
        near = KDTree(positions_m, balanced_tree=False).query(positions_m[rows], _NEIGHBOURS + 1)[1]
        base = np.median(values[near], axis=1, keepdims=True)
        heights = values[rows, None] - base
        leans = np.where(near == rows[:, None], 0.0, (values[near] - base) * np.sign(heights))[:, : _CLOSEST + 1]
        # A close reading that leans the same way is a flank or a top. One of the same height may be another spike.
        shares = leans / np.maximum(np.abs(heights), steps[rows, None])
        flanked = np.any((leans > _SHOULDER * steps[rows, None]) & (np.abs(shares - 1) > _SAME_HEIGHT), axis=1)
        spikes[rows] = ~flanked & (np.abs(heights[:, 0]) > _SCATTERED_HEIGHT * steps[rows])
    return spikes


def _excess(values: Floats) -> tuple[Floats, Floats]:
    """How far each value is from the running median, and the usual step between neighbours there."""
    steps = np.abs(np.diff(values, append=values[-1]))
    local = median_filter(steps, _WINDOW + 4, mode="mirror")
    return values - median_filter(values, _WINDOW, mode="mirror"), np.maximum(local, _usual_step(values))


def _usual_step(values: Floats, order: int = 1) -> float:
    """A sensor that rounds or holds its readings makes many steps of zero, which say nothing of its noise."""
    steps = np.abs(np.diff(values, order))
    steps = steps[steps > 1e-9 * steps.max(initial=0)]
    return float(np.median(steps)) if len(steps) else np.inf
