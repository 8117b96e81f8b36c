"""A reading as one low-rank update of every window, given the c and M of `mixture`:

    mu += U c        Sigma -= U M U'        with U = Sigma H'

H is kept as r rows over the J sites that the candidates touch and the P border variables.
"""

import math
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.gmrf.beliefs import Beliefs
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import LOWER, PLAIN, TRANSPOSED, dgemm, dgesv, dsyrk, helper, kernel

_PANEL = 32  # rows of the triangle for each BLAS call
_STRIP = 32  # rows that are gathered from together, so that their cache lines serve neighbouring columns
_LARGE_RANK = 48  # from here on the arithmetic outweighs a second pass over the window


class Update(NamedTuple):
    sites: Indices  # (J, 2): columns and rows, left unwrapped on a torus
    rows: Floats  # (1 or H, r, J + P)
    gains: Floats  # (H, C, r): c
    diagonal: Floats  # (H, r): of M
    shares: Floats  # (H, C): the weight of each channel's c c' in M


def low_rank(cells: Floats, basis: Floats, gains: Floats, diagonal: Floats, shares: Floats) -> Update:
    """The update for candidates at `cells`. If they far outnumber their sites, an equal one with a row a site."""
    sites, rows = interpolate(cells, basis)
    if len(rows) <= 2 * rows.shape[1]:
        return Update(sites, rows[None], gains, diagonal, shares)
    values, vectors = np.linalg.eigh(rows.T * diagonal[:, None] @ rows)
    return Update(sites, np.ascontiguousarray(vectors.transpose(0, 2, 1)), gains @ rows @ vectors, values, shares)


@kernel
def interpolate(cells: Floats, basis: Floats) -> tuple[Indices, Floats]:
    """The sites that bilinear interpolation at `cells` uses, and its rows."""
    candidates, border = basis.shape
    x0, y0, x1, y1 = math.inf, math.inf, -math.inf, -math.inf
    for k in range(candidates):
        x0, y0, x1, y1 = min(x0, cells[k, 0]), min(y0, cells[k, 1]), max(x1, cells[k, 0]), max(y1, cells[k, 1])
    left, bottom = math.floor(x0), math.floor(y0)
    number = np.empty((math.ceil(y1) - bottom + 1, math.ceil(x1) - left + 1), np.int64)
    for y in range(number.shape[0]):
        for x in range(number.shape[1]):
            number[y, x] = -1
    sites, count = np.empty((4 * candidates, 2), np.int64), 0
    for k in range(candidates):
        for y in range(math.floor(cells[k, 1]), math.ceil(cells[k, 1]) + 1):
            for x in range(math.floor(cells[k, 0]), math.ceil(cells[k, 0]) + 1):
                if number[y - bottom, x - left] < 0:
                    number[y - bottom, x - left], sites[count, 0], sites[count, 1] = count, x, y
                    count += 1
    rows = np.empty((candidates, count + border))
    for k in range(candidates):
        for j in range(count):
            rows[k, j] = max(1 - abs(cells[k, 0] - sites[j, 0]), 0.0) * max(1 - abs(cells[k, 1] - sites[j, 1]), 0.0)
        for p in range(border):
            rows[k, count + p] = basis[k, p]
    return sites[:count], rows


@kernel
def downdate(covariance: Floats, u: Floats, v: Floats) -> None:
    """Subtract u' v, which must be symmetric, from the upper triangle, or from as much of it as is given."""
    (rank, size), (height, stride) = u.shape, covariance.shape
    panel = _PANEL if rank < _LARGE_RANK else 2 * _PANEL
    for first in range(0, height, panel):
        rest, count, block = height - first, min(panel, height - first), covariance[first, first:]
        dgemm((PLAIN, TRANSPOSED, rest, count, rank, -1.0, u[0, first:], size, v[0, first:], size, 1.0, block, stride))
    if 0 < height < size:
        rest, block = size - height, covariance[0, height:]
        dgemm((PLAIN, TRANSPOSED, rest, height, rank, -1.0, u[0, height:], size, v, size, 1.0, block, stride))


@helper
def gather(covariance: Floats, places: Indices, rows: Floats) -> None:
    """Copy out the whole rows at `places`, whose first parts lie down the triangle's columns."""
    size = rows.shape[1]
    for first in range(0, size, _STRIP):
        for j in range(len(places)):
            place = np.uint64(places[j])
            for i in range(first, min(first + _STRIP, places[j])):
                rows[j, np.uint64(i)] = covariance[np.uint64(i), place]
    for j in range(len(places)):
        place = np.uint64(places[j])
        for i in range(places[j], size):
            rows[j, np.uint64(i)] = covariance[place, np.uint64(i)]


