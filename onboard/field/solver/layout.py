"""The shapes of a map's arrays, which depend on the lattice and never on the data.

The lattice is halved again and again into a tree of boxes (nested dissection). Node 1 is the whole lattice, and node
i has the children 2i and 2i + 1. An entry of the precision belongs to the leaf that holds its *anchor*, the low corner
of the box round its two sites. A site is eliminated at its *home*, the lowest node above all the entries it is in.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hostlink.model.errors import InputError
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.settings import TrendSettings

DEFAULT_REACH = 3
WINDOW_ROOM = 14  # cells that a sample's sites can travel inside a window
BATCH_ROOM = 8  # the same where samples come in batches: the window is placed to fit them, so a small one is quicker
SMALL_SITES = 4000  # up to this many sites; beyond, the moves cost more than a small window saves
KNOTS = 6  # past values of the trend's coefficients that are kept
CELL_PAIRS = 10  # distinct covariances among a cell's four corners
_LEAF_SITES = 80
_CACHED_SITES = 600  # smaller boxes are quicker to eliminate again than their results are worth in memory


class Sizing(NamedTuple):
    """How a lattice's memory is spent. The first two change only the speed."""

    room: int = WINDOW_ROOM
    caches: int | None = None  # How many hypotheses cache their eliminations; by default all.
    most_active: int | None = None  # How many hypotheses there is room for; by default all.


USUAL_SIZING = Sizing()


class Tree(NamedTuple):
    """What the kernels need to know of the lattice and its dissection."""

    nx: int
    ny: int
    torus: bool
    reach: int
    pairs: Indices  # (entries, 4): the two sites of each of an anchor's entries, as dx, dy, dx, dy from it
    boxes: Indices  # (nodes, 4): first column, first row, and one past the last of each
    leaf: Indices  # (sites,)
    fronts: Indices  # (nodes,): the most rows that a node's dense matrix can have when no window is kept
    own: Indices  # (nodes,): how many sites a node eliminates when every entry is in use
    cache_values: Indices  # (nodes + 1,): where a node's cached result starts; it has none if the next starts there too
    cache_sites: Indices  # (nodes + 1,): the same for its list of sites


def border_size(learn_mean: bool, trend: TrendSettings | None) -> int:
    """How many variables every site depends on: the mean, then each knot's coefficients."""
    return int(learn_mean) + (KNOTS * len(trend.centres) if trend else 0)


def window_shape(lattice: Lattice, reach: int | None, room: int = WINDOW_ROOM) -> tuple[int, int]:
    """Columns and rows of the dense window. With no limit on reach it is the whole lattice."""
    if reach is None:
        return lattice.nx, lattice.ny
    return min(lattice.nx, reach + 1 + room), min(lattice.ny, reach + 1 + room)


@lru_cache(maxsize=8)
def dissect(lattice: Lattice, reach: int, extras: int) -> Tree:
    """The tree for couplings of up to `reach` cells, with `extras` dense rows below each node's sites."""
    if lattice.torus and min(lattice.nx, lattice.ny) <= 2 * reach:
        raise InputError(f"area: a torus needs over {2 * reach} sites a side, not {lattice.nx} x {lattice.ny}")
    depth = max(round(math.log2(lattice.size / _LEAF_SITES)), 0)
    boxes = _halve(lattice, depth)
    leaves = np.arange(1 << depth, len(boxes))
    leaf = np.empty((lattice.ny, lattice.nx), np.int64)
    for node, (x0, y0, x1, y1) in zip(leaves, boxes[leaves], strict=True):
        leaf[y0:y1, x0:x1] = node

    touched_x, inside_x = _extent(boxes[:, 0], boxes[:, 2], lattice.nx, reach, lattice.torus)
    touched_y, inside_y = _extent(boxes[:, 1], boxes[:, 3], lattice.ny, reach, lattice.torus)
    touched, inside = touched_x * touched_y, inside_x * inside_y
    own = inside.copy()
    own[1 : 1 << depth] -= inside[2::2] + inside[3::2]
    fronts = touched - inside + own + extras

    lowest_cached = max(round(math.log2(lattice.size / _CACHED_SITES)), min(depth, 4))
    cached = np.zeros(len(boxes), bool)
    for level in range(lowest_cached, 0, -2):
        cached[1 << level : 2 << level] = True
    rows = cached * (touched - inside + extras)
    starts = [np.concatenate([[0], np.cumsum(sizes)]) for sizes in (rows * (rows + 1) // 2, rows)]
    return Tree(
        lattice.nx,
        lattice.ny,
        lattice.torus,
        reach,
        anchored_pairs(reach),
        boxes,
        leaf.ravel(),
        fronts,
        own,
        starts[0],
        starts[1],
    )


def workspace_sizes(tree: Tree, kept_sites: int) -> tuple[int, int, int]:
    """Lengths of the front, the stack of results and the stack of their sites, when some sites are not eliminated."""
    rows = level_fronts(tree) + kept_sites
    return int(rows.max() ** 2), int(np.sum(rows * (rows + 1) // 2) + rows[-1] ** 2), int(rows.sum() + rows.max())


def level_fronts(tree: Tree) -> Indices:
    """The largest front on each level of the tree, from the root down."""
    levels = len(tree.boxes).bit_length() - 1
    return np.array([tree.fronts[1 << level : 2 << level].max() for level in range(levels)])


def window_rim(shape: tuple[int, int], reach: int) -> int:
    """How many of a window's sites can be coupled to sites outside it."""
    return shape[0] * shape[1] - max(shape[0] - 2 * reach, 0) * max(shape[1] - 2 * reach, 0)


def _halve(lattice: Lattice, depth: int) -> Indices:
    boxes = np.zeros((2 << depth, 4), np.int64)
    boxes[1, 2:] = lattice.nx, lattice.ny
    for node in range(1, 1 << depth):
        box = boxes[node]
        axis = int(box[3] - box[1] > box[2] - box[0])
        boxes[2 * node : 2 * node + 2] = box
        boxes[2 * node, axis + 2] = boxes[2 * node + 1, axis] = (box[axis] + box[axis + 2]) // 2
    return boxes


def _extent(low: Indices, high: Indices, count: int, reach: int, torus: bool) -> tuple[Indices, Indices]:
    """Along one axis, how many sites a box's entries can touch, and how many of them no other box can."""
    width = high - low
    touched = np.minimum(width + reach, count if torus else count - low)
    return touched, np.where(width == count if torus else low == 0, width, np.maximum(width - reach, 0))


def anchored_pairs(reach: int) -> Indices:
    rising = [(0, 0, dx, dy) for dy in range(reach + 1) for dx in range(reach + 1)]
    falling = [(dx, 0, 0, dy) for dy in range(1, reach + 1) for dx in range(1, reach + 1)]
    return np.array(rising + falling, np.int64)
