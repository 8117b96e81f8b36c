"""Which of a map's hypotheses are awake. Most carry no weight, and each costs as much as the best.

One that is asleep takes no readings, so its evidence stands still. It is auditioned instead: a plain Gaussian process
scores every hypothesis on a few neighbouring samples. One that leads there is woken, the map is rebuilt with it, and
its real evidence decides.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field import tuning
from onboard.field.gmrf import mixture
from onboard.field.gmrf.map import FieldMap, check_awake
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import SampleTable
from onboard.maths import matern

_LEVEL_VARIANCE = 100.0  # sigmas squared: the mean is no part of the contest
_SCATTER = 2654435761  # spreads successive auditions over the samples


class Contest:
    def __init__(self, field: FieldMap, prunes: bool) -> None:
        self._hypotheses, self._learn_scale, self._channels = field.hypotheses, field.learn_scale, field.channels
        self._prunes = prunes and field.takes_batches
        self.reset()

    def reset(self) -> None:
        self.awake = list(range(len(self._hypotheses)))
        self._terms = np.zeros((3, len(self._hypotheses), self._channels))  # of late auditions: see `mixture.as_terms`
        self._tallies = np.zeros(4, np.int64)  # samples so far; auditions; samples at the last one, and the last waking

    def count(self) -> None:
        """A new sample has come."""
        self._tallies[0] += 1

    @property
    def is_young(self) -> bool:
        return bool(self._tallies[0] <= tuning.YOUNG_SAMPLES)

    def prune(self, log_weights: Floats) -> None:
        """Given the evidence (H, C) of those that are awake."""
        samples = self._tallies[0]
        if not self._prunes or len(self.awake) == 1 or samples < tuning.CLEAR_SAMPLES:
            return
        behind = log_weights.max(axis=0) - log_weights
        least = behind.min(axis=1)
        kept = least < tuning.CLEAR_NATS
        if samples >= tuning.CLOSE_SAMPLES:
            second = np.argsort(least, kind="stable")[1]  # where channels share a map, each keeps its own best
            kept = np.isin(np.arange(len(least)), behind.argmin(axis=0))
            kept[second] |= least[second] < tuning.CLOSE_NATS
        self.awake = [number for number, keep in zip(self.awake, kept.tolist(), strict=True) if keep]

    @property
    def due(self) -> bool:
        return self._sleepers and bool(self._tallies[0] >= self._tallies[2] + tuning.AUDITION_SAMPLES)

    def audition(self, table: SampleTable, channels: slice, final: bool = False) -> bool:
        """True if a hypothesis was woken. A `final` one is longer, and owes nothing to those before it."""
        if not self._sleepers or len(rows := table.rows(channels)) < tuning.CLEAR_SAMPLES:
            self._tallies[2] = self._tallies[0]
            return False
        self._terms *= 0.0 if final else 1 - 1 / tuning.AUDITIONS_KEPT
        for turn in range(tuning.AUDITIONS_KEPT) if final else [int(self._tallies[1])]:
            centre = turn * len(rows) // tuning.AUDITIONS_KEPT if final else turn * _SCATTER % len(rows)
            self._terms += self._score(table, rows, rows[centre], channels)
        self._tallies[1:3] = self._tallies[1] + 1, self._tallies[0]
        scores = mixture.from_terms(self._terms, self._learn_scale).log_weights
        lead = scores - scores[self.awake].max(axis=0)
        if lead.max() < tuning.WAKING_NATS or not (
            final or self._tallies[0] >= tuning.WAKING_GROWTH * self._tallies[3]
        ):
            return False
        self.awake = sorted({*self.awake, *lead.argmax(axis=0)[lead.max(axis=0) >= tuning.WAKING_NATS].tolist()})
        self._tallies[3] = self._tallies[0]
        return True

    def arrays(self) -> dict[str, NDArray]:
        awake = np.array(self.awake, np.int64)
        return {"contenders": awake, "auditions": self._terms.copy(), "tallies": self._tallies.copy()}

    def check(self, arrays: Mapping[str, NDArray]) -> None:
        check_awake(arrays["contenders"], len(self._hypotheses))
        if (arrays["auditions"].shape, arrays["tallies"].shape) != (self._terms.shape, self._tallies.shape):
            raise ValueError("the saved map's auditions have the wrong shape")

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.awake = arrays["contenders"].tolist()
        self._terms[:], self._tallies[:] = arrays["auditions"], arrays["tallies"]

    @property
    def _sleepers(self) -> bool:
        return len(self.awake) < len(self._hypotheses)

    def _score(self, table: SampleTable, rows: Indices, centre: int, channels: slice) -> Floats:
        """The evidence of the samples nearest to one, as `mixture.as_terms` has it."""
        gaps_m2 = ((table.places_m[rows, :2] - table.places_m[centre, :2]) ** 2).sum(axis=1)
        count = min(tuning.AUDITIONED_SAMPLES, len(rows))
        # How a partition breaks ties depends on the processor, so they are broken by row.
        near = rows[np.argpartition(gaps_m2 * (1 + 1e-12 * rows), count - 1)[:count]]
        x_m, y_m, sigmas_m = table.footprints_m(near).T
        # A position's error takes a sample away from all the others alike.
        apart_m2 = (x_m[:, None] - x_m) ** 2 + (y_m[:, None] - y_m) ** 2 + 2 * (sigmas_m[:, None] ** 2 + sigmas_m**2)
        np.fill_diagonal(apart_m2, 0.0)
        lengths_m, which = np.unique(self._hypotheses[:, 0], return_inverse=True)
        radii = np.maximum(matern.ROOT_2 * np.sqrt(apart_m2) / lengths_m[:, None, None], 1e-9)
        sigmas, noises = self._hypotheses[:, 1, None], self._hypotheses[:, 2] / self._hypotheses[:, 1]
        covariances = (
            matern.matern1(radii)[which] + _LEVEL_VARIANCE + (noises[:, None, None] ** 2 + 1e-9) * np.eye(count)
        )
        values = table.values[near, channels]
        roots = np.linalg.cholesky(covariances)
        centred = np.broadcast_to(values - values.mean(axis=0), (len(roots), *values.shape))
        squares = (np.linalg.solve(roots, centred) ** 2).sum(axis=1)
        log_scales = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        squares /= sigmas**2
        nats = -log_scales - (count - 1) * np.log(sigmas) - (not self._learn_scale) * squares / 2
        return np.stack([nats, squares, np.full_like(squares, count - 1)])
