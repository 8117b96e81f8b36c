"""Each test damages a simulated drive, and checks the estimates and the reported state against the undamaged one."""

import dataclasses
import math

import numpy as np
import pytest

from hostlink.model.events import Carried, Drive, Fix, Sample, Start
from onboard.frontend.outliers import JUMPED, STUCK
from onboard.localisation.samples.map_writer import OUTSIDE
from onboard.localisation.search.relocaliser import TIMES_LOST, WHILE_LOST
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import Outcome, altered, cut, shifted, with_person

# A lap takes about 33 s.
SCENARIO = Scenario(seed=3, duration_s=110.0, size_m=(2.4, 2.4), route="eight")
MAG = FIELDS[1]


def simulate(**changes):
    return Simulation(dataclasses.replace(SCENARIO, **changes))


@pytest.fixture(scope="module")
def clean():
    return Outcome(simulate())


def assert_unharmed(outcome, clean):
    assert "lost" not in outcome.states_in()
    assert outcome.rmse_m() < clean.rmse_m() + 0.03
    assert outcome.nees.mean() < 6
    assert outcome.map_rmse("mag") < 1.3 * clean.map_rmse("mag")


def test_the_field_improves_the_pose_and_the_map_once_ground_is_revisited(clean):
    plain = Outcome(simulate(), estimator="odometry")
    assert plain.states_in() == {"dead-reckoning"}
    assert clean.states_in(to_s=8) == {"dead-reckoning"}
    assert np.mean(clean.states[clean.during(50)] == "field-aided") > 0.8
    assert clean.rmse_m() < 0.5 * plain.rmse_m()
    assert clean.map_rmse("mag") < 0.8 * plain.map_rmse("mag")
    assert clean.nees.mean() < 6


def test_a_parked_robot_gains_no_certainty():
    simulation, rng = simulate(duration_s=60.0), np.random.default_rng(0)
    parked = [Sample(61 + 0.1 * step, simulation.read_fields(60.0, rng)) for step in range(1200)]
    outcome = Outcome(simulation, [*simulation.events(), *parked])
    assert np.all(np.diff(outcome.sigmas_m[outcome.during(61)]) >= -1e-12)
    assert np.ptp(outcome.positions_m[outcome.during(61)], axis=0).max() < 1e-9
    assert outcome.states_in(70) == {"dead-reckoning"}
    np.testing.assert_allclose(outcome.channel("mag")[1], Outcome(simulation).channel("mag")[1], rtol=0.05)


def test_spikes_neither_bend_the_track_nor_scar_the_map(clean):
    rng = np.random.default_rng(1)

    def spike(time_s, value):
        return value + 50 * MAG.sigma * rng.choice([-1, 1]) * (time_s > 5 and rng.random() < 0.03)

    outcome = Outcome(simulate(), altered(simulate().events(), "mag", spike))
    assert outcome.engine.counts[JUMPED] >= 10
    assert_unharmed(outcome, clean)


def test_a_wild_first_reading_does_not_spoil_the_map(clean):
    events = altered(simulate().events(), "mag", lambda time_s, value: -9999.0 if time_s < 0.2 else value)
    outcome = Outcome(simulate(), events)
    assert outcome.engine.counts[JUMPED] == clean.engine.counts[JUMPED] + 1
    assert_unharmed(outcome, clean)


@pytest.mark.parametrize("stuck_at", ["its last value", "full scale"])
def test_a_stuck_sensor_is_left_out_until_it_moves_again(clean, stuck_at):
    simulation = simulate()
    held = simulation.read_fields(45.0, np.random.default_rng(0))["mag"] if stuck_at == "its last value" else 1023.0
    events = list(altered(simulation.events(), "mag", lambda time_s, value: held if 45 <= time_s < 75 else value))
    outcome = Outcome(simulation, events)
    assert 150 < outcome.engine.counts[STUCK] < 170
    assert "field-aided" in outcome.states_in(55, 75)  # by the other two channels
    assert_unharmed(outcome, clean)
    assert not any("stuck" in warning for warning in outcome.engine.warnings())
    meanwhile = Outcome(simulation, [event for event in events if event.time_s < 50])
    assert "mag is stuck at one value, so not mapped" in meanwhile.engine.warnings()


def test_a_coarse_sensor_is_not_taken_for_a_stuck_one():
    events = altered(simulate(duration_s=60.0).events(), "temp", lambda _, value: round(value * 2) / 2)
    outcome = Outcome(simulate(duration_s=60.0), events)
    assert outcome.engine.counts[STUCK] + outcome.engine.counts[JUMPED] < 15


