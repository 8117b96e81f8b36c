"""Compiled Gaussian-process sums for matching. They share a file because numba's cache misses edits to callees."""

import math

import numpy as np
from numba import njit

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices

LEVEL_VARIANCE = 4.0  # of a channel's unknown local level, in units of its sigma squared
LEAST_NOISE = 0.02  # over sigma

_TABLE_STEPS, _TABLE_LENGTHS = 256, 8  # steps to a length; lengths beyond which the correlation is nil
_RADII = math.sqrt(3.0) * np.arange(_TABLE_STEPS * _TABLE_LENGTHS + 2) / _TABLE_STEPS
_TABLE = (1.0 + _RADII) * np.exp(-_RADII)


@njit(cache=True, nogil=True, inline="always")
def _matern(lengths: float) -> float:
    """The Matern 3/2 correlation at a distance given in lengths."""
    radius = 1.7320508075688772 * lengths
    return (1.0 + radius) * math.exp(-radius)


@njit(cache=True, nogil=True)
def _whiten(covariance: Floats, values: Floats) -> None:
    """Replace a covariance's lower triangle by its Cholesky factor L, and `values` by inverse(L) values."""
    for row in range(values.size):
        for column in range(row + 1):
            total = covariance[row, column]
            for inner in range(column):
                total -= covariance[row, inner] * covariance[column, inner]
            if column < row:
                covariance[row, column] = total / covariance[column, column]
                values[row] -= covariance[row, column] * values[column]
            else:
                covariance[row, row] = math.sqrt(max(total, 1e-12))
        values[row] /= covariance[row, row]


@njit(cache=True, nogil=True)
def predict_last(distances_m: Floats, values: Floats, lengths_m: Floats, noises: Floats) -> tuple[Floats, Floats]:
    """The miss and the variance of the last value given the others, for each length and noise, at a sigma of 1."""
    count = values.size
    misses, variances = np.empty((lengths_m.size, noises.size)), np.empty((lengths_m.size, noises.size))
    smooth, factor, white = np.empty((count, count)), np.empty((count, count)), np.empty(count)
    for length in range(lengths_m.size):
        for row in range(count):
            for column in range(row + 1):
                smooth[row, column] = LEVEL_VARIANCE + _matern(distances_m[row, column] / lengths_m[length])
        for noise in range(noises.size):
            for row in range(count):
                for column in range(row + 1):
                    factor[row, column] = smooth[row, column]
                factor[row, row] += noises[noise] ** 2
                white[row] = values[row]
            _whiten(factor, white)
            misses[length, noise] = white[count - 1] * factor[count - 1, count - 1]
            variances[length, noise] = factor[count - 1, count - 1] ** 2
    return misses, variances


