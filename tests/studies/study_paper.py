"""The three map errors of the SLAP paper's simulation, over many seeds."""

import sys

import numpy as np

from onboard.sim import paper_study
from tests.studies.findings import Finding, run_study


def errors(options):
    outcomes = [paper_study.study(seed) for seed in range(options.seeds or 20)]
    by_seed = np.array([outcome.errors for outcome in outcomes])
    means = by_seed.mean(axis=0)
    rmse_cells = np.sqrt(np.mean([outcome.position_rmse_cells**2 for outcome in outcomes]))
    return Finding(
        f"The SLAP paper's simulation, with random waypoints, on {len(outcomes)} seeds. Its filter beats noisy"
        f" positions on {np.sum(by_seed[:, 2] < by_seed[:, 1])}, with a position RMSE of {rmse_cells:.1f} cells.",
        ("Case", "The map's mean squared error", "Times that with true positions"),
        [(name, f"{mean:.3g}", f"{mean / means[0]:.2f}") for name, mean in zip(paper_study.CASES, means, strict=True)],
        {"the filter beats noisy positions on average": means[2] < means[1]},
    )


if __name__ == "__main__":
    sys.exit(run_study("paper", __doc__, errors))
