import numpy as np

from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis

HYPOTHESES = [Hypothesis(1.5, 1.0, 0.3), Hypothesis(2.0, 1.1, 0.33), Hypothesis(1.2, 0.9, 0.28)]


def lattice_of(nx, ny, torus=False):
    return Lattice((-1.0, 2.0), 0.5, nx, ny, torus)


def wander(lattice, rng, steps, stride_cells=2.5, spread_cells=2.0, candidates=(1, 6)):
    """Candidates, their priors and a value, along a path that bounces off free edges and runs round a torus."""
    last = np.array([lattice.nx, lattice.ny]) - 1
    place, heading = last * rng.random(2), rng.uniform(0, 7)
    for _ in range(steps):
        heading += rng.normal(0, 0.3)
        place = place + stride_cells * np.array([np.cos(heading), np.sin(heading)])
        cells = (place if lattice.torus else last - np.abs(place % (2 * last) - last)) + spread_cells * (
            rng.random((rng.integers(*candidates), 2)) - 0.5
        )
        cells = np.floor(cells) if rng.random() < 0.2 else cells
        points = lattice.origin_m + lattice.spacing_m * (cells if lattice.torus else np.clip(cells, 0, last))
        yield points, rng.random(len(points)) + 0.01, np.sin(points[0, 0] / 2) + rng.normal(0, 0.3)


def assert_same_map(field, oracle, tolerance=1e-9):
    mean, sd = field.snapshot().mean_and_sd()
    expected_mean, expected_variance = oracle.predict(field.lattice.points())
    np.testing.assert_allclose(mean.ravel(), expected_mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(sd.ravel() ** 2, expected_variance, rtol=0, atol=tolerance)
    np.testing.assert_allclose([each.weight for each in field.weighted_hypotheses()], oracle.weights, atol=tolerance)
