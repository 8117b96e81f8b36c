"""`fieldslap refine` as a user runs it."""

import json
import shutil

import numpy as np
import pytest

from calibration.refine import first_pass
from fieldslap.cli import main
from hostlink.formats.results.files import MAP_NAME, RESULT_FILES
from hostlink.formats.results.outputs import LIST_NAME
from hostlink.model.events import Session
from hostlink.recording import records
from hostlink.recording.segments import Origin, Record
from hostlink.recording.streams import Stream
from onboard.replay.sources import open_source
from tests.calibration.refine.support import simulate
from tests.simulated_runs import write_simulation


def refine(out, *args):
    assert main(["refine", *map(str, args), "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text()), np.genfromtxt(out / "poses.csv", delimiter=",", names=True)


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    write_simulation(simulate(duration_s=8.0, fix_sigma_m=0.05, fields=simulate().scenario.fields[:1]), folder)
    return folder


def test_two_runs_make_one_whole_result_folder(tmp_path):
    simulations = [simulate(seed=seed, room_seed=3, duration_s=40.0) for seed in (3, 4)]
    for name, simulation in zip(("first", "<b>second"), simulations, strict=True):
        write_simulation(simulation, tmp_path / name)
    out = tmp_path / "out"
    summary, poses = refine(out, tmp_path / "first", tmp_path / "<b>second")
    assert {path.name for path in out.iterdir()} == {*RESULT_FILES, MAP_NAME, LIST_NAME}
    np.testing.assert_allclose(poses["t"], [sample.time_s for each in simulations for sample in each.samples()])
    assert summary["errors"]["rmse_m"] < 0.5 * summary["errors"]["dead_reckoning_rmse_m"]
    assert summary["errors"]["nees"] < 5
    assert (out / "field.csv").read_text().startswith("x,y,temp,temp_sd,mag,mag_sd,light,light_sd")
    for start, simulation in zip(summary["refine"]["starts"], simulations, strict=True):
        assert start["turn_bias"] == pytest.approx(simulation.robot.slip.turn_bias_rad_s, abs=0.005)
    for channel, spec in zip(summary["refine"]["channels"], simulations[0].scenario.fields, strict=True):
        assert channel["channel"] == spec.name and 0.4 < channel["sigma"] / spec.sigma < 2.5
    page = (out / "report.html").read_text()
    assert "The field shaped it" in page and "&lt;b&gt;second" in page and "<b>second" not in page


def test_a_recording_and_its_run_folder_refine_alike_with_or_without_truth(short, tmp_path):
    (tmp_path / "recording").mkdir()
    stream, origin = Stream(tmp_path / "recording", "inputs"), Origin("log", 1)
    for number, event in enumerate(open_source(short).events()):
        if isinstance(event, Session):
            origin = Origin("log", 1, config=records.config_json(event))
        stream.append(origin, records.kind_of(event), Record(number, event.time_s, records.encode_event(event)))
    stream.close()
    (scored, from_folder), (blind, from_recording) = (
        refine(tmp_path / f"out-{path.name}", path) for path in (short, tmp_path / "recording")
    )
    assert "errors" in scored and "errors" not in blind
    for name in ("t", "x", "y", "var_x"):
        np.testing.assert_allclose(from_recording[name], from_folder[name], rtol=1e-6)
    assert scored["states"]["fixes"] == scored["poses"]


def test_config_and_no_fixes_are_obeyed(short, tmp_path):
    (tmp_path / "more.toml").write_text("[area]\nspacing = 0.4\n")
    summary, _ = refine(tmp_path / "out", short, "--no-fixes", "--config", tmp_path / "more.toml")
    assert summary["states"]["fixes"] == 0
    assert len((tmp_path / "out/field.csv").read_text().splitlines()) == 1 + 7 * 7


def test_frames_are_mapped(tmp_path):
    write_simulation(simulate(duration_s=10.0, frames=True, fields=(), spacing_m=0.3), tmp_path / "run")
    summary, poses = refine(tmp_path / "out", tmp_path / "run")
    assert len(poses) == len(list((tmp_path / "run/frames").iterdir()))
    assert len(summary["hypotheses"]) == 4 and summary["errors"]["nees"] < 8


@pytest.mark.parametrize("samples", ["t,temp\n1.0,20.0\n", "t,temp\n1.0,\n2.0,\n"])
def test_a_run_with_hardly_any_readings_still_has_a_result(short, tmp_path, samples):
    run = shutil.copytree(short, tmp_path / "run")
    (run / "samples.csv").write_text(samples)
    summary, poses = refine(tmp_path / "out", run)
    assert summary["poses"] == samples.count("\n") - 1 and np.isfinite(poses["var_x"]).all()
    assert "No channel can tell one place from another" in (tmp_path / "out/report.html").read_text()


def test_bad_input_is_one_line_and_writes_nothing(short, tmp_path, capsys, monkeypatch):
    def complaint(*runs):
        assert main(["refine", *map(str, runs), "--out", str(tmp_path / "out")]) == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err.splitlines()[-1]

    assert "nowhere" in complaint(tmp_path / "nowhere")
    other = shutil.copytree(short, tmp_path / "other")
    (other / "run.toml").write_text((short / "run.toml").read_text().replace("spacing = 0.2", "spacing = 0.3"))
    assert "[area] differs" in complaint(short, other)
    monkeypatch.setattr(first_pass, "MAX_SAMPLES", 5)
    assert "more than the limit of 5 samples" in complaint(short)


def test_a_real_drive_that_curls_away_online_is_straightened(shared_data, tmp_path):
    summary, _ = refine(tmp_path / "out", shared_data / "floor-a3", "--no-fixes")
    assert summary["refine"]["moved_rms_m"] > 1.0
    assert summary["errors"]["rmse_m"] < 0.25 * summary["errors"]["dead_reckoning_rmse_m"]
    assert summary["errors"]["nees"] < 8
