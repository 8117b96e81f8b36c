"""No command replaces or deletes its input, or a file that is not an earlier result's own."""

import json
import os
import shutil
import time

import numpy as np
import pytest

from fieldslap import InputError, Mapper
from fieldslap.cli import main
from hostlink.formats.results.outputs import LIST_NAME
from tests.simulated_runs import write_run_folder
from tests.support import ROOT

RELEASED = ROOT / "tests/release/fixtures/v1"
MAP = "map lake.csv --value depth --out out"
REGRESS = "regress lake.csv --value depth --method simple-laplace --out out"
FUSE = "fuse lake.csv --value depth --out out"
REPLAY = "replay run --out out"
CALIBRATE = "calibrate ceiling marks.csv --out out/ceiling.toml"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line among small inputs, with no pictures drawn. Returns its refusal, or "" for success."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hostlink.report.plots.png", lambda *_: b"")
    places = [(x, y) for x in range(5) for y in range(4)]
    rows = "".join(f"{11 + x * 1e-4},{48 + y * 1e-4},0.5,{3 + np.sin(x / 2) + y / 4}\n" for x, y in places)
    (tmp_path / "lake.csv").write_text("lon,lat,sigma,depth\n" + rows)
    rows = "".join(f"{100 * x + 20},{100 * y + 30 + x * y % 3 / 10},{x},{y}\n" for x, y in places)
    (tmp_path / "marks.csv").write_text("u,v,x,y\n" + rows)
    write_run_folder(tmp_path / "run", duration_s=4)
    shutil.copytree(RELEASED / "capture", tmp_path / "day1")
    (tmp_path / "out").mkdir()

    def command(line):
        code, error = main(line.split()), capsys.readouterr().err
        assert code in (0, 2), error
        return error.splitlines()[-1] if code else ""

    return command


