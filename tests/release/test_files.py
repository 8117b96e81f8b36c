"""The release's recordings, result folders, run folder and calibrations are read back whole."""

import json
import re
import shutil

import numpy as np
import pytest
import tifffile
from mcap.reader import make_reader

from tests.release.support import CAPTURE, V1, V2, columns, command, differences, read_toml, records, stored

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


@pytest.mark.parametrize(("release", "most_bytes"), [(V1, 1e6), (V2, 1.5e6)], ids=["v1", "v2"])
def test_the_fixtures_are_small_and_name_no_machine(release, most_bytes):
    contents = {path: path.read_bytes() for path in release.rglob("*") if path.is_file()}
    assert sum(map(len, contents.values())) < most_bytes
    assert [path for path, data in contents.items() if re.search(rb"/(tmp|home|root|work)/", data)] == []


@pytest.mark.parametrize(
    "source", ["v1/capture", "v1/robots/calibrated/state", "v1/result", "v2/capture", "v2/replayed", "v2/refined"]
)
def test_poses_and_map_are_read_back_exactly(source, tmp_path):
    source = V1.parent / source
    out, released = exported(source, tmp_path, "csv", "tum"), CAPTURE if source.name == "state" else source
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


@pytest.mark.parametrize("release", [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize("name", ["visual.toml", "visual.npz"])
def test_the_visual_map_locates_frames_where_it_did(name, release, tmp_path, capsys):
    then = columns(release / "calibration/located.csv")
    assert command("locate", *(release / path for path in then["image"]), "--map", release / "calibration" / name) == 0
    (tmp_path / "located.csv").write_text(capsys.readouterr().out)
    now = columns(tmp_path / "located.csv")
    assert now["familiar"] == then["familiar"]
    for column in ("x", "y", "sigma"):
        assert now[column] == pytest.approx(then[column], abs=0.02)  # JPEG decoders differ in their last bits


@pytest.mark.parametrize("source", ["capture", "robots/unbounded/state"])
def test_gyro_compass_and_motor_commands_are_read_back_exactly(source, tmp_path):
    out, inputs = exported(V2 / source, tmp_path, "run"), {}
    for kind, *fields in records(V2 / source, "inputs"):
        inputs.setdefault(kind, []).append(fields)
    assert inputs.keys() == {"session", "start", "pwm", "gyro", "compass", "sample"}

    def measured(*headers):
        tables = [rows(out, name, "t", *headers) for name in ("commands.csv", "samples.csv")]
        return [row for table in tables for row in table if None not in row]

    assert measured("pwm_left", "pwm_right") == [each[:3] for each in inputs["pwm"]]
    assert measured("gyro") == inputs["gyro"] and measured("compass") == inputs["compass"]
    assert measured("temp", "bx", "by") == [[time_s, *values.values()] for time_s, values in inputs["sample"] if values]
    config, ((_, recorded),) = read_toml(out / "run/run.toml"), inputs["session"]
    assert differences({name: recorded[name] for name in ("area", "motors", "vectors")}, config) == []


def test_a_recording_with_gyro_compass_and_motor_commands_replays_along_its_track(tmp_path):
    assert command("replay", shutil.copytree(V2 / "capture", tmp_path / "in"), "--out", tmp_path / "out") == 0
    then, now = columns(V2 / "replayed/poses.csv"), columns(tmp_path / "out/poses.csv")
    assert now["t"] == then["t"]
    for name in ("reckoned_x", "reckoned_y"):
        assert now[name] == pytest.approx(then[name], abs=0.01)
    summary, earlier = stored("summary.json", tmp_path / "out"), stored("replayed/summary.json", V2)
    assert earlier.keys() <= summary.keys() and earlier["sensors"].keys() <= summary["sensors"].keys()
    assert summary["origin"] == earlier["origin"]


@pytest.mark.parametrize("name", ["capture", "replayed", "surveyed"])
def test_a_result_folders_map_keeps_its_place_on_the_earth(name, tmp_path):
    out, released = exported(V2 / name, tmp_path, "csv", "tif"), sorted((V2 / name).glob("*.tif"))
    cells = {title: cells for title, cells in columns(V2 / name / "field.csv").items() if title not in ("lon", "lat")}
    assert released and differences(cells, columns(out / "field.csv")) == []
    for path in released:
        np.testing.assert_allclose(mapped_pixels(out / path.name), mapped_pixels(path), rtol=1e-6, atol=1e-6)


def mapped_pixels(path):
    """Rows of east, north, mean and standard deviation, since the blank margin of a GeoTIFF may differ."""
    with tifffile.TiffFile(path) as file:
        bands, tags = file.asarray(), file.geotiff_metadata
    row, column = np.nonzero(np.isfinite(bands[0]))
    (east, north), (width, height) = tags["ModelTiepoint"][3:5], tags["ModelPixelScale"][:2]
    return np.column_stack([east + width * column, north - height * row, *bands[:, row, column]])
