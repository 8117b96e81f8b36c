"""The compiled kernels against dense equations."""

import itertools

import numpy as np
import pytest
from scipy import stats

from onboard.localisation.samples import kernels
from tests.onboard.localisation.oracle import conditional, distances, kalman, matern, random_covariance

pytestmark = pytest.mark.parametrize("seed", range(4))

OLD, TRAIL, NODES = 9, 6, 5
MODEL = LENGTH_M, HEADING_GAIN, HEADING_LEVEL, PASS_SIGMA, PASS_LENGTH_M, NOISE = 0.6, 0.3, 0.2, 0.25, 1.5, 0.15


class Passes:
    """Old samples and then a trail."""

    def __init__(self, rng):
        self.places_m = rng.uniform(0, 1.5, (OLD + TRAIL, 2))
        along_m = np.r_[rng.uniform(0, 3, OLD), 20 + 0.2 * np.arange(TRAIL)]
        headings_rad = rng.uniform(-3, 3, OLD + TRAIL)
        self.gaps_m = np.abs(along_m[:, None] - along_m)
        self.cosines = np.cos(headings_rad[:, None] - headings_rad)
        rest = self.cosines, np.exp(self.cosines - 1), np.full_like(self.cosines, 4.0)
        self.pairs = np.array([distances(self.places_m, self.places_m), self.gaps_m, *rest])
        self.shifts_m = np.r_[rng.normal(0, 0.3, (NODES - 1, 2)), [(50.0, 0.0)]]  # the last is past the kernel's table
        self.node_distances_m = np.stack([self.distances_m(each)[OLD:, :OLD] for each in self.shifts_m], axis=2)

    def distances_m(self, shift_m):
        places_m = self.places_m + np.outer(np.arange(OLD + TRAIL) >= OLD, shift_m)
        return distances(places_m, places_m)

    def covariance(self, shift_m):
        by_heading = 1 - HEADING_GAIN + HEADING_GAIN * np.exp(self.cosines - 1)
        own_pass = PASS_SIGMA**2 * matern(self.gaps_m / PASS_LENGTH_M)
        field = by_heading * matern(self.distances_m(shift_m) / LENGTH_M)
        return field + 4.0 + HEADING_LEVEL**2 * self.cosines + own_pass


def test_the_last_value_is_predicted_as_kriging_predicts_it(seed):
    rng = np.random.default_rng(seed)
    places_m, values = rng.uniform(0, 2, (2 + 3 * seed, 2)), rng.normal(size=2 + 3 * seed)
    apart_m, lengths_m, noises = distances(places_m, places_m), np.array([0.2, 0.7, 3.0]), np.array([0.05, 0.5])
    innovations, variances = kernels.predict_last(apart_m, values, lengths_m, noises)
    for (row, length_m), (column, noise) in itertools.product(enumerate(lengths_m), enumerate(noises)):
        covariance = kernels.LEVEL_VARIANCE + matern(apart_m / length_m) + noise**2 * np.eye(len(values))
        innovation, variance = conditional(covariance, values, len(values) - 1)
        assert (innovations[row, column], variances[row, column]) == pytest.approx((innovation[0], variance[0, 0]))


def test_the_covariance_of_passes_is_the_sum_of_its_parts(seed):
    passes, rows = Passes(np.random.default_rng(seed)), np.arange(OLD + TRAIL)
    parts = kernels.pass_covariances(passes.pairs, np.zeros(TRAIL), rows, np.array([MODEL]))
    lower, noise = np.tri(len(rows), dtype=bool), NOISE**2 * np.eye(len(rows))
    covariance, gains, levels = parts[0][:, lower]
    np.testing.assert_allclose(covariance, (passes.covariance((0, 0)) + noise)[lower], atol=1e-5)
    for shift_m in passes.shifts_m:
        moved = gains * matern(passes.distances_m(shift_m) / LENGTH_M)[lower] + levels
        np.testing.assert_allclose(moved, passes.covariance(shift_m)[lower], atol=1e-5)


