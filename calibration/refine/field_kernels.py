"""The compiled sum of each block's Fisher information, in the few variables that move its samples."""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import LOWER, TRANSPOSED, dsyrk, kernel

Rows = tuple[Indices, Indices, Floats]  # of a sparse matrix: where each begins, the columns and the entries


@kernel
def block_informations(
    by_means: Floats,
    whiten: Floats,
    spreads: Floats,
    moves: Indices,
    jacobian: Rows,
    variable_starts: Indices,
    variables: Indices,
    total: int,
    triangles: tuple[Indices, Floats],
) -> None:
    """Write each block's lower triangle, with its diagonal halved, as columns and entries.

    The first three are (block, channel, row, move): the slopes of the whitened prediction, W, and W s. Move j changes
    the whitened covariance by w p' + p w', for its columns w of W and p of W s, and the information is half the inner
    product of two such changes. `moves` (block, move) are rows of the `jacobian`, which reach the block's `variables`
    among the `total`.
    """
    (count, channels, size, width), (starts, columns, entries) = by_means.shape, jacobian
    means = channels * size
    depth, written = means + means * (size + 1) // 2, 0
    slopes, places = np.empty(depth), np.empty(total, np.int64)
    w, p = np.empty(size), np.empty(size)
    for block in range(count):
        own = variables[variable_starts[block] : variable_starts[block + 1]]
        known = len(own)
        for at in range(known):
            places[own[at]] = at
        reduced, square = np.zeros((known, depth)), np.empty((known, known))
        for move in range(width):
            used = means
            for channel in range(channels):
                for row in range(size):
                    slopes[channel * size + row] = by_means[block, channel, row, move]
                if move < spreads.shape[3]:
                    for row in range(size):
                        w[row] = whiten[block, channel, row, move % whiten.shape[3]]
                        p[row] = spreads[block, channel, row, move]
                        for column in range(row):
                            slopes[np.uint64(used + column)] = w[row] * p[column] + p[row] * w[column]
                        slopes[used + row] = math.sqrt(2.0) * w[row] * p[row]
                        used += row + 1
            for entry in range(starts[moves[block, move]], starts[moves[block, move] + 1]):
                into, share = reduced[places[columns[entry]]], entries[entry]
                for at in range(used):
                    into[at] += share * slopes[at]
        dsyrk((LOWER, TRANSPOSED, known, depth, 1.0, reduced, depth, 0.0, square, max(known, 1)))
        for row in range(known):
            for column in range(row + 1):
                triangles[0][written], triangles[1][written] = own[column], square[column, row]
                written += 1
            triangles[1][written - 1] /= 2
