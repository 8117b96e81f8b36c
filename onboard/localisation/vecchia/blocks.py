"""Vecchia's approximation: the track is cut into blocks, each predicted from a few samples that came before it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.maths.se2 import Points, as_pairs

BLOCK = 8  # samples
CONTEXT = 4  # those just before the block, which carry its pass's own error
OLD = 28  # those of earlier passes
WIDTH = OLD + CONTEXT + BLOCK

_REACH_CELLS = 8.0
_LANDMARKS_A_CELL = 3
_CHUNK = 32  # blocks that are chosen at once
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
    runs = [piece for piece in stretches(samples) if len(piece)]
    # Each block's first sample, and the first and last of its stretch.
    cuts = np.array([(at, run[0], run[-1]) for run in runs for at in run[::BLOCK].tolist()], np.int64).reshape(-1, 3)
    if most and len(cuts) > most:
        cuts = cuts[np.linspace(0, len(cuts) - 1, most).round().astype(int)]
    recent = cuts[:, :1] + np.arange(-CONTEXT, BLOCK)
    blocks = np.full((len(cuts), WIDTH), -1)
    blocks[:, OLD:] = np.where((cuts[:, 1:2] <= recent) & (recent <= cuts[:, 2:]), recent, -1)
    landmarks = _landmarks(samples, spacing_m)
    landmarks = landmarks[np.argsort(samples.places_m[landmarks].real, kind="stable")]
    landmarks_m, reach_m = samples.places_m[landmarks], _REACH_CELLS * spacing_m
    for at in range(0, len(blocks), _CHUNK):
        some = blocks[at : at + _CHUNK]
        old = _nearest(samples, some, _candidates(samples, some, landmarks, landmarks_m, reach_m), reach_m)
        some[:, : old.shape[1]] = old
    return blocks


def _candidates(samples: Samples, blocks: Indices, landmarks: Indices, landmarks_m: Points, reach_m: float) -> Indices:
    """A row for each block: the earlier landmarks round it, and then -1. The landmarks come in the order of x."""
    own = blocks[:, -BLOCK:]
    own_m = samples.places_m[own]
    middles_m = own_m.mean(axis=1, where=own >= 0)
    radii_m = np.abs(own_m - middles_m[:, None]).max(axis=1, where=own >= 0, initial=0.0) + reach_m
    firsts, stops = np.searchsorted(landmarks_m.real, (middles_m.real - radii_m, middles_m.real + radii_m))
    strips = firsts[:, None] + np.arange((stops - firsts).max())
    near, gaps_m = landmarks.take(strips, mode="clip"), landmarks_m.take(strips, mode="clip") - middles_m[:, None]
    context = own[:, :1] - (blocks[:, OLD:-BLOCK] >= 0).sum(axis=1, keepdims=True)
    usable = (strips < stops[:, None]) & (np.abs(gaps_m) <= radii_m[:, None]) & (near < context)
    usable &= samples.epochs[near] == samples.epochs[own[:, :1]]
    return _packed(near, usable)


def _nearest(samples: Samples, blocks: Indices, near: Indices, reach_m: float) -> Indices:
    """Up to OLD of each row of `near`: the nearest to each own sample, then the second nearest, and so on."""
    own = blocks[:, -BLOCK:]
    own_m = samples.places_m[np.where(own >= 0, own, own[:, :1])]

    def gaps_m(near: Indices) -> Floats:
        return np.abs(own_m[:, :, None] - np.where(near >= 0, samples.places_m[near], np.inf)[:, None])

    if near.shape[1] > 4 * OLD:  # only a sample's nearest few can be chosen, and sorting them all is slow
        every_m = gaps_m(near)
        near = _packed(near, (near >= 0) & (every_m <= np.partition(every_m, OLD)[:, :, OLD, None]).any(axis=1))
    gaps = gaps_m(near) / reach_m
    firsts = gaps.argsort(axis=2)[:, :, :OLD]
    turns = np.full(gaps.shape, np.inf)
    np.put_along_axis(turns, firsts, np.arange(firsts.shape[2]) + np.take_along_axis(gaps, firsts, 2), 2)
    turns = np.where(gaps.min(axis=1) <= 1.0, turns.min(axis=1), np.inf)
    best = turns.argsort(axis=1)[:, :OLD]
    return np.where(np.isfinite(np.take_along_axis(turns, best, 1)), np.take_along_axis(near, best, 1), -1)


def _packed(numbers: Indices, kept: NDArray[np.bool_]) -> Indices:
    """Each row's kept numbers, and then -1."""
    counts = kept.sum(axis=1, keepdims=True)
    packed = np.full((len(numbers), counts.max()), -1)
    packed[np.arange(packed.shape[1]) < counts] = numbers[kept]
    return packed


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
