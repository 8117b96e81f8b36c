"""Each flaw of a sensor is learnt while mapping, by the robot and by `refine`, and a sound sensor is left alone."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy.interpolate import interpn

from hostlink.model.events import Drive, Fix
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.localisation.calibration.mounts import Mounts
from onboard.localisation.learnt import describe_sensors, sensor_tables
from onboard.localisation.settings import SensorSettings
from onboard.maths.se2 import as_pairs
from onboard.sim.room import MAGNETOMETER
from tests.calibration.refine.support import Refined
from tests.onboard.engine.test_restarts import begun, driven, track
from tests.onboard.flaws import FIELDS, Flaw, flawed_events, simulate
from tests.onboard.support import CHI2_95, Outcome

SEEDS = range(3)
ARM_M = 0.2 - 0.12j
CASES = {
    "lag": ({"temp": Flaw(lag_s=2.0)}, "temp", "lag", 2.0, 0.5),
    "warm-up": ({"temp": Flaw(warm_up=1.2)}, "temp", "drift", 1.2 * 1.5 * 0.82, 0.35),
    "turning": ({"mag": Flaw(turning=0.6 + 0.6j)}, "mag", "turning", (3.6, 3.6), 0.6),
    "one arm": (dict.fromkeys(("temp", "mag", "co2"), Flaw(arm_m=ARM_M)), "mag", "position", (0.2, -0.12), 0.07),
    "one apart": ({"mag": Flaw(arm_m=0.35)}, "mag", "position", (0.35, 0.0), 0.07),
}


@functools.cache
def online(case, seed):
    simulation = simulate(seed)
    return Outcome(simulation, flawed_events(simulation, CASES[case][0] if case else {}))


def map_error(outcomes, name):
    """A constant is forgiven, since a level that drifts has no one true value."""
    return np.sqrt(np.mean([each.map_misses(name)[each.near_track].var() for each in outcomes]))


def refined_sensors(refined):
    calibration, mounts = refined.smoother.drive.channels.calibration, refined.engine.localiser.mounts
    return sensor_tables(refined.solution.blocks, mounts, calibration, refined.engine.config.vectors or ())


@pytest.mark.parametrize("case", CASES)
def test_the_robot_learns_a_flaw_and_maps_nearly_as_well_as_without_it(case):
    _, name, quantity, true, tolerance = CASES[case]
    outcomes = [online(case, seed) for seed in SEEDS]
    learnt = [each.engine.learnt()["sensors"][name][quantity]["value"] for each in outcomes]
    np.testing.assert_allclose(np.mean(learnt, axis=0), true, atol=tolerance)
    assert map_error(outcomes, name) < 1.5 * map_error([online(None, seed) for seed in SEEDS], name)
    assert np.mean([each.nees < CHI2_95 for each in outcomes]) > 0.85


@pytest.mark.parametrize("case", ["lag", "one apart"])
def test_refine_learns_it_too(case):
    flaws, name, quantity, true, tolerance = CASES[case]
    drives = [Refined(simulation, flawed_events(simulation, flaws)) for simulation in map(simulate, SEEDS[:2])]
    learnt = [refined_sensors(each)[name][quantity]["value"] for each in drives]
    np.testing.assert_allclose(np.mean(learnt, axis=0), true, atol=tolerance)
    channel = [spec.name for spec in FIELDS].index(name)
    assert np.mean([each.map_misses()[0][channel].std() for each in drives]) < 0.2


def test_sound_sensors_are_seldom_given_a_flaw():
    assert sum(len(describe_sensors(online(None, seed).engine.learnt()["sensors"])) for seed in SEEDS) <= 1


def test_soft_iron_is_learnt_beside_the_motors_field():
    soft, load, learnt = 0.08 + 0.04j, 8.0 - 5.0j, []
    for seed in SEEDS:
        simulation, speed_m_s, events = simulate(seed, fields=(*MAGNETOMETER, FIELDS[0]), hard_iron=0j), 0.0, []
        for event in simulation.events():
            if isinstance(event, Drive):
                speed_m_s = event.speed_m_s
            else:
                read = complex(event.values["bx"], event.values["by"])
                read += soft * read.conjugate() + load * speed_m_s + (6 - 4j)
                event = dataclasses.replace(event, values=event.values | {"bx": read.real, "by": read.imag})
            events.append(event)
        learnt.append(Outcome(simulation, events).engine.learnt()["sensors"]["b"])
    np.testing.assert_allclose(
        np.mean([each["soft_iron"]["value"] for each in learnt], axis=0), (0.08, 0.04), atol=0.02
    )


def test_what_the_user_states_is_used_from_the_first_sample_and_not_learnt():
    simulation, flaws = simulate(0, duration_s=25.0), {"mag": Flaw(arm_m=0.35j), "temp": Flaw(arm_m=-0.3, lag_s=2.0)}
    stated = {
        "mag": {"position": [0.0, 0.35]},
        "temp": {"position": [-0.3, 0.0], "lag": 2.0},
        "co2": {"position": [0, 0]},
    }
    told, untold = (Outcome(simulation, flawed_events(simulation, flaws), {"sensors": each}) for each in (stated, {}))
    x_m, y_m, headings_rad = simulation.robot.pose_at(np.arange(2.0, 23.0, 0.2)).T
    for name, flaw in flaws.items():
        sensor_m = as_pairs(x_m + 1j * y_m + flaw.arm_m * np.exp(1j * headings_rad))
        maps = (
            interpn((each.map.y_m, each.map.x_m), each.channel(name)[0], sensor_m[:, ::-1]) for each in (told, untold)
        )
        with_it, without = (np.std(each - simulation.room.field(name, sensor_m)) for each in maps)
        assert with_it < 0.6 * without
    assert "position" not in told.engine.learnt().get("sensors", {}).get("mag", {})


def test_samples_stay_where_they_were_taken_when_a_sensor_is_moved():
    simulation, maps = simulate(0, duration_s=20.0, fields=FIELDS[1:2]), []
    engine = Outcome(simulation, tables={"sensors": {"mag": {"position": [0.3, 0.0], "lag": 1.0}}}).engine
    for tables in ({"sensors": {"mag": {"position": [-0.3, 0.1]}}}, {}):
        after = Engine(load_config([], simulation.tables() | tables))
        after.restore(engine.snapshot().arrays())
        maps.append(after.snapshot().saved_map().ground.samples)
    expected = engine.snapshot().saved_map().ground.samples
    for samples in maps:
        np.testing.assert_allclose(samples.poses, expected.poses, atol=1e-9)
        np.testing.assert_allclose(samples.values, expected.values, atol=1e-5)


def test_a_name_that_is_no_sensors_is_warned_of():
    outcome = Outcome(simulate(0, duration_s=2.0), tables={"sensors": {"tmp": {"position": [1.0, 0.0]}}})
    assert outcome.engine.localiser.store.arm_m() == 0
    assert any("[sensors.tmp]" in warning for warning in outcome.engine.warnings())


def test_a_sensor_may_be_named_without_its_unit():
    mounts = Mounts.of({"depth": SensorSettings(position=(1.0, 0.5))}, {}, (), {"depth (m)", "temp"}, 0.25)
    assert mounts.field_arm.stated_m == 1 + 0.5j
    assert list(mounts.terms) == ["depth (m)"]


def test_an_antennas_lever_arm_is_learnt():
    simulation, events = simulate(0, fields=FIELDS[:1], fix_sigma_m=0.02, duration_s=80.0), []
    for event in simulation.events():
        if isinstance(event, Fix):
            arm_m = ARM_M * np.exp(1j * simulation.robot.pose_at(event.time_s)[2])
            event = dataclasses.replace(event, x_m=event.x_m + arm_m.real, y_m=event.y_m + arm_m.imag)
        events.append(event)
    learnt = Outcome(simulation, events).engine.learnt()["sensors"]["gps"]["position"]
    assert (np.abs(np.subtract(learnt["value"], (0.2, -0.12))) < 3 * np.array(learnt["sd"])).all()
    assert max(learnt["sd"]) < 0.03


def test_a_restart_changes_no_calibration():
    simulation = simulate(0, duration_s=100.0)
    events = flawed_events(simulation, {"temp": Flaw(lag_s=2.0), "mag": Flaw(turning=0.4)})
    commands = [index for index, event in enumerate(events) if isinstance(event, Drive)]
    (first, unbroken), (second, broken) = (
        driven(begun(simulation.tables()), events, at) for at in ((), commands[150::200])
    )
    assert "lag" in first.localiser.store.calibration.terms["temp"]
    assert describe_sensors(first.learnt()["sensors"]) == describe_sensors(second.learnt()["sensors"])
    np.testing.assert_allclose(track(broken), track(unbroken), atol=1e-4)
