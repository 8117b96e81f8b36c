"""A Matérn kernel as a weighted sum of squared exponentials, each of which blurs in closed form.

A reading at an uncertain position, or the mean of several close readings, sees the field through a Gaussian blur.
Blurring widens a squared exponential, so the covariance of any two such readings is a sum of exponentials too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.gp.regression import Solved
from hostlink.model.estimates import Floats

MEAN_VARIANCE = 10.0  # the prior's, of the level about which values of spread 1 vary
JITTER = 1e-9
FARTHEST = -60.0  # the least exponent, since denormal numbers are slow to multiply

_SHAPE_SHARE = 0.25  # of a cell's curvature term, if its readings lie along a line and not evenly over it
_ROWS_AT_ONCE = 50  # so that the work stays in the processor's cache


@dataclass(frozen=True)
class Frame:
    """Axes in which the field is isotropic. Its lengths are `ratio` times as long along `angle_rad` as across."""

    angle_rad: float = 0.0
    ratio: float = 1.0

    @classmethod
    def from_stretch(cls, stretch: Floats) -> "Frame":
        return cls(math.atan2(stretch[1], stretch[0]) / 2 % math.pi, math.exp(math.hypot(*stretch)))

    @property
    def stretch(self) -> Floats:
        """The ratio's logarithm, at twice the angle. Unlike the angle, these two numbers are smooth at a ratio of 1."""
        return math.log(self.ratio) * np.array([math.cos(2 * self.angle_rad), math.sin(2 * self.angle_rad)])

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
    gains: Floats  # the amplitude of the kernel's local part

    def __getitem__(self, rows: object) -> "Cells":
        return Cells(*(column[rows] for column in vars(self).values()))


def matern_weights(lengths: Floats, sigma: float, length: float, smoothness: float) -> Floats:
    """A Matérn kernel mixes squared exponentials by a gamma distribution. `lengths` are in geometric steps."""
    ratios = (lengths / length) ** 2
    logs = smoothness * (np.log(ratios) - ratios)
    weights = np.exp(logs - logs.max())
    return sigma**2 * weights / weights.sum()


def unresolved(cells: Cells, lengths: Floats) -> Floats:
    """(terms, cells): the variance of a cell's mean that neither its blurred value nor its slope accounts for."""
    squares = lengths[:, None] ** 2

    def curvature(blurs: Floats) -> tuple[Floats, Floats]:
        first, second = blurs[:, 0] / squares, blurs[:, 1] / squares
        kept = 1 / np.sqrt((1 + 2 * first) * (1 + 2 * second))
        return kept, np.maximum(1 - kept * (1 + first / (1 + 2 * first) + second / (1 + 2 * second)), 0.0)

    total = np.zeros((len(lengths), len(cells.values)))
    if cells.blurs.any():
        total += curvature(cells.blurs)[1] * cells.shares
    if cells.spreads.any():
        kept, of_spread = curvature(cells.spreads)
        total += _SHAPE_SHARE * np.sqrt(kept) * of_spread
    return total


def correlations(offsets: list[Floats], blurs: list[Any], lengths: Floats) -> Iterator[Floats]:
    """For one term after another, between pairs with these offsets and summed blurs along each axis."""
    squares = [-0.5 * offset**2 for offset in offsets]
    for length in lengths.tolist():
        first, second = 1 / (length**2 + blurs[0]), 1 / (length**2 + blurs[1])
        term = squares[0] * first
        term += squares[1] * second
        np.exp(np.maximum(term, FARTHEST, out=term), out=term)
        term *= length**2 * np.sqrt(first * second)
        yield term


def pairs_between(rows: Cells, columns: Cells) -> tuple[list[Floats], list[Any]]:
    """The offsets and blurs that `correlations` takes. A blur that all share is one number, which is quicker."""
    offsets = [a[:, None] - b for a, b in zip(rows.positions.T, columns.positions.T, strict=True)]
    if (rows.blurs == rows.blurs[0]).all() and (columns.blurs == columns.blurs[0]).all():
        return offsets, list(rows.blurs[0] + columns.blurs[0])
    return offsets, [a[:, None] + b for a, b in zip(rows.blurs.T, columns.blurs.T, strict=True)]


