"""The Sensors paper written out: dense matrices, and a Kalman filter for every path of positions."""

import itertools

import numpy as np
from scipy.stats import multivariate_normal


def gmrf_covariance(nx, ny, spacing, length, sigma, torus):
    laplacian = np.zeros((nx * ny, nx * ny))
    for row, column in np.ndindex(ny, nx):
        for other_row, other_column in ((row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)):
            if torus or (0 <= other_row < ny and 0 <= other_column < nx):
                laplacian[row * nx + column, other_row % ny * nx + other_column % nx] -= 1
                laplacian[row * nx + column, row * nx + column] += 1
    alpha = 2 * (spacing / length) ** 2
    root = laplacian + alpha * np.eye(nx * ny)
    return np.linalg.inv(root @ root / (4 * np.pi * alpha * sigma**2))


def _moments(weights, means, covariances):
    mean = sum(w * m for w, m in zip(weights, means, strict=True))
    parts = zip(weights, means, covariances, strict=True)
    return mean, sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in parts)


def brute_force(covariances, noise, steps, order, mean=0.0, persist=True, trend=None):
    """Yields (mean, sd, hypothesis weights, {(step index, sample index): posterior}) for each step.

    A step is a list of (value, sites, priors). `trend` is (F, decay, noise, sigma). The state is (z - mean, beta).
    """
    n = len(covariances[0])
    F, decay, drive, spread = trend or (np.zeros((n, 0)), 1.0, 0.0, 0.0)
    p = F.shape[1]
    lift = np.vstack([F, np.eye(p)])
    A = np.zeros((n + p, n + p))
    A[:, n:] = decay * lift
    if persist:
        A[:n] += np.hstack([np.eye(n), -F])
    gmrfs = [np.pad(covariance, (0, p)) for covariance in covariances]
    summaries = [[(1.0, np.zeros(n + p), gmrf + spread**2 * lift @ lift.T) for gmrf in gmrfs]]
    for t in range(1, len(steps) + 1):
        start = max(t - order, 0)
        keys = [(s, i) for s in range(start, t) for i in range(len(steps[s]))]
        paths = [dict(zip(keys, c)) for c in itertools.product(*(range(len(steps[s][i][1])) for s, i in keys))]  # noqa: B905
        summary, path_weights = [], np.zeros(len(paths))
        for gmrf, before in zip(gmrfs, summaries[start], strict=True):
            ends = []
            for path in paths:
                weight, x, P = before
                for s in range(start, t):
                    x, P = A @ x, A @ P @ A.T + drive**2 * lift @ lift.T + (0 if persist else gmrf)
                    H = np.eye(n + p)[[sites[path[s, i]] for i, (_, sites, _) in enumerate(steps[s])]]
                    y = np.array([value - mean for value, _, _ in steps[s]])
                    S = H @ P @ H.T + noise**2 * np.eye(len(y))
                    weight *= np.prod([priors[path[s, i]] / sum(priors) for i, (*_, priors) in enumerate(steps[s])])
                    weight *= multivariate_normal.pdf(y, H @ x, S)
                    gain = P @ H.T @ np.linalg.inv(S)
                    x, P = x + gain @ (y - H @ x), P - gain @ S @ gain.T
                ends.append((weight, x, P))
            weights, means, spreads = zip(*ends, strict=True)
            path_weights += weights
            summary.append((sum(weights), *_moments(np.array(weights) / sum(weights), means, spreads)))
        summaries.append(summary)
        weights, means, spreads = zip(*summary, strict=True)
        weights = np.array(weights) / sum(weights)
        x, P = _moments(weights, means, spreads)
        posteriors = {
            key: np.bincount([path[key] for path in paths], path_weights / path_weights.sum()) for key in keys
        }
        yield mean + x[:n], np.sqrt(np.diag(P)[:n]), weights, posteriors
