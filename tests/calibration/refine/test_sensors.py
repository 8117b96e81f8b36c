"""Refinement with sensors that turn with the robot, and wheels that nobody has measured."""

import dataclasses
import json

import numpy as np
import pytest

from calibration.refine import smoother as smoothing
from calibration.refine.smoother import Smoother
from hostlink.model.events import Drive, Sample
from onboard.localisation.settings import MotionSettings
from onboard.maths.se2 import as_points, best_similarity
from onboard.sim.room import FIELDS, MAGNETOMETER, FieldSpec
from onboard.sim.simulation import HeadingSensor
from tests.calibration.refine.support import Refined, rms, run_first_pass, simulate
from tests.simulated_runs import write_run_folder
from tests.support import fieldslap

BAD_WHEELS = MotionSettings(position_noise=0.003, heading_noise=0.05, speed_scale_sigma=0.01, turn_bias_sigma=0.003)


def mean(drives, figure):
    return np.mean([figure(refined) for refined in drives])


def test_a_magnetometers_hard_iron_and_map_come_out_in_the_rooms_frame():
    drives = [Refined(simulate(seed=seed, fields=MAGNETOMETER, hard_iron=20 - 11j)) for seed in range(6)]
    assert mean(drives, lambda each: abs(each.smoother.samples.hard_irons(each.solution.state)[0] - (20 - 11j))) < 2.0
    assert mean(drives, lambda each: rms(each.errors_m)) < mean(drives, lambda each: rms(each.online_errors_m))
    assert mean(drives, lambda each: each.nees.mean()) < 5
    assert mean(drives, lambda each: rms(each.map_misses()[0])) < 0.3


def test_the_gradient_in_headings_and_hard_irons_matches_finite_differences():
    smoother = Smoother(run_first_pass(simulate(fields=MAGNETOMETER, hard_iron=5j, duration_s=40.0)).drive(), 0.2)
    fit = smoother.learnt(smoother.plain())
    samples = smoother.samples.at(fit.state)
    blocks, count = smoothing.choose_blocks(samples, 0.2), len(samples.values)
    gradient = smoothing.field_derivatives(
        samples, blocks, fit.hyper, smoothing.sparse.identity(3 * count + 2, format="csr")
    )[0]

    def cost(state):
        return smoothing.field_cost(
            dataclasses.replace(samples, values=smoother.samples.at(state).values), blocks, fit.hyper
        )

    node = smoother.chain.node_of(smoother.drive.samples["moment"])[50]
    for variable, slope in ((3 * node + 2, gradient[2 * count + 50]), (smoother.samples.irons[0, 1], gradient[-1])):
        step = 1e-6 * (np.arange(len(fit.state)) == variable)
        assert (cost(fit.state + step) - cost(fit.state - step)) / 2e-6 == pytest.approx(slope, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    "sensor",
    [{"gyro": HeadingSensor(0.04, 0.01), "fix_sigma_m": 0.1}, {"compass": HeadingSensor(3.0, 0.05)}, {"frames": True}],
)
def test_measured_headings_serve_in_hindsight_as_they_do_online(sensor):
    options = {"motion": BAD_WHEELS, "duration_s": 25.0, "fields": FIELDS[:1], **sensor}
    drives = [Refined(simulate(seed=seed, **options)) for seed in range(6)]
    error_m = mean(drives, lambda each: rms(each.errors_m))
    assert error_m < mean(drives, lambda each: rms(each.online_errors_m)) + 0.02
    assert error_m < 0.7 * mean(drives, lambda each: rms(each.poses.online["reckoned_m"] - as_points(each.true_m)))
    assert mean(drives, lambda each: each.nees.mean()) < 6


def test_unmeasured_wheels_keep_their_scale_and_rounding_does_not_flip_the_result():
    simulation = simulate(state_motion=False, duration_s=55.0)

    def rounded(event):
        if isinstance(event, Drive):
            return Drive(event.time_s, event.speed_m_s, round(event.turn_rate_rad_s, 2))
        return Sample(event.time_s, {name: float(f"{value:.4g}") for name, value in event.values.items()})

    exact, coarse = Refined(simulation), Refined(simulation, map(rounded, simulation.events()))
    assert rms(exact.poses.positions_m - coarse.poses.positions_m) < 0.03
    scale = abs(best_similarity(as_points(exact.true_m), exact.poses.positions_m)) * simulation.robot.slip.speed_scale
    assert scale == pytest.approx(1.0, abs=0.025)
    assert rms(exact.errors_m) < rms(exact.online_errors_m)
    assert exact.nees.mean() < 5


def test_it_says_when_the_field_is_set_aside_and_prints_the_wheels_that_were_learnt(tmp_path):
    noise = FieldSpec("hiss", 0.0, 0.001, 1.0, 1.0)
    write_run_folder(
        tmp_path / "run", duration_s=15.0, spacing_m=0.3, fields=[noise], fix_sigma_m=0.05, state_motion=False
    )
    done = fieldslap("refine", tmp_path / "run", "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "the field was set aside" in done.stderr
    assert "\n[motion]\n" in done.stdout
    assert f"\nspeed_scale_sigma = {summary['motion']['speed_scale_sigma']}\n" in done.stdout
