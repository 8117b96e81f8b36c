"""A gyro, a compass and a magnetometer that are bolted to the robot."""

import dataclasses
import math

import numpy as np
import pytest

from fieldslap import InputError, Mapper
from hostlink.model.events import Carried, Compass, Drive, Gyro, Sample
from onboard.config import load_config
from onboard.engine.state import StateMismatch
from onboard.engine.step import Engine
from onboard.frontend.vectors import fit_hard_iron
from onboard.localisation.settings import MotionSettings
from onboard.maths.se2 import wrap
from onboard.replay.command import replay
from onboard.sim.room import FIELDS, MAGNETOMETER
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.onboard.support import Outcome, cut
from tests.simulated_runs import write_simulation

BAD_WHEELS = MotionSettings(position_noise=0.003, heading_noise=0.05, speed_scale_sigma=0.01, turn_bias_sigma=0.003)
SCENARIO = Scenario(seed=2, duration_s=50.0, spacing_m=0.3, motion=BAD_WHEELS, fields=FIELDS[:1])
GYRO, COMPASS = HeadingSensor(bias=0.04, noise=0.01), HeadingSensor(bias=2.0, noise=0.08)
AREA = {"area": {"x": [-5.0, 5.0], "y": [-5.0, 5.0], "spacing": 1.0}}


def simulate(**changes):
    return Simulation(dataclasses.replace(SCENARIO, **changes))


def without_field(simulation, events=None):
    return Outcome(simulation, events, estimator="odometry")


@pytest.fixture(scope="module")
def wheels_alone():
    return without_field(simulate())


def test_a_gyro_whose_bias_is_learnt_while_parked_holds_the_heading(wheels_alone):
    rng, simulation = np.random.default_rng(0), simulate(gyro=GYRO)
    parked = [Gyro(step / 20 - 10, rng.normal(GYRO.bias, GYRO.noise)) for step in range(200)]
    outcome = without_field(simulation, [*parked, *simulation.events()])
    assert outcome.engine.learnt()["sensors"]["gyro_bias"] == pytest.approx(GYRO.bias, abs=0.002)
    assert outcome.heading_errors_rad.max() < 0.12 < wheels_alone.heading_errors_rad.max() / 3
    assert outcome.rmse_m() < 0.4 * wheels_alone.rmse_m()
    assert outcome.nees.mean() < 6
    assert outcome.largest_unlabelled_jump_m() < 0.01


@pytest.mark.parametrize("stated", [True, False])
def test_a_compass_whose_offset_is_learnt_holds_the_heading(wheels_alone, stated):
    outcome = without_field(simulate(compass=COMPASS, state_motion=stated))
    assert abs(wrap(outcome.engine.learnt()["sensors"]["compass_offset"] - COMPASS.bias)) < 0.15
    assert outcome.heading_errors_rad.mean() < 0.5 * wheels_alone.heading_errors_rad.mean()
    assert outcome.nees.mean() < 6


@pytest.mark.parametrize(("gain", "cause"), [(-1.0, "the other way"), (0.0, "times as far"), (0.017, "times as far")])
def test_a_gyro_that_is_upside_down_dead_or_in_other_units_is_named_and_left_out(wheels_alone, gain, cause):
    simulation = simulate(gyro=HeadingSensor(0.0, 0.01))
    events = (
        Gyro(each.time_s, gain * each.turn_rate_rad_s) if isinstance(each, Gyro) else each
        for each in simulation.events()
    )
    outcome = without_field(simulation, events)
    assert any("gyro turns" in warning and cause in warning for warning in outcome.engine.warnings())
    assert outcome.heading_errors_rad.max() < wheels_alone.heading_errors_rad.max() + 0.3


def test_a_compass_that_passes_a_magnet_does_not_turn_the_robot():
    simulation = simulate(compass=COMPASS)
    events = (
        Compass(each.time_s, each.bearing_rad + 1.5 * (20 < each.time_s < 23)) if isinstance(each, Compass) else each
        for each in simulation.events()
    )
    assert without_field(simulation, events).heading_errors_rad.max() < 0.3


@pytest.mark.parametrize("sensor", [{"gyro": HeadingSensor(0.0, 0.01)}, {"compass": HeadingSensor(1.0, 0.02)}])
def test_either_can_supply_all_the_turning_for_a_board_that_gives_only_a_speed(sensor):
    simulation = simulate(state_motion=False, duration_s=30.0, **sensor)
    events = [Drive(each.time_s, each.speed_m_s) if isinstance(each, Drive) else each for each in simulation.events()]
    parked = [Gyro(step / 20 - 3, 0.0) for step in range(60) if "gyro" in sensor]
    assert without_field(simulation, [*parked, *events]).rmse_m() < 0.3


