"""One tile of a map with no bounds: where it lies, and what it held at one moment.

Tile (i, j) answers for the square of TILE_CELLS round (i, j) * TILE_CELLS, its core. Its lattice has a margin too.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.solver.frozen import Frozen
from onboard.field.tiles.shelf import StoredBytes, TileShelf
from onboard.runtime.named_arrays import pack, unpack

Key = tuple[int, int]

# Saved maps hold arrays of these first two sizes.
TILE_CELLS = 32  # The side of the core.
MARGIN_CELLS = 10  # A tile also takes the samples this far round its core, so that it agrees with its neighbours.
BLEND_CELLS = 4  # One tile gives way to the next over this much on each side of a core's edge.
SHOWN_CELLS = 8  # A site is mapped if it is this near to a sample.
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


def keys_at(x_cells: float, y_cells: float) -> list[Key]:
    """As `keys_over`, for one position."""
    (left, bottom), (right, top) = (home_key(x_cells + side, y_cells + side) for side in (-MARGIN_CELLS, MARGIN_CELLS))
    return [(column, row) for column in range(left, right + 1) for row in range(bottom, top + 1)]


def in_core(cells: Floats) -> NDArray[np.bool_]:
    """Of positions (K, 2) from a tile's corner."""
    return np.asarray(((cells >= CORE.start) & (cells < CORE.stop)).all(axis=1))


class TileState:
    """A tile as it stood. It never changes, and any thread may read it."""

    def __init__(
        self, shelf: TileShelf, content: Mapping[str, NDArray | Frozen] | bytes, active: list[int], samples: Floats
    ) -> None:
        self._shelf, self.active, self.samples = shelf, active, samples  # see `SampleTable.samples`
        self._content = shelf.put(content) if isinstance(content, bytes) else content
        self._solved: tuple[int | None, StoredBytes] | None = None

    def arrays(self) -> Mapping[str, NDArray]:
        content = self._content
        if isinstance(content, StoredBytes):
            return unpacked(content.read())
        return {name: array.read() if isinstance(array, Frozen) else array for name, array in content.items()}

    def packed(self) -> NDArray[np.uint8]:
        content = self._content
        return np.frombuffer(content.read() if isinstance(content, StoredBytes) else pack(self.arrays()), np.uint8)

    def shelve(self) -> None:
        if not isinstance(self._content, StoredBytes):
            self._content = self._shelf.put(pack(self.arrays()))

    def solved(self, context: int | None, solve: Callable[[], Mapping[str, NDArray]]) -> Mapping[str, NDArray]:
        """What `solve` gives, which is kept for as long as the number for its `context` stays the same."""
        if (kept := self._solved) and kept[0] == context:
            return unpacked(kept[1].read())
        arrays = solve()
        self._solved = context, self._shelf.put(pack(arrays))
        return arrays

    def last_solved(self) -> tuple[int | None, Mapping[str, NDArray]] | None:
        kept = self._solved
        return kept and (kept[0], unpacked(kept[1].read()))


def unpacked(data: bytes) -> dict[str, NDArray]:
    return unpack(data, _MOST_BYTES)
