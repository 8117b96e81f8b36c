"""Choosing which of a map's hypotheses are active. Most carry no weight, and each costs as much as the best.

An inactive hypothesis takes no readings and no memory. It is rescored instead: a plain Gaussian process gives every
hypothesis's marginal likelihood on a few neighbouring samples. One that leads there is activated, the map is rebuilt
with it, and the map's own evidence decides.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.gmrf import mixture
from onboard.field.gmrf.map import FieldMap, check_active
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import SampleTable
from onboard.maths import matern

CHOICE_SAMPLES = (12, 24)  # At these counts, the best-scoring hypotheses replace the active ones outright.
CLEAR_NATS = 15.0  # From the first choice on, a hypothesis that is this far behind is pruned.
CLOSE_SAMPLES = 28  # From this count, each channel keeps only its best hypothesis,
CLOSE_NATS = 7.0  # and the runner-up if it is within this.
RESCORE_SAMPLES = 16  # New samples between two rescorings.
SCORED_SAMPLES = 32  # Neighbouring samples in one rescoring.
SCORES_KEPT = 12  # Rescorings over which a score fades.
AMPLE_SAMPLES = SCORES_KEPT * SCORED_SAMPLES  # With fewer, a final rescoring's parts overlap and overstate a lead.
HOPELESS_NATS = 40.0  # A map that has room for all is first built without those that this rescoring puts so far behind.
ACTIVATION_NATS = 5.0  # The lead at which an inactive hypothesis is activated.
ACTIVATION_GROWTH = 1.5  # The samples must have grown by this factor since the last activation, which cost a rebuild.
_LEVEL_VARIANCE = 100.0  # In sigmas squared, so that the mean does not affect the score.
_SCATTER = 2654435761  # Spreads successive rescorings over the samples.


class HypothesisSelection:
    """At most `field.most_active` hypotheses are active, unless a saved map came with more."""

    def __init__(self, field: FieldMap, prunes: bool) -> None:
        self._field = field
        self._hypotheses, self._learn_scale, self._channels = field.hypotheses, field.learn_scale, field.channels
        self._prunes, self._most, self._first = prunes and field.takes_batches, field.most_active, field.first_active
        self.reset()

    def reset(self) -> None:
        self.active = list(self._first)
        self._terms = np.zeros((3, len(self._hypotheses), self._channels))  # See `mixture.as_terms`.
        self.samples = self._rescorings = 0
        self._rescored_at = self._activated_at = 0  # Both are counts of samples.

    def prune(self, log_weights: Floats) -> None:
        """Deactivate the hypotheses that are well behind, given the evidence (H, C) of the active ones."""
        if not self._prunes or len(self.active) == 1 or self.samples < CHOICE_SAMPLES[0]:
            return
        behind = log_weights.max(axis=0) - log_weights
        least = behind.min(axis=1)
        kept = least < CLEAR_NATS
        if self.samples >= CLOSE_SAMPLES:
            second = np.argsort(least, kind="stable")[1]
            kept = np.isin(np.arange(len(least)), behind.argmin(axis=0))
            kept[second] |= least[second] < CLOSE_NATS
        self.active = [number for number, keep in zip(self.active, kept.tolist(), strict=True) if keep]

    @property
    def is_choosing(self) -> bool:
        """Whether the next rescoring replaces the active hypotheses, which have not all been compared."""
        return self._rescored_at < CHOICE_SAMPLES[-1] and self._most < len(self._hypotheses)

    @property
    def due(self) -> bool:
        if self.is_choosing:
            return any(self._rescored_at < count <= self.samples for count in CHOICE_SAMPLES)
        return len(self.active) < len(self._hypotheses) and self.samples >= self._rescored_at + RESCORE_SAMPLES

    def rescore(self, table: SampleTable, channels: slice, final: bool = False) -> bool:
        """Return True if the map must be rebuilt. A `final` rescoring is longer, and ignores the earlier ones."""
        choosing, rows, self._rescored_at = self.is_choosing, table.rows(channels), self.samples
        is_ample, has_all = len(rows) >= AMPLE_SAMPLES, len(self.active) == len(self._hypotheses)
        screening = final and is_ample and has_all and self._field.takes_batches and not self._field.readings
        if (has_all and not screening) or len(rows) < CHOICE_SAMPLES[0]:
            return False
        if final or choosing:
            parts = SCORES_KEPT if len(rows) > SCORED_SAMPLES else 1
            self._terms[:], centres = 0.0, [part * len(rows) // parts for part in range(parts)]
        else:
            self._terms *= 1 - 1 / SCORES_KEPT
            centres = [self._rescorings * _SCATTER % len(rows)]
        for centre in centres:
            self._terms += self._score(table, rows, rows[centre], channels)
        self._rescorings += 1
        scores, before = mixture.from_terms(self._terms, self._learn_scale).log_weights, self.active
        behind = (scores.max(axis=0) - scores).min(axis=1)
        ranked = np.argsort(behind, kind="stable").tolist()
        if choosing or screening:
            clear_nats = HOPELESS_NATS if screening else CLEAR_NATS if is_ample else np.inf
            is_out = behind > clear_nats  # Scores that a wild reading has made NaN rule nothing out.
            self.active = sorted(number for number in ranked[: self._most] if not is_out[number])
            return self.active != before
        lead = scores - scores[before].max(axis=0)
        lead[before] = -np.inf
        # At the end there is time to try a hypothesis that is merely close.
        needed_nats, growth = (-ACTIVATION_NATS, 1.0) if final else (ACTIVATION_NATS, ACTIVATION_GROWTH)
        if lead.max() < needed_nats or self.samples <= growth * self._activated_at:
            return False
        kept = [number for number in ranked if number in before][: self._most - 1]
        leaders = set(lead.argmax(axis=0)[lead.max(axis=0) >= needed_nats].tolist())
        self.active = sorted([*kept, *sorted(leaders, key=lambda number: -lead[number].max())][: self._most])
        self._activated_at = self.samples
        return True

    def arrays(self) -> dict[str, NDArray]:
        """The keys are those of released checkpoints."""
        counts = np.array([self.samples, self._rescorings, self._rescored_at, self._activated_at], np.int64)
        return {"contenders": np.array(self.active, np.int64), "auditions": self._terms.copy(), "tallies": counts}

    def check(self, arrays: Mapping[str, NDArray]) -> None:
        check_active(arrays["contenders"], len(self._hypotheses))
        if (arrays["auditions"].shape, arrays["tallies"].shape) != (self._terms.shape, (4,)):
            raise ValueError("the saved map's scores of its hypotheses have the wrong shape")

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.active, self._terms[:] = arrays["contenders"].tolist(), arrays["auditions"]
        self.samples, self._rescorings, self._rescored_at, self._activated_at = map(int, arrays["tallies"])

    def _score(self, table: SampleTable, rows: Indices, centre: int, channels: slice) -> Floats:
        """Return the evidence of the samples nearest to one, as `mixture.as_terms` has it."""
        gaps_m2 = ((table.places_m[rows, :2] - table.places_m[centre, :2]) ** 2).sum(axis=1)
        count = min(SCORED_SAMPLES, len(rows))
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
