"""The field's cost along a track, and its derivatives in a few knots of that track."""

import numpy as np
from scipy import sparse

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.vecchia.blocks import WIDTH, Samples, stretches
from onboard.localisation.vecchia.prediction import Hyperparameters, Prediction, chunks

_KNOT_SAMPLES = 4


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
    width, size = axes * WIDTH + irons, len(samples.places_m)
    gradient, parts = np.zeros(both.shape[1]), []
    for pairs in chunks(samples, blocks):
        count = len(pairs.blocks)
        gradients, informations = np.zeros((count, width)), np.zeros((count, width, width))
        for channel, own in hyper.items():
            one_gradient, one_information = Prediction(pairs, channel, own).by_places()
            gradients += samples.weights[channel] * one_gradient
            informations += samples.weights[channel] * one_information
        numbers = np.maximum(pairs.blocks, 0)
        by_axis = [numbers + axis * size for axis in range(axes)]
        spread = both[np.hstack([*by_axis, np.tile(axes * size + np.arange(irons), (count, 1))]).ravel()]
        gradient += spread.T @ gradients.ravel()
        stacked = sparse.bsr_matrix((informations, np.arange(count), np.arange(count + 1))).tocsr()
        parts.append((spread.T.tocsr() @ stacked @ spread).tocoo())
    entries, rows, columns = (np.concatenate([getattr(part, key) for part in parts]) for key in ("data", "row", "col"))
    return gradient, sparse.csr_matrix((entries, (rows, columns)), (len(gradient), len(gradient)))
