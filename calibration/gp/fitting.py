"""Hyperparameters by MAP, on a composite likelihood: small blocks of the survey, at each of its scales."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from calibration.gp.kernel import Cells, Frame, Kernel, correlations, matern_weights, unresolved
from calibration.gp.posterior import JITTER, MEAN_VARIANCE
from calibration.gp.quadtree import Quadtree
from calibration.gp.regression import Solved
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_ONE_BLOCK = 320  # places; so few are fitted exactly
_BLOCK = 100
_COVERING_CELLS = 1500  # at most, that together hold every reading
_WIDE_BLOCKS, _FINE_BLOCKS = 3, 8
_LENGTH_STEP = 1.6
_FINEST = 2.5e-4  # of the survey's extent
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Fit:
    """`logs` are of the noise, the position share, then each Matérn part's sigma, length and smoothness."""

    logs: Floats
    cost: float
    kernel: Kernel

    @property
    def position_share(self) -> float:
        return float(np.exp(self.logs[1]))


class Design:
    """Which blocks are fitted to, and the lengths of the kernel's terms."""

    def __init__(self, tree: Quadtree) -> None:
        self.tree, count = tree, len(tree.values)
        rng = np.random.default_rng(0)
        sizes = np.where(tree.children > 0, tree.sizes_m, 0.0)
        covering, leaves = tree.cut(sizes, _COVERING_CELLS), tree.cut(sizes, len(sizes) + 1)
        self.of_nodes: list[Indices] = [covering]
        self.of_places: list[Indices] = []
        if len(covering) > _ONE_BLOCK:
            self.of_nodes = _runs(covering, -(-len(covering) // _BLOCK))
            self.of_nodes += [rng.choice(covering, _BLOCK, replace=False) for _ in range(_WIDE_BLOCKS)]
        if len(leaves) > len(covering):
            self.of_nodes += _runs(leaves, min(_FINE_BLOCKS, (len(leaves) - len(covering)) // _BLOCK + 1))
        if count > 1.5 * len(leaves):
            self.of_places = _runs(np.arange(count), _FINE_BLOCKS)
        runs = np.concatenate(_runs(np.arange(count), _FINE_BLOCKS)) if count > _ONE_BLOCK else np.arange(count)
        sample_m = tree.positions_m[np.unique(runs)]
        gap_m = np.median(KDTree(sample_m).query(sample_m, 2)[0][:, 1]) if count > 1 else tree.extent_m
        steps = np.log(2 * tree.extent_m / max(gap_m / 2, _FINEST * tree.extent_m)) / np.log(_LENGTH_STEP)
        self.lengths = 2 * tree.extent_m * _LENGTH_STEP ** np.arange(-np.ceil(steps), 1)

    def likelihood(self, frame: Frame, blur_share: float, slope_noise: Floats) -> "Likelihood":
        """With the positions blurred by this share of their variance. The share of `slope_noise` is left to the fit."""
        nodes = self.tree.nodes(frame, blur_share, slope_noise)
        blocks = [nodes[rows] for rows in self.of_nodes]
        blocks += [self.tree.places(rows, frame, blur_share, slope_noise) for rows in self.of_places]
        return Likelihood(blocks, self.lengths, self.tree.extent_m)


class Likelihood:
    """The terms' lengths are fixed, so a block's covariance is linear in their weights, and each term is made once."""

    def __init__(self, blocks: list[Cells], lengths: Floats, extent_m: float) -> None:
        self._blocks, self._lengths, self._extent_m = blocks, lengths, extent_m
        self._terms = [_terms(block, lengths) for block in blocks]

    def first_guess(self) -> Floats:
        lengths = np.geomspace(self._lengths[1], self._extent_m / 2, 4)
        guesses = [np.log([noise, 1.0, 1.0, length, 1.5]) for length in lengths for noise in (0.1, 0.6)]
        return min(guesses, key=lambda logs: self._cost(logs)[0])

    def fit(self, start: Floats, share: float | None) -> Fit:
        """`share` is that of the stated position variance which the readings show, or None to fit it."""
        parts = (len(start) - 2) // 3
        shares = (_LEAST_SHARE, 1.0) if share is None else (share, share)
        ranges = [(1e-4, 3.0), shares, *[(1e-3, 30.0), (self._lengths[0], self._lengths[-1]), (0.15, 12.0)] * parts]
        bounds = np.log(ranges)
        start = np.clip(start, *bounds.T)
        found = minimize(
            self._cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 2e-6, "maxfun": 60}
        )
        weights, noise = self._weights(found.x), float(np.exp(found.x[0]))
        kept = weights > min(1e-5 * noise**2, 1e-3 * weights.max())
        return Fit(found.x, float(found.fun), Kernel(self._lengths[kept], weights[kept], noise))

    def _weights(self, logs: Floats) -> Floats:
        return np.sum([matern_weights(self._lengths, *part) for part in np.exp(logs[2:]).reshape(-1, 3)], axis=0)

    def _cost(self, logs: Floats) -> tuple[float, Floats]:
        """The -log posterior and its gradient."""
        weights, noise_variance, share = self._weights(logs), np.exp(2 * logs[0]), np.exp(logs[1])
        parts = (len(logs) - 2) // 3
        centres = np.log([0.2, 1.0, *[1.0, self._extent_m / 5, 2.0] * parts])
        deviations = np.array([2.0, 4.0, *[1.5, 1.5, 0.7] * parts])
        cost, gradient = 0.5 * np.sum(((logs - centres) / deviations) ** 2), (logs - centres) / deviations**2
        by_weights = np.zeros(len(weights))
        for block, terms in zip(self._blocks, self._terms, strict=True):
            covariance = (weights @ terms + MEAN_VARIANCE).reshape(len(block.values), -1)
            noises = noise_variance * block.shares, share * block.slope_noise
            floor = block.repeat_noise + JITTER * (weights.sum() + MEAN_VARIANCE)
            np.einsum("ii->i", covariance)[...] += noises[0] + noises[1] + floor
            solved = Solved(covariance, block.values)
            cost += solved.misfit
            by_weights += 0.5 * (terms @ solved.sensitivity.ravel())
            gradient[:2] += np.diag(solved.sensitivity) @ np.column_stack([noises[0], 0.5 * noises[1]])
        for index, step in enumerate(1e-6 * np.eye(len(logs))[2:], 2):
            gradient[index] += by_weights @ (self._weights(logs + step) - weights) / 1e-6
        return float(cost), gradient


def _terms(block: Cells, lengths: Floats) -> Floats:
    """Each term's covariance as a row."""
    terms = np.array(list(correlations(block, block, lengths)))
    np.einsum("tii->ti", terms)[...] += [unresolved(block, length) for length in lengths]
    return terms.reshape(len(lengths), -1)


def _runs(items: Indices, count: int) -> list[Indices]:
    """So many runs of neighbours, evenly spread."""
    firsts = np.linspace(0, max(len(items) - _BLOCK, 0), count).astype(int)
    return [items[first : first + _BLOCK] for first in firsts]
