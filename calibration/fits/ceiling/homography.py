"""The projective map from a camera's pixels to a flat floor."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from hostlink.model.estimates import Floats

LEAST_SPREAD = 0.02  # of the design's singular values: below it the points lie nearly on a line
MARKING_SD_PX = 1.0  # assumed when there are too few points to measure it


class Degenerate(ValueError):
    """The points do not determine the map."""


def to_floor(homography: Floats, pixels: Floats) -> Floats:
    """Pixels (..., 2) in metres."""
    scaled = pixels @ homography[:, :2].T + homography[:, 2]
    return np.asarray(scaled[..., :2] / scaled[..., 2:])


def metres_per_pixel(homography: Floats, pixel: Floats) -> float:
    """The map's scale at one pixel."""
    steps = to_floor(homography, pixel + np.eye(2)) - to_floor(homography, pixel)
    return float(np.sqrt(abs(np.linalg.det(steps))))


@dataclass(frozen=True)
class FloorMap:
    """A fitted map, and the same map moved by one standard deviation along each independent direction of its error."""

    homography: Floats
    variations: Floats  # (directions, 3, 3)

    def sd(self, pixels: Floats) -> Floats:
        """Of each coordinate on the floor, as (..., 2)."""
        centre = to_floor(self.homography, pixels)
        return np.asarray(np.sqrt(sum((to_floor(each, pixels) - centre) ** 2 for each in self.variations)))

    def scale_sd(self, pixel: Floats) -> float:
        scale = metres_per_pixel(self.homography, pixel)
        return float(np.linalg.norm([metres_per_pixel(each, pixel) - scale for each in self.variations]))


def fit_homography(pixels: Floats, floor_m: Floats, independent: int | None = None) -> FloorMap:
    """The direct linear transform, then least squares on the floor (Hartley and Zisserman, algorithm 4.2).

    `independent` is how many of the points have errors of their own, where those of a track run together.
    """
    from_pixels, from_floor = _normaliser(pixels), _normaliser(floor_m)
    source, target = to_floor(from_pixels, pixels), to_floor(from_floor, floor_m)
    for points in (source, target):
        spread = np.linalg.svd(_design(points, points), compute_uv=False)
        if spread[7] < LEAST_SPREAD * spread[0]:
            raise Degenerate("they lie nearly on one line")
    start = np.linalg.lstsq(_design(source, target), target.ravel(), rcond=None)[0]

    def matrix(entries: Floats) -> Floats:
        return np.append(entries, 1.0).reshape(3, 3)

    fit = least_squares(lambda entries: (to_floor(matrix(entries), source) - target).ravel(), start, method="lm")
    if (source @ fit.x[6:] + 1 <= 0).any():
        raise Degenerate("no camera could see them in this order; two may be swapped")
    spare = target.size - 8
    assumed = MARKING_SD_PX * from_pixels[0, 0] * metres_per_pixel(matrix(fit.x), np.zeros(2))
    variance = (2 * fit.cost + 2 * assumed**2) / (spare + 2) * len(pixels) / (independent or len(pixels))
    _, strengths, directions = np.linalg.svd(fit.jac, full_matrices=False)
    moved = fit.x + directions * np.sqrt(variance) / strengths[:, None]
    best, *variations = (np.linalg.solve(from_floor, matrix(entries) @ from_pixels) for entries in (fit.x, *moved))
    return FloorMap(np.asarray(best, float), np.array(variations))


def _normaliser(points: Floats) -> Floats:
    centre = points.mean(axis=0)
    spread = np.sqrt(points.var(axis=0).mean())
    if spread < 1e-9:
        raise Degenerate("they are all at one place")
    return np.array([[1, 0, -centre[0]], [0, 1, -centre[1]], [0, 0, spread]]) / spread


def _design(source: Floats, target: Floats) -> Floats:
    """The equations that are linear in the map's first eight entries, two for each point."""
    design = np.zeros((len(source), 2, 8))
    design[:, 0, :3] = design[:, 1, 3:6] = np.column_stack([source, np.ones(len(source))])
    design[:, :, 6:] = -target[:, :, None] * source[:, None, :]
    return design.reshape(-1, 8)
