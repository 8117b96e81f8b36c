"""Readings pooled in a quadtree, so that a few hundred cells stand for all of them: fine nearby, and coarse far off."""

import numpy as np
from numpy.typing import NDArray

from calibration.gp.kernel import Cells, Frame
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
        codes = _z_order((positions_m - positions_m.min(axis=0)) / self.extent_m)
        codes, first, self.place_of, repeats = np.unique(codes, True, True, True)
        self.positions_m = positions_m[first]
        self.variances_m2, self.values = (np.bincount(self.place_of, each) / repeats for each in (variances_m2, values))
        # Where few places have repeats, as when a logger was parked, their scatter says little about the others.
        scatter = np.sum((values - self.values[self.place_of]) ** 2) / max(len(values) - len(first), 1)
        self.repeat_variance = float(scatter) if np.mean(repeats > 1) >= 0.5 else 0.0
        self._repeat_noise = self.repeat_variance / repeats
        usual_m2 = float(np.median(self.variances_m2)) or float(self.variances_m2.mean()) or 1.0
        self._weights = np.maximum(usual_m2 / np.maximum(self.variances_m2, usual_m2), _LEAST_WEIGHT)
        self._split(codes)
        self._totals = self._sum(self._weights)
        self.centres_m = np.column_stack([self._mean(axis) for axis in self.positions_m.T])
        self._spreads_m2 = np.column_stack(
            [
                self._mean(self.positions_m[:, a] * self.positions_m[:, b])
                - self.centres_m[:, a] * self.centres_m[:, b]
                for a, b in ((0, 0), (0, 1), (1, 1))
            ]
        )
        self._spreads_m2[self.ends - self.starts == 1] = 0.0

    def nodes(self, frame: Frame, position_share: float, slope_noise: Floats) -> Cells:
        """Every node as a cell. `position_share` scales the position variances, and `slope_noise` is by place."""
        spreads = np.maximum(frame.variances(self._spreads_m2), 0.0)
        blurs = spreads + position_share * np.outer(self._mean(self.variances_m2), np.sum(frame.matrix**2, axis=1))
        noises = (np.ones(1), slope_noise, self._repeat_noise)
        pooled = (np.maximum(self._sum(self._weights**2 * noise), 0.0) / self._totals**2 for noise in noises)
        return Cells(self.centres_m @ frame.matrix.T, spreads, blurs, self._mean(self.values), *pooled)

    def places(self, rows: Indices, frame: Frame, position_share: float, slope_noise: Floats) -> Cells:
        """Single places as cells."""
        blurs = position_share * np.outer(self.variances_m2[rows], np.sum(frame.matrix**2, axis=1))
        noises = np.ones(len(rows)), slope_noise[rows], self._repeat_noise[rows]
        return Cells(self.positions_m[rows] @ frame.matrix.T, 0 * blurs, blurs, self.values[rows], *noises)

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

    def _sum(self, by_place: Floats) -> Floats:
        running = np.concatenate([[0.0], np.cumsum(by_place, dtype=np.longdouble)])
        return (running[self.ends] - running[self.starts]).astype(float)

    def _mean(self, by_place: Floats) -> Floats:
        return self._sum(self._weights * by_place) / self._totals


def _z_order(unit_positions: Floats) -> NDArray[np.uint64]:
    """Each position's column and row, with their bits interleaved."""
    cells = np.minimum(unit_positions * 2**_DEPTH, 2**_DEPTH - 1).astype(np.uint64)
    for shift, mask in ((16, 0x0000FFFF0000FFFF), (8, 0x00FF00FF00FF00FF), (4, 0x0F0F0F0F0F0F0F0F)):
        cells = (cells | cells << np.uint64(shift)) & np.uint64(mask)
    for shift, mask in ((2, 0x3333333333333333), (1, 0x5555555555555555)):
        cells = (cells | cells << np.uint64(shift)) & np.uint64(mask)
    return cells[:, 0] | cells[:, 1] << np.uint64(1)
