"""A seeded room: smooth scalar fields over its floor, and painted walls and pillars around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hostlink.model.estimates import Floats

Colours = NDArray[np.float32]

WAVES = 400
SMOOTHNESS = 2.5  # the Matérn order: smoother than the estimator's prior, so the prior is not handed the truth
WALL_MARGIN_M = 0.7
WALL_HEIGHT_M = 2.4
PILLAR_RADIUS_M = 0.14
TEXEL_M = 0.02
CEILING = (225.0, 225.0, 215.0)


@dataclass(frozen=True)
class FieldSpec:
    """One channel of the room, in its own units. `noise` is the sensor's standard deviation."""

    name: str
    mean: float
    sigma: float
    length_m: float
    noise: float
    unit: str = ""

    def with_unit(self) -> "FieldSpec":
        """Named as its channel is when a board prints the unit too."""
        return replace(self, name=f"{self.name} ({self.unit})")


FIELDS = (
    FieldSpec("temp", 21.0, 1.5, 0.9, 0.08, "°C"),
    FieldSpec("mag", 48.0, 6.0, 0.5, 0.3, "µT"),
    FieldSpec("light", 400.0, 80.0, 0.6, 5.0, "lx"),
)
# Along x and y.
MAGNETOMETER = (FieldSpec("bx", 18.0, 6.0, 0.6, 0.3, "µT"), FieldSpec("by", -7.0, 6.0, 0.6, 0.3, "µT"))


class Room:
    """The floor that can be driven is [0, width] x [0, depth]; the walls stand a margin beyond it."""

    def __init__(self, seed: int, size_m: tuple[float, float] = (3.0, 3.0), fields: Sequence[FieldSpec] = FIELDS):
        self.size_m = size_m
        self.fields = tuple(fields)
        self._waves = {
            spec.name: (spec, *_draw_waves(np.random.default_rng([seed, 1, index]), spec.length_m))
            for index, spec in enumerate(self.fields)
        }
        rng = np.random.default_rng([seed, 2])
        self._span_m = np.array(size_m) + 2 * WALL_MARGIN_M
        self._texel_m = max(TEXEL_M, float(self._span_m.max()) / 500)
        self._walls = _paint_walls(rng, 2 * float(self._span_m.sum()), self._texel_m)
        self._floor = _paint_floor(rng, self._span_m, self._texel_m)
        gap_m, (width_m, depth_m) = WALL_MARGIN_M / 2, size_m
        along = rng.uniform(0.15, 0.85, 3)
        self._pillars_m = np.array(
            [[along[0] * width_m, -gap_m], [width_m + gap_m, along[1] * depth_m], [-gap_m, along[2] * depth_m]]
        )
        self._pillar_colours = rng.uniform(30, 230, (3, 3)).astype(np.float32)

    def field(self, name: str, points_m: ArrayLike) -> Floats:
        """The noise-free value of a channel at points (..., 2)."""
        spec, wave_vectors, phases = self._waves[name]
        waves = np.cos(np.asarray(points_m, dtype=float) @ wave_vectors.T + phases)
        return np.asarray(spec.mean + spec.sigma * np.sqrt(2 / WAVES) * waves.sum(axis=-1))

    def look(self, eye_m: tuple[float, float, float], bearings_rad: Floats, elevations_rad: Floats) -> Colours:
        """What rays from `eye_m` (x, y, height) hit, as RGB (elevation, bearing, 3). Bearings are the room's own."""
        rays = np.stack([np.cos(bearings_rad), np.sin(bearings_rad)], axis=1)
        eye = np.clip(np.array(eye_m[:2]) + WALL_MARGIN_M, 0.01, self._span_m - 0.01)  # from the walls' corner
        range_m, around_m = self._hit_walls(eye, rays)
        pillar = np.full(len(rays), -1)
        for index, centre in enumerate(self._pillars_m + WALL_MARGIN_M - eye):
            nearest_m = rays @ centre
            half_chord_m2 = PILLAR_RADIUS_M**2 - (centre @ centre - nearest_m**2)
            hit_m = nearest_m - np.sqrt(np.maximum(half_chord_m2, 0))
            hidden = (half_chord_m2 > 0) & (hit_m > 0) & (hit_m < range_m)
            range_m[hidden], pillar[hidden] = hit_m[hidden], index

        slopes = np.tan(elevations_rad)[:, None]
        height_m = eye_m[2] + slopes * range_m
        view = self._texels(self._walls, height_m, around_m[None, :])
        view[:, pillar >= 0] = self._pillar_colours[pillar[pillar >= 0]]
        view[height_m > WALL_HEIGHT_M] = CEILING
        rows, columns = np.nonzero(height_m < 0)
        on_floor_m = eye + rays[columns] * (-eye_m[2] / slopes[rows])
        view[rows, columns] = self._texels(self._floor, on_floor_m[:, 1], on_floor_m[:, 0])
        return view

    def _hit_walls(self, eye: Floats, rays: Floats) -> tuple[Floats, Floats]:
        """Each ray's range to the walls, and how far round the perimeter it lands."""
        width_m, depth_m = self._span_m
        ranges_m = np.where(rays > 0, self._span_m - eye, eye) / np.maximum(np.abs(rays), 1e-12)
        range_m = ranges_m.min(axis=1)
        x_m, y_m = (eye + rays * range_m[:, None]).T
        south_or_east = np.where(ranges_m[:, 0] < ranges_m[:, 1], rays[:, 0] > 0, rays[:, 1] < 0)
        return range_m, np.where(south_or_east, x_m + y_m, 2 * (width_m + depth_m) - x_m - y_m)

    def _texels(self, texture: Colours, row_m: Floats, column_m: Floats) -> Colours:
        rows = np.clip((row_m / self._texel_m).astype(int), 0, texture.shape[0] - 1)
        columns = np.clip((column_m / self._texel_m).astype(int), 0, texture.shape[1] - 1)
        return np.asarray(np.take(texture.reshape(-1, 3), rows * texture.shape[1] + columns, axis=0))


