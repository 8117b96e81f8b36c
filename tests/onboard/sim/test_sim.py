"""The simulator is other tests' truth, so it is held here to sums written out by hand."""

import numpy as np
import pytest

from hostlink.formats.runs.reader import open_run
from hostlink.model.events import Drive, Ticks
from onboard.localisation.settings import MotionSettings
from onboard.sim.mirror import MirrorCamera, MirrorSpec
from onboard.sim.robot import Robot
from onboard.sim.room import FieldSpec, Room
from onboard.sim.simulation import WHEELS, Scenario, Simulation
from tests.simulated_runs import write_run_folder


def reckon(start, distances_m, turns_rad):
    headings_rad = start.heading + np.cumsum(turns_rad) - turns_rad / 2
    end_m = start.x + 1j * start.y + np.sum(distances_m * np.exp(1j * headings_rad))
    return end_m.real, end_m.imag, start.heading + turns_rad.sum()


@pytest.mark.parametrize("odometry", ["commands", "ticks"])
def test_without_slip_the_odometry_adds_up_to_the_truth(odometry):
    simulation = Simulation(Scenario(duration_s=20, motion=MotionSettings(), start_sigma=0.0, odometry=odometry))
    events = list(simulation.odometry())
    if odometry == "ticks":
        rolled_m = np.diff([(e.left, e.right) for e in events], axis=0) * np.pi * 0.065 / WHEELS.ticks_per_turn
        distances_m, turns_rad = rolled_m.mean(axis=1), (rolled_m[:, 1] - rolled_m[:, 0]) / WHEELS.track
    else:
        distances_m, turns_rad = 0.06 * np.array([(e.speed_m_s, e.turn_rate_rad_s) for e in events]).T
    assert distances_m.sum() > 4
    assert reckon(simulation.robot.start, distances_m, turns_rad) == pytest.approx(
        simulation.robot.pose_at(20.0), abs=0.003
    )


def test_the_heading_slips_as_much_as_the_config_says():
    motion, errors_rad = MotionSettings(heading_noise=0.05, turn_bias_sigma=0.04), []
    for seed in range(150):
        robot = Robot([(0, 0), (5, 0), (5, 5)], motion, np.random.default_rng(seed), 1.8, start_sigma=0.0)
        errors_rad.append(robot.pose_at(1.8)[2] - 0.06 * robot.commands[:, 1].sum())
    assert np.std(errors_rad) == pytest.approx(np.sqrt(0.05**2 * 1.8 + (0.04 * 1.8) ** 2), rel=0.15)


def test_a_field_has_its_stated_mean_and_spread():
    room = Room(0, fields=[FieldSpec("a", 20.0, 3.0, 0.5, 0.1)])
    values = room.field("a", np.random.default_rng(0).uniform(0, 100, (4000, 2)))
    assert (values.mean(), values.std()) == pytest.approx((20, 3), abs=0.2)


def test_a_left_turn_of_the_robot_turns_the_image_clockwise():
    spec = MirrorSpec((201, 201), (100, 100), body_rad=None, strut_rad=None, pixel_noise=0, flicker=0)
    camera, rng = MirrorCamera(Room(0), spec), np.random.default_rng(0)
    ahead, left = (camera.render(1.0, 2.0, heading, rng).astype(float) for heading in (0, np.pi / 2))
    clockwise, anticlockwise = (np.abs(np.rot90(ahead, k) - left)[camera.sees_room].mean() for k in (-1, 1))
    assert clockwise < 1 < 10 < anticlockwise


@pytest.mark.parametrize(("odometry", "kind"), [("commands", Drive), ("heading", Drive), ("ticks", Ticks)])
def test_a_run_folder_reads_back_as_the_same_drive(tmp_path, odometry, kind):
    simulation = write_run_folder(tmp_path, duration_s=1.5, odometry=odometry, frames=True, fix_sigma_m=0.1)
    read, simulated = list(open_run(tmp_path).events()), list(simulation.events())
    assert sorted((e.time_s, type(e).__name__) for e in read) == sorted((e.time_s, type(e).__name__) for e in simulated)
    assert sum(isinstance(event, kind) for event in read) == 26
    for name in ("values", "image", "x_m", "speed_m_s", "left"):
        assert [getattr(e, name) for e in read if hasattr(e, name)] == [
            getattr(e, name) for e in simulated if hasattr(e, name)
        ]
