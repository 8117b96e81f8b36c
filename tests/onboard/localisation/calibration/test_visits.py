"""A saved map on another day: through another sensor, on a site that has changed, and on the wrong site."""

import dataclasses
import functools

import msgspec
import numpy as np
import pytest

from fieldslap import Mapper
from hostlink.model.estimates import Grade
from hostlink.model.events import Sample
from onboard.engine.step import Engine
from onboard.localisation.calibration.changes import REPLACED
from onboard.localisation.calibration.units import guess_units
from onboard.localisation.robot_guess import RobotGuess
from onboard.maths.se2 import as_pairs
from onboard.saved_map.file import decode_map, encode_map
from onboard.sim.room import MAGNETOMETER, FieldSpec
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.flaws import FIELDS, SITE, Flaw, engine_for, flawed_events, saved_map_of, simulate, true_field
from tests.onboard.support import CHI2_95, Outcome, cut

SEEDS = range(3)


@functools.cache
def site(seed):
    return encode_map(saved_map_of(Outcome(simulate(seed, fix_sigma_m=0.03, duration_s=90.0))))


def revisit(seed, flaws, room=None, lost=False, localise_only=False, duration_s=70.0, **changes):
    room = seed if room is None else room
    simulation = simulate(10 + seed, room_seed=room, route=SITE.route[::-1], duration_s=duration_s, **changes)
    engine = engine_for(simulation, {"start": None} if lost else {}, decode_map(site(seed), "site"), localise_only)
    return Outcome(simulation, flawed_events(simulation, flaws), engine=engine)


@pytest.mark.parametrize("lost", [False, True])
def test_sensors_with_other_zeros_and_units_localise_on_the_map(lost):
    flaws = {"temp": Flaw(offset=180.0), "mag": Flaw(gain=0.02), "co2": Flaw(offset=1.0)}
    outcomes = [revisit(seed, flaws, lost=lost, localise_only=True) for seed in SEEDS]
    assert np.mean([each.rmse_m(35) for each in outcomes]) < 0.1
    assert np.mean([each.nees[each.during(35)] < CHI2_95 for each in outcomes]) > 0.85
    sensors = [each.engine.learnt()["sensors"] for each in outcomes]
    assert np.mean([each["mag"]["gain"]["value"] for each in sensors]) == pytest.approx(0.02, rel=0.15)
    assert np.mean([each["temp"]["offset"]["value"] for each in sensors]) == pytest.approx(270.0, abs=0.3)


def turned(sample, rotation):
    x, y = (part.name for part in MAGNETOMETER)
    vector = complex(sample.values[x], sample.values[y]) * rotation
    return Sample(sample.time_s, {x: vector.real, y: vector.imag})


@pytest.mark.parametrize(("off_rad", "mounting"), [(0.4, 1), (0.0, 1j), (0.0, -1)])
def test_a_maps_mean_vector_corrects_the_heading_on_new_ground_unless_the_sensor_is_turned(off_rad, mounting):
    """The survey keeps to one corner, and the visit to another."""
    fields = [FieldSpec(part.name, mean, 2.0, 1.0, 0.2) for part, mean in zip(MAGNETOMETER, (8.0, 20.0), strict=True)]
    site, square = {"fields": fields, "hard_iron": 5 - 3j, "size_m": (12.0, 4.0)}, np.array([0, 3, 3 + 3j, 3j]) + 0.5j
    errors_rad = []
    for seed in SEEDS:
        survey = Outcome(simulate(seed, route=as_pairs(square + 0.5), fix_sigma_m=0.03, duration_s=55.0, **site))
        visit = simulate(10 + seed, room_seed=seed, route=as_pairs(square + 8.5), duration_s=40.0, **site)
        start = visit.tables()["start"] | {"heading_sigma": max(off_rad, 0.05)}
        start["heading"] += off_rad
        engine = engine_for(visit, {"start": start}, saved_map_of(survey), localise_only=True)
        events = [turned(each, mounting) if isinstance(each, Sample) else each for each in visit.events()]
        errors_rad.append(Outcome(visit, events, engine=engine).heading_errors_rad[-1])
    assert np.mean(errors_rad) < 0.15


