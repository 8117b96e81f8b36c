"""`map`'s regression against the equations, and its error bars against known fields."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from calibration.gp.kernel import MEAN_VARIANCE, Cells, Frame, Kernel, matern_weights
from calibration.gp.likelihood import LAG, STRETCH, Block, Fit, Likelihood
from calibration.gp.model import Kriging
from calibration.gp.pooling import Pools
from calibration.gp.posterior import Posterior, Total
from calibration.gp.quadtree import Quadtree
from onboard.maths.quadrature import grid_points
from tests.calibration.survey.surveys import as_csv, field_within_95, scattered, smooth

LENGTHS = 400 * 1.6 ** np.arange(-14.0, 2)
KERNEL = Kernel(LENGTHS, matern_weights(LENGTHS, 1.0, 40.0, 2.5), 0 * LENGTHS, 0.1)


def matern52(distances):
    radii = np.sqrt(5) * distances / 40
    return (1 + radii + radii**2 / 3) * np.exp(-radii)


def cells(positions, blurs):
    zeros = np.zeros(len(positions))
    return Cells(
        np.array(positions, float), 0 * np.array(blurs), np.array(blurs), zeros, zeros + 1, zeros, zeros, zeros + 1
    )


def test_the_terms_add_up_to_the_matern_kernel_and_blur_as_sampled_positions_do():
    distances = np.linspace(0, 150, 31)
    line = np.column_stack([distances, 0 * distances])
    assert KERNEL.cross(line, 1 + 0 * distances, cells([[0, 0]], [[0.0, 0.0]])).ravel() == pytest.approx(
        matern52(distances), abs=3e-3
    )
    pair = cells([[0, 0], [25, 10]], [[100.0, 25.0], [0.0, 200.0]])
    first, second = pair.positions[:, None] + np.sqrt(pair.blurs)[:, None] * np.random.default_rng(0).normal(
        size=(2, 200_000, 2)
    )
    assert KERNEL.between(pair, pair)[1, 0] == pytest.approx(matern52(np.hypot(*(first - second).T)).mean(), abs=2e-3)


@pytest.mark.parametrize(("rows", "tolerance"), [(300, 0.03), (2000, 0.5)])
def test_tiles_give_the_dense_regression(rows, tolerance):
    """To a share of its standard deviation: next to nothing with no pooling."""
    rng = np.random.default_rng(0)
    positions, points = rng.uniform(0, 400, (rows, 2)), rng.uniform(0, 400, (500, 2))
    values = smooth(positions) - 5 + rng.normal(0, 0.1, rows)
    among, cross = (matern52(cdist(each, positions)) + MEAN_VARIANCE for each in (positions, points))
    weights = np.linalg.solve(among + 0.01 * np.eye(rows), cross.T)
    sd = np.sqrt(1 + MEAN_VARIANCE - np.sum(cross.T * weights, axis=0))
    tree = Quadtree(positions, np.zeros(rows), values)
    found = Posterior(tree, Frame(), KERNEL, 0.0).predict(points)
    mean, variance = found.mean, found.variance
    assert np.quantile(np.abs(mean - values @ weights) / sd, 0.99) < tolerance
    assert np.quantile(np.abs(np.sqrt(variance) / sd - 1), 0.99) < max(tolerance / 5, 0.03)


@pytest.mark.parametrize(("rows", "tolerance"), [(300, 0.01), (1500, 0.12)])
def test_a_sum_over_the_map_has_the_dense_regressions_deviation(rows, tolerance):
    positions, points = np.random.default_rng(0).uniform(0, 400, (rows, 2)), grid_points(*[np.arange(5.0, 400, 10)] * 2)
    among, cross = (matern52(cdist(each, positions)) + MEAN_VARIANCE for each in (positions, points))
    prior = matern52(cdist(points, points)) + MEAN_VARIANCE
    covariance = prior - cross @ np.linalg.solve(among + 0.01 * np.eye(rows), cross.T)
    posterior = Posterior(Quadtree(positions, np.zeros(rows), np.zeros(rows)), Frame(), KERNEL, 0.0)
    found = posterior.predict(points, total=Total(10.0, np.ones(len(points))))
    assert np.sqrt(found.total_variance) == pytest.approx(np.sqrt(covariance.sum()), rel=tolerance + 0.01)
    np.testing.assert_allclose(posterior.covariance(points[:6]), covariance[:6, :6], atol=0.05 * covariance[0, 0])


def test_the_likelihood_is_the_written_out_one_and_its_gradient_is_its_slope():
    """With a frame, a lag, a local part, and linear effects that two blocks share."""
    rng = np.random.default_rng(0)
    positions, velocities, effects = rng.uniform(0, 90, (60, 2)), rng.normal(size=(60, 2)), rng.normal(size=(60, 3))
    pools = replace(Pools.of(positions, np.zeros(60), rng.normal(size=60)), gains=rng.uniform(0.5, 2, 60))
    blocks = [Block(pools[rows], velocities[rows], effects[rows]) for rows in (slice(30), slice(30, 60))]
    frame, prior = Frame(0.5, 2.0), np.diag([1.0, 0.2, 0.0])
    fit = Fit.of(0.3).with_parts([(1.0, 40.0, 2.5), (0.5, 20.0, 2.5)], local=True)
    fit = fit.with_values(STRETCH, frame.stretch).with_values(LAG, 2.0)
    distances = cdist(*[(positions - 2 * velocities) @ frame.matrix.T] * 2)
    field = matern52(distances) + 0.25 * np.outer(pools.gains, pools.gains) * matern52(2 * distances) + MEAN_VARIANCE
    covariance = field * np.kron(np.eye(2), np.ones((30, 30))) + 0.09 * np.eye(60) + effects @ prior @ effects.T
    expected = 0.5 * (pools.values @ np.linalg.solve(covariance, pools.values) + np.linalg.slogdet(covariance)[1])
    assert Likelihood(blocks, LENGTHS, 0.0, prior).at(fit).misfit == pytest.approx(expected, rel=5e-3)

    likelihood, free = (
        Likelihood([replace(each, has_trend=True) for each in blocks], LENGTHS, 0.0, prior),
        np.arange(12),
    )
    nudged = [[fit.with_values(index, fit.parameters[index] + step) for step in (-1e-4, 1e-4)] for index in free]
    slopes = [(likelihood.at(above).misfit - likelihood.at(below).misfit) / 2e-4 for below, above in nudged]
    assert likelihood.at(fit).scores(free)[0].sum(axis=0) == pytest.approx(slopes, rel=1e-2, abs=1e-2)


@given(st.integers(1, 300), st.integers(1, 100), st.sampled_from([0, 3, 9]))
def test_any_cut_holds_each_place_once(rows, most, decimals):
    rng = np.random.default_rng(rows)
    tree = Quadtree(np.round(rng.normal(size=(rows, 2)) ** 3, decimals), np.zeros(rows), rng.normal(size=rows))
    cut = tree.cut(np.where(tree.children > 0, tree.sizes_m, 0.0), most)
    assert len(cut) <= most
    assert [0, *tree.ends[cut]] == [*tree.starts[cut], len(tree.places)]


@pytest.mark.parametrize(
    ("words", "rows", "seeds"), [("map", 150, 3), ("map", 1500, 1), ("map", 15_000, 1), ("fuse", 1500, 1)]
)
def test_the_intervals_hold_the_field_and_held_out_readings(command, words, rows, seeds):
    """study_map has more seeds and other fields."""
    shares = []
    for seed in range(seeds):
        table, probes = scattered(rows, seed)
        files = {"table": as_csv("x,y,sigma,value", table), "probe": as_csv("x,y,value", probes)}
        coarse = ["--spacing", 10] * (words == "map")
        result = command(words, "table.csv", "--value", "value", "--probe", "probe.csv", *coarse, **files)
        shares.append([field_within_95(result.table()), result.summary["probes"]["within_95"]])
    assert np.all((np.mean(shares, axis=0) >= 0.90) & (np.mean(shares, axis=0) <= 0.99))


def test_fuse_allows_for_its_lattice_unless_the_papers_form_is_asked_for(command):
    table, _ = scattered(2000, 0)
    table[:, 2], table[:, 3] = 0, smooth(table[:, :2]) + np.random.default_rng(1).normal(0, 0.02, 2000)
    files = {
        "table": as_csv("step,x,y,sigma,value", np.column_stack([np.arange(2000) % 11, table])),
        "config": "[area]\nx = [-20, 420]\ny = [-20, 420]\nspacing = 27.5\n",
    }
    words = "fuse", "table.csv", "--config", "config.toml", "--last-step"
    result = command(*words, **files)
    assert field_within_95(result.table()) >= 0.9 and "between the sites" in result.summary["warnings"][0]
    paper = command(*words, "--method", "paper")
    assert paper.summary["exact"] and field_within_95(paper.table()) < 0.7


def test_fuse_by_kriging_brings_positions_nearer_to_the_truth(command):
    rng = np.random.default_rng(0)
    true_m = rng.uniform(0, 200, (300, 2))
    table = np.column_stack(
        [true_m + rng.normal(0, 5, (300, 2)), np.full(300, 5), smooth(true_m) + rng.normal(0, 0.02, 300)]
    )
    result = command("fuse", "table.csv", table=as_csv("x,y,sigma,value", table))
    positions = result.table("positions.csv")
    errors_m2 = np.sum((np.column_stack([positions["x"], positions["y"]]) - true_m) ** 2, axis=1)
    assert result.summary["method"] == "kriging" and errors_m2.mean() < 0.75 * 50
    assert errors_m2.mean() / np.mean(positions["var_x"] + positions["var_y"]) == pytest.approx(1, abs=0.25)


def test_fuse_kriges_each_of_a_few_steps_from_the_readings_so_far(command):
    table, _ = scattered(120, 0)
    table[:, 2], steps = 0, (table[:, 0] > 200).astype(int)
    files = {"config": "[area]\nx = [-20, 420]\ny = [-20, 420]\nspacing = 20\n"}
    field = command(
        "fuse",
        "table.csv",
        "--config",
        "config.toml",
        table=as_csv("step,x,y,sigma,value", np.column_stack([steps, table])),
        **files,
    ).table()
    first, last = (np.median(field["value_sd"][(field["step"] == step) & (field["x"] > 300)]) for step in (0, 1))
    assert first > 3 * last


def test_a_position_error_that_drifts_slowly_is_in_the_error_bars():
    rng, along = np.random.default_rng(0), np.linspace(0, 1, 390)
    lanes = np.column_stack([200 * along, 100 + 100 * np.sin(25 * along)])
    drift = 3 * np.sqrt(2) * np.sin(np.outer(along, (9, 14)) + np.array([1, 2]))
    model = Kriging(lanes + drift, np.full(390, 3.0), smooth(lanes) + rng.normal(0, 0.03, 390))
    points = rng.uniform(10, 190, (500, 2))
    (mean, sd), (_, without) = model.predict(points), model.predict(points, shared_errors=False)
    errors = np.abs(mean - smooth(points))
    assert np.mean(errors <= 1.96 * sd) > 0.9 > 0.7 > np.mean(errors <= 1.96 * without)


def test_repeats_at_a_place_share_its_position_error():
    table, probes = scattered(120, 0)
    repeated = np.repeat(table, 30, axis=0)
    repeated[:, 3] += np.random.default_rng(1).normal(0, 0.05, len(repeated))
    mean, sd = Kriging(repeated[:, :2], repeated[:, 2], repeated[:, 3]).predict(probes[:, :2])
    assert 0.88 <= np.mean(np.abs(mean - smooth(probes[:, :2])) <= 1.96 * sd) <= 0.995


def test_a_sigma_that_is_far_too_large_does_not_blur_the_map():
    rng = np.random.default_rng(0)
    positions, points = rng.uniform(0, 200, (300, 2)), rng.uniform(10, 190, (300, 2))
    model = Kriging(positions, np.full(300, 15.0), smooth(positions) + rng.normal(0, 0.02, 300))
    assert model.position_share < 0.01 and np.std(model.predict(points)[0] - smooth(points)) < 0.02
