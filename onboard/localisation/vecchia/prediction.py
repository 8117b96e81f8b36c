"""How likely the samples are along a track, with the field integrated out, and the slopes of that likelihood.

Each block is a Student-t about its Gaussian-process prediction. With the covariance K = L L' of a row of
`choose_blocks`, W the block's own rows of inverse(L), z = W y and a the prediction's weights on the earlier samples,
a change dK moves the whitened prediction by W dK a and its covariance by W dK W'. The gradient and the Fisher
information, for positions and for hyperparameters alike, follow from those two.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.samples.kernels import LEVEL_VARIANCE
from onboard.localisation.vecchia.blocks import BLOCK, WIDTH, Samples
from onboard.maths import matern
from onboard.maths.se2 import Points, as_pairs

# Many blocks are predicted from the same old samples, and share their errors. So the field's evidence is halved.
FIELD_WEIGHT = 0.5

_FREEDOM = 4.0
_SLOW_S = 300.0
_FAR_RADII = 40.0  # no correlation is left, and smaller numbers would be slow to multiply
_CHUNK = 32  # blocks at once, so that the work stays in the cache
_DIAGONAL = np.arange(WIDTH)
_CORNER = 1e300  # of a bordered covariance, which keeps it positive definite

# A symmetric matrix is packed as its lower triangle, row by row, which halves the work on its entries.
_ROWS, _COLUMNS = np.tril_indices(WIDTH)
_LATER, _EARLIER = (pick.outer(np.arange(WIDTH + 1), np.arange(WIDTH + 1)) for pick in (np.maximum, np.minimum))
_BORDERED = _LATER * (_LATER + 1) // 2 + _EARLIER  # where each entry is packed, with one more row and column
_SQUARE = _BORDERED[:WIDTH, :WIDTH].copy()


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


class _Places(NamedTuple):
    """Of some blocks' samples, and the parts of each pair's squared distance that a stretch of the field weighs."""

    points_m: Points  # (block, WIDTH), from the block's first own sample
    round_m2: Floats  # dx² + dy²
    plus_m2: Floats  # dx² - dy²
    cross_m2: Floats  # 2 dx dy


class Pairs:
    """What the covariance needs to know of each pair of samples in some blocks: arrays (block, packed pair)."""

    def __init__(self, samples: Samples, blocks: Indices) -> None:
        self.blocks = blocks
        self.values = np.where(blocks[:, :, None] >= 0, samples.values[blocks], np.nan)
        self.places = _placed(samples.places_m[blocks])
        self.shifted_places = {
            channel: _placed(self.places.points_m + shifts_m[blocks]) for channel, shifts_m in samples.shifts_m.items()
        }
        self.joined = 1.0 * (_gaps(samples.pieces[blocks]) == 0)
        self.along_m = np.abs(_gaps(samples.along_m[blocks]))
        self.directions = as_pairs(np.exp(1j * samples.headings_rad[blocks]))  # (block, WIDTH, 2)
        products = self.directions @ self.directions.swapaxes(1, 2).copy()
        self.cosine = products.reshape(len(blocks), -1).take(_ROWS * WIDTH + _COLUMNS, axis=1)
        self.facing = np.exp(self.cosine - 1.0)
        self.slow = np.exp(np.abs(_gaps(samples.clocks_s[blocks])) * (-1 / _SLOW_S)) * self.joined

    def places_of(self, channel: int) -> _Places:
        return self.shifted_places.get(channel, self.places)

    def shifted(self, channel: int, shifts_m: Points) -> "Pairs":
        """With each of a channel's samples moved further by these."""
        moved, points_m = copy.copy(self), self.places_of(channel).points_m + shifts_m[self.blocks]
        moved.shifted_places = self.shifted_places | {channel: _placed(points_m)}
        return moved


