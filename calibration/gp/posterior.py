"""The field given the readings, tile by tile. Each tile is an exact regression on its own cut of the quadtree."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, solve_triangular
from scipy.spatial import KDTree

from calibration.gp.kernel import MEAN_VARIANCE, Cells, Frame, Kernel, correlations
from calibration.gp.pooling import Pools, compact_groups
from calibration.gp.quadtree import Quadtree
from calibration.gp.regression import Solved
from calibration.gp.roughness import Gains
from calibration.progress import progress
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

EXACT_PLACES = 1000  # so few are solved in one regression, with none pooled
_CELLS_A_TILE = 400
_OWN_CELLS = 180  # of those, about how many may lie within the tile
_CELLS_A_CHECK = 160  # for a prediction of readings that are left out
_CELLS_A_SLOPE = 140
_OVERLAP = 0.1  # of a tile's side
_POINTS_AT_ONCE = 96  # so that the work stays in the processor's cache
_NEGLIGIBLE = 0.03  # of a cell's noise variance: what pooling its places may add
_LEAST_SPREAD = 0.01  # of a trend's terms over the readings, beside the constant's
_SINGLE_PRECISION = 1e-4  # the least noise variance, as a share of the field's, that hides float32's rounding


@dataclass(frozen=True)
class Total:
    """A weighted sum of the field over points that lie on a square lattice."""

    spacing_m: float
    weights: Floats
    derivative: Callable[[Floats], Floats] | None = None  # of what is summed by the field, if it is not the field


@dataclass(frozen=True)
class Prediction:
    mean: Floats
    variance: Floats
    slopes: Floats  # (2, points), along the frame's axes; zero unless asked for
    total_variance: float
    total_shift: float  # what the total would gain if the readings' quadratic trend went on beyond them


class Posterior:
    def __init__(self, tree: Quadtree, frame: Frame, kernel: Kernel, share: float, gains: Gains | None = None) -> None:
        """`share` is how much of the position variance is independent from place to place."""
        self.tree, self.frame, self.kernel, self._share, self._gains = tree, frame, kernel, share, gains
        self.cells = tree.nodes.cells(frame, share)
        self._detailed = tree.children > 0
        if len(tree.places) > EXACT_PLACES:
            # A node is worth opening while the field has detail within it that the noise does not hide.
            inner = self.cells[self._detailed]
            lost = kernel.unresolved(replace(inner, blurs=inner.spreads))
            self._detailed[tree.children > 0] = lost > _NEGLIGIBLE * kernel.nuggets(inner)
            for level in reversed(tree.levels[1:]):
                self._detailed[tree.parents[level][self._detailed[level]]] = True
        finest = np.flatnonzero(tree.reached(self._detailed) & ~self._detailed)
        self.finest: Indices = finest[np.argsort(tree.starts[finest])]
        self._is_one_tile = len(tree.places) <= EXACT_PLACES or len(finest) <= _CELLS_A_TILE

    def with_places(self, places: Cells) -> "Posterior":
        """With stand-ins for the places, of a survey so small that none are pooled."""
        other = copy.copy(self)
        other.cells = self.cells[np.arange(len(self.cells.values))]
        for name, column in vars(places).items():
            getattr(other.cells, name)[self.finest] = column
        return other

    def predict(
        self, points_m: Floats, label: str | None = None, slopes: bool = False, total: Total | None = None
    ) -> Prediction:
        """At exact points. Tiles overlap and fade into one another, so that the map has no seams."""
        tiles = list(self._overlapping_tiles(points_m))
        sums = np.zeros(len(points_m))
        for _, rows, fades in tiles:
            sums[rows] += fades
        layers, total_variance, total_shift = np.zeros((4, len(points_m))), 0.0, 0.0
        for own, rows, fades in progress(tiles, label or "", label is not None):
            low, high = points_m[own].min(axis=0), points_m[own].max(axis=0)
            cells, parts = self.cells[self._cut_around(low, high, _CELLS_A_TILE)], fades / sums[rows]
            found = self._regress(
                cells, points_m[rows], slopes, total and replace(total, weights=total.weights[rows]), parts
            )
            layers[:, rows] += parts * np.array([found.mean, found.variance, *found.slopes])
            total_variance, total_shift = total_variance + found.total_variance, total_shift + found.total_shift
        return Prediction(layers[0], layers[1], layers[2:], total_variance, total_shift)

    def steepness(self) -> Floats:
        """The expected square of the slope at each place, from the cells nearest to it."""
        tree, kernel, cells = self.tree, self.kernel, self.cells[self.finest]
        squares = np.zeros(len(self.finest))
        for rows in compact_groups(cells.positions, _CELLS_A_TILE if len(squares) <= _CELLS_A_TILE else _CELLS_A_SLOPE):
            block = cells[rows]
            solved, priors = kernel.solve(block), kernel.slope_variances(block.gains)
            for axis, stretch in enumerate(np.sum(self.frame.matrix**2, axis=1)):
                mean, variance = solved.condition(kernel.cross(block.positions, block.gains, block, axis), priors)
                squares[rows] += stretch * (mean**2 + variance)
        return np.repeat(squares, (tree.ends - tree.starts)[self.finest])

    def usual_steepness(self, points_m: Floats) -> Floats:
        """The square of the slope that the kernel expects, before any reading."""
        return np.sum(self.frame.matrix**2) * self.kernel.slope_variances(self._gains_at(points_m))

    def without(self, left_out: Indices, points_m: Floats) -> Prediction:
        """From all the places but these, which are in rising order."""
        tree = self.tree
        low, high = points_m.min(axis=0), points_m.max(axis=0)
        counts = np.searchsorted(left_out, tree.ends) - np.searchsorted(left_out, tree.starts)
        emptied = counts == tree.ends - tree.starts
        nodes = self._cut_around(low, high, _CELLS_A_CHECK, (tree.children > 0) & ~emptied)
        pools = [tree.nodes[nodes[counts[nodes] == 0]]]
        if len(mixed := nodes[(counts[nodes] > 0) & ~emptied[nodes]]):
            rows = np.concatenate([np.arange(tree.starts[node], tree.ends[node]) for node in mixed])
            rows = rows[~np.isin(rows, left_out, kind="table")]
            pools.append(tree.places[rows].pooled(np.searchsorted(rows, tree.starts[mixed])))
        return self._regress(Pools.joined(pools).cells(self.frame, self._share), points_m)

    def covariance(self, points_m: Floats) -> Floats:
        """Among a few hundred points at most, which may be anywhere."""
        tree, kernel, gains = self.tree, self.kernel, self._gains_at(points_m)
        gaps_m = KDTree(points_m).query(tree.nodes.positions_m[self._detailed])[0]
        distances_m = np.zeros(len(self._detailed))
        distances_m[self._detailed] = gaps_m
        cells = self.cells[self._cut(distances_m, 0.01 * tree.extent_m, _CELLS_A_TILE, self._detailed)]
        points = points_m @ self.frame.matrix.T
        cross = kernel.cross(points, gains, cells) + MEAN_VARIANCE
        whitened = solve_triangular(kernel.solve(cells).factor, cross.T, lower=True, check_finite=False)
        offsets = [axis[:, None] - axis for axis in points.T]
        prior = kernel.combine(correlations(offsets, [0.0, 0.0], kernel.lengths), gains, gains)
        return prior + MEAN_VARIANCE - whitened.T @ whitened

    def _gains_at(self, points_m: Floats) -> Floats:
        return self._gains.at(points_m) if self._gains else np.ones(len(points_m))

    def _overlapping_tiles(self, points_m: Floats) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Each tile's own points, those that it reaches, and its weight at the latter."""
        order = np.argsort(points_m[:, 0], kind="stable")
        x_m, y_m = points_m[order].T.copy()
        for own in self._tiles(points_m, order, self.tree.nodes.positions_m[self.finest]):
            low, high = points_m[own].min(axis=0), points_m[own].max(axis=0)
            margin_m = _OVERLAP * (high - low).max() + 1e-9 * self.tree.extent_m
            low, high = low - margin_m, high + margin_m
            strip = slice(np.searchsorted(x_m, low[0]), np.searchsorted(x_m, high[0], "right"))
            rows = order[strip][(y_m[strip] >= low[1]) & (y_m[strip] <= high[1])]
            within_m = np.minimum(points_m[rows] - low, high - points_m[rows])
            yield own, rows, np.prod(np.minimum(within_m / (2 * margin_m), 1.0), axis=1) + 1e-12

    def _tiles(self, points_m: Floats, rows: Indices, centres_m: Floats) -> Iterator[Indices]:
        if not len(rows):
            return
        own_m = points_m[rows]
        low, high = own_m.min(axis=0), own_m.max(axis=0)
        margin_m = _OVERLAP * (high - low).max()
        near_m = centres_m[np.all((centres_m >= low - margin_m) & (centres_m <= high + margin_m), axis=1)]
        if self._is_one_tile or len(near_m) <= _OWN_CELLS or margin_m < 1e-9 * self.tree.extent_m:
            yield rows
            return
        # The longer side is divided so that the tiles come out nearly full.
        axis, count = int(np.argmax(high - low)), len(near_m) // _OWN_CELLS + 1
        below = own_m[:, axis] < low[axis] + (high[axis] - low[axis]) * (count // 2) / count
        for half in (rows[below], rows[~below]):
            yield from self._tiles(points_m, half, near_m)

    def _cut_around(self, low: Floats, high: Floats, most: int, openable: NDArray[np.bool_] | None = None) -> Indices:
        if self._is_one_tile and openable is None:
            return self.finest
        openable = self._detailed if openable is None else openable & self._detailed
        distances_m, centres_m = np.zeros(len(openable)), self.tree.nodes.positions_m[openable]
        distances_m[openable] = np.hypot(*np.maximum(np.maximum(low - centres_m, centres_m - high), 0.0).T)
        return self._cut(distances_m, 0.25 * (high - low).max() + 1e-6 * self.tree.extent_m, most, openable)

    def _cut(self, distances_m: Floats, softening_m: float, most: int, openable: NDArray[np.bool_]) -> Indices:
        """Nodes are opened by the angle that they span from what is predicted."""
        tree = self.tree
        priorities = openable * tree.sizes_m / (np.maximum(distances_m - 0.5 * tree.sizes_m, 0.0) + softening_m)
        for level in tree.levels[1:]:
            priorities[level] = np.minimum(priorities[level], 0.999 * priorities[tree.parents[level]])
        return tree.cut(priorities, most)

    def _regress(
        self,
        cells: Cells,
        points_m: Floats,
        slopes: bool = False,
        total: Total | None = None,
        parts: Floats | None = None,
    ) -> Prediction:
        """`parts` is this tile's share of each point, for the total."""
        kernel, points, gains = self.kernel, points_m @ self.frame.matrix.T, self._gains_at(points_m)
        solved, priors = kernel.solve(cells), kernel.variances(gains) + MEAN_VARIANCE
        noisy = np.median(kernel.nuggets(cells)) > _SINGLE_PRECISION * kernel.variances(cells.gains).max()
        kind = np.float32 if noisy else float
        layers, pulls = np.zeros((4, len(points))), np.zeros((2, len(cells.values)))
        # Errors are correlated over much less than a tile. So for the variance, root shares count every point once,
        # and nearly every pair of neighbours too.
        weights = np.array([parts, np.sqrt(parts)]) * total.weights if total and parts is not None else layers[:2] * 0
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            cross = kernel.cross(points[rows], gains[rows], cells, None, kind) + MEAN_VARIANCE
            layers[:2, rows] = solved.condition(cross, priors[rows])
            for axis in (0, 1) if slopes else ():
                layers[2 + axis, rows] = kernel.cross(points[rows], gains[rows], cells, axis, kind) @ solved.alpha
            if total:
                weights[:, rows] *= total.derivative(layers[0, rows]) if total.derivative else 1.0
                pulls += weights[:, rows] @ cross
        variance = shift = 0.0
        if total and (summed := weights[1] != 0).any():
            variance = self._variance_of_sum(
                solved, pulls[1], points_m[summed], weights[1, summed], gains[summed], total
            )
            at_cells = cho_solve((solved.factor, True), self._quadratics(cells.positions, cells.blurs) @ self._trend)
            shift = weights[0] @ self._quadratics(points, 0 * points) @ self._trend - pulls[0] @ at_cells
        return Prediction(layers[0], layers[1], layers[2:], variance, float(shift))

    @cached_property
    def _trend(self) -> Floats:
        """By least squares. Readings along a line or two fix no trend across them, and get none."""
        cells = self.cells[self.finest]
        terms = self._quadratics(cells.positions, cells.blurs)
        return np.asarray(np.linalg.lstsq(terms, cells.values, rcond=_LEAST_SPREAD)[0], float)

    def _quadratics(self, positions: Floats, blurs: Floats) -> Floats:
        (x, y), (xx, yy) = positions.T / self.tree.extent_m, blurs.T / self.tree.extent_m**2
        return np.column_stack([1 + 0 * x, x, y, x * x + xx, x * y, y * y + yy])

    def _variance_of_sum(
        self, solved: Solved, pulls: Floats, points_m: Floats, weights: Floats, gains: Floats, total: Total
    ) -> float:
        """On a lattice the prior's double sum is the kernel times the weights' autocorrelation."""
        sites = np.rint((points_m - points_m.min(axis=0)) / total.spacing_m).astype(int)
        shape = tuple(2 * sites.max(axis=0) + 2)
        x_m, y_m = (total.spacing_m * size * np.fft.fftfreq(size) for size in shape)
        offsets = [along_x * x_m[:, None] + along_y * y_m for along_x, along_y in self.frame.matrix]
        pairs = np.zeros((2, *shape))
        for index, each in enumerate([weights, weights * gains][: 1 + bool(self._gains)]):
            pairs[index, sites[:, 0], sites[:, 1]] = each
            pairs[index] = np.fft.irfft2(np.abs(np.fft.rfft2(pairs[index])) ** 2, shape)
        kernel, prior = self.kernel, MEAN_VARIANCE * weights.sum() ** 2
        for index, term in enumerate(correlations(offsets, [0.0, 0.0], kernel.lengths)):
            prior += pairs.reshape(2, -1) @ term.ravel() @ (kernel.weights[index], kernel.local_weights[index])
        return float(solved.condition(pulls[None], prior)[1][0])
