"""Aligning two panoramas, to measure the turn between them.

What one view shows at the angle phi round the ring, the other shows at phi + shift, where

    shift(phi) = turn + nearness(phi) sin(phi - phi0).

The second term is the parallax of moving along the direction phi0. `align` takes the nearness as constant, which is
quick. But a wall on one side then passes for a turn, so `refine` lets it vary round the ring. Both fit by robust
Gauss-Newton on band-passed log brightness.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from onboard.maths.se2 import Floats, wrap
from onboard.vision.mask import Filler, Mask
from onboard.vision.unwrap import COLUMNS, ROWS

Cells = NDArray[np.float32]
View = NDArray[np.uint8]  # log brightness (ROWS, COLUMNS), as it is stored

COLUMN_RAD = math.tau / COLUMNS
_LEVELS_A_NAT = 60.0  # of a stored view: 255 levels then span black to white
_BLACK = 4.0  # grey levels added before the logarithm, so that noise in the shadows is not detail
_BANDS = ((2.0, 10.0), (0.6, 4.0))  # columns: the blurs whose difference is the coarse band, then the fine one
_MOST_STEPS = 5  # in each band
_SETTLED_COLUMNS = 0.03
_OVERSHOOT = 1.3  # slopes by central differences overstate the curvature of fine detail
_CELLS_A_DETAIL = 4.0  # neighbouring cells share their errors
_OVER_DETAILS = np.full(ROWS, 1 / _CELLS_A_DETAIL, np.float32)  # sums a column
_LEAST_CURVATURE = 1e-6
_UNRELATED = 1.03  # the mean of the capped squared residuals between views that have nothing in common
_SECTORS, _LEAST_SHOWN = 16, 0.25  # a sector counts if both views show this share of it
_OVER_SECTOR = np.ones(ROWS * COLUMNS // _SECTORS, np.float32)
_EVERY = np.arange(COLUMNS)
_NEXT, _PREVIOUS = np.roll(_EVERY, -1), np.roll(_EVERY, 1)
_ANGLES = (_EVERY + 0.5) * COLUMN_RAD
_PLAIN = np.stack([np.ones(COLUMNS), np.sin(_ANGLES), -np.cos(_ANGLES)])
_OVAL = np.stack([np.sin(2 * _ANGLES), np.cos(2 * _ANGLES)])
_HARMONICS = np.arange(1, 4)  # of the nearness
_NEARNESS_SHARE = 0.5  # the first one's deviation, as a share of the parallax; the k-th has 1 / k of that
_MOST_PARALLAX = 6.0  # columns of deviation, which holds the fit where a view has detail on one side only
_OFF_AXIS = 0.05  # sideways parallax for each radian of turn: neither the mirror nor its ring is quite centred
_OFF_ROUND = 0.08  # second harmonic for each radian of turn: nor is the ring quite round


def _blur(sigma: float) -> NDArray[np.float64]:
    gaps = np.abs(_EVERY[:, None] - _EVERY)
    weights = np.exp(-0.5 * (np.minimum(gaps, COLUMNS - gaps) / sigma) ** 2)
    return np.asarray(weights / weights.sum(axis=0))


_BAND_FILTERS = np.array([_blur(fine) - _blur(coarse) for fine, coarse in _BANDS], np.float32)


class Prepared(NamedTuple):
    """A view that is ready to be aligned."""

    bands: Cells  # (band, value or slope, column, row), with a root mean square of 1
    spectrum: NDArray[np.complexfloating]  # of the coarse band's visible cells, along each row
    sharpness: float  # the fine band's contrast over the coarse one's


class Alignment(NamedTuple):
    turn_rad: float  # by which the scene moved round the ring, towards higher columns
    parallax_rad: complex  # its mean size, at the angle phi0
    likeness: float  # the aligned views' correlation, in which a few cells that differ count for little
    agreement: float  # the median sector's own correlation, which one bold object cannot raise


class Turn(NamedTuple):
    turn_rad: float
    sigma_rad: float
    direction_rad: float  # phi0 as these views alone have it, midway through the turn


def as_view(grey: NDArray[np.float64]) -> View:
    return np.asarray(np.rint(_LEVELS_A_NAT * np.log1p(grey / _BLACK)), np.uint8)


class Aligner:
    """For one mask of the robot's own parts, which do not move with the scene."""

    def __init__(self, mask: Mask) -> None:
        self.mask, self._filler = mask, Filler(mask)
        self._visible = np.ascontiguousarray(~(mask | np.roll(mask, 1, axis=1) | np.roll(mask, -1, axis=1)).T, "f4")
        count = max(float(self._visible.sum()), 1.0)
        self._shares = self._visible.ravel() / count  # of each cell in a mean
        self._paired = self._visible * np.roll(self._visible, -1, axis=0)  # both cells that a shift falls between
        overlaps = np.fft.irfft((np.abs(np.fft.rfft(self._visible, axis=0)) ** 2).sum(axis=1))
        self._overlaps = np.maximum(overlaps, count / 3)

    @property
    def correlating(self) -> NDArray[np.complex128]:
        """(harmonic, shift): takes the product of two spectra to their correlation at each shift."""
        harmonics = np.arange(COLUMNS // 2)[:, None]
        return np.asarray(
            np.where(harmonics, 2, 1) * np.exp(1j * COLUMN_RAD * harmonics * _EVERY) / (COLUMNS * self._overlaps)
        )

    def spectrum(self, view: View) -> NDArray[np.complex64]:
        """That part of `prepare` alone."""
        return np.fft.rfft(self._filter(view, _BAND_FILTERS[:1])[0][0] * self._visible, axis=0).astype(np.complex64)

    def prepare(self, view: View) -> Prepared:
        values, contrasts = self._filter(view, _BAND_FILTERS)
        bands = np.empty((len(values), 2, COLUMNS, ROWS), np.float32)
        bands[:, 0], bands[:, 1] = values, (values.take(_NEXT, axis=1) - values.take(_PREVIOUS, axis=1)) / 2
        spectrum = np.fft.rfft(values[0] * self._visible, axis=0)
        return Prepared(bands, spectrum, float(contrasts[1] / contrasts[0]))

    def search(
        self, first: Prepared, second: Prepared, near_rad: float = 0.0, reach_rad: float = math.pi
    ) -> tuple[float, float]:
        """The whole shift within reach at which the coarse bands agree best, and their correlation there."""
        scores = np.fft.irfft((first.spectrum.conj() * second.spectrum).sum(axis=1)) / self._overlaps
        scores[np.cos(_EVERY * COLUMN_RAD - near_rad) < math.cos(min(reach_rad + COLUMN_RAD, math.pi))] = -1.0
        best = int(scores.argmax())
        return wrap(best * COLUMN_RAD), float(scores[best])

    def align(self, first: Prepared, second: Prepared, guess_rad: float) -> Alignment:
        fit, priors = np.array([guess_rad / COLUMN_RAD, 0.0, 0.0]), np.array([0.0, *[_MOST_PARALLAX**-2] * 2])
        for band in range(len(_BANDS)):
            own, other = first.bands[band], second.bands[band]
            fit, _, _, likeness = self._fit(own, other, _PLAIN, fit, priors)
        residuals, _, seen, _ = self._compare(own, other, fit @ _PLAIN)
        before, after = own[0] * seen, (own[0] + residuals) * seen
        sums = np.array([before * after, before * before, after * after, seen]).reshape(4, _SECTORS, -1) @ _OVER_SECTOR
        shown = sums[3] > _LEAST_SHOWN * len(_OVER_SECTOR)
        correlations = sorted((sums[0] / np.sqrt(sums[1] * sums[2] + 1e-9))[shown].tolist())
        agreement = correlations[len(correlations) // 2] if correlations else 0.0
        return Alignment(wrap(fit[0] * COLUMN_RAD), complex(fit[1], fit[2]) * COLUMN_RAD, likeness, agreement)

    def refine(
        self, first: Prepared, second: Prepared, start: Alignment, direction: tuple[float, float] | None
    ) -> Turn:
        """`direction` is phi0 and its deviation, if the robot is known to have driven along its own axis."""
        turn, parallax = start.turn_rad / COLUMN_RAD, start.parallax_rad / COLUMN_RAD
        along_rad = cmath.phase(parallax) if direction is None else direction[0] - start.turn_rad / 2
        size, angles = abs(parallax) + 0.01, _ANGLES - along_rad
        waves = np.outer(_HARMONICS, angles)
        basis = np.vstack(
            [_PLAIN[0], -np.cos(angles), np.sin(angles) * np.vstack([_PLAIN[0], np.cos(waves), np.sin(waves)])]
        )
        basis = np.vstack([basis, _OVAL])
        sideways = size * (1.0 if direction is None else direction[1]) + _OFF_AXIS * abs(turn)
        priors = (
            np.r_[
                np.inf,
                sideways,
                _MOST_PARALLAX,
                np.tile(_NEARNESS_SHARE * size / _HARMONICS, 2),
                [_OFF_ROUND * abs(turn) + 1e-3] * 2,
            ]
            ** -2.0
        )
        fit = np.zeros(len(basis))
        fit[0], fit[2] = turn, (parallax * cmath.rect(1.0, -along_rad)).real
        fit, curvature, gradient, _ = self._fit(first.bands[1], second.bands[1], basis, fit, priors)
        variance = np.linalg.inv(curvature + np.diag(priors))[0, 0]
        priors[1] = size**-2
        free = fit - np.linalg.solve(curvature + np.diag(priors), gradient + priors * fit)
        direction_rad = along_rad + math.atan2(free[1], free[2]) + start.turn_rad / 2
        return Turn(wrap(fit[0] * COLUMN_RAD), math.sqrt(variance) * COLUMN_RAD, direction_rad)

    def _filter(self, view: View, filters: Cells) -> tuple[Cells, Cells]:
        """Some bands (band, column, row), each with a root mean square of 1, and their contrasts before that."""
        values = filters @ self._filler.fill(view.astype(np.float64)).T.astype(np.float32)
        contrasts = self._root_mean_squares(values) + 1e-3
        # Squashed, so that a lamp or a person does not outweigh the rest of the room.
        values = np.arcsinh(values * (2.0 / contrasts)[:, None, None])
        values /= self._root_mean_squares(values)[:, None, None] + 1e-6
        return values, contrasts

    def _root_mean_squares(self, bands: Cells) -> Cells:
        return np.asarray(np.sqrt((bands * bands).reshape(len(bands), -1) @ self._shares))

    def _fit(
        self, own: Cells, other: Cells, basis: Floats, fit: Floats, priors: Floats
    ) -> tuple[Floats, Floats, Floats, float]:
        """The shift as weights on a basis, the data's curvature and gradient there, and the likeness."""
        stiffness = np.diag(priors + _LEAST_CURVATURE)
        for _ in range(_MOST_STEPS):
            residuals, slopes, seen, count = self._compare(own, other, fit.dot(basis))
            squares = residuals * residuals
            scale = 2.0 * (float(np.vdot(np.abs(residuals), seen)) / max(count, 1.0)) ** 2 + 1e-3
            weighted = seen * slopes / (scale + squares)  # by the robust weights
            gradient = basis.dot((weighted * residuals).dot(_OVER_DETAILS))
            curvature = (basis * (weighted * slopes).dot(_OVER_DETAILS)).dot(basis.T)
            _, _, step, _ = dgesv(curvature + stiffness, gradient + priors * fit)
            step = np.minimum(np.maximum(_OVERSHOOT * step, -2.0), 2.0)
            fit = fit - step
            if max(map(abs, step[:3].tolist())) < _SETTLED_COLUMNS:
                break
        curvature.flat[:: len(fit) + 1] += _LEAST_CURVATURE
        mismatch = float(np.vdot(np.minimum(squares, 2.0), seen)) / count if count else _UNRELATED
        return fit, curvature, gradient - curvature.dot(step), 1.0 - mismatch / _UNRELATED

    def _compare(self, own: Cells, other: Cells, shifts: Floats) -> tuple[Cells, Cells, Cells, float]:
        """Each cell's residual, its slope in the shift, whether both views show it, and how many they do."""
        below = np.floor(shifts)
        columns = _EVERY + below.astype(np.intp)
        moved = other.take(columns, axis=1, mode="wrap")
        rise = other.take(columns + 1, axis=1, mode="wrap")
        rise -= moved
        rise *= (shifts - below).astype(np.float32).repeat(ROWS).reshape(COLUMNS, ROWS)  # quicker than broadcasting
        moved += rise
        residuals, slopes = moved[0], moved[1]
        residuals -= own[0]
        slopes += own[1]
        slopes /= 2
        paired = self._paired.take(columns, axis=0, mode="wrap")
        return residuals, slopes, self._visible * paired, float(np.vdot(self._visible, paired))
