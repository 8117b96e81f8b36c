"""A rendered ceiling camera: a tiled floor seen at a slant, a robot with a shadow, and people who hide it."""

import io
from dataclasses import dataclass

import av
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

SIZE = (480, 360)
TO_PIXELS = np.array([[112.0, 14.0, 62.0], [3.0, -92.0, 325.0], [0.01, 0.045, 1.0]])  # from a floor of 3 x 3 m
RED, GREY = (205, 45, 40), (45, 45, 50)
_FINE = 3


def pixels_of(points_m):
    scaled = np.asarray(points_m, float) @ TO_PIXELS[:, :2].T + TO_PIXELS[:, 2]
    return scaled[..., :2] / scaled[..., 2:]


@dataclass(frozen=True)
class Shape:
    """An ellipse on the floor, or a box."""

    x_m: float
    y_m: float
    radii_m: tuple
    colour: tuple
    heading_rad: float = 0.0
    box: bool = False

    def outline(self):
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        unit = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) if self.box else np.exp(1j * angles)
        points = (unit.real * self.radii_m[0] + 1j * unit.imag * self.radii_m[1]) * np.exp(1j * self.heading_rad)
        return pixels_of(np.column_stack([points.real + self.x_m, points.imag + self.y_m]))


def robot(x_m, y_m, heading_rad, marker=RED):
    return [Shape(x_m, y_m, (0.14, 0.12), GREY, heading_rad, box=True), Shape(x_m, y_m, (0.09, 0.09), marker)]


def person(x_m, y_m, time_s, shirt=(50, 80, 150)):
    swing_m = 0.2 * np.sin(7 * time_s)
    arms = [Shape(x_m + side * swing_m, y_m + side * 0.28, (0.16, 0.06), shirt) for side in (-1, 1)]
    return [*arms, Shape(x_m, y_m, (0.22, 0.33), shirt), Shape(x_m, y_m, (0.1, 0.09), (70, 50, 35))]


class Scene:
    def __init__(self, seed=0):
        self._rng = np.random.default_rng(seed)
        rows, columns = np.mgrid[: SIZE[1], : SIZE[0]]
        tiles = 14 * ((rows // 40 + columns // 40) % 2) + 25 * ndimage.gaussian_filter(
            self._rng.normal(size=rows.shape), 2
        )
        floor = (np.array([165, 155, 140]) + tiles[..., None]) * (0.85 + 0.25 * columns / SIZE[0])[..., None]
        floor[200:290, 280:400] = (110, 140, 115)  # a rug
        self._floor = floor.astype(np.float32)
        self._noise = 3 * self._rng.standard_normal((SIZE[1] + 50, SIZE[0], 3), dtype=np.float32)

    def render(self, shapes, light=1.0):
        """Later shapes lie over earlier ones, and each casts a shadow."""
        frame = self._floor.copy()
        for shape in shapes:
            if max(shape.radii_m) > 0.11:
                window, cover = _cover(shape.outline() + np.array([5, 4]))
                frame[window] *= 1 - 0.3 * cover
            window, cover = _cover(shape.outline())
            frame[window] += cover * (np.array(shape.colour, np.float32) - frame[window])
        frame = frame * np.float32(light) + self._noise[self._rng.integers(50) :][: SIZE[1]]
        return frame.clip(0, 255).astype(np.uint8)


def _cover(outline):
    low = np.clip(np.floor(outline.min(axis=0)).astype(int) - 1, 0, np.array(SIZE) - 1)
    high = np.clip(np.ceil(outline.max(axis=0)).astype(int) + 2, low + 1, SIZE)
    fine = Image.new("L", tuple(((high - low) * _FINE).tolist()))
    ImageDraw.Draw(fine).polygon(((outline - low + 0.5) * _FINE).ravel().tolist(), 255)
    return np.s_[low[1] : high[1], low[0] : high[0]], np.asarray(fine.reduce(_FINE), np.float32)[..., None] / 255


def jpeg(frame):
    encoded = io.BytesIO()
    Image.fromarray(frame).save(encoded, "JPEG", quality=80)
    return encoded.getvalue()


def write_video(path, frames, rate_hz):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=rate_hz)
        (stream.width, stream.height), stream.bit_rate = SIZE, 1_500_000
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
