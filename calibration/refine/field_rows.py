"""The field's cost along a track, and its derivatives in a few knots of that track."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.refine.field_kernels import block_informations
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.vecchia.blocks import BLOCK, WIDTH, Samples, stretches
from onboard.localisation.vecchia.prediction import Hyperparameters, Pairs, Prediction, chunks
from onboard.runtime.compiling import compiled_apart

_KNOT_SAMPLES = 4
_SUMMED_BLOCKS = 512  # whose own informations are in memory together


class _Slopes(NamedTuple):
    """Of some blocks, in the moves of their samples. The last three are as `block_informations` takes them."""

    gradient: Floats  # (block, move)
    by_means: Floats
    whiten: Floats
    spreads: Floats


def choose_knots(samples: Samples) -> tuple[Indices, sparse.csr_matrix]:
    """The drive's samples between which its correction is linear, and the interpolation weights (sample, knot)."""
    knots = np.unique(np.concatenate([[*piece[::_KNOT_SAMPLES], piece[-1]] for piece in stretches(samples)]))
    every = np.arange(samples.fixed, len(samples.places_m))
    between = np.interp(every, knots, np.arange(len(knots)))
    earlier, later, share = np.floor(between).astype(int), np.ceil(between).astype(int), between % 1
    entries = np.concatenate([1 - share, share]), (np.tile(every, 2), np.concatenate([earlier, later]))
    return knots - samples.fixed, sparse.csr_matrix(entries, (len(samples.places_m), len(knots)))


def field_cost(samples: Samples, blocks: Indices, hyper: dict[int, Hyperparameters]) -> float:
    """Minus the weighted log likelihood of all the channels, up to a constant."""
    parts = ((pairs, channel) for pairs in chunks(samples, blocks) for channel in hyper)
    return float(
        sum(samples.weights[channel] * Prediction(pairs, channel, hyper[channel]).cost for pairs, channel in parts)
    )


def field_derivatives(
    samples: Samples, blocks: Indices, hyper: dict[int, Hyperparameters], both: sparse.csr_matrix
) -> tuple[Floats, sparse.csr_matrix]:
    """The field cost's gradient and information in some variables.

    `both` is the Jacobian in those of every sample's x, then y, and with vectors, their headings and the hard irons.
    """
    axes, irons = (2, 0) if samples.slopes is None else (3, samples.slopes.shape[2] - 1)
    size, both = len(samples.places_m), both.copy()
    both.eliminate_zeros()
    # A spare place stands for the block's first sample, and adds nothing to it.
    numbers = np.where(blocks >= 0, blocks, blocks[:, -BLOCK, None])
    by_axis = [numbers + axis * size for axis in range(axes)]
    moves = np.hstack([*by_axis, np.tile(axes * size + np.arange(irons), (len(blocks), 1))])
    gradient, triangle = np.zeros(both.shape[1]), sparse.csr_matrix((both.shape[1],) * 2)
    for at in range(0, len(blocks), _SUMMED_BLOCKS):
        some = slice(at, at + _SUMMED_BLOCKS)
        slopes = (_slopes(samples, pairs, hyper) for pairs in chunks(samples, blocks[some]))
        one_gradient, one_triangle = _summed(slopes, moves[some], both)
        gradient, triangle = gradient + one_gradient, triangle + one_triangle
    return gradient, sparse.csr_matrix(triangle + triangle.T)


def _slopes(samples: Samples, pairs: Pairs, hyper: dict[int, Hyperparameters]) -> _Slopes:
    gradients, parts = [], []
    for channel, own in hyper.items():
        (_, innovations, robust, whiten, by_moves), spreads = Prediction(pairs, channel, own).with_spreads()
        by_means, weight = -by_moves, samples.weights[channel]
        if samples.slopes is not None:
            by_values = np.nan_to_num(samples.slopes[pairs.blocks, channel])
            turned = whiten * by_values[:, None, :, 0]
            by_means = np.concatenate([by_means, turned, whiten @ by_values[:, :, 1:]], axis=2)
        weighted = robust * innovations.swapaxes(1, 2)
        gradient = (weighted @ by_means)[:, 0]
        mismatch = (whiten - innovations @ (weighted @ whiten))[:, :, None]
        by_axis = spreads.reshape(len(spreads), BLOCK, 2, WIDTH)
        gradient[:, : 2 * WIDTH] += (mismatch * by_axis).sum(axis=1).reshape(len(spreads), -1)
        gradients.append(weight * gradient)
        parts.append((np.sqrt(weight * robust) * by_means, whiten, np.sqrt(weight) * spreads))
    return _Slopes(np.sum(gradients, axis=0), *(np.stack(each, axis=1) for each in zip(*parts, strict=True)))


def _summed(chunks: Iterable[_Slopes], moves: Indices, both: sparse.csr_matrix) -> tuple[Floats, sparse.csr_matrix]:
    """Some blocks' gradient, and a matrix that gives their information when it is added to its transpose."""
    picked = _ones(moves.ravel(), moves.shape[1] * np.arange(len(moves) + 1), both.shape[0])
    reached = picked @ abs(both)  # (block, variable)
    starts, variables = reached.indptr.astype(np.int64), reached.indices.astype(np.int64)
    # Each block has a row for each of its variables, one entry longer than the last.
    row_starts = np.r_[0, np.cumsum(1 + np.arange(reached.nnz) - starts[:-1].repeat(np.diff(starts)))]
    columns, entries = np.empty(row_starts[-1], np.int32), np.empty(row_starts[-1])
    jacobian, gradients, first = (both.indptr.astype(np.int64), both.indices.astype(np.int64), both.data), [], 0
    for gradient, *slopes in chunks:
        written = slice(row_starts[starts[first]], None)
        own = moves[first:], jacobian, starts[first:], variables, both.shape[1], (columns[written], entries[written])
        block_informations(*slopes, *own)
        gradients.append(gradient.ravel())
        first += len(gradient)
    rows = sparse.csr_matrix((entries, columns, row_starts), (reached.nnz, both.shape[1]))
    owners = _ones(variables, np.arange(reached.nnz + 1), both.shape[1])
    return both.T @ np.bincount(moves.ravel(), np.concatenate(gradients), both.shape[0]), owners.T.tocsr() @ rows


def _ones(columns: Indices, starts: Indices, width: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(columns)), columns, starts), (len(starts) - 1, width))


@compiled_apart
def warm_up() -> None:
    """Compile the kernel, or load it from numba's cache."""
    one = np.ones((1, 1, 1, 1))
    _summed([_Slopes(np.ones(1), one, one, one)], np.zeros((1, 1), np.int64), sparse.identity(1, format="csr"))
