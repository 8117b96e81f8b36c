"""A step's uncertain samples, taken one at a time by the Sensors paper's Corollary 1.

Nearly all the time goes into updating the covariance. If the field is drawn afresh at each step, a site's row is of no
use once the last sample that reads it is in. So the variables are sorted by their last use, and the rows shrink.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from calibration.survey.fuse.belief import Belief, Layout
from calibration.survey.fuse.enumeration import sum_candidates
from calibration.survey.fuse.model import Reading
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_BATCH = 256  # samples
_REPACK_SHARE = 0.9  # of the columns; with fewer in use, a copy costs less than updating the rest


class Turn(NamedTuple):
    reading: Reading
    H: sparse.csr_matrix  # a row for each candidate, and a column for each variable that is still in use
    kept: int  # how many are in use afterwards


class Schedule:
    """The samples' turns. `order` sorts the layout's variables, so that those in use always come first."""

    def __init__(self, layout: Layout, readings: Sequence[Reading]) -> None:
        self._layout, self._readings, last_use = layout, readings, np.full(layout.size, -1)
        for first, H, ends in self._batches():
            np.maximum.at(last_use, H.indices, first + np.searchsorted(H.indptr[ends], np.arange(H.nnz), "right"))
        last_use[: layout.held if layout.model.persist else layout.border] = len(readings)
        self.order: Indices = np.argsort(-last_use, kind="stable")
        # How many variables are in use before each turn, and after the last.
        self.counts: list[int] = np.searchsorted(-last_use[self.order], -np.arange(len(readings) + 1), "right").tolist()

    def __len__(self) -> int:
        return len(self._readings)

    def __iter__(self) -> Iterator[Turn]:
        ranks = np.argsort(self.order)
        for first, H, ends in self._batches():
            for index, (start, end) in enumerate(pairwise([0, *ends]), first):
                own, shape = slice(H.indptr[start], H.indptr[end]), (end - start, self.counts[index])
                part = H.data[own], ranks[H.indices[own]], H.indptr[start : end + 1] - own.start
                yield Turn(self._readings[index], sparse.csr_matrix(part, shape), self.counts[index + 1])

    def _batches(self) -> Iterator[tuple[int, sparse.csr_matrix, Indices]]:
        """Each one's first sample, its observation matrix, and the row at which each of its samples ends."""
        for first in range(0, len(self._readings), _BATCH):
            batch = self._readings[first : first + _BATCH]
            yield first, self._layout.observation_matrix(batch), np.cumsum([len(each.priors) for each in batch])


class Sweep:
    """One belief's way through a schedule. If its field is drawn afresh, it does not change until `finish`.

    Unless `with_field`, only the evidence, the positions and the trend are updated, and the map is left as it was.
    """

    def __init__(self, belief: Belief, schedule: Schedule, with_field: bool) -> None:
        self._belief, self._order, self.with_field = belief, schedule.order, with_field
        self.log_weight, self._posteriors = belief.log_weight, dict[Reading, Floats]()
        in_use = schedule.order[: schedule.counts[0]]
        self._mean, self._variance, self._rows = belief.moments(in_use, schedule.order if with_field else in_use)

    def take(self, turn: Turn) -> None:
        (reading, H, kept), belief = turn, self._belief
        if not self.with_field and len(self._rows) < _REPACK_SHARE * len(self._mean):
            count = len(self._rows)
            self._mean, self._variance = self._mean[:count], self._variance[:count]
            self._rows = self._rows[:, :count].copy()
        cross, starts = H @ self._rows, H.indptr[:-1]
        candidates = np.repeat(np.arange(len(starts)), np.diff(H.indptr))
        mean = belief.layout.model.mean + np.add.reduceat(H.data * self._mean[H.indices], starts)
        variance = np.add.reduceat(H.data * cross[candidates, H.indices], starts)
        log_evidence, g, G, self._posteriors[reading] = sum_candidates(
            mean, variance, reading.value, reading.priors, belief.noise_variance
        )
        self.log_weight += log_evidence
        shift = g @ cross
        self._mean += shift
        # The covariance falls by cross^T (g g^T - diag G) cross.
        weighted = blas.dger(1.0, shift, g, a=(-G[:, None] * cross).T, overwrite_a=True)
        self._variance -= np.einsum("kn,nk->n", cross, weighted)
        self._rows = self._rows[:kept]
        if kept:
            self._rows = blas.dgemm(
                -1.0, weighted, cross[:, :kept].T, 1.0, self._rows.T, trans_b=True, overwrite_c=True
            ).T

    def finish(self) -> None:
        self._belief.log_weight = self.log_weight
        self._belief.posteriors.update(self._posteriors)
        count = len(self._mean) if self.with_field else len(self._rows)
        self._belief.set_moments(self._order[:count], self._mean[:count], self._variance[:count], self._rows[:, :count])
