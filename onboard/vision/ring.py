"""Finding the mirror in a picture: it is the place that the most edges circle round."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from onboard.vision.settings import MirrorSettings
from onboard.vision.unwrap import polar_grid

Array = NDArray[np.float64]

ENOUGH_SIDE_PX = 200  # pictures are shrunk towards this before the search
EDGES = 6000
CIRCLING_RAD = 0.12  # how far an edge may point from the centre and still be on a circle
LEAST_CIRCLING = 0.3  # the share of edges that must; by chance it is under 0.1
SECTORS = 12


class Edges(NamedTuple):
    """The strongest edges of a picture, each (K, 2) as column and row."""

    points: Array
    normals: Array

    def only(self, chosen: NDArray[np.bool_] | slice) -> "Edges":
        return Edges(self.points[chosen], self.normals[chosen])

    def circling(self, centres: Array, tolerance_rad: float = CIRCLING_RAD) -> Array:
        """From 1 for an edge on a circle about a centre (..., 2) down to 0, as (..., K)."""
        right, down = self.points[:, 0] - centres[..., :1], self.points[:, 1] - centres[..., 1:]
        across = right * self.normals[:, 1] - down * self.normals[:, 0]
        return np.asarray(np.exp(-0.5 * across**2 / ((right**2 + down**2 + 1) * tolerance_rad**2)))

    def sectors(self, centre: Array) -> NDArray[np.intp]:
        right, down = (self.points - centre).T
        return np.asarray((np.arctan2(down, right) / (2 * np.pi) * SECTORS) // 1 % SECTORS, np.intp)


def find_edges(grey: Array) -> Edges:
    slopes = np.stack([ndimage.gaussian_filter(grey, 1.5, order=order) for order in ((0, 1), (1, 0))], axis=-1)
    strength = np.hypot(slopes[..., 0], slopes[..., 1])
    weakest = max(np.quantile(strength, 1 - min(EDGES / grey.size, 0.2)), 0.1 * strength.max(), 0.3)
    rows, columns = np.nonzero(strength > weakest)
    return Edges(np.column_stack([columns, rows]).astype(float), slopes[rows, columns] / strength[rows, columns, None])


def refine_centre(edges: Edges, centre: Array) -> Array:
    """The point nearest to the edges' normals, by least squares that ignore what is not on a circle."""
    tangents = edges.normals[:, ::-1] * (1, -1)
    offsets = np.sum(tangents * edges.points, axis=1)
    for tolerance_rad in np.geomspace(2 * CIRCLING_RAD, CIRCLING_RAD / 3, 12):
        weighted = tangents.T * edges.circling(centre, tolerance_rad)
        damping = 1e-6 * np.eye(2)  # parallel edges fix only one coordinate
        centre = np.linalg.solve(weighted @ tangents + damping, weighted @ offsets + damping @ centre)
    return centre


def find_centre(edges: Edges) -> Array | None:
    """The column and row of the mirror's centre, or None if the picture holds no circles."""
    if len(edges.points) < 10 * SECTORS:
        return None
    low, high = edges.points.min(axis=0), edges.points.max(axis=0)
    guesses = np.stack(np.meshgrid(*np.linspace(low, high, 25).T), axis=-1).reshape(-1, 2)
    few = edges.only(slice(None, None, len(edges.points) // 1000 + 1))
    centre = refine_centre(edges, guesses[few.circling(guesses).sum(axis=1).argmax()])
    circling = edges.circling(centre)
    by_sector = np.bincount(edges.sectors(centre), circling, SECTORS)
    surrounded = (by_sector > 0.2 * by_sector.mean()).sum() >= 0.65 * SECTORS
    return centre if surrounded and circling.mean() > LEAST_CIRCLING else None


def to_polar(picture: Array, centre: Array, radii: tuple[float, float], rows: int, columns: int) -> Array:
    """A picture on the panorama's kind of grid, with NaN beyond its border."""
    column, row = polar_grid((centre[0], centre[1]), radii, rows, columns)
    return np.asarray(ndimage.map_coordinates(picture, [row, column], order=1, cval=np.nan))


def radial_lines(picture: Array, centre: Array) -> Array:
    """A picture as (radius, angle), where row k is at a radius of k + 0.5 pixels, and 0 lies beyond its border."""
    reach = max(picture.shape) // 2 + 1
    return np.asarray(np.nan_to_num(to_polar(picture, centre, (0, reach), reach, 256)[::-1]))


def band_around(profile: Array, peak: int, level: float) -> tuple[float, float]:
    """The radii between which a profile of `radial_lines` stays above a level, on both sides of its peak."""
    below = np.flatnonzero(profile < level)
    return float(below[below < peak].max(initial=-1) + 1), float(below[below > peak].min(initial=len(profile)))


def guess_mirror(grey: Array, shrink: int, size: tuple[int, int]) -> MirrorSettings | None:
    """The mirror from one frame, decoded at `shrink`: the ring is where the picture varies most round the centre."""
    centre = find_centre(find_edges(grey))
    if centre is None:
        return None
    lines = radial_lines(grey, centre)
    detail = ndimage.uniform_filter1d(np.quantile(np.abs(lines - np.roll(lines, 8, axis=1)), 0.6, axis=1), 5)
    inner, outer = band_around(detail, int(detail.argmax()), 0.5 * detail.max())
    if outer - inner < 0.1 * outer:
        return None
    column, row = ((centre + 0.5) * shrink - 0.5).tolist()
    return MirrorSettings((column, row), (inner * shrink, outer * shrink), size)
