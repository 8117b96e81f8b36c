"""A check on a learnt scale: how much readings differ over a few cells of one track, against what the map expects.

The update puts part of each innovation down to the sample's position, so under uncertain positions it learns too small
a scale. Distances along a short piece of track are known well even then.
"""

from collections.abc import Sequence

import numpy as np

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.maths import matern

_RECENT_SAMPLES = 8
_BIN_EDGES_CELLS = np.array([0.5, 1.5, 3.0, 6.0])
_LEAST_PAIRS = 20


class Variogram:
    """`sums` is (channel, bin, 3): the pairs, their distances, and half their squared differences."""

    def __init__(self, spacing_m: float, channels: int) -> None:
        self._edges_m = spacing_m * _BIN_EDGES_CELLS
        self.sums = np.zeros((channels, len(self._edges_m) - 1, 3))
        self._places_m = np.full((_RECENT_SAMPLES, 2), np.inf)
        self._values = np.full((_RECENT_SAMPLES, channels), np.nan)
        self._next = 0

    def add(self, place_m: Floats, values: Floats) -> None:
        distances_m = np.hypot(*(self._places_m - place_m).T)
        in_bin = np.searchsorted(self._edges_m, distances_m)[:, None] == np.arange(1, len(self._edges_m))
        differences = (self._values - values).T
        paired = np.isfinite(differences)
        self.sums[:, :, 0] += paired @ in_bin.astype(float)
        self.sums[:, :, 1] += paired @ np.where(in_bin, distances_m[:, None], 0.0)
        self.sums[:, :, 2] += np.where(paired, differences**2 / 2, 0.0) @ in_bin
        self._places_m[self._next], self._values[self._next] = place_m, values
        self._next = (self._next + 1) % _RECENT_SAMPLES

    def forget(self, channels: slice) -> None:
        self.sums[channels], self._values[:, channels] = 0.0, np.nan


def shortfall(sums: Floats, hypotheses: Sequence[WeightedHypothesis]) -> float:
    """The factor, at least 1, by which one channel's hypotheses understate its variance."""
    factor = 1.0
    for pairs, distances_m, half_squares in sums.tolist():
        if pairs >= _LEAST_PAIRS and (expected := sum(_semivariance(one, distances_m / pairs) for one in hypotheses)):
            factor = max(factor, half_squares / pairs / expected)
    return factor


def _semivariance(hypothesis: WeightedHypothesis, distance_m: float) -> float:
    """Times the hypothesis's weight. The prior is a Matérn field of smoothness 1."""
    correlation = float(matern.matern1(matern.ROOT_2 * distance_m / hypothesis.length_m))
    return hypothesis.weight * (hypothesis.noise**2 + hypothesis.sigma**2 * (1.0 - correlation))
