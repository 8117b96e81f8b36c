"""Readings pooled in a quadtree, so that a few hundred cells stand for all of them: fine nearby, and coarse far off."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from calibration.gp.pooling import Pools
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

MAX_LEAVES = 40_000
_DEPTH = 24
_LEAST_WEIGHT = 0.01


class Quadtree:
    """The places are sorted so that node k holds those from `starts[k]` to `ends[k]`. Parents come before children.

    Readings that repeat a position exactly share its error, so they count as one place.
    """

    def __init__(self, positions_m: Floats, variances_m2: Floats, values: Floats) -> None:
        self.extent_m = float(np.ptp(positions_m, axis=0).max()) or 1.0
        codes, first, self.place_of, self.repeats = np.unique(z_order(positions_m), True, True, True)
        variances_m2, means = (np.bincount(self.place_of, each) / self.repeats for each in (variances_m2, values))
        # Where few places have repeats, as when a logger was parked, their scatter says little about the others.
        scatter = np.sum((values - means[self.place_of]) ** 2) / max(len(values) - len(first), 1)
        self.repeat_variance = float(scatter) if np.mean(self.repeats > 1) >= 0.5 else 0.0
        usual_m2 = float(np.median(variances_m2)) or float(variances_m2.mean()) or 1.0
        weights = np.maximum(usual_m2 / np.maximum(variances_m2, usual_m2), _LEAST_WEIGHT)
        self._split(codes)
        self.leaves = np.flatnonzero(self.children == 0)
        self.leaves = self.leaves[np.argsort(self.starts[self.leaves])]
        self.places = Pools.of(positions_m[first], variances_m2, means)
        self.update(weights=weights, repeat_noise=self.repeat_variance / self.repeats)

    def update(self, **columns: Floats) -> None:
        """Replace these columns of the places, and pool every node from its children."""
        self.places = replace(self.places, **columns)
        leaves = self.places.pooled(self.starts[self.leaves])
        self.nodes: Pools = leaves[np.zeros(len(self.starts), int)]
        _assign(self.nodes, self.leaves, leaves)
        for level in reversed(self.levels[1:]):
            parents, firsts = np.unique(self.parents[level], return_index=True)
            _assign(self.nodes, parents, self.nodes[level].pooled(firsts))

    def largest(self, most: int) -> Indices:
        """The cut into at most so many nodes that opens the largest first."""
        return self.cut(np.where(self.children > 0, self.sizes_m, 0.0), most)

    def reached(self, opened: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The nodes whose ancestors are all opened."""
        reached = np.ones(len(opened), bool)
        for level in self.levels[1:]:
            reached[level] = (reached & opened)[self.parents[level]]
        return reached

    def cut(self, priorities: Floats, most: int) -> Indices:
        """At most so many nodes that hold each place once, in the places' order.

        Nodes are opened by priority, which must not rise from parent to child. One of priority 0 stays closed.
        """
        best = np.flatnonzero(priorities)
        if len(best) > 4 * most:
            best = np.sort(best[np.argpartition(-priorities[best], 4 * most)[: 4 * most]])
        best = best[np.argsort(-priorities[best], kind="stable")]
        opened = np.zeros(len(priorities), bool)
        opened[best[np.cumsum(self.children[best] - 1) < most]] = True
        shown = opened[self.parents]
        shown[0] = True
        chosen = np.flatnonzero(shown & ~opened)
        return chosen[np.argsort(self.starts[chosen])]

    def _split(self, codes: NDArray[np.uint64]) -> None:
        starts, ends, parents = [np.array([0])], [np.array([len(codes)])], [np.array([0])]
        self.levels = [slice(0, 1)]
        for depth in range(1, _DEPTH + 1):
            edges = np.flatnonzero(np.diff(codes >> np.uint64(2 * (_DEPTH - depth)))) + 1
            if len(edges) >= MAX_LEAVES or np.all(ends[-1] - starts[-1] == 1):
                break
            first, last = np.append(0, edges), np.append(edges, len(codes))
            above = np.maximum(np.searchsorted(starts[-1], first, "right") - 1, 0)
            kept = (first >= starts[-1][above]) & (first < ends[-1][above]) & ((ends[-1] - starts[-1])[above] > 1)
            parents.append(self.levels[-1].start + above[kept])
            starts.append(first[kept])
            ends.append(last[kept])
            self.levels.append(slice(self.levels[-1].stop, self.levels[-1].stop + int(kept.sum())))
        self.starts, self.ends, self.parents = (np.concatenate(each) for each in (starts, ends, parents))
        self.children = np.bincount(self.parents[1:], minlength=len(self.parents))
        self.depths = np.repeat(np.arange(len(starts)), [len(level) for level in starts])
        self.sizes_m = self.extent_m / 2.0**self.depths


def _assign(pools: Pools, rows: Indices, source: Pools) -> None:
    for column, values in zip(vars(pools).values(), vars(source).values(), strict=True):
        column[rows] = values


def z_order(positions_m: Floats) -> NDArray[np.uint64]:
    """Each position's column and row on a fine grid over them all, with their bits interleaved."""
    unit_positions = (positions_m - positions_m.min(axis=0)) / (np.ptp(positions_m, axis=0).max() or 1.0)
    cells = np.minimum(unit_positions * 2**_DEPTH, 2**_DEPTH - 1).astype(np.uint64)
    for shift, mask in ((16, 0x0000FFFF0000FFFF), (8, 0x00FF00FF00FF00FF), (4, 0x0F0F0F0F0F0F0F0F)):
        cells = (cells | cells << np.uint64(shift)) & np.uint64(mask)
    for shift, mask in ((2, 0x3333333333333333), (1, 0x5555555555555555)):
        cells = (cells | cells << np.uint64(shift)) & np.uint64(mask)
    return cells[:, 0] | cells[:, 1] << np.uint64(1)
