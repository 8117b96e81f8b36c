"""The baseline: one plain numpy EKF over the pose and a reduced-rank field for each channel (Solin and Särkkä, 2020).

usage: python reduced_rank_ekf.py RUN OUT WIDTH DEPTH LENGTH SIGMA NOISE
It is told the site's size and the field's length, sigma and noise. It writes poses.csv, and no map or report.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np

FUNCTIONS, ROBOT = 200, 5  # x, y, heading, turn bias and speed scale


def basis(size_m, length_m, sigma):
    """The lowest frequencies of a box, and each one's variance under a Matérn 5/2 prior."""
    counts = np.stack(np.meshgrid(np.arange(1, 80), np.arange(1, 80)), axis=-1).reshape(-1, 2)
    frequencies = np.pi * counts / size_m
    frequencies = frequencies[np.argsort((frequencies**2).sum(axis=1), kind="stable")[:FUNCTIONS]]
    decay2 = 5 / length_m**2
    return frequencies, sigma**2 * 10 * np.pi * decay2**2.5 * (decay2 + (frequencies**2).sum(axis=1)) ** -3.5


def replay(run, size_m, length_m, sigma, noise):
    config = tomllib.loads((run / "run.toml").read_text())
    start, motion = config["start"], config["motion"]
    commands, samples = (np.loadtxt(run / name, delimiter=",", skiprows=1) for name in ("commands.csv", "samples.csv"))
    margin_m, channels = 2 * length_m, samples.shape[1] - 1
    box_m = size_m + 2 * margin_m
    frequencies, variances = basis(box_m, length_m, sigma)
    mean = np.r_[start["x"], start["y"], start["heading"], np.zeros(2 + channels * FUNCTIONS)]
    sigmas = [start["sigma"]] * 2 + [start["heading_sigma"], motion["turn_bias_sigma"], motion["speed_scale_sigma"]]
    covariance = np.diag(np.r_[np.square(sigmas), np.tile(variances, channels)])
    walk = np.diag(np.square([motion["position_noise"]] * 2 + [motion["heading_noise"], 0, 0]))
    now_s, poses = commands[0, 0], []
    for time_s, *values in samples:
        _, speed_m_s, turn_rad_s = commands[np.searchsorted(commands[:, 0], now_s + 1e-9) - 1]
        step_s, now_s = time_s - now_s, time_s
        turn_rad, rolled_m = (turn_rad_s + mean[3]) * step_s, speed_m_s * step_s
        ahead = np.array([np.cos(mean[2] + turn_rad / 2), np.sin(mean[2] + turn_rad / 2)])
        jacobian, step_m = np.eye(ROBOT), rolled_m * (1 + mean[4]) * ahead
        jacobian[:2, 2], jacobian[:2, 4], jacobian[2, 3] = (-step_m[1], step_m[0]), rolled_m * ahead, step_s
        mean[:3] += *step_m, turn_rad
        covariance[:ROBOT] = jacobian @ covariance[:ROBOT]
        covariance[:, :ROBOT] = covariance[:, :ROBOT] @ jacobian.T
        covariance[:ROBOT, :ROBOT] += walk * step_s

        phases = frequencies * (mean[:2] + margin_m)
        sines, scale = np.sin(phases), 2 / np.sqrt(box_m.prod())
        functions, slopes = scale * sines.prod(axis=1), scale * frequencies * np.cos(phases) * sines[:, ::-1]
        weights = mean[ROBOT:].reshape(channels, FUNCTIONS)
        reader = np.hstack([weights @ slopes, np.zeros((channels, 3)), np.kron(np.eye(channels), functions)])
        cross = covariance @ reader.T
        whiten = np.linalg.inv(np.linalg.cholesky(reader @ cross + noise**2 * np.eye(channels)))
        half = cross @ whiten.T
        mean += half @ whiten @ (values - weights @ functions)
        covariance -= half @ half.T
        poses.append((time_s, *mean[:2]))
    return poses


if __name__ == "__main__":
    run, out, *numbers = sys.argv[1:]
    width_m, depth_m, *field = map(float, numbers)
    Path(out).mkdir(exist_ok=True)
    poses = replay(Path(run), np.array([width_m, depth_m]), *field)
    np.savetxt(Path(out) / "poses.csv", poses, delimiter=",", header="t,x,y", comments="")
