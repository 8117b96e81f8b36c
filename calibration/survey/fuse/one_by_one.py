"""A step's uncertain samples, taken one at a time by the Sensors paper's Corollary 1.

Nearly all the time goes into updating the covariance. If the field is drawn afresh at each step, a site's row is of no
use once the last sample that reads it is in. So the variables are sorted by their last use, and the rows shrink.
Only their upper triangle is updated, and only the columns in use if no map is wanted.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.survey.fuse import turn_kernels
from calibration.survey.fuse.belief import Belief, Layout
from calibration.survey.fuse.enumeration import sum_candidates
from calibration.survey.fuse.model import Reading
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_BATCH = 256  # samples
_SINGLE_ROWS = 100  # With fewer, single precision saves nothing.
_SINGLE_SPAN = 1e4  # the ratio of variances up to which the smaller keeps three digits at worst
_SINGLE_RANGE = 1e15  # Variances from its inverse up to it are far from underflow and overflow.


class Turn(NamedTuple):
    reading: Reading
    touched: Indices  # the variables that its candidates read, by their places in the schedule's order
    H: Floats  # a row for each candidate, and a column for each of those
    kept: int  # how many variables are in use afterwards


class Schedule:
    """The samples' turns. `order` sorts the layout's variables, so that those in use always come first."""

    def __init__(self, layout: Layout, readings: Sequence[Reading]) -> None:
        turn_kernels.warm_up()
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
            candidates = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
            for index, (start, end) in enumerate(pairwise([0, *ends]), first):
                own = slice(H.indptr[start], H.indptr[end])
                touched, columns = np.unique(ranks[H.indices[own]], return_inverse=True)
                weights = np.zeros((end - start, len(touched)))
                np.add.at(weights, (candidates[own] - start, columns), H.data[own])
                yield Turn(self._readings[index], touched, weights, self.counts[index + 1])

    def _batches(self) -> Iterator[tuple[int, sparse.csr_matrix, Indices]]:
        """Each one's first sample, its observation matrix, and the row at which each of its samples ends."""
        for first in range(0, len(self._readings), _BATCH):
            batch = self._readings[first : first + _BATCH]
            yield first, self._layout.observation_matrix(batch), np.cumsum([len(each.priors) for each in batch])


class Sweep:
    """One belief's way through a schedule. If its field is drawn afresh, it does not change until `finish`.

    Unless `with_field`, only the evidence, the positions and the trend are updated, and the map is left as it was.
    A large covariance is updated in single precision where that is safe, which takes half the time.
    """

    def __init__(self, belief: Belief, schedule: Schedule, with_field: bool) -> None:
        self._belief, self._order, self.with_field = belief, schedule.order, with_field
        self.log_weight, self._posteriors = belief.log_weight, dict[Reading, Floats]()
        in_use = schedule.order[: schedule.counts[0]]
        self._mean, self._variance, self._rows = belief.moments(in_use, schedule.order if with_field else in_use)
        if self._suits_single_precision(len(schedule)):
            self._rows = self._rows.astype(np.float32)

    def _suits_single_precision(self, samples: int) -> bool:
        """Rounding must not outlast the step, nor come near the least variance that the samples could leave."""
        least, most = self._belief.noise_variance / samples, float(self._rows.diagonal().max(initial=0.0))
        in_range = least * _SINGLE_RANGE > 1 and most < min(_SINGLE_RANGE, _SINGLE_SPAN * least)
        return in_range and len(self._rows) >= _SINGLE_ROWS and not self._belief.layout.model.persist

    def take(self, turn: Turn) -> None:
        (reading, touched, H, kept), belief = turn, self._belief
        count = len(self._mean) if self.with_field else len(self._rows)
        self._mean, self._variance = self._mean[:count], self._variance[:count]
        mean, variance, cross = turn_kernels.read(self._rows, self._mean, touched, H)
        log_evidence, g, G, self._posteriors[reading] = sum_candidates(
            belief.layout.model.mean + mean, variance, reading.value, reading.priors, belief.noise_variance
        )
        self.log_weight += log_evidence
        self._rows = self._rows[:kept]
        turn_kernels.absorb(self._rows, self._mean, self._variance, cross, g, G)

    def finish(self) -> None:
        self._belief.log_weight = self.log_weight
        self._belief.posteriors.update(self._posteriors)
        for index, row in enumerate(self._rows):
            row[:index] = self._rows[:index, index]
        count = len(self._mean) if self.with_field else len(self._rows)
        self._belief.set_moments(self._order[:count], self._mean[:count], self._variance[:count], self._rows[:, :count])