@njit(cache=True, nogil=True)
def nearby(
    knots: Indices,
    offsets_m: Floats,
    along_m: Floats,
    before_m: float,
    knots_m: Floats,
    radii_m: Floats,
    trail_m: Floats,
    most: int,
) -> Indices:
    """At most `most` samples, from before a point of the track, that lie within their knot's radius of a trail.

    The nearest come first. If there are too many, those that crowd a nearer one are left out.
    """
    middle = trail_m[len(trail_m) // 2]
    span_m = np.sqrt(((trail_m - middle) ** 2).sum(axis=1).max())
    found, places_m, gaps_m = np.empty(len(knots), np.int64), np.empty((len(knots), 2)), np.empty(len(knots))
    count = 0
    for index in range(len(knots)):
        knot = knots[index]
        x_m, y_m = knots_m[knot, 0] + offsets_m[index, 0], knots_m[knot, 1] + offsets_m[index, 1]
        if (
            along_m[index] >= before_m
            or (x_m - middle[0]) ** 2 + (y_m - middle[1]) ** 2 > (span_m + radii_m[knot]) ** 2
        ):
            continue
        gap_m2 = np.inf
        for row in range(len(trail_m)):
            gap_m2 = min(gap_m2, (x_m - trail_m[row, 0]) ** 2 + (y_m - trail_m[row, 1]) ** 2)
        if gap_m2 <= radii_m[knot] ** 2:
            found[count], places_m[count, 0], places_m[count, 1], gaps_m[count] = index, x_m, y_m, gap_m2
            count += 1
    order = np.argsort(gaps_m[:count])
    if count <= most:
        return found[order]
    kept, apart_m = np.empty(most + 1, np.int64), 0.03 * (span_m + radii_m.min())
    while True:
        size = 0
        for one in order:
            crowds = False
            for other in kept[:size]:
                if (places_m[one, 0] - places_m[other, 0]) ** 2 + (
                    places_m[one, 1] - places_m[other, 1]
                ) ** 2 < apart_m**2:
                    crowds = True
                    break
            if not crowds:
                kept[size] = one
                size += 1
                if size > most:
                    break
        if size <= most:
            return found[kept[:size]]
        apart_m *= 1.2


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def pass_covariance(
    pairs: Floats, length_m: float, heading_gain: float, heading_level: float, pass_sigma: float, pass_length_m: float
) -> tuple[Floats, Floats, Floats]:
    """The noise-free covariance of samples at a sigma of 1, and its gains and levels: gains * matern + levels.

    `pairs` (4, n, n) holds each pair's distance, gap along the track, cosine between headings and level covariance.
    """
    count = pairs.shape[1]
    covariance, gains, levels = np.empty((count, count)), np.empty((count, count)), np.empty((count, count))
    for row in range(count):
        for column in range(row + 1):
            cosine = pairs[2, row, column]
            gain = 1.0 - heading_gain + heading_gain * math.exp(cosine - 1.0)
            level = pairs[3, row, column] + heading_level**2 * cosine
            level += pass_sigma**2 * _matern(min(pairs[1, row, column] / pass_length_m, 30.0))
            gains[row, column] = gains[column, row] = gain
            levels[row, column] = levels[column, row] = level
            covariance[row, column] = covariance[column, row] = level + gain * _matern(pairs[0, row, column] / length_m)
    return covariance, gains, levels


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _student_scores(covariance: Floats, misses: Floats, given: int, freedom: float) -> Floats:
    """Student-t log densities of rows `given:` given those before, for many problems at once along the last axis."""
    count, nodes = misses.shape
    squares, product = np.zeros(nodes), np.ones(nodes)
    for row in range(count):
        for column in range(row + 1):
            for inner in range(column):
                for node in range(nodes):
                    covariance[row, column, node] -= covariance[row, inner, node] * covariance[column, inner, node]
            if column < row:
                for node in range(nodes):
                    covariance[row, column, node] *= covariance[column, column, node]
                    misses[row, node] -= covariance[row, column, node] * misses[column, node]
        for node in range(nodes):
            covariance[row, row, node] = 1.0 / math.sqrt(max(covariance[row, row, node], LEAST_NOISE**2))
            misses[row, node] *= covariance[row, row, node]
        if row >= given:
            for node in range(nodes):
                squares[node] += misses[row, node] ** 2
                product[node] *= covariance[row, row, node]
    for node in range(nodes):
        squares[node] = math.log(product[node]) - (freedom + count - given) / 2 * math.log1p(squares[node] / freedom)
    return squares


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def match_scores(
    node_distances_m: Floats,
    covariance: Floats,
    gains: Floats,
    levels: Floats,
    values: Floats,
    length_m: float,
    given: int,
    freedom: float,
) -> Floats:
    """How much better old samples explain a trail than nothing does, as a log ratio for each placing of the trail.

    The first m rows are the old samples and the other n the trail, whose first `given` are conditioned on.
    `node_distances_m` is (n, m, nodes). `covariance` (m + n, m + n) is read within each group; between them it is
    gains * matern(distance) + levels, both (n, m). Everything is in units of the channel's sigma.
    """
    trail, old, nodes = node_distances_m.shape
    factor, white = covariance[:old, :old].copy(), values[:old].copy()
    _whiten(factor, white)
    # One node more than asked for, with no tie to the old samples, gives the baseline.
    cross = np.zeros((trail, old, nodes + 1))
    misses, left = np.empty((trail, nodes + 1)), np.empty((trail, trail, nodes + 1))
    scale = _TABLE_STEPS / length_m
    for row in range(trail):
        for node in range(nodes + 1):
            misses[row, node] = values[old + row]
        for column in range(old):
            gain, level = gains[row, column], levels[row, column]
            for node in range(nodes):
                place = min(node_distances_m[row, column, node] * scale, _TABLE_STEPS * _TABLE_LENGTHS)
                step = np.uint32(place)
                below = _TABLE[step]
                cross[row, column, node] = level + gain * (below + (place - step) * (_TABLE[step + 1] - below))
            for inner in range(column):
                weight = factor[column, inner]
                for node in range(nodes):
                    cross[row, column, node] -= weight * cross[row, inner, node]
            inverse, value = 1.0 / factor[column, column], white[column]
            for node in range(nodes):
                cross[row, column, node] *= inverse
                misses[row, node] -= cross[row, column, node] * value
        for other in range(row + 1):
            for node in range(nodes + 1):
                left[row, other, node] = covariance[old + row, old + other]
            for column in range(old):
                for node in range(nodes):
                    left[row, other, node] -= cross[row, column, node] * cross[other, column, node]
    scores = _student_scores(left, misses, given, freedom)
    for node in range(nodes):
        scores[node] -= scores[nodes]
    return scores[:nodes]


def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    square, row = np.eye(2), np.ones(2)
    predict_last(square, row, row, row)
    nearby(np.zeros(2, np.int64), square, row, 0.0, square, row, square, 1)
    covariance, _, _ = pass_covariance(np.ones((4, 2, 2)), 1.0, 0.0, 0.0, 0.0, 1.0)
    match_scores(np.ones((1, 1, 1)), covariance + square, np.ones((1, 1)), np.ones((1, 1)), row, 1.0, 0, 5.0)
