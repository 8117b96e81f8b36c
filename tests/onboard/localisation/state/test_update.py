"""The bank's one update against the Kalman equations on dense matrices."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from hostlink.model.events import Start
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block
from onboard.localisation.state.factors import Factor, Held, Loss, Recent, Viewpoint
from onboard.localisation.state.motion import Leg
from onboard.localisation.state.update import update
from tests.onboard.localisation.oracle import assert_belief, conditional, kalman, random_covariance

WANDER = Block("wander", (0.5, 0.2), memory_s=3.0, walk=0.05)
HELD = Block("held", (0.0,) * 3)
VARIANCE = 0.04


@dataclass(frozen=True)
class Linear(Factor):
    slopes: list[np.ndarray]
    measured: np.ndarray

    loss = Loss(np.inf)

    def residual(self, *values):
        return np.hstack(self.slopes) @ np.concatenate(values) - self.measured, list(self.slopes)


class Tailed(Linear):
    loss = Loss(4.0, 5.0)


class Gated(Linear):
    loss = Loss(4.0, gated=True)


def driven_bank():
    bank = FilterBank(2)
    bank.set_motion(MotionSettings(learn=True))
    bank.restart(Start(0.0, 1.0, 2.0, 0.3, 0.3, 0.1))
    bank.use(WANDER)
    return bank


def random_bank(rng):
    bank = driven_bank()
    bank.use(HELD)
    for pose in bank.filters:
        pose.mean[:], pose.covariance[:] = rng.normal(size=len(pose.mean)), random_covariance(rng, len(pose.mean))
    return bank


def beliefs(bank):
    return [(pose.mean.copy(), pose.covariance.copy()) for pose in bank.filters]


def of_pose_and_block(bank, rng, kind=Linear, rows=2, size=1.0):
    """A factor, and its Jacobian in the whole state."""
    slopes, jacobian = [rng.normal(size=(rows, each)) for each in (3, 2)], np.zeros((rows, len(bank.leader.mean)))
    jacobian[:, [0, 1, 2, *bank.leader.states(WANDER)]] = np.hstack(slopes)
    return kind((Recent(),), (WANDER,), VARIANCE, slopes, size * rng.normal(size=rows)), jacobian


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_every_filter_takes_the_kalman_update_and_is_weighed_by_its_prediction(rows):
    rng = np.random.default_rng(rows)
    bank = random_bank(rng)
    (factor, jacobian), noise = of_pose_and_block(bank, rng, rows=rows), (VARIANCE + 0.01) * np.eye(rows)
    before, logs = beliefs(bank), bank.evidence.copy()
    innovations = update(bank, factor, evidence=0.5, extra_variance=0.01)
    assert len(bank.filters) > 1
    for pose, (mean, covariance), found in zip(bank.filters, before, innovations, strict=True):
        innovation, spread = factor.measured - jacobian @ mean, jacobian @ covariance @ jacobian.T + noise
        assert_belief(pose, *kalman(mean, covariance, jacobian, innovation, noise))
        assert (pose.covariance == pose.covariance.T).all()
        np.testing.assert_allclose(found.value, innovation)
        np.testing.assert_allclose(found.covariance, spread)
        logs[pose.number] += 0.5 * stats.multivariate_t(shape=spread, df=tuning.FREEDOM).logpdf(innovation)
    np.testing.assert_allclose(bank.evidence, logs - logs.max(), atol=1e-9)


def test_a_block_is_brought_up_to_date_when_it_is_read_as_if_it_had_moved_on_at_every_step():
    rng = np.random.default_rng(0)
    bank = random_bank(rng)
    for steps in (1, 4, 9):
        for _ in range(steps):
            bank.advance(Leg(0.25, 0.1, 0.05))
        (factor, jacobian), before, states = of_pose_and_block(bank, rng), beliefs(bank), bank.leader.states(WANDER)
        block = WANDER._replace(walk=0.0) if steps > 1 else WANDER
        transition, noise = np.eye(jacobian.shape[1]), np.zeros((jacobian.shape[1],) * 2)
        transition[states, states] = kept = np.exp(-0.25 / WANDER.memory_s)
        noise[states, states] = np.square(block.sigmas) * (1 - kept**2) + block.walk**2 * 0.25
        update(bank, Linear(factor.poses, (block,), VARIANCE, factor.slopes, factor.measured))
        for pose, (mean, covariance) in zip(bank.filters, before, strict=True):
            for _ in range(steps):
                mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
            innovation = factor.measured - jacobian @ mean
            assert_belief(pose, *kalman(mean, covariance, jacobian, innovation, VARIANCE * np.eye(2)))


@pytest.mark.parametrize(
    ("block", "kernel"),
    [
        (Block("error", (0.7,)), lambda first, second: np.full_like(first + second, 0.49)),
        (Block("error", (0.7,), memory_s=2.0), lambda first, second: 0.49 * np.exp(-np.abs(first - second) / 2.0)),
        (Block("error", (0.7,), walk=0.3), lambda first, second: 0.49 + 0.09 * np.minimum(first, second)),
    ],
    ids=["constant", "Gauss-Markov", "random walk"],
)
def test_filtering_a_block_gives_the_posterior_of_its_gaussian_process(block, kernel):
    rng, bank = np.random.default_rng(1), driven_bank()
    steps_s, readings = rng.uniform(0.1, 1.5, 12), rng.normal(size=12)
    bank.use(block)
    for step_s, reading in zip(steps_s.tolist(), readings, strict=True):
        bank.advance(Leg(step_s, 0.1, 0.0))
        update(bank, Linear((), (block,), VARIANCE, [np.ones((1, 1))], reading[None]))
    times_s = np.cumsum(np.r_[steps_s, 0.0])
    joint = kernel(times_s[:, None], times_s) + np.diag([VARIANCE] * 12 + [0.0])
    residual, variance = conditional(joint, np.r_[readings, 0.0], 12)
    np.testing.assert_allclose(bank.leader.value(block), -residual)
    np.testing.assert_allclose(bank.leader.block_covariance(block), variance)


def test_held_poses_and_viewpoints_are_read_from_their_own_states():
    rng = np.random.default_rng(2)
    bank = random_bank(rng)
    offsets, slopes = rng.normal(size=(len(bank.filters), 3)), [rng.normal(size=(2, 3)) for _ in range(3)]
    jacobian, before, measured = np.zeros((2, len(bank.leader.mean))), beliefs(bank), rng.normal(size=2)
    jacobian[:, bank.leader.states(HELD)], jacobian[:, bank.leader.rows(1)], jacobian[:, :3] = slopes
    update(bank, Linear((Held(HELD, 1.0), Viewpoint(0, 1, offsets), Recent()), (), VARIANCE, slopes, measured))
    for pose, (mean, covariance) in zip(bank.filters, before, strict=True):
        innovation = measured - jacobian @ mean - slopes[1] @ offsets[pose.number]
        assert_belief(pose, *kalman(mean, covariance, jacobian, innovation, VARIANCE * np.eye(2)))


def test_a_late_measurement_gives_what_it_would_have_given_on_time():
    """Only positions are measured, and the heading is exact, so that both banks linearise at the same track."""
    motion, banks = MotionSettings(position_noise=0.1, speed_scale_sigma=0.1), (FilterBank(0), FilterBank(0))
    for bank, (before, after) in zip(banks, ((7, 0), (3, 4)), strict=True):
        bank.set_motion(motion)
        bank.restart(Start(0.0, 0.0, 0.0, 0.4, 0.2, 0.0))
        leg, age_s = Leg(tuning.RECENT_INTERVAL_S, 0.2, 0.1), (before - 3) * tuning.RECENT_INTERVAL_S
        for _ in range(before):
            bank.advance(leg)
        update(bank, Linear((Recent(age_s),), (), VARIANCE, [np.eye(2, 3)], np.array([0.9, 0.1])))
        for _ in range(after):
            bank.advance(leg)
    assert_belief(banks[0].leader, banks[1].leader.mean, banks[1].leader.covariance)


def test_a_forgotten_pose_changes_nothing():
    bank = random_bank(np.random.default_rng(3))
    before = beliefs(bank)
    assert not any(update(bank, Linear((Recent(60.0),), (), VARIANCE, [np.eye(3)], np.ones(3))))
    for pose, belief in zip(bank.filters, before, strict=True):
        assert_belief(pose, *belief, atol=0.0)


@pytest.mark.parametrize("kind", [Tailed, Gated])
def test_an_outlier_counts_as_a_noisier_measurement_or_as_none(kind):
    rng = np.random.default_rng(4)
    bank = random_bank(rng)
    (factor, jacobian), before = of_pose_and_block(bank, rng, kind, size=100.0), beliefs(bank)
    update(bank, factor)
    for pose, (mean, covariance) in zip(bank.filters, before, strict=True):
        innovation, predicted = factor.measured - jacobian @ mean, jacobian @ covariance @ jacobian.T
        spread = predicted + VARIANCE * np.eye(2)
        widening = 1e15 if kind is Gated else (5.0 + innovation @ np.linalg.solve(spread, innovation)) / (5.0 + 4.0)
        assert_belief(pose, *kalman(mean, covariance, jacobian, innovation, widening * spread - predicted))


def test_correcting_only_a_block_is_the_update_with_the_other_gains_at_nil():
    rng = np.random.default_rng(5)
    bank = random_bank(rng)
    (factor, jacobian), before = of_pose_and_block(bank, rng), beliefs(bank)
    update(bank, factor, only=lambda pose: [WANDER])
    for pose, (mean, covariance) in zip(bank.filters, before, strict=True):
        gain = covariance @ jacobian.T @ np.linalg.inv(jacobian @ covariance @ jacobian.T + VARIANCE * np.eye(2))
        gain *= np.isin(np.arange(len(mean)), pose.states(WANDER))[:, None]
        kept = np.eye(len(mean)) - gain @ jacobian
        assert_belief(pose, kept @ mean + gain @ factor.measured, kept @ covariance @ kept.T + VARIANCE * gain @ gain.T)


@pytest.mark.parametrize("seed", range(3))
def test_carried_errors_turn_with_their_headings(seed):
    rng, pose = np.random.default_rng(seed), FilterBank(2).leader
    pose.covariance[:] = before = random_covariance(rng, len(pose.mean))
    xs, headings, shifts = np.array([0, 9, 5]), np.array([2, 11, 2]), rng.normal(size=(3, 2)) @ (1, 1j)
    jacobian = np.eye(len(before))
    jacobian[xs, headings], jacobian[xs + 1, headings] = -shifts.imag, shifts.real
    pose.carry_errors(xs, headings, shifts)
    np.testing.assert_allclose(pose.covariance, jacobian @ before @ jacobian.T, atol=1e-12)
    assert np.array_equal(pose.covariance, pose.covariance.T)