def test_a_warmer_day_is_mapped_at_the_saved_maps_level():
    outcomes = [revisit(seed, {"temp": Flaw(offset=1.5)}) for seed in SEEDS]
    assert np.mean([each.map_rmse("temp") for each in outcomes]) < 0.15 * FIELDS[0].sigma


def test_where_the_site_has_changed_the_pose_holds_and_the_map_follows_the_newer_visit():
    flaw, misses = Flaw(bump_m=3.5 + 3.0j), []
    for seed in SEEDS:
        outcome = revisit(seed, {"mag": flaw}, duration_s=110.0)
        assert outcome.engine.counts[REPLACED] > 0
        assert outcome.rmse_m() < 0.15
        sites_m = outcome.sites_m @ (1, 1j)
        patch = outcome.near_track & (np.abs(sites_m - flaw.bump_m) < 0.4)
        misses += list((outcome.channel("mag")[0] - true_field(outcome.simulation, FIELDS[1], sites_m, flaw))[patch])
    # The change is 2.3 sigmas there, so an average of the two days is off by half of that.
    assert abs(np.mean(misses)) < 0.6 * FIELDS[1].sigma


def test_a_later_run_on_new_ground_keeps_its_readings_however_unlike_the_maps():
    mapper = Mapper({"area": {"spacing": 0.5}, "start": {"x": 0.0, "y": 0.0, "heading": 0.0}})
    for first_s, y_m, depth_m in ((0.0, 0.0, 2.5), (100.0, 10.0, 8.5)):
        mapper.place(first_s, 0.0, y_m, 0.0)
        mapper.drive(first_s, 0.5)
        for step in range(200):
            mapper.sample(first_s + step / 5, {"depth": depth_m + 0.3 * np.sin(step / 10)})
        mapper.drive(first_s + 40, 0.0)
    field = mapper.map()
    assert np.nanmean(field.mean[0, np.abs(field.y_m - 10).argmin()]) == pytest.approx(8.5, abs=0.5)


def driven_line(mapper, first_s, y_m, read):
    mapper.place(first_s, 1.0, y_m, 0.0)
    mapper.drive(first_s, 0.5)
    for step in range(1, 200):
        mapper.fix(first_s + step / 5, x_m := 1 + step / 10, y_m, 0.02)
        mapper.sample(first_s + step / 5, read(x_m))
    mapper.drive(first_s + 40, 0.0)


def test_a_noisier_sensor_does_not_replace_the_readings_of_a_better_one(tmp_path):
    tables, rng = {"area": {"x": [0, 24], "y": [0, 8], "spacing": 0.5}}, np.random.default_rng(0)
    driven_line(first := Mapper(tables), 0.0, 1.0, lambda x_m: {"depth": np.sin(x_m) + rng.normal(0, 0.005)})
    first.save_map(tmp_path / "site.map")
    second = Mapper(tables, saved_map=tmp_path / "site.map")
    driven_line(second, 0.0, 1.0, lambda x_m: {"depth": np.sin(x_m) + rng.normal(0, 0.3)})
    assert not second.counts.get(REPLACED)


def test_a_map_keeps_the_arms_of_each_robot_that_added_to_it(tmp_path):
    tables, site_map = {"area": {"x": [0, 24], "y": [0, 8], "spacing": 0.5}}, None
    for y_m, arm_m in ((1.0, 0.5), (7.0, -0.5)):
        sensors = {"depth": {"position": [arm_m, 0.0]}, "temp": {"position": [-arm_m, 0.0]}}
        mapper = Mapper(tables | {"sensors": sensors}, saved_map=site_map)
        driven_line(mapper, 0.0, y_m, lambda x_m, a=arm_m: {"depth": np.sin(x_m + a), "temp": np.cos(x_m - a)})
        mapper.save_map(site_map := tmp_path / f"{y_m}.map")
    field = Mapper(tables, saved_map=site_map).map()
    inside = (field.x_m > 3) & (field.x_m < 19)
    for y_m in (1.0, 7.0):
        along = field.mean[0, np.abs(field.y_m - y_m).argmin(), inside]
        np.testing.assert_allclose(along, np.sin(field.x_m[inside]), atol=0.1)


@pytest.mark.parametrize("estimator", ["slap", "odometry", "paper"])
def test_every_estimator_takes_up_its_own_checkpoint(estimator):
    first = Outcome(simulate(0, duration_s=5.0), estimator=estimator).engine
    (second := Engine(first.config, estimator)).restore(first.snapshot().arrays())
    np.testing.assert_allclose(second.snapshot().summary().mean, first.snapshot().summary().mean, atol=1e-6)


