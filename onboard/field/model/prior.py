"""The field's prior: a Gaussian Markov random field about a mean (Jadaliha et al., Sensors 2018, section 4)."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.settings import TrendSettings

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Hypothesis(NamedTuple):
    """One setting of the hyperparameters: the field's length and standard deviation, and that of a reading's noise."""

    length_m: float
    sigma: float
    noise: float


def alpha_and_kappa(spacing_m: float, hypothesis: Hypothesis) -> tuple[float, float]:
    """The papers' parameters, with which the precision is kappa (L + alpha I)^2."""
    alpha = 2 * (spacing_m / hypothesis.length_m) ** 2
    return alpha, 1 / (4 * math.pi * alpha * hypothesis.sigma**2)


def from_kappa_alpha(kappa: float, alpha: float, noise: float) -> Hypothesis:
    """The inverse of `alpha_and_kappa`, for a spacing of 1."""
    return Hypothesis(math.sqrt(2 / alpha), 1 / math.sqrt(4 * math.pi * alpha * kappa), noise)


def laplacian(lattice: Lattice) -> "csr_matrix":
    """The graph Laplacian L of the lattice, in which each site has up to four neighbours."""
    from scipy import sparse  # It is slow to import, and the robot has no other use for it.

    lines = []
    for count in (lattice.nx, lattice.ny):
        sites, starts = sparse.identity(count, format="csr"), np.arange(count if lattice.torus else count - 1)
        differences = sites[starts] - sites[(starts + 1) % count]
        lines.append(differences.T @ differences)
    return sparse.kronsum(*lines, format="csr")


class PriorCovariance:
    """Any entries of the inverse of the prior's precision, from one Fourier transform and no large matrix.

    Free edges act as mirrors, so their covariance is that of a torus twice the size, summed over four images.
    """

    def __init__(self, lattice: Lattice, hypothesis: Hypothesis) -> None:
        alpha, kappa = alpha_and_kappa(lattice.spacing_m, hypothesis)
        periods = [count if lattice.torus else 2 * count for count in (lattice.ny, lattice.nx)]
        along_y, along_x = (4 * np.sin(np.pi * np.arange(period) / period) ** 2 for period in periods)
        spectrum = 1 / (kappa * (along_y[:, None] + along_x[: periods[1] // 2 + 1] + alpha) ** 2)
        self._by_offset = np.fft.irfft2(spectrum, s=periods, axes=(0, 1))
        self._lattice = lattice

    def between(self, sites: Indices, others: Indices) -> Floats:
        """The covariance of each site with the other at the same index. The two arrays broadcast."""
        (row, column), (other_row, other_column) = (np.divmod(each, self._lattice.nx) for each in (sites, others))
        rows, columns = [row - other_row], [column - other_column]
        if not self._lattice.torus:
            rows.append(row + other_row + 1)
            columns.append(column + other_column + 1)
        return np.asarray(sum(self._by_offset[dy, dx] for dy in rows for dx in columns))


def trend_basis(points: ArrayLike, trend: TrendSettings) -> Floats:
    """The radial basis functions f of eq. 13 at positions (K, 2), as (K, p). An infinite width gives a constant."""
    offsets = np.asarray(points, dtype=np.float64).reshape(-1, 1, 2) - np.asarray(trend.centres)
    return np.exp(-0.5 * np.sum(np.square(offsets / np.asarray(trend.widths)[:, None]), axis=2))
