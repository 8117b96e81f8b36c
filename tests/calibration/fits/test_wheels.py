import dataclasses
from collections import Counter

import numpy as np
import pytest

from hostlink.model.events import Drive, Session, Start
from hostlink.recording.recorder import Recorder
from hostlink.recording.records import encode_event
from hostlink.recording.streams import FOLDER_NAME
from onboard.sim.simulation import Scenario, Simulation
from tests.calibration.fits import known


def by_hand(folder, speed_m_s, turn_rad_s, late_s=0.0):
    """Half a minute of one command, with the path that it gives."""
    folder.mkdir()
    times_s = np.arange(0, 30, 0.1)
    headings_rad = turn_rad_s * times_s
    path = speed_m_s * (np.expm1(1j * headings_rad) / (1j * turn_rad_s) if turn_rad_s else times_s + 0j)
    path += np.random.default_rng(0).normal(0, 0.002, (len(path), 2)) @ [1, 1j]
    known.write_table(folder / "commands.csv", "t,v,omega", [(t, speed_m_s, turn_rad_s) for t in times_s])
    known.write_table(folder / "truth.csv", "t,x,y", np.column_stack([times_s + late_s, path.real, path.imag])[30:-30])
    return folder


def test_says_what_a_drive_cannot_determine_and_what_drive_would(calibrate, tmp_path):
    assert calibrate("wheels", by_hand(tmp_path / "parked", 0, 0)).refuses("never moved from its place; drive a figure")
    assert calibrate("wheels", by_hand(tmp_path / "line", 0.2, 0)).refuses("determine the turn gains; drive a figure")
    assert calibrate("wheels", by_hand(tmp_path / "late", 0.2, 0.3, 1.7e9)).refuses("put both on one clock")
    assert calibrate("wheels", by_hand(tmp_path / "early", 0.2, 0.3, -100)).refuses("put both on one clock")
    assert calibrate("wheels", tmp_path / "line", "--against", "fixes").refuses("no fixes.csv")

    circle = calibrate("wheels", by_hand(tmp_path / "circle", 0.2, 0.4))
    assert circle.says("do not determine the right turn gain, which stays as it was; drive a figure of eight")
    assert circle.says("do not determine the lag, which stays as it was; drive with sharp starts")
    assert circle.tables["motion"]["turn_gains"] == pytest.approx([1, 1], abs=0.02)


def test_swapped_wheels_are_named(calibrate, tmp_path):
    known.drive(tmp_path, odometry="ticks", duration_s=20)
    commands = tmp_path / "commands.csv"
    commands.write_text(commands.read_text().replace("left,right", "right,left"))
    assert calibrate("wheels", tmp_path).refuses("swap the left and right columns")


def test_motors_are_fitted_from_fixes_with_no_guess_at_all(calibrate, tmp_path):
    words, truths = known.motors(tmp_path / "run", seed=2, guess={}, sigma_m=0.03)
    outcome = calibrate(*words)
    assert max(map(abs, known.errors_in_sd(outcome.numbers(), truths).values())) < 3
    names = {"top_speed": "top speed", "track": "track", "deadband": "dead band"}
    printed = {key: outcome.numbers()[name][0] for key, name in names.items()}
    assert outcome.tables["motors"] == pytest.approx(printed | {"full_pwm": 255}, rel=0.02)
    assert printed["track"] == pytest.approx(0.17, rel=0.1)


def test_one_level_of_command_leaves_the_dead_band_as_it_was(calibrate, tmp_path):
    outcome = calibrate(*known.motors(tmp_path / "run", seed=2, levels=(0, 150))[0])
    assert outcome.says("do not determine the dead band") and outcome.tables["motors"]["deadband"] == 0
    assert outcome.tables["motors"]["top_speed"] * 150 / 255 == pytest.approx(0.21, rel=0.03)


