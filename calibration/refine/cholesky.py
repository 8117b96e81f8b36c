"""Solving the sparse normal equations, and the few entries of their inverse that the poses' covariances need."""

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices


def elimination_order(links: sparse.spmatrix) -> Indices:
    """A minimum-degree order for a graph, which keeps its factor sparse."""
    pattern = sparse.csc_matrix(abs(links) + abs(links.T) > 0, dtype=np.float64)
    dominant = pattern + sparse.identity(links.shape[0]) * links.shape[0] * 2
    return np.argsort(_decompose(dominant, "MMD_AT_PLUS_A").perm_c)


class Cholesky:
    """L D L' of a positive definite matrix, whose variables are eliminated in the order given."""

    def __init__(self, matrix: sparse.spmatrix, order: Indices) -> None:
        self._order = order
        self._lu = _decompose(sparse.csr_matrix(matrix)[order][:, order], "NATURAL")

    def solve(self, right: Floats) -> Floats:
        solved = np.empty_like(right)
        solved[self._order] = self._lu.solve(right[self._order])
        return solved

    def inverse_columns(self, variables: Indices) -> Floats:
        return self.solve(1.0 * (np.arange(len(self._order))[:, None] == variables))

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def inverse_blocks(self, variables: Indices) -> Floats:
        """The inverse's (k, k) block for each row of k variables, without forming the rest of it."""
        places = self._lu.perm_c[np.argsort(self._order)][variables].astype(np.int64)
        rows, columns = np.maximum(places[:, :, None], places[:, None]), np.minimum(places[:, :, None], places[:, None])
        lower, size = sparse.coo_matrix(self._lu.L), len(self._order)
        wanted = sparse.csc_matrix((np.ones(rows.size), (rows.ravel(), columns.ravel())), lower.shape)
        starts, below = _closed_pattern(sparse.csc_matrix(abs(lower) + wanted))
        keys = np.repeat(np.arange(size), np.diff(starts)) * size + below
        values = np.zeros(len(keys))
        values[np.searchsorted(keys, lower.col.astype(np.int64) * size + lower.row)] = lower.data
        _invert_in_place(starts, below, values, self._lu.U.diagonal())
        return np.asarray(values[np.searchsorted(keys, columns * size + rows)])


def _decompose(matrix: sparse.spmatrix, ordering: str) -> SuperLU:
    return splu(sparse.csc_matrix(matrix), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _closed_pattern(lower: sparse.csc_matrix) -> tuple[Indices, Indices]:
    """Column starts and rows, with all the fill: SuperLU leaves out entries that happen to be zero."""
    lower.sort_indices()
    columns = np.split(lower.indices, lower.indptr[1:-1])
    for rows in columns:
        if len(rows) > 2:
            columns[rows[1]] = np.union1d(columns[rows[1]], rows[1:])
    return np.cumsum([0, *map(len, columns)]), np.concatenate(columns).astype(np.int64)


@njit(cache=True, nogil=True)
def _invert_in_place(starts: Indices, rows: Indices, values: Floats, pivots: Floats) -> None:
    """Takahashi's recursion: from the last column back, replace L by the inverse's entries on L's pattern."""
    gains, sums = np.zeros(len(pivots)), np.zeros(len(pivots))
    for column in range(len(pivots) - 1, -1, -1):
        first, stop = starts[column] + 1, starts[column + 1]
        for at in range(first, stop):
            gains[rows[at]], sums[rows[at]] = values[at], 0.0
        for at in range(first, stop):
            other, gain = rows[at], values[at]
            total = values[starts[other]] * gain
            for entry in range(starts[other] + 1, starts[other + 1]):
                row = np.uint64(rows[entry])
                total += values[entry] * gains[row]
                sums[row] += values[entry] * gain
            sums[other] += total
        diagonal = 1.0 / pivots[column]
        for at in range(first, stop):
            diagonal += values[at] * sums[rows[at]]
            gains[rows[at]], values[at] = 0.0, -sums[rows[at]]
        values[first - 1] = diagonal
