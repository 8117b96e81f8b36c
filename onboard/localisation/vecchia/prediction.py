"""How likely the samples are along a track, with the field integrated out, and the slopes of that likelihood.

Each block is a Student-t about its Gaussian-process prediction. With the covariance K = L L' of a row of
`choose_blocks`, W the block's own rows of inverse(L), z = W y and a the prediction's weights on the earlier samples,
a change dK moves the whitened prediction by W dK a and its covariance by W dK W'. The gradient and the Fisher
information, for positions and for hyperparameters alike, follow from those two.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.samples.kernels import LEVEL_VARIANCE
from onboard.localisation.vecchia.blocks import BLOCK, WIDTH, Samples
from onboard.maths import matern
from onboard.maths.se2 import Points

# Many blocks are predicted from the same old samples, and share their errors. So the field's evidence is halved.
FIELD_WEIGHT = 0.5

_FREEDOM = 4.0
_SLOW_S = 300.0
_FAR_RADII = 40.0  # no correlation is left, and smaller numbers would be slow to multiply
_CHUNK = 32  # blocks at once, so that the work stays in the cache
_DIAGONAL = np.arange(WIDTH)


class Hyperparameters(NamedTuple):
    """A channel's `PassCovariance`, and three more. Deviations are in units of the spread of its values."""

    length_m: float
    sigma: float
    noise: float
    pass_sigma: float
    pass_length_m: float
    heading_sigma: float
    turning_sigma: float
    slow_sigma: float  # of an offset that wanders over minutes, and differs from run to run
    stretch_plus: float = 0.0  # positive if the field changes faster along x than along y
    stretch_cross: float = 0.0  # the same, for the two diagonals

    def vector(self) -> Floats:
        """As they are learnt: the logarithms of those that must be positive."""
        return np.concatenate([np.log(self[:-2]), self[-2:]])

    @classmethod
    def from_vector(cls, vector: Floats) -> "Hyperparameters":
        return cls(*np.exp(vector[:-2]).tolist(), *vector[-2:].tolist())


class Pairs:
    """What the covariance needs to know of each pair of samples in some blocks: arrays (block, WIDTH, WIDTH)."""

    def __init__(self, samples: Samples, blocks: Indices) -> None:
        def gaps(values: np.ndarray) -> np.ndarray:
            return np.asarray(values[blocks][:, :, None] - values[blocks][:, None])

        self.blocks = blocks
        self.values = np.where(blocks[:, :, None] >= 0, samples.values[blocks], np.nan)
        self.dx_m, self.dy_m = gaps(samples.places_m.real), gaps(samples.places_m.imag)
        self.shifts_m = {channel: gaps(shifts_m) for channel, shifts_m in samples.shifts_m.items()}
        self.slopes = None if samples.slopes is None else samples.slopes[blocks]
        self.joined = gaps(samples.pieces) == 0
        self.along_m = np.abs(gaps(samples.along_m))
        facing = np.stack([np.cos(samples.headings_rad[blocks]), np.sin(samples.headings_rad[blocks])], axis=2)
        self.cosine = facing @ facing.swapaxes(1, 2)
        self.facing = np.exp(self.cosine - 1.0)
        self.slow = np.exp(-np.abs(gaps(samples.clocks_s)) / _SLOW_S) * self.joined

    def shifted(self, channel: int, shifts_m: Points) -> "Pairs":
        """With each of a channel's samples moved further by these."""
        moved, own_m = copy.copy(self), shifts_m[self.blocks]
        moved.shifts_m = self.shifts_m | {channel: self.shifts_m.get(channel, 0j) + own_m[:, :, None] - own_m[:, None]}
        return moved


def chunks(samples: Samples, blocks: Indices) -> Iterator[Pairs]:
    return (Pairs(samples, blocks[at : at + _CHUNK]) for at in range(0, len(blocks), _CHUNK))


