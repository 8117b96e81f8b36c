"""Where a stationary kernel fails: ground that is rougher than the rest, such as a shoal, and lone wrong readings.

Rough ground gets a second Matérn part, whose amplitude is a smooth function of place: the gain.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.ndimage import gaussian_filter

from calibration.gp.kernel import Cells, Kernel
from calibration.gp.pooling import compact_groups
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice

_BLOCK, _PATCH = 80, 10  # cells
_UNEVEN = 8.0  # the gain in log likelihood, of patches that each have their own variance, which shows roughness
_UNEVEN_A_PATCH = 0.1  # and more for each patch, since no kernel is exact
_FREEDOMS = (2.0, 5.0, 12.0)  # of the inverse gamma distributions that are tried for those variances
_SPIKE_SIGMAS, _NEIGHBOURS, _MOST_SPIKES = 6.0, 8, 4  # the last is for a block
_ORDINARY_SIGMAS = 3.5
_EXTREME_PATCH = 10.0  # times the usual variance, which ten readings never reach by chance
_LONGEST_SIDE = 400  # pixels
_WIDE, _WIDE_SHARE = 3.0, 0.03  # a wider smoothing, which carries the gain across the gaps between lines
_PRIOR_SHARE = 0.01


class Residuals:
    """What the other cells of its block say of each cell."""

    def __init__(self, cells: Cells, kernel: Kernel) -> None:
        self.blocks = compact_groups(cells.positions, _BLOCK)
        self.squares = np.zeros(len(cells.values))  # of the innovations, which are independent if the kernel is right
        self.spikes = np.zeros(len(cells.values), bool)
        rng, patches = np.random.default_rng(0), []
        for rows in self.blocks:
            mixed = rng.permutation(rows)
            block = cells[mixed]
            solved = kernel.solve(block)
            self.squares[mixed] = solve_triangular(solved.factor, block.values, lower=True, check_finite=False) ** 2
            self.spikes[mixed] = _lone_outliers(block, solved.inverse, solved.alpha)
            patches += _patches(rows, cells.positions)
        self._patches = patches

    def is_uneven(self) -> bool:
        """Whether the innovations' variance differs from patch to patch by more than chance."""
        sizes = np.array([len(rows) for rows in self._patches])
        sums = np.array([self.squares[rows].sum() for rows in self._patches])
        if not (usual := float(np.median(sums / sizes))):
            return False
        even = -0.5 * sizes.sum() * (1 + math.log(sums.sum() / sizes.sum()))
        uneven = max(_mixed(sizes, sums, freedom, share * usual) for freedom in _FREEDOMS for share in (0.7, 1.0))
        return uneven - even > _UNEVEN + _UNEVEN_A_PATCH * len(sizes) or sums.max() > _EXTREME_PATCH * _PATCH * usual


def _mixed(sizes: Indices, sums: Floats, freedom: float, scale: float) -> float:
    """The log likelihood of these sums of squares, if each patch's variance is drawn from an inverse gamma."""
    counts = np.bincount(sizes).tolist()
    constants = sum(n * (math.lgamma((size + freedom) / 2) - math.lgamma(freedom / 2)) for size, n in enumerate(counts))
    spread = freedom * scale
    return constants - 0.5 * float(np.sum(sizes * math.log(spread / 2) + (sizes + freedom) * np.log1p(sums / spread)))


