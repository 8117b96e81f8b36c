"""The whole map in information form: each hypothesis's sparse precision, from which any window can be taken."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hostlink.model.errors import RunError
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.prior import Hypothesis, alpha_and_kappa
from onboard.field.solver import elimination
from onboard.field.solver.elimination import Fronts, Workspace
from onboard.field.solver.frozen import Freezer
from onboard.field.solver.lapack import helper, kernel
from onboard.field.solver.layout import (
    DEFAULT_REACH,
    Sizing,
    Tree,
    anchored_pairs,
    dissect,
    level_fronts,
    window_rim,
    window_shape,
    workspace_sizes,
)

_NO_INDICES = np.empty(0, np.int64)
_NO_FRONTS = Fronts(np.empty(0), _NO_INDICES, _NO_INDICES, _NO_INDICES, _NO_INDICES)


class Store:
    """`entries` (H, sites, pairs + P + C) and `corner` (H, P + C, P) are laid out as `elimination` describes.

    It has room for `count` hypotheses, and those that `use` names fill it from the front. Stores that are used from
    one thread can share a list of `workspaces`, to which one is added if none is large enough.
    """

    def __init__(
        self,
        lattice: Lattice,
        count: int,
        extras: tuple[int, int],
        reach: int,
        sizing: Sizing,
        workspaces: list[Workspace],
    ) -> None:
        border, channels = extras
        self.tree = tree = dissect(lattice, reach, border + channels)
        # np.full touches every page, so that resident memory is all taken at start-up.
        self._all_entries = np.full((count, lattice.size, len(tree.pairs) + border + channels), 0.0)
        self._all_corners = np.zeros((count, border + channels, border))
        self.home = tree.leaf.copy()
        self.cached = np.full((min(count, sizing.caches or count), len(tree.boxes)), -1, np.int64)
        self._caches = [
            Fronts(np.full(tree.cache_values[-1], 0.0), np.full(tree.cache_sites[-1], 0), cached, *tree[-2:])
            for cached in self.cached
        ]
        sizes = *workspace_sizes(tree, window_rim(window_shape(lattice, reach, sizing.room), reach)), lattice.size
        fitting = [work for work in workspaces if all(np.greater_equal([len(array) for array in work], sizes))]
        self._work = fitting[0] if fitting else _workspace(*sizes)
        if not fitting:
            self._work.front[:] = self._work.values[:] = self._work.sites[:] = 0
            workspaces.append(self._work)
        self._slot = np.full(lattice.size, -1, np.int64)
        self._near = np.zeros(len(tree.boxes), bool)
        self._stencils, self._spacing_m = _stencils(lattice, reach), lattice.spacing_m
        self.freezer = Freezer(self._all_entries)

    def use(self, hypotheses: Sequence[Hypothesis], sources: Sequence[int], room: int) -> None:
        """Hold these hypotheses, with room for so many. The first take over the places `sources`, which ascend."""
        self.freezer.keep()
        self._all_entries, self._all_corners = (
            regrouped(array, sources, room) for array in (self._all_entries, self._all_corners)
        )
        for place, source in enumerate(sources[: len(self._caches)]):
            if source >= len(self._caches):
                self.cached[place] = -1
            elif place != source:
                for own, other in zip(self._caches[place][:3], self._caches[source][:3], strict=True):
                    own[:] = other
        self.cached[len(hypotheses) :] = -1  # Those places are not told of what changes meanwhile.
        self.entries, self.corner = self._all_entries[: len(hypotheses)], self._all_corners[: len(hypotheses)]
        self.freezer = Freezer(self.entries)
        self._powers = [_powers(self._spacing_m, each) for each in hypotheses]

    def clear(self, h: int) -> None:
        """Take every reading out of a hypothesis's sites. The corner is the caller's to set."""
        self.freezer.keep()
        _forget_results(
            self.tree, _set_prior(self.entries[h], *self._stencils, self._powers[h]), self.cached[h : h + 1]
        )

    def find_homes(self) -> None:
        """After entries have been taken away. Their sites must have been touched."""
        self.home[:] = homes(self.tree, self.entries)

    def replace(self, entries: Floats, corner: Floats) -> None:
        """What has been eliminated stays so wherever the entries are the same, as most of a tile's are."""
        self.touch(np.flatnonzero((self.entries != entries).any(axis=(0, 2))))
        self.entries[:], self.corner[:] = entries, corner
        self.find_homes()

    def touch(self, sites: Indices) -> None:
        """Call this before writing these sites' rows of `entries`."""
        self.freezer.keep(sites)
        _forget_results(self.tree, sites, self.cached)

    def add(self, sites: Indices, added: Floats) -> Indices:
        """Add `update.information` for `sites` (J, 2), which lie within reach of one another. Returns those written."""
        box = bounding_box(self.tree.nx, self.tree.ny, sites)
        self.touch(box)
        add_reading(self.tree, self.entries, self.corner, self.home, sites, added)
        return box

    def window(self, h: int, sites: Indices, covariance: Floats, mean: Floats, most_sites: int) -> bool | None:
        """Write the exact marginal of the border and `sites`. False if rounding has left no valid one.

        None, with nothing written, if about `most_sites` were eliminated and more remain: call it again.
        """
        tree, slot, entries = self.tree, self._slot, self.entries[h]
        slot[sites] = np.arange(len(covariance) - len(sites), len(covariance))
        _mark_near(tree, sites, self._near)
        cache = self._caches[h] if h < len(self._caches) else _NO_FRONTS
        kept = elimination.eliminate(
            tree, entries, self.home, slot, self._near, cache, _NO_FRONTS, self._work, most_sites
        )
        valid = kept >= 0 and elimination.window_marginal(
            tree, entries, self.corner[h], sites, slot, self._work, kept, covariance, mean
        )
        slot[sites] = -1
        return None if kept == elimination.UNFINISHED else valid


