"""Which blocks of a survey the kernel is fitted to, and the searches that start the fit near its maximum."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from calibration.gp.kernel import Frame, Kernel
from calibration.gp.likelihood import STRETCH, Block, Fit, Likelihood, term_lengths
from calibration.gp.pooling import compact_groups, evenly
from calibration.gp.quadtree import Quadtree
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

WORTH = 5.0  # the gain in log likelihood for which a richer model is taken

_ONE_BLOCK = 320  # places; so few are fitted exactly
_BLOCK = 80
_COVERING_CELLS = 1500  # at most, that together hold every reading
_WIDE_BLOCKS, _FINE_BLOCKS = 3, 6
_TRIAL_ANGLES, _TRIAL_RATIOS, _TRIAL_BLOCKS = 12, (2.5, 6.0), 6
_TRIAL_NOISE = 0.05  # of the field's semivariance from one line to the next
_NEAR_RATIO = 2.0
_GRID_VOIDS = 0.75  # of the step between readings: a full grid's voids are smaller
_IN_LINES = 0.25  # how far the directions to nearest neighbours agree, from 0 to 1


class Design:
    """Small blocks of the survey at each of its scales, and the lengths of the kernel's terms."""

    def __init__(self, tree: Quadtree) -> None:
        self._tree, count = tree, len(tree.places)
        covering, rng = tree.largest(_COVERING_CELLS), np.random.default_rng(0)
        self._of_nodes: list[Indices] = [covering]
        self._of_places: list[Indices] = []
        if len(covering) > _ONE_BLOCK:
            self._of_nodes = [covering[rows] for rows in compact_groups(tree.nodes.positions_m[covering], _BLOCK)]
        self.covering_blocks = len(self._of_nodes)
        if len(covering) > _ONE_BLOCK:
            self._of_nodes += [rng.choice(covering, _BLOCK, replace=False) for _ in range(_WIDE_BLOCKS)]
        if len(tree.leaves) > 8 * len(covering):
            self._of_nodes += _runs(tree.largest(int(math.sqrt(len(covering) * len(tree.leaves)))), _FINE_BLOCKS)
        if len(tree.leaves) > len(covering):
            self._of_nodes += _runs(tree.leaves, min(_FINE_BLOCKS, (len(tree.leaves) - len(covering)) // _BLOCK + 1))
        if count > 1.5 * len(tree.leaves):
            self._of_places = _runs(np.arange(count), _FINE_BLOCKS)
        runs = np.concatenate(_runs(np.arange(count), _FINE_BLOCKS)) if count > _ONE_BLOCK else np.arange(count)
        gaps_m = np.hypot(*neighbour_offsets(tree.places.positions_m[np.unique(runs)]).T)
        self.lengths = term_lengths(float(np.median(gaps_m)) if count > 1 else tree.extent_m, tree.extent_m)

    def cover(self, groups: Sequence[Indices]) -> None:
        """Add blocks of these leaves, unless every leaf is in a block already."""
        if len(self._tree.leaves) > sum(map(len, self._of_nodes[: self.covering_blocks])):
            self._of_nodes += [self._tree.leaves[rows] for rows in groups]

    def blocks(self) -> list[Block]:
        nodes, places = self._tree.nodes, self._tree.places
        return [Block(nodes[rows]) for rows in self._of_nodes] + [Block(places[rows]) for rows in self._of_places]


def neighbour_offsets(positions_m: Floats) -> Floats:
    """From each position to the nearest other."""
    if len(positions_m) < 2:
        return np.ones_like(positions_m)
    return positions_m[KDTree(positions_m).query(positions_m, 2)[1][:, 1]] - positions_m


def spacings(groups_m: Sequence[Floats]) -> tuple[float, float]:
    """In compact groups of positions: the usual gap to the nearest other, and the radius of the voids among them."""
    gaps_m, voids_m = [], []
    for index in evenly(len(groups_m), 12):
        own_m = groups_m[index]
        gaps_m.append(np.hypot(*neighbour_offsets(own_m).T))
        voids_m.append(KDTree(own_m).query((own_m + np.random.default_rng(0).permutation(own_m)) / 2)[0])
    return float(np.median(np.concatenate(gaps_m))), float(np.quantile(np.concatenate(voids_m), 0.9))


def with_direction(likelihood: Likelihood, even_blocks: Sequence[Block], fit: Fit, lag: bool = False) -> Fit:
    """The isotropic `fit`, or an anisotropic one that is enough better. `even_blocks` are spread over the survey."""
    blocks = [even_blocks[index] for index in evenly(len(even_blocks), _TRIAL_BLOCKS)]
    detail = detail_variance(blocks, fit.kernel(likelihood.lengths))
    for start in [_best_trial(likelihood.of_blocks(blocks), blocks, fit.with_noise(detail)), fit] if detail else [fit]:
        found = likelihood.maximise(start, frame=True, lag=lag)
        # The best of many trial angles gains more by chance than one fit does.
        far = found.frame.ratio > _NEAR_RATIO
        worth = WORTH * (2 if far else 1)
        # A few fine ripples that cross the lines would gain much, and say nothing of the ground between them.
        if found.cost < fit.cost - worth and (
            not detail or likelihood.coarse_cost(found, detail) < likelihood.coarse_cost(fit, detail) - worth
        ):
            return found
        if not far:
            break
    return fit


def detail_variance(blocks: Sequence[Block], kernel: Kernel) -> float:
    """If the readings lie in lines, a noise that hides what is much finer than the gap between them. Otherwise 0."""
    groups_m = [block.pools.positions_m for block in blocks]
    angles, (step_m, void_m) = _neighbour_angles(blocks), spacings(groups_m)
    if max(abs(np.exp(2j * angles).mean()), abs(np.exp(4j * angles).mean())) < _IN_LINES:
        return 0.0
    across_gap = kernel.weights @ (1 - np.exp(-0.5 * (2 * void_m / kernel.lengths) ** 2))
    return _TRIAL_NOISE * float(across_gap) * (void_m >= _GRID_VOIDS * step_m)


def _neighbour_angles(blocks: Sequence[Block]) -> Floats:
    offsets_m = np.concatenate([neighbour_offsets(block.pools.positions_m) for block in blocks])
    return np.arctan2(offsets_m[:, 1], offsets_m[:, 0])


def _best_trial(likelihood: Likelihood, blocks: Sequence[Block], fit: Fit) -> Fit:
    """The best of a fan of frames. The noise of `fit` should hide the detail that only the exact angle would match.

    Lines show the field's length only along them, and ridges that cross them at an angle are a maximum of their own,
    which no gradient leads to. So each trial keeps the length along the lines.
    """
    angles = _neighbour_angles(blocks)
    trials, directions = [], np.column_stack([np.cos(angles), np.sin(angles)])
    for ratio in _TRIAL_RATIOS:
        for angle in np.arange(_TRIAL_ANGLES) * math.pi / _TRIAL_ANGLES:
            frame = Frame(angle, ratio)
            longer = np.median(np.hypot(*(frame.matrix @ directions.T)))
            trials.append(fit.with_parts(fit.parts * (1, longer, 1)).with_values(STRETCH, frame.stretch))
    return min(trials, key=likelihood.cost)


def _runs(items: Indices, count: int) -> list[Indices]:
    """So many runs of neighbours, evenly spread."""
    firsts = np.linspace(0, max(len(items) - _BLOCK, 0), count).astype(int)
    return [items[first : first + _BLOCK] for first in firsts]
