"""Cloning against dense linear maps of the state, and what merging clones must keep."""

import itertools

import numpy as np
import pytest

from hostlink.model.events import Start
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.motion import HEADING, Leg
from tests.onboard.localisation.oracle import assert_belief

pytestmark = pytest.mark.parametrize("seed", range(3))

CLONES, SPACING_M = 6, 0.2


class Drive:
    """Rows go to two tables in turn, as samples and views share the clones."""

    def __init__(self, seed, rows):
        self.rng, self.bank = np.random.default_rng(seed), FilterBank(CLONES)
        self.bank.set_motion(MotionSettings(learn=True))
        self.bank.restart(Start(0.0, 1.0, 2.0, 0.3, 0.1, 0.05))
        self.pool = ClonePool(self.bank, SPACING_M)
        self.tables = self.pool.anchors(40), self.pool.anchors(40)
        for _ in range(rows):
            self.move()
            self.attach()

    def move(self):
        """A noisy measurement of the position makes the filters differ."""
        self.bank.advance(Leg(0.5, self.rng.uniform(0.05, 0.6), self.rng.normal(0, 0.4)))
        for pose in self.bank.filters:
            pose.correct(pose.covariance[:, :2].copy(), self.rng.normal(size=2), 0.1 * np.eye(2))

    def attach(self):
        table, offset = min(self.tables, key=lambda each: each.size), self.rng.normal(0, 0.1, 3)
        self.pool.attach(table, table.size, tuple(offset))
        return table, offset

    def column(self, name):
        return [getattr(table, name)[: table.size].copy() for table in self.tables]

    def poses(self):
        return [np.array([each.poses(slice(each.size), pose) for pose in self.bank.filters]) for each in self.tables]


@pytest.mark.parametrize("rows", [2, 15], ids=["a free clone", "a merged one"])
def test_a_new_clone_is_a_linear_copy_of_the_pose(seed, rows):
    drive = Drive(seed, rows)
    drive.move()
    before = [(pose.mean.copy(), pose.covariance.copy()) for pose in drive.bank.filters]
    table, offset = drive.attach()
    for pose, (mean, covariance) in zip(drive.bank.filters, before, strict=True):
        copy = np.eye(len(mean))
        copy[pose.rows(table.clones[table.size - 1])] = np.eye(3, len(mean))
        assert_belief(pose, copy @ mean, copy @ covariance @ copy.T, atol=0.0)
        np.testing.assert_allclose(table.poses([table.size - 1], pose)[0], mean[:3] + offset)


def test_a_merge_moves_no_row_in_any_filter_and_loses_the_least_variance(seed):
    drive = Drive(seed, CLONES)
    drive.pool.hold("a match", held := [1, 4])
    weights = np.array([1.0, 1.0, (tuning.HEADING_LEVER_CELLS * SPACING_M) ** 2])
    for _ in range(20):
        drive.move()
        pose, poses = drive.bank.leader, drive.poses()
        clones, loose_rad2 = drive.column("clones"), drive.column("loose_rad2")
        loads, states, apart = np.bincount(np.concatenate(clones)), np.eye(len(pose.mean)), {}
        for pair in itertools.permutations(set(range(CLONES)) - set(held), 2):
            difference = states[pose.rows(pair[0])] - states[pose.rows(pair[1])]
            apart[pair] = np.diag(difference @ pose.covariance @ difference.T)
        drive.attach()
        merges = set()
        for table, old_poses, old_clones, old_rad2, new_poses in zip(
            drive.tables, poses, clones, loose_rad2, drive.poses(), strict=True
        ):
            np.testing.assert_allclose(new_poses[:, : len(old_clones)], old_poses, atol=1e-12)
            pairs = list(zip(old_clones.tolist(), table.clones.tolist(), strict=False))
            added_rad2 = [0.0 if source == target else apart[source, target][HEADING] for source, target in pairs]
            np.testing.assert_allclose(table.loose_rad2[: len(pairs)], old_rad2 + added_rad2, atol=1e-12)
            merges |= {(source, target) for source, target in pairs if source != target}
        losses = {pair: loads[pair[0]] * weights @ variances for pair, variances in apart.items()}
        assert [losses[pair] for pair in merges] == [pytest.approx(min(losses.values()))]


def test_rows_swing_with_their_clones_in_one_filter_alone(seed):
    drive = Drive(seed, 15)
    table, pose, turns_rad = drive.tables[1], drive.bank.filters[1], drive.rng.normal(size=CLONES)
    expected = table.offsets.copy()
    for row, turn_rad in enumerate(turns_rad[table.clones[: table.size]]):
        rotation = np.array([[np.cos(turn_rad), -np.sin(turn_rad)], [np.sin(turn_rad), np.cos(turn_rad)]])
        expected[1, row, :2] = rotation @ expected[1, row, :2]
    drive.pool.turn_offsets(pose, turns_rad)
    np.testing.assert_allclose(table.offsets, expected, atol=1e-12)
