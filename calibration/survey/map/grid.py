"""The cells of a survey's map, and which of them are near enough to a reading to be shown."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes, distance_transform_edt
from scipy.spatial import KDTree

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice

if TYPE_CHECKING:
    from calibration.survey.map.boundary import Boundary

MAX_CELLS = 4_000_000
MAX_MAPPED_CELLS = 1_000_000

_CELLS_A_READING, _FEWEST_CELLS, _MOST_CELLS = 5, 6000, 90_000  # over the ground that was surveyed
_LONGEST_SIDE = 1400
_COARSE_SIDE = 12  # squares along the survey, by which that ground is measured
_MARGIN = 0.05  # of the survey's extent
_MOST_REACH = 1 / 6
_LANE_GAPS = 3.0  # times the upper quartile of the distance to a reading: a little over the gap between lanes
_ROUND_FACTORS = (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)


def round_up(length: float, factors: Sequence[float] = _ROUND_FACTORS) -> float:
    unit = 10.0 ** math.floor(math.log10(length))
    return float(f"{unit * next(factor for factor in factors if factor * unit >= length * (1 - 1e-9)):.6g}")


def surveyed_area_m2(positions_m: Floats) -> float:
    """Roughly: that of the coarse squares that hold a reading."""
    extent_m = float(np.ptp(positions_m, axis=0).max())
    side = int(np.clip(math.sqrt(len(positions_m) / 2), 1, _COARSE_SIDE))
    squares = ((positions_m - positions_m.min(axis=0)) * (0.999 * side / (extent_m or 1.0))).astype(int) @ (1, side)
    return np.count_nonzero(np.bincount(squares)) * (extent_m / side) ** 2


def grid_over(
    positions_m: Floats, spacing_m: float | None = None, unit_m: float = 1.0, boundary: "Boundary | None" = None
) -> Lattice:
    """The cells are a round number of the coordinate system's unit wide. They do not depend on the values."""
    low, high = boundary.corners_m if boundary else (positions_m.min(axis=0), positions_m.max(axis=0))
    extent_m = float((high - low).max())
    if spacing_m is None and extent_m:
        area_m2 = boundary.area.area if boundary else surveyed_area_m2(positions_m)
        cells = np.clip(_CELLS_A_READING * len(positions_m), _FEWEST_CELLS, _MOST_CELLS)
        spacing_m = unit_m * round_up(max(math.sqrt(area_m2 / cells), extent_m / _LONGEST_SIDE) / unit_m)
    spacing_m = spacing_m or unit_m
    margin_m = max(_MARGIN * extent_m, 2 * spacing_m)
    first, last = np.floor((low - margin_m) / spacing_m), np.ceil((high + margin_m) / spacing_m)
    nx, ny = (last - first + 1).tolist()
    if nx * ny > MAX_CELLS:
        raise InputError(f"--spacing {spacing_m:g} gives {nx:,.0f} x {ny:,.0f} cells, past the limit of {MAX_CELLS:,}")
    return Lattice((first[0] * spacing_m, first[1] * spacing_m), spacing_m, int(nx), int(ny))


def near_readings(
    grid: Lattice, positions_m: Floats, correlation_m: float, reach_m: float | None
) -> tuple[NDArray[np.bool_], float]:
    """Which cells are mapped, and the reach.

    Unless given, that is the distance over which the field stays correlated, but enough to join lanes and scattered
    readings, and never a large part of the survey. It then fills only the gaps among readings, and the outer edge is
    nearer. Ground that the readings enclose is mapped too.
    """
    empty, distances = _distances(grid, positions_m)
    if reach_m is not None:
        return _within_limit(distances * grid.spacing_m <= reach_m), reach_m
    read = np.argwhere(~empty)  # lengths here are in cells
    gap = np.quantile(KDTree(read).query(read, 2)[0][:, 1], 0.9) if len(read) > 1 else 0.0
    affordable = np.quantile(distances, min(2 * _MOST_CELLS / grid.size, 1.0)) + 1
    most = _MOST_REACH * np.ptp(read, axis=0).max()
    usual = max(2.0, min(max(2 * gap, min(correlation_m / grid.spacing_m, most)), affordable))
    lanes = _LANE_GAPS * np.quantile(distances[_closed(empty, 2 * most, 0.0)], 0.75)
    reach_m = float(f"{grid.spacing_m * max(usual, min(lanes, 2 * most, affordable)):.2g}")
    near = _closed(empty, reach_m / grid.spacing_m, max(usual / 3, gap))
    filled = binary_fill_holes(near.reshape(empty.shape)).ravel()
    return _within_limit(filled if filled.sum() <= MAX_MAPPED_CELLS else near), reach_m


def cells_within(grid: Lattice, boundary: "Boundary", positions_m: Floats, reach_m: float | None) -> NDArray[np.bool_]:
    cells = boundary.contains(grid.points())
    if reach_m is not None:
        cells &= _distances(grid, positions_m)[1] * grid.spacing_m <= reach_m
    if not cells.any():
        raise InputError(f"no cell of {grid.spacing_m:g} m would be mapped inside --boundary; lower --spacing")
    return _within_limit(cells)


def _distances(grid: Lattice, positions_m: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """The (y, x) cells that hold no reading, and for every cell how many cells away the nearest that does is."""
    empty = np.ones((grid.ny, grid.nx), bool)
    empty.ravel()[grid.nearest(positions_m[grid.contains_all(positions_m)])] = False
    return empty, distance_transform_edt(empty).ravel()


def _within_limit(cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
    if cells.sum() > MAX_MAPPED_CELLS:
        raise InputError(
            f"{cells.sum():,} cells would be mapped, past the limit of {MAX_MAPPED_CELLS:,}; raise --spacing or"
            " lower --reach"
        )
    return cells


def _closed(empty: NDArray[np.bool_], reach: float, edge: float) -> NDArray[np.bool_]:
    """The cells that hold readings, grown by `reach` cells and shrunk again to leave `edge` round the outside."""
    pad = math.ceil(reach) + 1
    grown = distance_transform_edt(np.pad(empty, pad, constant_values=True)) <= reach * (1 + 1e-9)
    return (distance_transform_edt(grown) > max(reach - max(edge, 2.0), 0.0))[pad:-pad, pad:-pad].ravel()
