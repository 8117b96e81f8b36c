"""A map's area, mean, volume and extremes, with intervals that count the correlation of its errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from calibration.gp.pooling import evenly
from calibration.survey.map.surface import Surface
from calibration.survey.results import Z_95, degree_columns
from hostlink.formats.gps.earth import Place
from hostlink.model.estimates import Floats

_CANDIDATE_SIGMAS, _LIKELIEST, _OTHERS = 3.0, 40, 110
_DRAWS = 1000


def totals(surface: Surface, area_m2: float | None, place: Place | None) -> dict[str, Any]:
    """`area_m2` is the boundary's, on the map's grid, if the map fills it. Areas are given on the ground."""
    grid, values = surface.grid, surface.values
    cell_m2 = grid.spacing_m**2
    area_m2 = area_m2 or cell_m2 * len(values)
    # The cells' area differs a little from the polygon's, and all of the difference is at the edge.
    inner = binary_erosion(surface.mapped.reshape(grid.ny, grid.nx)).ravel()[surface.mapped]
    at_edge = (area_m2 - cell_m2 * len(values)) * values[~inner].mean() / area_m2
    mean, sd = cell_m2 * values.sum() / area_m2 + at_edge, math.hypot(surface.sum_sd / len(values), at_edge)
    # Two biases have a known sign, and the interval is about the mean without them. Holding cells at zero takes away
    # errors of one sign only, and beyond the last readings the map levels off where a basin would go on.
    unbiased = (
        mean - np.mean(values - surface.scale.moments(surface.mean, surface.sd)[0]) + surface.sum_shift / len(values)
    )
    of_mean = {"value": mean, "low": min(mean, unbiased - Z_95 * sd), "high": max(mean, unbiased + Z_95 * sd), "sd": sd}
    area_m2 /= place.scale_at(np.median(surface.points_m, axis=0)) ** 2 if place else 1.0
    sums = {"area": area_m2, "mean": of_mean, "volume": {key: area_m2 * each for key, each in of_mean.items()}}
    return sums | {name: _extreme(surface, sign, place) for name, sign in (("least", -1), ("greatest", 1))}


def _extreme(surface: Surface, sign: int, place: Place | None) -> dict[str, float]:
    """The map's own, and the interval of the true field's, which may be at any cell whose error bar reaches so far."""
    mean, sd = sign * surface.mean, surface.sd
    reaches = mean + _CANDIDATE_SIGMAS * sd
    cells = np.flatnonzero(reaches >= np.max(mean - _CANDIDATE_SIGMAS * sd))
    likeliest = cells[np.argsort(-(mean + 2 * sd)[cells])][: 10 * _OTHERS]
    best = int(np.argmax(sign * surface.values))
    cells = np.unique([best, *likeliest[:_LIKELIEST], *np.sort(likeliest)[evenly(len(likeliest), _OTHERS)]])
    draws = _draws(surface.covariance, surface.points_m[cells]) * sd[cells] + mean[cells]
    value, point_m = float(surface.values[best]), surface.points_m[best]
    ends = surface.in_units(sign * np.quantile(draws.max(axis=1), [0.025, 0.975]))
    entry = {"value": value, "low": min(*ends, value), "high": max(*ends, value), "x": point_m[0], "y": point_m[1]}
    return entry | {name: each[0] for name, each in degree_columns(point_m[None], place).items()}


def _draws(covariance: Callable[[Floats], Floats], points_m: Floats) -> Floats:
    """Of the errors at these points, each scaled to a deviation of 1."""
    variances, directions = np.linalg.eigh(covariance(points_m))
    root = directions * np.sqrt(variances.clip(1e-300))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root.T