def _placed(points_m: Points) -> _Places:
    points_m = points_m - points_m[:, -BLOCK, None]
    dx_m, dy_m = _gaps(points_m.real), _gaps(points_m.imag)
    dx_m2, dy_m2 = dx_m * dx_m, dy_m * dy_m
    return _Places(points_m, dx_m2 + dy_m2, dx_m2 - dy_m2, 2 * dx_m * dy_m)


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.take(_ROWS, axis=1) - values.take(_COLUMNS, axis=1))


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
        self._pairs, self._hyper = pairs, hyper
        plus, cross = hyper.stretch_plus, hyper.stretch_cross
        self._level = math.sqrt(1 + plus**2 + cross**2)  # so that stretching keeps areas
        self.blocks, self._places = pairs.blocks, pairs.places_of(channel)
        _, round_m2, plus_m2, cross_m2 = self._places
        self._apart_m2 = self._level * round_m2 + plus * plus_m2 + cross * cross_m2
        radii = (np.sqrt(self._apart_m2) * (matern.ROOT_5 / hyper.length_m)).clip(0.0, _FAR_RADII)
        self._smooth, self._slope = matern.matern52_with_slope(radii, hyper.length_m)
        gain = hyper.sigma**2 + hyper.heading_sigma**2 * pairs.facing
        self._slope *= gain
        self._pass_radii = (pairs.along_m * (matern.ROOT_3 / hyper.pass_length_m)).clip(0.0, _FAR_RADII)
        self._pass = matern.matern32(self._pass_radii, hyper.pass_sigma**2 * pairs.joined)
        covariance = gain * self._smooth + self._pass + LEVEL_VARIANCE
        covariance += hyper.turning_sigma**2 * pairs.cosine + hyper.slow_sigma**2 * pairs.slow
        covariance[:, _SQUARE.diagonal()] += hyper.noise**2
        read = np.isfinite(values := pairs.values[:, :, channel])
        self._rows, self.innovations, scales = _whitened(covariance, values, read)  # W above a; and z
        self._whiten = self._rows[:, :BLOCK]
        count, squares = read[:, -BLOCK:].sum(axis=1), (self.innovations**2).sum(axis=(1, 2))
        self._robust_weight = ((_FREEDOM + count) / (_FREEDOM + squares))[:, None, None]
        self.cost = float(((_FREEDOM + count) / 2 * np.log1p(squares / _FREEDOM)).sum() + np.log(scales).sum())

    def by_hyperparameters(self) -> tuple[Floats, Floats]:
        """The cost's gradient and information in `Hyperparameters.vector`."""
        pairs, hyper, whiten = self._pairs, self._hyper, self._whiten
        _, round_m2, plus_m2, cross_m2 = self._places

        def times(packed: Floats) -> Floats:
            return whiten @ packed.take(_SQUARE, axis=1)

        halves = np.stack(  # W dK, (block, hyperparameter, BLOCK, WIDTH)
            [
                times(self._slope * self._apart_m2),
                2 * hyper.sigma**2 * times(self._smooth),
                2 * hyper.noise**2 * whiten,
                2 * times(self._pass),
                times(matern.matern32_by_log_length(self._pass_radii, hyper.pass_sigma**2 * pairs.joined)),
                2 * hyper.heading_sigma**2 * times(pairs.facing * self._smooth),
                2 * hyper.turning_sigma**2 * (whiten @ pairs.directions) @ pairs.directions.swapaxes(1, 2),
                2 * hyper.slow_sigma**2 * times(pairs.slow),
                -0.5 * times(self._slope * (plus_m2 + hyper.stretch_plus / self._level * round_m2)),
                -0.5 * times(self._slope * (cross_m2 + hyper.stretch_cross / self._level * round_m2)),
            ],
            axis=1,
        )
        count, size = halves.shape[:2]
        halves, columns = halves.reshape(count, -1, WIDTH), self._rows.swapaxes(1, 2)
        shifts = (halves @ columns[:, :, BLOCK:]).reshape(count, size, BLOCK)
        spreads = (halves @ columns[:, :, :BLOCK].copy()).reshape(count, size, -1)
        mismatch = np.eye(BLOCK) - self._robust_weight * self.innovations * self.innovations.swapaxes(1, 2)
        gradient = spreads @ mismatch.reshape(len(spreads), -1, 1) / 2 - self._robust_weight * shifts @ self.innovations
        information = self._robust_weight * shifts @ shifts.swapaxes(1, 2) + spreads @ spreads.swapaxes(1, 2) / 2
        return gradient.sum(axis=0)[:, 0], information.sum(axis=0)

    def misses(self) -> tuple[Floats, Floats]:
        """Each own sample's value less its prediction from the earlier samples alone, and that one's deviation.

        Both are (block, BLOCK). The deviation of a missing value is infinite.
        """
        own = self._whiten[:, :, -BLOCK:]
        read = np.asarray(own.any(axis=2))
        root = np.linalg.inv(own + np.eye(BLOCK) * ~read[:, None])
        return (root @ self.innovations)[:, :, 0], np.where(read, np.sqrt((root**2).sum(axis=2)), np.inf)

    def linearised(self) -> Linearised:
        return self.with_spreads()[0]

    def with_spreads(self) -> tuple[Linearised, Floats]:
        """Also returns W s (block, BLOCK, 2 WIDTH), for a move of each sample in x and then in y.

        Such a move adds s to the sample's column of K and to its row. Each entry of s is a slope times a gap between
        two stretched places, so the products need only the matrix of slopes.
        """
        points_m, rows = self._places.points_m, self._rows
        stretch = complex(self._hyper.stretch_plus, self._hyper.stretch_cross)
        stretched_m = self._level * points_m + stretch * points_m.conj()
        axes_m, slopes = (stretched_m.real[:, None], stretched_m.imag[:, None]), self._slope.take(_SQUARE, axis=1)
        plain = rows @ slopes
        both = np.concatenate([(rows * each_m) @ slopes - plain * each_m for each_m in axes_m], axis=2)
        doubled = np.concatenate([rows, rows], axis=2)
        by_moves = doubled[:, :BLOCK] * both[:, BLOCK:] + both[:, :BLOCK] * doubled[:, BLOCK:]  # W dK a
        return Linearised(self.blocks, self.innovations, self._robust_weight, self._whiten, by_moves), both[:, :BLOCK]


