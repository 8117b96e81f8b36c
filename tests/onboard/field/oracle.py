"""The papers' sums written out over whole dense matrices, sharing no algebra with the product."""

import numpy as np


def dense_precision(lattice, hypothesis):
    """kappa (L + alpha I)^2, from each site's neighbours."""
    graph = np.zeros((lattice.size, lattice.size))
    for y, x in np.ndindex(lattice.ny, lattice.nx):
        for u, v in ((x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)):
            if lattice.torus or (0 <= u < lattice.nx and 0 <= v < lattice.ny):
                graph[y * lattice.nx + x, y * lattice.nx + x] += 1
                graph[y * lattice.nx + x, v % lattice.ny * lattice.nx + u % lattice.nx] -= 1
    alpha = 2 * (lattice.spacing_m / hypothesis.length_m) ** 2
    root = graph + alpha * np.eye(lattice.size)
    return root @ root / (4 * np.pi * alpha * hypothesis.sigma**2)


def hat_rows(lattice, points):
    """Bilinear interpolation as a product of hat functions, (K, sites)."""
    gaps = np.abs(np.asarray(points, float)[:, None] - lattice.points()) / lattice.spacing_m
    if lattice.torus:
        period = np.array([lattice.nx, lattice.ny])
        gaps = np.minimum(gaps % period, -gaps % period)
    return np.maximum(1 - gaps, 0).prod(axis=2)


class WrittenOut:
    """Eqs. 12-17 of the SLAP paper. The state is the sites, then coefficients whose rows `basis` gives."""

    def __init__(self, lattice, hypotheses, basis=None, coefficient_variances=(), offset=0.0):
        self.lattice, self.hypotheses, self.offset = lattice, hypotheses, offset
        self.basis = basis or (lambda points: np.zeros((len(points), 0)))
        size = lattice.size + len(coefficient_variances)
        self.means = np.zeros((len(hypotheses), size))
        self.covariances = np.array([np.diag([0.0] * lattice.size + list(coefficient_variances))] * len(hypotheses))
        self.weights = np.full(len(hypotheses), 1 / len(hypotheses))
        self.redraw()

    def redraw(self):
        n = self.lattice.size
        self.means[:, :n], self.covariances[:, :n], self.covariances[:, :, :n] = 0, 0, 0
        for covariance, hypothesis in zip(self.covariances, self.hypotheses, strict=True):
            covariance[:n, :n] = np.linalg.inv(dense_precision(self.lattice, hypothesis))

    def drift(self, count, decay, noise):
        """One step of the Sensors paper's eq. 14, on the last `count` coefficients."""
        self.means[:, -count:] *= decay
        self.covariances[:, -count:] *= decay
        self.covariances[:, :, -count:] *= decay
        self.covariances[:, -count:, -count:] += noise**2 * np.eye(count)

    def rows(self, points):
        return np.hstack([hat_rows(self.lattice, points), self.basis(np.asarray(points, float))])

    def update(self, points, priors, value, extra_variance=0.0):
        rows, value = self.rows(points), value - self.offset
        joint = np.empty((len(self.hypotheses), len(rows)))
        for h, hypothesis in enumerate(self.hypotheses):
            mean, covariance = self.means[h], self.covariances[h]
            crosses = rows @ covariance
            variances = np.sum(crosses * rows, axis=1) + hypothesis.noise**2 + extra_variance
            residuals = value - rows @ mean
            joint[h] = priors * np.exp(-0.5 * residuals**2 / variances) / np.sqrt(2 * np.pi * variances)  # eq. 12
            given = joint[h] / joint[h].sum()
            means = mean + crosses * (residuals / variances)[:, None]  # eq. 17
            new_mean = given @ means  # eq. 15
            new_covariance = np.zeros_like(covariance)
            for weight, cross, variance, own in zip(given, crosses, variances, means, strict=True):
                own_covariance = covariance - np.outer(cross / variance, cross)  # eq. 17
                new_covariance += weight * (own_covariance + np.outer(own - new_mean, own - new_mean))  # eq. 16
            self.means[h], self.covariances[h] = new_mean, new_covariance
        joint *= self.weights[:, None]
        self.weights = joint.sum(axis=1) / joint.sum()  # eq. 14
        return joint.sum(axis=0) / joint.sum()

    def predict(self, points):
        rows = self.rows(points)
        means = self.means @ rows.T
        mean = self.weights @ means
        variances = np.sum(rows @ self.covariances * rows, axis=2)
        return self.offset + mean, self.weights @ (variances + (means - mean) ** 2)
