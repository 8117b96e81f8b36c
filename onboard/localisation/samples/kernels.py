"""Compiled Gaussian-process sums for localising. They share a file because numba's cache misses edits to callees."""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import kernel
from onboard.maths.matern import ROOT_3, matern32
from onboard.runtime.compiling import compiled_apart

# These choices are compiled into the kernels, so they stand here, where the cache sees an edit.
LEVEL_VARIANCE = 4.0  # sigmas squared, of a channel's local level: wide, so that only the field's shape is matched
LEAST_NOISE = 0.02  # sigmas; no reading is taken as exact, which keeps the factors well conditioned
FREEDOM = 5.0  # degrees of freedom of Student's t: its heavy tails keep one bad sample from deciding a match
# A track's memory of a channel. For each pass model: a slow residual and a constant offset, with their covariance.
LEVEL, OFFSET, VARIANCE, SHARED, OFFSET_VARIANCE, REPEATABILITY, MEMORY = 0, 2, 4, 6, 8, 10, 11

_TABLE_STEPS, _TABLE_LENGTHS = 256, 8  # steps to a length; lengths beyond which the correlation is nil
_TABLE = matern32(ROOT_3 * np.arange(_TABLE_STEPS * _TABLE_LENGTHS + 2) / _TABLE_STEPS)
# With fast maths the sums are vectorised. It cannot be used where a value may be NaN or infinite.
_FAST: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": True}
_NO_WRAPPER: dict[str, Any] = {"no_cpython_wrapper": True}
_fast_kernel, _helper = njit(cache=True, **_FAST), njit(**_FAST, **_NO_WRAPPER)
_matern32 = njit(inline="always")(matern32)


@_helper
def _tabled(steps: float) -> float:
    """The Matern 3/2 correlation, at a distance in the table's steps."""
    steps = min(steps, _TABLE_STEPS * _TABLE_LENGTHS)
    step = np.uint32(steps)
    return float(_TABLE[step] + (steps - step) * (_TABLE[step + 1] - _TABLE[step]))


@_helper
def _factor(covariance: Floats, count: int) -> None:
    """Replace the lower triangle of its first `count` rows by their Cholesky factor."""
    for row in range(count):
        for column in range(row + 1):
            total = covariance[row, column]
            for inner in range(column):
                total -= covariance[row, inner] * covariance[column, inner]
            if column < row:
                covariance[row, column] = total / covariance[column, column]
            else:
                covariance[row, row] = math.sqrt(max(total, 1e-12))


@_helper
def _substitute(factor: Floats, values: Floats, white: Floats) -> None:
    """Fill `white` with inverse(factor) values."""
    for row in range(len(white)):
        total = values[row]
        for column in range(row):
            total -= factor[row, column] * white[column]
        white[row] = total / factor[row, row]


@kernel
def predict_last(distances_m: Floats, values: Floats, lengths_m: Floats, noises: Floats) -> tuple[Floats, Floats]:
    """The last value's innovation and its variance given the others, for each length and noise, at a sigma of 1."""
    count = values.size
    innovations, variances = np.empty((lengths_m.size, noises.size)), np.empty((lengths_m.size, noises.size))
    smooth, factor, white = np.empty((count, count)), np.empty((count, count)), np.empty(count)
    for length in range(lengths_m.size):
        for row in range(count):
            for column in range(row + 1):
                radius = ROOT_3 * distances_m[row, column] / lengths_m[length]
                smooth[row, column] = LEVEL_VARIANCE + _matern32(radius, 1.0, math.exp)
        for noise in range(noises.size):
            for row in range(count):
                for column in range(row + 1):
                    factor[row, column] = smooth[row, column]
                factor[row, row] += noises[noise] ** 2
            _factor(factor, count)
            _substitute(factor, values, white)
            innovations[length, noise] = white[count - 1] * factor[count - 1, count - 1]
            variances[length, noise] = factor[count - 1, count - 1] ** 2
    return innovations, variances


