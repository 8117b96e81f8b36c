"""Vecchia's approximation: the track is cut into blocks, each predicted from a few samples that came before it."""

from dataclasses import dataclass, field

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.maths.se2 import Points, as_pairs

BLOCK = 8  # samples
CONTEXT = 4  # those just before the block, which carry its pass's own error
OLD = 28  # those of earlier passes
WIDTH = OLD + CONTEXT + BLOCK

_REACH_CELLS = 8.0
_LANDMARKS_A_CELL = 3
_LEAST_SAMPLES = 16
_LARGEST_SPREADS = 8.0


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
    middles: Floats  # of each channel: value x scale + middle is in its own units
    scales: Floats
    shifts_m: dict[int, Points] = field(default_factory=dict)  # from `places_m` to a channel's own, if those differ
    slopes: Floats | None = None  # (sample, channel, k): the values' in the sample's heading, then in each hard iron
    fixed: int = 0  # the first so many are only conditioned on, and never move


def standardised(values: Floats, middles: Floats, scales: Floats) -> Floats:
    return np.asarray(np.clip((values - middles) / scales, -_LARGEST_SPREADS, _LARGEST_SPREADS))


def middle_and_spread(values: Floats) -> tuple[float, float]:
    """Of one channel, so that a few wild readings cannot swell them. The spread is 0 if there are too few to use."""
    if len(read := np.sort(values[np.isfinite(values)])) < _LEAST_SAMPLES:
        return 0.0, 0.0
    cut = round(0.01 * (len(read) - 1))
    return float(read[len(read) // 2]), float(np.clip(read, read[cut], read[-1 - cut]).std())


def choose_blocks(samples: Samples, spacing_m: float, most: int | None = None) -> Indices:
    """Rows of sample numbers: old, context and the block's own, with -1 in spare places.

    Only the first few samples in each cell serve as old ones. However often the robot returns, later passes are
    then tied to those and not to one another, which keeps the normal equations sparse. With `most`, only so
    many blocks are taken, evenly along the track.
    """
    places_m, landmarks, reach_m = samples.places_m, _landmarks(samples, spacing_m), _REACH_CELLS * spacing_m
    landmarks = landmarks[np.argsort(places_m[landmarks].real, kind="stable")]
    landmarks_m = places_m[landmarks]
    xs_m = landmarks_m.real.copy()
    cuts = [(piece, at) for piece in stretches(samples) for at in range(0, len(piece), BLOCK)]
    if most and len(cuts) > most:
        cuts = [cuts[number] for number in np.linspace(0, len(cuts) - 1, most).round().astype(int)]
    blocks = np.full((len(cuts), WIDTH), -1)
    for block, (piece, at) in zip(blocks, cuts, strict=True):
        own, context = piece[at : at + BLOCK], piece[max(at - CONTEXT, 0) : at]
        middle_m = places_m[own].mean()
        radius_m = np.abs(places_m[own] - middle_m).max() + reach_m
        strip = slice(*np.searchsorted(xs_m, (middle_m.real - radius_m, middle_m.real + radius_m)))
        near = landmarks[strip][np.abs(landmarks_m[strip] - middle_m) <= radius_m]
        near = np.sort(near[(near < own[0] - len(context)) & (samples.epochs[near] == samples.epochs[own[0]])])
        gaps_m = np.abs(places_m[own, None] - places_m[near])
        if len(near) > OLD:  # only a sample's nearest few can be chosen, and sorting them all is slow
            close = (gaps_m <= np.partition(gaps_m, OLD, axis=1)[:, OLD, None]).any(axis=0)
            near, gaps_m = near[close], gaps_m[:, close]
        # Each of the block's samples gets its nearest, then its second nearest, and so on.
        turns = (gaps_m.argsort(axis=1).argsort(axis=1) + gaps_m / reach_m).min(axis=0)
        best = np.argsort(turns)
        old = near[best[gaps_m.min(axis=0)[best] <= reach_m][:OLD]]
        block[: len(old)], block[OLD:][: len(context)], block[-BLOCK:][: len(own)] = old, context, own
    return blocks


def stretches(samples: Samples) -> list[Indices]:
    """The samples of each piece of odometry within each epoch, but for a saved map's."""
    own = np.arange(samples.fixed, len(samples.pieces))
    return np.split(own, np.flatnonzero((np.diff(samples.pieces[own]) != 0) | (np.diff(samples.epochs[own]) != 0)) + 1)


def _landmarks(samples: Samples, spacing_m: float) -> Indices:
    columns, rows = np.floor(as_pairs(samples.places_m) / spacing_m).T
    numbers = np.unique(columns + 1j * (rows + 2.0**32 * samples.epochs), return_inverse=True)[1]
    chosen = np.zeros(len(numbers), bool)
    patterns = {read.tobytes(): read for read in np.isfinite(samples.values).T}
    for read in patterns.values():  # a channel that joins later needs its own
        order = np.flatnonzero(read)[np.argsort(numbers[read], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
        chosen[order[ranks < _LANDMARKS_A_CELL]] = True
    return np.flatnonzero(chosen)