@pytest.mark.parametrize("missing", [(), (1, 4, OLD + 1), range(OLD)], ids=["whole", "with gaps", "no old samples"])
def test_a_blurred_trail_is_whitened_by_its_covariance_given_the_old_samples(seed, missing):
    rng, rows = np.random.default_rng(seed), np.setdiff1d(np.arange(OLD + TRAIL), missing).astype(np.int64)
    passes, series, blur_m = Passes(rng), rng.normal(size=(3, len(rows))), rng.uniform(0, 0.1, TRAIL)
    blur_m2, noise, old = np.outer(blur_m, blur_m), NOISE**2 * np.eye(OLD + TRAIL), int(np.sum(rows < OLD))
    noise[OLD:, OLD:] += 3 / LENGTH_M**2 * blur_m2 * np.exp(-((passes.gaps_m[OLD:, OLD:] / LENGTH_M) ** 2))
    models = np.array([np.multiply(MODEL, 2), MODEL])
    parts = kernels.pass_covariances(passes.pairs, blur_m**2, rows, models)
    white_old = kernels.whiten_old(parts, series, old)
    white, scales = kernels.whiten_trail(passes.node_distances_m, rows, parts, white_old, series, models)

    covariances = [(passes.covariance(each) + noise)[np.ix_(rows, rows)] for each in passes.shifts_m]
    baseline = covariances[0] * np.equal.outer(rows < OLD, rows < OLD)
    for node, covariance in enumerate([*covariances, baseline]):
        root = np.linalg.cholesky(covariance)
        found = np.hstack([white_old[1], white[1, :, :, node]])
        np.testing.assert_allclose(found.T, np.linalg.solve(root, series.T), atol=2e-3)
        np.testing.assert_allclose(1 / scales[1, :, node], root.diagonal()[old:], rtol=1e-3)


def test_the_distances_at_a_node_are_those_of_the_moved_trail(seed):
    passes = Passes(np.random.default_rng(seed))
    gaps_m = passes.places_m[OLD:, None] - passes.places_m[:OLD]
    moved_m = np.tile(passes.shifts_m @ (1, 1j), (TRAIL, 1))
    np.testing.assert_allclose(kernels.node_distances(gaps_m, moved_m), passes.node_distances_m)


def test_the_cheapest_merge_is_the_cheapest_of_all_pairs(seed):
    rng, first, count, lever_m2 = np.random.default_rng(seed), 9, 12, 0.4
    covariance, loads = random_covariance(rng, first + 3 * count + 4), rng.integers(1, 6, count)
    loads[rng.choice(count, 3, replace=False)] = -1

    def loss(pair):
        difference = np.zeros((3, len(covariance)))
        for clone, sign in zip(pair, (1, -1), strict=True):
            difference[:, first + 3 * clone :][:, :3] = sign * np.diag([1, 1, lever_m2**0.5])
        return loads[pair[0]] * np.trace(difference @ covariance @ difference.T)

    free = list(itertools.permutations(np.flatnonzero(loads >= 0).tolist(), 2))
    found = kernels.cheapest_merge(covariance, first, lever_m2, loads)
    assert found in free
    assert loss(found) == pytest.approx(min(map(loss, free)))


@pytest.mark.parametrize("most", [1000, 15])
def test_nearby_samples_are_those_within_reach_with_the_nearest_first(seed, most):
    rng = np.random.default_rng(seed)
    clones, offsets_m, along_m = rng.integers(0, 10, 400), rng.normal(0, 0.7, (400, 2)), rng.uniform(0, 10, 400)
    clones_m, radii_m, trail_m = rng.uniform(0, 4, (10, 2)), rng.uniform(0.3, 1.2, 10), rng.uniform(1, 3, (5, 2))
    gaps_m = distances(clones_m[clones] + offsets_m, trail_m).min(axis=1)
    expected = [row for row in np.argsort(gaps_m) if gaps_m[row] <= radii_m[clones[row]] and not 6 <= along_m[row] <= 9]
    found = kernels.nearby(clones, offsets_m, along_m, (6.0, 9.0), clones_m, radii_m, trail_m, most, 0.5).tolist()
    assert len(expected) > 15
    if len(expected) <= most:
        assert found == expected
    else:
        assert found == [row for row in expected if row in found]
        assert found[0] == expected[0]
        assert most / 2 < len(found) <= most


