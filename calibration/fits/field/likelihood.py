"""A Gaussian process's hyperparameters by marginal likelihood (thesis, eqs. 3.5 and 3.6), with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from calibration.gp.regression import Solved
from hostlink.model.estimates import Floats
from onboard.maths.matern import correlation_with_slope

PRIOR_LOG_SD = 2.0  # of each hyperparameter about its guess: it only decides what the data leave open
LOG_RANGE = 3 * PRIOR_LOG_SD
_PASS_SMOOTHNESS = 2.5
_FAR_SQUARED = 1e18
_JITTER = 1e-8  # of sigma squared


@dataclass(frozen=True)
class Fit:
    hyperparameters: Floats  # sigma, noise, each length, then the length and sigma of any pass error
    log_likelihood: float


class Process:
    """Readings at fixed places. Each array of `coordinates`, (readings, dimensions), has a length of its own.

    The mean is integrated out under a zero-centred prior of deviation `mean_sd`; with 0, it is known to be zero.
    Given each reading's distance `along_m` the track, there is also a pass error: one that neighbours on the track
    share, but a second visit does not, as when a reading depends on the heading or the position has drifted.
    """

    def __init__(
        self, coordinates: Sequence[Floats], smoothness: float, mean_sd: float = 0.0, along_m: Floats | None = None
    ) -> None:
        self._along_squared = None if along_m is None else pdist(along_m[:, None], "sqeuclidean")
        self.smoothness, self._mean_sd = smoothness, mean_sd
        self._squared = np.array([pdist(each, "sqeuclidean") for each in coordinates])  # a column for each pair
        self._pairs = np.triu(np.ones((len(coordinates[0]),) * 2, bool), 1)  # the upper triangle

    def cut(self, stretches: int) -> None:
        """Take the readings as so many runs of successive ones, which share nothing but the mean."""
        stretch = np.arange(len(self._pairs)) * stretches // len(self._pairs)
        self._squared[:, pdist(stretch[:, None]) > 0] = _FAR_SQUARED

    def fit(self, values: Floats, guess: Floats, starts: Sequence[Floats] = (), only: int | None = None) -> Fit:
        """The most likely hyperparameters, searched for from the best of `starts`. `only` frees just that one."""
        centre = np.log(guess)

        def cost(logs: Floats) -> tuple[float, Floats]:
            misfit, gradient = self._misfit(values, np.exp(logs))
            away = (logs - centre) / PRIOR_LOG_SD
            # For each reading, so that the search's first step is of a sensible size.
            return float(misfit + away @ away / 2) / len(values), (gradient + away / PRIOR_LOG_SD) / len(values)

        low, high = centre - LOG_RANGE, centre + LOG_RANGE
        trials = [np.log(start).clip(low, high) for start in starts or [guess]]
        start = min(trials, key=lambda logs: cost(logs)[0]) if len(trials) > 1 else trials[0]
        if only is not None:
            low, high = (np.where(np.arange(len(start)) == only, end, start) for end in (low, high))
        bounds, options = np.column_stack([low, high]), {"gtol": 0.05 / len(values), "maxfun": 60}
        best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Fit(np.exp(best.x), -float(best.fun) * len(values))

    def precision(self, hyperparameters: Floats) -> Floats:
        """The inverse of the readings' covariance."""
        return self._solve(hyperparameters, np.zeros(len(self._pairs)))[0].inverse

    def log_sd(self, hyperparameters: Floats) -> Floats:
        """The standard deviation of each hyperparameter's logarithm, from the Fisher information."""
        sigma, noise = hyperparameters[:2]
        solved, slopes = self._solve(hyperparameters, np.zeros(len(self._pairs)))
        precision = solved.inverse
        products = [precision @ squareform(slope) for slope in slopes]
        products[0] += 2 * sigma**2 * precision
        if self._along_squared is not None:
            products[-1] += 2 * hyperparameters[-1] ** 2 * precision
        products.insert(1, 2 * noise**2 * precision)
        information = np.array([[np.sum(one * other.T) / 2 for one in products] for other in products])
        return np.sqrt(np.diag(np.linalg.inv(information + np.eye(len(products)) / PRIOR_LOG_SD**2)))

    def _solve(self, hyperparameters: Floats, values: Floats) -> tuple[Solved, Floats]:
        """And the derivatives of each pair's covariance by the logarithm of each hyperparameter but the noise."""
        sigma, noise = hyperparameters[:2]
        squared = self._squared / hyperparameters[2 : 2 + len(self._squared), None] ** 2
        value, slope = correlation_with_slope(squared.sum(axis=0), self.smoothness)
        by_pair, variance = sigma**2 * value, sigma**2
        slopes = [2 * by_pair, *(sigma**2 * slope * squared)]
        if self._along_squared is not None:
            along, pass_variance = self._along_squared / hyperparameters[-2] ** 2, hyperparameters[-1] ** 2
            value, slope = correlation_with_slope(along, _PASS_SMOOTHNESS)
            by_pair, variance = by_pair + pass_variance * value, variance + pass_variance
            slopes += [pass_variance * slope * along, 2 * pass_variance * value]
        covariance = np.zeros(self._pairs.shape)
        covariance[self._pairs] = by_pair + self._mean_sd**2
        np.fill_diagonal(covariance, (variance + self._mean_sd**2) * (1 + _JITTER) + noise**2)
        return Solved(covariance.T, values), np.array(slopes)

    def _misfit(self, values: Floats, hyperparameters: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood, less its constant, and the gradient by the hyperparameters' logarithms."""
        solved, slopes = self._solve(hyperparameters, values)
        by_pair = slopes @ solved.sensitivity[self._pairs]
        by_diagonal = np.trace(solved.sensitivity) * hyperparameters**2
        gradient = np.insert(by_pair, 1, by_diagonal[1])
        gradient[0] += by_diagonal[0]
        if self._along_squared is not None:
            gradient[-1] += by_diagonal[-1]
        return solved.misfit, gradient
