"""The estimator on real recordings. `make accuracy` scores every case; these are the ones that need damage or edits."""

import csv
import json
import math

import numpy as np
import pytest

from hostlink.model.events import Frame
from onboard.engine.step import Engine
from onboard.frontend.outliers import JUMPED
from onboard.replay.sources import open_source
from tests.onboard.support import with_person
from tests.support import fieldslap


def read(path):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def errors_m(poses, truth):
    at = [np.interp(truth["t"].astype(float), poses["t"].astype(float), poses[axis].astype(float)) for axis in "xy"]
    return np.hypot(at[0] - truth["x"].astype(float), at[1] - truth["y"].astype(float))


def test_replay_of_the_papers_recording(shared_data, tmp_path):
    done = fieldslap("replay", shared_data / "omnicam", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    poses = read(tmp_path / "out" / "poses.csv")
    assert len(poses["t"]) == 463
    assert np.sqrt(np.mean(errors_m(poses, read(shared_data / "omnicam" / "truth.csv")) ** 2)) < 0.10
    assert "bad frames" not in json.loads((tmp_path / "out" / "summary.json").read_text())["dropped"]


def play(engine, events):
    return [pose for event in events if (pose := engine.step(event))]


def test_a_person_passing_the_real_mirror_is_withheld(shared_data):
    source = open_source(shared_data / "omnicam")
    events = list(source.events())
    from_s = [event.time_s for event in events if isinstance(event, Frame)][290]
    empty, passed = Engine(source.config), Engine(source.config)
    clean = play(empty, events)
    poses = play(passed, with_person(events, source.config.mirror, from_s, from_s + 3))
    assert passed.counts[JUMPED] > empty.counts[JUMPED]
    assert "lost" not in {pose.state for pose in poses}
    for pose, usual in zip(poses, clean, strict=True):
        assert math.dist((pose.x_m, pose.y_m), (usual.x_m, usual.y_m)) < 2 * math.sqrt(usual.var_x_m2 + usual.var_y_m2)
    before, after = empty.snapshot().summary(), passed.snapshot().summary()
    assert np.abs((after.mean - before.mean) / after.sd).max() < 3


@pytest.mark.parametrize("run", ["omnicam-return-a", "omnicam-return-b", "omnicam-return-c"])
def test_a_robot_started_a_metre_off_finds_itself(shared_data, run):
    survey, source = open_source(shared_data / "omnicam-survey"), open_source(shared_data / run)
    session, start, *events = source.events()
    wide = type(start)(start.time_s, start.x_m + 0.6, start.y_m + 0.8, start.heading_rad, 1.0, start.heading_sigma_rad)
    engine = Engine(survey.config)
    play(engine, survey.events())
    poses = play(engine, [session, wide, *events])
    track = dict(zip("txy", np.array([(pose.time_s, pose.x_m, pose.y_m) for pose in poses]).T, strict=True))
    errors = errors_m(track, read(shared_data / run / "truth.csv"))
    assert poses[0].state == "lost"
    assert not poses[0].mapping
    assert "lost" not in {pose.state for pose in poses[len(poses) // 2 :]}
    assert np.sqrt(np.mean(errors[len(errors) // 2 :] ** 2)) < 0.15
