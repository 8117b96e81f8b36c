"""Textbook Gaussian algebra on dense matrices, which shares no code with the estimator."""

import numpy as np


def matern(lengths):
    return (1 + np.sqrt(3) * lengths) * np.exp(-np.sqrt(3) * lengths)


def distances(first, second):
    return np.linalg.norm(first[:, None] - second[None], axis=2)


def random_covariance(rng, size, sigma=1.0):
    root = rng.normal(size=(size, size + 3)) * sigma / np.sqrt(size)
    covariance = root @ root.T
    return (covariance + covariance.T) / 2


def conditional(covariance, values, given):
    """The residuals of all but the first `given` values from their mean given those, and their covariance."""
    gain = np.linalg.solve(covariance[:given, :given], covariance[:given, given:]).T
    return values[given:] - gain @ values[:given], covariance[given:, given:] - gain @ covariance[:given, given:]


def kalman(mean, covariance, jacobian, innovation, noise):
    gain = covariance @ jacobian.T @ np.linalg.inv(jacobian @ covariance @ jacobian.T + noise)
    kept = np.eye(len(mean)) - gain @ jacobian
    return mean + gain @ innovation, kept @ covariance @ kept.T + gain @ noise @ gain.T


def finite_differences(function, at, step=1e-6):
    """The Jacobian (..., rows, size) of a function from (..., size) to (..., rows)."""
    steps = step * np.eye(at.shape[-1])
    return np.stack([(function(at + each) - function(at - each)) / (2 * step) for each in steps], axis=-1)


def assert_belief(pose, mean, covariance, atol=1e-9):
    np.testing.assert_allclose(pose.mean, mean, atol=atol)
    np.testing.assert_allclose(pose.covariance, covariance, atol=atol)
