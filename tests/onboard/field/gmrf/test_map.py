"""Where the map is not the papers' sums: narrowing, recall, thinned knots, and hostile readings."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.field.gmrf import spread
from onboard.field.gmrf.map import NARROWED, FieldMap
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis, PriorCovariance, trend_basis
from onboard.field.settings import TrendSettings
from tests.onboard.field.oracle import WrittenOut
from tests.onboard.field.support import HYPOTHESES, lattice_of, wander


@given(st.integers(0, 1000), st.floats(0.01, 20), st.integers(2, 5), st.booleans())
def test_narrowing_fits_the_reach_keeps_the_mean_and_accounts_for_the_variance(seed, sigma_cells, reach, torus):
    rng = np.random.default_rng(seed)
    before, priors = rng.normal(500, sigma_cells, (7, 2)), rng.dirichlet(np.ones(7))
    cells, box, lost2 = before.copy(), np.empty((2, 2)), np.empty(7)
    narrowed = spread.fit(cells, priors, (1000, 1000), torus, reach, box, lost2)
    assert narrowed == (np.ceil(before.max(axis=0)) - np.floor(before.min(axis=0)) > reach).any()
    np.testing.assert_array_equal(box, [cells.min(axis=0), cells.max(axis=0)])
    assert (np.ceil(box[1]) - np.floor(box[0]) <= reach).all()
    np.testing.assert_allclose(priors @ cells, priors @ before)
    kept2, whole2 = (np.sum((each - priors @ before) ** 2, axis=1) for each in (cells, before))
    np.testing.assert_allclose(kept2 + lost2, whole2, atol=1e-8)


def test_the_variogram_is_near_the_priors_own():
    lattice, hypothesis, steps = lattice_of(200, 200, torus=True), Hypothesis(4.0, 2.0, 0.1), np.array([2, 5, 20])
    covariance = PriorCovariance(lattice, hypothesis).between(np.array(0), np.array([0, *steps]))
    found = spread.variogram(steps * lattice.spacing_m, np.array([4.0]), np.array([2.0]))
    np.testing.assert_allclose(found[0], 2 * (covariance[0] - covariance[1:]), rtol=0.15)


def test_narrowed_readings_are_counted_and_leave_honest_error_bars():
    lattice, hypothesis, rng = lattice_of(24, 20), Hypothesis(3.0, 1.0, 0.1), np.random.default_rng(0)
    sites, squares = np.arange(lattice.size), []
    root = np.linalg.cholesky(PriorCovariance(lattice, hypothesis).between(sites[:, None], sites))
    for _ in range(8):
        truth, field = root @ rng.standard_normal(lattice.size), FieldMap(lattice, [hypothesis], means=[0])
        for points, priors, _ in wander(lattice, rng, 150, spread_cells=9, candidates=(9, 10)):
            corners, weights = lattice.bilinear(rng.choice(points, p=priors / priors.sum()))
            field.update(points, priors, truth[corners[0]] @ weights[0] + rng.normal(0, hypothesis.noise))
        assert field.counts[NARROWED] > 140
        mean, sd = field.snapshot().mean_and_sd()
        squares.append([np.mean(((mean.ravel() - truth) / sd.ravel()) ** 2), np.mean((mean.ravel() - truth) ** 2)])
    standardised, error = np.mean(squares, axis=0)
    assert 0.7 < standardised < 1.4
    assert error < 0.35 * hypothesis.sigma**2


def test_ground_that_the_windows_have_left_is_recalled():
    lattice = lattice_of(70, 6)
    field, oracle = FieldMap(lattice, HYPOTHESES[:1], means=[0]), WrittenOut(lattice, HYPOTHESES[:1])
    for x_m in lattice.x_m[:50]:
        field.update([x_m, 3.2], [1.0], math.sin(x_m))
        oracle.update([[x_m, 3.2]], np.ones(1), math.sin(x_m))
    points = np.random.default_rng(0).uniform((-1, 2), (33.5, 4.5), (200, 2))
    behind_or_far_ahead = points[(points[:, 0] < 3) | (points[:, 0] > 32)]
    found = np.array(field.predict(behind_or_far_ahead))[..., 0]
    np.testing.assert_allclose(found, oracle.predict(behind_or_far_ahead), atol=0.01)


def test_a_trend_with_thinned_knots_stays_near_the_exact_filter():
    lattice, rng = lattice_of(30, 6), np.random.default_rng(1)
    trend = TrendSettings([(0.0, 0.0)], [math.inf], noise=0.05, sigma=2.0)
    field = FieldMap(lattice, HYPOTHESES[:1], means=[0], trend=trend)
    oracle = WrittenOut(lattice, HYPOTHESES[:1], lambda points: trend_basis(points, trend), [4.0])
    level = 1.0
    for points, priors, value in wander(lattice, rng, 200):
        level += rng.normal(0, trend.noise)
        field.advance(1)
        oracle.drift(1, trend.decay, trend.noise)
        field.update(points, priors, value + level)
        oracle.update(points, priors, value + level)
    mean, sd = (layer.ravel() for layer in field.snapshot().mean_and_sd())
    expected, variance = oracle.predict(lattice.points())
    assert np.max(np.abs(mean - expected) / np.sqrt(variance)) < 0.3
    np.testing.assert_allclose(sd, np.sqrt(variance), rtol=0.1)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0.0), (1e6, 1e9)])
def test_a_learnt_scale_and_mean_make_the_units_irrelevant(factor, offset):
    lattice = lattice_of(30, 8)
    plain, other = (FieldMap(lattice, HYPOTHESES, learn_scale=True) for _ in range(2))
    for points, priors, value in wander(lattice, np.random.default_rng(2), 60):
        plain.update(points, priors, value)
        other.update(points, priors, offset + factor * value)
    (mean, sd), (other_mean, other_sd) = (each.snapshot().mean_and_sd() for each in (plain, other))
    np.testing.assert_allclose([(other_mean - offset) / factor, other_sd / factor], [mean, sd], atol=1e-7)


@pytest.mark.parametrize("learn_scale", [False, True])
@pytest.mark.parametrize("wild", [0.0, 1e4, -1e300])
def test_constant_or_wild_readings_leave_a_finite_map(wild, learn_scale):
    lattice = lattice_of(30, 8)
    field = FieldMap(lattice, HYPOTHESES, learn_scale=learn_scale)
    for number, (points, priors, _) in enumerate(wander(lattice, np.random.default_rng(3), 60)):
        assert field.update(points, priors, wild * (number % 20 == 10)).sum() == pytest.approx(1)
    assert np.isfinite(field.snapshot().mean_and_sd()).all()


@pytest.mark.parametrize(
    "reading",
    [
        ([[0, math.nan]], [1], [0]),
        ([[math.inf, 3]], [1], [0]),
        ([[0, 3]], [1], [math.nan]),
        ([[0, 3]], [1], [0, 0]),
        ([[0, 3]], [1, 1], [0]),
        ([[0, 3]], [0], [0]),
        ([[0, 3], [1, 3]], [2, -1], [0]),
        ([[0, 3], [1, 3]], [1, math.nan], [0]),
        ([], [], [0]),
        ([[0, 3]], [1], [0], math.inf),
    ],
    ids=str,
)
def test_a_bad_reading_is_refused_and_changes_nothing(reading):
    field = FieldMap(lattice_of(30, 8), HYPOTHESES)
    before = field.snapshot().arrays()
    with pytest.raises(ValueError, match=r"finite|prior"):
        field.update(*reading)
    np.testing.assert_equal(field.snapshot().arrays(), before)


def test_an_impossible_candidate_does_not_widen_a_reading():
    field, points = FieldMap(lattice_of(30, 8), HYPOTHESES), np.array([[0.0, 3.0], [12.0, 3.0]])
    assert field.update(points, [1, 0], 0.5).tolist() == [1, 0]
    assert not field.counts
    assert points.tolist() == [[0, 3], [12, 3]]


def test_a_window_is_placed_ahead_of_the_robot_and_so_seldom_moves():
    field, angles = FieldMap(Lattice((-25.0, -25.0), 1.0, 51, 51), HYPOTHESES[:1]), np.arange(0, 4 * math.pi, 0.8 / 16)
    for angle in angles:
        field.update(16 * np.exp([1j * angle]).view(float) + [[-0.5, -0.5], [0.5, 0.5]], [1, 1], 0.0)
    assert 10 < field.window_moves < len(angles) / 12
