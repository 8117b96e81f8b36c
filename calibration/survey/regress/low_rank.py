"""Simple Laplace for many places, in time that grows with their number and not with its cube.

Where places are dense beside the kernel's length, a few hundred of the kernel's columns span all the others to far
below the noise. The field is then a linear model on those features.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from calibration.gp.regression import Kernel, Places
from calibration.survey.regress.laplace import descend, noise_levels
from hostlink.model.estimates import Floats

_LEFT_OUT = 1e-3  # of the noise variance: what the features may miss of the field's at any place
_FINEST = 1e-9  # of the field's variance, past which rounding spoils the features
_REACH_SIGMAS = 2.0  # how far from its measured position a place is covered
_ROUGH_TOLERANCE, _TOLERANCE = 1e-4, 1e-7  # of the search, at the larger noise levels and at the last


def pivots(places: Places, kernel: Kernel, most: int) -> Floats | None:
    """The positions that a pivoted Cholesky factorisation picks, or None if it needs more than `most`."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], places.positions.shape)
    candidates = np.concatenate([places.positions, places.positions + _REACH_SIGMAS * signs * places.position_sd])
    left, factor, chosen = np.full(len(candidates), kernel.sigma**2), np.empty((most, len(candidates))), list[int]()
    allowed = _LEFT_OUT * kernel.nugget(places.repeats).min()
    while left.max() > allowed or not chosen:
        if len(chosen) == most or allowed < _FINEST * kernel.sigma**2:
            return None
        row, done = int(np.argmax(left)), factor[: len(chosen)]
        column = (kernel.varying(candidates[row, None], candidates)[0] - done[:, row] @ done) / np.sqrt(left[row])
        factor[len(chosen)], left = column, left - column**2
        chosen.append(row)
    return candidates[chosen]


class LowRankLaplace:
    """The mode is `Laplace`'s. The positions' covariance about it is by Gauss-Newton, which needs no dense Hessian."""

    def __init__(self, places: Places, kernel: Kernel, centres: Floats) -> None:
        self._places, self._kernel, self._centres = places, kernel, centres
        self._whitening = np.linalg.inv(cholesky(kernel.varying(centres, centres), lower=True))
        self.shift = np.zeros(np.count_nonzero(places.free))
        for noise in noise_levels(kernel):
            nuggets = replace(kernel, noise=noise).nugget(places.repeats)
            tolerance = _TOLERANCE if noise == kernel.noise else _ROUGH_TOLERANCE
            self.shift = descend(partial(self._energy, nuggets), self.shift, tolerance)
        positions, nuggets = places.moved(self.shift), kernel.nugget(places.repeats)
        columns, features = self._features(positions)
        self._plain_root, self._weights = self._solve(features, nuggets)
        slopes = self._slopes(positions, columns * (self._weights[:-1] @ self._whitening)) * places.position_sd
        widened = nuggets + np.sum(slopes**2, axis=1)
        self._widened_root, _ = self._solve(features, widened)
        precisions = (1 - np.sum((features @ self._widened_root.T) ** 2, axis=1) / widened) / widened
        # (places, axes, axes), in each place's own standard deviations.
        self.covariances = np.eye(slopes.shape[1]) - precisions[:, None, None] * slopes[:, :, None] * slopes[:, None, :]

    def simple(self, points: Floats) -> tuple[Floats, Floats]:
        return self._predict(points, self._plain_root)

    def linearised(self, points: Floats) -> tuple[Floats, Floats]:
        return self._predict(points, self._widened_root)

    def _predict(self, points: Floats, root: Floats) -> tuple[Floats, Floats]:
        features = self._features(points)[1]
        unspanned = np.maximum(self._kernel.prior_variance - np.sum(features**2, axis=1), 0.0)
        return features @ self._weights, unspanned + np.sum((features @ root.T) ** 2, axis=1)

    def _features(self, points: Floats) -> tuple[Floats, Floats]:
        """The kernel's columns at these points, and the features, of which the last is the mean's."""
        columns = self._kernel.varying(points, self._centres)
        whitened = dtrmm(1.0, self._whitening, columns.T, lower=True).T
        return columns, np.column_stack([whitened, np.full(len(points), self._kernel.mean_sd)])

    def _solve(self, features: Floats, nuggets: Floats) -> tuple[Floats, Floats]:
        """The inverse Cholesky factor of the weights' precision, and their mean."""
        scaled = features / np.sqrt(nuggets)[:, None]
        root, _ = dtrtri(cholesky(scaled.T @ scaled + np.eye(features.shape[1]), lower=True), lower=True)
        return root, root.T @ (root @ (self._places.values / nuggets @ features))

    def _slopes(self, positions: Floats, weighted_columns: Floats) -> Floats:
        """(places, axes): the derivative of each row's sum by its own position."""
        pulls = weighted_columns @ self._centres - weighted_columns.sum(axis=1)[:, None] * positions
        return pulls / self._kernel.lengths**2

    def _energy(self, nuggets: Floats, shift: Floats) -> tuple[float, Floats]:
        """As `Expansion.energy`, up to a constant, and its gradient."""
        places, positions = self._places, self._places.moved(shift)
        columns, features = self._features(positions)
        root, weights = self._solve(features, nuggets)
        residuals = places.values - features @ weights
        energy = (
            0.5 * (residuals @ (residuals / nuggets) + weights @ weights + shift @ shift) - np.log(np.diag(root)).sum()
        )
        by_columns = features @ (root.T @ (root[:, :-1] @ self._whitening)) - np.outer(
            residuals, weights[:-1] @ self._whitening
        )
        gradient = self._slopes(positions, by_columns * columns) / nuggets[:, None] * places.position_sd
        return float(energy), gradient[places.free] + shift
