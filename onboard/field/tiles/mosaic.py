"""Tiles put together as one grid. Neighbours overlap and are blended, and all share the channel's weights and mean."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.gmrf import mixture
from onboard.field.gmrf.map import MEAN_PRIOR_SIGMAS
from onboard.field.gmrf.snapshot import Units, weighted_hypotheses
from onboard.field.model.lattice import MAX_SITES, Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.tiles import tile_solve
from onboard.field.tiles.tile import (
    BLEND_CELLS,
    BLENDED,
    CORE,
    MARGIN_CELLS,
    SHOWN_CELLS,
    SIDE,
    TILE_CELLS,
    Key,
    TileState,
    first_site,
    in_core,
)
from onboard.field.tiles.tile_solve import Solution
from onboard.runtime import heap
from onboard.runtime.named_arrays import ArraySource

STEP_SITES = 16  # a grid begins and ends on multiples of this, so that it seldom changes as the map grows
MAX_CELLS = 3_000_000  # sites times channels
_NEGLIGIBLE_WEIGHT = 1e-3  # below which a hypothesis is not worth solving
_QUICK_HYPOTHESES = 2
_SETTLED_A_CALL = 1
_RAMP = np.minimum((np.arange(TILE_CELLS + 2 * BLEND_CELLS) + 0.5) / (2 * BLEND_CELLS), 1.0)
_BLEND = np.outer(*[np.sin(np.pi / 2 * np.minimum(_RAMP, _RAMP[::-1])) ** 2] * 2)


def grid_round(positions_m: Floats, spacing_m: float, channels: int) -> Lattice:
    """Return a grid of the mapped sites round these samples, or of every second or third if they are too many."""
    cells = np.rint(positions_m / spacing_m) if len(positions_m) else np.full((1, 2), STEP_SITES / 2)
    reach = SHOWN_CELLS if len(positions_m) else 0
    low, high, stride = cells.min(axis=0) - reach, cells.max(axis=0) + reach, 1
    most = min(MAX_SITES, MAX_CELLS // max(channels, 1))
    while True:
        first, end = low // (STEP_SITES * stride) * STEP_SITES, (high // (STEP_SITES * stride) + 1) * STEP_SITES
        if (size := float(np.prod(end - first))) <= most:
            x_m, y_m = (first * stride * spacing_m).tolist()
            return Lattice((x_m, y_m), stride * spacing_m, int(end[0] - first[0]), int(end[1] - first[1]))
        stride = max(stride + 1, int(stride * math.sqrt(size / most)))


def placements(
    grid: Lattice, spacing_m: float, keys: Iterable[Key], part: slice
) -> Iterator[tuple[Key, tuple[slice, slice], tuple[slice, slice]]]:
    """For each tile that `part` of its sites lies on the grid: the grid's rows and columns, and those of the part."""
    stride, origin = round(grid.spacing_m / spacing_m), np.rint(np.divide(grid.origin_m, spacing_m)).astype(np.int64)
    for key in keys:
        there, here = [], []
        for offset, count in zip((first_site(key) + part.start - origin).tolist(), (grid.nx, grid.ny), strict=True):
            first, end = max(-(-offset // stride), 0), min(-(-(offset + part.stop - part.start) // stride), count)
            there.append(slice(first, end))
            here.append(slice(first * stride - offset, (end - 1) * stride - offset + 1, stride))
        if all(axis.start < axis.stop for axis in there):
            yield key, (there[1], there[0]), (here[1], here[0])


def join_surveys(grid: Lattice, spacing_m: float, surveys: Mapping[Key, NDArray], channels: int) -> Floats:
    joined = np.full((2, channels, grid.ny, grid.nx), np.nan)
    for key, there, here in placements(grid, spacing_m, surveys, CORE):
        joined[:, :, *there] = surveys[key][:, :, *here]
    return joined


@dataclass(frozen=True)
class TiledSnapshot:
    spacing_m: float
    tiles: dict[Key, TileState]
    hypotheses: Floats
    active: list[int]
    units: Units
    notes: dict[str, NDArray]

    @property
    def is_read(self) -> bool:
        return bool(self.tiles)

    def sources(self) -> Mapping[str, ArraySource]:
        return {f"tiles/{i},{j}": tile.packed for (i, j), tile in self.tiles.items()} | self.notes

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return weighted_hypotheses(self.hypotheses, self.active, self.units, channel)

    def mean_and_sd(self, grid: Lattice, quick: bool) -> tuple[Floats, Floats]:
        """Each (C, ny, nx), and NaN far from the samples. Only the tiles that have changed are solved.

        A `quick` one solves those alone, without their neighbours. A few that have settled since get that at each call.
        """
        channels, settled = len(self.units.offsets), 0
        about_mean = np.zeros((len(self.hypotheses), 1 + channels))
        about_mean[:, 0] = MEAN_PRIOR_SIGMAS**-2
        for key, tile in self.tiles.items():
            last = tile.last_solved() if quick else None
            if last and (last[0] is not None or (settled := settled + 1) > _SETTLED_A_CALL):
                solution = Solution(**last[1])
            else:
                solution = self._solve(key, alone=quick and not last)
                heap.release_free_pages()  # The next tile's arrays may not fall where this one's were.
            about_mean[solution.active] += solution.about_mean
        sums, weights = np.zeros((2, channels, grid.ny, grid.nx)), np.zeros((grid.ny, grid.nx))
        near = np.zeros((grid.ny, grid.nx), bool)
        for key, there, here in placements(grid, self.spacing_m, self.tiles, BLENDED):
            last = self.tiles[key].last_solved()  # read back, since all of them at once would take too much memory
            assert last
            solution = Solution(**last[1])
            sums[:, :, *there] += (self._mixed(solution, about_mean[solution.active]) * _BLEND)[:, :, *here]
            weights[there] += _BLEND[here]
            near[there] |= solution.near[here]
        sums /= np.where(near, weights, np.nan)
        return sums[0], sums[1]

    def _solve(self, key: Key, alone: bool) -> Solution:
        tile, spacing_m, units = self.tiles[key], self.spacing_m, self.units
        weights = dict(zip(self.active, units.weights.max(axis=1).tolist(), strict=True))
        likeliest = sorted(tile.active, key=lambda number: -weights.get(number, 0.0))[
            : _QUICK_HYPOTHESES if alone else None
        ]
        numbers = sorted(number for number in likeliest if weights.get(number, 0.0) > _NEGLIGIBLE_WEIGHT) or likeliest
        relative, corner = self.hypotheses / (spacing_m, units.unit, units.unit), first_site(key)
        hypotheses = {number: Hypothesis(*relative[number].tolist()) for number in numbers}
        cells = tile.samples[:, :2] / spacing_m - corner
        if alone:
            return Solution(**tile.solved(None, lambda: tile_solve.solve(tile.arrays(), hypotheses, cells)._asdict()))
        pad = max(tile_solve.padding(hypothesis.length_m) for hypothesis in hypotheses.values())
        around = range(-(rings := math.ceil((pad + MARGIN_CELLS) / TILE_CELLS)), rings + 1)
        others = np.concatenate([self._core_samples((key[0] + i, key[1] + j)) for i in around for j in around])
        others[:, :2] -= corner
        beyond = np.maximum(-others[:, :2], others[:, :2] - (SIDE - 1)).max(axis=1)
        others = others[(beyond > 0) & (beyond <= pad)]
        context = zlib.crc32(others.tobytes() + repr(numbers).encode())
        return Solution(
            **tile.solved(context, lambda: tile_solve.solve(tile.arrays(), hypotheses, cells, others)._asdict())
        )

    def _core_samples(self, key: Key) -> Floats:
        """In cells, and in the map's unit."""
        if key not in self.tiles:
            return np.zeros((0, 3 + len(self.units.offsets)))
        samples = self.tiles[key].samples
        footprints, values = samples[:, :3] / self.spacing_m, (samples[:, 3:] - self.units.offsets) / self.units.unit
        return np.hstack([footprints, values])[in_core(footprints[:, :2] - first_site(key))]

    def _mixed(self, solution: Solution, about_mean: Floats) -> Floats:
        """The mean and the deviation (2, C, n, n). A tile that lacks a hypothesis has yet to be rebuilt with it."""
        own, (count, channels, side, _) = self.units, solution.means.shape
        rows = [self.active.index(number) if number in self.active else 0 for number in solution.active.tolist()]
        weights = np.where(np.isin(solution.active, self.active)[:, None], own.weights[rows] + 1e-200, 1e-300)
        units = Units(np.exp(mixture.normalised(np.log(weights))), own.scales2[rows], own.offsets, own.unit)
        slopes, precisions = solution.slopes.reshape(count, -1), about_mean[:, :1]
        means = (
            solution.means.reshape(count, channels, -1) + (about_mean[:, 1:] / precisions)[:, :, None] * slopes[:, None]
        )
        mean, variance = units.mix(means, np.maximum(solution.variances.reshape(count, -1), 0) + slopes**2 / precisions)
        return np.reshape([mean, np.sqrt(variance)], (2, channels, side, side))
