"""The motion model against numerical derivatives and exact arcs, and the filter against a plain Kalman filter."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.model.events import Drive, Start, Ticks
from onboard.localisation.settings import MotionSettings, WheelSettings
from onboard.localisation.state.filter import FIRST_CLONE, PoseFilter
from onboard.localisation.state.motion import MAX_WAITING_COMMANDS, ROBOT_STATES, Leg, Odometer
from onboard.localisation.state.prediction import move

WHEELS = WheelSettings(track=0.2, diameters=(0.06, 0.07), ticks_per_turn=1000.0)
NOISY = MotionSettings(
    position_noise=0.02, heading_noise=0.03, speed_scale_sigma=0.05, turn_bias_sigma=0.01, drift_sigma=0.01
)


def numerical_jacobian(robot, leg):
    steps = 1e-6 * np.eye(ROBOT_STATES)
    return np.column_stack([(move(robot + step, leg)[0] - move(robot - step, leg)[0]) / 2e-6 for step in steps])


def driven(commands, until_s, motion=MotionSettings(), counts=None):  # noqa: B008 (frozen)
    odometer, pose = Odometer(motion, WHEELS, Counter() if counts is None else counts), PoseFilter(0)
    pose.restart(Start(0.0, 0.0, 0.0, 0.0, 0.01, 0.01), motion)
    for command in commands:
        odometer.push(command)
    for leg in odometer.legs(0.0, until_s):
        pose.advance(leg)
    return pose.mean[:3]


@given(st.integers(0, 10**6), st.booleans())
def test_the_jacobian_matches_central_differences(seed, still):
    rng = np.random.default_rng(seed)
    robot, leg = (
        rng.normal(size=ROBOT_STATES),
        Leg(rng.uniform(0, 1), *(rng.normal(size=2) * (not still)), None, rng.normal() * (not still)),
    )
    np.testing.assert_allclose(move(robot, leg)[1], numerical_jacobian(robot, leg), atol=1e-7)


def test_a_steady_command_drives_a_circle_to_the_left():
    expected = 0.6 * math.sin(2.0), 0.6 * (1 - math.cos(2.0)), 2.0
    np.testing.assert_allclose(driven([Drive(0.0, 0.3, 0.5)], 4.0), expected, atol=2e-3)


def test_a_command_takes_effect_after_the_lag():
    commands = [Drive(0.0, 1.0, 0.0), Drive(1.0, 0.0, 0.0)]
    assert driven(commands, 1.0, MotionSettings(lag=0.4))[0] == pytest.approx(0.6)
    assert driven(commands, 3.0, MotionSettings(lag=0.4))[0] == pytest.approx(1.0)


def test_a_measured_heading_steers():
    commands = [Drive(0.0, 1.0, heading_rad=math.pi / 2), Drive(2.0, 1.0, heading_rad=math.pi)]
    np.testing.assert_allclose(driven(commands, 3.0), (-1.0, 2.0, math.pi), atol=1e-9)


def test_ticks_of_unequal_wheels_give_the_arc_of_their_rims():
    left_m, right_m = math.pi * 0.06 * 3, math.pi * 0.07 * 3
    turn_rad = (right_m - left_m) / 0.2
    radius_m = (left_m + right_m) / 2 / turn_rad
    pose = driven([Ticks(0.1 * step, 500 + 100 * step, 100 * step - 70) for step in range(31)], 3.0 + 1e-9)
    expected = radius_m * math.sin(turn_rad), radius_m * (1 - math.cos(turn_rad)), turn_rad
    np.testing.assert_allclose(pose, expected, atol=1e-4)


def test_impossible_motion_is_counted_and_left_out():
    counts = Counter()
    assert driven([Ticks(0.0, 0, 0), Ticks(0.1, 2**31, 2**31)], 1.0, counts=counts)[0] == 0.0
    assert driven([Drive(0.0, 1e6, 0.0)], 1.0, counts=counts)[0] == 0.0
    driven([Drive(9.0, 0.1, 0.0)] * (MAX_WAITING_COMMANDS + 3), 1.0, counts=counts)
    assert counts == {
        "encoder counts that jumped": 1,
        "commands with an impossible speed": 1,
        "commands past the rate limit": 3,
    }


def test_the_filter_and_a_clone_equal_the_kalman_equations_written_out():
    rng, pose = np.random.default_rng(0), PoseFilter(1)
    pose.restart(Start(0.0, 1.0, 2.0, 0.5, 0.1, 0.05), NOISY)
    mean, covariance, robot = np.zeros(12), np.zeros((12, 12)), slice(ROBOT_STATES)
    mean[:3], covariance[:7, :7] = (1.0, 2.0, 0.5), np.diag(np.square([0.1, 0.1, 0.05, 0.01, 0.05, 0.01, 0.01]))
    for step in range(40):
        leg, jacobian = Leg(0.1, rng.uniform(0, 0.05), rng.uniform(-0.1, 0.1)), np.eye(12)
        jacobian[robot, robot] = numerical_jacobian(mean[robot], leg)
        mean[robot] = move(mean[robot], leg)[0]
        covariance = jacobian @ covariance @ jacobian.T + 0.1 * np.diag(np.square([0.02, 0.02, 0.03, *[0] * 9]))
        pose.advance(leg)
        if step == 10:
            copy = np.eye(12)[[*range(ROBOT_STATES), 0, 1, 2]]
            mean, covariance = copy @ mean, copy @ covariance @ copy.T
            pose.clone_pose(0)
    inverse, miss_m = np.linalg.inv(covariance[:2, :2] + 0.01 * np.eye(2)), np.array([0.1, -0.2])
    gain, own = covariance[:, :2] @ inverse, np.r_[robot, FIRST_CLONE : FIRST_CLONE + 3]
    pose.correct(pose.covariance[:, :2].copy(), inverse @ miss_m, inverse)
    np.testing.assert_allclose(pose.mean[own], mean + gain @ miss_m, atol=1e-8)
    np.testing.assert_allclose(pose.covariance[np.ix_(own, own)], covariance - gain @ covariance[:2], atol=1e-8)


def test_the_reported_ellipse_holds_the_arc_that_a_doubtful_heading_sweeps():
    pose = PoseFilter(0)
    pose.restart(Start(0.0, 0.0, 0.0, 0.0, 0.01, 0.4), MotionSettings())
    pose.advance(Leg(5.0, 5.0, 0.0))
    angles_rad = np.random.default_rng(0).normal(0.0, 0.4, 4000)
    misses_m = 5.0 * np.column_stack([np.cos(angles_rad) - 1, np.sin(angles_rad)])
    squares = np.einsum("ni,ij,nj->n", misses_m, np.linalg.inv(pose.reported_covariance()[:2, :2]), misses_m)
    assert 0.9 < np.mean(squares < 5.991) < 0.99
