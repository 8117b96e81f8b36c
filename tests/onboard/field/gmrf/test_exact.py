"""The fast update against the papers' sums."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import softmax

from onboard.field.gmrf.map import MEAN_PRIOR_SIGMAS, NARROWED, FieldMap
from onboard.field.model.prior import PriorCovariance, alpha_and_kappa, laplacian, trend_basis
from onboard.field.settings import TrendSettings
from onboard.field.solver.layout import KNOTS
from tests.onboard.field.oracle import WrittenOut, dense_precision, hat_rows
from tests.onboard.field.support import HYPOTHESES, assert_same_map, lattice_of, wander


def follow(field, oracle, readings, extra_variance=None):
    for points, priors, value in readings:
        posterior = field.update(points, priors, [value], extra_variance)
        np.testing.assert_allclose(posterior, oracle.update(points, priors, value, extra_variance or 0), atol=1e-9)
        np.testing.assert_allclose(np.array(field.predict(points))[..., 0], oracle.predict(points), rtol=0, atol=1e-9)


@pytest.mark.parametrize("torus", [False, True])
def test_prior_is_the_papers_stencil_and_its_inverse(torus):
    lattice, sites = lattice_of(7, 4, torus), np.arange(28)
    expected = dense_precision(lattice, HYPOTHESES[0])
    alpha, kappa = alpha_and_kappa(lattice.spacing_m, HYPOTHESES[0])
    root = laplacian(lattice).toarray() + alpha * np.eye(28)
    np.testing.assert_allclose(kappa * root @ root, expected, atol=1e-12)
    covariance = PriorCovariance(lattice, HYPOTHESES[0]).between(sites[:, None], sites)
    np.testing.assert_allclose(covariance @ expected, np.eye(28), atol=1e-11)


@pytest.mark.parametrize("torus", [False, True])
@pytest.mark.parametrize(("nx", "ny", "reach"), [(24, 22, 3), (60, 9, 4), (7, 55, 2)])
def test_update_is_exact_over_many_window_moves(nx, ny, reach, torus):
    lattice = lattice_of(nx, ny, torus)
    field, oracle = (
        FieldMap(lattice, HYPOTHESES, means=[0.25], reach=reach),
        WrittenOut(lattice, HYPOTHESES, offset=0.25),
    )
    follow(field, oracle, wander(lattice, np.random.default_rng(nx), 70, stride_cells=5, spread_cells=reach - 1))
    assert field.window_moves >= 30
    assert NARROWED not in field.counts
    assert_same_map(field, oracle)


@pytest.mark.parametrize("torus", [False, True])
def test_one_dense_window_takes_any_spread(torus):
    lattice = lattice_of(11, 9, torus)
    field, oracle = FieldMap(lattice, HYPOTHESES, means=[0], reach=None), WrittenOut(lattice, HYPOTHESES)
    follow(field, oracle, wander(lattice, np.random.default_rng(1), 60, spread_cells=12), extra_variance=0.05)
    assert_same_map(field, oracle)


@pytest.mark.parametrize("reach", [3, None])
def test_a_learnt_mean_is_exact_at_a_large_offset(reach):
    lattice = lattice_of(40, 6)
    readings = [(points, priors, 101325 + y) for points, priors, y in wander(lattice, np.random.default_rng(2), 80)]
    prior = [(MEAN_PRIOR_SIGMAS * max(each.sigma for each in HYPOTHESES)) ** 2]
    oracle = WrittenOut(lattice, HYPOTHESES, lambda points: np.ones((len(points), 1)), prior, offset=readings[0][2])
    field = FieldMap(lattice, HYPOTHESES, reach=reach)
    follow(field, oracle, readings)
    assert_same_map(field, oracle)


@pytest.mark.parametrize("reach", [3, None])
@pytest.mark.parametrize(
    ("persist", "noise", "steps"), [(False, 0.2, 25), (True, 0.2, KNOTS - 1), (True, 0.0, 25)], ids=str
)
def test_a_trend_is_exact_wherever_no_knot_is_thinned(reach, persist, noise, steps):
    lattice, rng = lattice_of(40, 6), np.random.default_rng(3)
    trend = TrendSettings([(0.0, 0.0), (8.0, 3.0)], [math.inf, 4.0], noise=noise, sigma=2.0, decay=0.9)
    field = FieldMap(lattice, HYPOTHESES, means=[0], trend=trend, persist=persist, reach=reach)
    oracle = WrittenOut(lattice, HYPOTHESES, lambda points: trend_basis(points, trend), [4.0, 4.0])
    for _ in range(steps):
        field.advance(0.5)
        field.advance(0.5)
        oracle.drift(2, trend.decay, trend.noise)
        if not persist:
            oracle.redraw()
        follow(field, oracle, wander(lattice, rng, 3))
    assert_same_map(field, oracle)
    field.advance(1)
    oracle.drift(2, trend.decay, trend.noise)
    if not persist:
        oracle.redraw()
    assert_same_map(field, oracle)


@pytest.mark.parametrize(("reach", "spread_cells"), [(3, 2.0), (None, 12.0), (None, 1.0)])
def test_update_is_exact_with_many_candidates(reach, spread_cells):
    lattice = lattice_of(24, 9)
    field, oracle = FieldMap(lattice, HYPOTHESES, means=[0], reach=reach), WrittenOut(lattice, HYPOTHESES)
    follow(field, oracle, wander(lattice, np.random.default_rng(4), 8, 4.0, spread_cells, candidates=(55, 65)))
    assert_same_map(field, oracle)


@pytest.mark.parametrize("torus", [False, True])
def test_a_large_map_of_exact_positions_is_the_gaussian_posterior(torus):
    """Too large for the written-out sums, and deep enough to use every level of cached results."""
    lattice, hypothesis, rng = lattice_of(90, 75, torus), HYPOTHESES[0], np.random.default_rng(5)
    field, rows, values = FieldMap(lattice, [hypothesis], means=[0]), [], []
    for points, _, value in wander(lattice, rng, 400):
        field.update(points[:1], [1.0], [value])
        rows.append(sparse.csr_matrix(hat_rows(lattice, points[:1])))
        values.append(value)
    assert field.window_moves > 50
    reads = sparse.vstack(rows) / hypothesis.noise
    alpha, kappa = alpha_and_kappa(lattice.spacing_m, hypothesis)
    root = laplacian(lattice) + alpha * sparse.identity(lattice.size)
    solve = splu(sparse.csc_matrix(kappa * root @ root + reads.T @ reads)).solve
    expected = solve(reads.T @ np.array(values) / hypothesis.noise)
    sites = rng.choice(lattice.size, 30, replace=False)
    variances = solve(np.equal.outer(np.arange(lattice.size), sites).astype(float))[sites, np.arange(30)]
    mean, sd = field.snapshot().mean_and_sd()
    np.testing.assert_allclose(mean.ravel(), expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(sd.ravel()[sites] ** 2, variances, rtol=0, atol=1e-9)
    last = rows[-1].toarray()[0]
    np.testing.assert_allclose(np.ravel(field.predict(points[:1])), [last @ expected, last @ solve(last)], atol=1e-9)


def test_channels_that_share_a_covariance_are_exact_at_exact_positions():
    lattice, rng = lattice_of(30, 6), np.random.default_rng(6)
    field = FieldMap(lattice, HYPOTHESES, channels=2, means=[0.0, 5.0])
    oracles = [WrittenOut(lattice, HYPOTHESES, offset=offset) for offset in (0.0, 5.0)]
    for points, _, value in wander(lattice, rng, 40):
        values = value, rng.normal(5.0, 1.0)
        field.update(points[:1], [1.0], values)
        for oracle, own in zip(oracles, values, strict=True):
            oracle.update(points[:1], np.ones(1), own)
    mean, sd = field.snapshot().mean_and_sd()
    for channel, oracle in enumerate(oracles):
        found = mean[channel].ravel(), sd[channel].ravel() ** 2
        np.testing.assert_allclose(found, oracle.predict(lattice.points()), rtol=0, atol=1e-9)


def test_a_learnt_scale_is_the_conjugate_posterior():
    """With Jeffreys' prior on the scale, a hypothesis's evidence is |K|^(-1/2) (y' K^-1 y)^(-n/2)."""
    lattice = lattice_of(30, 6)
    points, _, values = zip(*wander(lattice, np.random.default_rng(7), 40), strict=True)
    points, values = np.array([each[0] for each in points]), 37 * np.array(values)
    field, rows = FieldMap(lattice, HYPOTHESES, means=[0], learn_scale=True), hat_rows(lattice, points)
    for point, value in zip(points, values, strict=True):
        field.update(point, [1.0], value)
    evidence, sigmas = [], []
    for each in HYPOTHESES:
        kernel = rows @ np.linalg.solve(dense_precision(lattice, each), rows.T) + each.noise**2 * np.eye(len(rows))
        squares = values @ np.linalg.solve(kernel, values)
        evidence.append(-0.5 * (np.linalg.slogdet(kernel)[1] + len(values) * math.log(squares)))
        sigmas.append(each.sigma * math.sqrt(squares / (len(values) - 2)))
    found = [(each.weight, each.sigma) for each in field.weighted_hypotheses()]
    np.testing.assert_allclose(found, np.column_stack([softmax(evidence), sigmas]), atol=1e-9)
