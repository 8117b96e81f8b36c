"""One reading at an uncertain position, as a low-rank update of a dense belief.

This is eqs. 15-17 of the SLAP paper and Corollary 1 of the Sensors paper. Row h_k reads the field at candidate k:

    s_k = h_k Sigma h_k' + noise^2      e_k = (y - h_k mu) / s_k      w_k ~ prior_k N(y; h_k mu, s_k)
    c_k = w_k e_k                       M = diag(w_k (1 / s_k - e_k^2)) + c c'
    mu += U c                           Sigma -= U M U'               with U = Sigma H'

Shapes: H hypotheses, C channels, K candidates, P border variables. A window's rows are the border, then its sites.
Only the upper triangle of a covariance is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.estimates import Floats
from onboard.field.lapack import LOWER, PLAIN, TRANSPOSED, dgemm, dgesv, dposv, helper, kernel
from onboard.field.lattice import Indices
from onboard.field.layout import CELL_PAIRS

MAX_SPREAD = 1e4  # a reading over 100 deviations out widens the map no more than one at 100, so Q stays invertible
_PANEL = 32  # rows of the triangle for each BLAS call


class Beliefs(NamedTuple):
    """Each hypothesis's dense window, and what it recalls of the sites outside."""

    nx: int
    ny: int
    torus: bool
    columns: int
    rows: int
    origins: Indices  # (H, 2): each window's first column and row
    covariance: Floats  # (H, size, size)
    mean: Floats  # (H, C, size)
    recall: NDArray[np.float32]  # (H, sites, P + C + CELL_PAIRS): see `remember`


class Evidence(NamedTuple):
    """What the readings so far say of each channel's hypotheses and scale."""

    log_weights: Floats  # (H, C), normalised over H
    squares: Floats  # (H, C): the sum of squared standardised innovations
    freedom: Floats  # (C,): how many are in that sum


@helper
def _corners(
    beliefs: Beliefs, h: int, cell: Floats, border: int, sites: Indices, places: Indices, weights: Floats
) -> bool:
    """Fill in a position's four sites, their rows in window `h` and their weights. False if the window lacks one."""
    x, y = math.floor(cell[0]), math.floor(cell[1])
    right, up = cell[0] - x, cell[1] - y
    inside = True
    for corner in range(4):
        dx, dy = corner & 1, corner >> 1
        weights[corner] = (right if dx else 1 - right) * (up if dy else 1 - up)
        if weights[corner] == 0:  # it may be off the lattice
            dx = dy = 0
        sites[corner] = (y + dy) % beliefs.ny * beliefs.nx + (x + dx) % beliefs.nx
        column, row = (x + dx - beliefs.origins[h, 0]) % beliefs.nx, (y + dy - beliefs.origins[h, 1]) % beliefs.ny
        places[corner] = border + row * beliefs.columns + column
        inside = inside and column < beliefs.columns and row < beliefs.rows
    return inside


@kernel
def read(beliefs: Beliefs, cells: Floats, basis: Floats, mean: Floats, variance: Floats) -> None:
    """The mean (H, C, K) and variance (H, K) of the field at positions in cells, whose border rows are `basis`."""
    channels, border = mean.shape[1], basis.shape[1]
    sites, places, weights = np.empty(4, np.int64), np.empty(4 + border, np.int64), np.empty(4 + border)
    for h in range(len(mean)):
        for k in range(len(cells)):
            inside = _corners(beliefs, h, cells[k], border, sites, places, weights)
            for p in range(border):
                places[4 + p], weights[4 + p] = p, basis[k, p]
            total = 0.0
            for c in range(channels):
                mean[h, c, k] = 0.0
            if not inside:
                pair = border + channels
                for i in range(4):
                    for p in range(border):
                        weights[4 + p] -= weights[i] * beliefs.recall[h, sites[i], p]
                    for c in range(channels):
                        mean[h, c, k] += weights[i] * beliefs.recall[h, sites[i], border + c]
                    for j in range(i + 1):
                        total += (1 + (i != j)) * weights[i] * weights[j] * beliefs.recall[h, sites[0], pair]
                        pair += 1
            first = 0 if inside else 4
            for i in range(first, 4 + border):
                for c in range(channels):
                    mean[h, c, k] += weights[i] * beliefs.mean[h, c, places[i]]
                for j in range(first, i + 1):
                    low, high = min(places[i], places[j]), max(places[i], places[j])
                    total += (1 + (i != j)) * weights[i] * weights[j] * beliefs.covariance[h, low, high]
            variance[h, k] = max(total, 0.0)


@helper
def _normalise(logs: Floats) -> float:
    """Make logarithms of weights sum to one, and return the logarithm of what they summed to."""
    peak, total = -math.inf, 0.0
    for value in logs:
        peak = max(peak, value)
    for value in logs:
        total += math.exp(value - peak)
    total = math.log(total)
    for i in range(len(logs)):
        logs[i] = logs[i] - peak - total
    return peak + total


