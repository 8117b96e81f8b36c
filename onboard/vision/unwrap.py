"""Unwrapping the mirror's ring into a panorama, by a table made once for each size of frame.

Row 0 is the outer radius. Column 0 lies to the right of the centre, and columns go counter-clockwise in the picture.
"""

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from onboard.vision.decode import BadFrame, shrink_for
from onboard.vision.settings import MirrorSettings

ROWS, COLUMNS = 16, 128  # the cells that features are made from
ROW_SAMPLES, COLUMN_SAMPLES = 2, 3  # panorama pixels in a cell
ENOUGH_RADIUS_PX = 56  # a ring this large has a pixel for each column of the panorama
PANORAMA_ASPECT = 3  # a frame this many times as wide as it is high is taken for a panorama
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_CELL_WEIGHTS = np.tile(LUMA, COLUMN_SAMPLES) / np.float32(ROW_SAMPLES * COLUMN_SAMPLES)


def row_radii(radii: tuple[float, float], rows: int) -> NDArray[np.float64]:
    """The radius at the middle of each row."""
    inner, outer = radii
    return outer - (np.arange(rows) + 0.5) / rows * (outer - inner)


def polar_grid(
    centre: tuple[float, float], radii: tuple[float, float], rows: int, columns: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The picture's column and row at the middle of each cell of a polar grid, both (rows, columns)."""
    radius = row_radii(radii, rows)[:, None]
    angle = (np.arange(columns) + 0.5) * (2 * np.pi / columns)
    return centre[0] + radius * np.cos(angle), centre[1] - radius * np.sin(angle)


class Unwrapper:
    """The table for frames of one size (width, height)."""

    def __init__(self, mirror: MirrorSettings, size: tuple[int, int]) -> None:
        width, height = self.size = size
        scale = width / mirror.size[0] if mirror.size else 1.0
        if mirror.size and abs(mirror.size[1] * scale - height) > 0.01 * height:
            raise BadFrame(f"{width} x {height} pixels, not the shape of [mirror] size {list(mirror.size)}")
        column, row = polar_grid(mirror.centre, mirror.radii, ROWS * ROW_SAMPLES, COLUMNS * COLUMN_SAMPLES)
        column, row = (column + 0.5) * scale, (row + 0.5) * scale  # from the picture's corner
        outside = (column < 0) | (column >= width) | (row < 0) | (row >= height)
        if outside.mean() > 0.4:
            raise BadFrame(f"the ring of [mirror] centre and radii lies outside a frame of {width} x {height} pixels")
        self.outside = outside.reshape(ROWS, ROW_SAMPLES, COLUMNS, COLUMN_SAMPLES).any(axis=(1, 3))
        self.shrink = shrink_for(mirror.radii[1] * scale, ENOUGH_RADIUS_PX)
        column, row = column.clip(0, width - 1) // self.shrink, row.clip(0, height - 1) // self.shrink
        left, top, right, bottom = int(column.min()), int(row.min()), int(column.max()) + 1, int(row.max()) + 1
        self.box = left, top, right, bottom  # Only what holds the ring is copied out of the decoder.
        self._table = ((row - top) * (right - left) + column - left).astype(np.intp)

    def unwrap(self, pixels: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """The panorama (rows, columns, 3) from `self.box` of a frame decoded at `self.shrink`."""
        return pixels.reshape(-1, 3).take(self._table, axis=0)


class Resampler:
    """Does for frames that are panoramas already what an `Unwrapper` does for a mirror's."""

    box = None

    def __init__(self, size: tuple[int, int]) -> None:
        self.size, self.outside = size, np.zeros((ROWS, COLUMNS), bool)
        self.shrink = min(shrink_for(size[0], COLUMNS * COLUMN_SAMPLES), shrink_for(size[1], ROWS * ROW_SAMPLES))

    def unwrap(self, pixels: NDArray[np.uint8]) -> NDArray[np.uint8]:
        size = COLUMNS * COLUMN_SAMPLES, ROWS * ROW_SAMPLES
        return np.asarray(Image.fromarray(pixels).resize(size, Image.Resampling.BILINEAR))


def is_panorama(size: tuple[int, int]) -> bool:
    return size[0] >= PANORAMA_ASPECT * size[1]


def make_unwrapper(mirror: MirrorSettings, size: tuple[int, int]) -> Unwrapper | Resampler:
    """A wide frame that does not hold the mirror's ring is a panorama too."""
    try:
        return Resampler(size) if mirror.unwrapped else Unwrapper(mirror, size)
    except BadFrame:
        if is_panorama(size):
            return Resampler(size)
        raise


def grey_cells(panorama: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Each cell's mean brightness, (ROWS, COLUMNS)."""
    lines = panorama.reshape(-1, 3 * COLUMN_SAMPLES).astype(np.float32) @ _CELL_WEIGHTS
    return np.asarray(lines.reshape(ROWS, ROW_SAMPLES, COLUMNS).sum(axis=1), np.float64)


def red_cells(panorama: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Each cell's mean red component, (ROWS, COLUMNS)."""
    return np.asarray(panorama[..., 0].reshape(ROWS, ROW_SAMPLES, COLUMNS, COLUMN_SAMPLES).mean(axis=(1, 3)))
