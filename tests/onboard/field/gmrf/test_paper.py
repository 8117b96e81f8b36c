"""The SLAP paper's filter and its simulation."""

import numpy as np
import pytest

from onboard.field.gmrf.map import FieldMap
from onboard.localisation import paper
from onboard.sim import paper_study
from tests.onboard.field.oracle import WrittenOut
from tests.onboard.field.support import HYPOTHESES, assert_same_map, lattice_of

LATTICE = lattice_of(14, 12, torus=True)
MEAN_M, SHAPE = np.array([2.1, 4.4]), np.array([[1.0, 0.4], [0.4, 0.7]])


def moments(points, weights):
    return weights @ points, np.cov(points.T, aweights=weights, bias=True)


@pytest.mark.parametrize("sigma_m", [0.01, 0.2, 0.6, 3.0, 100.0])
def test_the_support_stands_for_the_prior_in_a_bounded_number_of_points(sigma_m):
    points, priors = paper.support(LATTICE, MEAN_M, sigma_m**2 * SHAPE)
    mean_m, covariance_m2 = moments(points, priors)
    assert len(points) < 1.1 * paper.MAX_CANDIDATES
    np.testing.assert_allclose(mean_m, MEAN_M, atol=0.02 * sigma_m)
    np.testing.assert_allclose(covariance_m2, sigma_m**2 * SHAPE, rtol=0.08)


def test_a_reading_that_says_nothing_leaves_the_position_as_it_was():
    mean_m, covariance_m2 = paper.correct(MEAN_M, SHAPE, [(FieldMap(LATTICE, HYPOTHESES, reach=None), 0.3)])
    np.testing.assert_allclose([mean_m, *covariance_m2], [MEAN_M, *SHAPE], atol=1e-9)


def test_a_step_follows_the_written_out_sums():
    field, sums = FieldMap(LATTICE, HYPOTHESES, means=[0], reach=None), WrittenOut(LATTICE, HYPOTHESES)
    for point in LATTICE.points()[::3]:
        field.update(point, [1.0], np.sin(point[0]))
        sums.update([point], np.ones(1), np.sin(point[0]))
    points, priors = paper.support(LATTICE, MEAN_M, SHAPE / 2)
    expected_m, expected_m2 = moments(points, sums.update(points, priors, 0.1))
    mean_m, covariance_m2 = paper.correct(MEAN_M, SHAPE / 2, [(field, 0.1)])
    assert_same_map(field, sums)
    assert np.linalg.norm(expected_m - MEAN_M) > 0.2
    # These differ by the tails that the support cuts off, which the filter puts back.
    np.testing.assert_allclose([mean_m, *covariance_m2], [expected_m, *expected_m2], atol=0.04)


@pytest.mark.timeout(900)
def test_on_the_papers_simulation_the_filter_maps_better_than_taking_noisy_positions_as_exact():
    outcomes = [paper_study.study(seed) for seed in range(20)]
    true, noisy, filtered = np.mean([outcome.errors for outcome in outcomes], axis=0)
    assert true < filtered < 0.85 * noisy
    assert np.mean([outcome.position_rmse_cells for outcome in outcomes]) < paper_study.FIX_NOISE_CELLS / 2