@kernel
def score(
    residual: Floats, variance: Floats, evidence: Evidence, learn_scale: bool, each: Floats, mixed: Floats
) -> None:
    """The log likelihood of each residual (H, C, K), and mixed over the hypotheses (C, K), up to a channel's constant.

    A learnt scale has Jeffreys' prior, which makes the likelihood Student's t, and flat until a first innovation.
    """
    hypotheses, channels, candidates = residual.shape
    terms = np.empty(hypotheses)
    for c in range(channels):
        nu = evidence.freedom[c]
        for k in range(candidates):
            for h in range(hypotheses):
                s, squares = variance[h, k], evidence.squares[h, c]
                z2 = residual[h, c, k] ** 2 / s
                if not learn_scale:
                    each[h, c, k] = -0.5 * (math.log(s) + z2)
                elif nu > 0:
                    each[h, c, k] = -0.5 * (math.log(s * squares) + (nu + 1) * math.log1p(z2 / squares))
                else:
                    each[h, c, k] = 0.0
                terms[h] = evidence.log_weights[h, c] + each[h, c, k]
            mixed[c, k] = _normalise(terms)


@kernel
def weigh(
    residual: Floats,
    variance: Floats,
    each: Floats,
    mixed: Floats,
    log_priors: Floats,
    evidence: Evidence,
    learn_scale: bool,
    posterior: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Update `evidence` and fill in the candidates' `posterior`.

    Returns c (H, C, K), the diagonal of M (H, K), and the weight (H, C) of each channel's c c' in M.
    """
    hypotheses, channels, candidates = residual.shape
    gains, diagonal = np.empty((hypotheses, channels, candidates)), np.empty((hypotheses, candidates))
    shares, w, terms = np.empty((hypotheses, channels)), np.empty(candidates), np.empty(hypotheses)
    for c in range(channels):
        varied = True
        for h in range(hypotheses):
            for k in range(candidates):
                w[k] = log_priors[k] + each[h, c, k]
                for other in range(channels):  # the channels were read at one place, so each informs the rest
                    if other != c:
                        w[k] += mixed[other, k]
            terms[h] = evidence.log_weights[h, c] + _normalise(w)
            spread = 0.0
            for k in range(candidates):
                w[k] = math.exp(w[k])
                spread += w[k] * residual[h, c, k] ** 2 / variance[h, k]
            evidence.squares[h, c] += spread
            varied = varied and evidence.squares[h, c] > 0
            scale2 = evidence.squares[h, c] / (evidence.freedom[c] + 1) if learn_scale else 1.0
            shares[h, c] = 1 / (channels * max(scale2, spread / MAX_SPREAD, 1e-300))
            for k in range(candidates):
                e = residual[h, c, k] / variance[h, k]
                gains[h, c, k] = w[k] * e
                term = w[k] * (1 / (channels * variance[h, k]) - shares[h, c] * e * e)
                diagonal[h, k] = diagonal[h, k] + term if c else term
        evidence.freedom[c] += varied
        _normalise(terms)
        for h in range(hypotheses):
            evidence.log_weights[h, c] = terms[h]
    for k in range(candidates):
        posterior[k] = log_priors[k]
        for c in range(channels):
            posterior[k] += mixed[c, k]
    _normalise(posterior)
    for k in range(candidates):
        posterior[k] = math.exp(posterior[k])
    return gains, diagonal, shares


@kernel
def downdate(covariance: Floats, u: Floats, v: Floats) -> None:
    """Subtract u' v, which must be symmetric, from the upper triangle."""
    rank, size = u.shape
    for first in range(0, size, _PANEL):
        rest, count, block = size - first, min(_PANEL, size - first), covariance[first, first:]
        dgemm((PLAIN, TRANSPOSED, rest, count, rank, -1.0, u[0, first:], size, v[0, first:], size, 1.0, block, size))


@kernel
def absorb(
    beliefs: Beliefs,
    cells: Floats,
    basis: Floats,
    gains: Floats,
    diagonal: Floats,
    shares: Floats,
    projected: Floats,
) -> None:
    """Update every window, which must hold all the candidates. `projected` (H, K, K), unless empty, gets H Sigma H'."""
    hypotheses, channels, candidates = gains.shape
    size, border = beliefs.covariance.shape[1], basis.shape[1]
    u, v, shift = np.empty((candidates, size)), np.empty((candidates, size)), np.empty(size)
    sites, places, weights = np.empty(4, np.int64), np.empty((candidates, 4), np.int64), np.empty((candidates, 4))
    fetched = np.empty((min(size, 4 * candidates + border), size))
    fetched_at = np.empty(size, np.int64)
    for h in range(hypotheses):
        covariance, count = beliefs.covariance[h], 0
        for i in range(size):
            fetched_at[i] = -1
        for k in range(candidates):
            _corners(beliefs, h, cells[k], border, sites, places[k], weights[k])
            for i in range(size):
                u[k, i] = 0.0
            for term in range(4 + border):
                row, weight = (places[k, term], weights[k, term]) if term < 4 else (term - 4, basis[k, term - 4])
                if weight == 0:
                    continue
                if fetched_at[row] < 0:  # half of a row lies down a column, which is slow to read twice
                    fetched_at[row] = count
                    for i in range(row):
                        fetched[count, i] = covariance[i, row]
                    for i in range(row, size):
                        fetched[count, np.uint64(i)] = covariance[row, np.uint64(i)]
                    count += 1
                at = fetched_at[row]
                for i in range(size):
                    u[k, i] += weight * fetched[at, i]
            weight = diagonal[h, k]
            for i in range(size):
                v[k, i] = weight * u[k, i]
        for c in range(channels):
            dgemm((PLAIN, PLAIN, size, 1, candidates, 1.0, u, size, gains[h, c], candidates, 0.0, shift, size))
            for i in range(size):
                beliefs.mean[h, c, i] += shift[i]
            dgemm((PLAIN, PLAIN, size, candidates, 1, shares[h, c], shift, size, gains[h, c], 1, 1.0, v, size))
        for k in range(projected.shape[1]):
            for other in range(candidates):
                total = 0.0
                for corner in range(4):
                    total += weights[other, corner] * u[k, places[other, corner]]
                for p in range(border):
                    total += basis[other, p] * u[k, p]
                projected[h, k, other] = total
        downdate(covariance, u, v)


@kernel
def information(projected: Floats, predicted: Floats, gains: Floats, diagonal: Floats, shares: Floats) -> Floats:
    """The same update in information form, Q += H' Lambda H and b += H' t, as (H, K + C, K): Lambda, then each t.

    With A = H Sigma H' and mu from before the update, Lambda = (I - M A)^-1 M and t = (I - M A)^-1 (c + M H mu).
    """
    hypotheses, channels, candidates = gains.shape
    terms = np.empty((hypotheses, candidates + channels, candidates))
    system, pivots = np.empty((candidates, candidates)), np.empty(candidates, np.int64)
    for h in range(hypotheses):
        for i in range(candidates):
            for j in range(candidates):
                total = diagonal[h, i] if i == j else 0.0
                for c in range(channels):
                    total += shares[h, c] * gains[h, c, i] * gains[h, c, j]
                terms[h, i, j], system[i, j] = total, 1.0 if i == j else 0.0
            for c in range(channels):
                terms[h, candidates + c, i] = gains[h, c, i]
        n, m, t = candidates, terms[h], terms[h, candidates]
        dgemm((PLAIN, PLAIN, n, channels, n, 1.0, m, n, predicted[h], n, 1.0, t, n))
        dgemm((PLAIN, PLAIN, n, n, n, -1.0, m, n, projected[h], n, 1.0, system, n))
        dgesv((n, n + channels, system, n, pivots, m, n, 0))
    return terms


@kernel
def remember(beliefs: Beliefs, h: int) -> None:
    """Keep what window `h` knows of each site and cell, for reading after it has moved on.

    Given the border beta, a site's mean is a - G beta. Its row holds G, each channel's a, and the covariance given
    beta among the corners of the cell that starts there. So it follows a mean or trend that is learnt later.
    """
    covariance, mean, recall = beliefs.covariance[h], beliefs.mean[h], beliefs.recall[h]
    channels, size = mean.shape
    border = recall.shape[1] - channels - CELL_PAIRS
    block, slopes = np.empty((border, border)), np.empty((size, border))
    for p in range(border):
        for i in range(p, border):
            block[p, i] = covariance[p, i]
        for i in range(border, size):
            slopes[i, p] = covariance[p, i]
    if border:
        dposv((LOWER, border, size - border, block, border, slopes[border], border, 0))
    sites, places, weights, cell = np.empty(4, np.int64), np.empty(4, np.int64), np.empty(4), np.empty(2)
    for row in range(beliefs.rows):
        for column in range(beliefs.columns):
            cell[0], cell[1] = beliefs.origins[h, 0] + column + 0.5, beliefs.origins[h, 1] + row + 0.5
            whole = _corners(beliefs, h, cell, border, sites, places, weights)
            for p in range(border):
                recall[sites[0], p] = -slopes[places[0], p]
            for c in range(channels):
                total = mean[c, places[0]]
                for p in range(border):
                    total -= slopes[places[0], p] * mean[c, p]
                recall[sites[0], border + c] = total
            # The last column and row of a free lattice start no cell, yet positions on them are read from here.
            if not whole:
                cut_x = column == beliefs.columns - 1 and cell[0] < beliefs.nx - 1
                cut_y = row == beliefs.rows - 1 and cell[1] < beliefs.ny - 1
                if beliefs.torus or cut_x or cut_y:
                    continue
                for corner in range(4):
                    dx, dy = (corner & 1) * (column < beliefs.columns - 1), (corner >> 1) * (row < beliefs.rows - 1)
                    places[corner] = border + (row + dy) * beliefs.columns + column + dx
            pair = border + channels
            for i in range(4):
                for j in range(i + 1):
                    total = covariance[min(places[i], places[j]), max(places[i], places[j])]
                    for p in range(border):
                        total -= slopes[places[i], p] * covariance[p, places[j]]
                    recall[sites[0], pair] = total
                    pair += 1
