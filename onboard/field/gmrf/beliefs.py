"""Reading each hypothesis's Gaussian belief, inside its dense window and outside.

Shapes: H hypotheses, C channels, K positions, P border variables (the mean and the trend, which every site depends
on). A window's rows are the border, then its sites. Only the upper triangle of a covariance is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import LOWER, dposv, helper, kernel
from onboard.field.solver.layout import CELL_PAIRS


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
