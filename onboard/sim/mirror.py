"""A camera looking up at a convex mirror: the room as a ring, part of it hidden by the robot's body and a strut."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFilter

from onboard.sim.room import Room

BEARINGS = 720
ELEVATIONS = 48


@dataclass(frozen=True)
class MirrorSpec:
    """The room fills the ring between `radii`: the floor inside, the walls outside.

    A bearing is measured from straight ahead towards the robot's left. In the image, straight ahead is towards
    higher columns and left is towards lower rows (anticlockwise), or higher rows if `flipped`.
    """

    size: tuple[int, int] = (320, 240)  # columns, rows
    centre: tuple[float, float] = (157.0, 122.0)
    radii: tuple[float, float] = (44.0, 96.0)
    flipped: bool = False
    height_m: float = 0.35
    elevations_rad: tuple[float, float] = (-0.65, 0.35)
    body_rad: tuple[float, float] | None = (np.pi, 1.3)  # the bearing of its middle, and its width
    strut_rad: tuple[float, float] | None = (0.8, 0.14)
    pixel_noise: float = 2.0
    flicker: float = 0.02  # the standard deviation of a frame's gain
    quality: int = 80


class MirrorCamera:
    """Renders a room from a pose."""

    def __init__(self, room: Room, spec: MirrorSpec):
        self._room, self._spec = room, spec
        inner, outer = spec.radii
        rows, columns = np.mgrid[: spec.size[1], : spec.size[0]]
        right, up = columns - spec.centre[0], spec.centre[1] - rows
        radius = np.hypot(right, up)
        bearing_rad = np.arctan2(-up if spec.flipped else up, right)
        outward = (radius - inner) / (outer - inner)
        ring = (outward >= 0) & (outward <= 1)

        lens = 14 + 8 * np.cos(radius * 0.7) * radius / inner
        housing = 70 * np.exp(-np.maximum(radius - outer, 0) / 30) * (1 + 0.3 * np.cos(bearing_rad - 1))
        self._backdrop = np.repeat(np.where(radius < inner, lens, housing)[..., None], 3, axis=2).astype(np.float32)
        self._backdrop[(radius > outer) & (radius < outer + 7)] = (165, 145, 150)  # the mirror's rim
        body, strut = (ring & _sector(bearing_rad, part) for part in (spec.body_rad, spec.strut_rad))
        self._backdrop[body] = np.where(outward[body, None] < 0.5, (70, 150, 130), (235, 238, 232))
        self._backdrop[strut] = (150, 150, 160)

        self.sees_room: NDArray[np.bool_] = ring & ~body & ~strut
        column = np.round(bearing_rad[self.sees_room] / (2 * np.pi) * BEARINGS).astype(int) % BEARINGS
        self._ray_of_pixel = np.round(outward[self.sees_room] * (ELEVATIONS - 1)).astype(int) * BEARINGS + column
        self._pixels = np.flatnonzero(self.sees_room)
        self._bearings_rad = np.arange(BEARINGS) * (2 * np.pi / BEARINGS)
        self._elevations_rad = np.linspace(*spec.elevations_rad, ELEVATIONS)

    def render(self, x_m: float, y_m: float, heading_rad: float, rng: np.random.Generator) -> NDArray[np.uint8]:
        """The frame as RGB (rows, columns, 3)."""
        spec = self._spec
        view = self._room.look((x_m, y_m, spec.height_m), self._bearings_rad + heading_rad, self._elevations_rad)
        frame = self._backdrop.copy()
        frame.reshape(-1, 3)[self._pixels] = np.take(view.reshape(-1, 3), self._ray_of_pixel, axis=0)
        frame *= 1 + spec.flicker * rng.standard_normal()
        frame += spec.pixel_noise * rng.standard_normal((*frame.shape[:2], 1), dtype=np.float32)
        sharp = Image.fromarray(np.clip(frame, 0, 255).astype(np.uint8))
        return np.asarray(sharp.filter(ImageFilter.BoxBlur(0.5)))

    def jpeg(self, x_m: float, y_m: float, heading_rad: float, rng: np.random.Generator) -> bytes:
        encoded = io.BytesIO()
        Image.fromarray(self.render(x_m, y_m, heading_rad, rng)).save(encoded, "JPEG", quality=self._spec.quality)
        return encoded.getvalue()


def _sector(bearing_rad: NDArray[np.float64], part_rad: tuple[float, float] | None) -> NDArray[np.bool_]:
    if part_rad is None:
        return np.zeros(bearing_rad.shape, dtype=bool)
    return np.asarray(np.cos(bearing_rad - part_rad[0]) > np.cos(part_rad[1] / 2))