@pytest.mark.parametrize("says", [{"arm_m": (1e9, 0.0)}, {"z": [[[]]]}, {"sample_arms": [(0.0, {"mag": (1e9, 0.0)})]}])
def test_a_damaged_account_of_a_maps_robot_is_refused(says):
    with pytest.raises(ValueError, match="its robot"):
        RobotGuess.from_array(np.frombuffer(msgspec.msgpack.encode(says), np.uint8))


def test_an_unchanged_site_loses_no_reading():
    assert sum(revisit(seed, {}).engine.counts[REPLACED] for seed in SEEDS) == 0


@pytest.mark.parametrize("lost", [False, True])
def test_on_another_sites_map_it_stays_lost_says_so_and_leaves_the_map_alone(lost):
    for seed in SEEDS:
        outcome = revisit(seed, {}, room=seed + 50, lost=lost)
        verdict = outcome.engine.verdict()
        assert verdict.grade == Grade.FAILED
        assert "another site" in verdict.reasons[0]
        assert saved_map_of(outcome).reading_counts() == decode_map(site(seed), "site").reading_counts()


def test_a_check_that_ends_against_the_pose_is_not_forgotten():
    """One channel may be too little to find the robot again after a kidnapping, but enough to doubt it."""
    wrong = []
    for seed in range(6):
        simulation = simulate(seed, fields=FIELDS[:1], duration_s=110.0, state_motion=False)
        events = cut(simulation.events(), 75.0, 83.0)
        outcome = Outcome(simulation, events, true_time=lambda t: t + 8.0 * (t >= 75.0), flush=False)
        wrong += [outcome.engine.verdict().grade] * bool(outcome.nees.mean() > 20)
    assert wrong and Grade.GOOD not in wrong


@pytest.mark.parametrize("seed", range(4))
def test_a_moved_robot_that_circles_does_not_prove_its_pose_by_its_own_new_samples(seed):
    walls = [(0.5, 0.5), (3.5, 0.5), (3.5, 2.0), (2.0, 2.0), (2.0, 3.5), (0.5, 3.5)]
    circle = as_pairs(2.3 + 2.3j + 0.3 * np.exp(2j * np.pi * np.arange(8) / 8)).tolist()
    scenario = Scenario(seed, seed, 150.0, (4.0, 4.0), route=[*walls, *walls, (0.5, 0.5), (2.0, 1.5), *circle * 20])
    earlier = Outcome(Simulation(dataclasses.replace(scenario, seed=50 + seed, duration_s=80.0)))
    simulation, moved_s = Simulation(scenario), 58.0 + 2 * seed
    engine, events = engine_for(simulation, saved=saved_map_of(earlier)), cut(simulation.events(), moved_s, 110.0)
    outcome = Outcome(simulation, events, engine=engine, true_time=lambda t: t + (110.0 - moved_s) * (t >= moved_s))
    assert outcome.errors_m[-1] < 0.3 or engine.verdict().grade != Grade.GOOD


def test_what_was_mapped_after_a_kidnapping_is_taken_back():
    wrong = []
    for seed in SEEDS:
        simulation = simulate(seed, duration_s=130.0)
        outcome = Outcome(simulation, cut(simulation.events(), 70, 81), true_time=lambda t: t + 11 * (t >= 70))
        assert outcome.engine.verdict().grade == Grade.DOUBTFUL
        assert outcome.errors_m[-1] < 0.3
        samples = saved_map_of(outcome).ground.samples
        true = simulation.room.field("mag", samples.poses[:, :2])
        wrong.append(np.sum(np.abs(samples.values[:, 1] - true) > FIELDS[1].sigma))
    assert sum(wrong) <= 1


def test_a_flat_corner_of_a_steep_field_is_not_taken_for_other_units():
    along = np.linspace(0, 20, 400)
    plume = (100 * np.exp(-((along - 15) ** 2)) + np.random.default_rng(0).normal(0, 0.01, 400))[:, None]
    assert guess_units(plume[1:], np.diff(plume, axis=0), [], plume[20:40], [True])[0].scale == 1.0
