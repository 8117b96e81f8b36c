"""The fitted field on the map's cells and at other points, with every doubt in its error bars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from calibration.gp.model import Estimate, Kriging
from calibration.gp.posterior import Total
from calibration.survey.map.corrections import Corrections
from calibration.survey.readings import Scale
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice

_POINTS_AT_ONCE = 50_000
_LEAST_SIGNED = 20  # readings, all of one sign, to show that the field has no other


@dataclass(frozen=True)
class Field:
    """The model, and what is added to its error bars."""

    model: Kriging
    corrections: Corrections
    scale: Scale
    shared_errors: bool  # whether the positions' stated errors displace the map
    widening: float
    pass_sd: float  # the error that the readings of one line share
    lines: int

    def at(self, points_m: Floats, total: Total | None = None) -> Estimate:
        """On the fitted scale."""
        found = self.model.estimate(points_m, self.shared_errors, self.corrections.shift_sd_m, total)
        errors = self.corrections.errors_at(points_m)
        sd, total_sd = np.sqrt((self.widening * found.sd) ** 2 + np.sum(errors**2, axis=1) + self.pass_sd**2), 0.0
        if total:
            weights = total.weights * (total.derivative(found.mean) if total.derivative else 1.0)
            of_passes = weights.sum() * self.pass_sd / math.sqrt(self.lines)
            total_sd = math.hypot(self.widening * found.total_sd, *(weights @ errors), of_passes)
        return replace(found, sd=sd, total_sd=total_sd)


class Surface:
    """`mean` and `sd` are on the fitted scale, and `values` and `value_sd` in the readings' units, by mapped cell.

    A field whose readings all have one sign, such as a depth, does not cross zero. Where the fit does, the map stops
    if that is at its outer edge, since this is land. Elsewhere, and everywhere if it must fill its cells, it holds 0.
    """

    def __init__(
        self, field: Field, grid: Lattice, cells: NDArray[np.bool_], fills: bool, readings: Floats, others_m: Floats
    ) -> None:
        """`others_m` are more points, whose mean and deviation come from the same pass."""
        self.grid, self.covariance, self.scale = grid, field.model.covariance, field.scale
        signs = np.unique(np.sign(readings[readings != 0]))
        self._sign = signs[0] if len(signs) == 1 and len(readings) >= _LEAST_SIGNED and not field.scale.log else 0.0
        points_m = grid.points()[cells]
        weights = np.append(np.ones(len(points_m)), np.zeros(len(others_m)))
        total = Total(grid.spacing_m, weights, self._derivative if field.scale.log else None)
        found = field.at(np.concatenate([points_m, others_m]), total)
        mean, sd, self.sum_sd, self.sum_shift = found.mean, found.sd, found.total_sd, found.total_shift
        self.others = mean[len(points_m) :], sd[len(points_m) :]
        mean, sd = mean[: len(points_m)], sd[: len(points_m)]
        wet = cells.copy()
        wet[cells] = self._sign * mean >= 0
        self.mapped = (
            cells & binary_fill_holes(wet.reshape(grid.ny, grid.nx)).ravel() if wet.any() and not fills else cells
        )
        self.points_m, self.mean, self.sd = (each[self.mapped[cells]] for each in (points_m, mean, sd))
        self.values, self.value_sd = field.scale.moments(self._floored(self.mean), self.sd)

    def in_units(self, fitted: Floats) -> Floats:
        return self.scale.back(self._floored(fitted))

    def layer(self, by_cell: Floats) -> Floats:
        """A (y, x) grid, with NaN where the ground is not mapped."""
        layer = np.full(self.grid.size, np.nan)
        layer[self.mapped] = by_cell
        return layer.reshape(self.grid.ny, self.grid.nx)

    def interpolated(self, by_cell: Floats, points_m: Floats) -> Floats:
        """NaN off the map."""
        values, layer = np.full(len(points_m), np.nan), self.layer(by_cell)
        within = np.flatnonzero(self.grid.contains_all(points_m))
        for rows in np.array_split(within, len(within) // _POINTS_AT_ONCE + 1):
            values[rows] = self.grid.interpolate(layer, points_m[rows])
        return values

    def _floored(self, mean: Floats) -> Floats:
        return np.where(self._sign * mean < 0, 0.0, mean)

    def _derivative(self, mean: Floats) -> Floats:
        return self.scale.back(mean) + self.scale.offset