def held(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_map_into_its_own_folder_keeps_its_input_and_the_user_s_files(run, tmp_path):
    (tmp_path / "lake.csv").rename(tmp_path / "positions.csv")
    for name in ("poses.csv", "candidates.csv", "trajectory.tum", "map.fsmap"):
        (tmp_path / name).write_text("mine")
    before = held(tmp_path)
    for _ in range(2):
        assert not run("map positions.csv --value depth --out .")
        assert held(tmp_path).items() > before.items()


@pytest.mark.parametrize(
    ("line", "name", "work"),
    [
        (MAP, "field.tif", "calibration.survey.map.preparation.Kriging"),
        (MAP, "summary.json", "calibration.survey.map.preparation.Kriging"),
        (REGRESS, "positions.csv", "calibration.survey.regress.regressor.UncertainPositionRegressor.fit"),
        (FUSE, "candidates.csv", "calibration.survey.fuse.kriged.suits"),
        ("fuse day1 --out out", "field.csv", "calibration.survey.fuse.capture_job.read_capture"),
        (REPLAY, "poses.csv", "onboard.replay.command.make_engine"),
        ("refine run --out out", "map.fsmap", "calibration.refine.job.make_engine"),
        ("export day1 --out out", "poses.csv", "hostlink.export.foxglove.Writer"),
        ("calibrate field run --out out/robot.toml", "robot.toml", "calibration.fits.command.fit"),
        (CALIBRATE, "ceiling.html", "calibration.fits.command.fit"),
        ("calibrate visual run --out out/visual.toml", "visual.npz", "calibration.fits.command.fit"),
        ("track run --out out/track.csv", "track.csv", "calibration.fits.ceiling.track.saved_pictures"),
        ("track run --out out/track.csv", "track.png", "calibration.fits.ceiling.track.saved_pictures"),
        ("demo --out out", "truth.csv", "onboard.sim.demo_drive.LiveRig"),
        ("reproduce table-2 --out out", "report.html", "calibration.papers.gp_paper.table_two"),
    ],
)
def test_a_user_s_file_in_the_way_is_refused_before_the_work(run, tmp_path, monkeypatch, line, name, work):
    monkeypatch.setattr(work, lambda *_, **__: pytest.fail("the work began"))
    (tmp_path / "out" / name).write_text("mine")
    assert f"{name}: is in the way" in run(line)
    assert os.listdir(tmp_path / "out") == [name] and held(tmp_path / "out") == {name: b"mine"}


def test_a_plot_replaces_an_earlier_plot_and_no_other_picture(run, tmp_path, monkeypatch):
    shutil.copy(RELEASED / "calibration/visual.npz", tmp_path)
    shutil.copy(RELEASED / "run/frames/00000.jpg", tmp_path / "frame.png")
    shutil.copy(tmp_path / "frame.png", tmp_path / "photo.png")
    locate = "locate frame.png --map visual.npz --plot "
    assert "is an input" in run(locate + "frame.png") and "is in the way" in run(locate + "photo.png")
    assert not run(locate + "plot.png")
    monkeypatch.setattr("hostlink.report.plots.png", lambda *_: b"later")
    assert not run(locate + "plot.png") and (tmp_path / "plot.png").read_bytes() == b"later"


def test_save_map_replaces_a_map_and_no_other_file(tmp_path):
    mapper = Mapper({})
    for _ in range(2):
        mapper.save_map(tmp_path / "site.fsmap")
    (tmp_path / "robot.toml").write_text("mine")
    with pytest.raises(InputError, match="is in the way"):
        mapper.save_map(tmp_path / "robot.toml")
    assert (tmp_path / "robot.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("first", "then"),
    [
        (REPLAY, "replay run --map out --out out"),
        (REPLAY, "refine run --map out/map.fsmap --out alias"),
        (REPLAY, "export out --out alias"),
        (MAP, "map alias/field.csv --value depth --out out"),
        (REGRESS, REGRESS + " --at out/positions.csv"),
        (CALIBRATE, CALIBRATE + " --config alias/ceiling.toml"),
        ("export day1 --format run --out out", "export out/run --format run --out out"),
        (MAP, "replay day1 --out day1"),
        (MAP, "refine day1/recording/.. --out day1"),
        (MAP, "fuse day1 --out day1"),
    ],
)
def test_an_input_is_not_replaced_although_an_earlier_result_made_it(run, tmp_path, first, then):
    (tmp_path / "alias").symlink_to("out")
    assert not run(first)
    before = held(tmp_path)
    refusal = run(then)
    assert ("is an input" in refusal or "its own source" in refusal) and held(tmp_path) == before


def test_an_input_that_the_new_result_has_no_use_for_stays(run, tmp_path):
    assert not run(REPLAY)
    poses = (tmp_path / "out/poses.csv").read_bytes()
    assert not run("map out/poses.csv --value var_x --out out")
    assert (tmp_path / "out/poses.csv").read_bytes() == poses and not (tmp_path / "out/trajectory.tum").exists()


@pytest.mark.parametrize(("line", "name"), [(MAP, "field.csv"), (CALIBRATE, "ceiling.toml")])
def test_an_edited_result_is_not_replaced(run, tmp_path, line, name):
    assert not run(line) and not run(line)
    with (tmp_path / "out" / name).open("a") as file:
        file.write("# checked on site\n")
    before = held(tmp_path)
    assert "has changed since" in run(line) and held(tmp_path) == before


def test_fixes_that_the_user_added_to_an_exported_run_are_not_deleted(run, tmp_path):
    assert not run("export run --format run --out out")
    (tmp_path / "out/run/fixes.csv").write_text("mine")
    assert "fixes.csv: is in the way" in run("export run --format run --out out")
    assert (tmp_path / "out/run/fixes.csv").read_text() == "mine"


def test_exports_in_other_formats_stay_and_a_result_is_not_exported_over(run, tmp_path):
    assert not run("export day1 --format csv --out out") and not run("export day1 --format tum --out out")
    assert held(tmp_path / "out").keys() == {"poses.csv", "field.csv", "trajectory.tum", LIST_NAME}
    assert not run("replay run --out replayed") and "is in the way" in run("export day1 --out replayed")


@pytest.mark.parametrize("line", [MAP, REGRESS, FUSE, "fuse day1 --no-align --out out", REPLAY, CALIBRATE])
def test_a_result_with_no_list_is_recognised_whole(run, tmp_path, line):
    """Earlier releases wrote the same files, but no list."""
    assert not run(line)
    (tmp_path / "out" / LIST_NAME).unlink()
    then = CALIBRATE if line == CALIBRATE else MAP
    (tmp_path / "marks.csv").write_text((tmp_path / "marks.csv").read_text() + "520,30,5,0\n")
    assert not run(then)
    (listed,) = json.loads((tmp_path / "out" / LIST_NAME).read_text())["results"].values()
    assert held(tmp_path / "out").keys() == {*listed, LIST_NAME}


def test_the_first_release_s_results_are_replaced_but_not_its_recording_or_a_file_of_the_user_s(run, tmp_path):
    (tmp_path / "day1/positions.csv").write_text("mine")
    recording = held(tmp_path / "day1/recording")
    assert not run("map lake.csv --value depth --out day1")
    assert held(tmp_path / "day1/recording") == recording and (tmp_path / "day1/positions.csv").read_text() == "mine"
    assert not (tmp_path / "day1/poses.csv").exists()
    shutil.copytree(RELEASED / "result", tmp_path / "out", dirs_exist_ok=True)
    assert not run(REPLAY)


@pytest.mark.parametrize("change", ["another table", "a row less", "saved later"])
def test_a_changed_file_in_a_result_with_no_list_is_the_user_s(run, tmp_path, change):
    poses = tmp_path / "day1/poses.csv"
    lines = poses.read_text().splitlines(keepends=True)
    poses.write_text("".join({"another table": ["t,x\n", *lines[1:]], "a row less": lines[:-1]}.get(change, lines)))
    os.utime(tmp_path / "day1/summary.json", (time.time() - 3600 * (change == "saved later"),) * 2)
    assert "poses.csv: is in the way" in run("replay run --out day1")


def test_a_calibration_with_no_list_is_replaced_only_by_its_own_kind_and_only_as_it_was_written(run, tmp_path):
    config, released = tmp_path / "out/ceiling.toml", RELEASED / "calibration"
    for text in ((released / "wheels.toml").read_text(), (released / "ceiling.toml").read_text() + "[start]\nx = 1\n"):
        config.write_text(text)
        assert "is in the way" in run(CALIBRATE) and config.read_text() == text
    shutil.copy(released / "ceiling.toml", config)
    assert not run(CALIBRATE)
    (tmp_path / "out" / LIST_NAME).unlink()
    config.write_text(config.read_text().replace("\nsigma = ", "\nsigma = 0.5 # "))
    assert "is in the way" in run(CALIBRATE)