def _draw_waves(rng: np.random.Generator, length_m: float) -> tuple[Floats, Floats]:
    """Random Fourier features: a Matérn field's spectrum is a Student-t."""
    stretch = np.sqrt(2 * SMOOTHNESS / rng.chisquare(2 * SMOOTHNESS, (WAVES, 1)))
    return rng.standard_normal((WAVES, 2)) * stretch / length_m, rng.uniform(0, 2 * np.pi, WAVES)


def _paint_walls(rng: np.random.Generator, perimeter_m: float, texel_m: float) -> Colours:
    """Panels of paint with furniture in front of them, as (height, around, 3)."""
    rows, columns = round(WALL_HEIGHT_M / texel_m) + 1, round(perimeter_m / texel_m)
    texture = np.empty((rows, columns, 3), dtype=np.float32)
    left = 0
    while left < columns:
        texture[:, left:] = rng.uniform(70, 220) + rng.uniform(-35, 35, 3)
        left += max(1, round(rng.uniform(0.8, 2.2) / texel_m))
    for _ in range(round(1.3 * perimeter_m)):
        left, bottom = int(rng.integers(columns)), round(max(0.0, rng.uniform(-0.6, 0.9)) / texel_m)
        width, height = (round(rng.uniform(low, high) / texel_m) for low, high in ((0.15, 0.7), (0.3, 1.1)))
        texture[bottom : bottom + height, left : left + width] = rng.uniform(10, 245, 3)
    return texture


def _paint_floor(rng: np.random.Generator, span_m: Floats, texel_m: float) -> Colours:
    """A wooden floor with rugs, the first of them red, as (y, x, 3)."""
    columns, rows = np.round(span_m / texel_m).astype(int)
    texture = np.full((rows, columns, 3), (140.0, 120.0, 100.0), dtype=np.float32)
    y_m, x_m = np.mgrid[:rows, :columns] * texel_m
    for colour in ((200, 40, 35), (50, 90, 160), (200, 195, 170), (60, 65, 60)):
        centre_m = rng.uniform(0.2, 0.8, 2) * span_m
        texture[np.hypot(x_m - centre_m[0], y_m - centre_m[1]) < rng.uniform(0.08, 0.13) * span_m.min()] = colour
    return texture
