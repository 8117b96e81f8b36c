"""A spacing for a drive whose config gives none, from the size of its track."""

import math

import numpy as np

from hostlink.model.estimates import Floats

USUAL_SPACING_M = 0.25
_MOST_SITES = 8000  # of the rectangle round the track
_LEAST_MARGIN_M, _MARGIN = 1.0, 0.15  # of the track's extent, for the corrections that the map will make
_MOST_ROWS = 4000


class Thinned:
    """Evenly spaced rows of a stream of any length."""

    def __init__(self) -> None:
        self.rows: list[tuple[float, ...]] = []
        self._seen, self._stride = 0, 1

    def add(self, row: tuple[float, ...]) -> None:
        if self._seen % self._stride == 0:
            self.rows.append(row)
            if len(self.rows) > _MOST_ROWS:
                self.rows, self._stride = self.rows[::2], 2 * self._stride
        self._seen += 1


def spacing_for(points_m: Floats) -> float:
    """A longer drive is taken to be after a field of a larger scale."""
    size_m = np.ptp(points_m, axis=0)
    size_m += 2 * max(_LEAST_MARGIN_M, _MARGIN * float(size_m.max()))
    doublings = math.ceil(math.log2(math.sqrt(np.prod(size_m) / _MOST_SITES) / USUAL_SPACING_M))
    return USUAL_SPACING_M * 2.0 ** max(doublings, 0)
