"""A track is scored, and the truth is drawn, only at the times when the truth is known."""

import json
from contextlib import closing

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.model.estimates import Estimate, PoseState
from hostlink.report import run_figures, scoring
from hostlink.report.track import Track

TURN_RATE_RAD_S = 2 * np.pi / 40


def circle(times_s):
    """A lap of 2 m radius in 40 s."""
    angles_rad = TURN_RATE_RAD_S * np.asarray(times_s, float)
    return {"t": np.asarray(times_s, float), "x": 2 * np.sin(angles_rad), "y": 2 - 2 * np.cos(angles_rad)}


def track_of(*runs):
    track = Track()
    for number, run in enumerate(runs, 1):
        for time_s, x_m, y_m in zip(run["t"], run["x"], run["y"], strict=True):
            pose = time_s, x_m, y_m, 0.0, 0.04, 0.0, 0.01, 0.01
            track.add(Estimate(*pose, PoseState.DEAD_RECKONING, True, x_m, y_m), number)
    return closing(track)


def test_perfect_odometry_scores_nothing_against_five_marks(tmp_path):
    (tmp_path / "commands.csv").write_text(f"t,v,omega\n0,{2 * TURN_RATE_RAD_S},{TURN_RATE_RAD_S}\n40,0,0\n")
    (tmp_path / "samples.csv").write_text("t,temp\n" + "".join(f"{n / 2},{np.sin(n / 6):.2f}\n" for n in range(81)))
    marks = np.column_stack(list(circle(range(0, 41, 10)).values()))
    np.savetxt(tmp_path / "truth.csv", marks, delimiter=",", header="t,x,y", comments="")
    assert main(["replay", str(tmp_path), "--estimator", "odometry", "--out", str(tmp_path / "out")]) == 0
    errors = json.loads((tmp_path / "out/summary.json").read_text())["errors"]
    assert errors["poses"] == 5 and errors["max_m"] < 0.01 and errors["dead_reckoning_rmse_m"] < 1e-6


def test_every_row_within_a_long_track_is_scored_once():
    rng = np.random.default_rng(0)
    poses = circle(np.arange(20_000) / 10)
    truth = circle(np.sort([*poses["t"], *rng.uniform(-100, 2100, 5000)]))
    truth["x"] += rng.normal(0, 0.2, len(truth["t"]))
    with track_of(poses) as track:
        errors = scoring.errors(track, [truth])
    within = (truth["t"] >= 0) & (truth["t"] <= poses["t"][-1])
    dx, dy = ((np.interp(truth["t"], poses["t"], poses[axis]) - truth[axis])[within] for axis in "xy")
    assert errors["poses"] == within.sum() and errors["rmse_m"] == pytest.approx(np.sqrt(np.mean(dx**2 + dy**2)))
    assert errors["nees"] == pytest.approx(np.mean(dx**2 / 0.04 + dy**2 / 0.01))


def test_poses_far_apart_are_not_joined_by_a_line_that_the_robot_never_drove():
    with track_of(circle(range(0, 41, 10))) as track:
        errors = scoring.errors(track, [circle(np.arange(0.003, 40, 0.01))])
    assert errors["poses"] == 4 and errors["max_m"] < 0.002


def test_a_row_between_two_runs_or_outside_them_is_not_scored():
    with track_of(circle(range(10)), circle(range(11, 20))) as track:
        assert scoring.errors(track, [circle([-1, 9, 10, 11, 25])])["poses"] == 2
        assert scoring.errors(track, [circle([-1, 10, 25])]) is None


def test_a_mark_of_the_drive_s_end_just_after_the_last_pose_is_scored():
    with track_of(circle(np.arange(200) / 10)) as track:
        errors = scoring.errors(track, [{"t": [0, 20], "x": [0, 0], "y": [0, 5]}])
    assert errors["poses"] == 2 and errors["max_m"] == pytest.approx(1, abs=0.01)


def test_marks_are_drawn_as_dots_with_the_error_at_each():
    truth = circle([0, 10, 20, 20.5, 21, 40])
    truth["x"] += 0.3
    with track_of(circle(np.arange(81) / 2)) as track:
        poses, matches = track.thinned(100), scoring.thinned_matches(track, [truth], 100)
    charts = run_figures.track_chart(poses, None, matches), run_figures.uncertainty_chart(poses, matches)
    (_, true_dots), (error, _) = (
        [each for each in chart.series if each.label == label]
        for chart, label in zip(charts, ("truth", "error"), strict=True)
    )
    gap = np.nan
    assert error.x == pytest.approx([0, gap, 10, gap, 20, 20.5, 21, gap, 40], nan_ok=True)
    assert np.nanmax(np.abs(error.y - 0.3)) < 1e-9
    assert true_dots.x[::2] == pytest.approx(truth["x"][[0, 1, 5]]) and np.isnan(true_dots.x[1::2]).all()
