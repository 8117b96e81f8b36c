"""Wheels that nobody has measured, no wheels at all, and doing no harm."""

import dataclasses
import math

import numpy as np
import pytest

from fieldslap import Mapper
from hostlink.model.events import Drive, Fix, Sample, Start
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.frontend.outliers import JUMPED
from onboard.localisation.settings import NOISE_KEYS, UNCALIBRATED, MotionSettings
from onboard.replay.pose_gaps import with_gap_poses
from onboard.sim.room import FIELDS
from onboard.sim.simulation import SLIPPING, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome, altered

SCENARIO = Scenario(seed=3, duration_s=70.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", state_motion=False)
GOOD = MotionSettings(position_noise=0.0003, heading_noise=0.001, speed_scale_sigma=0.002, turn_bias_sigma=0.0004)
AREA = {"area": {"x": [-5.0, 5.0], "y": [-5.0, 5.0], "spacing": 1.0}}


def simulate(**changes):
    return Simulation(dataclasses.replace(SCENARIO, **changes))


@pytest.fixture(scope="module")
def slipping():
    return Outcome(simulate(motion=SLIPPING))


def test_loop_closures_tell_good_wheels_from_bad(slipping):
    good = Outcome(simulate(motion=GOOD))
    learnt = [each.engine.learnt()["motion"]["veer_noise"] for each in (good, slipping)]
    assert learnt[0] < learnt[1] / 2
    assert good.rmse_m() < 0.03
    assert slipping.rmse_m() < 0.7 * Outcome(simulate(state_motion=True), estimator="odometry").rmse_m()
    assert min(np.mean(each.nees < CHI2_95) for each in (good, slipping)) > 0.85


def test_what_was_learnt_can_be_given_as_a_table(slipping):
    stated = Outcome(simulate(), tables={"motion": slipping.engine.learnt()["motion"]})
    assert "motion" not in stated.engine.learnt()
    assert stated.rmse_m() < 1.5 * slipping.rmse_m()


def test_a_pose_labelled_dead_reckoning_never_jumps(slipping):
    assert slipping.largest_unlabelled_jump_m() < 0.01
    assert {"dead-reckoning", "field-aided"} == slipping.states_in()


def test_fixes_tell_of_the_wheels_too():
    learnt = [
        Outcome(simulate(motion=motion, fix_sigma_m=0.02, fields=FIELDS[:1], duration_s=40.0), estimator="odometry")
        for motion in (GOOD, SLIPPING)
    ]
    good, bad = (each.engine.learnt()["motion"]["veer_noise"] for each in learnt)
    assert good < bad / 3


def test_a_parked_robot_stays_as_sure_as_it_was():
    mapper = Mapper(AREA)
    mapper.drive(0.0, 0.2, 0.1)
    mapper.drive(5.0, 0.0, 0.0)
    before, after = mapper.sample(5.0), mapper.sample(1805.0)
    assert before.var_x_m2 > 2e-4
    assert dataclasses.replace(after, time_s=5.0) == before


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_field_that_does_not_repeat_leaves_the_track_to_the_wheels(stated, seed):
    """Each channel is smooth along the track, as a real one is, but belongs to the time and not the place."""
    simulation = simulate(seed=seed, state_motion=stated, duration_s=50.0)
    events = simulation.events()
    for spec in FIELDS:
        events = altered(
            events, spec.name, lambda t, _, name=spec.name: float(simulation.room.field(name, (0.3 * t, 9)))
        )
    outcome = Outcome(simulation, events)
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in outcome.poses])
    assert np.abs(outcome.positions_m - reckoned_m).max() < 0.005
    assert outcome.states_in() == {"dead-reckoning"}


def test_a_robot_may_drive_sideways():
    engine = Engine(load_config([], AREA | {"start": {"heading": math.pi / 2}}))
    engine.step(Drive(0.0, 0.5, sideways_m_s=1.0))
    pose = engine.step(Sample(2.0, {}))
    assert (pose.x_m, pose.y_m) == pytest.approx((-2.0, 1.0)) == (pose.reckoned_x_m, pose.reckoned_y_m)


