"""The cells of a survey's map, and which of them are near enough to a reading to be shown."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice

MAX_CELLS = 4_000_000
MAX_MAPPED_CELLS = 1_000_000

_CELLS_A_READING, _FEWEST_CELLS, _MOST_CELLS = 5, 6000, 90_000  # over the ground that was surveyed
_LONGEST_SIDE = 1400
_COARSE_SIDE = 12  # squares along the survey, by which that ground is measured
_MARGIN = 0.05  # of the survey's extent
_MOST_REACH = 1 / 6
_ROUND_FACTORS = (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)


def round_up(length: float) -> float:
    unit = 10.0 ** math.floor(math.log10(length))
    return float(f"{unit * next(factor for factor in _ROUND_FACTORS if factor * unit >= length * (1 - 1e-9)):.6g}")


def grid_over(positions_m: Floats, spacing_m: float | None = None, unit_m: float = 1.0) -> Lattice:
    """The cells are a round number of the coordinate system's unit wide. They depend on the positions alone."""
    low, high = positions_m.min(axis=0), positions_m.max(axis=0)
    extent_m = float((high - low).max())
    if spacing_m is None and extent_m:
        side = int(np.clip(math.sqrt(len(positions_m) / 2), 1, _COARSE_SIDE))
        squares = ((positions_m - low) * (0.999 * side / extent_m)).astype(int) @ (1, side)
        surveyed_m2 = np.count_nonzero(np.bincount(squares)) * (extent_m / side) ** 2
        cells = np.clip(_CELLS_A_READING * len(positions_m), _FEWEST_CELLS, _MOST_CELLS)
        spacing_m = unit_m * round_up(max(math.sqrt(surveyed_m2 / cells), extent_m / _LONGEST_SIDE) / unit_m)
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

    Unless given, that is the distance over which the field stays correlated, but enough to join scattered readings,
    and never a large part of the survey. It then fills only the gaps among readings, and the outer edge is nearer.
    """
    empty = np.ones(grid.size, bool)
    empty[grid.nearest(positions_m)] = False
    distances_m = distance_transform_edt(empty.reshape(grid.ny, grid.nx), grid.spacing_m).ravel()
    if reach_m is None:
        read_m = grid.spacing_m * np.column_stack(np.divmod(np.flatnonzero(~empty), grid.nx))
        gap_m = np.quantile(KDTree(read_m).query(read_m, 2)[0][:, 1], 0.9) if len(read_m) > 1 else 0.0
        affordable_m = np.quantile(distances_m, min(2 * _MOST_CELLS / grid.size, 1.0))
        most_m = min(correlation_m, _MOST_REACH * np.ptp(read_m, axis=0).max())
        reach_m = float(f"{max(2 * grid.spacing_m, min(max(2 * gap_m, most_m), affordable_m + grid.spacing_m)):.2g}")
        near = _closed(
            empty.reshape(grid.ny, grid.nx), reach_m / grid.spacing_m, max(reach_m / 3, gap_m) / grid.spacing_m
        )
    else:
        near = distances_m <= reach_m
    if near.sum() > MAX_MAPPED_CELLS:
        raise InputError(
            f"{near.sum():,} cells would be mapped, past the limit of {MAX_MAPPED_CELLS:,}; raise --spacing or"
            " lower --reach"
        )
    return near, reach_m


def _closed(empty: NDArray[np.bool_], reach: float, edge: float) -> NDArray[np.bool_]:
    """The cells that hold readings, grown by `reach` cells and shrunk again to leave `edge` round the outside."""
    pad = math.ceil(reach) + 1
    grown = distance_transform_edt(np.pad(empty, pad, constant_values=True)) <= reach * (1 + 1e-9)
    return (distance_transform_edt(grown) > max(reach - max(edge, 2.0), 0.0))[pad:-pad, pad:-pad].ravel()
