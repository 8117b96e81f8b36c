"""What the bank learns of odometry that is not a wheeled robot's, and of turning noise from a gyro."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hostlink.model.events import Drive, Sample
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.hypotheses import ON_FOOT
from onboard.localisation.state.motion import Leg, leg_variances
from onboard.sim.simulation import HeadingSensor
from tests.onboard.flaws import engine_for, saved_map_of, simulate
from tests.onboard.support import CHI2_95, Outcome

WALK = {
    "size_m": (30.0, 20.0),
    "spacing_m": 0.5,
    "route": "eight",
    "speed_m_s": 1.2,
    "motion": MotionSettings(position_noise=0.3, heading_noise=0.005),
    "state_motion": False,
}


def test_counted_steps_are_learnt_from_a_surveys_fixes_and_widen_a_later_walk_that_has_none():
    inside = []
    for seed in range(3):
        survey = Outcome(simulate(seed, fix_sigma_m=0.3, fix_period_s=2.0, duration_s=60.0, **WALK))
        assert np.argmax(survey.engine.localiser.bank.odometry_weights) == ON_FOOT
        walk = simulate(10 + seed, duration_s=30.0, **WALK)
        engine = engine_for(walk, saved=saved_map_of(survey), localise_only=True)
        # With no readings, only the odometry's noise sets the ellipse.
        events = [Sample(each.time_s, {}) if isinstance(each, Sample) else each for each in walk.events()]
        inside.append(Outcome(walk, events, engine=engine).nees < CHI2_95)
    assert np.mean(inside) > 0.85


@pytest.mark.parametrize("heading_noise", [0.005, 0.01, 0.02])
def test_a_gyro_shows_the_odometrys_turning_noise_though_the_robot_never_stands(heading_noise):
    scenario = {"motion": MotionSettings(), "route": "eight", "state_motion": False, "duration_s": 40.0}
    learnt = []
    for seed in range(3):
        simulation, rng = simulate(seed, gyro=HeadingSensor(0.01, 0.003, 0.05), **scenario), np.random.default_rng(seed)
        sigma_rad_s = heading_noise / math.sqrt(simulation.scenario.command_period_s)
        events = [
            replace(each, turn_rate_rad_s=rng.normal(each.turn_rate_rad_s, sigma_rad_s))
            if isinstance(each, Drive)
            else each
            for each in simulation.events()
        ]
        motion = Outcome(simulation, events).engine.localiser.pose.motion
        turned_rad = np.abs(np.diff(np.unwrap(simulation.robot.pose_at(np.arange(41.0))[:, 2]))).mean()
        learnt.append(math.sqrt(leg_variances(motion, Leg(1.0, 0.45, turned_rad))[1]))
    assert np.mean(learnt) == pytest.approx(heading_noise, rel=0.3)


def test_filters_far_behind_and_far_quieter_than_the_leader_follow_it_in_place_of_a_match():
    bank = FilterBank(2)
    bank.set_motion(MotionSettings(learn=True))
    bank.leader, bank.evidence[:] = bank.filters[3], (-8.0, -1.0, -8.0, 0.0, -8.0)
    poses = bank.contenders(leader_fits=False)
    assert [pose.number for pose in poses] == [1, 2, 3, 4]
    bank.leader.mean[0] = 1.0
    bank.weigh_some(poses, np.array([2.0, 0.0, 0.0, 0.0]), 6.0)
    assert [pose.mean[0] for pose in bank.filters] == [1.0, 0.0, 0.0, 1.0, 0.0]
    np.testing.assert_allclose(bank.evidence[1:], (0.0, -9.0, -1.0, -9.0))
    assert bank.evidence[0] < -tuning.BEGUN_AGAIN_NATS
    bank.leader = bank.filters[1]
    assert [len(bank.contenders(leader_fits)) for leader_fits in (False, True)] == [5, 4]
    bank.learn_turn_noise(Leg(0.25, 0.1, 0.1), 0.001, 1e-4)
    assert bank.contenders(leader_fits=True) == bank.filters
