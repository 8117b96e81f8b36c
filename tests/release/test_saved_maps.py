"""The second release's checkpoints, tails, origin and map files hold what that release itself read from them."""

import contextlib
import dataclasses
import shutil

import numpy as np
import pytest

from fieldslap import Mapper
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.saved_map.file import read_map
from onboard.service.checkpoints.file import decode
from tests.release.support import V2, Host, Service, assert_same_map, command, records, stored, wait_for

WITH_TAILS = ["bounded", "unbounded", "on-saved-map"]


@dataclasses.dataclass
class Resumed:
    pose: list[float]
    field: dict
    origin: list[float] | None
    log: str


def resume(stack, folder):
    """Start today's service in that folder, and fetch its map file into `fetched.fsmap`."""
    robot = Service(stack, folder, ["robot.toml"])
    with contextlib.closing(Host(robot.address, paired=False)) as host:
        pose = host.ask(["subscribe", 1, True, True], "poses")[1][0][2:5]
        field = wait_for(host.map, "the resumed map")
    assert command("fetch-map", robot.address, "--out", folder / "fetched.fsmap") == 0
    assert robot.stop() == 0
    assert not list(robot.state.glob("checkpoints/kept/*")), robot.log
    session = [each for each in records(robot.state, "inputs") if each[0] == "session"][-1]
    return Resumed(pose, field, session[2]["area"].get("origin"), robot.log)


def assert_same_samples(path, expected):
    ground = read_map(path).ground
    np.testing.assert_allclose(ground.samples.poses, expected["poses"], atol=1e-6)
    np.testing.assert_allclose(ground.samples.values, np.array(expected["values"], float), rtol=1e-6)
    assert [int(view.sum()) for view in ground.views.views] == expected["view_sums"]


def as_record(summary):
    field = dataclasses.asdict(summary)
    return field | {
        "hypotheses": {name: [[*row.values()] for row in rows] for name, rows in field["hypotheses"].items()}
    }


@pytest.mark.parametrize("name", WITH_TAILS)
def test_a_checkpoint_from_a_drive_gives_its_exact_map(name):
    """A service would at once add the samples that were waiting, so this asks an engine that has taken no step."""
    folder = V2 / "robots" / name
    engine, (path,) = Engine(load_config([folder / "robot.toml"])), folder.glob("state/checkpoints/*.ckpt")
    engine.restore(decode(path.read_bytes())[0])
    assert_same_map(as_record(engine.snapshot().summary()), stored("expected.json", folder)["map"])


@pytest.mark.parametrize("name", [*WITH_TAILS, "stopped"])
def test_the_service_resumes_a_checkpoints_samples_pose_and_origin(name, stack, tmp_path):
    folder = shutil.copytree(V2 / "robots" / name, tmp_path / name)
    if name in WITH_TAILS:
        shutil.rmtree(folder / "state/recording")
    resumed, expected = resume(stack, folder), stored("expected.json", folder)["checkpoint"]
    assert resumed.field["channels"] == expected["channels"]
    if name == "stopped":
        assert_same_map(resumed.field, stored("expected.json", folder)["map"])
    assert_same_samples(folder / "fetched.fsmap", expected)
    assert resumed.pose == pytest.approx(expected["pose"], abs=1e-6)
    assert resumed.origin == expected["origin"] and (name != "unbounded" or resumed.origin)


@pytest.mark.parametrize("name", WITH_TAILS)
def test_a_tail_is_replayed_to_its_end(name, stack, tmp_path):
    """Today's estimator replays it, so the drive is the same and the figures are only close."""
    folder = shutil.copytree(V2 / "robots" / name, tmp_path / name)
    resumed, expected = resume(stack, folder), stored("expected.json", folder)
    before, after = expected["checkpoint"], expected["tail"]
    assert np.hypot(*np.subtract(after["pose"], before["pose"])[:2]) > 0.5, "the fixture has a tail"
    assert resumed.pose == pytest.approx(after["pose"], abs=0.1), resumed.log
    assert resumed.field["channels"] == after["channels"] and resumed.origin == after["origin"]

    samples = read_map(folder / "fetched.fsmap").ground.samples
    assert len(samples.poses) == pytest.approx(len(after["poses"]), abs=1)
    apart_m = np.linalg.norm(np.array(after["poses"])[:, None, :2] - samples.poses[:, :2], axis=2)
    assert apart_m.min(axis=1).max() < 0.2
    readings = np.isfinite(np.array(after["values"], float)).sum(axis=0)
    assert np.all(np.isfinite(samples.values).sum(axis=0) >= readings - 1)


@pytest.mark.parametrize("folder", ["refined", "replayed", "replayed-frames", "robots/stopped/state"])
def test_a_map_file_gives_its_map_samples_and_views(folder, tmp_path):
    expected = stored(f"map-files/{folder.replace('/', '-')}.json", V2)
    config = V2 / "run/run.toml" if expected["view_sums"] else {}  # views are only taken up with the same mirror
    mapper = Mapper(config, saved_map=V2 / folder / "map.fsmap", localise_only=True)
    assert_same_map(as_record(mapper.map()), expected["map"])
    mapper.save_map(tmp_path / "again.fsmap")
    assert_same_samples(tmp_path / "again.fsmap", expected)