def test_a_person_passing_the_mirror_leaves_no_mark():
    """These walls are so busy that the person is no jump. test_recordings.py has one who is."""
    alike = []
    for seed in range(6):
        simulation = simulate(seed=seed, fields=(), frames=True, duration_s=60.0)
        events = list(simulation.events())
        empty = Outcome(simulation, events)
        passed = Outcome(simulation, with_person(events, simulation.scenario.mirror, 44, 48))
        assert "lost" not in passed.states_in()
        assert np.hypot(*(passed.positions_m - empty.positions_m).T).max() < 2 * empty.sigmas_m.max()
        assert passed.rmse_m() < empty.rmse_m() + 0.03
        assert passed.heading_errors_rad[passed.during(44)].max() < 0.15
        alike.append(np.abs((passed.map.mean - empty.map.mean) / empty.map.sd) < 2)
    assert np.mean(alike) > 0.95


class TestFixes:
    simulation = simulate(duration_s=60.0, fix_sigma_m=0.05, fields=FIELDS[1:2])

    def moved(self, from_s, to_s):
        for event in self.simulation.events():
            jumps = isinstance(event, Fix) and from_s <= event.time_s < to_s
            yield dataclasses.replace(event, x_m=event.x_m + 0.8) if jumps else event

    def test_one_that_jumps_is_gated_and_counted(self):
        outcome = Outcome(self.simulation, self.moved(20, 22))
        assert outcome.engine.counts["fixes gated as jumps"] == 2
        assert outcome.errors_m.max() < 0.15
        assert outcome.states_in(20, 23) <= {"fixes", "field-aided"}

    def test_a_run_that_agrees_wins(self):
        outcome = Outcome(self.simulation, cut(self.simulation.events(), 15, 24), true_time=lambda t: t + 9 * (t >= 15))
        assert outcome.errors_m[outcome.during(15, 16)].min() > 0.5
        assert outcome.engine.counts["poses overruled by a run of fixes"] >= 1
        assert outcome.rmse_m(35) < 0.08
        assert outcome.states_in(35) <= {"fixes", "field-aided"}

    def test_a_late_one_counts_at_its_own_time(self):
        events = list(self.simulation.events())
        late = sorted(events, key=lambda event: event.time_s + 2.0 * isinstance(event, Fix))
        ending = [Sample(63.0, {})]
        prompt, delayed = (Outcome(self.simulation, each + ending, estimator="odometry") for each in (events, late))
        assert not delayed.engine.counts["fixes too late to use"] + delayed.engine.counts["fixes gated as jumps"]
        assert delayed.states_in(4, 60) == {"fixes"}
        np.testing.assert_allclose(delayed.positions_m[-1], prompt.positions_m[-1], atol=0.005)
        np.testing.assert_allclose(delayed.sigmas_m[-1], prompt.sigmas_m[-1], rtol=0.05)

    def test_one_from_long_ago_is_counted_and_left_out(self):
        outcome = Outcome(self.simulation, [*self.simulation.events(), Fix(50.0, 9.0, 9.0, 0.01), Sample(60.0, {})])
        assert outcome.engine.counts["fixes too late to use"] == 1
        assert outcome.errors_m[-1] < 0.1

    def test_they_may_stop_and_resume(self):
        events = [
            event for event in self.simulation.events() if not (isinstance(event, Fix) and 10 < event.time_s < 45)
        ]
        outcome = Outcome(self.simulation, events)
        assert outcome.states_in(2, 10) == {"fixes"}
        assert outcome.states_in(16, 45) <= {"dead-reckoning", "field-aided"}
        assert outcome.states_in(46) <= {"fixes", "field-aided"}
        assert not outcome.engine.counts["fixes gated as jumps"]
        assert outcome.sigmas_m[outcome.during(10, 45)].max() > 2 * outcome.sigmas_m[-1]
        assert outcome.nees.mean() < 6
        assert outcome.rmse_m(48) < 0.07

    def test_they_alone_can_carry_a_sensor_with_no_wheels(self):
        events = [event for event in self.simulation.events() if not isinstance(event, Drive)]
        outcome = Outcome(self.simulation, events, {"motion": {"position_noise": 0.4}})
        assert outcome.map_rmse("mag") < 0.6 * MAG.sigma


