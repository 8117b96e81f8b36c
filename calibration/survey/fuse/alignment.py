"""Bringing several robots' tracks into line with one another, by the fields that they all read.

Algorithm 2 takes each position's error as independent. A robot's is not: it lasts for metres, and shifts or turns
its whole map. So the positions first go to their joint mode, as in the GP paper's simple Laplace estimate, under a
prior in which each error has the covariance that the robot stated, and fades slowly along the track.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from calibration.progress import progress
from calibration.survey.fuse.drift import Drift, Track
from calibration.survey.fuse.site_graph import SiteGraph
from hostlink.model.estimates import Floats
from onboard.field.model.prior import Hypothesis, alpha_and_kappa
from onboard.localisation.state.motion import ROBOT_STATES

VARIANCE_INFLATION = (
    2.0  # of a position's variance where it counts as noise, since neighbouring samples share its error
)
ROUNDS, GROWING_ROUNDS = 14, 8  # of Gauss-Newton, and those over which the samples are let in
MAP_DRAWS = 24
LEAST_NOISE = 0.05  # of sigma: the lattice itself reads a field no better
FREEDOM = 4.0  # of the readings' Student-t tails
STRETCH_SAMPLES = 40  # positions this near along a track are well known relative to one another
DRAWS, LAST_DRAWS = 4, 32  # from the posterior, to estimate the remaining covariance
MOST_ITERATIONS = 60

Columns = Callable[[Floats], Floats]
Guess = Callable[[Floats, Floats], Hypothesis]  # from one channel's values and their positions


def align(graph: SiteGraph, tracks: Sequence[Track], values: Floats, guess: Guess) -> list[tuple[Floats, Floats]]:
    """Each track's positions at the mode, and their covariances. Empty if `values` (sample, channel) say nothing."""
    lattice, given_m = graph.lattice, np.concatenate([track.positions_m for track in tracks])
    given_m2 = np.concatenate([track.covariances_m2 for track in tracks])
    inside = np.array([lattice.torus or lattice.contains(*position_m) for position_m in given_m.tolist()])
    readings = [(np.flatnonzero(np.isfinite(column) & inside), column) for column in values.T]
    channels = [
        _Channel(graph, rows, column[rows], guess(column[rows], given_m[rows]))
        for rows, column in readings
        if len(rows) >= STRETCH_SAMPLES and np.ptp(column[rows]) > 0
    ]
    if not channels:
        return []
    drift, count = Drift(tracks), len(given_m)

    def curvature(w: Floats) -> Floats:
        shifts_m = drift.shifts_m(w)
        return w + drift.transposed(sum((each.curvature_times(shifts_m) for each in channels), np.zeros_like(shifts_m)))

    def errors_m(prior: Floats) -> Floats:
        """Perturbing both the prior and the readings, then solving again, draws from the posterior."""
        shape = count, 2, prior.shape[2]
        gradients = sum((channel.random_gradients(shape, rng) for channel in channels), np.zeros(shape))
        return drift.shifts_m(_solve(curvature, prior + drift.transposed(gradients)))

    rng = np.random.default_rng(0)
    prior = rng.standard_normal((count, ROBOT_STATES, DRAWS))
    before_m2 = np.sum(drift.shifts_m(prior) ** 2, axis=(1, 2)) + 1e-300
    stated_m2 = np.trace(given_m2, axis1=1, axis2=2)
    w, positions_m, left = np.zeros((count, ROBOT_STATES, 1)), given_m, np.ones(count)
    for turn in progress(range(ROUNDS), "aligning"):
        # The best-localised samples go first, so that each later one is already near its place when it begins to count.
        waiting = stated_m2 > np.quantile(stated_m2, min((turn + 1) / GROWING_ROUNDS, 1.0))
        variances_m2 = VARIANCE_INFLATION * left * stated_m2 + waiting * (1e3 * lattice.spacing_m) ** 2
        gradient = sum((channel.linearise(positions_m, variances_m2) for channel in channels), np.zeros((count, 2, 1)))
        w += _solve(curvature, drift.transposed(gradient) - w)
        positions_m = given_m + drift.shifts_m(w)[..., 0]
        left = np.minimum(np.sum(errors_m(prior) ** 2, axis=(1, 2)) / before_m2, 1.0)
    drawn_m = errors_m(rng.standard_normal((count, ROBOT_STATES, LAST_DRAWS)))
    left_m2 = drawn_m @ drawn_m.transpose(0, 2, 1) / LAST_DRAWS
    # The fitted slopes hold some of the noise, so the curvature is overstated. The robot's own variance is the cap.
    left_m2 *= np.minimum(VARIANCE_INFLATION, stated_m2 / (np.trace(left_m2, axis1=1, axis2=2) + 1e-300))[:, None, None]
    ends = np.cumsum([len(track.positions_m) for track in tracks])[:-1]
    return list(zip(np.split(positions_m, ends), np.split(left_m2, ends), strict=True))


