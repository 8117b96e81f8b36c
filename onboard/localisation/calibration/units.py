"""Noticing that a sensor reads in other units than the map that it is on, before anything is matched by it."""

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.calibration.model import Units

LEAST_SAMPLES, MOST_SAMPLES = 5, 40

_OTHER_UNITS = 6.0  # a ratio of roughness that no other part of the same field explains
_PURE_SCALE = 4.0  # ratios of size and of roughness that agree this well come from one factor
_ALIKE_SAMPLES = 24
_FAR_SPREADS = 3.0


def guess_units(site: Floats, site_steps: Floats, beside: Indices, visit: Floats, shifts: list[bool]) -> list[Units]:
    """For each column, from the map's samples, their changes from the sample before, and a visit's first samples.

    The visit is compared with the samples that it lies `beside`, or if it is lost and has none, with them all. Fields
    are flat in some places and steep in others, so its roughness must also differ from that of the samples whose
    values are most like its own. Only the columns that `shifts` marks may have another zero.
    """
    means, spreads, middles = np.nanmean(site, axis=0), np.nanstd(site, axis=0) + 1e-300, np.nanmedian(visit, axis=0)
    if len(beside) and np.isfinite(site_steps[beside]).any(axis=0).all():
        site, site_steps = site[beside], site_steps[beside]
    alike = np.argsort(np.nansum(((site - middles) / spreads) ** 2, axis=1) + 1e9 * np.isnan(site_steps).all(axis=1))
    steps = _roughness(np.diff(visit, axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        local, overall = (_roughness(each) / steps for each in (site_steps[alike[:_ALIKE_SAMPLES]], site_steps))
    units = [Units(mean=float(mean) * shift) for mean, shift in zip(means, shifts, strict=True)]
    finer, coarser = np.minimum(local, overall) > _OTHER_UNITS, np.maximum(local, overall) < 1 / _OTHER_UNITS
    for other in (finer & np.isfinite(overall), coarser & (overall > 0.0)):
        if other.any():
            by_roughness = float(np.exp(np.log(overall[other]).mean()))
            by_size = float(np.sqrt(np.nanmean(site[:, other] ** 2) / np.nanmean(visit[:, other] ** 2)))
            is_pure = abs(np.log(by_size / by_roughness)) < np.log(_PURE_SCALE)
            for column in np.flatnonzero(other).tolist():
                units[column].scale = by_size if is_pure else by_roughness
    for column, own in enumerate(units):
        middle, margin = own.scale * middles[column], _FAR_SPREADS * spreads[column]
        if shifts[column] and not np.nanmin(site[:, column]) - margin < middle < np.nanmax(site[:, column]) + margin:
            own.shift = float(middle - np.nanmean(site[:, column]))
    return units


def _roughness(steps: Floats) -> Floats:
    """Each column's mean absolute change, or nan."""
    counts = np.isfinite(steps).sum(axis=0)
    return np.asarray(np.nansum(np.abs(steps), axis=0) / np.where(counts, counts, np.nan))