def test_a_trend_keeps_a_warming_room_from_being_read_as_motion(clean):
    def warming(events):
        for spec in FIELDS:
            events = altered(events, spec.name, lambda time_s, value, spec=spec: value + spec.sigma * time_s / 30)
        return events

    def in_sigmas(events):
        for spec in FIELDS:
            events = altered(events, spec.name, lambda _, value, spec=spec: (value - spec.mean) / spec.sigma)
        return events

    trend = {"centres": [[0.0, 0.0]], "widths": [math.inf], "noise": 0.15, "sigma": 1.0}
    outcome = Outcome(simulate(), in_sigmas(warming(simulate().events())), {"trend": trend})
    assert "lost" not in outcome.states_in()
    assert "field-aided" in outcome.states_in(50)
    assert outcome.rmse_m() < 2 * clean.rmse_m()
    assert outcome.nees.mean() < 6
    at_the_end = (simulate().room.field("mag", outcome.sites_m) - MAG.mean) / MAG.sigma + 110 / 30
    assert np.sqrt(np.mean((outcome.channel("mag")[0] - at_the_end)[outcome.near_track] ** 2)) < 0.6


class TestLost:
    def picked_up(self, between=(), **changes):
        events = cut(simulate(duration_s=125.0, **changes).events(), 70, 82, between)
        return Outcome(simulate(duration_s=125.0, **changes), events, true_time=lambda t: t + 12 * (t >= 70))

    def assert_recovers(self, outcome, clean, lost_by_s):
        lost = outcome.states == "lost"
        assert 70 <= outcome.times_s[lost][0] <= lost_by_s
        assert outcome.errors_m[lost].max() > 0.5
        assert not any(pose.mapping for pose, is_lost in zip(outcome.poses, lost, strict=True) if is_lost)
        assert outcome.nees[lost].mean() < 6
        assert outcome.engine.counts[TIMES_LOST] == 1
        assert outcome.engine.counts[WHILE_LOST] > 0
        assert "lost" not in outcome.states_in(95)
        assert outcome.rmse_m(95) < clean.rmse_m(60) + 0.05
        assert outcome.map_rmse("mag") < 1.3 * clean.map_rmse("mag")

    def test_after_being_picked_up(self, clean):
        self.assert_recovers(self.picked_up(), clean, lost_by_s=80)

    def test_after_a_reboot(self, clean):
        self.assert_recovers(self.picked_up([Carried(70.0)]), clean, lost_by_s=70.2)

    def test_after_a_reboot_in_place(self, clean):
        outcome = Outcome(simulate(), cut(simulate().events(), 70, 70, [Carried(70.0)]))
        assert outcome.states_in(70, 71) == {"lost"}
        assert "lost" not in outcome.states_in(82)
        assert outcome.rmse_m() < clean.rmse_m() + 0.03

    def test_from_a_wide_start_the_map_is_not_written(self):
        simulation = simulate()
        x_m, y_m, heading_rad = simulation.robot.pose_at(70.0)
        events = cut(simulation.events(), 70, 70, [Start(70.0, x_m + 0.5, y_m - 0.5, heading_rad + 1, 1.0, 1.5)])
        outcome = Outcome(simulation, events)
        found_s = outcome.times_s[outcome.states == "lost"][-1]
        assert outcome.states_in(70, found_s) == {"lost"}
        assert found_s < 85
        assert outcome.rmse_m(90) < 0.15
        before, meanwhile = ([event for event in events if event.time_s < end_s] for end_s in (70, found_s))
        np.testing.assert_array_equal(Outcome(simulation, meanwhile).map.mean, Outcome(simulation, before).map.mean)

    def test_fixes_find_a_robot_that_the_field_cannot(self):
        simulation = simulate(fix_sigma_m=0.05, duration_s=100.0)
        events = cut(simulation.events(), 50, 62, [Carried(50.0)])
        blind = [
            Sample(event.time_s, {}) if isinstance(event, Sample) and event.time_s > 50 else event for event in events
        ]
        outcome = Outcome(simulation, blind, true_time=lambda t: t + 12 * (t >= 50))
        assert "lost" in outcome.states_in(50, 51)
        assert outcome.states_in(60) == {"fixes"}
        assert outcome.rmse_m(62) < 0.1


def test_outside_the_area_the_pose_goes_on_and_nothing_is_mapped():
    simulation = simulate(duration_s=40.0)
    outcome = Outcome(simulation, tables={"area": {"x": [0.0, 1.5], "y": [0.0, 2.4], "spacing": 0.15}})
    outside = outcome.positions_m[:, 0] > 1.5
    assert outside.any()
    assert [pose.mapping for pose in outcome.poses] == list(~outside)
    assert outcome.engine.counts[OUTSIDE] > 10
    assert any("not mapping" in warning for warning in outcome.engine.warnings())
    assert outcome.nees.mean() < 6


def test_a_clock_that_starts_at_the_epoch_changes_nothing():
    simulation = simulate(duration_s=50.0)
    later = Outcome(simulation, (shifted(event, 1.7e9) for event in simulation.events()), true_time=lambda t: t - 1.7e9)
    np.testing.assert_allclose(later.positions_m, Outcome(simulation).positions_m, atol=0.02)
