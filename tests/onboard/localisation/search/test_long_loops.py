"""A lap of a simulated building, after which the robot is metres from where it believes."""

from bisect import bisect
from functools import cache

import numpy as np

from hostlink.model.events import Sample
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.localisation.search.long_loops import CLOSED, UNDONE
from onboard.localisation.search.relocaliser import TIMES_LOST
from onboard.localisation.settings import MotionSettings
from onboard.replay.sources import open_source
from tests.building import Laps
from tests.onboard.support import Outcome, cut
from tests.support import SHARED, require

SIZE_M = 40.0, 20.0
OPTIONS = {
    "motion": MotionSettings(position_noise=0.01, heading_noise=0.004, speed_scale_sigma=0.02, turn_bias_sigma=0.0008),
    "command_period_s": 0.3,
    "sample_period_s": 0.3,
    "seed": 2,
}


@cache
def lap_and_a_half():
    return Outcome(Laps(SIZE_M, 1.5, **OPTIONS))


def test_the_loop_is_closed_within_a_few_metres_and_the_ellipse_holds_the_truth():
    outcome = lap_and_a_half()
    lap_s = outcome.simulation.lap_s
    assert outcome.engine.counts[CLOSED] == 1 and outcome.rmse_m(0.9 * lap_s, lap_s) > 3
    assert outcome.rmse_m(lap_s + 20) < 0.8 and outcome.nees[outcome.during(lap_s + 20)].mean() < 4


def test_the_map_is_repaired_where_the_first_lap_was_wrong():
    outcome = lap_and_a_half()
    last_side = outcome.during(0.85 * outcome.simulation.lap_s, 0.95 * outcome.simulation.lap_s)
    assert outcome.errors_m[last_side].min() > 2.5
    mean, sd = outcome.channel("a")
    on_it = outcome.near_track & (outcome.sites_m[..., 0] < 3)
    assert np.sqrt(np.mean(outcome.map_misses("a")[on_it] ** 2)) < 0.4 * outcome.simulation.scenario.fields[0].sigma
    assert np.mean(abs(outcome.map_misses("a")[on_it]) < 1.96 * sd[on_it]) > 0.85
    assert np.nanmax(abs(mean)) < 1.25 * max(abs(each.values["a"]) for each in outcome.simulation.samples())


def test_looking_at_the_map_changes_no_estimate():
    outcome = lap_and_a_half()
    engine, poses = Engine(load_config([], outcome.simulation.tables())), []
    for number, event in enumerate(outcome.simulation.events()):
        poses += filter(None, [engine.step(event)])
        if number % 97 == 0:
            engine.snapshot().arrays()
    engine.flush()
    assert poses == outcome.poses
    np.testing.assert_array_equal(engine.snapshot().summary().mean, outcome.map.mean)


def test_a_real_floors_look_alike_lane_closes_no_loop():
    """Its beams make a lane look like the one 1.3 m away, for a moment."""
    require((SHARED / "data/floor-a1").exists(), "needs the floor recordings in ../shared/data")
    for name in (f"{kind}-{draw}1" for kind in ("floor", "compass") for draw in "abc"):
        source = open_source(SHARED / "data" / name, fixes=False)
        engine = Engine(source.config)
        poses = list(filter(None, map(engine.step, source.events())))
        assert len(poses) > 500 and not engine.counts[CLOSED]


def test_ground_that_only_lies_where_the_loop_would_close_does_not_close_it():
    simulation, elsewhere = Laps(SIZE_M, 1.5, **OPTIONS), Laps(SIZE_M, 1.5, room_seed=77, **OPTIONS)
    events = [
        other if isinstance(own, Sample) and own.time_s > 0.8 * simulation.lap_s else own
        for own, other in zip(simulation.events(), elsewhere.events(), strict=True)
    ]
    assert not Outcome(simulation, events).engine.counts[CLOSED]


def with_a_look_alike(simulation, ahead_s, until_s):
    """Where the second lap begins, the corridor reads for a while as it does further on."""
    samples, lap_s = list(simulation.samples()), simulation.lap_s
    times_s = [each.time_s for each in samples]

    def read(sample):
        share = np.interp(sample.time_s - lap_s, (-ahead_s - 5, -ahead_s, until_s, until_s + 5), (0, 1, 1, 0))
        ahead = samples[min(bisect(times_s, sample.time_s + ahead_s), len(samples) - 1)].values
        return {name: value + share * (ahead[name] - value) for name, value in sample.values.items()}

    return [Sample(each.time_s, read(each)) if isinstance(each, Sample) else each for each in simulation.events()]


def test_a_long_loop_that_later_samples_contradict_is_undone_and_the_right_one_is_closed():
    """Where the odometry has drifted little, or very far, the look-alike closes no long loop."""
    simulations = [Laps(SIZE_M, 1.45, **OPTIONS | {"seed": seed, "state_motion": False}) for seed in range(2, 6)]
    outcomes = [Outcome(each, with_a_look_alike(each, 7.0, 25.0), flush=False) for each in simulations]
    closed = [each for each in outcomes if each.engine.counts[CLOSED]]
    assert closed
    for outcome in closed:
        counts, after_s = outcome.engine.counts, outcome.simulation.lap_s + 65
        assert counts[CLOSED] > counts[UNDONE] > 0 == counts[TIMES_LOST]
        assert outcome.rmse_m(after_s) < 1.5 and outcome.nees[outcome.during(after_s)].mean() < 4


def test_a_robot_that_is_carried_off_just_after_a_true_long_loop_keeps_it():
    closed = 0
    for seed in (2, 3, 4):
        simulation = Laps(SIZE_M, 1.45, **OPTIONS | {"seed": seed, "state_motion": False})
        engine, events = simulation.engine(), iter(simulation.events())
        if closed_s := next((event.time_s for event in events if engine.step(event) and engine.counts[CLOSED]), None):
            Outcome(simulation, cut(events, closed_s + 6, closed_s + 31), engine=engine, flush=False)
            assert engine.counts[TIMES_LOST] and not engine.counts[UNDONE]
            closed += 1
    assert closed


def test_a_loop_that_is_closed_after_a_radian_of_drift_is_doubted():
    def bent(outcome):
        return any("bent" in reason for reason in outcome.engine.verdict().reasons)

    motion = MotionSettings(position_noise=0.01, heading_noise=0.002, turn_bias_sigma=0.0002)
    simulation = Laps(SIZE_M, 1.3, **OPTIONS | {"motion": motion})
    stated = simulation.tables()["motion"] | {"turn_bias_sigma": 0.006}
    outcome = Outcome(simulation, tables={"motion": stated}, flush=False)
    assert outcome.engine.counts[CLOSED] and bent(outcome) and not bent(lap_and_a_half())
