"""Each piece of the algebra against a dense, numerical or online counterpart."""

import dataclasses
import functools
import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import sparse, stats

from calibration.refine.choice import solve
from calibration.refine.cholesky import Cholesky, elimination_order
from calibration.refine.field_rows import field_cost, field_derivatives
from calibration.refine.smoother import Smoother, TrackFit
from hostlink.model.events import Fix
from onboard.localisation.sensors.fixes import FixGate
from onboard.localisation.settings import MotionSettings
from onboard.localisation.vecchia.blocks import BLOCK, OLD, Samples, choose_blocks
from onboard.localisation.vecchia.learning import learn
from onboard.localisation.vecchia.prediction import Hyperparameters, Pairs, Prediction
from tests.calibration.refine.support import SCENARIO, run_first_pass, simulate

HYPER = Hyperparameters(0.8, 1.1, 0.1, 0.2, 0.5, 0.15, 0.1, 0.05, 0.4, -0.3)
GUESS = Hyperparameters(1.2, 1.0, 0.1, 0.2, 0.8, 0.1, 0.1, 0.05)
DRIFTING = MotionSettings(0.005, 0.01, 0.03, 0.003, 0.002, turn_noise=0.01, turn_scale_sigma=0.01, veer_sigma=0.005)


def covariance(samples, hyper):
    """The model as docs/refine.md states it, for all the samples at once."""
    gaps = samples.places_m[:, None] - samples.places_m
    gaps = np.stack([gaps.real, gaps.imag], axis=-1)
    plus, cross = hyper.stretch_plus, hyper.stretch_cross
    metric = np.sqrt(1 + plus**2 + cross**2) * np.eye(2) + [[plus, cross], [cross, -plus]]
    r = np.sqrt(5 * np.einsum("ijk,kl,ijl->ij", gaps, metric, gaps)) / hyper.length_m
    s = np.sqrt(3) * np.abs(samples.along_m[:, None] - samples.along_m) / hyper.pass_length_m
    cosine = np.cos(samples.headings_rad[:, None] - samples.headings_rad)
    return (
        (hyper.sigma**2 + hyper.heading_sigma**2 * np.exp(cosine - 1)) * (1 + r + r**2 / 3) * np.exp(-r)
        + hyper.pass_sigma**2 * (1 + s) * np.exp(-s)
        + hyper.turning_sigma**2 * cosine
        + hyper.slow_sigma**2 * np.exp(-np.abs(samples.clocks_s[:, None] - samples.clocks_s) / 300)
        + hyper.noise**2 * np.eye(len(r))
        + 4.0
    )


def drawn(count):
    phase = 0.05 * np.arange(count)
    places_m = 1.5 * np.sin(2 * phase) + 1.5j * np.sin(3.1 * phase)
    steps_m, zeros = np.gradient(places_m), np.zeros(count, int)
    samples = Samples(
        places_m, np.angle(steps_m), np.cumsum(abs(steps_m)), 10 * phase, zeros, zeros, None, [0.5], 0.0, 1.0
    )
    values = np.linalg.cholesky(covariance(samples, HYPER)) @ np.random.default_rng(0).standard_normal((count, 1))
    values[5::17] = np.nan
    return dataclasses.replace(samples, values=values)


def slopes(function, at, step=1e-6):
    return np.array([(function(at + step * way) - function(at - step * way)) / (2 * step) for way in np.eye(len(at))])


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("size", "density"), [(3, 0.0), (90, 0.01), (90, 0.03), (300, 0.008), (150, 0.5)])
def test_the_sparse_factor_matches_the_dense_inverse(size, density, ordered):
    root, random = sparse.random(size, size, density, random_state=0), np.random.default_rng(0)
    matrix = sparse.csr_matrix(root @ root.T + 0.1 * sparse.identity(size))
    factor = Cholesky(matrix, elimination_order(matrix) if ordered else random.permutation(size))
    inverse, triples = np.linalg.inv(matrix.toarray()), random.permutation(size).reshape(-1, 3)
    np.testing.assert_allclose(factor.inverse_blocks(triples), [inverse[np.ix_(t, t)] for t in triples], atol=1e-10)
    some = triples[:25].ravel()
    np.testing.assert_allclose(factor.inverse_among(some), inverse[np.ix_(some, some)], atol=1e-10)
    np.testing.assert_allclose(factor.solve(np.arange(1.0 * size)), inverse @ np.arange(size))
    assert factor.log_determinant() == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_a_pivot_that_is_lost_in_rounding_still_gives_a_step():
    tied = sparse.csr_matrix(2.0**40 * np.array([[1.0, -1.0], [-1.0, 1.0]]) + np.diag([1e-6, 0.0]))
    step = Cholesky(tied, np.arange(2)).solve(2.0**40 * np.array([1.0, -1.0]))
    assert step[0] - step[1] == pytest.approx(1.0)