@dataclass(frozen=True)
class Kernel:
    """A stationary part, and a local part whose amplitude is each place's gain."""

    lengths: Floats
    weights: Floats
    local_weights: Floats
    noise: float  # of a place's reading

    def variances(self, gains: Floats) -> Floats:
        return self.weights.sum() + self.local_weights.sum() * gains**2

    def slope_variances(self, gains: Floats) -> Floats:
        return self.weights @ self.lengths**-2 + self.local_weights @ self.lengths**-2 * gains**2

    def nuggets(self, cells: Cells) -> Floats:
        return self.noise**2 * cells.shares + cells.slope_noise + cells.repeat_noise

    def unresolved(self, cells: Cells) -> Floats:
        terms = unresolved(cells, self.lengths)
        return self.weights @ terms + self.local_weights @ terms * cells.gains**2

    def between(self, rows: Cells, columns: Cells) -> Floats:
        """The covariance of the field's blurred values. A cell's own variance lacks `unresolved`."""
        return self.combine(correlations(*pairs_between(rows, columns), self.lengths), rows.gains, columns.gains)

    def solve(self, cells: Cells) -> Solved:
        """Factorise the readings' covariance, of which only the lower triangle is computed."""
        jitter = JITTER * (self.variances(cells.gains) + MEAN_VARIANCE)
        total = np.diag(self.nuggets(cells) + self.unresolved(cells) + jitter) + MEAN_VARIANCE
        for start in range(0, len(total), _ROWS_AT_ONCE):
            rows, columns = slice(start, start + _ROWS_AT_ONCE), slice(start + _ROWS_AT_ONCE)
            total[rows, columns] += self.between(cells[rows], cells[columns])
        return Solved(total, cells.values)

    def cross(self, points: Floats, gains: Floats, cells: Cells, axis: int | None = None, kind: type = float) -> Floats:
        """(points, cells): the cells' covariance with the field at exact points, or with its slope along `axis`.

        A `kind` of float32 is quicker, and good to a ten millionth of the field's variance.
        """
        offsets = [(b - a[:, None]).astype(kind) for a, b in zip(points.T, cells.positions.T, strict=True)]
        squares = [offset * offset for offset in offsets]
        inverses = 1 / (self.lengths[:, None, None] ** 2 + cells.blurs.T)
        heights = self.lengths[:, None] ** 2 * np.sqrt(inverses[:, 0] * inverses[:, 1])
        heights = heights if axis is None else heights * inverses[:, axis]
        rates: Floats = (-0.5 * inverses).astype(kind)
        farthest = np.full_like(squares[0], FARTHEST / 2)

        def terms() -> Iterator[Floats]:
            for (first, second), height in zip(rates, heights.astype(kind), strict=True):
                term = squares[0] * first
                term += squares[1] * second
                np.exp(np.maximum(term, farthest, out=term), out=term)
                term *= height
                yield term

        total = self.combine(terms(), gains, cells.gains)
        return np.asarray(total if axis is None else total * offsets[axis], float)

    def combine(self, terms: Iterator[Floats], row_gains: Floats, column_gains: Floats) -> Floats:
        """The weighted sum of these terms, which are overwritten."""
        total: Any = 0.0
        local: Any = 0.0
        for weight, local_weight, term in zip(self.weights.tolist(), self.local_weights.tolist(), terms, strict=True):
            if local_weight:
                local += local_weight * term
            term *= weight
            total += term
        return total + local * row_gains[:, None] * column_gains if self.local_weights.any() else total

    def distance_at(self, correlation: float) -> float:
        """Where the correlation has fallen to this, on ground whose gain is 1."""
        weights = self.weights + self.local_weights
        distances = np.geomspace(self.lengths[0] / 10, self.lengths[-1] * 5, 400)
        curve = np.exp(-0.5 * (distances[:, None] / self.lengths) ** 2) @ weights / weights.sum()
        return float(np.interp(-correlation, -curve, distances))
