"""The allowance for states that may be exactly nil, against averaging two models by their evidence."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from onboard.localisation.state.blocks import shift_for_nil
from tests.onboard.localisation.oracle import kalman, random_covariance


@pytest.mark.parametrize("states", [[4], [4, 5], [4, 5, 6, 7]])
@pytest.mark.parametrize("size", [0.0, 0.5, 2.0, 100.0])
def test_the_shifted_mean_is_the_average_of_the_models_with_and_without_the_states(states, size):
    rng, count = np.random.default_rng(len(states)), 4 + len(states)
    sigmas, others = rng.uniform(0.2, 0.6, len(states)), random_covariance(rng, 4)
    start = np.r_[rng.normal(size=4), 0 * sigmas]
    jacobian, noise = rng.normal(size=(12, count)), 0.3 * np.eye(12)
    innovation = size * jacobian[:, states] @ sigmas + rng.normal(0, 0.5, 12)
    priors = [block_diag(others, np.diag(each**2)) for each in (sigmas, 0 * sigmas)]
    (mean, covariance), (nil_mean, _) = (kalman(start, prior, jacobian, innovation, noise) for prior in priors)
    logs = [stats.multivariate_normal(cov=jacobian @ each @ jacobian.T + noise).logpdf(innovation) for each in priors]
    expected = np.exp(logs - np.logaddexp(*logs)) @ [mean, nil_mean]
    found = mean + shift_for_nil(mean[states], sigmas, covariance[:, states], states)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("states", [[], [1]], ids=["none", "known exactly"])
def test_states_that_cannot_be_judged_shift_nothing(states):
    ones = np.ones(len(states))
    assert shift_for_nil(ones, ones, np.diag([1.0, 0.0])[:, states], states).tolist() == [0.0, 0.0]