def map_at(grid, cell):
    """The mean and the unexplained share: bilinear, and fading to the prior over four cells past the edge."""
    inside = np.clip(cell, 0, np.array(grid.shape[1::-1]) - 1)
    along_x, along_y = (np.maximum(1 - np.abs(np.arange(grid.shape[1 - n]) - inside[n]), 0) for n in (0, 1))
    faded = min(np.abs(cell - inside).sum() / 4, 1)
    return (1 - faded) * np.einsum("y,x,yxk->k", along_y, along_x, grid) + faded * np.array([0, 1])


class ResidualFilter:
    """residual = deviation of what is unexplained x a standardised Gauss-Markov level + an offset + noise."""

    def __init__(self, terms, kind, offset_variance):
        self.noise, self.field_change, self.pass_variance, self.pass_change = *terms[:2], *terms[2 + 2 * kind :][:2]
        self.mean, self.covariance = np.zeros(2), np.diag([1.0, offset_variance])

    def density(self, residual, unexplained):
        variance = unexplained + self.pass_variance * (1 - unexplained)
        renewed = min((unexplained**0.5 * self.field_change + self.pass_change) / variance, 1)
        kept = np.diag([(1 - renewed) ** 0.5, 1])
        mean, covariance = kept @ self.mean, kept @ self.covariance @ kept + np.diag([renewed, 0])
        jacobian, noise = np.array([[variance**0.5, 1.0]]), np.array([[self.noise]])
        innovation, scale = residual - jacobian @ mean, np.sqrt(jacobian @ covariance @ jacobian.T + noise).item()
        self.mean, self.covariance = kalman(mean, covariance, jacobian, innovation, noise)
        return stats.t.pdf(innovation.item(), kernels.FREEDOM, scale=scale) / stats.t.pdf(0, kernels.FREEDOM)


@pytest.mark.parametrize("rows", [1, 3], ids=["shared values", "a track's own values"])
def test_a_track_is_scored_by_a_mixture_of_two_kalman_filters_for_each_channel(seed, rows):
    rng, tracks, channels = np.random.default_rng(seed), 3, 2
    grids = np.stack([rng.normal(size=(channels, 4, 6)), rng.uniform(0.05, 1, (channels, 4, 6))], axis=3)
    terms, memory = rng.uniform(0.02, 0.4, (channels, 6)), np.zeros((tracks, channels, kernels.MEMORY))
    for first, value in ((kernels.VARIANCE, 1.0), (kernels.OFFSET_VARIANCE, 0.5)):
        memory[:, :, first : first + 2] = value
    memory[:, :, kernels.REPEATABILITY], weights = 0.7, np.tile([0.7, 0.3], (tracks, channels, 1))
    filters = {key: ResidualFilter(terms[key[1]], key[2], 0.5) for key in np.ndindex(weights.shape)}
    for step in range(6):
        cells, values = rng.uniform(-3, 8, (tracks, 2)), rng.normal(size=(rows, channels))
        values[0, 0] = np.nan if step == 2 else values[0, 0]
        expected = np.zeros(tracks)
        for track, channel in np.argwhere(np.isfinite(np.broadcast_to(values, (tracks, channels)))).tolist():
            mean, unexplained = map_at(grids[channel], cells[track])
            residual = values[track % rows, channel] - mean
            densities = [filters[track, channel, kind].density(residual, unexplained) for kind in (0, 1)]
            joint = weights[track, channel] * densities
            expected[track] += np.log(joint.sum())
            weights[track, channel] = np.clip(joint / joint.sum(), 1e-3, 1 - 1e-3)
        np.testing.assert_allclose(kernels.track_scores(grids, cells, values, terms, memory), expected, atol=1e-9)
