"""The fast update against the papers' sums."""

import math

import numpy as np
import pytest

from onboard.field.layout import KNOTS
from onboard.field.map import MEAN_PRIOR_SIGMAS, NARROWED, FieldMap
from onboard.field.prior import PriorCovariance, precision, trend_basis
from onboard.field.settings import TrendSettings
from tests.field.oracle import WrittenOut, dense_precision
from tests.field.support import HYPOTHESES, assert_same_map, lattice_of, wander


def follow(field, oracle, readings, extra_variance=None):
    for points, priors, value in readings:
        posterior = field.update(points, priors, [value], extra_variance)
        np.testing.assert_allclose(posterior, oracle.update(points, priors, value, extra_variance or 0), atol=1e-9)
        np.testing.assert_allclose(np.array(field.predict(points))[..., 0], oracle.predict(points), rtol=0, atol=1e-9)
        field.prepare()


@pytest.mark.parametrize("torus", [False, True])
def test_prior_is_the_papers_stencil_and_its_inverse(torus):
    lattice, sites = lattice_of(7, 4, torus), np.arange(28)
    expected = dense_precision(lattice, HYPOTHESES[0])
    np.testing.assert_allclose(precision(lattice, HYPOTHESES[0]).toarray(), expected, atol=1e-12)
    covariance = PriorCovariance(lattice, HYPOTHESES[0]).between(sites[:, None], sites)
    np.testing.assert_allclose(covariance @ expected, np.eye(28), atol=1e-11)


@pytest.mark.parametrize("torus", [False, True])
@pytest.mark.parametrize(("nx", "ny", "reach"), [(27, 24, 3), (60, 9, 4), (7, 55, 2)])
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