class Linearised(NamedTuple):
    """What a calibration needs of a `Prediction`, in a twentieth of its memory."""

    blocks: Indices
    innovations: Floats
    robust_weights: Floats
    by_values: Floats
    by_moves: Floats

    def whitened(self, weight: float, by_values: Floats | None, by_places: Points) -> tuple[Floats, Floats]:
        """The innovations (block, BLOCK) under their robust weights, and their Jacobian in some variables.

        The variables change the samples' values and their places by these slopes (block, WIDTH, variable).
        """
        jacobian = -self.by_moves @ np.concatenate([by_places.real, by_places.imag], axis=1)
        if by_values is not None:
            jacobian += self.by_values @ by_values
        roots = np.sqrt(weight * self.robust_weights)
        return (roots * self.innovations)[:, :, 0], roots * jacobian


class Prediction:
    """One channel in some blocks."""

    def __init__(self, pairs: Pairs, channel: int, hyper: Hyperparameters) -> None:
        self._pairs, self._channel, self._hyper = pairs, channel, hyper
        plus, cross = hyper.stretch_plus, hyper.stretch_cross
        self._level = math.sqrt(1 + plus**2 + cross**2)  # so that stretching keeps areas
        self.blocks, dx_m, dy_m = pairs.blocks, pairs.dx_m, pairs.dy_m
        if (shifts_m := pairs.shifts_m.get(channel)) is not None:
            dx_m, dy_m = dx_m + shifts_m.real, dy_m + shifts_m.imag
        self._gaps_m = dx_m, dy_m
        self._stretched_m = (self._level + plus) * dx_m + cross * dy_m, (self._level - plus) * dy_m + cross * dx_m
        self._apart_m2 = self._stretched_m[0] * dx_m + self._stretched_m[1] * dy_m
        radii = np.minimum(np.sqrt(self._apart_m2) * (matern.ROOT_5 / hyper.length_m), _FAR_RADII)
        self._smooth, slope = matern.matern52_with_slope(radii, hyper.length_m)
        self._gain = hyper.sigma**2 + hyper.heading_sigma**2 * pairs.facing
        self._slope = slope * self._gain
        self._pass_radii = np.minimum(pairs.along_m * (matern.ROOT_3 / hyper.pass_length_m), _FAR_RADII)
        self._pass_variance = hyper.pass_sigma**2 * pairs.joined
        self._pass = matern.matern32(self._pass_radii, self._pass_variance)
        covariance = self._gain * self._smooth + self._pass + LEVEL_VARIANCE
        covariance += hyper.turning_sigma**2 * pairs.cosine + hyper.slow_sigma**2 * pairs.slow
        read = np.isfinite(pairs.values[:, :, channel])
        covariance *= read[:, :, None] & read[:, None]
        covariance[:, _DIAGONAL, _DIAGONAL] += np.where(read, hyper.noise**2, 1.0)
        inverse = np.array([dtrtri(dpotrf(one, lower=True)[0], lower=True, overwrite_c=True)[0] for one in covariance])
        white = inverse @ np.where(read, pairs.values[:, :, channel], 0.0)[:, :, None]
        self._whiten = inverse[:, -BLOCK:] * read[:, -BLOCK:, None]  # W
        self._weights = inverse[:, :-BLOCK].swapaxes(1, 2) @ white[:, :-BLOCK]  # a
        self.innovations = white[:, -BLOCK:]  # z
        count, squares = read[:, -BLOCK:].sum(axis=1), (self.innovations**2).sum(axis=(1, 2))
        self._robust_weight = ((_FREEDOM + count) / (_FREEDOM + squares))[:, None, None]
        log_scales = np.log(inverse[:, _DIAGONAL[-BLOCK:], _DIAGONAL[-BLOCK:]]).sum()
        self.cost = float(((_FREEDOM + count) / 2 * np.log1p(squares / _FREEDOM)).sum() - log_scales)

    def by_hyperparameters(self) -> tuple[Floats, Floats]:
        """The cost's gradient and information in `Hyperparameters.vector`."""
        pairs, hyper, whiten = self._pairs, self._hyper, self._whiten
        dx_m, dy_m = self._gaps_m
        dx_m2, dy_m2 = dx_m**2, dy_m**2
        rounded_m2 = (dx_m2 + dy_m2) / self._level
        halves = np.stack(  # W dK, (block, hyperparameter, BLOCK, WIDTH)
            [
                whiten @ (self._slope * self._apart_m2),
                2 * hyper.sigma**2 * (whiten @ self._smooth),
                2 * hyper.noise**2 * whiten,
                2 * (whiten @ self._pass),
                whiten @ matern.matern32_by_log_length(self._pass_radii, self._pass_variance),
                2 * hyper.heading_sigma**2 * (whiten @ (pairs.facing * self._smooth)),
                2 * hyper.turning_sigma**2 * (whiten @ pairs.cosine),
                2 * hyper.slow_sigma**2 * (whiten @ pairs.slow),
                whiten @ (self._slope * (dx_m2 - dy_m2 + hyper.stretch_plus * rounded_m2)) / -2,
                whiten @ (self._slope * (2 * dx_m * dy_m + hyper.stretch_cross * rounded_m2)) / -2,
            ],
            axis=1,
        )
        shifts = (halves @ self._weights[:, None])[..., 0]
        spreads = (halves @ whiten.swapaxes(1, 2)[:, None]).reshape(*shifts.shape[:2], -1)
        mismatch = np.eye(BLOCK) - self._robust_weight * self.innovations * self.innovations.swapaxes(1, 2)
        gradient = spreads @ mismatch.reshape(len(spreads), -1, 1) / 2 - self._robust_weight * shifts @ self.innovations
        information = self._robust_weight * shifts @ shifts.swapaxes(1, 2) + spreads @ spreads.swapaxes(1, 2) / 2
        return gradient.sum(axis=0)[:, 0], information.sum(axis=0)

    def misses(self) -> tuple[Floats, Floats]:
        """Each own sample's value less its prediction from the earlier samples alone, and that one's deviation.

        Both are (block, BLOCK). The deviation of a missing value is infinite.
        """
        own = self._whiten[:, :, -BLOCK:]
        read = own.any(axis=2)
        root = np.linalg.inv(own + np.eye(BLOCK) * ~read[:, None])
        return (root @ self.innovations)[:, :, 0], np.where(read, np.sqrt((root**2).sum(axis=2)), np.inf)

    def linearised(self) -> "Linearised":
        return Linearised(self.blocks, self.innovations, self._robust_weight, self._whiten, self._by_moves[2])

    @cached_property
    def _by_moves(self) -> tuple[Floats, Floats, Floats]:
        """For a move of each sample in x and then in y: W's column, W times K's changed column, and W dK a."""
        # Moving sample j changes row and column j of K by column j of these slopes.
        slopes = np.concatenate([self._slope * gaps_m for gaps_m in self._stretched_m], axis=2)
        own, others, weights = np.tile(self._whiten, 2), self._whiten @ slopes, self._weights.swapaxes(1, 2)
        return own, others, own * (weights @ slopes) + others * np.tile(weights, 2)

    def by_places(self) -> tuple[Floats, Floats]:
        """For each block, the cost's gradient and information in its samples' x and then their y.

        With vectors, their headings and the hard irons follow.
        """
        (own, others, shifts), innovations = self._by_moves, self.innovations.swapaxes(1, 2)
        explained = self._robust_weight * (innovations @ shifts + (innovations @ own) * (innovations @ others))
        gradient = (own * others).sum(axis=1) - explained[:, 0]
        crossed = own.swapaxes(1, 2) @ others
        information = (self._robust_weight * shifts.swapaxes(1, 2)) @ shifts
        information += crossed * crossed.swapaxes(1, 2)
        information += (own.swapaxes(1, 2) @ own) * (others.swapaxes(1, 2) @ others)
        if self._pairs.slopes is None:
            return gradient, information
        by_values = np.nan_to_num(self._pairs.slopes[:, :, self._channel])
        moved = np.concatenate([self._whiten * by_values[:, None, :, 0], self._whiten @ by_values[:, :, 1:]], axis=2)
        weighted = self._robust_weight * moved
        across = -shifts.swapaxes(1, 2) @ weighted
        information = np.block([[information, across], [across.swapaxes(1, 2), moved.swapaxes(1, 2) @ weighted]])
        return np.hstack([gradient, (innovations @ weighted)[:, 0]]), information