class _Channel:
    """One field, in units of its sigma, integrated out of the positions' likelihood."""

    def __init__(self, graph: SiteGraph, rows: NDArray[np.intp], values: Floats, guess: Hypothesis) -> None:
        self._graph, self._rows = graph, rows
        self._values = (values - values.mean()) / guess.sigma
        self._noise2 = max(guess.noise / guess.sigma, LEAST_NOISE) ** 2
        alpha, kappa = alpha_and_kappa(graph.lattice.spacing_m, guess._replace(sigma=1.0))
        self._root = np.sqrt(kappa) * (graph.laplacian + alpha * sparse.identity(graph.size))
        self._precision = self._root @ self._root
        self._slopes = np.full((len(rows), 2), 1 / guess.length_m)
        self._residuals = np.zeros(len(rows))

    def linearise(self, positions_m: Floats, variances_m2: Floats) -> Floats:
        """Map the field with the samples at these positions. Returns the log likelihood's gradient by them."""
        graph, spacing_m, here_m = self._graph, self._graph.lattice.spacing_m, positions_m[self._rows]
        self._H = graph.interpolation(here_m)
        steepness = np.mean(self._slopes**2)
        noise2 = self._noise2 + steepness * variances_m2[self._rows]
        self._weights = ((FREEDOM + 1) / (FREEDOM * noise2 + self._residuals**2))[:, None]
        posterior = self._precision + self._H.T @ self._H.multiply(self._weights)
        self._factor = splu(posterior.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        field = self._factor.solve(self._H.T @ (self._weights[:, 0] * self._values))
        self._residuals = self._values - self._H @ field
        ends = [
            graph.interpolation(here_m + half) - graph.interpolation(here_m - half)
            for half in np.eye(2) * spacing_m / 2
        ]
        self._slopes = np.column_stack([each @ field for each in ends]) / spacing_m
        gradient = self._spread(self._weights * self._residuals[:, None], len(positions_m))
        # The likelihood's determinant, from draws of the map's error. Without it, tracks expand and repel.
        errors = self._draw(MAP_DRAWS, np.random.default_rng(0))[1]
        weighted = self._weights * (self._H @ errors) / spacing_m
        gradient[self._rows, :, 0] -= np.column_stack([np.mean(weighted * (each @ errors), axis=1) for each in ends])
        return gradient

    def curvature_times(self, shifts_m: Floats) -> Floats:
        """The Gauss-Newton curvature times these shifts."""
        return self._spread(
            self._unexplained(np.einsum("ka,kac->kc", self._slopes, shifts_m[self._rows])), len(shifts_m)
        )

    def random_gradients(self, shape: tuple[int, int, int], rng: np.random.Generator) -> Floats:
        """The gradients that simulated readings would give. Their covariance is that curvature."""
        noise, field = self._draw(shape[2], rng)
        return self._spread(self._weights * (noise - self._H @ field), shape[0])

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Columns of made-up noise, and of the error in the map that goes with each."""
        noise = rng.standard_normal((len(self._rows), count)) / np.sqrt(self._weights)
        prior = self._root @ rng.standard_normal((self._graph.size, count))
        return noise, self._factor.solve(self._H.T @ (self._weights * noise) + prior)

    def _unexplained(self, changes: Floats) -> Floats:
        """The inverse of the readings' covariance times these columns."""
        weighted = self._weights * changes
        return weighted - self._weights * (self._H @ self._factor.solve(self._H.T @ weighted))

    def _spread(self, columns: Floats, count: int) -> Floats:
        gradient = np.zeros((count, 2, columns.shape[1]))
        gradient[self._rows] = self._slopes[:, :, None] * columns[:, None, :]
        return gradient


def _solve(times: Columns, right: Floats) -> Floats:
    """Conjugate gradients, for all the columns at once."""
    answer, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    first = size = np.sum(residual**2, axis=(0, 1))
    for _ in range(MOST_ITERATIONS):
        if np.all(size <= 1e-6 * first):
            break
        image = times(direction)
        step = size / (np.sum(direction * image, axis=(0, 1)) + 1e-300)
        answer += step * direction
        residual -= step * image
        before, size = size, np.sum(residual**2, axis=(0, 1))
        direction = residual + size / (before + 1e-300) * direction
    return answer
