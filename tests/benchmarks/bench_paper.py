"""The SLAP paper's simulation: its three map errors over 20 seeds, and one step against the sums written out."""

import argparse
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from onboard.field.map import warm_up
from onboard.pose import paper
from onboard.sim import paper_study
from tests.benchmarks.ratios import report, seconds
from tests.field.oracle import WrittenOut

TIMED_STEPS = (20, 30, 40)  # by then the position's spread has settled
SPEED_TARGET = 150


def compare_errors(seeds):
    outcomes = [paper_study.study(seed) for seed in range(seeds)]
    errors = np.array([outcome.errors for outcome in outcomes])
    for name, case in zip(paper_study.CASES, errors.T, strict=True):
        ratios = case / errors[:, 0]
        print(
            f"{name}: mean squared error {1e3 * case.mean():.2f}e-3, {case.mean() / errors[:, 0].mean():.2f} times that"
            f" with true positions ({ratios.min():.2f} to {ratios.max():.2f} by seed)"
        )
    position_rmse = np.sqrt(np.mean([outcome.position_rmse_cells**2 for outcome in outcomes]))
    print(f"the filter beats noisy positions on {np.sum(errors[:, 2] < errors[:, 1])} of {seeds} seeds;", end=" ")
    print(f"its position RMSE is {position_rmse:.1f} cells")
    return errors[:, 2].mean() < errors[:, 1].mean()


def compare_speed():
    """At each timed step the written-out sums start from the filter's own beliefs, and must end where it does."""
    trial, field = paper_study.draw(0), paper_study.new_map()
    sums, points = WrittenOut(paper_study.LATTICE, paper_study.HYPOTHESES), paper_study.LATTICE.points()
    belief, fast_s, slow_s, counts = [trial.starts[0], np.zeros((2, 2))], [], [], []

    def step(prior, reading):
        belief[:] = paper.correct(*prior, [(field, reading)])

    for number in range(max(TIMED_STEPS) + 1):
        prior = paper_study.position_prior(*belief, trial.controls[number, 0], trial.fixes[number, 0])
        reading = trial.readings[number, 0]
        if number not in TIMED_STEPS:
            step(prior, reading)
            continue
        copy_beliefs(field, sums)
        candidates, priors = paper.support(paper_study.LATTICE, *prior)
        counts.append(len(priors))
        fast_s.append(seconds(step, prior, reading))
        slow_s.append(seconds(sums.update, candidates, priors, reading))
        np.testing.assert_allclose(np.array(field.predict(points))[..., 0], sums.predict(points), rtol=0, atol=1e-9)
    name = f"written-out sums / a step, {min(counts)} to {max(counts)} candidates"
    return report(name, slow_s, fast_s, at_least=SPEED_TARGET)


def copy_beliefs(field, sums):
    snapshot = field.snapshot()
    upper, unit = np.triu(snapshot.state["covariance"]), snapshot.units.unit
    sums.covariances[:] = unit**2 * (upper + np.triu(upper, 1).transpose(0, 2, 1))
    sums.means[:], sums.weights = unit * snapshot.state["mean"][:, 0], snapshot.units.weights[:, 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="0 measures only the speed")
    seeds = parser.parse_args().seeds
    warm_up(trend=False)
    return not all([compare_speed(), not seeds or compare_errors(seeds)])


if __name__ == "__main__":
    sys.exit(main())
