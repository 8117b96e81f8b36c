"""The variables of the least-squares problem, and rows of residuals in them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.refine.cholesky import elimination_order
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices


class Residuals(NamedTuple):
    """Whitened residuals, their Jacobian in the state, and minus their log likelihood."""

    jacobian: sparse.csr_matrix
    residuals: Floats
    cost: float
    log_sigmas: float = 0.0  # the sum of the logs of the rows' deviations, which the cost leaves out


class Variables:
    """They come in small groups, such as a pose's three, which are eliminated together."""

    def __init__(self) -> None:
        self._groups = np.zeros(0, np.int64)  # of each variable, or -1 for one that most rows share
        self._ordered: tuple[bytes, Indices] = b"", np.zeros(0, np.int64)  # the last pattern, and its order

    @property
    def size(self) -> int:
        return len(self._groups)

    def add(self, groups: int, size: int, shared: bool = False) -> Indices:
        """Returns the new variables' columns (groups, size)."""
        first, numbers = self.size, self._groups.max(initial=-1) + 1 + np.arange(groups)
        self._groups = np.r_[self._groups, np.full(groups * size, -1) if shared else numbers.repeat(size)]
        return first + np.arange(groups * size).reshape(groups, size)

    def matrix(self, entries: Floats, columns: Indices) -> sparse.csr_matrix:
        """A Jacobian in the state, from each row's entries and their columns."""
        rows, width = entries.shape
        matrix = sparse.csr_matrix((entries.ravel(), columns.ravel(), width * np.arange(rows + 1)), (rows, self.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def order(self, information: sparse.csr_matrix) -> Indices:
        """For factoring a matrix: groups by minimum degree, and last the shared variables and any beyond these.

        Only the same pattern gets the same order, since a few new links can multiply the work of an old one.
        """
        if (pattern := information.indptr.tobytes() + information.indices.tobytes()) != self._ordered[0]:
            groups, count = np.full(information.shape[0], -1), self._groups.max() + 1
            groups[: self.size] = self._groups
            own = np.flatnonzero(groups >= 0)
            members = sparse.csr_matrix((np.ones(len(own)), (groups[own], own)), (count, len(groups)))
            links = sparse.csr_matrix(
                (np.ones(information.nnz), information.indices, information.indptr), information.shape
            )
            ranks = np.argsort(elimination_order(members @ links @ members.T))
            self._ordered = pattern, np.argsort(np.r_[ranks, count][groups], kind="stable")
        return self._ordered[1]
