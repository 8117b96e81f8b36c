"""A reading's candidate positions in cells, and how they are fitted within the reach of the sparse store."""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.solver.lapack import kernel
from onboard.maths import matern

_ROUNDING_CELLS = 1e-11


@kernel
def to_cells(
    points: Floats, origin_m: tuple[float, float], spacing_m: float, counts: tuple[int, int], torus: bool
) -> bool:
    """`Lattice.cells` in place, or False if a position is not finite.

    One that is on a line of sites but for rounding is put exactly on it, so that it touches no more of them.
    """
    for k in range(len(points)):
        for axis in range(2):
            cell = (points[k, axis] - origin_m[axis]) / spacing_m
            if not math.isfinite(cell):
                return False
            if not torus:
                cell = min(max(cell, 0.0), counts[axis] - 1.0)
            points[k, axis] = np.rint(cell) if abs(cell - np.rint(cell)) < _ROUNDING_CELLS else cell
    return True


@kernel
def fit(
    cells: Floats, priors: Floats, counts: tuple[int, int], torus: bool, reach: int, box: Floats, lost: Floats
) -> bool:
    """Draw positions (K, 2) toward their mean until they touch sites at most `reach` apart. True if they had to be.

    `box` gets their two corners, and `lost` each one's squared distance that the narrower spread no longer accounts
    for. The two spreads, taken as independent, add up to the original variance.
    """
    likeliest, total, narrowed = 0, 0.0, False
    for k in range(len(priors)):
        likeliest, total, lost[k] = k if priors[k] > priors[likeliest] else likeliest, total + priors[k], 0.0
    for axis in range(2):
        low, high, middle, near = math.inf, -math.inf, 0.0, cells[likeliest, axis] % counts[axis]
        for k in range(len(priors)):
            if torus:
                cells[k, axis] -= counts[axis] * np.rint((cells[k, axis] - near) / counts[axis])
            low, high = min(low, cells[k, axis]), max(high, cells[k, axis])
            middle += priors[k] / total * cells[k, axis]
        if math.ceil(high) - math.floor(low) > reach:
            below, above = max(middle - low, 1e-300), max(high - middle, 1e-300)
            factor, first = -1.0, 0.0
            for site in range(math.ceil(middle) - reach, math.floor(middle) + 1):
                room = min((middle - site) / below, (site + reach - middle) / above)
                if room >= factor:
                    factor, first = room, float(site)
            factor, low, high, narrowed = min(factor, 1.0), math.inf, -math.inf, True
            for k in range(len(priors)):
                offset = cells[k, axis] - middle
                lost[k] += offset * offset * (1 - factor * factor)
                cells[k, axis] = min(max(middle + factor * offset, first), first + reach)
                low, high = min(low, cells[k, axis]), max(high, cells[k, axis])
        box[0, axis], box[1, axis] = low, high
    return narrowed


def variogram(distances: Floats, lengths: Floats, sigmas: Floats) -> Floats:
    """The prior variance (H, K) of the field's change over each distance, as a Matérn (Sensors paper, eq. 18)."""
    radii = np.maximum(matern.ROOT_2 * distances / lengths[:, None], 1e-12)
    return 2 * sigmas[:, None] ** 2 * np.maximum(1 - matern.matern1(radii), 0)