@pytest.mark.parametrize("spacing_m", [0.02, 0.2])
def test_each_sample_of_a_block_gets_its_nearest_landmarks_in_turn(spacing_m):
    samples = drawn(900)
    samples = dataclasses.replace(samples, pieces=np.arange(900) // 301, epochs=np.arange(900) // 800)
    places_m, reach_m, seen, landmarks = samples.places_m, 8 * spacing_m, Counter(), []
    for row in np.flatnonzero(np.isfinite(samples.values[:, 0])):
        seen[cell := (places_m[row].real // spacing_m, places_m[row].imag // spacing_m, samples.epochs[row])] += 1
        landmarks += [row] * (seen[cell] <= 3)
    blocks = choose_blocks(samples, spacing_m)
    assert blocks[:, -BLOCK:][blocks[:, -BLOCK:] >= 0].tolist() == list(range(900))
    for block in blocks:
        old, context, own = (each[each >= 0].tolist() for each in np.split(block, [OLD, -BLOCK]))
        assert context == ([] if own[0] in (0, 301, 602, 800) else list(range(own[0] - 4, own[0])))
        middle_m = places_m[own].mean()
        within = abs(places_m - middle_m) <= abs(places_m[own] - middle_m).max() + reach_m
        near = [n for n in landmarks if n < (context + own)[0] and within[n] and n // 800 == own[0] // 800]
        ranked = (enumerate(sorted((abs(places_m[n] - places_m[row]), n) for n in near)) for row in own)
        turns = sorted((rank + gap_m / reach_m, n) for each in ranked for rank, (gap_m, n) in each)
        in_turn = dict.fromkeys(n for _, n in turns)
        assert old == [n for n in in_turn if abs(places_m[n] - places_m[own]).min() <= reach_m][:OLD]


def test_a_block_is_a_student_t_about_the_dense_prediction():
    samples = drawn(120)
    block = choose_blocks(samples, 0.2)[-1]
    read = (block >= 0) & np.isfinite(samples.values[block, 0])
    given, own = block[:-BLOCK][read[:-BLOCK]], block[-BLOCK:][read[-BLOCK:]]
    assert len(given) > 20 and given.max() < own.min()

    def dense(hyper):
        whole, values = covariance(samples, hyper), samples.values[:, 0]
        gain = np.linalg.solve(whole[np.ix_(given, given)], whole[np.ix_(given, own)]).T
        shape = whole[np.ix_(own, own)] - gain @ whole[np.ix_(given, own)]
        return -stats.multivariate_t(gain @ values[given], shape, df=4).logpdf(values[own])

    first, second = (Prediction(Pairs(samples, block[None]), 0, each).cost for each in (HYPER, GUESS))
    assert first - second == pytest.approx(dense(HYPER) - dense(GUESS), abs=1e-8)


def test_the_fields_gradients_match_finite_differences():
    samples = drawn(60)
    blocks = choose_blocks(samples, 0.2)
    pairs = Pairs(samples, blocks)
    numerical = slopes(lambda vector: Prediction(pairs, 0, Hyperparameters.from_vector(vector)).cost, HYPER.vector())
    np.testing.assert_allclose(Prediction(pairs, 0, HYPER).by_hyperparameters()[0], numerical, atol=1e-5)

    def cost(x_then_y):
        return field_cost(dataclasses.replace(samples, places_m=x_then_y[:60] + 1j * x_then_y[60:]), blocks, {0: HYPER})

    gradient, information = field_derivatives(samples, blocks, {0: HYPER}, sparse.identity(120, format="csr"))
    np.testing.assert_allclose(gradient, slopes(cost, np.r_[samples.places_m.real, samples.places_m.imag]), atol=1e-4)
    assert np.linalg.eigvalsh(information.toarray()).min() > -1e-8
    np.testing.assert_allclose(information @ np.repeat([1.0, 0.0], 60), 0.0, atol=1e-8)  # no field tells of a shift


def test_the_fields_information_is_fishers_for_each_blocks_dense_prediction(monkeypatch):
    monkeypatch.setattr("calibration.refine.field_rows._SUMMED_BLOCKS", 3)
    samples, random, hyper = drawn(60), np.random.default_rng(1), {0: HYPER, 1: GUESS}
    values, by_values = np.hstack([samples.values, samples.values[::-1]]), random.standard_normal((60, 2, 3))
    samples = dataclasses.replace(samples, values=values, weights=np.array([0.5, 0.2]), slopes=by_values)
    blocks, both = choose_blocks(samples, 0.2), sparse.random(3 * 60 + 2, 12, 0.1, "csr", random_state=0)

    def predicted(change, channel, given, own):
        """The misses and then their covariance, as one vector."""
        x_m, y_m, turns, irons = np.split(both @ change, [60, 120, 180])
        whole = covariance(dataclasses.replace(samples, places_m=samples.places_m + x_m + 1j * y_m), hyper[channel])
        read = values[:, channel] + by_values[:, channel, 0] * turns + by_values[:, channel, 1:] @ irons
        gain = np.linalg.solve(whole[np.ix_(given, given)], whole[np.ix_(given, own)]).T
        shape = whole[np.ix_(own, own)] - gain @ whole[np.ix_(given, own)]
        return np.r_[read[own] - gain @ read[given], shape.ravel()]

    gradient, information = np.zeros(12), np.zeros((12, 12))
    for block, channel in itertools.product(blocks, hyper):
        read = (block >= 0) & np.isfinite(values[block, channel])
        given, own = block[:-BLOCK][read[:-BLOCK]], block[-BLOCK:][read[-BLOCK:]]
        function, size = functools.partial(predicted, channel=channel, given=given, own=own), len(own)
        miss, shape = np.split(function(np.zeros(12)), [size])
        by_miss, by_shape = np.split(slopes(function, np.zeros(12), 1e-5), [size], axis=1)
        precision = np.linalg.inv(shape.reshape(size, size))
        relative, pull = precision @ by_shape.reshape(12, size, size), precision @ miss
        robust, weight = (4 + size) / (4 + miss @ pull), samples.weights[channel]
        gradient += weight * (robust * (by_miss @ pull - miss @ relative @ pull / 2) + np.einsum("ijj", relative) / 2)
        information += weight * robust * by_miss @ precision @ by_miss.T
        information += weight * np.einsum("iab,jba->ij", relative, relative) / 2
    found = field_derivatives(samples, blocks, hyper, both)
    np.testing.assert_allclose(found[0], gradient, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found[1].toarray(), information, rtol=1e-5, atol=1e-5)


def test_learning_finds_the_hyperparameters_that_drew_the_field():
    samples = drawn(700)
    found = learn(samples, choose_blocks(samples, 0.2), 0, GUESS, GUESS, steps=12)
    np.testing.assert_allclose(found[:4], HYPER[:4], rtol=0.35)
    np.testing.assert_allclose(found[-2:], HYPER[-2:], atol=0.3)


@pytest.mark.parametrize("odometry", ["commands", "heading", "ticks"])
def test_the_odometrys_jacobian_matches_finite_differences(odometry):
    chain = Smoother(run_first_pass(simulate(duration_s=6.0, motion=DRIFTING, odometry=odometry)).drive(), 0.2).chain
    state = chain.online_state()  # dead reckoning, so the residuals vanish and the whitening's own slope cannot show
    numerical = slopes(lambda each: chain.odometry(each).residuals, state).T
    np.testing.assert_allclose(chain.odometry(state).jacobian.toarray(), numerical, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("odometry", ["commands", "heading", "ticks"])
def test_without_a_field_the_track_ends_where_the_robots_kalman_filter_does(odometry, monkeypatch):
    monkeypatch.setattr(FixGate, "white_share", 0.8)  # the smoother would otherwise know it sooner than the filter
    simulation = simulate(duration_s=30.0, motion=DRIFTING, odometry=odometry, fix_sigma_m=0.1)
    # Each fix arrives 0.7 s late.
    events = sorted(simulation.events(), key=lambda event: event.time_s + 0.7 * isinstance(event, Fix))
    first_pass = run_first_pass(
        simulation,
        [each for each in events if each.time_s < 28.9],
        {"field": {"persist": False}, "sensors": {"gps": {"position": [0.0, 0.0]}}},
    )
    smoother = Smoother(first_pass.drive(), 0.2, use_field=False)
    solution, last, moment = solve(smoother), first_pass.engine.estimate, first_pass.estimates.rows["moment"][-1:]
    assert smoother.chain.track(solution.state)[0][moment] == pytest.approx(complex(last.x_m, last.y_m), abs=0.003)
    variances = smoother.chain.covariances(solution.covariances, moment)[0].diagonal()
    np.testing.assert_allclose(variances[:2], (last.var_x_m2, last.var_y_m2), rtol=0.07)


def test_steps_shorten_after_one_that_went_too_far_and_lengthen_after_one_that_fell_short():
    smoother = Smoother(run_first_pass(simulate(duration_s=6.0)).drive(), 0.2, use_field=False)
    fit = TrackFit(smoother.plain(), {})
    smoother.chain.poses(fit.state)[:, 0] += 0.1
    whole = smoother.step(fit, None)
    back = smoother.step(fit, whole._replace(change=-whole.change))
    np.testing.assert_allclose(back.change, whole.change / 2)
    assert back.share < smoother.step(fit, back).share < whole.share == smoother.step(fit, whole).share == 1.0


def test_shrinking_the_whole_track_does_not_make_its_corrections_cheaper():
    chain = Smoother(run_first_pass(simulate(duration_s=6.0)).drive(), 0.2).chain
    state, count = chain.online_state(), 3 * len(chain.nodes)
    state[:count] += 0.01 * np.random.default_rng(0).standard_normal(count)
    growth = np.zeros(chain.size)
    chain.poses(growth)[:, :2], growth[count + 1] = chain.poses(state)[:, :2], 1 / SCENARIO.motion.speed_scale_sigma
    steps = slice(3, count)  # the rows of neither the start nor a prior
    whole, shrunk = chain.odometry(state), chain.odometry(state - 0.2 * growth)
    np.testing.assert_allclose(shrunk.residuals[steps], whole.residuals[steps], rtol=0.01, atol=0.01)
    np.testing.assert_allclose((whole.jacobian @ growth)[steps], 0.0, atol=1e-6)
