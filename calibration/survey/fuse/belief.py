"""One hypothesis's Gaussian belief about the trend and the GMRF (Sensors paper, Lemmas 1 to 3).

Only the covariance rows of the trend and of the sites that are ever read are kept, with every site's variance. No
update needs more, so nothing is lost, and a fine lattice with few samples stays cheap.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, solve_triangular

from calibration.survey.fuse.enumeration import sum_combinations
from calibration.survey.fuse.model import Model, Reading
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.model.prior import Hypothesis, PriorCovariance, trend_basis

EXACT_BATCH = 256
_PRIOR_ROWS = 16  # at a time, so that their indices stay in the cache
LEAST_NOISE = 1e-5  # of sigma: below it, rounding could make two readings of one site contradict the model


class Layout:
    """The order of the variables: the trend's coefficients, a learnt mean, the sites that are read, the other sites."""

    def __init__(self, model: Model, readings: Sequence[Reading]) -> None:
        self.model = model
        read = np.zeros(model.lattice.size, dtype=bool)
        for start in range(0, len(readings), EXACT_BATCH):
            batch = readings[start : start + EXACT_BATCH]
            sites, weights = model.lattice.bilinear(np.concatenate([reading.candidates for reading in batch]))
            read[sites[weights > 0]] = True
        self.sites: Indices = np.argsort(~read, kind="stable")
        self.basis = self._basis(model.lattice.points()[self.sites])  # F_s
        self.moving = len(model.trend.centres) if model.trend else 0
        self.border = self.basis.shape[1]
        self.held = self.border + int(read.sum())
        self.size = self.border + model.lattice.size
        self.rank: Indices = np.argsort(self.sites)  # of each site among the sites

    def observation_matrix(self, readings: Sequence[Reading]) -> sparse.csr_matrix:
        """Gamma of eq. 23, with a row for each candidate: the field there, from the held variables."""
        sites, weights = self.model.lattice.bilinear(np.concatenate([reading.candidates for reading in readings]))
        ranks = np.where(weights > 0, self.rank[sites], 0)
        trend = np.einsum("kc,kcp->kp", weights, self.basis[ranks])
        columns = np.hstack([np.tile(np.arange(self.border), (len(sites), 1)), self.border + ranks])
        starts = columns.shape[1] * np.arange(len(sites) + 1)
        entries = np.hstack([trend, weights]).ravel()
        H = sparse.csr_matrix((entries, columns.ravel(), starts), shape=(len(sites), self.held))
        H.eliminate_zeros()
        return H

    def _basis(self, points: Floats) -> Floats:
        constant = np.ones((len(points), 1 if self.model.mean_sd else 0))
        return np.hstack([trend_basis(points, self.model.trend), constant]) if self.model.trend else constant


