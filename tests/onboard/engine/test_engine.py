"""The engine as a whole: repeating exactly, saving and restoring, channels, and learning the field's character."""

import dataclasses
import math

import numpy as np
import pytest

from hostlink.model.errors import InputError
from hostlink.model.events import Drive, ResetMap, Sample
from onboard.config import load_config
from onboard.engine.state import StateMismatch
from onboard.engine.step import Engine
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.channels import UNMAPPED, UNUSABLE
from onboard.frontend.outliers import JUMPED
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import Outcome, altered

MAG = FIELDS[1]
SIMULATION = Simulation(Scenario(seed=1, duration_s=70.0, size_m=(2.4, 2.4), route="eight", fields=(MAG,)))
EVENTS = list(SIMULATION.events())
TINY = {"area": {"x": [0.0, 1.0], "y": [0.0, 1.0], "spacing": 0.25}}


def engine(estimator="slap", **tables):
    return Engine(load_config([], SIMULATION.tables() | tables), estimator)


@pytest.fixture(scope="module")
def whole():
    return Outcome(SIMULATION, EVENTS)


@pytest.fixture(scope="module")
def saved():
    """The state after 45 s."""
    first = engine()
    for event in EVENTS:
        if event.time_s < 45:
            first.step(event)
    return first.snapshot().arrays()


def test_a_run_repeats_exactly(whole):
    again = Outcome(SIMULATION, EVENTS)
    assert again.poses == whole.poses
    np.testing.assert_array_equal(again.map.mean, whole.map.mean)


def test_a_restored_engine_saves_what_it_was_given(saved):
    second = engine()
    second.restore(saved)
    again = second.snapshot().arrays()
    assert again.keys() == saved.keys()
    differing = {name for name in saved if not np.array_equal(saved[name], again[name], equal_nan=True)}
    # It forgets the last seconds' positions, and marks a break in the track.
    assert differing <= {"estimator/pose/mean", "estimator/pose/covariance", "estimator/progress"}
    np.testing.assert_array_equal(again["estimator/pose/mean"][:200], saved["estimator/pose/mean"][:200])


def test_a_restored_engine_carries_on_and_still_knows_a_wild_reading(saved, whole):
    second = engine()
    second.restore(saved)
    later = altered((event for event in EVENTS if event.time_s >= 45), "mag", lambda t, value: value + 900 * (t < 45.1))
    last = [pose for event in later if (pose := second.step(event))][-1]
    assert second.counts[JUMPED] >= 1
    assert math.dist((last.x_m, last.y_m), whole.positions_m[-1]) < 0.08
    assert second.snapshot().summary().mean.max() < MAG.mean + 5 * MAG.sigma


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"estimator": "odometry"}, "another estimator"),
        ({"area": {"x": [0.0, 2.4], "y": [0.0, 2.4], "spacing": 0.2}}, r"another \[area\]"),
        ({"field": {"length": 0.3}}, r"\[field\]"),
    ],
)
def test_a_state_of_other_settings_is_refused_and_changes_nothing(saved, changes, cause):
    other = engine(**changes)
    with pytest.raises(StateMismatch, match=cause):
        other.restore(saved)
    assert other.snapshot().summary().channels == ()


def test_a_state_that_lacks_an_array_is_refused(saved):
    for name in (name for name in saved if not name.endswith("version")):
        with pytest.raises(StateMismatch):
            engine().restore({key: array for key, array in saved.items() if key != name})


def test_a_reset_map_is_empty_and_the_pose_stays(saved):
    second = engine()
    second.restore(saved)
    before = second.step(Sample(45.0, {}))
    second.step(ResetMap(45.0))
    assert second.snapshot().summary().channels == ()
    assert second.step(Sample(45.0, {})).x_m == before.x_m


def test_other_units_give_the_same_track_and_the_same_map_in_them(whole):
    other = Outcome(SIMULATION, altered(EVENTS, "mag", lambda _, value: 1e-6 * value - 0.5))
    np.testing.assert_allclose(other.positions_m, whole.positions_m, atol=1e-3)
    np.testing.assert_allclose((other.map.mean + 0.5) * 1e6, whole.map.mean, atol=0.05)
    np.testing.assert_allclose(other.map.sd * 1e6, whole.map.sd, rtol=0.01)


@pytest.mark.parametrize("factor", [1 / 3, 3.0])
def test_a_guess_that_is_three_times_off_costs_little(whole, factor):
    guess = {"length": factor * MAG.length_m, "sigma": MAG.sigma / factor, "noise": MAG.noise}
    outcome = Outcome(SIMULATION, EVENTS, {"field": guess})
    assert outcome.rmse_m() < 1.1 * whole.rmse_m()
    assert outcome.map_rmse("mag") < 1.25 * whole.map_rmse("mag")


def test_it_says_when_the_posterior_is_at_the_edge(whole):
    outcome = Outcome(SIMULATION, EVENTS, {"field": {"length": 0.02}})
    assert any("the field is smoother" in warning for warning in outcome.engine.warnings())
    assert not whole.engine.warnings()


def test_the_error_bars_hold_the_field_on_and_off_the_track():
    shares = []
    for seed in range(4):
        scenario = dataclasses.replace(SIMULATION.scenario, seed=10 + seed, duration_s=45.0)
        outcome = Outcome(Simulation(scenario))
        shares.append(np.mean(np.abs(outcome.map_misses("mag")) < 1.96 * outcome.channel("mag")[1]))
    assert 0.87 < np.mean(shares) < 0.995


def test_the_papers_filter_corrects_the_pose_at_every_reading():
    outcome = Outcome(SIMULATION, [event for event in EVENTS if event.time_s < 10], estimator="paper")
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in outcome.poses])
    assert outcome.states_in() == {"field-aided"}
    assert np.linalg.cond(outcome.covariances_m2).max() < 1e8
    assert np.abs(outcome.positions_m - reckoned_m).max() > 1e-3
    assert outcome.map_rmse("mag") < 0.5 * MAG.sigma


def test_readings_that_cannot_be_mapped_are_counted():
    small = Engine(load_config([], TINY))
    small.step(Drive(0.0, 0.1, 0.0))
    small.step(Sample(1.0, {f"c{number}": 1.0 for number in range(MAX_CHANNELS + 2)} | {"c0": math.inf}))
    assert (small.counts[UNUSABLE], small.counts[UNMAPPED]) == (1, 1)
    assert any(f"limit of {MAX_CHANNELS}" in warning for warning in small.warnings())


def test_a_start_outside_the_area_is_refused():
    with pytest.raises(InputError, match=r"start: \(5, 0\) is outside the \[area\]"):
        Engine(load_config([], TINY | {"start": {"x": 5.0}}))
