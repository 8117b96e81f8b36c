"""One tile of a map with no bounds: where it lies, and what it held at one moment.

Tile (i, j) answers for the square of TILE_CELLS round (i, j) * TILE_CELLS, its core. Its lattice has a margin too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hostlink.model.estimates import Floats
from onboard.field import store
from onboard.field.lattice import Indices, Lattice
from onboard.field.layout import Tree
from onboard.field.shelf import Parcel, TileShelf
from onboard.field.tuning import BLEND_CELLS, MARGIN_CELLS, SHOWN_CELLS, TILE_CELLS
from onboard.named_arrays import pack, unpack

Key = tuple[int, int]

SIDE = TILE_CELLS + 2 * MARGIN_CELLS + 1  # sites
CORE = slice(MARGIN_CELLS, MARGIN_CELLS + TILE_CELLS)
BLENDED = slice(MARGIN_CELLS - BLEND_CELLS, MARGIN_CELLS + TILE_CELLS + BLEND_CELLS)
FARTHEST_CELLS = 1 << 30  # from the origin; a double still resolves a millionth of a cell there
_MOST_BYTES = 256 << 20  # of one tile, unpacked


def tile_lattice(spacing_m: float) -> Lattice:
    """Of every tile, with its own corner as the origin."""
    return Lattice((0.0, 0.0), spacing_m, SIDE, SIDE)


def first_site(key: Key) -> Indices:
    """The column and row, counted from the map's origin, at which a tile's lattice begins."""
    return np.array(key) * TILE_CELLS - TILE_CELLS // 2 - MARGIN_CELLS


def home_key(x_cells: float, y_cells: float) -> Key:
    return int((x_cells + TILE_CELLS // 2) // TILE_CELLS), int((y_cells + TILE_CELLS // 2) // TILE_CELLS)


def keys_over(cells: Floats) -> list[Key]:
    """Of the tiles whose lattices hold any of these positions (K, 2), in order."""
    ends = [(cells + TILE_CELLS // 2 + side) // TILE_CELLS for side in (-MARGIN_CELLS, MARGIN_CELLS)]
    keys = np.concatenate([x[:, 0] + 1j * y[:, 1] for x in ends for y in ends])
    return [(int(key.real), int(key.imag)) for key in np.unique(keys).tolist()]


class Solution(NamedTuple):
    """A tile's field at its BLENDED sites for each of its H hypotheses, given the channel's mean beta."""

    awake: Indices
    means: Floats  # (H, C, n, n), for a beta of 0
    slopes: Floats  # (H, n, n): on beta
    variances: Floats  # (H, n, n)
    about_mean: Floats  # (H, 1 + C): the core's share of the precision of beta, and of each channel's b
    near: NDArray[np.bool_]  # (n, n): the sites that are within SHOWN_CELLS of a sample


class TileState:
    """A tile as it stood. It never changes, and any thread may read it."""

    def __init__(self, shelf: TileShelf, content: Mapping[str, NDArray] | bytes) -> None:
        self._shelf = shelf
        self._content = shelf.put(content) if isinstance(content, bytes) else content
        self._solved: Parcel | None = None

    def arrays(self) -> Mapping[str, NDArray]:
        content = self._content
        return unpacked(content.read()) if isinstance(content, Parcel) else content

    def packed(self) -> bytes:
        content = self._content
        return content.read() if isinstance(content, Parcel) else pack(content)

    def shelve(self) -> None:
        if not isinstance(self._content, Parcel):
            self._content = self._shelf.put(pack(self._content))

    def solution(self, key: Key, tree: Tree, spacing_m: float, prior_precision: float) -> Solution:
        """Slow the first time."""
        if self._solved:
            return Solution(**unpacked(self._solved.read()))
        solution = _solve(self.arrays(), key, tree, spacing_m, prior_precision)
        self._solved = self._shelf.put(pack(solution._asdict()))
        return solution


def unpacked(data: bytes) -> dict[str, NDArray]:
    return unpack(data, _MOST_BYTES)


def _solve(arrays: Mapping[str, NDArray], key: Key, tree: Tree, spacing_m: float, prior_precision: float) -> Solution:
    cells = arrays["footprints_m"][:, :2] / spacing_m - first_site(key)
    empty = np.ones((SIDE, SIDE), bool)
    empty[tuple(np.clip(np.rint(cells), 0, SIDE - 1).astype(int).T[::-1])] = False
    near = (ndimage.distance_transform_edt(empty) <= SHOWN_CELLS) & (len(cells) > 0)
    # The margin's samples tell of the mean in a neighbour too, and must count once.
    share = np.count_nonzero(((cells >= CORE.start) & (cells < CORE.stop)).all(axis=1)) / max(len(cells), 1)
    count, extras, border = arrays["corner"].shape
    layers, about_mean = (
        np.zeros((count, 2 + extras - border, SIDE * SIDE), np.float32),
        np.zeros((count, 1 + extras - border)),
    )
    for h in range(count):
        variance, solved, corner = store.solve(tree, np.array(arrays["entries"][h]), np.array(arrays["corner"][h]))
        layers[h, 0], layers[h, 2:] = variance, solved[:, border:].T
        if border:
            layers[h, 1], about_mean[h] = 1 - solved[:, 0], share * corner[:, 0]
            about_mean[h, 0] = max(about_mean[h, 0] - share * prior_precision, 0.0)
    layers = layers.reshape(count, -1, SIDE, SIDE)[:, :, BLENDED, BLENDED]
    return Solution(arrays["awake"], layers[:, 2:], layers[:, 1], layers[:, 0], about_mean, near[BLENDED, BLENDED])