class Belief:
    """Samples at uncertain positions wait as `pending`, beside the Gaussian that the others leave, until `resolve`."""

    _pending_mean: Floats
    _pending_covariance: Floats
    _cross: Floats

    def __init__(self, layout: Layout, hypothesis: Hypothesis) -> None:
        self.layout, self.log_weight = layout, 0.0
        self.posteriors: dict[Reading, Floats] = {}
        self.noise_variance = max(hypothesis.noise, LEAST_NOISE * hypothesis.sigma) ** 2
        model, border = layout.model, layout.border
        prior = PriorCovariance(model.lattice, hypothesis)
        rows = np.empty((layout.held - border, len(layout.sites)))
        for first in range(0, len(rows), _PRIOR_ROWS):
            part = rows[first : first + _PRIOR_ROWS]
            part[:] = prior.between(layout.sites[first : first + len(part), None], layout.sites)
        variances = prior.between(layout.sites, layout.sites)
        self._fresh = None if model.persist else (rows, variances)
        self._mean, self._variance = np.zeros(layout.size), np.zeros(layout.size)
        self._rows = np.zeros((layout.held, layout.size))
        self._rows[border:, border:], self._variance[border:] = rows, variances
        spreads = np.full(border, model.mean_sd)
        spreads[: layout.moving] = model.trend.sigma if model.trend else 0.0
        self._rows[:border, :border] = np.diag(spreads**2)
        self._clear_pending()

    def copy(self) -> "Belief":
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | list | dict):
                setattr(twin, name, value.copy())
        return twin

    def advance(self, steps: int) -> None:
        """Lemma 1: the trend moves on, and a GMRF that does not persist is drawn afresh."""
        moving, border, trend = self.layout.moving, self.layout.border, self.layout.model.trend
        if trend:
            decay = trend.decay**steps
            added = steps if trend.decay == 1 else (1 - decay**2) / (1 - trend.decay**2)
            for moved in (self._mean[:moving], self._rows[:moving], self._rows[:, :moving], self._cross[:, :moving]):
                moved *= decay
            self._rows[:moving, :moving] += added * trend.noise**2 * np.eye(moving)
        if self._fresh:
            self._rows[border:, border:], self._variance[border:] = self._fresh
            self._mean[border:] = self._rows[:border, border:] = self._rows[border:, :border] = 0.0
            self._cross[:, border:] = 0.0

    def observe(self, readings: Sequence[Reading]) -> None:
        """Lemmas 2 and 3, for readings with one candidate each."""
        for start in range(0, len(readings), EXACT_BATCH):
            batch = readings[start : start + EXACT_BATCH]
            mean, cross, covariance, pending_cross = self._read(self.layout.observation_matrix(batch))
            factor = cholesky(covariance + self.noise_variance * np.eye(len(batch)), lower=True)
            innovation = np.array([reading.value for reading in batch]) - mean
            g, cross, pending_cross = (
                solve_triangular(factor, part, lower=True, check_finite=False) if part.size else part
                for part in (innovation, cross, pending_cross)
            )
            self.log_weight -= 0.5 * (g @ g + len(batch) * math.log(2 * math.pi)) + np.log(np.diag(factor)).sum()
            self._pending_mean += g @ pending_cross
            self._pending_covariance -= pending_cross.T @ pending_cross
            self._cross -= pending_cross.T @ cross
            self._update(cross, g, cross)

    def defer(self, readings: Sequence[Reading], H: sparse.csr_matrix) -> None:
        """Keep the field at these readings' candidates, as it is now, among the variables."""
        mean, cross, covariance, pending_cross = self._read(H)
        if self.pending:
            mean, cross = np.concatenate([self._pending_mean, mean]), np.vstack([self._cross, cross])
            covariance = np.block([[self._pending_covariance, pending_cross.T], [pending_cross, covariance]])
        self._pending_mean, self._cross, self._pending_covariance = mean, cross, covariance
        self.pending += readings

    def resolve(self) -> None:
        """Theorem 3, then eq. 34: sum over the pending samples' positions, and keep the mean and covariance."""
        if not self.pending:
            return
        values, priors = [reading.value for reading in self.pending], [reading.priors for reading in self.pending]
        mixture = sum_combinations(self._pending_mean, self._pending_covariance, values, priors, self.noise_variance)
        self.log_weight += mixture.log_evidence
        ends = np.cumsum([len(prior) for prior in priors])[:-1]
        self.posteriors.update(zip(self.pending, np.split(mixture.posteriors, ends), strict=True))
        self._update(self._cross, mixture.g, mixture.M @ self._cross)
        self._clear_pending()

    def moments(self, held: Indices, variables: Indices) -> tuple[Floats, Floats, Floats]:
        """Some variables' means and variances, and their covariances with some that are held.

        They are copies, unless the field persists. All its variables are then wanted, in their own order.
        """
        if self.layout.model.persist:
            return self._mean, self._variance, self._rows
        return self._mean[variables], self._variance[variables], self._rows[held].take(variables, axis=1)

    def set_moments(self, variables: Indices, mean: Floats, variance: Floats, rows: Floats) -> None:
        """The inverse of `moments`, where the held variables are the first of `variables`."""
        self._mean[variables], self._variance[variables] = mean, variance
        self._rows[np.ix_(variables[: len(rows)], variables)] = rows

    def field(self) -> tuple[Floats, Floats]:
        """The mean and variance of z at every site, in the lattice's order."""
        layout, border, F = self.layout, self.layout.border, self.layout.basis
        mean = layout.model.mean + self._mean[border:] + F @ self._mean[:border]
        through_trend = F @ self._rows[:border, :border] + 2 * self._rows[:border, border:].T
        variance = self._variance[border:] + np.sum(F * through_trend, axis=1)
        return mean[layout.rank], np.maximum(variance[layout.rank], 0.0)

    def coefficients(self) -> Floats:
        """The mean of beta."""
        return self._mean[: self.layout.moving].copy()

    def _clear_pending(self) -> None:
        self.pending: list[Reading] = []
        self._pending_mean, self._pending_covariance = np.zeros(0), np.zeros((0, 0))
        self._cross = np.zeros((0, self.layout.size))  # between the pending candidates and the variables

    def _read(self, H: sparse.csr_matrix) -> tuple[Floats, Floats, Floats, Floats]:
        """The field at some candidates: its mean, and its covariance with the variables, itself and the pending."""
        held = self.layout.held
        cross = H @ self._rows
        covariance = H @ cross[:, :held].T
        mean = self.layout.model.mean + H @ self._mean[:held]
        return mean, cross, (covariance + covariance.T) / 2, H @ self._cross[:, :held].T

    def _update(self, cross: Floats, g: Floats, weighted: Floats) -> None:
        """mean += cross^T g and covariance -= cross^T weighted, in place."""
        self._mean += g @ cross
        self._variance -= np.einsum("kn,kn->n", cross, weighted)
        held = cross[:, : self.layout.held]
        self._rows = blas.dgemm(-1.0, weighted.T, held, beta=1.0, c=self._rows.T, overwrite_c=True).T