class TestNoWheels:
    simulation = simulate(duration_s=60.0, fix_sigma_m=0.05, fields=FIELDS[1:2])

    def events(self):
        return [event for event in self.simulation.events() if not isinstance(event, Drive)]

    def test_fixes_alone_carry_the_sensor_with_no_motion_table(self):
        outcome = Outcome(self.simulation, self.events())
        assert outcome.rmse_m(5) < 0.25
        assert np.mean(outcome.nees[outcome.during(5)] < CHI2_95) > 0.85
        assert outcome.map_rmse("mag") < 0.6 * FIELDS[1].sigma

    @pytest.mark.parametrize("tables", [{}, {"motion": {"position_noise": 0.4}}])
    def test_spikes_are_rejected_as_with_wheels(self, tables):
        spiked_s = [event.time_s for event in self.events() if isinstance(event, Sample)][40::16]
        events = altered(self.events(), "mag", lambda time_s, value: value + 3000.0 * (time_s in spiked_s))
        outcome = Outcome(self.simulation, events, tables)
        assert outcome.engine.counts[JUMPED] >= 10
        assert outcome.channel("mag")[0].max() < FIELDS[1].mean + 5 * FIELDS[1].sigma


def test_late_fixes_that_overrule_a_wrong_heading_leave_the_pose_inside_its_ellipse():
    engine = Engine(load_config([], AREA | {"motion": {"position_noise": 0.002, "heading_noise": 0.002}}))
    engine.step(Start(0.0, 0.0, 0.0, math.pi / 2))  # it truly drives along x
    engine.step(Drive(0.0, 0.3))
    for time_s in range(3, 14):
        engine.step(Sample(time_s, {}))
        engine.step(Fix(time_s - 2.0, 0.3 * (time_s - 2.0), 0.0, 0.02))
        pose = engine.step(Sample(time_s, {}))
        if engine.counts["poses overruled by a run of fixes"]:
            miss_m = np.array([pose.x_m - 0.3 * time_s, pose.y_m])
            covariance_m2 = [[pose.var_x_m2, pose.cov_xy_m2], [pose.cov_xy_m2, pose.var_y_m2]]
            assert miss_m @ np.linalg.solve(covariance_m2, miss_m) < CHI2_95
            assert np.hypot(*miss_m) < 0.1
    assert engine.counts["poses overruled by a run of fixes"] == 1


def test_a_table_that_rules_out_all_noise_is_obeyed_with_a_warning():
    mapper = Mapper(AREA | {"motion": {"lag": 0.1, "learn": False}})
    mapper.drive(0.0, 0.3)
    assert mapper.sample(10.0).var_x_m2 == pytest.approx(0.01**2, rel=0.02)
    assert any("learn = true" in warning for warning in mapper.warnings)
    assert not Mapper(AREA | {"motion": {"lag": 0.1, "learn": True}}).warnings


def test_a_stated_noise_replaces_only_its_own_part_of_a_recordings_learning(tmp_path):
    recorded = {"motion": {"learn": True, "heading_noise": UNCALIBRATED.heading_noise}}
    for text, stated in (("lag = 0.1", set()), ("heading_noise = 0.001", {"heading_noise"})):
        (tmp_path / "over.toml").write_text(f"[motion]\n{text}")
        assert set(load_config([tmp_path / "over.toml"], recorded).motion.learnt_keys) == set(NOISE_KEYS) - stated


def test_a_sensor_that_never_changes_is_named():
    mapper = Mapper(AREA)
    mapper.drive(0.0, 0.1, 0.1)
    for step in range(2000):
        mapper.sample(step / 100, {"light": 1023.0, "temp": 20 + math.sin(step / 50)})
    assert [warning for warning in mapper.warnings if "stuck" in warning] == [
        "light has read 1023 ever since the start, so its sensor may be stuck"
    ]


def test_asking_for_the_map_changes_no_later_estimate():
    simulation, tracks, maps = simulate(duration_s=45.0, state_motion=True, fields=FIELDS[1:2]), [], []
    for asks in (False, True):
        mapper, track = Mapper(simulation.tables()), []
        for number, event in enumerate(simulation.events()):
            if isinstance(event, Drive):
                mapper.drive(event.time_s, event.speed_m_s, event.turn_rate_rad_s)
            else:
                track.append(mapper.sample(event.time_s, event.values))
            if asks and number % 170 == 5:
                mapper.map()
        tracks.append(track)
        maps.append(mapper.map())
    assert tracks[0] == tracks[1]
    np.testing.assert_array_equal(maps[0].mean, maps[1].mean)
    np.testing.assert_allclose(maps[0].mean, Outcome(simulation).map.mean, atol=1e-6)


def test_a_silence_of_the_sensors_gets_poses_and_a_slow_logger_gets_none():
    def added_s(read_s):
        events = [Drive(step / 2, 0.1) for step in range(121)] + [Sample(time_s, {"a": 1.0}) for time_s in read_s]
        events = with_gap_poses(sorted(events, key=lambda event: event.time_s))
        return [event.time_s for event in events if isinstance(event, Sample) and not event.values]

    assert added_s([*range(20), *range(30, 61)]) == list(range(24, 31))
    assert added_s(range(0, 61, 10)) == []