def _whitened(covariances: Floats, values: Floats, read: NDArray[np.bool_]) -> tuple[Floats, Floats, Floats]:
    """From each block's packed K: W above a (block, BLOCK + 1, WIDTH); z; and the own samples' part of L's diagonal.

    K is bordered by the values, so that its factor is bordered by inverse(L) times them.
    """
    count = len(values)
    factors = np.concatenate([covariances, values, np.full((count, 1), _CORNER)], axis=1).take(_BORDERED, axis=1)
    blocks, unread = np.nonzero(~read)
    factors[blocks, unread] = factors[blocks, :, unread] = 0.0
    factors[blocks, unread, unread] = 1.0
    # LAPACK works in place on these transposed views. Keywords would slow the calls.
    lowers = list(factors.swapaxes(1, 2))
    for lower in lowers:
        dpotrf(lower, True, False, True)
    white, own, rows = factors[:, :WIDTH, WIDTH], _DIAGONAL[-BLOCK:], np.zeros((count, BLOCK + 1, WIDTH + 1))
    rows[:, _DIAGONAL[:BLOCK], own], rows[:, BLOCK, : WIDTH - BLOCK] = read[:, -BLOCK:], white[:, :-BLOCK]
    for lower, columns in zip(lowers, rows.swapaxes(1, 2), strict=True):
        dtrsm(1.0, lower, columns, False, True, True, False, True)  # solves L' x = columns
    return rows[:, :, :WIDTH].copy(), white[:, -BLOCK:, None].copy(), factors[:, own, own]
