"""A trail's scores against Student-t densities of a Gaussian process at the moved samples."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from onboard.localisation import tuning
from onboard.localisation.loop_closure.trail_scores import TrailScorer
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.maths.se2 import as_pairs, as_points
from tests.onboard.localisation.loop_closure.scene import GIVEN, TRAIL, Scene, at_nodes, roughness, student_log_density
from tests.onboard.localisation.oracle import conditional, finite_differences

# For each pass model. The kernel interpolates its correlations in a table, which the sharpest model feels most.
TOLERANCES_NATS = (0.1, 0.01, 0.01)


def scores(scene, grid, channels, vector=None):
    scorer = TrailScorer(scene.pose, scene.store, scene.model, grid, scene.rows, GIVEN)
    return scorer.scores(grid, channels, vector, np.arange(len(tuning.PASS_MODELS)))


@pytest.mark.parametrize("missing", [[], [2, 7, -TRAIL, -3]], ids=["whole", "with gaps"])
@pytest.mark.parametrize("arm_m", [0.0, 0.15], ids=["with the others", "apart"])
def test_a_scalar_is_scored_by_its_density_with_the_old_samples_and_without(missing, arm_m):
    scene = Scene(vector=True, sensors={"level": {"position": [arm_m, 0.0]}, "b": {"position": [-arm_m, 0.0]}})
    scene.store.values[scene.rows[missing], 0] = np.nan
    grid = scene.grid()
    found = scores(scene, grid, (0,))
    for node, (_, pose) in enumerate(at_nodes(scene, grid)):
        if node % 5 == 0:
            poses = scene.store.anchors.poses(scene.rows, pose)
            poses[:, :2] += as_pairs(arm_m * np.exp(1j * poses[:, 2]))
            expected = [scene.log_ratio(scene.rows, poses, each, grid.blur_m2) for each in scene.model.covariances([0])]
            np.testing.assert_array_less(np.abs(found.log_ratios[:, node] - np.array(expected)), TOLERANCES_NATS)


def test_a_vector_is_scored_with_its_turn_and_hard_iron_marginalised_out():
    scene = Scene(vector=True)
    # The errors are correlated, so that a wrong sign in any of their slopes shows.
    irons, clones = scene.pose.states(iron_block(0)), scene.store.anchors.clones[scene.trail]
    scene.pose.add_common_noise(irons, 0.1)
    scene.pose.add_common_noise([irons[0], *(scene.pose.rows(clone).start for clone in clones)], 0.01)
    scene.pose.add_common_noise([irons[1], *map(scene.pose.heading_of, clones)], 0.02)
    grid, read = scene.grid(), as_points(scene.store.values[scene.rows, 1:3].copy())
    found, in_trail = scores(scene, grid, (1, 2), 0), np.arange(len(scene.rows)) >= len(scene.old)
    middle = [scene.model.hyperparameters[channel].mean for channel in (1, 2)]

    def centred(linear):
        """In the room's frame, for a turn of the trail and a hard iron: all the xs, then all the ys."""
        turns = np.exp(1j * (grid.poses[:, 2] + linear[0] * in_trail))
        return (as_pairs(turns * (read - complex(*linear[1:]))) - middle).T.ravel()

    def log_density(covariance, means, first):
        slopes, size = finite_differences(centred, np.zeros(3)), len(scene.rows)
        columns = np.column_stack([centred(np.zeros(3)) + slopes @ means, slopes @ grid.linear_root])
        given = size - first - tuning.BLOCK_SAMPLES
        parts = [conditional(covariance[first:, first:], part[first:], given) for part in np.split(columns, 2)]
        residuals, left = np.vstack([part[0] for part in parts]), block_diag(*(part[1] for part in parts))
        left *= roughness(covariance, np.reshape(centred(np.zeros(3)), (2, -1)).T, len(scene.old))
        return student_log_density(residuals[:, 0], left + residuals[:, 1:] @ residuals[:, 1:].T)

    assert grid.linear_root.shape == (3, 3)
    for node, (_, pose) in enumerate(at_nodes(scene, grid)):
        if node % 5 == 0:
            poses = scene.store.sensor_poses(scene.rows, pose)
            for own, model, tolerance in zip(
                found.log_ratios, scene.model.covariances((1, 2)), TOLERANCES_NATS, strict=True
            ):
                covariance = scene.covariance(scene.rows, poses, model, grid.blur_m2)
                alone = log_density(covariance, np.zeros(3), len(scene.old))
                expected = log_density(covariance, grid.linear_means[node], 0) - alone
                assert own[node] == pytest.approx(expected, abs=tolerance)
