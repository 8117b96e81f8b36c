"""Bad input through the real `fieldslap replay`: refused in one line, or skipped and counted."""

import csv
import json
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
from PIL import Image

from onboard.sim.room import FIELDS
from tests.hostlink.support import contents
from tests.simulated_runs import write_run_folder
from tests.support import fieldslap


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    options = {"duration_s": 8, "spacing_m": 0.5, "fix_sigma_m": 0.2, "frame_period_s": 1.0, "fields": FIELDS[:1]}
    write_run_folder(folder, frames=True, **options)
    return folder


@pytest.fixture
def run(clean, tmp_path):
    return shutil.copytree(clean, tmp_path / "run")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def columns(path):
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.transpose(rows), strict=True))


def replay(run, out):
    done = fieldslap("replay", run, "--out", out)
    assert done.returncode == 0, done.stderr
    return done.stderr, json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("commands.csv", "t,v,omega", "t,v,omeg", "missing column omega (is omeg a misspelling?)"),
        ("run.toml", "spacing", "spaceing", "unknown key area.spaceing; did you mean spacing?"),
        ("samples.csv", "\n7.2,", "\n1.2,", "line 41: time runs backwards: t is 1.2 after 7.02"),
        ("run.toml", "position_noise = 0.005", "position_noise = nan", "motion.position_noise: nan is not a number"),
        ("run.toml", "x = 1.5", "x = 15", "start: (15, 1.5) is outside the [area]"),
        ("run.toml", "spacing = 0.5", "spacing = 0.0001", "use a spacing of"),
    ],
    ids=["missing column", "misspelt key", "time backwards", "NaN", "start outside", "lattice too fine"],
)
def test_it_exits_2_with_one_line_and_leaves_the_earlier_result_whole(run, result, tmp_path, name, old, new, cause):
    edit(run / name, old, new)
    out = shutil.copytree(result, tmp_path / "out")
    done = fieldslap("replay", run, "--out", out)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and str(run / name) in line and cause in line
    assert contents(out) == contents(result)


def test_one_bad_row_cell_or_frame_is_skipped_counted_and_named(run, tmp_path):
    edit(run / "commands.csv", "\n0.6,", "\nNaN,")
    lines = (run / "samples.csv").read_text().splitlines()
    (run / "samples.csv").write_text("\n".join([*lines[:5], "0.9,nan", *lines[6:], "8.1"]))
    cut, huge = run / "frames" / "00002.jpg", run / "frames" / "00004.jpg"
    cut.write_bytes(cut.read_bytes()[:3000])
    Image.new("1", (6000, 4000)).save(huge, "PNG")
    (run / "frames" / "00005.jpg").unlink()
    said, summary = replay(run, tmp_path / "out")
    for words in ("commands.csv: line 12: column t: 'NaN'", "samples.csv: line 6: column temp: 'nan'"):
        assert words in said
    for words in (
        "frames.csv: line 4: frames/00002.jpg",
        "20 million pixels",
        "line 7: frames/00005.jpg: No such file",
    ):
        assert words in said
    counts = {"commands.csv: bad row": 1, "samples.csv: bad cell": 1, "samples.csv: cut last line": 1}
    assert summary["dropped"].items() >= (counts | {"bad frames": 2, "frames.csv: unreadable image": 1}).items()
    assert "samples.csv: bad cell" in (tmp_path / "out" / "report.html").read_text()
    poses = columns(tmp_path / "out" / "poses.csv")
    assert len(poses["x"]) == len(lines) - 1 + len(columns(run / "frames.csv")["t"])
    assert summary["errors"]["rmse_m"] < 0.3


def test_a_robot_that_leaves_the_area_keeps_its_pose_and_says_that_it_is_not_mapping(tmp_path):
    (tmp_path / "run.toml").write_text("[area]\nx = [-1, 1]\ny = [-1, 1]\nspacing = 0.5\n")
    lines = (f"ms:{500 * n},v:0.50,omega:0.00,temp:{20 + np.sin(n):.2f}\r\n" for n in range(21))
    (tmp_path / "serial.log").write_text("".join(lines))
    said, summary = replay(tmp_path / "serial.log", tmp_path / "out")
    poses = columns(tmp_path / "out" / "poses.csv")
    assert poses["x"].astype(float) == pytest.approx(0.25 * np.arange(21), abs=0.05)
    assert set(poses["mapping"][:4]) == {"1"} and set(poses["mapping"][7:]) == {"0"}
    assert "not mapping" in said and summary["poses_not_mapping"] >= 14


def test_a_run_saved_by_a_german_spreadsheet_and_notepad_gives_the_clean_run_s_result(run, tmp_path):
    (run / "frames.csv").unlink()
    replay(run, tmp_path / "plain")
    for path in run.glob("*.csv"):
        header, *rows = (line.split(",") for line in path.read_text().splitlines())
        lines = ["Messung Küche;;", "", ";".join(f" {name.upper()} " for name in [*header, "notiz"])]
        for time_s, *cells in rows:
            moment = datetime.fromtimestamp(float(time_s), UTC).isoformat()
            lines += [";".join([moment, *(cell.replace(".", ",") for cell in cells), "gut"]), ";;"]
        path.write_bytes("\r\n".join(lines).encode("utf-16" if path.name == "samples.csv" else "cp1252"))
    (run / "run.toml").write_bytes((run / "run.toml").read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    replay(run, tmp_path / "saved")
    for name in ("poses.csv", "field.csv"):
        plain, saved = (columns(tmp_path / folder / name) for folder in ("plain", "saved"))
        assert list(plain) == list(saved)
        for key in plain.keys() - {"state"}:
            assert saved[key].astype(float) == pytest.approx(plain[key].astype(float), abs=1e-9)
