"""Simulated drives, whole and damaged, against their truth."""

import dataclasses

import numpy as np
import pytest

from hostlink.model.events import Carried, Fix, ResetMap, Sample
from onboard.localisation.search.relocaliser import WHILE_LOST
from onboard.localisation.settings import MotionSettings
from onboard.sim.room import FIELDS
from tests.calibration.refine.support import Refined, rms, simulate
from tests.onboard.support import Outcome, altered, cut


@pytest.fixture(scope="module")
def clean():
    return Refined(simulate())


def test_hindsight_beats_the_online_track_and_map_with_honest_error_bars(clean):
    assert rms(clean.errors_m) < 0.95 * rms(clean.online_errors_m)
    assert clean.nees.mean() < 5
    assert np.mean(clean.states == "field-aided") > 0.8
    errors, deviations = clean.map_misses()
    assert rms(errors) < rms(clean.map_misses(Outcome(clean.simulation).map)[0])
    assert 0.88 < np.mean(abs(errors) < 1.96 * deviations) <= 1.0
    assert rms(deviations) < 3 * rms(errors)


def test_channels_that_say_nothing_of_place_leave_the_track_to_odometry():
    rng, events = np.random.default_rng(0), simulate().events()
    events = altered(events, "mag", lambda time_s, value: rng.standard_normal())
    events = altered(events, "temp", lambda time_s, value: 20 + 0.05 * time_s + 0.02 * rng.standard_normal())
    refined = Refined(simulate(), altered(events, "light", lambda time_s, value: 7.0))
    assert refined.solution.field_share < 0.1
    assert set(refined.states) == {"dead-reckoning"}
    assert rms(refined.poses.positions_m - refined.poses.online["reckoned_m"]) < 0.03


def test_spikes_gaps_and_wild_fixes_do_not_bend_the_track(clean):
    rng, events = np.random.default_rng(1), []
    for event in simulate(fix_sigma_m=0.3).events():
        if isinstance(event, Fix) and round(event.time_s) % 10 == 0:
            event = dataclasses.replace(event, x_m=event.x_m + 40.0)
        elif isinstance(event, Sample):
            values = event.values | {"mag": event.values["mag"] + 500.0 * (rng.random() < 0.03)}
            event = Sample(event.time_s, {name: value for name, value in values.items() if rng.random() < 0.7})
        events.append(event)
    refined = Refined(simulate(), events)
    assert refined.smoother.fixes(refined.solution.state)[1].sum() in (6, 7)
    assert rms(refined.errors_m) < rms(clean.errors_m) + 0.02
    assert refined.nees.mean() < 5


def test_the_stretch_driven_while_lost_is_placed_in_hindsight():
    simulation = simulate(duration_s=110.0)
    events = cut(simulation.events(), 70, 82, [Carried(70.0)])
    refined = Refined(simulation, events, true_time=lambda time_s: time_s + 12 * (time_s >= 70))
    just_after = (refined.times_s > 70) & (refined.times_s < 72)
    assert refined.online_errors_m[just_after].max() > 0.5
    assert refined.errors_m[just_after].max() < 0.2
    assert "lost" not in refined.states


def test_a_robot_that_is_never_found_again_says_so_and_maps_nothing_there():
    events = cut(simulate(duration_s=53.2).events(), 40, 52, [Carried(40.0)])
    refined = Refined(simulate(), events, true_time=lambda time_s: time_s + 12 * (time_s >= 40))
    after = refined.times_s > 40
    assert set(refined.states[after]) == {"lost"} and "lost" not in refined.states[~after]
    assert refined.nees[after].mean() < 6
    assert refined.mapped[1][WHILE_LOST] > 0
    assert "not found again" in refined.poses.warnings()[0]


def test_a_reset_keeps_the_old_field_out_of_the_map():
    events = list(altered(simulate().events(), "mag", lambda time_s, value: value + 300.0 * (time_s < 25)))
    refined = Refined(simulate(), sorted([ResetMap(25.0), *events], key=lambda event: event.time_s))
    assert rms(refined.map_misses()[0]) < 0.7


def test_perfect_wheels_and_noiseless_sensors_give_finite_answers():
    fields = [dataclasses.replace(spec, noise=0.0) for spec in simulate().scenario.fields]
    refined = Refined(simulate(duration_s=40.0, motion=MotionSettings(), fields=fields))
    assert rms(refined.errors_m) < 0.05
    assert np.isfinite(refined.nees).all() and np.isfinite(refined.mapped[0].sd).all()


def test_a_wild_first_reading_is_retracted_as_on_the_robot(clean):
    events = altered(simulate().events(), "mag", lambda time_s, value: -9999.0 if time_s < 0.2 else value)
    refined = Refined(simulate(), events)
    assert np.nanmin(refined.smoother.drive.channels.values) > -100
    assert rms(refined.map_misses()[0]) < 1.2 * rms(clean.map_misses()[0])
    assert rms(refined.errors_m) < 1.2 * rms(clean.errors_m)


def test_a_sample_whose_only_value_is_retracted_does_no_harm():
    simulation = simulate(duration_s=20.0, fields=FIELDS[:1])
    name = FIELDS[0].name
    refined = Refined(simulation, altered(simulation.events(), name, lambda t, value: -9999.0 if t < 0.2 else value))
    assert np.isnan(refined.smoother.drive.channels.values[0]).all()
    assert np.abs(refined.map_misses()[0]).max() < 3
