"""The Matérn correlations (Rasmussen and Williams, section 4.2.1).

A *radius* is a distance, over the length scale, times sqrt(2 * smoothness): ROOT_2, ROOT_3 or ROOT_5. A *slope* is
minus the correlation's derivative by distance, divided by the distance, so it is finite where a field is smooth.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import k0, k1

Floats = NDArray[np.float64]

SQUARED_EXPONENTIAL = math.inf  # as a smoothness
ROOT_2, ROOT_3, ROOT_5 = math.sqrt(2.0), math.sqrt(3.0), math.sqrt(5.0)


def matern1(radii: Any, variance: Any = 1.0) -> Any:
    """Smoothness 1, which the map's GMRF approximates (Sensors paper, eq. 18). The radii must be above zero."""
    return variance * radii * k1(radii)


def matern32(radii: Any, variance: Any = 1.0, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Smoothness 3/2, times `variance`. Compiled code inlines it for scalars, and passes `math.exp`."""
    return (1.0 + radii) * (variance * exp(-radii))


def matern32_by_log_length(radii: Floats, variance: Floats | float = 1.0) -> Floats:
    """The derivative of `matern32` by the logarithm of the length scale."""
    return radii**2 * (variance * np.exp(-radii))


def matern52_with_slope(radii: Floats, length: float = 1.0) -> tuple[Floats, Floats]:
    """Smoothness 5/2, and its slope for a length scale in the distances' unit."""
    decay = np.exp(-radii)
    return (1 + radii * (1 + radii / 3)) * decay, (5 / 3 / length**2) * (1 + radii) * decay


def squared_exponential(squared_lengths: Floats) -> Floats:
    """The limit of infinite smoothness, at squared distances in length scales. It is its own slope."""
    return np.exp(-0.5 * squared_lengths)


def correlation_with_slope(squared_lengths: Floats, smoothness: float) -> tuple[Floats, Floats]:
    """At squared distances in length scales, for a smoothness of 1, 1.5, 2.5 or SQUARED_EXPONENTIAL.

    Far distances are capped, because denormal numbers are slow to multiply.
    """
    if smoothness == SQUARED_EXPONENTIAL:
        value = squared_exponential(np.minimum(squared_lengths, 100.0))
        return value, value
    radii = np.sqrt(2 * smoothness * squared_lengths).clip(1e-9, 50.0)
    if smoothness == 1:
        return matern1(radii), 2 * k0(radii)
    if smoothness == 1.5:
        return matern32(radii), 3 * np.exp(-radii)
    if smoothness == 2.5:
        # `matern52_with_slope` rounds otherwise, which is enough to change the kernel that the field fit chooses.
        decay = np.exp(-radii)
        return (1 + radii + radii**2 / 3) * decay, 5 / 3 * (1 + radii) * decay
    raise ValueError(f"no Matérn correlation of smoothness {smoothness:g}")
