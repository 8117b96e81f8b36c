"""Every export, read back by the tool that it is for."""

import base64
import dataclasses
import json
import select
import shutil
import signal
import socket
import subprocess
import tomllib
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader
from PIL import Image

from fieldslap.cli import main
from hostlink.formats.results.outputs import LIST_NAME
from hostlink.formats.runs.reader import open_run
from hostlink.model.events import Compass, Frame, Gyro, Pwm, Sample, Session, Ticks
from tests.hostlink.support import CONFIG, POSES, START_S, contents, drive, field, inputs, jpeg, pose, started_link
from tests.support import FIELDSLAP, fieldslap, require

ODD_FILE = "img_src_x_onerror_document.title_1_.._2J_frac"
EVERY_POSE = [pose(number) for number in range(POSES)]
FOXGLOVE = json.loads(Path(__file__).with_name("foxglove_schemas.json").read_text())


def export(*words):
    return main(["export", *map(str, words)])


@pytest.fixture(scope="module")
def exported(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("export") / "out"
    done = fieldslap("export", recording, "--out", out)
    assert done.returncode == 0, done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    return out


def test_every_format_is_written_and_names_stay_inside_the_folder(exported):
    stems = [f"{name}-{layer}" for name in ("temp", ODD_FILE) for layer in ("mean", "sd")]
    names = {f"{stem}.{kind}" for stem in stems for kind in ("asc", "prj", "png")}
    names |= {"poses.csv", "field.csv", "trajectory.tum", "foxglove.mcap", "track.png", "run", "run-2"}
    assert {path.name for path in exported.iterdir()} == names | {LIST_NAME}
    assert list(exported.parent.iterdir()) == [exported]
    for path in exported.glob("*.png"):
        with Image.open(path) as picture:
            assert picture.width > 1000 and np.asarray(picture).std() > 10


def test_a_recording_s_tables_are_the_result_folder_s(exported, result):
    for name in ("poses.csv", "field.csv", "trajectory.tum"):
        assert (exported / name).read_text() == (result / name).read_text()


def test_evo_reads_the_trajectory(exported, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    from evo.tools.file_interface import read_tum_trajectory_file

    trajectory = read_tum_trajectory_file(exported / "trajectory.tum")
    assert trajectory.check()[0]
    assert trajectory.timestamps.tolist() == [each.time_s for each in EVERY_POSE]
    np.testing.assert_allclose(trajectory.positions_xyz, [(each.x_m, each.y_m, 0) for each in EVERY_POSE])
    forward = [(np.cos(each.heading_rad), np.sin(each.heading_rad), 0) for each in EVERY_POSE]
    np.testing.assert_allclose([matrix[:3, 0] for matrix in trajectory.poses_se3], forward, atol=1e-12)


def gdal(tool, *words, **options):
    require(shutil.which(tool), "needs gdal-bin")
    return subprocess.run([tool, *map(str, words)], capture_output=True, text=True, check=True, **options).stdout


def test_gdal_finds_each_value_at_its_place_in_metres(exported):
    places = [(x_m, y_m) for y_m in field().y_m for x_m in field().x_m]
    asked = "".join(f"{x_m + 0.24} {y_m - 0.24}\n" for x_m, y_m in places)  # just inside each site's cell

    def values(name):
        return np.array(gdal("gdallocationinfo", "-valonly", "-geoloc", exported / name, input=asked).split(), float)

    assert values("temp-mean.asc").tolist() == [x_m + 10 * y_m for x_m, y_m in places]
    assert values("temp-sd.asc") == pytest.approx(field().sd[0].ravel(), rel=1e-12)
    pressures = values(f"{ODD_FILE}-mean.asc")
    assert pressures[1:] == pytest.approx(field().mean[1].ravel()[1:], abs=1e-8)  # float32 would lose these
    info = json.loads(gdal("gdalinfo", "-json", exported / f"{ODD_FILE}-mean.asc"))
    assert pressures[0] == info["bands"][0]["noDataValue"]
    assert (info["size"], info["geoTransform"]) == ([9, 7], [-1.25, 0.5, 0, 5.25, 0, -0.5])
    assert 'LENGTHUNIT["metre"' in info["coordinateSystem"]["wkt"]


def test_gdal_takes_the_user_s_coordinate_system(result, tmp_path):
    (tmp_path / "utm.prj").write_text(gdal("gdalsrsinfo", "-o", "wkt_esri", "EPSG:32633"), encoding="utf-16")
    assert export(result, "--out", tmp_path / "out", "--format", "asc", "--prj", tmp_path / "utm.prj") == 0
    assert "UTM zone 33N" in gdal("gdalinfo", tmp_path / "out" / "temp-sd.asc")


def checked_topics(path):
    """Each topic's messages, once they have met the file's own schema and Foxglove's schema of that name."""
    topics, validators = defaultdict(list), {}
    with path.open("rb") as file:
        for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            body = json.loads(message.data, parse_constant=pytest.fail)
            if schema.id not in validators:
                theirs = [FOXGLOVE[schema.name]] if schema.name.startswith("foxglove.") else []
                assert all(body.keys() == each["properties"].keys() for each in theirs)
                validators[schema.id] = jsonschema.Draft202012Validator({"allOf": [json.loads(schema.data), *theirs]})
            validators[schema.id].validate(body)
            assert message.log_time == body["timestamp"]["sec"] * 10**9 + body["timestamp"]["nsec"]
            topics[channel.topic].append(body)
    return topics


def test_the_mcap_meets_foxglove_s_schemas_and_holds_the_drive(exported):
    topics = checked_topics(exported / "foxglove.mcap")
    counts = {"/pose": 40, "/tf": 40, "/estimate": 40, "/drive": 40, "/fix": 4, "/camera": 4, "/track": 1}
    counts |= {"/sample/temp": 40, f"/sample/{ODD_FILE}": 40}
    assert {topic: len(topics[topic]) for topic in counts} == counts
    assert topics["/health"] and topics[f"/map/{ODD_FILE}"]
    assert [body["pose"]["position"]["y"] for body in topics["/pose"]] == [each.y_m for each in EVERY_POSE]
    assert topics["/pose"][1]["timestamp"] == {"sec": 100, "nsec": 250_000_000}
    assert base64.b64decode(topics["/camera"][1]["data"]) == jpeg(18)
    first, *_, last = topics["/map/temp"]
    for grid, offset in ((first, 100), (last, 0)):
        data, corner, (mean, _) = base64.b64decode(grid["data"]), grid["pose"]["position"], grid["fields"]
        for row, column in np.ndindex(len(data) // grid["row_stride"], grid["column_count"]):
            x_m = corner["x"] + (column + 0.5) * grid["cell_size"]["x"]
            y_m = corner["y"] + (row + 0.5) * grid["cell_size"]["y"]
            place = row * grid["row_stride"] + column * grid["cell_stride"] + mean["offset"]
            assert np.frombuffer(data, "<f4", 1, place)[0] == x_m + 10 * y_m + offset


def test_poses_of_only_the_promised_columns_and_before_time_zero_export_too(tmp_path):
    (tmp_path / "poses.csv").write_text("t,x,y,heading,var_x,cov_xy,var_y\n-1.5,0,0,0,1,0,1\n2,1,0,0,1,0,1\n")
    assert export(tmp_path, "--out", tmp_path / "out", "--format", "mcap") == 0
    estimates = checked_topics(tmp_path / "out" / "foxglove.mcap")["/estimate"]
    assert [(body["t"], body["timestamp"]["sec"]) for body in estimates] == [(-1.5, 0), (2, 4)]


def test_the_run_folders_give_back_the_recorded_inputs_but_no_password(exported):
    def comparable(event):
        if isinstance(event, Sample):
            return event.time_s, list(event.values.values())
        return dataclasses.replace(event, origin="") if isinstance(event, Frame) else event

    for name, numbers in (("run", range(20)), ("run-2", range(20, POSES))):
        run = open_run(exported / name)
        assert list(map(comparable, run.events())) == [comparable(e) for n in numbers for e in inputs(n)]
        assert run.tables.keys() == {"area", "start"} and run.tables["start"]["y"] == pose(numbers[0]).y_m


def test_ticks_carry_on_over_a_board_s_reset_and_no_earlier_export_mixes_in(exported, tmp_path):
    with closing(started_link(tmp_path / "robot")) as link:
        link.record(Session(0, CONFIG))
        for event in (Ticks(0, 50, 60), Ticks(1, 70, 90), Ticks(2, 0, 0, restarted=True), Ticks(3, 5, 6)):
            link.record(event)
    out = shutil.copytree(exported, tmp_path / "out")
    assert export(tmp_path / "robot", "--out", out, "--format", "run") == 0
    assert list(open_run(out / "run").events()) == [
        Ticks(0, 50, 60),
        Ticks(1, 70, 90),
        Ticks(2, 70, 90),
        Ticks(3, 75, 96),
    ]


def test_motor_commands_a_gyro_a_compass_and_a_late_origin_are_exported(tmp_path):
    config = CONFIG | {"labels": {"compass": "Heading (deg)"}, "gps": {"source": "gpsd"}}
    with closing(started_link(tmp_path / "robot")) as link:
        for event in (
            *(Session(0, config), Pwm(0, 90, -80), Gyro(0, 0.5), Compass(0, 1.5), Sample(0, {"gyro": 7})),
            *(Session(0, config | {"area": config["area"] | {"origin": [11.5, 48.1]}}), Gyro(1, 0.25)),
        ):
            link.record(event)
    assert export(tmp_path / "robot", "--out", tmp_path / "out") == 0
    run = tmp_path / "out/run"
    assert (run / "commands.csv").read_text().split() == ["t,pwm_left,pwm_right", "0,90,-80"]
    assert (run / "samples.csv").read_text().split() == ["t,gyro,gyro_role,compass", "0,7,0.5,1.5", "1,,0.25,"]
    tables = tomllib.loads((run / "run.toml").read_text())
    roles = {"pwm_left": "pwm_left", "pwm_right": "pwm_right", "gyro": "gyro_role (rad/s)", "compass": "compass"}
    assert (tables["labels"], tables["area"]["origin"]) == (roles, [11.5, 48.1]) and "gps" not in tables
    assert not (tmp_path / "out/run-2").exists()
    with (tmp_path / "out/foxglove.mcap").open("rb") as file:
        last = {channel.topic: json.loads(message.data) for _, channel, message in make_reader(file).iter_messages()}
    assert (last["/pwm"]["right"], last["/gyro"]["omega"], last["/compass"]["bearing"]) == (-80, 0.25, 1.5)


def test_a_camera_that_locks_its_exposure_does_not_split_the_run(tmp_path):
    locked = CONFIG | {"camera": {"source": "picamera2", "exposure": 0.01}}
    with closing(started_link(tmp_path / "robot")) as link:
        for event in (Session(0, CONFIG), Ticks(0, 0, 0), Ticks(1, 5, 5), Session(1, locked), Ticks(2, 9, 9)):
            link.record(event)
    assert export(tmp_path / "robot", "--out", tmp_path / "out", "--format", "run") == 0
    assert len(list(open_run(tmp_path / "out/run").events())) == 3 and not (tmp_path / "out/run-2").exists()


def test_a_capture_of_several_robots_gets_a_folder_each(recording, tmp_path):
    for name in ("a", "b"):
        shutil.copytree(recording, tmp_path / "capture" / name)
    assert export(tmp_path / "capture", "--out", tmp_path / "out", "--format", "tum") == 0
    assert set(map(str, contents(tmp_path / "out"))) == {LIST_NAME, "a", "a/trajectory.tum", "b", "b/trajectory.tum"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("{result} --out {out} --format csv run", "it holds no raw inputs to export as run"),
        ("{out} --out {out}", "the export would overwrite its own source"),
        ("{result}/poses.csv --out {out}", "give its folder instead"),
        ("{result}/gone --out {out}", "no such file or folder"),
        ("{result} --out {out}/poses.csv", "cannot be the output folder: it is a file"),
        ("{result} --out {out} --prj {result}/poses.csv", "not a coordinate system"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_the_earlier_export(result, exported, capsys, words, cause):
    before = contents(exported)
    assert export(*(word.format(result=result, out=exported) for word in words.split())) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and contents(exported) == before


@pytest.fixture
def plotjuggler():
    """A socket in PlotJuggler's place, and its address."""
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(120)
        yield server, f"127.0.0.1:{server.getsockname()[1]}"


def plotted(server):
    """A datagram as PlotJuggler names its series. It must be one map of numbers under text keys, with a time."""

    def series(prefix, tree):
        for key, value in tree.items():
            assert isinstance(key, str) and isinstance(value, dict | int | float)
            yield from series(f"{prefix}{key}/", value) if isinstance(value, dict) else [(prefix + key, value)]

    found = dict(series("", msgpack.unpackb(server.recv(1 << 16))))
    assert found["t"] >= START_S
    return found


def test_the_relay_plays_a_recording(recording, plotjuggler):
    server, address = plotjuggler
    assert export(recording, "--plotjuggler", address, "--speed", 1000) == 0
    got = [plotted(server) for _ in range(POSES)]
    assert [(each["t"], each["pose/x"]) for each in got] == [(each.time_s, each.x_m) for each in EVERY_POSE]
    assert [each["pose/state"] for each in got[::10]] == [0, 1, 2, 3]


def test_the_relay_follows_a_live_robot_until_ctrl_c(tmp_path, plotjuggler):
    server, address = plotjuggler
    with closing(started_link(tmp_path)) as link:
        drive(link, range(1))
        command = [*FIELDSLAP, "export", link.endpoint, "--plotjuggler", address]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as relay:
            try:
                number, seen = 0, {}
                while not {"pose/x", "field/temp/length", "health/devices/board/ok"} <= seen.keys():
                    assert relay.poll() is None
                    link.publish_pose(pose(number := number + 1))
                    while select.select([server], [], [], 0.2)[0]:
                        seen |= plotted(server)
                relay.send_signal(signal.SIGINT)
                assert relay.stdout.read().startswith("sent ") and relay.wait() == 0
            finally:
                relay.kill()
    assert seen["field/temp/length"] == pytest.approx(1.5)
    assert seen["pose/x"] in [pose(each).x_m for each in range(number + 1)]
