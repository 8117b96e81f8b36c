"""The choice of groups of terms, against marginal likelihoods of the data themselves."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from onboard.localisation.calibration.selection import select
from tests.onboard.localisation.oracle import kalman

pytestmark = pytest.mark.parametrize("seed", range(8))

GROUPS = np.split(np.arange(12), [1, 3, 8, 9, 11])
ROWS = 30


class Problem:
    """data = design @ terms + standard normal noise, where about half of the groups are there."""

    def __init__(self, seed, orthogonal=False):
        rng = np.random.default_rng(seed)
        design = 0.6 * rng.normal(size=(ROWS, 12)) + 0.4 * rng.normal(size=(ROWS, 1))
        self.design = np.linalg.qr(design)[0] * rng.uniform(0.5, 5.0, 12) if orthogonal else design
        terms = np.concatenate([rng.normal(size=len(group)) * rng.integers(2) for group in GROUPS]) * (seed > 0)
        self.data, self.prior_nats = self.design @ terms + rng.normal(size=ROWS), rng.uniform(-3, 0, len(GROUPS))
        self.found = select(self.design.T @ self.design, self.design.T @ self.data, GROUPS, self.prior_nats)

    def prior(self, chosen):
        return np.diag([float(number in chosen) for number, group in enumerate(GROUPS) for _ in group])

    def nats(self, chosen):
        covariance = self.design @ self.prior(chosen) @ self.design.T + np.eye(ROWS)
        return stats.multivariate_normal(cov=covariance).logpdf(self.data) + self.prior_nats[list(chosen)].sum()

    def posterior(self, chosen):
        return kalman(np.zeros(12), self.prior(chosen), self.design, self.data, np.eye(ROWS))


def test_each_group_taken_is_the_one_that_most_raises_the_posterior(seed):
    problem, chosen = Problem(seed), []
    while True:
        options = [chosen, *([*chosen, number] for number in range(len(GROUPS)) if number not in chosen)]
        if (best := max(options, key=problem.nats)) is chosen:
            break
        chosen = best
    assert problem.found.chosen == chosen


def test_groups_that_do_not_overlap_give_the_best_of_all_subsets(seed):
    problem, numbers = Problem(seed, orthogonal=True), range(len(GROUPS))
    subsets = [each for size in range(len(GROUPS) + 1) for each in itertools.combinations(numbers, size)]
    assert tuple(sorted(problem.found.chosen)) == max(subsets, key=problem.nats)


def test_the_posterior_is_exact_for_those_chosen_and_allows_for_each_of_the_others(seed):
    problem = Problem(seed)
    chosen = problem.found.chosen
    mean, covariance = problem.posterior(chosen)
    for number in set(range(len(GROUPS))) - set(chosen):
        (with_mean, with_covariance), group = problem.posterior([*chosen, number]), GROUPS[number]
        chance = special.expit(problem.nats([*chosen, number]) - problem.nats(chosen))
        covariance[group, group] = chance * (with_mean**2 + with_covariance.diagonal())[group]
    np.testing.assert_allclose(problem.found.mean, mean, atol=1e-9)
    np.testing.assert_allclose(problem.found.covariance, covariance, atol=1e-9)
