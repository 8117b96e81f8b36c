"""Other forms of a map that is NaN where nothing is mapped: cut to size, and thinned."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, MapSummary


def mapped_sites(field: MapSummary) -> NDArray[np.bool_]:
    """(channel, y, x)."""
    return np.asarray(~(np.isnan(field.mean) | np.isnan(field.sd)))


def cut(field: MapSummary, columns: slice, rows: slice) -> MapSummary:
    mean, sd = field.mean[:, rows, columns], field.sd[:, rows, columns]
    return replace(field, x_m=field.x_m[columns], y_m=field.y_m[rows], mean=mean, sd=sd)


def mapped_part(field: MapSummary) -> MapSummary:
    """The smallest rectangle that holds every channel's mapped sites; the whole, if there are none."""
    mapped = mapped_sites(field)
    columns, rows = (np.flatnonzero(mapped.any(axis=(0, axis))) for axis in (1, 2))
    if not len(rows):
        return field
    return cut(field, slice(columns[0], columns[-1] + 1), slice(rows[0], rows[-1] + 1))


def thinned(field: MapSummary, step: int, spacing_m: float) -> MapSummary:
    """Blocks of `step` by `step` sites, each the average of those that are mapped, so that no corridor is lost.

    The blocks are counted from 0 m, so they stay where they are when the map grows.
    """
    if step == 1:
        return field
    mapped = mapped_sites(field)
    starts, centres_m = [], []
    for sites_m in (field.x_m, field.y_m):
        firsts = np.arange(-(round(float(sites_m[0]) / spacing_m) % step), len(sites_m), step)
        starts.append(firsts.clip(0))
        centres_m.append(sites_m[0] + spacing_m * (firsts + (step - 1) / 2))

    def sums(values: NDArray[np.generic]) -> Floats:
        return np.add.reduceat(np.add.reduceat(values, starts[0], axis=2, dtype=np.float64), starts[1], axis=1)

    counts = sums(mapped)
    counts[counts == 0] = np.nan
    mean, sd = (sums(np.where(mapped, layer, 0.0)) / counts for layer in (field.mean, field.sd))
    return replace(field, x_m=centres_m[0], y_m=centres_m[1], mean=mean, sd=sd)
