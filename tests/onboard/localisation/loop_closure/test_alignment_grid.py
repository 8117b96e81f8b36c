"""The grid of alignments and its update, against the filter's own covariance and the Kalman equations."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.state.blocks import Block
from onboard.maths.se2 import as_pairs
from tests.onboard.localisation.loop_closure.scene import NOISY, TRAIL, Scene, at_nodes, update_of
from tests.onboard.localisation.oracle import assert_belief, conditional, distances, kalman, random_covariance


@pytest.fixture(params=[False, True], ids=["a scalar", "a vector too"])
def scene(request):
    return Scene(sigmas=(0.1, 0.05, 0.05), motion=NOISY, vector=request.param, sensors={})


def measured_update(scene, grid):
    """From a Gaussian likelihood of the two motions, which is broad enough for the grid to show."""
    nodes = np.array([node for node, _ in at_nodes(scene, grid)])
    measured, noise = np.array([0.6, -0.4]), np.array([[0.9, 0.2], [0.2, 1.4]])
    weights = np.exp(grid.log_priors - ((nodes - measured) @ np.linalg.inv(noise) * (nodes - measured)).sum(axis=1) / 2)
    return update_of(grid, weights / weights.sum()), measured, noise


def test_what_the_grid_reads_is_a_standard_normal_and_a_flat_score_changes_nothing(scene):
    grid, pose = scene.grid(), scene.spare_pose()
    update = update_of(grid, np.exp(grid.log_priors))
    np.testing.assert_allclose(update.cross, pose.covariance @ update.jacobian.T, atol=1e-10)
    np.testing.assert_allclose(update.jacobian @ update.cross, np.eye(len(update.mean)), atol=1e-9)
    pose.correct(*update.correction)
    np.testing.assert_allclose(pose.mean, scene.pose.mean, atol=1e-12)
    # The grid leaves out the normal's tails, which hold 0.2% of its variance.
    np.testing.assert_allclose(pose.covariance.diagonal(), scene.pose.covariance.diagonal(), rtol=0.003)
    assert update.information_nats == pytest.approx(0.0, abs=1e-5)


def test_a_shift_or_a_turn_of_both_passes_together_is_not_measured(scene):
    grid, pose = scene.grid(), scene.pose
    motions = np.zeros((len(pose.mean), 3))
    for clone, (x_m, y_m, _) in enumerate(pose.clone_poses):
        motions[pose.rows(clone)] = [[1, 0, -y_m], [0, 1, x_m], [0, 0, 1]]
    np.testing.assert_allclose(update_of(grid, np.exp(grid.log_priors)).jacobian @ motions, 0.0, atol=1e-9)


@pytest.mark.parametrize(("sigmas", "atol_m"), [((0.12, 0.07, 0.0), 1e-9), ((0.01, 0.0, 0.005), 3e-4)])
def test_each_node_has_the_distances_of_the_filter_moved_there(sigmas, atol_m):
    """The filter moves a turned trail along tangents, so a turn agrees only to first order."""
    scene = Scene(sigmas)
    grid, apart_m = scene.grid(), 0.2 * np.exp(1j * scene.store.sensor_poses(scene.rows)[:, 2])
    of_other_sensor_m = grid.distances_for_m(apart_m)
    assert np.ptp(grid.distances_m, axis=2).max() > 100 * atol_m
    for node, (_, pose) in enumerate(at_nodes(scene, grid)):
        poses = scene.store.sensor_poses(scene.rows, pose)
        for found_m, arm_m in ((grid.distances_m, 0.0), (of_other_sensor_m, 0.2)):
            places_m = poses[:, :2] + as_pairs(arm_m * np.exp(1j * poses[:, 2]))
            np.testing.assert_allclose(found_m[..., node], distances(places_m[-TRAIL:], places_m[:-TRAIL]), atol=atol_m)


def test_a_sensor_off_the_axle_swings_with_the_trails_heading():
    scene = Scene((0.01, 0.0, 0.005), sensors={"level": {"position": [0.4, -0.2]}})
    grid = scene.grid()
    for node, (_, pose) in enumerate(at_nodes(scene, grid)):
        places_m = scene.store.sensor_poses(scene.rows, pose)[:, :2]
        expected_m = distances(places_m[-TRAIL:], places_m[:-TRAIL])
        np.testing.assert_allclose(grid.distances_m[..., node], expected_m, atol=3e-4)


def test_the_turn_and_the_hard_iron_are_conditioned_on_each_node():
    scene = Scene(sigmas=(0.12, 0.07, 0.03), vector=True)
    pose, iron = scene.pose, scene.pose.states(iron_block(0))
    pose.add_common_noise(
        [iron[0], *(pose.rows(clone).start for clone in scene.store.anchors.clones[scene.trail])], 0.01
    )
    grid, states = scene.grid(), np.eye(len(pose.mean))
    turn = states[[pose.heading_of(clone) for clone in scene.store.anchors.clones[scene.trail]]].mean(axis=0)
    read = np.vstack([update_of(grid, np.exp(grid.log_priors)).jacobian[:2], turn, states[iron]])
    for means, (node, _) in zip(grid.linear_means, at_nodes(scene, grid), strict=True):
        residuals, covariance = conditional(read @ pose.covariance @ read.T, np.r_[node, 0, 0, 0], 2)
        np.testing.assert_allclose(means, -residuals, atol=1e-10)
        np.testing.assert_allclose(grid.linear_root @ grid.linear_root.T, covariance, atol=1e-10)


def test_a_gaussian_score_gives_the_kalman_update(scene):
    """The mean is the Kalman one. The variances are larger, by at most that of a uniform over one of the cells."""
    grid, pose = scene.grid(), scene.spare_pose()
    update, measured, noise = measured_update(scene, grid)
    jacobian = update.jacobian[:2]
    mean, covariance = kalman(pose.mean, pose.covariance, jacobian, measured, noise)
    pose.correct(*update.correction)
    sigmas = np.sqrt(covariance.diagonal()) + 1e-12
    assert np.abs((pose.mean - mean) / sigmas).max() < 0.01
    excess = np.linalg.eigvalsh(jacobian @ (pose.covariance - covariance) @ jacobian.T)
    assert -0.005 < excess.min() <= excess.max() < 0.1
    posterior = update.jacobian @ pose.covariance @ update.jacobian.T
    divergence = update.mean @ update.mean + posterior.trace() - len(posterior) - np.linalg.slogdet(posterior)[1]
    assert update.information_nats == pytest.approx(divergence / 2)


@pytest.mark.parametrize("measurements", [0, 3])
@pytest.mark.parametrize("later_block", [False, True])
def test_undoing_an_update_leaves_what_later_measurements_would_have_given_alone(scene, measurements, later_block):
    rng, pose = np.random.default_rng(measurements), scene.spare_pose()
    update, mean, covariance = measured_update(scene, scene.grid())[0], pose.mean.copy(), pose.covariance.copy()
    pose.correct(*update.correction)
    if later_block:
        pose.use(Block("later", (0.5,)))
        mean, covariance = np.r_[mean, 0.0], block_diag(covariance, 0.25)
    for _ in range(measurements):
        jacobian, noise = rng.normal(0, 0.1, (2, len(mean))), random_covariance(rng, 2, 0.2)
        measured = jacobian @ mean + rng.normal(0, 0.2, 2)
        mean, covariance = kalman(mean, covariance, jacobian, measured - jacobian @ mean, noise)
        innovation = measured - jacobian @ pose.mean
        pose.mean[:], pose.covariance[:] = kalman(pose.mean, pose.covariance, jacobian, innovation, noise)
    assert np.abs(pose.mean - mean).max() > 0.01
    update.undo(pose)
    assert_belief(pose, mean, covariance)