@helper
def combine(weights: Floats, rows: Floats, result: Floats) -> None:
    """result = weights @ rows, where most weights may be zero."""
    started = False
    for j in range(len(weights)):
        weight, row = weights[j], rows[j]
        if weight != 0 and started:
            for i in range(len(result)):
                result[i] += weight * row[i]
        elif weight != 0 or (j == len(weights) - 1 and not started):
            started = True
            for i in range(len(result)):
                result[i] = weight * row[i]


@helper
def _downdate_by_sign(covariance: Floats, u: Floats, weights: Floats, scratch: Floats) -> None:
    """Subtract u' diag(weights) u, as a sum of squares less another."""
    size, front, back = len(covariance), 0, len(u)
    for k in range(len(u)):
        if weights[k] >= 0:
            row, front = front, front + 1
        else:
            row = back = back - 1
        root = math.sqrt(abs(weights[k]))
        for i in range(size):
            scratch[row, i] = root * u[k, i]
    dsyrk((LOWER, PLAIN, size, front, -1.0, scratch, size, 1.0, covariance, size))
    dsyrk((LOWER, PLAIN, size, len(u) - back, 1.0, scratch[back:], size, 1.0, covariance, size))


@kernel
def absorb(beliefs: Beliefs, update: Update, projected: Floats) -> None:
    """Update every window, which must hold all the sites.

    `projected` (H, r + C, r), unless empty, gets H Sigma H' and then each channel's H mu, from before the update.
    """
    hypotheses, channels, rank = update.gains.shape
    size, count, width = beliefs.covariance.shape[1], len(update.sites), update.rows.shape[2]
    u, v = np.empty((rank + channels, size)), np.empty((max(rank + channels, width), size))
    places, weights = np.empty(width, np.int64), np.empty(rank + channels)
    for h in range(hypotheses):
        covariance, mean, rows = beliefs.covariance[h], beliefs.mean[h], update.rows[h % len(update.rows)]
        for j in range(width):
            places[j] = j - count
        for j in range(count):
            column = (update.sites[j, 0] - beliefs.origins[h, 0]) % beliefs.nx
            row = (update.sites[j, 1] - beliefs.origins[h, 1]) % beliefs.ny
            places[j] = width - count + row * beliefs.columns + column
        gather(covariance, places, v)
        for k in range(rank):
            combine(rows[k], v, u[k])
        for k in range(projected.shape[1]):
            source = u[k] if k < rank else mean[k - rank]
            for other in range(rank):
                total = 0.0
                for j in range(width):
                    total += rows[other, j] * source[places[j]]
                projected[h, k, other] = total
        for c in range(channels):
            combine(update.gains[h, c], u, u[rank + c])
            for i in range(size):
                mean[c, i] += u[rank + c, i]
        if rank >= _LARGE_RANK:
            for k in range(rank + channels):
                weights[k] = update.diagonal[h, k] if k < rank else update.shares[h, k - rank]
            _downdate_by_sign(covariance, u, weights, v)
            continue
        for k in range(rank):
            for j in range(rank):
                weights[j] = update.diagonal[h, k] if j == k else 0.0
            for c in range(channels):
                weights[rank + c] = update.shares[h, c] * update.gains[h, c, k]
            combine(weights, u, v[k])
        downdate(covariance, u[:rank], v)


@kernel
def information(update: Update, projected: Floats) -> Floats:
    """The same update in information form, (H, J + P + C, J + P): what it adds to Q, then to each channel's b = Q mu.

    With A = H Sigma H', these are H' (I - M A)^-1 M H and H' (I - M A)^-1 (c + M H mu).
    """
    hypotheses, channels, n = update.gains.shape
    gains, width, both = update.gains, update.rows.shape[2], n + channels
    added = np.empty((hypotheses, width + channels, width))
    terms, system, pivots = np.empty((both, n)), np.empty((n, n)), np.empty(n, np.int64)
    half = np.empty((both, width))
    for h in range(hypotheses):
        for i in range(n):
            for j in range(n):
                total = update.diagonal[h, i] if i == j else 0.0
                for c in range(channels):
                    total += update.shares[h, c] * gains[h, c, i] * gains[h, c, j]
                terms[i, j], system[i, j] = total, 1.0 if i == j else 0.0
            for c in range(channels):
                terms[n + c, i] = gains[h, c, i]
        rows = update.rows[h % len(update.rows)]
        dgemm((PLAIN, PLAIN, n, channels, n, 1.0, terms, n, projected[h, n], n, 1.0, terms[n], n))
        dgemm((PLAIN, PLAIN, n, n, n, -1.0, terms, n, projected[h], n, 1.0, system, n))
        dgesv((n, both, system, n, pivots, terms, n, 0))
        dgemm((PLAIN, PLAIN, width, both, n, 1.0, rows, width, terms, n, 0.0, half, width))
        dgemm((PLAIN, TRANSPOSED, width, width, n, 1.0, half, width, rows, width, 0.0, added[h], width))
        for c in range(channels):
            for j in range(width):
                added[h, width + c, j] = half[n + c, j]
    return added