def test_the_mapper_takes_both_and_a_gyro_notices_a_turn_that_the_wheels_did_not():
    mapper = Mapper(AREA)
    mapper.drive(0.0, 0.0)
    for step in range(200):
        mapper.gyro(step / 20, 0.02 + 0.5 * (100 <= step < 140) + 30.0 * (step == 170))
    assert mapper.sample(10.0).heading_rad == pytest.approx(1.0, abs=0.05)
    mapper.compass(10.0, 0.3)
    for call in (mapper.gyro, mapper.compass):
        with pytest.raises(InputError, match="finite"):
            call(11.0, math.nan)


class TestMagnetometer:
    def simulate(self, hard_iron=9 - 14j, **changes):
        options = {"seed": 3, "size_m": (2.4, 2.4), "spacing_m": 0.2, "route": "eight", "duration_s": 70.0} | changes
        return Simulation(Scenario(fields=MAGNETOMETER, hard_iron=hard_iron, **options))

    @pytest.mark.parametrize("hard_iron", [9 - 14j, 150 + 80j])
    def test_it_is_mapped_in_the_rooms_frame_and_corrects_position_and_heading(self, hard_iron):
        simulation = self.simulate(hard_iron)
        outcome, plain = Outcome(simulation), without_field(simulation)
        assert abs(complex(*outcome.engine.learnt()["sensors"]["hard_iron"]["b"]) - hard_iron) < 2.0
        assert outcome.rmse_m() < 0.5 * plain.rmse_m()
        assert (
            outcome.heading_errors_rad[outcome.during(40)].mean()
            < 0.4 * plain.heading_errors_rad[plain.during(40)].mean()
        )
        assert outcome.nees.mean() < 6
        assert max(outcome.map_rmse(spec.name) / spec.sigma for spec in MAGNETOMETER) < 0.4
        assert plain.states_in() == {"dead-reckoning"}

    def test_it_finds_a_robot_that_was_put_down_facing_another_way(self):
        simulation = self.simulate(duration_s=110.0)
        events = cut(simulation.events(), 70, 82, [Carried(70.0)])
        outcome = Outcome(simulation, events, true_time=lambda time_s: time_s + 12 * (time_s >= 70))
        assert outcome.heading_errors_rad[outcome.during(70, 70.5)].min() > 0.5
        assert "lost" not in outcome.states_in(90)
        assert outcome.rmse_m(90) < 0.2

    def test_a_checkpoint_keeps_the_hard_iron_and_refuses_other_vectors(self):
        simulation = self.simulate(duration_s=15.0)
        before = Outcome(simulation).engine
        after = Engine(before.config)
        after.restore(before.snapshot().arrays())
        assert after.learnt() == before.learnt()
        np.testing.assert_array_equal(*(each.localiser.store.room_values(slice(9)) for each in (before, after)))
        with pytest.raises(StateMismatch, match="vectors"):
            Engine(load_config([], simulation.tables() | {"vectors": {}})).restore(before.snapshot().arrays())

    def test_a_misspelt_part_is_named_and_a_channel_may_not_be_used_twice(self):
        simulation = self.simulate(duration_s=3.0)
        outcome = Outcome(simulation, tables={"vectors": {"b": ["bx", "bz"]}})
        assert "[vectors] names bz, but nothing of that name has been read" in outcome.engine.warnings()
        with pytest.raises(InputError, match="no channel twice"):
            Mapper(AREA | {"vectors": {"b": ["bx", "bx"]}})

    def test_its_hard_iron_can_be_fitted_along_a_known_track(self):
        simulation = self.simulate()
        samples = [event for event in simulation.events() if isinstance(event, Sample)]
        turns = np.exp(1j * simulation.robot.pose_at([sample.time_s for sample in samples])[:, 2])
        read = np.array([complex(*sample.values.values()) for sample in samples])
        assert abs(fit_hard_iron(turns * read, turns) - (9 - 14j)) < 2.0


def test_a_runs_columns_bring_both_sensors_in_their_own_units(tmp_path):
    simulation = simulate(duration_s=20.0, gyro=GYRO, compass=COMPASS)
    write_simulation(simulation, tmp_path / "run")
    rows = [
        f"{gyro.time_s},{math.degrees(gyro.turn_rate_rad_s)!r},{math.degrees(compass.bearing_rad)!r},21\n"
        for gyro, compass in zip(simulation.gyro(), simulation.compass(), strict=True)
    ]
    (tmp_path / "run/samples.csv").write_text("t,gz,yaw,temp\n" + "".join(rows))
    (tmp_path / "labels.toml").write_text('[labels]\ngyro = "gz (deg/s)"\ncompass = "yaw (deg)"\n')
    summary = replay([tmp_path / "run"], tmp_path / "out", [tmp_path / "labels.toml"], True, "odometry")
    assert list(summary["hypotheses"]) == ["temp"]
    expected = without_field(simulation).engine.learnt()["sensors"]
    for key in ("gyro_bias", "compass_offset"):
        assert summary["sensors"][key] == pytest.approx(expected[key], abs=1e-3)
    assert summary["errors"]["rmse_m"] < 0.6 * summary["errors"]["dead_reckoning_rmse_m"]
