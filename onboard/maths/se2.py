"""Motion in the plane: wrapping angles, integrating a pose, and aligning two sets of points.

Headings are counter-clockwise from x. In arrays, a position is the complex number x + iy, so a rotation is a product.
"""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Points = NDArray[np.complex128]

_AXES = np.array([1, 1j])


def as_points(pairs: Floats) -> Points:
    return np.asarray(pairs @ _AXES)


def as_pairs(points: Points) -> Floats:
    return np.array(points, np.complex128, order="C")[..., None].view(np.float64)


def times(factors: Points | complex) -> Floats:
    """The matrices (..., 2, 2) that act on pairs as these factors do on points."""
    return as_pairs(np.multiply.outer(factors, _AXES)).swapaxes(-1, -2)


def wrap(angle_rad: float) -> float:
    """The same direction, within half a turn of zero."""
    return math.remainder(angle_rad, math.tau)


def wrap_all(angles_rad: Floats) -> Floats:
    """`wrap` for an array."""
    return (angles_rad + math.pi) % math.tau - math.pi


def midpoint_direction(heading_rad: float, turn_rad: float) -> tuple[float, float]:
    """The unit vector along which a robot moves when it sets out at this heading and turns steadily."""
    midway_rad = heading_rad + turn_rad / 2
    return math.cos(midway_rad), math.sin(midway_rad)


def midpoint_steps(headings_rad: Floats, distances_m: Floats | Points, turns_rad: Floats | float) -> Points:
    """The displacements of many legs by the midpoint rule, each from the heading at which it sets out."""
    return np.asarray(distances_m * np.exp(1j * (headings_rad + turns_rad / 2)))


def arc_step(heading_rad: float, distance_m: float, turn_rad: float) -> tuple[float, float]:
    """The exact displacement along a circular arc: its chord."""
    half_rad = turn_rad / 2
    chord_m = distance_m * (math.sin(half_rad) / half_rad if half_rad else 1.0)
    cos, sin = midpoint_direction(heading_rad, turn_rad)
    return chord_m * cos, chord_m * sin


def best_turn_rad(source: Points, target: Points) -> float:
    """The rotation about their centroids that takes `source` nearest to `target`, in least squares."""
    product = complex(np.vdot(source - source.mean(), target - target.mean()))
    return math.atan2(product.imag, product.real)


def best_rotation(source: Points, target: Points) -> complex:
    """`best_turn_rad` as a factor."""
    return complex(np.exp(1j * best_turn_rad(source, target)))


def best_similarity(source: Points, target: Points) -> complex:
    """The same with a scale. A source of one point has none to find, and keeps its size."""
    centred = source - source.mean()
    spread = np.vdot(centred, centred).real
    return complex(np.vdot(centred, target) / spread) if spread else 1 + 0j


def align(source: Points, target: Points, scaled: bool = False) -> Points:
    """`source` under the rigid transform, or the similarity if `scaled`, that takes it nearest to `target`."""
    centred = source - source.mean()
    if scaled and (spread := np.vdot(centred, centred).real):
        return np.asarray(target.mean() + centred * np.vdot(centred, target) / spread)
    return np.asarray(target.mean() + centred * best_rotation(source, target))