def regrouped(array: NDArray, sources: Sequence[int], count: int) -> NDArray:
    """Move the rows `sources`, which ascend, to the front of an array of `count` rows: the same one if it has those."""
    result = array if len(array) == count else np.full((count, *array.shape[1:]), 0, array.dtype)
    for place, source in enumerate(sources):
        if place != source or result is not array:
            result[place] = array[source]
    return result


def prior_entries(lattice: Lattice, hypothesis: Hypothesis, width: int) -> Floats:
    """One hypothesis's `entries` (sites, width) before any reading, at the default reach."""
    entries = np.zeros((lattice.size, width))
    _set_prior(entries, *_stencils(lattice, DEFAULT_REACH), _powers(lattice.spacing_m, hypothesis))
    return entries


def homes(tree: Tree, entries: Floats) -> Indices:
    """The node at which each site is eliminated, given the entries (H, sites, ...) that are not zero."""
    home = tree.leaf.copy()
    _find_homes(tree, entries, home)
    return home


def solve(tree: Tree, entries: Floats, corner: Floats, wanted: Indices | None = None) -> tuple[Floats, Floats, Floats]:
    """Solve one hypothesis's whole map. It shares nothing with a `Store`.

    Return each site's variance given the border, Q^-1 times the extras, and the corner with every site eliminated.
    If only some sites are `wanted`, others may be NaN, which saves time and memory.
    """
    (extras, border), size, nodes = corner.shape, len(entries), len(tree.boxes)
    home = homes(tree, entries[None])
    needed, above = np.zeros(nodes, bool), np.unique(home if wanted is None else home[wanted])
    while above.any():
        needed[above], above = True, above // 2
    owned, fronts = np.bincount(home, minlength=nodes) * needed, tree.fronts * needed
    values_start, sites_start, level_start = (
        np.concatenate([[0], np.cumsum(sizes)]) for sizes in (owned * fronts, fronts, level_fronts(tree) ** 2)
    )
    values, sites = np.empty(values_start[-1]), np.empty(sites_start[-1], np.int64)
    factor = Fronts(values, sites, np.zeros(nodes, np.int64), values_start, sites_start)
    work, slot, near = _workspace(*workspace_sizes(tree, 0), size), np.full(size, -1, np.int64), np.zeros(nodes, bool)
    if elimination.eliminate(tree, entries, home, slot, near, _NO_FRONTS, factor, work, size) < 0:
        raise RunError("rounding has ruined the map's precision; try a shorter field.length or a larger field.noise")
    result = np.zeros((extras, extras))
    result[np.triu_indices(extras)] = work.values[: extras * (extras + 1) // 2]
    del work
    variance, solved = np.full(size, np.nan), np.full((size, extras), np.nan)
    elimination.selected_inverse(factor, owned, level_start, np.empty(level_start[-1]), solved, variance)
    return variance, solved, corner + (result + np.triu(result, 1).T)[:, :border]


def _workspace(front: int, values: int, stacked_sites: int, sites: int) -> Workspace:
    return Workspace(np.empty(front), np.empty(values), np.empty(stacked_sites, np.int64), np.full(sites, -1))


def _powers(spacing_m: float, hypothesis: Hypothesis) -> Floats:
    alpha, kappa = alpha_and_kappa(spacing_m, hypothesis)
    return kappa * np.array([1, 2 * alpha, alpha**2])


@lru_cache(maxsize=6)
def _stencils(lattice: Lattice, reach: int) -> tuple[Indices, NDArray[np.int8]]:
    """Which of an anchor's entries the prior has, and their values (sites, those entries, 3) in L^2, L and I."""
    pairs = anchored_pairs(reach)
    gaps = np.abs(pairs[:, 2:] - pairs[:, :2])
    columns = np.flatnonzero(gaps.sum(axis=1) <= 2)
    steps, is_diagonal = gaps[columns].sum(axis=1), gaps[columns].all(axis=1)
    y, x = np.divmod(np.arange(lattice.size)[:, None], lattice.nx)
    degrees, on_lattice = [], np.ones((lattice.size, len(columns)), bool)
    for end in (0, 2):
        column, row = x + pairs[columns, end], y + pairs[columns, end + 1]
        edges = sum((column == 0, column == lattice.nx - 1, row == 0, row == lattice.ny - 1), np.int8(0))
        degrees.append(4 - edges * (not lattice.torus))
        on_lattice &= lattice.torus | ((column < lattice.nx) & (row < lattice.ny))
    a, b = degrees
    stencils = np.zeros((*on_lattice.shape, 3), np.int8)
    stencils[..., 0] = np.select([steps == 0, steps == 1], [a * (a + 1), -(a + b)], 1 + is_diagonal)
    stencils[..., 1], stencils[..., 2] = np.where(steps == 0, a, -1 * (steps == 1)), steps == 0
    stencils[~on_lattice] = 0
    return columns, stencils


@kernel
def _set_prior(entries: Floats, columns: Indices, stencils: NDArray[np.int8], powers: Floats) -> Indices:
    """Returns the sites whose entries changed."""
    changed, count, row = np.empty(len(entries), np.int64), 0, np.zeros(entries.shape[1])
    for site in range(len(entries)):
        for i in range(len(columns)):
            stencil = stencils[site, i]
            row[columns[i]] = stencil[0] * powers[0] + stencil[1] * powers[1] + stencil[2] * powers[2]
        differs = False
        for i in range(len(row)):
            differs |= entries[site, i] != row[i]
            entries[site, i] = row[i]
        changed[count] = site
        count += differs
    return changed[:count]


@helper
def _common_ancestor(a: int, b: int) -> int:
    while a != b:
        a, b = min(a, b), max(a, b) // 2
    return a


@kernel
def _find_homes(tree: Tree, entries: Floats, home: Indices) -> None:
    for h in range(len(entries)):
        for anchor in range(len(home)):
            y, x = divmod(anchor, tree.nx)
            for entry in range(len(tree.pairs)):
                if entries[h, anchor, entry] != 0:
                    for end in range(0, 4, 2):
                        site = elimination.site_at(tree, x + tree.pairs[entry, end], y + tree.pairs[entry, end + 1])
                        home[site] = _common_ancestor(home[site], tree.leaf[anchor])


@kernel
def _forget_results(tree: Tree, sites: Indices, cached: Indices) -> None:
    last = 0
    for site in sites:
        node = tree.leaf[site] if tree.leaf[site] != last else 0
        last = tree.leaf[site]
        while node:
            for h in range(len(cached)):
                cached[h, node] = -1
            node //= 2


@kernel
def _mark_near(tree: Tree, sites: Indices, near: NDArray[np.bool_]) -> None:
    """Mark the nodes whose entries may touch `sites`, a box of over `reach` a side or as wide as the lattice."""
    for node in range(len(near)):
        near[node] = False
    for site in sites:
        y, x = divmod(site, tree.nx)
        for corner in range(4):
            column, row = x - (corner & 1) * tree.reach, y - (corner >> 1) * tree.reach
            if tree.torus:
                column, row = column % tree.nx, row % tree.ny
            node = tree.leaf[max(row, 0) * tree.nx + max(column, 0)]
            while node and not near[node]:
                near[node] = True
                node //= 2


@kernel
def bounding_box(nx: int, ny: int, sites: Indices) -> Indices:
    left, bottom, right, top = sites[0, 0], sites[0, 1], sites[0, 0], sites[0, 1]
    for i in range(len(sites)):
        left, right = min(left, sites[i, 0]), max(right, sites[i, 0])
        bottom, top = min(bottom, sites[i, 1]), max(top, sites[i, 1])
    columns = right - left + 1
    box = np.empty(columns * (top - bottom + 1), np.int64)
    for i in range(len(box)):
        box[i] = (bottom + i // columns) % ny * nx + (left + i % columns) % nx
    return box


@kernel
def add_reading(tree: Tree, entries: Floats, corner: Floats, home: Indices, sites: Indices, added: Floats) -> None:
    count, pairs, side = len(sites), len(tree.pairs), tree.reach + 1
    extras, border = corner.shape[1:]
    for i in range(count):
        site = sites[i, 1] % tree.ny * tree.nx + sites[i, 0] % tree.nx
        for j in range(i + 1):
            other = sites[j, 1] % tree.ny * tree.nx + sites[j, 0] % tree.nx
            anchor = min(sites[i, 1], sites[j, 1]) % tree.ny * tree.nx + min(sites[i, 0], sites[j, 0]) % tree.nx
            dx, dy = sites[i, 0] - sites[j, 0], sites[i, 1] - sites[j, 1]
            entry = abs(dy) * side + abs(dx) if dx * dy >= 0 else side * side + (abs(dy) - 1) * tree.reach + abs(dx) - 1
            used = False
            for h in range(len(entries)):
                value = 0.5 * (added[h, i, j] + added[h, j, i])
                entries[h, anchor, entry] += value
                used = used or value != 0
            if used:
                home[site] = _common_ancestor(home[site], tree.leaf[anchor])
                home[other] = _common_ancestor(home[other], tree.leaf[anchor])
    for h in range(len(entries)):
        for i in range(count + border):
            for p in range(extras):
                value = (
                    0.5 * (added[h, count + p, i] + added[h, i, count + p]) if p < border else added[h, count + p, i]
                )
                if i < count:
                    entries[h, sites[i, 1] % tree.ny * tree.nx + sites[i, 0] % tree.nx, pairs + p] += value
                else:
                    corner[h, p, i - count] += value
