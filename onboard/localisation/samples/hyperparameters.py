"""A channel's length, sigma and noise, learnt from each sample's neighbours along the track.

Positions a few samples apart are well known relative to each other however lost the robot is, so nothing
here depends on the pose being right.
"""

from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.samples.kernels import predict_last


class Field(NamedTuple):
    length_m: float
    sigma: float
    noise: float  # in sigmas


class Hyperparameters:
    """A posterior over a grid of lengths and noises, each with its own best sigma."""

    def __init__(self, spacing_m: float) -> None:
        self._lengths_m = spacing_m * tuning.LENGTHS_CELLS
        self.totals = np.zeros((3, tuning.LENGTHS_CELLS.size, tuning.NOISES.size))
        self.moments = np.zeros(3)  # count, mean and squared deviations of the values
        self.length_m = self.sigma = self.noise = 0.0

    @property
    def ready(self) -> bool:
        return self.moments[0] >= tuning.BLOCK_SAMPLES and self.sigma > 0.0

    @property
    def mean(self) -> float:
        return float(self.moments[1])

    def learn(self, distances_m: Floats, values: Floats) -> None:
        """Take in the last of some consecutive samples, given their distances from one another."""
        count, mean, spread = self.moments
        count += 1
        step = values[-1] - mean
        self.moments[:] = count, mean + step / count, spread + step * step * (1 - 1 / count)
        if values.size < 2:
            return
        innovations, variances = predict_last(distances_m, values - self.mean, self._lengths_m, tuning.NOISES)
        self.totals *= 1 - 1 / tuning.MEMORY_SAMPLES
        seen, squares, log_variances = self.totals
        seen += 1
        squares += innovations**2 / variances
        log_variances += np.log(variances)
        self.refit()

    def refit(self) -> None:
        seen, squares, log_variances = self.totals
        if squares.min() <= 0.0 or self.moments[2] <= 0.0:
            return
        variances = squares / seen
        scores = -0.5 * (seen * np.log(variances) + log_variances)
        # The spread of all the values says what sigma is, which neighbours alone hardly do.
        spread = float(np.sqrt(self.moments[2] / self.moments[0]))
        ratios = variances * (1 + tuning.NOISES**2) / (tuning.VARIANCE_FACTOR * spread**2)
        scores -= tuning.VARIANCE_WEIGHT * np.log(ratios) ** 2
        weights = np.exp(scores - scores.max())
        weights /= weights.sum()
        self.length_m = float(np.exp(weights.sum(axis=1) @ np.log(self._lengths_m)))
        self.noise = float(np.exp(weights.sum(axis=0) @ np.log(tuning.NOISES)))
        self.sigma = float(np.exp(0.5 * np.sum(weights * np.log(variances))))
