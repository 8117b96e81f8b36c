"""A saved log through `fieldslap replay`."""

import numpy as np
import pytest
import tomli_w

from fieldslap.cli import main
from hostlink.formats.results.files import read_field_csv
from hostlink.report.page import Page
from onboard.replay.command import make_engine, play
from onboard.replay.sources import open_source
from tests.board_prints import SHAPES, drive

AREA = {"area": {"x": [-1.5, 1.5], "y": [-0.5, 2.5], "spacing": 0.25}}
ROWS = list(drive(280))  # over a lap, so that it comes back to mapped ground


def saved(folder, name):
    (folder / "serial.log").write_bytes(SHAPES[name].text(ROWS).encode())
    (folder / "run.toml").write_text(tomli_w.dumps(AREA | SHAPES[name].tables))
    return folder


def track(folder, name):
    source, poses = open_source(saved(folder, name)), []
    play(source, make_engine([source], "slap").step, lambda pose, _: poses.append(pose))
    return np.array([(pose.time_s, pose.x_m, pose.y_m, pose.heading_rad) for pose in poses])


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    return track(tmp_path_factory.mktemp("pairs"), "pairs")


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "pairs"])
def test_the_same_drive_in_any_shape_and_units_replays_to_the_same_track(name, pairs, tmp_path):
    assert len(pairs) == len(ROWS) and np.ptp(pairs[:, 1]) > 1
    assert track(tmp_path, name) == pytest.approx(pairs, abs=1e-6)


def test_a_channel_keeps_its_unit_in_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(Page, "figure", lambda *_, **__: None)
    assert main(["replay", str(saved(tmp_path, "units after values")), "--out", str(tmp_path / "out")]) == 0
    assert read_field_csv(tmp_path / "out/field.csv", {}).channels == ("Air temp (*C)",)