def _patches(rows: Indices, positions: Floats) -> list[Indices]:
    """A block is sorted along one axis. Its halves are sorted along the other, and cut into patches."""
    own = positions[rows]
    long_axis = int(np.argmax(np.ptp(own, axis=0)))
    order = np.argsort(own[:, long_axis])
    if len(rows) < 4 * _PATCH:
        return [rows[order[start : start + _PATCH]] for start in range(0, len(rows), _PATCH)]
    strips = [order[index * len(rows) // 4 : (index + 1) * len(rows) // 4] for index in range(4)]
    strips = [rows[strip[np.argsort(own[strip, 1 - long_axis])]] for strip in strips]
    return [half for strip in strips for half in (strip[: len(strip) // 2], strip[len(strip) // 2 :])]


def _lone_outliers(cells: Cells, inverse: Floats, alpha: Floats) -> NDArray[np.bool_]:
    """Readings far from what the others predict, whose neighbours are all ordinary once they are gone."""
    gone = np.zeros(len(alpha), bool)
    for removed in range(_MOST_SPIKES + 1 if len(alpha) > 2 * _NEIGHBOURS else 0):
        sigmas = np.abs(alpha) / np.sqrt(np.where(gone, np.inf, np.diag(inverse)))
        worst = int(np.argmax(sigmas))
        if sigmas[worst] < _SPIKE_SIGMAS or removed == _MOST_SPIKES:
            break
        pull = inverse[worst] / inverse[worst, worst]
        inverse, alpha, gone[worst] = inverse - np.outer(pull, inverse[worst]), alpha - pull * alpha[worst], True
    lone = gone.copy()
    for row in np.flatnonzero(gone):
        near = np.argsort(np.sum((cells.positions - cells.positions[row]) ** 2, axis=1))[1 : _NEIGHBOURS + 1]
        lone[row] = not gone[near].any() and sigmas[near].max() < _ORDINARY_SIGMAS
    return lone


@dataclass(frozen=True)
class Gains:
    """The local part's amplitude at any position."""

    grid: Lattice
    logs: Floats

    @classmethod
    def smoothing(cls, positions_m: Floats, squares: Floats, expected: Floats, radius_m: float) -> "Gains":
        """The root of the local mean of `squares` over that of `expected`, scaled to a mean square of 1."""
        spacing_m = max(radius_m / 2, np.ptp(positions_m, axis=0).max() / _LONGEST_SIDE)
        low_m = positions_m.min(axis=0) - 2 * _WIDE * max(radius_m, spacing_m)
        nx, ny = ((positions_m.max(axis=0) + positions_m.min(axis=0) - 2 * low_m) / spacing_m).astype(int) + 2
        grid, radius = Lattice((low_m[0], low_m[1]), spacing_m, int(nx), int(ny)), max(radius_m / spacing_m, 1.0)
        sites = grid.nearest(positions_m)

        def smooth(values: Floats) -> Floats:
            image = np.bincount(sites, values, grid.size).reshape(grid.ny, grid.nx)
            return (gaussian_filter(image, radius) + _WIDE_SHARE * gaussian_filter(image, _WIDE * radius)).ravel()

        above, below = smooth(squares), smooth(expected)
        usual = np.median(above[sites] / below[sites])
        # Ground far from every reading, and ground whose readings say little, take the usual gain.
        prior = _PRIOR_SHARE * np.median(below[sites])
        variances = (above + prior * usual) / (below + prior)
        return cls(grid, 0.5 * np.log(variances / variances[sites].mean()))

    @classmethod
    def refitted(
        cls, cells: Cells, positions_m: Floats, blocks: list[Indices], kernel: Kernel, radius_m: float
    ) -> "Gains":
        """By moments: the squared posterior mean of the local part's detail, against what a gain of 1 would give."""
        fine = kernel.local_weights * np.minimum(radius_m / kernel.lengths, 1.0) ** 4
        detail = replace(kernel, weights=0 * fine, local_weights=fine)
        squares, expected = np.zeros((2, len(cells.values)))
        for rows in blocks:
            block = cells[rows]
            solved, covariance = kernel.solve(block), detail.between(block, block)
            squares[rows] = (covariance @ solved.alpha) ** 2
            expected[rows] = np.sum(covariance @ solved.inverse * covariance, axis=1) / block.gains**2
        return cls.smoothing(positions_m, squares, expected, radius_m)

    def at(self, positions_m: Floats) -> Floats:
        low_m, high_m = ((self.grid.x_m[end], self.grid.y_m[end]) for end in (0, -1))
        return np.exp(self.grid.interpolate(self.logs, np.clip(positions_m, low_m, high_m)))
