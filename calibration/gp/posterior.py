"""The field given the readings, tile by tile. Each tile is an exact regression on its own cut of the quadtree."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibration.gp.kernel import Cells, Frame, Kernel
from calibration.gp.quadtree import Quadtree
from calibration.gp.regression import Solved
from calibration.progress import progress
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

MEAN_VARIANCE = 10.0  # the prior's, of the level about which values of spread 1 vary
JITTER = 1e-9
CELLS_A_TILE = 400
_OWN_CELLS = 180  # of those, about how many may lie within the tile
_OVERLAP = 0.1  # of a tile's side
_POINTS_AT_ONCE = 64  # so that the work stays in the processor's cache
_NEGLIGIBLE = 0.03  # of a cell's noise variance: what pooling its places may add


def solve(cells: Cells, kernel: Kernel) -> Solved:
    jitter = JITTER * (kernel.weights.sum() + MEAN_VARIANCE) * np.eye(len(cells.values))
    return Solved(kernel.among(cells) + MEAN_VARIANCE + jitter, cells.values)


class Posterior:
    def __init__(self, tree: Quadtree, cells: Cells, frame: Frame, kernel: Kernel) -> None:
        self.tree, self.cells, self.frame, self.kernel = tree, cells, frame, kernel
        # A node is worth opening while the field has detail within it that the noise does not hide.
        pooled = replace(cells, blurs=cells.spreads)
        detailed = (tree.children > 0) & (kernel.unresolved(pooled) > _NEGLIGIBLE * kernel.nuggets(cells))
        for level in reversed(tree.levels[1:]):
            detailed[tree.parents[level][detailed[level]]] = True
        self._detailed = detailed if len(tree.values) > CELLS_A_TILE else tree.children > 0
        finest = np.flatnonzero(tree.reached(self._detailed) & ~self._detailed)
        self.finest: Indices = finest[np.argsort(tree.starts[finest])]

    def with_places(self, places: Cells) -> "Posterior":
        """With stand-ins for the places, of a survey so small that none are pooled."""
        other = copy.copy(self)
        other.cells = self.cells[np.arange(len(self.cells.values))]
        for name, column in vars(places).items():
            getattr(other.cells, name)[self.finest] = column
        return other

    def field(self, points_m: Floats, label: str | None = None) -> tuple[Floats, Floats]:
        """The mean and variance at exact points."""
        (mean,), (variance,) = self._predict(points_m, False, label)
        return mean, variance

    def slopes(self, points_m: Floats, label: str | None = None) -> tuple[Floats, Floats]:
        """The mean and variance of the derivatives along the frame's axes, each (2, points)."""
        return self._predict(points_m, True, label)

    def without(self, node: int, points_m: Floats) -> tuple[Floats, Floats]:
        """As `field`, from the places outside one node."""
        tree = self.tree
        chosen = self._cut(points_m, node)
        outside = (tree.ends[chosen] <= tree.starts[node]) | (tree.starts[chosen] >= tree.ends[node])
        (mean,), (variance,) = self._regress(chosen[outside], points_m, False)
        return mean, variance

    def _predict(self, points_m: Floats, slopes: bool, label: str | None) -> tuple[Floats, Floats]:
        """Tiles overlap and fade into one another, so that the map has no seams."""
        sums, totals = np.zeros((2, 2 if slopes else 1, len(points_m))), np.zeros(len(points_m))
        tiles = list(self._tiles(points_m, np.arange(len(points_m)), self.tree.centres_m[self.finest]))
        x_m, y_m = points_m.T.copy()
        for own in progress(tiles, label or "", label is not None):
            low, high = points_m[own].min(axis=0), points_m[own].max(axis=0)
            margin_m = _OVERLAP * (high - low).max() + 1e-9 * self.tree.extent_m
            low, high = low - margin_m, high + margin_m
            rows = np.flatnonzero((x_m >= low[0]) & (x_m <= high[0]) & (y_m >= low[1]) & (y_m <= high[1]))
            within_m = np.minimum(points_m[rows] - low, high - points_m[rows])
            weights = np.prod(np.minimum(within_m / (2 * margin_m), 1.0), axis=1) + 1e-12
            sums[..., rows] += weights * np.array(self._regress(self._cut(points_m[own]), points_m[rows], slopes))
            totals[rows] += weights
        return sums[0] / totals, sums[1] / totals

    def _tiles(self, points_m: Floats, rows: Indices, centres_m: Floats) -> Iterator[Indices]:
        if not len(rows):
            return
        low, high = points_m[rows].min(axis=0), points_m[rows].max(axis=0)
        margin_m = _OVERLAP * (high - low).max()
        near_m = centres_m[np.all((centres_m >= low - margin_m) & (centres_m <= high + margin_m), axis=1)]
        if len(self.finest) <= CELLS_A_TILE or len(near_m) <= _OWN_CELLS or margin_m < 1e-9 * self.tree.extent_m:
            yield rows
            return
        axis = int(np.argmax(high - low))
        below = points_m[rows, axis] < (low[axis] + high[axis]) / 2
        for half in (rows[below], rows[~below]):
            yield from self._tiles(points_m, half, near_m)

    def _cut(self, points_m: Floats, hole: int | None = None) -> Indices:
        """Nodes are opened by the angle that they span from the points. A `hole` is a node that will be left out."""
        tree, low, high = self.tree, points_m.min(axis=0), points_m.max(axis=0)
        if len(self.finest) <= CELLS_A_TILE and hole is None:
            return self.finest
        gaps_m = np.hypot(*np.maximum(np.maximum(low - tree.centres_m, tree.centres_m - high), 0.0).T)
        softening_m = 0.25 * (high - low).max() + 1e-6 * tree.extent_m
        priorities = self._detailed * tree.sizes_m / (np.maximum(gaps_m - 0.5 * tree.sizes_m, 0.0) + softening_m)
        if hole is not None:
            holds = (tree.starts <= tree.starts[hole]) & (tree.ends >= tree.ends[hole])
            priorities[holds] = np.inf
            priorities[(tree.starts >= tree.starts[hole]) & (tree.ends <= tree.ends[hole])] = 0.0
        for level in tree.levels[1:]:
            priorities[level] = np.minimum(priorities[level], 0.999 * priorities[tree.parents[level]])
        return tree.cut(priorities, CELLS_A_TILE)

    def _regress(self, nodes: Indices, points_m: Floats, slopes: bool) -> tuple[Floats, Floats]:
        kernel, cells, points = self.kernel, self.cells[nodes], points_m @ self.frame.matrix.T
        total = float(kernel.weights.sum()) + MEAN_VARIANCE
        solved = solve(cells, kernel)
        level, prior = (0.0, kernel.slope_variance()) if slopes else (MEAN_VARIANCE, total)
        mean, variance = np.empty((2, 2 if slopes else 1, len(points)))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            for index, cross in enumerate(kernel.cross(points[rows], cells, slopes)):
                mean[index, rows], variance[index, rows] = solved.condition(cross + level, prior)
        return mean, variance
