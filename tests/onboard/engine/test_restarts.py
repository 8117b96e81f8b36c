"""A restart at any moment gives what no restart gives."""

import dataclasses

import numpy as np
import pytest

from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Gyro, Sample
from onboard.config import configured_start, load_config
from onboard.engine.step import Engine
from onboard.frontend.outliers import JUMPED
from onboard.sim.room import FIELDS, MAGNETOMETER
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.onboard.support import altered

ROOM = Scenario(duration_s=60.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", fields=FIELDS[1:3], room_seed=7)
ROBOTS = {
    "plain": {},
    "a gyro and a magnetometer": {"gyro": HeadingSensor(0.02, 0.01), "fields": MAGNETOMETER, "hard_iron": 9 - 14j},
    "a compass and fixes": {"compass": HeadingSensor(1.0, 0.05), "fix_sigma_m": 0.1},
}


def simulate(seed, **changes):
    return Simulation(dataclasses.replace(ROOM, seed=seed, **changes))


def begun(tables, saved_map=None):
    config = load_config([], tables)
    engine = Engine(config)
    if saved_map:
        engine.load_map(saved_map)
        engine.place(configured_start(config, 0.0))
    return engine


def restarted(engine):
    after = Engine(engine.config)
    after.restore(engine.snapshot().arrays())
    return after


def driven(engine, events, restarts=()):
    """The engine at the end, and its poses. It restarts at the commands with these indices, and is told them again."""
    poses = []
    for index, event in enumerate(events):
        if index in restarts:
            engine.step(event)
            engine = restarted(engine)
        if pose := engine.step(event):
            poses.append(pose)
    engine.flush()
    return engine, poses


def random_restarts(events, seed):
    """Some fall in the first seconds, while the first readings wait to be judged."""
    commands, rng = (
        [index for index, event in enumerate(events) if isinstance(event, Drive)],
        np.random.default_rng(seed),
    )
    return {commands[0], *rng.choice(commands[:60], 2).tolist(), *rng.choice(commands, 5).tolist()}


def track(poses):
    return np.array([(pose.x_m, pose.y_m, pose.var_x_m2**0.5, pose.var_y_m2**0.5) for pose in poses])


def map_difference(engine, unbroken):
    """The root mean square, in the unbroken map's deviations. Samples enter a lattice in another order."""
    first, second = (each.snapshot().summary() for each in (engine, unbroken))
    return np.sqrt(np.nanmean(((first.mean - second.mean) / second.sd) ** 2))


def readings(engine):
    return int(np.isfinite(engine.localiser.store.values[: engine.localiser.store.size]).sum())


@pytest.fixture(scope="module")
def site():
    simulation = simulate(100)
    return driven(begun(simulation.tables()), simulation.events())[0].snapshot().saved_map()


@pytest.mark.parametrize("robot", ROBOTS)
@pytest.mark.parametrize("seed", range(2))
def test_the_track_is_the_same_and_the_map_nearly_so(robot, seed):
    simulation = simulate(seed, **ROBOTS[robot])
    events = list(
        altered(simulation.events(), simulation.scenario.fields[0].name, lambda t, value: value - 9999 * (t < 0.3))
    )
    tables = simulation.tables() | {"area": {"spacing": 0.2}} if seed else simulation.tables()
    if seed and simulation.scenario.fix_sigma_m:
        del tables["start"]
    unbroken, expected = driven(begun(tables), events)
    engine, poses = driven(begun(tables), events, random_restarts(events, seed))
    np.testing.assert_allclose(track(poses), track(expected), atol=1e-7)
    assert [pose.state for pose in poses] == [pose.state for pose in expected]
    assert readings(engine) == readings(unbroken)
    assert map_difference(engine, unbroken) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_so_it_is_on_a_saved_map(site, seed):
    simulation = simulate(seed, duration_s=30.0)
    events = list(simulation.events())
    unbroken, expected = driven(begun(simulation.tables(), site), events)
    engine, poses = driven(begun(simulation.tables(), site), events, random_restarts(events, seed))
    np.testing.assert_allclose(track(poses), track(expected), atol=1e-7)
    assert readings(engine) == readings(unbroken) > site.ground.samples.values.size
    assert map_difference(engine, unbroken) < 0.1


def test_hypotheses_of_the_odometry_keep_their_own_error_bars():
    """Only those with a chance are saved, so this is a claim about the mean."""
    moved, sigma_ratios, differences = [], [], []
    for seed in range(4):
        simulation = simulate(seed, state_motion=False)
        events = list(simulation.events())
        unbroken, expected = driven(begun(simulation.tables()), events)
        engine, poses = driven(begun(simulation.tables()), events, random_restarts(events, seed))
        mine, theirs = track(poses), track(expected)
        moved.append(np.abs((mine - theirs)[:, :2] / theirs[:, 2:]).mean())
        sigma_ratios.append(np.abs(np.log(mine[:, 2:] / theirs[:, 2:])).mean())
        differences.append(map_difference(engine, unbroken))
    assert max(np.mean(moved), np.mean(sigma_ratios), np.mean(differences)) < 0.1


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("migrated", [False, True])
def test_a_restart_before_the_first_drive_on_a_saved_map_deletes_none_of_its_readings(site, lost, migrated):
    """The first readings, taken over a few centimetres, span far less than the site's do."""
    tables = {name: table for name, table in simulate(0).tables().items() if not (lost and name == "start")}
    arrays = begun(tables, site).snapshot().arrays()
    if migrated:
        arrays = {name: array for name, array in arrays.items() if "running" not in name}
    engine = Engine(load_config([], tables))
    engine.restore(arrays)
    names = [spec.name for spec in ROOM.fields]
    engine.step(Drive(0.0, 0.3))
    for step in range(1, 60):
        pose = engine.step(Sample(step / 10, {name: 40.0 + 1e-3 * np.sin(step) for name in names}))
    assert (pose.state == PoseState.LOST) >= lost
    assert not engine.counts[JUMPED]
    assert np.isfinite(engine.localiser.store.values[: len(site.ground.samples.values), :2]).all()


def test_a_gyro_that_was_found_to_be_upside_down_stays_unused():
    simulation = simulate(0, gyro=HeadingSensor(0.0, 0.01), duration_s=20.0)
    events = [
        Gyro(each.time_s, -each.turn_rate_rad_s) if isinstance(each, Gyro) else each for each in simulation.events()
    ]
    engine = restarted(driven(begun(simulation.tables()), events)[0])
    assert any("gyro turns the other way" in warning for warning in engine.warnings())
