"""The verdict needs no truth, and a good sensor or a current does not spoil the track."""

import dataclasses
import json

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.model.estimates import Grade
from hostlink.model.events import Fix, Sample
from onboard.localisation.settings import MotionSettings
from onboard.sim.simulation import HeadingSensor
from tests.calibration.refine.support import Refined
from tests.onboard.flaws import simulate
from tests.onboard.support import CHI2_95, Outcome
from tests.simulated_runs import write_simulation


@pytest.mark.parametrize("verb", ["replay", "refine"])
def test_a_sound_drive_is_good_and_one_with_wild_fixes_is_not_though_both_exit_0(verb, tmp_path, capsys):
    write_simulation(simulate(0, duration_s=40.0, fix_sigma_m=0.05), run := tmp_path / "run")
    assert main([verb, str(run), "--out", str(tmp_path / "sound")]) == 0
    assert "verdict: good" in capsys.readouterr().out
    fixes = np.loadtxt(run / "fixes.csv", delimiter=",", skiprows=1)
    fixes[1:, 1:3] += np.random.default_rng(0).normal(0, 1.5, fixes[1:, 1:3].shape)
    np.savetxt(run / "fixes.csv", fixes, delimiter=",", header="t,x,y,sigma", comments="")
    assert main([verb, str(run), "--out", str(tmp_path / "wild")]) == 0
    summary = json.loads((tmp_path / "wild/summary.json").read_text())
    assert summary["verdict"] != "good"
    assert any("fixes disagree" in reason for reason in summary["reasons"])


def test_odometry_that_is_far_worse_than_stated_is_doubted():
    stated, motion = {"motion": simulate(0).tables()["motion"] | {"learn": False}}, MotionSettings(heading_noise=0.08)
    outcomes = [Outcome(simulate(seed, motion=motion, duration_s=100.0), tables=stated) for seed in range(6)]
    assert np.median([each.nees.mean() for each in outcomes]) > 20
    assert Grade.GOOD not in [each.engine.verdict().grade for each in outcomes]


def test_odometry_that_is_as_stated_is_borne_out():
    motion = MotionSettings(position_noise=0.005, heading_noise=0.01)
    outcomes = [Outcome(simulate(seed, motion=motion, duration_s=100.0)) for seed in range(4)]
    assert not any(each.engine.localiser.bank.learning for each in outcomes)
    assert {each.engine.verdict().grade for each in outcomes} == {Grade.GOOD}


def test_a_good_gyro_does_not_hide_the_odometrys_steady_turn():
    """On a steady circle the two biases look alike until the loop closes."""
    circle = 2.5 + 2.2 * np.column_stack(
        [np.cos(turns := np.linspace(0, 2 * np.pi, 40, endpoint=False)), np.sin(turns)]
    )
    motion = MotionSettings(position_noise=0.002, heading_noise=0.001, turn_bias_sigma=0.005)
    scenario = {"route": circle, "size_m": (5.0, 5.0), "motion": motion, "state_motion": False, "duration_s": 75.0}
    aided, plain = (
        [Outcome(simulate(seed, gyro=gyro, **scenario)) for seed in range(4)]
        for gyro in (HeadingSensor(0.0, 0.005), None)
    )
    assert np.mean([each.rmse_m() for each in aided]) < 1.1 * np.mean([each.rmse_m() for each in plain])
    assert np.mean([each.nees < CHI2_95 for each in aided]) > 0.85


@pytest.mark.parametrize("estimate", [Outcome, Refined])
def test_a_current_that_varies_with_place_is_learnt(estimate):
    """The fixes are of a boat that the water carries, and the odometry is of its way through the water."""
    squares, inside = [], []
    for seed in range(3):
        simulation = simulate(
            seed, size_m=(60.0, 40.0), spacing_m=1.0, route="eight", speed_m_s=1.5, fix_sigma_m=1.0, state_motion=False
        )
        times_s = np.arange(0.0, 151.0, 0.1)
        carried_m = 0.1 * np.cumsum(0.1 + 0.008 * simulation.robot.pose_at(times_s)[:, 1])
        events = [
            dataclasses.replace(event, x_m=event.x_m + float(np.interp(event.time_s, times_s, carried_m)))
            if isinstance(event, Fix)
            else Sample(event.time_s, {})
            if isinstance(event, Sample)
            else event
            for event in simulation.events()
        ]
        result = estimate(simulation, events)
        poses = result.poses if estimate is Outcome else list(result.poses.of_run(0))
        misses_m = np.array([(pose.x_m, pose.y_m) for pose in poses]) - result.true_m
        misses_m[:, 0] -= np.interp(result.times_s, times_s, carried_m)
        covariances_m2 = np.array([[(p.var_x_m2, p.cov_xy_m2), (p.cov_xy_m2, p.var_y_m2)] for p in poses])
        inside.append(np.einsum("ni,nij,nj->n", misses_m, np.linalg.inv(covariances_m2), misses_m) < CHI2_95)
        squares.append((misses_m**2).sum(axis=1))
    assert np.mean(inside) > 0.85
    assert np.sqrt(np.mean(squares)) < 1.0  # the fixes alone are off by 1.41 m
