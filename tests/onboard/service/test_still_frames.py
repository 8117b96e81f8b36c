"""A camera robot that drives and then stands keeps its drive."""

import csv
import io
import math

import numpy as np
import pytest
from PIL import Image

from fieldslap.cli import main
from hostlink.model.events import Drive, Frame, Pwm, Sample, Ticks
from hostlink.recording.reader import Recording
from hostlink.recording.streams import segment_paths
from onboard.config import Config
from onboard.engine.step import Engine
from onboard.service.still_frames import STILL_FRAMES, StillFrames
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.service.harness import TABLES

SIMULATION = Simulation(Scenario(seed=2, duration_s=8.0, size_m=(2.4, 2.4), spacing_m=0.2, fields=(), frames=True))


@pytest.fixture(scope="module")
def views():
    return [frame.image for frame in SIMULATION.frames()]


def noisy(image, seed, turn_deg=0.0):
    """With a sensor's noise, under a lamp that flickers."""
    rng, encoded = np.random.default_rng(seed), io.BytesIO()
    pixels = np.asarray(Image.open(io.BytesIO(image)).rotate(turn_deg, Image.Resampling.BILINEAR), float)
    pixels = pixels * rng.uniform(0.9, 1.0) + rng.normal(0, 4, pixels.shape)
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(encoded, "JPEG", quality=85)
    return encoded.getvalue()


def kept_times_s(images, wheels=None):
    still, kept = StillFrames(Config()), []
    for number, image in enumerate(images):
        if wheels:
            still.observe(wheels(number / 5, number))
        if still.keeps(Frame(number / 5, image)):
            kept.append(number / 5)
    assert still.counts[STILL_FRAMES] == len(images) - len(kept)
    return kept


@pytest.mark.parametrize(
    "wheels",
    [
        None,
        lambda time_s, number: Drive(time_s, 0.002 * (-1) ** number, 0.004),
        lambda time_s, number: Drive(time_s, 0.0, np.random.default_rng(number).normal(0.0, 0.008)),
        lambda time_s, _: Pwm(time_s, 0, 0),
        lambda time_s, number: Ticks(time_s, 700 + number % 2, 300),
    ],
)
def test_a_standing_robot_keeps_only_its_first_frames(views, wheels):
    assert max(kept_times_s([noisy(views[0], seed) for seed in range(30)], wheels)) < 2.5


@pytest.mark.parametrize(
    "wheels",
    [
        lambda time_s, _: Drive(time_s, 0.02),
        lambda time_s, _: Drive(time_s, 0.0, sideways_m_s=0.1),
        lambda time_s, _: Pwm(time_s, -40, 40),
        lambda time_s, number: Ticks(time_s, number, number),
    ],
)
def test_wheels_that_turn_keep_every_frame_even_of_a_view_that_stands(views, wheels):
    assert len(kept_times_s([views[0]] * 100, wheels)) == 100


def test_a_robot_that_creeps_keeps_every_frame_whose_view_has_changed(views):
    assert len(kept_times_s([views[10], views[30]] * 100, lambda time_s, _: Drive(time_s, 0.01))) == 200


def test_a_robot_that_is_turned_by_hand_keeps_those_frames(views):
    images = [views[0]] * 50 + [noisy(views[0], step, 3.0 * step) for step in range(1, 21)]
    assert [time_s for time_s in kept_times_s(images, lambda time_s, _: Drive(time_s, 0.0)) if time_s > 3] == [
        number / 5 for number in range(50, 70)
    ]


def test_a_busy_view_is_thinned_only_while_wheels_say_that_the_robot_stands(views):
    images = [views[10], views[30]] * 300
    assert len(kept_times_s(images)) == 600
    assert sum(time_s > 20 for time_s in kept_times_s(images, lambda time_s, _: Drive(time_s, 0.0))) <= 11


def test_parking_overwrites_nothing_and_the_recording_replays_to_the_same_estimates(start_robot, views, tmp_path):
    tables = SIMULATION.tables() | {"link": TABLES["link"] | {"ring_mb": 1.0}, "field": {}, "state": {}}
    robot = start_robot(**tables, time_s=1e7)
    events = [type(e)(1e7 + e.time_s, *(getattr(e, name) for name in e.__slots__[1:])) for e in SIMULATION.events()]
    parked = [Frame(1e7 + 8.2 + number / 5, noisy(views[-1], number % 4)) for number in range(200)]
    assert sum(len(frame.image) for frame in parked) > 1.2e6
    for event in [*events, Drive(1e7 + 8.1, 0.0), *parked, Sample(1e7 + 50, {})]:
        robot.loop.call(lambda event=event: robot.loop.handle(event), 60)
    robot.stop()
    recording, replayed = Recording(tmp_path), Engine(robot.loop.config)
    frames = [event for event in recording.events() if isinstance(event, Frame)]
    assert [frame.image for frame in frames[: len(views)]] == views and len(frames) < len(views) + 15
    estimates = [estimate for event in recording.events() if (estimate := replayed.step(event))]
    assert [(e.time_s, e.x_m, e.y_m) for e in estimates] == [(e.time_s, e.x_m, e.y_m) for e in recording.estimates()]


@pytest.mark.parametrize("command", ["replay", "refine"])
def test_a_recording_whose_start_is_gone_ends_where_the_robot_did(start_robot, tmp_path, command):
    robot = start_robot(tmp_path / "state", link=TABLES["link"] | {"ring_mb": 0.1})
    robot.drive(13)
    robot.stop()
    first, *later = segment_paths(tmp_path / "state/recording", "inputs")
    assert later
    first.unlink()
    assert main([command, str(tmp_path / "state"), "--out", str(tmp_path / "out")]) == 0
    with (tmp_path / "out/poses.csv").open() as file:
        rows = list(csv.DictReader(file))
    pose = robot.engine.estimate
    assert math.hypot(float(rows[0]["x"]), float(rows[0]["y"])) > 0.5
    assert (float(rows[-1]["x"]), float(rows[-1]["y"])) == pytest.approx((pose.x_m, pose.y_m), abs=0.03)
    assert math.remainder(float(rows[-1]["heading"]) - pose.heading_rad, math.tau) == pytest.approx(0, abs=0.03)
