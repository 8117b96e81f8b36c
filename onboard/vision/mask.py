"""What moves with the robot (its body, the mirror's strut): filling it in, and learning where it is."""

import numpy as np
from numpy.typing import NDArray

from onboard.vision.settings import MaskSettings, MirrorSettings
from onboard.vision.unwrap import COLUMNS, ROWS, row_radii

Cells = NDArray[np.float64]
Mask = NDArray[np.bool_]

MOST_OF_ROW = 0.6  # a row hidden by more than this cannot be bridged
FIRST_VIEWS = 8  # different views before a mask is used
LAST_VIEWS = 64  # and after which it no longer changes
STILL = 0.3  # a cell that changes less than this share of its row's change moves with the robot
NEW_VIEW_CHANGE = 0.5  # of the ring's contrast, in at least
NEW_VIEW_COLUMNS = 0.4  # this share of the columns, which is more than a passer-by covers


def configured_mask(mirror: MirrorSettings) -> Mask:
    """`[mirror.mask]` on the panorama's cells."""
    if mirror.mask is None:
        return np.zeros((ROWS, COLUMNS), bool)
    marks = np.array([[mark == "#" for mark in row] for row in mirror.mask.rows])
    inner, outer = mirror.mask.radii
    depth = (outer - row_radii(mirror.mask.radii if mirror.unwrapped else mirror.radii, ROWS)) / (outer - inner)
    rows = (depth * len(marks)).astype(int).clip(0, len(marks) - 1)
    columns = ((np.arange(COLUMNS) + 0.5) / COLUMNS * marks.shape[1]).astype(int)
    return np.asarray(marks[np.ix_(rows, columns)])


def mask_settings(mask: Mask, radii: tuple[float, float]) -> MaskSettings:
    """The inverse of `configured_mask`."""
    return MaskSettings(radii, ["".join("#" if hidden else "." for hidden in row) for row in mask])


class Filler:
    """Bridges hidden cells along their row, as an estimate of the room behind them.

    Features therefore mean the same with any mask or none: a better mask only takes noise away.
    """

    def __init__(self, mask: Mask) -> None:
        self._dead_rows = np.flatnonzero(mask.mean(axis=1) > MOST_OF_ROW)
        bridged = mask.copy()
        bridged[self._dead_rows] = False
        columns = np.arange(3 * COLUMNS)  # three laps, so that a gap may wrap round
        seen = ~np.tile(bridged, 3)
        before = np.maximum.accumulate(np.where(seen, columns, 0), axis=1)[:, COLUMNS:-COLUMNS][bridged]
        after = np.minimum.accumulate(np.where(seen, columns, columns[-1])[:, ::-1], axis=1)[:, ::-1]
        after = after[:, COLUMNS:-COLUMNS][bridged]
        row, column = np.nonzero(bridged)
        self._hidden = row * COLUMNS + column
        self._before = row * COLUMNS + before % COLUMNS
        self._after = row * COLUMNS + after % COLUMNS
        self._share = (column + COLUMNS - before) / (after - before)

    def fill(self, cells: Cells) -> Cells:
        flat = cells.flatten()
        start = flat[self._before]
        flat[self._hidden] = start + self._share * (flat[self._after] - start)
        filled = flat.reshape(cells.shape)
        if self._dead_rows.size:
            filled[self._dead_rows] = filled[self._dead_rows].mean(axis=1, keepdims=True)
        return filled


def still_cells(change: Cells) -> Mask:
    """Cells that change far less between views than the rest of their row, and the blurred edge beside them."""
    usual = np.quantile(change, 0.75, axis=1, keepdims=True)
    still = (change < STILL * usual) | (usual < STILL * usual.max())
    return np.asarray(still | np.roll(still, 1, axis=1) | np.roll(still, -1, axis=1))


class MaskLearner:
    """Learns the mask from the first different views, in fixed memory, and then holds it.

    A parked robot sees one view, so it learns nothing; a quarter turn is enough to begin.
    """

    def __init__(self) -> None:
        self.views = 0
        self.last_view = np.zeros((ROWS, COLUMNS))
        self.squared_change = np.zeros((ROWS, COLUMNS))

    def add(self, cells: Cells) -> bool:
        """Whether this frame may have changed the mask."""
        if self.views >= LAST_VIEWS:
            return False
        view = cells / cells.mean()
        if self.views:
            change = np.abs(view - self.last_view)
            contrast = np.abs(view - view.mean(axis=1, keepdims=True)).mean()
            if (change.mean(axis=0) > NEW_VIEW_CHANGE * contrast).mean() < NEW_VIEW_COLUMNS:
                return False
            self.squared_change += change**2
        self.last_view = view
        self.views += 1
        return self.views >= FIRST_VIEWS

    def mask(self) -> Mask:
        if self.views < FIRST_VIEWS:
            return np.zeros((ROWS, COLUMNS), bool)
        return still_cells(np.sqrt(self.squared_change))
