"""Fitting a reading's candidate positions within the reach of the sparse store."""

import math

import numpy as np
from scipy import special

from hostlink.estimates import Floats

_ROUNDING_CELLS = 1e-11


def snap(cells: Floats) -> Floats:
    """Put a position that is on a line of sites but for rounding exactly on it, so that it touches no more of them."""
    nearest = np.rint(cells)
    return np.where(np.abs(cells - nearest) < _ROUNDING_CELLS, nearest, cells)


def too_wide(low: list[float], high: list[float], reach: int) -> list[int]:
    """The axes along which a box of positions touches sites more than `reach` apart."""
    return [axis for axis in (0, 1) if math.ceil(high[axis]) - math.floor(low[axis]) > reach]


def shrink(cells: Floats, priors: Floats, axes: list[int], reach: int) -> tuple[Floats, Floats]:
    """Draw positions (K, 2) toward their mean along `axes`, no further than they must be.

    Also returns each one's distance in cells that the narrower spread no longer accounts for. The two spreads, taken
    as independent, add up to the original variance.
    """
    centre = priors @ cells / priors.sum()
    offsets, factors = cells - centre, np.ones(2)
    shrunk = cells.copy()
    for axis in axes:
        middle = float(centre[axis])
        below, above = max(-offsets[:, axis].min(), 1e-300), max(offsets[:, axis].max(), 1e-300)
        factor, first = max(
            (min((middle - first) / below, (first + reach - middle) / above), first)
            for first in range(math.ceil(middle) - reach, math.floor(middle) + 1)
        )
        factors[axis] = min(factor, 1.0)
        shrunk[:, axis] = np.minimum(np.maximum(middle + factors[axis] * offsets[:, axis], first), first + reach)
    return shrunk, np.sqrt(offsets**2 @ (1 - factors**2))


def variogram(distances: Floats, lengths: Floats, sigmas: Floats) -> Floats:
    """The prior variance (H, K) of the field's change over each distance, as a Matern (Sensors paper, eq. 18)."""
    scaled = np.maximum(math.sqrt(2) * distances / lengths[:, None], 1e-12)
    return 2 * sigmas[:, None] ** 2 * np.maximum(1 - scaled * special.k1(scaled), 0)
