"""Against numpy's Gauss-Hermite rule and weighted covariance."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from onboard.maths import quadrature


def test_the_rule_is_numpys():
    nodes, weights = hermegauss(3)
    weights /= weights.sum()
    np.testing.assert_allclose(quadrature.HERMITE_NODES_1D, nodes, atol=1e-15)
    np.testing.assert_allclose(quadrature.HERMITE_WEIGHTS_1D, weights)
    np.testing.assert_allclose(quadrature.HERMITE_NODES, [(x, y) for y in nodes for x in nodes], atol=1e-15)
    np.testing.assert_allclose(quadrature.HERMITE_WEIGHTS, [x * y for y in weights for x in weights])


def test_the_points_have_the_gaussians_moments_to_the_fourth():
    mean_m, covariance_m2 = np.array([2.0, -1.0]), np.array([[0.5, 0.2], [0.2, 0.3]])
    variances_m2, axes = np.linalg.eigh(covariance_m2)
    points_m = quadrature.hermite_points(mean_m, np.sqrt(variances_m2), axes)
    found_m, found_m2 = quadrature.moments(points_m, quadrature.HERMITE_WEIGHTS)
    np.testing.assert_allclose(found_m, mean_m)
    np.testing.assert_allclose(found_m2, covariance_m2)
    np.testing.assert_allclose(quadrature.HERMITE_WEIGHTS @ (points_m - mean_m) ** 4, 3 * covariance_m2.diagonal() ** 2)


def test_moments_are_numpys():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(7, 2)), rng.dirichlet(np.ones(7))
    mean, covariance = quadrature.moments(points, weights)
    np.testing.assert_allclose(mean, np.average(points, axis=0, weights=weights))
    np.testing.assert_allclose(covariance, np.cov(points.T, aweights=weights, bias=True))
