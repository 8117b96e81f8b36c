"""The GP paper's model: readings grouped by place, the kernel, and plain regression at given positions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.spatial.distance import cdist

from hostlink.model.estimates import Floats
from onboard.maths.matern import squared_exponential

JITTER = 1e-10  # of the field's variance: keeps duplicate places solvable however small the noise


@dataclass(frozen=True)
class Places:
    """Repeated readings reduced to their sufficient statistics, with a flat prior on positions (eq. 19)."""

    positions: Floats  # (q, d): the mean of each place's measured positions, weighted by precision
    position_sd: Floats  # (q, d); 0 is exact
    values: Floats  # (q,): the mean reading
    repeats: Floats  # (q,)
    scatter: float  # the sum of squares of readings about their place's mean

    @classmethod
    def from_readings(cls, positions: Floats, position_sd: Floats, values: Floats, place: NDArray[np.intp]) -> "Places":
        """`place` numbers each reading's place from 0. An exact position overrules the others of its place."""

        def total(rows: Floats) -> Floats:
            return np.stack([np.bincount(place, column) for column in rows.T], axis=1)

        exact = position_sd < 1e-100
        pinned = total(exact.astype(float)) > 0
        precision = np.where(pinned[place], exact, 1 / np.where(exact, 1.0, position_sd) ** 2)
        repeats = np.bincount(place).astype(float)
        means = np.bincount(place, values) / repeats
        return cls(
            total(precision * positions) / total(precision),
            np.where(pinned, 0.0, total(precision) ** -0.5),
            means,
            repeats,
            float(np.sum((values - means[place]) ** 2)),
        )

    @property
    def free(self) -> NDArray[np.bool_]:
        """(q, d): the coordinates that are uncertain."""
        return self.position_sd > 0

    def moved(self, shift: Floats) -> Floats:
        """Positions with the uncertain coordinates moved by `shift` standard deviations."""
        positions = self.positions.copy()
        positions[self.free] += shift * self.position_sd[self.free]
        return positions


@dataclass(frozen=True)
class Kernel:
    """The anisotropic squared exponential of eq. 34, the readings' noise, and the uncertainty of a learnt mean."""

    sigma: float
    lengths: Floats  # (d,)
    noise: float
    mean_sd: float = 0.0

    @property
    def prior_variance(self) -> float:
        return self.sigma**2 + self.mean_sd**2

    def varying(self, first: Floats, second: Floats) -> Floats:
        """The covariance between two sets of points, without the constant that the mean adds."""
        return self.sigma**2 * squared_exponential(cdist(first / self.lengths, second / self.lengths, "sqeuclidean"))

    def nugget(self, repeats: Floats) -> Floats:
        """The variance of each place's mean reading about the field."""
        return self.noise**2 / repeats + JITTER * self.sigma**2


class Solved:
    """Zero-mean Gaussian readings with a known covariance, factorised once."""

    def __init__(self, covariance: Floats, values: Floats) -> None:
        self.factor = cholesky(covariance, lower=True, check_finite=False)
        self.alpha: Floats = cho_solve((self.factor, True), values, check_finite=False)
        self.misfit = float(0.5 * values @ self.alpha + np.log(np.diag(self.factor)).sum())  # -log likelihood

    @cached_property
    def inverse(self) -> Floats:
        lower, _ = lapack.dpotri(self.factor, lower=True)
        return lower + np.tril(lower, -1).T

    @cached_property
    def sensitivity(self) -> Floats:
        """Twice the derivative of `misfit` by the covariance."""
        return self.inverse - np.outer(self.alpha, self.alpha)

    def condition(self, cross: Floats, prior_variance: float | Floats) -> tuple[Floats, Floats]:
        """Eqs. 3 and 4, for points whose covariance with the readings is `cross` (points, readings)."""
        whitened, _ = lapack.dtrtrs(self.factor, cross.T, lower=True)
        return cross @ self.alpha, np.maximum(prior_variance - np.sum(whitened**2, axis=0), 0.0)


class Regression(Solved):
    """Plain regression, with the places taken to be at `positions`."""

    def __init__(self, places: Places, kernel: Kernel, positions: Floats) -> None:
        self.places, self.kernel, self.positions = places, kernel, positions
        self.varying = kernel.varying(positions, positions)
        super().__init__(self.varying + kernel.mean_sd**2 + np.diag(kernel.nugget(places.repeats)), places.values)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The field's mean and variance at `points`."""
        cross = self.kernel.varying(points, self.positions) + self.kernel.mean_sd**2
        return self.condition(cross, self.kernel.prior_variance)
