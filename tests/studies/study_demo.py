"""The demo's drive over many seeds, straight through the estimator, so that its default seed can be judged."""

import sys

import numpy as np

from hostlink.model.events import Session
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.sim.demo import DEFAULT_SECONDS
from onboard.sim.demo_drive import demo_scenario
from onboard.sim.simulation import Simulation
from tests.studies.findings import Finding, run_study

SEEDS = 12


def score(simulation):
    """The RMSE with the map and by dead reckoning, and the mean NEES."""
    tables = simulation.tables() | {"area": {"spacing": simulation.scenario.spacing_m}}
    engine = Engine(load_config([], tables))
    engine.step(Session(0.0, tables))
    poses = [pose for event in simulation.events() if (pose := engine.step(event))]
    true_m = simulation.robot.pose_at([pose.time_s for pose in poses])[:, :2]
    error_m = np.array([(pose.x_m, pose.y_m) for pose in poses]) - true_m
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in poses]) - true_m
    covariances = np.array([[(p.var_x_m2, p.cov_xy_m2), (p.cov_xy_m2, p.var_y_m2)] for p in poses])
    nees = np.einsum("ni,nij,nj->n", error_m, np.linalg.inv(covariances), error_m)
    return *(np.sqrt(np.mean(np.sum(each**2, axis=1))) for each in (error_m, reckoned_m)), nees.mean()


def demo(options):
    seeds = options.seeds or SEEDS
    scores = np.array([score(Simulation(demo_scenario(DEFAULT_SECONDS, seed))) for seed in range(seeds)])
    named = {"The default seed": scores[0], "Median": np.median(scores, axis=0), "Largest": scores.max(axis=0)}
    mapped_m, reckoned_m, _ = scores.T
    return Finding(
        f"The demo's simulated drive on {seeds} seeds. The map helped in {np.sum(mapped_m < reckoned_m)} of them.",
        ("Drive", "RMSE", "Dead reckoning", "NEES"),
        [(name, f"{each[0]:.3f} m", f"{each[1]:.3f} m", f"{each[2]:.1f}") for name, each in named.items()],
        {"the map helps in the median drive": np.median(mapped_m / reckoned_m) < 1},
    )


if __name__ == "__main__":
    sys.exit(run_study("demo", __doc__, demo))