def test_a_dead_band_is_never_negative(calibrate, tmp_path):
    outcome = calibrate(*known.motors(tmp_path / "run", seed=2, deadband=-10)[0])
    assert outcome.says("held at 0") and outcome.tables["motors"]["deadband"] == 0


def test_glitches_in_the_known_path_are_ignored(calibrate, tmp_path):
    words, truths = known.commands(tmp_path, seed=3)
    truth = np.loadtxt(tmp_path / "truth.csv", delimiter=",", skiprows=1)[::8]
    truth[10::25, 1:3] += 0.8
    known.write_table(tmp_path / "truth.csv", "t,x,y,heading", truth)
    outcome = calibrate(*words)
    assert outcome.says("ignored as outliers")
    assert max(map(abs, known.errors_in_sd(outcome.numbers(), truths).values())) < 3


def test_finds_the_drive_in_a_recording_that_holds_much_else(calibrate, tmp_path):
    """The robot is on for hours, is put on its mark, drives under a ceiling camera, and is put back."""
    simulation = Simulation(Scenario(motion=known.SLUGGISH, fields=(), duration_s=45, fix_sigma_m=0.01))
    start, began_s = simulation.robot.start, 9000.0
    events = [Session(0.0, {}), Start(0.0, 0, 0, 0), *(Drive(float(t), 0.0, 0.0) for t in range(0, 9000, 10))]
    events += [Start(began_s, start.x, start.y, start.heading)]
    events += [dataclasses.replace(event, time_s=event.time_s + began_s) for event in simulation.events()]
    events += [Start(began_s + 50, 0, 0, 0), Drive(began_s + 51, 0.0, 0.0)]
    recorder = Recorder(tmp_path / "day" / FOLDER_NAME, 1 << 26, 1.0, Counter())
    for event in events:
        recorder.add("inputs", event.time_s, encode_event(event))
    recorder.close()
    outcome = calibrate("wheels", tmp_path / "day")
    assert max(map(abs, known.errors_in_sd(outcome.numbers(), known.GAINS).values())) < 3
    assert not outcome.says("not in the frame of [start]")


def test_real_encoders(calibrate, command, shared_data, tmp_path):
    runs = sorted(shared_data.glob("wheels-*"))
    outcome = calibrate("wheels", *runs, drawn=True)
    before, after, left_out = outcome.row("all")
    assert before == pytest.approx(0.090, abs=0.001)
    assert after <= 0.016 < left_out < 0.03

    # The robot's own dead reckoning, with the config, has the error that was reported.
    truth = np.genfromtxt(runs[0] / "truth.csv", delimiter=",", names=True)[::4]
    run = tmp_path / "run"
    run.mkdir()
    (run / "commands.csv").write_bytes((runs[0] / "commands.csv").read_bytes())
    (run / "run.toml").write_text(
        (runs[0] / "run.toml").read_text() + "\n[area]\nx = [-2, 2]\ny = [-2, 2]\nspacing = 1\n"
    )
    known.write_table(run / "samples.csv", "t,level", np.column_stack([truth["t"], truth["x"]]))
    options = ("--config", tmp_path / "wheels.toml", "--estimator", "odometry", "--out", tmp_path / "out")
    assert command("replay", run, *options).code == 0
    poses = np.genfromtxt(tmp_path / "out" / "poses.csv", delimiter=",", names=True)
    errors_m = np.hypot(poses["x"] - truth["x"], poses["y"] - truth["y"])
    assert np.sqrt(np.mean(errors_m**2)) == pytest.approx(outcome.row(runs[0].name)[1], abs=0.002)


def test_real_commands_against_a_pixel_track(calibrate, shared_data):
    outcome = calibrate("wheels", shared_data / "omnicam", "--against", "track")
    with_no_lag, _, after = outcome.row("omnicam")
    assert with_no_lag == pytest.approx(0.094, abs=0.001)
    assert after <= 0.05
    assert outcome.says("the speed gain was assumed correct")
