"""Solving the sparse normal equations, and the few entries of their inverse that the poses' covariances need."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from calibration.refine import cholesky_kernels as kernels
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.runtime.compiling import compiled_apart

_SIDES = 32  # right-hand sides that are solved at once


def elimination_order(links: sparse.spmatrix) -> Indices:
    """A minimum-degree order for a symmetric matrix, which keeps its factor sparse."""
    dominant = sparse.csc_matrix((links != 0) + sparse.identity(links.shape[0]) * links.shape[0] * 2)
    # SciPy gives the order only with a factor, and one that drops every entry costs least.
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    return np.argsort(factor.perm_c)


class Cholesky:
    """L L' of a positive definite matrix, whose variables are eliminated in the order given."""

    def __init__(self, matrix: sparse.spmatrix, order: Indices) -> None:
        self._matrix, self._order, self._ranks = sparse.csr_matrix(matrix), order, np.argsort(order)
        self._nodes, self._values = self._factorised(self._matrix)

    def solve(self, right: Floats) -> Floats:
        solved = np.ascontiguousarray(right[self._order])
        kernels.solve_in_place(self._nodes, self._values, solved.reshape(len(solved), -1))
        return solved[self._ranks]

    def inverse_columns(self, variables: Indices) -> Floats:
        units = np.zeros((len(self._order), len(variables)))
        units[variables, np.arange(len(variables))] = 1.0
        return self.solve(units) if len(variables) else units

    def inverse_among(self, variables: Indices) -> Floats:
        """The inverse's rows and columns for some variables."""
        parts = np.array_split(variables, len(variables) // _SIDES + 1)
        return np.hstack([self.inverse_columns(part)[variables] for part in parts])

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._values[_columns(self._nodes)[0]]).sum())

    def inverse_blocks(self, variables: Indices) -> Floats:
        """The inverse's (k, k) block for each row of k variables, without forming the rest of it."""
        pairs = np.broadcast_arrays(variables[:, :, None], variables[:, None])
        wanted = sparse.csr_matrix((np.ones(pairs[0].size), (pairs[0].ravel(), pairs[1].ravel())), self._matrix.shape)
        nodes, values = self._factorised(abs(self._matrix) + wanted)
        starts, row_starts, heights = _columns(nodes)
        kernels.invert_in_place(starts, row_starts, heights, nodes.rows, values)
        rows, columns = (pick(*(self._ranks[each] for each in pairs)) for pick in (np.maximum, np.minimum))
        found = np.searchsorted(_keys(nodes), nodes.owners[columns] * len(starts) + rows)
        return np.asarray(values[starts[columns] + found - row_starts[columns]])

    def _factorised(self, pattern: sparse.csr_matrix) -> tuple[kernels.Supernodes, Floats]:
        """With room for every entry of a pattern, which has at least the matrix's nonzero ones."""
        matrix = self._permuted(self._matrix)
        nodes = _supernodes(matrix if pattern is self._matrix else self._permuted(pattern))
        values = np.zeros(nodes.panel_starts[-1])
        kernels.factorise(matrix, nodes, values)
        return nodes, values

    def _permuted(self, matrix: sparse.csr_matrix) -> kernels.Permuted:
        starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return kernels.Permuted(starts, columns, matrix.data, self._order, self._ranks)


def _supernodes(matrix: kernels.Permuted) -> kernels.Supernodes:
    size, room, count = len(matrix.order), len(matrix.columns), -1
    while count < 0:
        starts, owners, room = np.zeros((3, size + 1), np.int64), np.zeros(size, np.int64), 2 * room + size
        rows = np.empty(room, np.int64)
        count = kernels.find_supernodes(matrix, kernels.Supernodes(starts[0], starts[1], starts[2], rows, owners))
    firsts, row_starts, panel_starts = starts[:, : count + 1]
    nodes = kernels.Supernodes(firsts, row_starts, panel_starts, rows[: row_starts[-1]], owners)
    return nodes._replace(rows=np.sort(_keys(nodes)) % size)


def _keys(nodes: kernels.Supernodes) -> Indices:
    """A number for each of `rows`, in the order of the supernode and then of the row."""
    return np.arange(len(nodes.firsts) - 1).repeat(np.diff(nodes.row_starts)) * len(nodes.owners) + nodes.rows


def _columns(nodes: kernels.Supernodes) -> tuple[Indices, Indices, Indices]:
    """From each column's diagonal down: where its values begin, where its rows do, and how many they are."""
    owners = nodes.owners
    within, heights = np.arange(len(owners)) - nodes.firsts[owners], np.diff(nodes.row_starts)[owners]
    return nodes.panel_starts[owners] + within * (heights + 1), nodes.row_starts[owners] + within, heights - within


@compiled_apart
def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    factor = Cholesky(sparse.identity(2), np.arange(2))
    factor.solve(np.ones(2))
    factor.inverse_blocks(np.arange(2)[None])
