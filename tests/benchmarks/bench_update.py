"""One reading's update, against scikit-learn and the bare BLAS call."""

import sys

import numpy as np
from scipy.linalg import blas
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from onboard.field.gmrf.map import FieldMap, warm_up
from onboard.field.gmrf.update import Update, absorb
from onboard.field.gmrf.windows import Windows
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.solver.layout import DEFAULT_REACH, USUAL_SIZING
from tests.benchmarks.ratios import report, seconds

ROUNDS = 7
SAMPLES = 500
LATTICE = Lattice((0.0, 0.0), 1.0, 30, 30)
HYPOTHESIS = Hypothesis(4.0, 1.0, 0.1)


def drive(rng):
    """Readings 0.8 cells apart along a curve that covers the map."""
    phase = np.linspace(0, 40, 20_000)
    curve = 14.5 * (1 + np.sin(np.outer(phase, (1.0, 1.618))))
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(curve, axis=0).T))])
    points = np.column_stack([np.interp(0.8 * np.arange(SAMPLES), along, axis) for axis in curve.T])
    return points, np.sin(points[:, 0] / 3) * np.cos(points[:, 1] / 4) + rng.normal(0, HYPOTHESIS.noise, SAMPLES)


def against_refit():
    """Ours is the mean over the whole drive, so its window moves count. The regressor does not tune its kernel."""
    points, values = drive(np.random.default_rng(0))
    regressor = GaussianProcessRegressor(kernels.RBF(HYPOTHESIS.length_m), alpha=HYPOTHESIS.noise**2, optimizer=None)

    def add_all(field):
        for point, value in zip(points, values, strict=True):
            field.update(point, [1.0], value)

    ours_s, regressor_s = [], []
    for _ in range(ROUNDS):
        ours_s.append(seconds(add_all, FieldMap(LATTICE, [HYPOTHESIS], means=[0.0])) / SAMPLES)
        regressor_s.append(min(seconds(regressor.fit, points, values) for _ in range(3)))
    return report(f"scikit-learn's refit on {SAMPLES} samples / one exact sample", regressor_s, ours_s, at_least=20)


def against_blas(rank, repeats=200):
    """Ours also gathers its rows and moves the mean. dgemm writes the whole matrix, and dsyrk only a triangle."""
    rng, windows = np.random.default_rng(0), Windows(LATTICE, 1, 1, 1, DEFAULT_REACH, USUAL_SIZING, [])
    windows.use([HYPOTHESIS])
    windows.clear(np.ones(1))
    windows.reload()
    sites = np.array([(8 + x, 8 + y) for y, x in np.ndindex(3, 3)])
    rows, tiny = rng.random((1, rank, len(sites) + 1)), np.full((1, 1, rank), 1e-9)
    change, projected = Update(sites, rows, tiny, tiny[0], np.ones((1, 1))), np.empty((1, rank + 1, rank))
    matrix = windows.beliefs.covariance[0].copy(order="F")
    u = np.asfortranarray(1e-6 * rng.random((len(matrix), rank)))

    def repeated(work):
        return seconds(lambda: [work() for _ in range(repeats)]) / repeats

    works = (
        lambda: absorb(windows.beliefs, change, projected),
        lambda: blas.dgemm(-1.0, u, u, 1.0, matrix, trans_b=True, overwrite_c=True),
        lambda: blas.dsyrk(-1.0, u, 1.0, matrix, lower=True, overwrite_c=True),
    )
    ours_s, dgemm_s, dsyrk_s = np.transpose([[repeated(work) for work in works] for _ in range(ROUNDS)])
    name = f"rank-{rank} update of a {len(matrix)}-row window"
    return [report(f"{name} / dgemm", ours_s, dgemm_s, at_most=2), report(f"{name} / dsyrk", ours_s, dsyrk_s)]


def main():
    warm_up(trend=False)
    return not all([against_refit(), *against_blas(9), *against_blas(1)])


if __name__ == "__main__":
    sys.exit(main())