def nearby(
    clones: Indices,
    offsets_m: Floats,
    along_m: Floats,
    own_m: tuple[float, float],
    clones_m: Floats,
    radii_m: Floats,
    trail_m: Floats,
    most: int,
    near_m: float,
) -> Indices:
    """At most `most` samples, from outside a stretch of the track, that lie within their clone's radius of a trail.

    The nearest come first. If there are too many, those that crowd a nearer one are left out, and beyond `near_m`
    they are kept ever further apart.
    """
    middle = trail_m[len(trail_m) // 2]
    span_m = math.sqrt(((trail_m - middle) ** 2).sum(axis=1).max())
    found, places_m, gaps_m2 = _within_radii(clones, offsets_m, along_m, own_m, clones_m, radii_m, trail_m, span_m)
    order = np.argsort(gaps_m2, kind="stable")  # numba takes seconds to compile a sort
    if len(order) > most:
        order = _thinned(order, places_m, gaps_m2, most, 0.03 * (span_m + near_m), max(near_m, 1e-9))
    return found[order]


@kernel
def _within_radii(
    clones: Indices,
    offsets_m: Floats,
    along_m: Floats,
    own_m: tuple[float, float],
    clones_m: Floats,
    radii_m: Floats,
    trail_m: Floats,
    span_m: float,
) -> tuple[Indices, Floats, Floats]:
    """The samples for `nearby`, their places and their squared gaps to the trail."""
    middle = trail_m[len(trail_m) // 2]
    found, places_m, gaps_m = np.empty(len(clones), np.int64), np.empty((len(clones), 2)), np.empty(len(clones))
    count = 0
    for index in range(len(clones)):
        clone = clones[index]
        x_m, y_m = clones_m[clone, 0] + offsets_m[index, 0], clones_m[clone, 1] + offsets_m[index, 1]
        far = (x_m - middle[0]) ** 2 + (y_m - middle[1]) ** 2 > (span_m + radii_m[clone]) ** 2
        if far or own_m[0] <= along_m[index] <= own_m[1]:
            continue
        gap_m2 = np.inf
        for row in range(len(trail_m)):
            gap_m2 = min(gap_m2, (x_m - trail_m[row, 0]) ** 2 + (y_m - trail_m[row, 1]) ** 2)
        if gap_m2 <= radii_m[clone] ** 2:
            found[count], places_m[count, 0], places_m[count, 1], gaps_m[count] = index, x_m, y_m, gap_m2
            count += 1
    return found[:count], places_m[:count], gaps_m[:count]


@kernel
def _thinned(order: Indices, places_m: Floats, gaps_m: Floats, most: int, apart_m: float, near_m: float) -> Indices:
    kept = np.empty(most + 1, np.int64)
    while True:
        size = 0
        for one in order:
            crowds = False
            for other in kept[:size]:
                dx_m, dy_m = places_m[one, 0] - places_m[other, 0], places_m[one, 1] - places_m[other, 1]
                if dx_m**2 + dy_m**2 < apart_m**2 * (1.0 + gaps_m[one] / near_m**2):
                    crowds = True
                    break
            if not crowds:
                kept[size] = one
                size += 1
                if size > most:
                    break
        if size <= most:
            return kept[:size]
        apart_m *= 1.2


@_fast_kernel
def pass_covariances(pairs: Floats, blur_m2: Floats, rows: Indices, models: Floats) -> Floats:
    """(model, 3, row, row): the lower triangles of some samples' covariance, and of its gains and its levels.

    Between an old sample and the trail, the covariance is gains * matern(distance) + levels. `pairs` (5, n, n) has each
    pair's distance, gap along the track, cosine between headings, exp(cosine - 1) and level covariance. The trail's
    samples come last, and `blur_m2` is theirs. A model is a length, a heading gain, a heading level, a pass's sigma and
    length, and a noise, all at a sigma of 1.
    """
    parts, first = np.empty((len(models), 3, len(rows), len(rows))), pairs.shape[1] - len(blur_m2)
    for model in range(len(models)):
        length_m, heading_gain, heading_level = models[model, 0], models[model, 1], models[model, 2]
        by_place, by_track = _TABLE_STEPS / length_m, _TABLE_STEPS / models[model, 4]
        for row in range(len(rows)):
            for column in range(row + 1):
                one, other = rows[row], rows[column]
                gain = 1.0 - heading_gain + heading_gain * pairs[3, one, other]
                level = pairs[4, one, other] + heading_level * heading_level * pairs[2, one, other]
                level += models[model, 3] * models[model, 3] * _tabled(pairs[1, one, other] * by_track)
                total = level + gain * _tabled(pairs[0, one, other] * by_place)
                if other >= first:
                    # An unresolved shift times the slope, whose variance is 3 over the length squared, acts as noise.
                    along = pairs[1, one, other] / length_m
                    blur = math.sqrt(blur_m2[one - first] * blur_m2[other - first])
                    total += 3 / (length_m * length_m) * blur * math.exp(-along * along)
                parts[model, 0, row, column] = total + (row == column) * models[model, 5] * models[model, 5]
                parts[model, 1, row, column], parts[model, 2, row, column] = gain, level
    return parts


@_fast_kernel
def whiten_old(parts: Floats, series: Floats, old: int) -> Floats:
    """Factor the covariance of the first `old` samples in place. Returns their innovations (model, series, old)."""
    white = np.empty((len(parts), len(series), old))
    for model in range(len(parts)):
        _factor(parts[model, 0], old)
        for one in range(len(series)):
            _substitute(parts[model, 0], series[one], white[model, one])
    return white


@_fast_kernel
def whiten_trail(
    node_distances_m: Floats, rows: Indices, parts: Floats, white: Floats, series: Floats, models: Floats
) -> tuple[Floats, Floats]:
    """A trail's whitened innovations given the old samples, and 1 over their deviations, at each of its alignments.

    `node_distances_m` (trail, old, node) is of all the samples, and the rest is of those in `rows`, after `whiten_old`.
    The results are (model, series, sample, node + 1) and (model, sample, node + 1). The last node has no tie to the old
    samples, and is the baseline.
    """
    (_, first, nodes), old = node_distances_m.shape, white.shape[2]
    trail = len(rows) - old
    innovations = np.empty((len(models), len(series), trail, nodes + 1))
    scales = np.empty((len(models), trail, nodes + 1))
    # The rows of the Cholesky factor that are the trail's, with the nodes along the last axis.
    factor = np.empty((trail, old + trail, nodes + 1))
    for model in range(len(models)):
        by_place = _TABLE_STEPS / models[model, 0]
        for row in range(trail):
            for column in range(old):
                gain, level = parts[model, 1, old + row, column], parts[model, 2, old + row, column]
                near, far = rows[old + row] - first, rows[column]
                for node in range(nodes):
                    factor[row, column, node] = level + gain * _tabled(node_distances_m[near, far, node] * by_place)
                factor[row, column, nodes] = 0.0
                for inner in range(column):
                    weight = parts[model, 0, column, inner]
                    for node in range(nodes):
                        factor[row, column, node] -= weight * factor[row, inner, node]
                inverse = 1.0 / parts[model, 0, column, column]
                for node in range(nodes):
                    factor[row, column, node] *= inverse
            for other in range(row + 1):
                column = old + other
                for node in range(nodes + 1):
                    factor[row, column, node] = parts[model, 0, old + row, column]
                for inner in range(column):
                    for node in range(nodes + 1):
                        factor[row, column, node] -= factor[row, inner, node] * factor[other, inner, node]
                for node in range((nodes + 1) * (other < row)):
                    factor[row, column, node] *= scales[model, other, node]
            for node in range(nodes + 1):
                scales[model, row, node] = 1.0 / math.sqrt(max(factor[row, old + row, node], LEAST_NOISE**2))
            for one in range(len(series)):
                left = innovations[model, one]
                for node in range(nodes + 1):
                    left[row, node] = series[one, old + row]
                for column in range(old):
                    weight = white[model, one, column]
                    for node in range(nodes + 1):
                        left[row, node] -= weight * factor[row, column, node]
                for other in range(row):
                    for node in range(nodes + 1):
                        left[row, node] -= left[other, node] * factor[row, old + other, node]
                for node in range(nodes + 1):
                    left[row, node] *= scales[model, row, node]
    return innovations, scales


@_fast_kernel
def node_distances(gaps_m: Floats, moved_m: NDArray[np.complex128]) -> Floats:
    """(trail, old, node), from the gaps (trail, old, 2) and each node's move of the trail (trail, node)."""
    (trail, old, _), nodes = gaps_m.shape, moved_m.shape[1]
    distances_m, across_m, along_m = np.empty((trail, old, nodes)), moved_m.real.copy(), moved_m.imag.copy()
    for row in range(trail):
        for column in range(old):
            for node in range(nodes):
                x_m, y_m = gaps_m[row, column, 0] + across_m[row, node], gaps_m[row, column, 1] + along_m[row, node]
                distances_m[row, column, node] = math.sqrt(x_m * x_m + y_m * y_m)
    return distances_m


@kernel
def cheapest_merge(covariance: Floats, first: int, lever_m2: float, loads: Indices) -> tuple[int, int]:
    """The clone to give up and the one to tie its rows to. The state has x, y and heading for each, from `first`.

    That loses the variance between the two, once for each row. A clone with a negative load is neither.
    """
    own, least, source, target = np.empty(len(loads)), np.inf, 0, 0
    for one in range(len(loads)):
        row = first + 3 * one
        own[one] = covariance[row, row] + covariance[row + 1, row + 1] + lever_m2 * covariance[row + 2, row + 2]
        for other in range(one if loads[one] >= 0 else 0):
            column, load = first + 3 * other, min(loads[one], loads[other])
            shared = covariance[row, column] + covariance[row + 1, column + 1]
            loss = (own[one] + own[other] - 2 * (shared + lever_m2 * covariance[row + 2, column + 2])) * load
            if loss < least and load >= 0:
                least = loss
                source, target = (other, one) if loads[other] == load else (one, other)
    return source, target


@kernel
def track_scores(grids: Floats, cells: Floats, values: Floats, terms: Floats, memory: Floats) -> Floats:
    """Each track's log likelihood of one sample. `grids` is (channel, y, x, 2): the mean and the unexplained share.

    `values` has a row for each track, or one for them all.
    """
    scores = np.empty(len(cells))
    rows, columns = grids.shape[1], grids.shape[2]
    for track in range(len(cells)):
        x, y = min(max(cells[track, 0], 0.0), columns - 1.0), min(max(cells[track, 1], 0.0), rows - 1.0)
        beyond = min((abs(x - cells[track, 0]) + abs(y - cells[track, 1])) / 4.0, 1.0)  # the map fades past its edge
        column, row = min(int(x), columns - 2), min(int(y), rows - 2)
        right, up = x - column, y - row
        likelihood = 1.0
        own = values[min(track, len(values) - 1)]
        for channel in range(len(own)):
            if math.isnan(own[channel]):
                continue
            mean = unexplained = 0.0
            for corner in range(4):
                weight = (right if corner & 1 else 1.0 - right) * (up if corner & 2 else 1.0 - up)
                mean += weight * grids[channel, row + (corner >> 1), column + (corner & 1), 0]
                unexplained += weight * grids[channel, row + (corner >> 1), column + (corner & 1), 1]
            residual = own[channel] - (1.0 - beyond) * mean
            unexplained += beyond * (1.0 - unexplained)
            close, either, known = 0.0, 0.0, memory[track, channel]
            for kind in range(2):
                # The level and its variance are kept in units of what is left unexplained at the place.
                left = unexplained + terms[channel, 2 + 2 * kind] * (1.0 - unexplained)
                change = math.sqrt(unexplained) * terms[channel, 1] + terms[channel, 3 + 2 * kind]
                renewed = min(change / left, 1.0)
                kept, slope = math.sqrt(1.0 - renewed), 1.0 / math.sqrt(left)
                level, shared = known[LEVEL + kind] * kept, known[SHARED + kind] * kept
                variance = known[VARIANCE + kind] * (1.0 - renewed) + renewed
                with_level, with_offset = variance + slope * shared, shared + slope * known[OFFSET_VARIANCE + kind]
                total = with_level + slope * with_offset + terms[channel, 0] / left
                innovation = slope * (residual - known[OFFSET + kind]) - level
                known[LEVEL + kind] = level + with_level / total * innovation
                known[OFFSET + kind] += with_offset / total * innovation
                known[VARIANCE + kind] = variance - with_level * with_level / total
                known[SHARED + kind] = shared - with_level * with_offset / total
                known[OFFSET_VARIANCE + kind] -= with_offset * with_offset / total
                base = 1.0 + innovation * innovation / (FREEDOM * total)
                density = 1.0 / (base * base * base * math.sqrt(total * left)) + 1e-30  # Student's t, for 5 degrees
                repeatability = known[REPEATABILITY]
                either += density * (1.0 - repeatability if kind else repeatability)
                close = close if kind else either
            known[REPEATABILITY] = min(max(close / either, 1e-3), 1.0 - 1e-3)
            likelihood *= either
        scores[track] = math.log(likelihood)
    return scores


@compiled_apart
def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    square, row = np.eye(2), np.ones(2)
    predict_last(square, row, row, row)
    nearby(np.zeros(2, np.int64), square, row, (2.0, 3.0), square, 9 * row, square, 1, 1.0)
    parts = pass_covariances(np.ones((5, 2, 2)), np.ones(1), np.arange(2), models := np.ones((1, 6)))
    whiten_trail(np.ones((1, 1, 1)), np.arange(2), parts, whiten_old(parts, square, 1), square, models)
    node_distances(np.ones((1, 1, 2)), np.ones((1, 1), complex))
    cheapest_merge(np.eye(6), 0, 1.0, np.ones(2, np.int64))
    track_scores(np.ones((1, 2, 2, 2)), np.zeros((1, 2)), np.zeros((1, 1)), np.ones((1, 6)), np.ones((1, 1, MEMORY)))
