"""A check on a learnt scale: how much readings differ over a few cells of one track, against what the map expects.

The update puts part of each innovation down to the sample's position, so under uncertain positions it learns too small
a scale. Distances along a short piece of track are known well even then.
"""

from collections.abc import Sequence

import numpy as np

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.settings import MAX_CHANNELS
from onboard.maths import matern

_LAGS = 8  # Each sample is paired with this many before it.
_BIN_EDGES_CELLS = np.array([0.5, 1.5, 3.0, 6.0])
_LEAST_PAIRS = 20
SUMS_SHAPE = MAX_CHANNELS, len(_BIN_EDGES_CELLS) - 1, 3


def variogram_sums(cells: Floats, values: Floats, spacing_m: float) -> Floats:
    """For samples in the order that they were taken, at positions (N, 2) and with values (N, C) that may be NaN.

    Return, for each channel and bin, the number of pairs, the sum of their distances in metres, and the sum of half
    their squared differences.
    """
    sums = np.zeros(SUMS_SHAPE)
    for lag in range(1, _LAGS + 1):
        distances_cells, differences = np.hypot(*(cells[lag:] - cells[:-lag]).T), (values[lag:] - values[:-lag]).T
        bins = np.digitize(distances_cells, _BIN_EDGES_CELLS, right=True)
        in_bin = (bins[:, None] == np.arange(1, len(_BIN_EDGES_CELLS))).astype(float)
        paired = np.isfinite(differences)
        terms = paired, paired * (spacing_m * distances_cells), np.where(paired, differences**2 / 2, 0.0)
        sums[: len(paired)] += np.stack([term @ in_bin for term in terms], axis=-1)
    return sums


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
