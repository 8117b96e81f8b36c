"""The closed forms against the general Bessel formula, and their derivatives against finite differences."""

import math

import numba
import numpy as np
import pytest
from scipy.special import gamma, kv

from onboard.maths import matern

DISTANCES = np.geomspace(0.01, 6.0, 40)
STEP = 1e-6


def oracle(distances, smoothness, length=1.0):
    """Rasmussen and Williams, eqs. 4.9 and 4.14."""
    if math.isinf(smoothness):
        return np.exp(-(distances**2) / (2 * length**2))
    radii = np.sqrt(2 * smoothness) * distances / length
    return 2 ** (1 - smoothness) / gamma(smoothness) * radii**smoothness * kv(smoothness, radii)


def oracle_slope(smoothness, length=1.0):
    change = oracle(DISTANCES + STEP, smoothness, length) - oracle(DISTANCES - STEP, smoothness, length)
    return -change / (2 * STEP) / DISTANCES


@pytest.mark.parametrize("smoothness", [1, 1.5, 2.5, matern.SQUARED_EXPONENTIAL])
def test_each_smoothness_has_the_general_formulas_value_and_slope(smoothness):
    value, slope = matern.correlation_with_slope(DISTANCES**2, smoothness)
    np.testing.assert_allclose(value, oracle(DISTANCES, smoothness), rtol=1e-12)
    np.testing.assert_allclose(slope, oracle_slope(smoothness), rtol=1e-5)
    ends, slopes = matern.correlation_with_slope(np.array([0.0, 1e18]), smoothness)
    np.testing.assert_allclose(ends, [1, 0], atol=1e-12)
    assert np.isfinite(slopes).all()


def test_another_smoothness_is_refused():
    with pytest.raises(ValueError, match="smoothness 2"):
        matern.correlation_with_slope(DISTANCES, 2)


def test_a_length_and_a_variance_are_applied():
    np.testing.assert_allclose(matern.matern1(matern.ROOT_2 * DISTANCES / 0.7), oracle(DISTANCES, 1, 0.7))
    np.testing.assert_allclose(matern.matern1(matern.ROOT_2 * DISTANCES, 4.0), 4 * oracle(DISTANCES, 1))
    _, slope = matern.matern52_with_slope(matern.ROOT_5 * DISTANCES / 0.7, 0.7)
    np.testing.assert_allclose(slope, oracle_slope(2.5, 0.7), rtol=1e-5)
    radii = matern.ROOT_3 * DISTANCES / 0.7
    np.testing.assert_allclose(matern.matern32(radii, 4.0), 4 * oracle(DISTANCES, 1.5, 0.7))
    longer, shorter = (4 * oracle(DISTANCES, 1.5, 0.7 * math.exp(step)) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(matern.matern32_by_log_length(radii, 4.0), (longer - shorter) / 2e-4, rtol=1e-5)


def test_numba_can_inline_three_halves():
    inlined = numba.njit(inline="always")(matern.matern32)
    compiled = numba.njit(lambda radius: inlined(radius))
    np.testing.assert_allclose([compiled(matern.ROOT_3 * one) for one in DISTANCES], oracle(DISTANCES, 1.5))
