"""An uncertain position as weighted candidates. The three-point Gauss-Hermite rule is exact to the fifth degree."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def grid_points(x: Floats, y: Floats) -> Floats:
    """Every pair (x, y) as a row, with x changing fastest."""
    return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


_SIXTHS = np.array([1.0, 4.0, 1.0])
HERMITE_NODES_1D = np.sqrt(3.0) * np.array([-1.0, 0.0, 1.0])  # of a unit Gaussian
HERMITE_WEIGHTS_1D = _SIXTHS / 6
HERMITE_NODES = grid_points(HERMITE_NODES_1D, HERMITE_NODES_1D)
HERMITE_WEIGHTS = np.outer(_SIXTHS, _SIXTHS).ravel() / 36


def hermite_points(mean_m: Floats, sigmas_m: Floats, axes: Floats) -> Floats:
    """The points (9, 2) for HERMITE_WEIGHTS, of a Gaussian with these deviations along the columns of `axes`."""
    return mean_m + (HERMITE_NODES * sigmas_m) @ axes.T


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of points (K, 2) whose weights sum to 1."""
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)
