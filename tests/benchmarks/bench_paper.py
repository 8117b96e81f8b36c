"""One step of the SLAP paper's simulation against its sums written out, and the Sensors paper's static step."""

import itertools
import sys
import time

import numpy as np
from scipy.linalg import blas

from calibration.papers.networks import UNCERTAIN
from calibration.papers.sensors_paper import static_network
from onboard.field.gmrf.map import warm_up
from onboard.localisation import paper
from onboard.sim import paper_study
from tests.benchmarks.ratios import report, seconds
from tests.onboard.field.oracle import WrittenOut

ROUNDS, STEPS_A_ROUND = 5, 20  # the last step of each round is timed
SPEED_TARGET = 150


def static_step():
    network, began_s = static_network(9, np.random.default_rng(0), steps=1), time.process_time()
    (fused,) = network.fuse(UNCERTAIN)
    taken_s = time.process_time() - began_s
    print(f"the Sensors paper's static step, 4^9 combinations, 25 hypotheses: {taken_s:.1f} s (target: under 60)")
    return taken_s < 60 and not fused.one_by_one


def compare_speed():
    """At each timed step the written-out sums start from the filter's own beliefs, and must end where it does.

    The beliefs are copied from a twin, so that the timed step follows the one before it, as it does in use.
    """
    trial, points, rows = paper_study.draw(0), paper_study.LATTICE.points(), []
    field, twin = paper_study.new_map(), paper_study.new_map()
    steps, twin_steps = run(trial, field), run(trial, twin)
    sums = WrittenOut(paper_study.LATTICE, paper_study.HYPOTHESES)
    for number in range(ROUNDS):
        for _ in range(STEPS_A_ROUND - (number == 0)):
            next(twin_steps)
        copy_beliefs(twin, sums)
        *_, (step_s, prior, reading) = itertools.islice(steps, STEPS_A_ROUND)
        candidates, priors = paper.support(paper_study.LATTICE, *prior)
        bare_s = seconds(bare_blas, np.ones((len(priors), len(points))), sums.covariances.copy())
        rows.append((len(priors), step_s, bare_s, seconds(sums.update, candidates, priors, reading)))
        np.testing.assert_allclose(np.array(field.predict(points))[..., 0], sums.predict(points), rtol=0, atol=1e-9)
    counts, step_s, bare_s, sums_s = np.transpose(rows)
    report("a step / dsyrk of the same shape", step_s, bare_s)
    name = f"written-out sums / a step, {counts.min():g} to {counts.max():g} candidates"
    return report(name, sums_s, step_s, at_least=SPEED_TARGET)


def run(trial, field):
    """Each step's time, its prior and its reading."""
    belief = trial.starts[0], np.zeros((2, 2))
    for control, fix, reading in zip(trial.controls[:, 0], trial.fixes[:, 0], trial.readings[:, 0], strict=True):
        began_s = time.thread_time()
        prior = paper_study.position_prior(*belief, control, fix)
        belief = paper.correct(*prior, [(field, reading)])
        yield time.thread_time() - began_s, prior, reading


def bare_blas(rows, covariances):
    for covariance in covariances:
        blas.dsyrk(-1.0, rows.T, 1.0, covariance.T, lower=True, overwrite_c=True)


def copy_beliefs(field, sums):
    snapshot = field.snapshot()
    upper, unit = np.triu(snapshot.state["covariance"]), snapshot.units.unit
    sums.covariances[:] = unit**2 * (upper + np.triu(upper, 1).transpose(0, 2, 1))
    sums.means[:], sums.weights = unit * snapshot.state["mean"][:, 0], snapshot.units.weights[:, 0]


def main():
    warm_up(trend=False)
    return not all([compare_speed(), static_step()])


if __name__ == "__main__":
    sys.exit(main())
