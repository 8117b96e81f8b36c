"""Learning maps of image features from frames at known positions (thesis, Algorithm 1)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from calibration.fits.field.likelihood import Process
from calibration.fits.inputs import spread_along
from calibration.fits.visual.map import FeatureMaps, Grid, Location, weights_of
from calibration.progress import progress
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.maths.matern import SQUARED_EXPONENTIAL, correlation_with_slope

MOST_FITTED, MOST_MAPPED = 400, 800  # frames behind the hyperparameters, and behind a map
MOST_VALIDATED, MOST_TESTED = 100, 500
PLACES = 8000
PASS_VARIANCE = 0.1  # of a feature's own: a new pass has another heading and light, which one track cannot show
MARGIN = 0.05  # of the drive's longer side


class Split(NamedTuple):
    """Frames by what they are used for."""

    learning: Indices
    validation: Indices
    test: Indices


def blocked_split(count: int, block: int) -> Split:
    """Of every eight blocks of successive frames, the third validates and the seventh tests."""
    turn = np.arange(count) // block % 8
    return Split(np.flatnonzero((turn != 2) & (turn != 6)), np.flatnonzero(turn == 2), np.flatnonzero(turn == 6))


def random_split(count: int) -> Split:
    """The thesis's 80%, 10% and 10%."""
    parts = np.split(np.random.default_rng(0).permutation(count), [count * 8 // 10, count * 9 // 10])
    return Split(*map(np.sort, parts))


class Whitening(NamedTuple):
    """Eq. 3.2: features are `(properties - means) @ weights.T`, in falling order of the variance that they had."""

    means: Floats
    weights: Floats


def whiten(properties: Floats, most: int) -> Whitening:
    means = properties.mean(axis=0)
    _, strengths, directions = np.linalg.svd(properties - means, full_matrices=False)
    # A histogram sums to one and may have empty bins, so some directions hold only rounding.
    kept = min(np.count_nonzero(strengths > 1e-5 * strengths[0]), most, len(properties) // 2)
    return Whitening(means, directions[:kept] * math.sqrt(len(properties) - 1) / strengths[:kept, None])


def grid_over(points_m: Floats) -> Grid:
    margin_m = MARGIN * np.ptp(points_m, axis=0).max()
    low, high = points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m
    spacing_m = math.sqrt(np.prod(high - low) / PLACES)
    return Grid(
        *(start + spacing_m * np.arange((end - start) // spacing_m + 2) for start, end in zip(low, high, strict=True))
    )


def predict(grid: Grid, points_m: Floats, features: Floats, hyperparameters: Floats) -> FeatureMaps:
    """Eq. 3.7 at every place. Each row of `hyperparameters` is a feature's sigma, noise and lengths in x and y."""
    kept = spread_along(points_m, MOST_MAPPED)
    means, variances = [], []
    for values, (sigma, noise, *lengths_m) in zip(features[kept].T, hyperparameters, strict=True):
        x, y = (points_m[kept] / lengths_m).T
        covariance = _nearness(x, x) * _nearness(y, y) + ((noise / sigma) ** 2 + 1e-8) * np.eye(len(kept))
        factor = cholesky(covariance, lower=True, check_finite=False)
        cross = _nearness(grid.y_m / lengths_m[1], y)[:, None] * _nearness(grid.x_m / lengths_m[0], x)
        white = solve_triangular(
            factor, cross.reshape(-1, len(kept)).T, lower=True, overwrite_b=True, check_finite=False
        )
        means.append(solve_triangular(factor, values, lower=True) @ white)
        variances.append(sigma**2 * (1 - np.einsum("ij,ij->j", white, white)).clip(0) + noise**2 + PASS_VARIANCE)
    return FeatureMaps(grid, np.array(means, np.float32), np.array(variances, np.float32))


def _nearness(these: Floats, those: Floats) -> Floats:
    return correlation_with_slope(np.subtract.outer(these, those) ** 2, SQUARED_EXPONENTIAL)[0]


def backward_selection(maps: FeatureMaps, features: Floats, points_m: Floats) -> tuple[list[int], Floats]:
    """Eq. 3.14: the features from the last to be dropped to the first, and the error with the first 1, 2, ... of them.

    The error is the RMSE expected under the whole likelihood. That of its peak alone, which the thesis uses, does not
    see a rival peak grow until it wins, so on a few dozen frames it drops features that new images need.
    """
    values = features.astype(np.float32)
    squared_m2 = np.array([maps.grid.squared_distances(*point) for point in points_m], np.float32)
    terms = [
        -0.5 * ((column[:, None] - mean) ** 2 / variance + np.log(variance))
        for column, mean, variance in zip(values.T, maps.means, maps.variances, strict=True)
    ]

    def error_m(log_likelihood: NDArray[np.float32]) -> float:
        weights = weights_of(log_likelihood)
        return math.sqrt(np.mean(np.einsum("ij,ij->i", weights, squared_m2) / weights.sum(axis=1)))

    kept, dropped, errors_m = list(range(len(terms))), [], []
    while kept:
        total = sum((terms[feature] for feature in kept[1:]), terms[kept[0]])
        errors_m.append(error_m(total))
        dropped.append(kept.pop(int(np.argmin([error_m(total - terms[feature]) for feature in kept]))))
    return dropped[::-1], np.array(errors_m[::-1])


def errors_of(locations: list[Location], points_m: Floats) -> Floats:
    return np.asarray(np.hypot(*(np.array([location[:2] for location in locations]) - points_m).T))


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


@dataclass
class Learnt:
    """Nothing here has seen the test frames' positions, but for the grid's extent."""

    split: Split
    points_m: Floats
    properties: Floats
    whitening: Whitening
    features: Floats
    process: Process
    hyperparameters: Floats
    maps: FeatureMaps  # from the learning frames
    ranking: list[int]
    validation_errors_m: Floats

    @property
    def selected(self) -> list[int]:
        """Eq. 3.15."""
        return self.ranking[: int(self.validation_errors_m.argmin()) + 1]

    @property
    def mappable(self) -> list[int]:
        """The selected features, by how well their maps predict the validation frames.

        The robot's map is coarse and has few channels, so it gains nothing from one that only tells lanes apart.
        """
        frames = self.split.validation
        predicted = self.maps.means[:, self.maps.grid.nearest(self.points_m[frames])].T
        squared_errors = np.mean((predicted - self.features[frames]) ** 2, axis=0)
        return sorted(self.selected, key=lambda feature: squared_errors[feature])

    def locate(self, frames: Indices, features: list[int]) -> list[Location]:
        maps = self.maps.only(features)
        return [maps.locate(row[features]) for row in self.features[frames]]

    def rmse(self, frames: Indices, features: list[int]) -> float:
        return rms(errors_of(self.locate(frames, features), self.points_m[frames]))

    def nearest_neighbour_rmse(self) -> float:
        """Of taking the position of the learning frame with the most similar properties."""
        learning, test = self.split.learning, self.split.test
        known = self.properties[learning]
        nearest = learning[[((known - row) ** 2).sum(axis=1).argmin() for row in self.properties[test]]]
        return rms(np.hypot(*(self.points_m[nearest] - self.points_m[test]).T))


def learn(properties: Floats, points_m: Floats, split: Split, most_features: int) -> Learnt:
    learning, validation, test = split
    split = Split(learning, validation[:: -(-len(validation) // MOST_VALIDATED)], test[:: -(-len(test) // MOST_TESTED)])
    whitening = whiten(properties[learning], most_features)
    features = (properties - whitening.means) @ whitening.weights.T
    fitted = learning[spread_along(points_m[learning], MOST_FITTED)]
    process = Process(np.hsplit(points_m[fitted], 2), SQUARED_EXPONENTIAL)
    length_m = np.ptp(points_m[fitted], axis=0).max() / 8
    guess = np.array([1.0, 0.3, length_m, length_m])
    starts = [np.array([0.9, 0.4, factor * length_m, factor * length_m]) for factor in (0.3, 1.0, 3.0)]
    columns = progress(list(features[fitted].T), "fitting features")
    hyperparameters = np.array([process.fit(values, guess, starts).hyperparameters for values in columns])
    maps = predict(grid_over(points_m), points_m[learning], features[learning], hyperparameters)
    ranking, errors_m = backward_selection(maps, features[split.validation], points_m[split.validation])
    return Learnt(split, points_m, properties, whitening, features, process, hyperparameters, maps, ranking, errors_m)
