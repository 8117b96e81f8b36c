"""Vecchia's approximation: the track is cut into blocks, each predicted from a few samples that came before it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.maths.se2 import Points, as_pairs

BLOCK = 8  # samples
CONTEXT = 4  # those just before the block, which carry its pass's own error
OLD = 28  # those of earlier passes
WIDTH = OLD + CONTEXT + BLOCK

_REACH_CELLS = 8.0
_LANDMARKS_A_CELL = 3
_KNOT_SAMPLES = 4


@dataclass(frozen=True)
class Samples:
    """The samples that can be placed, along one estimate of the track."""

    places_m: Points
    headings_rad: Floats
    along_m: Floats
    clocks_s: Floats
    pieces: Indices  # odometry joins the samples of one piece
    epochs: Indices  # the field may differ from one to the next
    values: Floats  # (sample, channel), standardised; nan where missing
    weights: Floats  # of each channel's evidence
    slopes: Floats | None = None  # (sample, channel, k): the values' in the sample's heading, then in each hard iron
    fixed: int = 0  # the first so many are a saved map's: they are only conditioned on, and never move

    def after(self, saved: "Samples") -> "Samples":
        """These, behind a saved map's."""
        joined = {
            name: np.concatenate([getattr(saved, name), getattr(self, name)])
            for name in ("places_m", "headings_rad", "along_m", "clocks_s", "pieces", "epochs", "values")
        }
        fixed = len(saved.places_m)
        slopes = None if self.slopes is None else np.pad(self.slopes, ((fixed, 0), (0, 0), (0, 0)))
        return Samples(**joined, weights=self.weights, slopes=slopes, fixed=fixed)


def choose_blocks(samples: Samples, spacing_m: float) -> Indices:
    """Rows of sample numbers: old, context and the block's own, with -1 in spare places.

    Only the first few samples in each cell serve as old ones. However often the robot returns, later passes are
    then tied to those and not to one another, which keeps the normal equations sparse.
    """
    places_m = samples.places_m
    landmarks = _landmarks(samples, spacing_m)
    tree, reach_m = KDTree(as_pairs(places_m[landmarks])), _REACH_CELLS * spacing_m
    blocks = []
    for piece in _split(samples):
        for at in range(0, len(piece), BLOCK):
            own, context = piece[at : at + BLOCK], piece[max(at - CONTEXT, 0) : at]
            middle_m = places_m[own].mean()
            radius_m = np.abs(places_m[own] - middle_m).max() + reach_m
            near = landmarks[tree.query_ball_point((middle_m.real, middle_m.imag), radius_m, return_sorted=True)]
            near = near[(near < own[0] - len(context)) & (samples.epochs[near] == samples.epochs[own[0]])]
            gaps_m = np.abs(places_m[own, None] - places_m[near])
            # Each of the block's samples gets its nearest, then its second nearest, and so on.
            turns = (gaps_m.argsort(axis=1).argsort(axis=1) + gaps_m / reach_m).min(axis=0)
            best = np.argsort(turns)
            old = near[best[gaps_m.min(axis=0)[best] <= reach_m][:OLD]]
            block = np.full(WIDTH, -1)
            block[: len(old)], block[OLD:][: len(context)], block[-BLOCK:][: len(own)] = old, context, own
            blocks.append(block)
    return np.array(blocks)


def choose_knots(samples: Samples) -> tuple[Indices, sparse.csr_matrix]:
    """The drive's samples between which its correction is linear, and the interpolation weights (sample, knot)."""
    knots = np.unique(np.concatenate([[*piece[::_KNOT_SAMPLES], piece[-1]] for piece in _split(samples)]))
    every = np.arange(samples.fixed, len(samples.places_m))
    between = np.interp(every, knots, np.arange(len(knots)))
    earlier, later, share = np.floor(between).astype(int), np.ceil(between).astype(int), between % 1
    entries = np.concatenate([1 - share, share]), (np.tile(every, 2), np.concatenate([earlier, later]))
    return knots - samples.fixed, sparse.csr_matrix(entries, (len(samples.places_m), len(knots)))


def _split(samples: Samples) -> list[Indices]:
    own = np.arange(samples.fixed, len(samples.pieces))
    return np.split(own, np.flatnonzero((np.diff(samples.pieces[own]) != 0) | (np.diff(samples.epochs[own]) != 0)) + 1)


def _landmarks(samples: Samples, spacing_m: float) -> Indices:
    cells = np.column_stack([np.floor(as_pairs(samples.places_m) / spacing_m), samples.epochs])
    numbers = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    chosen = np.zeros(len(numbers), bool)
    for read in np.unique(np.isfinite(samples.values).T, axis=0):  # a channel that joins later needs its own
        order = np.flatnonzero(read)[np.argsort(numbers[read], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
        chosen[order[ranks < _LANDMARKS_A_CELL]] = True
    return np.flatnonzero(chosen)
