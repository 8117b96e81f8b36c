"""The regular grid of sites that a field is mapped on. Site `iy * nx + ix` is at `(x_m[ix], y_m[iy])`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.settings import AreaSettings
from onboard.maths.quadrature import grid_points

Indices = NDArray[np.int64]

MAX_SITES = 1_000_000
_SLACK_CELLS = 1e-6  # so that 3.3 m at 0.1 m is 33 cells, whichever way the division rounds


@dataclass(frozen=True)
class Lattice:
    """`nx` by `ny` sites from `origin_m`. On a torus the last site of each row and column neighbours the first."""

    origin_m: tuple[float, float]
    spacing_m: float
    nx: int
    ny: int
    torus: bool = False

    @classmethod
    def from_area(cls, area: AreaSettings) -> "Lattice":
        """The fewest sites that start at the area's low corner and cover it."""
        if not (area.x and area.y):
            raise InputError("this needs an [area] with bounds: give x = [low, high] and y = [low, high]")
        cells = [(high - low) / area.spacing for low, high in (area.x, area.y)]
        nx, ny = (max(math.ceil(min(count, MAX_SITES) - _SLACK_CELLS), 1) + 1 for count in cells)
        if nx * ny > MAX_SITES:
            raise InputError(
                f"area.spacing: {area.spacing:g} gives {cells[0] + 1:.6g} x {cells[1] + 1:.6g} sites, past the limit of"
                f" {MAX_SITES:,}; use a spacing of {_spacing_within_limit(area):.3g} or more"
            )
        return cls((area.x[0], area.y[0]), area.spacing, nx, ny, area.boundary == "torus")

    @property
    def size(self) -> int:
        return self.nx * self.ny

    @property
    def x_m(self) -> Floats:
        return self.origin_m[0] + self.spacing_m * np.arange(self.nx, dtype=np.float64)

    @property
    def y_m(self) -> Floats:
        return self.origin_m[1] + self.spacing_m * np.arange(self.ny, dtype=np.float64)

    def points(self) -> Floats:
        """Every site's position, (size, 2)."""
        return grid_points(self.x_m, self.y_m)

    def contains(self, x_m: float, y_m: float) -> bool:
        """Whether a position lies within the outermost sites."""
        column, row = (x_m - self.origin_m[0]) / self.spacing_m, (y_m - self.origin_m[1]) / self.spacing_m
        return bool(
            -_SLACK_CELLS <= column <= self.nx - 1 + _SLACK_CELLS and -_SLACK_CELLS <= row <= self.ny - 1 + _SLACK_CELLS
        )

    def contains_all(self, points: Floats) -> NDArray[np.bool_]:
        """`contains`, for each of some positions (K, 2)."""
        cells = (points - self.origin_m) / self.spacing_m
        return np.asarray(
            ((cells >= -_SLACK_CELLS) & (cells <= np.add((self.nx, self.ny), _SLACK_CELLS - 1))).all(axis=1)
        )

    def cells(self, points: ArrayLike) -> Floats:
        """Positions (K, 2) as fractional (column, row): held to the edge, or left unwrapped on a torus."""
        cells = (np.asarray(points, dtype=np.float64).reshape(-1, 2) - self.origin_m) / self.spacing_m
        return cells if self.torus else np.clip(cells, 0, (self.nx - 1, self.ny - 1))

    def nearest(self, points: ArrayLike) -> Indices:
        """The site nearest to each position (K, 2)."""
        column, row = np.rint(self.cells(points)).astype(np.int64).T
        return row % self.ny * self.nx + column % self.nx

    def bilinear(self, points: ArrayLike) -> tuple[Indices, Floats]:
        """The four sites round each position (K, 2), and the weights that interpolate between them, both (K, 4)."""
        cells = self.cells(points)
        corner = np.floor(cells).astype(np.int64)
        if not self.torus:
            corner = np.minimum(corner, (self.nx - 2, self.ny - 2))
        right, up = (cells - corner).T
        columns, rows = corner[:, :1] + (0, 1, 0, 1), corner[:, 1:] + (0, 0, 1, 1)
        weights = np.column_stack([(1 - right) * (1 - up), right * (1 - up), (1 - right) * up, right * up])
        return rows % self.ny * self.nx + columns % self.nx, weights

    def interpolate(self, layer: Floats, points: ArrayLike) -> Floats:
        """The values at positions (K, 2) of a layer that has one for each site."""
        sites, weights = self.bilinear(points)
        return np.sum(layer.ravel()[sites] * weights, axis=1)


def snapped_m(lengths_m: Floats, spacing_m: float) -> Floats:
    """To the nearest millionth of a cell, so that lengths which differ only by rounding error are equal.

    The update depends on the order of the samples, and that order is chosen by their places and deviations. Many
    share the least deviation, or lie on the edge of a cell, and the processor's rounding would otherwise rank them.
    """
    return np.rint(lengths_m / (_SLACK_CELLS * spacing_m)) * (_SLACK_CELLS * spacing_m)


def _spacing_within_limit(area: AreaSettings) -> float:
    width_m, height_m = (high - low for low, high in area.ranges_m)
    spacing_m = math.sqrt(width_m) * math.sqrt(height_m / MAX_SITES)
    while (width_m / spacing_m + 2) * (height_m / spacing_m + 2) > MAX_SITES:
        spacing_m *= 1.01
    return spacing_m * 1.01  # so that it still holds when printed to three figures
