"""Against an ODE solver for motion, and against matrix least squares for alignment."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import orthogonal_procrustes

from onboard.maths import se2


def driven(heading_rad, distance_m, turn_rad):
    def rates(_, pose):
        return distance_m * math.cos(pose[2]), distance_m * math.sin(pose[2]), turn_rad

    return solve_ivp(rates, (0, 1), (0, 0, heading_rad), rtol=1e-11, atol=1e-12).y[:2, -1]


def point_sets():
    rng = np.random.default_rng(0)
    source = rng.normal(3, 2, (30, 2))
    return source, 1.7 * source @ [[-0.6, 0.8], [-0.8, -0.6]] + (5, -2) + rng.normal(0, 0.3, source.shape)


def test_wrapping_keeps_the_direction_within_half_a_turn():
    angles_rad = np.random.default_rng(0).uniform(-50, 50, 200)
    expected_rad = np.arctan2(np.sin(angles_rad), np.cos(angles_rad))
    np.testing.assert_allclose([se2.wrap(one) for one in angles_rad], expected_rad, atol=1e-12)
    np.testing.assert_allclose(se2.wrap_all(angles_rad), expected_rad, atol=1e-12)


@pytest.mark.parametrize("leg", [(0.3, 2.0, 0.0), (-2.0, 1.5, 2.5), (1.0, -0.7, -0.4), (4.0, 0.0, 1.0)])
def test_an_arc_is_exact(leg):
    np.testing.assert_allclose(se2.arc_step(*leg), driven(*leg), atol=1e-9)


def test_the_midpoint_rule_is_out_by_a_24th_of_the_squared_turn():
    legs = np.random.default_rng(0).uniform((-4, 0.1, -0.2), (4, 2, 0.2), (20, 3))
    steps_m = se2.as_pairs(se2.midpoint_steps(*legs.T))
    for (heading_rad, distance_m, turn_rad), step_m in zip(legs, steps_m, strict=True):
        np.testing.assert_allclose(distance_m * np.array(se2.midpoint_direction(heading_rad, turn_rad)), step_m)
        error_m = np.linalg.norm(step_m - driven(heading_rad, distance_m, turn_rad))
        assert error_m == pytest.approx(distance_m * turn_rad**2 / 24, rel=0.01, abs=1e-9)


def test_rigid_alignment_is_procrustes():
    source, target = point_sets()
    rotation, _ = orthogonal_procrustes(source - source.mean(axis=0), target - target.mean(axis=0))
    expected = (source - source.mean(axis=0)) @ rotation + target.mean(axis=0)
    points = se2.as_points(source), se2.as_points(target)
    assert se2.best_turn_rad(*points) == pytest.approx(math.atan2(rotation[0, 1], rotation[0, 0]))
    np.testing.assert_allclose(se2.as_pairs(se2.align(*points)), expected)


def test_a_similarity_is_linear_least_squares():
    source, target = map(se2.as_points, point_sets())
    design = np.column_stack([source, np.ones(len(source))])
    solution = np.linalg.lstsq(design, target, rcond=None)[0]
    assert se2.best_similarity(source, target) == pytest.approx(solution[0])
    np.testing.assert_allclose(se2.align(source, target, scaled=True), design @ solution)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_source_that_never_moved_goes_to_the_targets_centroid(scaled):
    np.testing.assert_allclose(se2.align(np.full(2, 1 + 1j), np.array([0, 4j]), scaled), [2j, 2j])
