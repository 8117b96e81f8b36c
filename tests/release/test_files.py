"""The release's recordings, result folders, run folder and calibrations are read back whole."""

import json
import re
import shutil

import numpy as np
import pytest
from mcap.reader import make_reader

from tests.release.support import CAPTURE, V1, columns, command, differences, read_toml, records, stored

RECORDINGS = {"capture": CAPTURE, "ring": V1 / "robots/calibrated/state"}
CALIBRATIONS = stored("robots/calibrated/expected.json")["configs"][1:]


def exported(source, tmp_path, *formats):
    source = shutil.copytree(source, tmp_path / "source")
    assert command("export", source, "--out", tmp_path / "out", "--format", *formats) == 0
    return tmp_path / "out"


def rows(folder, name, *headers):
    """From every run of an export, in order."""
    tables = [columns(path) for path in sorted(folder.glob(f"run*/{name}"), key=lambda path: path.parent.name)]
    return [list(row) for each in tables if headers[-1] in each for row in zip(*map(each.get, headers), strict=True)]


def test_the_fixtures_are_small_and_name_no_machine():
    contents = {path: path.read_bytes() for path in V1.rglob("*") if path.is_file()}
    assert sum(map(len, contents.values())) < 1e6
    assert [path for path, data in contents.items() if re.search(rb"/(tmp|home|root|work)/", data)] == []


@pytest.mark.parametrize("source", [*RECORDINGS.values(), V1 / "result"], ids=[*RECORDINGS, "result"])
def test_poses_and_map_are_read_back_exactly(source, tmp_path):
    out, released = exported(source, tmp_path, "csv", "tum"), source if source.name == "result" else CAPTURE
    for name in ("poses.csv", "field.csv"):
        assert differences(columns(released / name), columns(out / name)) == []
    assert np.array_equal(np.loadtxt(released / "trajectory.tum"), np.loadtxt(out / "trajectory.tum"))


@pytest.mark.parametrize("source", RECORDINGS.values(), ids=RECORDINGS)
def test_a_recordings_inputs_are_read_back_exactly(source, tmp_path):
    out, inputs = exported(source, tmp_path, "run"), {}
    for kind, *fields in records(source, "inputs"):
        inputs.setdefault(kind, []).append(fields)
    assert inputs.keys() == {"session", "start", "carried", "drive", "ticks", "sample", "frame", "fix", "reset-map"}

    assert rows(out, "commands.csv", "t", "v", "heading", "omega") == [[t, v, h, w] for t, v, w, h in inputs["drive"]]
    assert rows(out, "commands.csv", "t", "left", "right") == [each[:3] for each in inputs["ticks"]]
    assert rows(out, "fixes.csv", "t", "x", "y", "sigma") == inputs["fix"]
    readings = [[time_s, values["temp"], values["mag"]] for time_s, values in inputs["sample"] if values]
    assert rows(out, "samples.csv", "t", "temp", "mag") == readings
    images = [[time_s, (out / "run-2" / name).read_bytes()] for time_s, name in rows(out, "frames.csv", "t", "image")]
    assert images == [each[:2] for each in inputs["frame"]]

    config, ((_, recorded),) = read_toml(out / "run-2/run.toml"), inputs["session"]
    tables = ("area", "motion", "wheels", "mirror", "features", "ceiling", "field")
    assert differences({name: recorded[name] for name in tables}, config) == []
    assert [config["start"][key] for key in ("x", "y", "heading", "sigma", "heading_sigma")] == inputs["start"][-1][1:]


def test_the_run_folder_is_read_back_exactly(tmp_path):
    run = exported(V1 / "run", tmp_path, "run") / "run"
    for name in ("commands.csv", "samples.csv", "fixes.csv"):
        assert differences(columns(V1 / "run" / name), columns(run / name)) == []
    assert differences(read_toml(V1 / "run/run.toml"), read_toml(run / "run.toml")) == []
    then, now = (
        [(each / name).read_bytes() for name in columns(each / "frames.csv")["image"]] for each in (V1 / "run", run)
    )
    assert now == then


def test_every_map_of_a_recording_is_read(tmp_path):
    with next(exported(CAPTURE, tmp_path, "mcap").glob("*.mcap")).open("rb") as file:
        times_s = [message.log_time / 1e9 for *_, message in make_reader(file).iter_messages(topics=["/map/temp"])]
    assert times_s == pytest.approx([each[1] for each in records(CAPTURE, "maps") if each[0] == "map"], abs=1e-3)


@pytest.mark.parametrize(
    ("source", "configs", "released"),
    [("capture", [], "capture"), ("run", CALIBRATIONS, "result")],
    ids=["recording", "calibrated run"],
)
def test_a_replay_takes_every_input_and_writes_the_released_columns_and_keys(source, configs, released, tmp_path):
    flags = [word for path in configs for word in ("--config", V1 / path)]
    out = tmp_path / "out"
    assert command("replay", shutil.copytree(V1 / source, tmp_path / source), *flags, "--out", out) == 0
    then, now = columns(V1 / released / "poses.csv"), columns(out / "poses.csv")
    assert then.keys() <= now.keys() and now["t"] == then["t"]
    assert columns(CAPTURE / "field.csv").keys() <= columns(out / "field.csv").keys()
    assert len(np.loadtxt(out / "trajectory.tum")) == len(then["t"]) and (out / "report.html").stat().st_size

    summary, earlier = json.loads((out / "summary.json").read_text()), stored(f"{released}/summary.json")
    assert earlier.keys() - {"link"} <= summary.keys()
    assert earlier.get("errors", {}).keys() <= summary.get("errors", {}).keys()


@pytest.mark.parametrize("name", ["visual.toml", "visual.npz"])
def test_the_visual_map_locates_frames_where_it_did(name, tmp_path, capsys):
    then = columns(V1 / "calibration/located.csv")
    assert command("locate", *(V1 / path for path in then["image"]), "--map", V1 / "calibration" / name) == 0
    (tmp_path / "located.csv").write_text(capsys.readouterr().out)
    now = columns(tmp_path / "located.csv")
    assert now["familiar"] == then["familiar"]
    for column in ("x", "y", "sigma"):
        assert now[column] == pytest.approx(then[column], abs=0.02)  # JPEG decoders differ in their last bits
