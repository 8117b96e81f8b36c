"""A Matérn kernel as a weighted sum of squared exponentials, each of which blurs in closed form.

A reading at an uncertain position, or the mean of several close readings, sees the field through a Gaussian blur.
Blurring widens a squared exponential, so the covariance of any two such readings is a sum of exponentials too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hostlink.model.estimates import Floats

_SHAPE_SHARE = 0.25  # of a cell's curvature term, if its readings lie along a line and not evenly over it
_ROWS_AT_ONCE = 40  # so that the work stays in the processor's cache
_FARTHEST = -60.0  # an exponent; denormal numbers are slow to multiply


@dataclass(frozen=True)
class Frame:
    """Axes in which the field is isotropic. Its lengths are `ratio` times as long along `angle_rad` as across."""

    angle_rad: float = 0.0
    ratio: float = 1.0

    @property
    def matrix(self) -> Floats:
        cos, sin, stretch = math.cos(self.angle_rad), math.sin(self.angle_rad), math.sqrt(self.ratio)
        return np.array([[cos / stretch, sin / stretch], [-sin * stretch, cos * stretch]])

    def variances(self, covariances_m2: Floats) -> Floats:
        """Along each of its axes, (N, 2), from rows of xx, xy and yy."""
        along_x, along_y = self.matrix.T
        return covariances_m2 @ np.array([along_x**2, 2 * along_x * along_y, along_y**2])


@dataclass(frozen=True)
class Cells:
    """Mean readings, each of one place or of several. Lengths are in a `Frame`, and values have a spread of 1."""

    positions: Floats  # (N, 2)
    spreads: Floats  # (N, 2): the variance of the places about their mean
    blurs: Floats  # (N, 2): that, and the variance of their position errors
    values: Floats
    shares: Floats  # one over the effective number of places
    slope_noise: Floats  # the variance that position errors add on the local slope
    repeat_noise: Floats  # and that the scatter of repeated readings leaves

    def __getitem__(self, rows: object) -> "Cells":
        return Cells(*(column[rows] for column in vars(self).values()))


def matern_weights(lengths: Floats, sigma: float, length: float, smoothness: float) -> Floats:
    """A Matérn kernel mixes squared exponentials by a gamma distribution. `lengths` are in geometric steps."""
    ratios = (lengths / length) ** 2
    logs = smoothness * (np.log(ratios) - ratios)
    weights = np.exp(logs - logs.max())
    return sigma**2 * weights / weights.sum()


def unresolved(cells: Cells, length: float) -> Floats:
    """The variance of a cell's mean that neither its blurred value nor its slope accounts for, for one term."""

    def curvature(blurs: Floats) -> tuple[Floats, Floats]:
        widths = length**2 + 2 * blurs
        kept = length**2 / np.sqrt(widths[:, 0] * widths[:, 1])
        return kept, np.maximum(1 - kept * (1 + np.sum(blurs / widths, axis=1)), 0.0)

    kept, of_spread = curvature(cells.spreads)
    return curvature(cells.blurs)[1] * cells.shares + _SHAPE_SHARE * np.sqrt(kept) * of_spread


def correlations(rows: Cells, columns: Cells, lengths: Floats) -> Iterator[Floats]:
    """Between two sets of cells, for one term after another. A cell's own variance lacks `unresolved`."""
    squares = [-0.5 * (a[:, None] - b) ** 2 for a, b in zip(rows.positions.T, columns.positions.T, strict=True)]
    blurs = [
        a[:, None] + b if np.ptp(a) or np.ptp(b) else a[0] + b[0]
        for a, b in zip(rows.blurs.T, columns.blurs.T, strict=True)
    ]
    for length in lengths.tolist():
        first, second = (1 / (length**2 + blur) for blur in blurs)
        term = squares[0] * first
        term += squares[1] * second
        np.exp(np.maximum(term, _FARTHEST, out=term), out=term)
        term *= length**2 * np.sqrt(first * second)
        yield term


@dataclass(frozen=True)
class Kernel:
    lengths: Floats
    weights: Floats
    noise: float  # of a place's reading

    def nuggets(self, cells: Cells) -> Floats:
        return self.noise**2 * cells.shares + cells.slope_noise + cells.repeat_noise

    def unresolved(self, cells: Cells) -> Floats:
        return np.sum([weight * unresolved(cells, length) for length, weight in self._terms()], axis=0)

    def among(self, cells: Cells) -> Floats:
        """The lower triangle of the readings' covariance, which is all that a Cholesky factor needs."""
        total = np.diag(self.nuggets(cells) + self.unresolved(cells))
        for start in range(0, len(total), _ROWS_AT_ONCE):
            rows, columns = slice(start, start + _ROWS_AT_ONCE), slice(start + _ROWS_AT_ONCE)
            for weight, term in zip(self.weights, correlations(cells[rows], cells[columns], self.lengths), strict=True):
                total[rows, columns] += weight * term
        return total

    def cross(self, points: Floats, cells: Cells, slopes: bool = False) -> Floats:
        """(1, points, cells): the covariance of the field at exact points with the cells. Or its slopes', (2, ...)."""
        offsets = cells.positions.T[:, None, :] - points.T[:, :, None]
        squares = -0.5 * offsets**2
        total = np.zeros((2 if slopes else 1, *offsets.shape[1:]))
        for length, weight in self._terms():
            inverses = 1 / (length**2 + cells.blurs.T)
            term = squares[0] * inverses[0]
            term += squares[1] * inverses[1]
            np.exp(np.maximum(term, _FARTHEST, out=term), out=term)
            term *= weight * length**2 * np.sqrt(inverses[0] * inverses[1])
            total += term * inverses[:, None, :] if slopes else term
        return total * offsets if slopes else total

    def slope_variance(self) -> float:
        return float(np.sum(self.weights / self.lengths**2))

    def distance_at(self, correlation: float) -> float:
        """Where the correlation has fallen to this."""
        distances = np.geomspace(self.lengths[0] / 10, self.lengths[-1] * 5, 400)
        curve = np.exp(-0.5 * (distances[:, None] / self.lengths) ** 2) @ self.weights / self.weights.sum()
        return float(np.interp(-correlation, -curve, distances))

    def _terms(self) -> Iterator[tuple[float, float]]:
        return zip(self.lengths.tolist(), self.weights.tolist(), strict=True)
