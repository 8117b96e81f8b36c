"""A whole match against Bayes' rule, summed over the trail's shifts and the pass models."""

import numpy as np
import pytest

from onboard.localisation import tuning
from onboard.localisation.loop_closure import match
from tests.onboard.localisation.loop_closure.scene import Scene, at_nodes

PASS_WEIGHTS = np.array([0.3, 0.5, 0.2])


@pytest.mark.parametrize("slip_m", [(0.1, -0.05), (-0.15, 0.1), (1.5, 1.0)], ids=["near", "further", "another place"])
def test_a_match_has_the_evidence_and_the_moments_of_the_tempered_posterior(slip_m):
    scene = Scene(slip_m=slip_m)
    scene.model.pass_weights[0] = PASS_WEIGHTS
    trail = match.Trail.newest(scene.store, tuning.BLOCK_SAMPLES)
    found, grid = match.match_trail(scene.pose, scene.store, scene.model, trail, scene.old), scene.grid()
    nodes, positions_m, logs = [], [], []
    for node, pose in at_nodes(scene, grid):
        poses = scene.store.sensor_poses(scene.rows, pose)
        logs.append([scene.log_ratio(scene.rows, poses, each, grid.blur_m2) for each in scene.model.covariances([0])])
        nodes.append(node)
        positions_m.append(pose.position_m.copy())
    priors, joint = np.exp(-np.square(nodes).sum(axis=1) / 2), np.exp(logs) * PASS_WEIGHTS
    priors /= priors.sum()
    matched = priors * joint.sum(axis=1) ** tuning.TEMPERING
    assert found.evidence_nats == pytest.approx(np.log(matched.sum()), abs=0.01)
    assert (found.evidence_nats > 0.0) == (slip_m[0] < 1.0)
    shares = joint / joint.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found.pass_weights[0], matched @ shares / matched.sum(), atol=0.005)

    # A place that the old samples do not know has even prior odds, and a likelihood ratio of 1.
    posterior, pose = (matched + priors) / (matched.sum() + 1), scene.spare_pose()
    pose.correct(*found.update.correction)
    np.testing.assert_allclose(pose.position_m, posterior @ positions_m, atol=3e-4)
    spread = np.cov(np.transpose(nodes), aweights=posterior, bias=True)
    cells = [np.diff(np.unique(np.round(axis, 9))).max() for axis in np.transpose(nodes)]
    excess = np.diag(found.update.jacobian @ pose.covariance @ found.update.jacobian.T - spread)
    assert (excess > -0.005).all()
    assert (excess < np.square(cells) / 12 + 0.005).all()


def predictive_nats(sigma_m):
    scene = Scene(sigmas=(sigma_m, sigma_m, 0.0), slip_m=(0.05, -0.03))
    scene.model.pass_weights[0] = 0.98, 0.01, 0.01
    trail = match.Trail.newest(scene.store, tuning.BLOCK_SAMPLES)
    return match.match_trail(scene.pose, scene.store, scene.model, trail, scene.old).predictive_nats


@pytest.mark.parametrize("sigma_m", [0.2, 0.3, 0.45, 0.7])
def test_a_closer_look_removes_most_of_a_coarse_grids_error_in_the_evidence(sigma_m, monkeypatch):
    found = predictive_nats(sigma_m)
    monkeypatch.setattr(match, "_MOST_GRIDS", 1)
    coarse = predictive_nats(sigma_m)
    monkeypatch.setattr(tuning, "GRID_NODES", (201, 201))
    exact = predictive_nats(sigma_m)
    assert abs(found - exact) < abs(coarse - exact) / 2
