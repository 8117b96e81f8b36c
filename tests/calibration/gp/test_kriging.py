"""`map`'s regression against the equations, and its error bars against known fields."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from calibration.gp.kernel import Cells, Frame, Kernel, matern_weights
from calibration.gp.model import Kriging
from calibration.gp.posterior import MEAN_VARIANCE, Posterior
from calibration.gp.quadtree import Quadtree
from tests.calibration.survey.surveys import as_csv, field_within_95, scattered, smooth

LENGTHS = 400 * 1.6 ** np.arange(-14.0, 2)
KERNEL = Kernel(LENGTHS, matern_weights(LENGTHS, 1.0, 40.0, 2.5), 0.1)


def matern52(distances):
    radii = np.sqrt(5) * distances / 40
    return (1 + radii + radii**2 / 3) * np.exp(-radii)


def cells(positions, blurs):
    zeros = np.zeros(len(positions))
    return Cells(np.array(positions, float), 0 * np.array(blurs), np.array(blurs), zeros, zeros + 1, zeros, zeros)


def test_the_terms_add_up_to_the_matern_kernel_and_blur_as_sampled_positions_do():
    distances = np.linspace(0, 150, 31)
    line = np.column_stack([distances, 0 * distances])
    assert KERNEL.cross(line, cells([[0, 0]], [[0.0, 0.0]])).ravel() == pytest.approx(matern52(distances), abs=3e-3)
    pair = cells([[0, 0], [25, 10]], [[100.0, 25.0], [0.0, 200.0]])
    first, second = pair.positions[:, None] + np.sqrt(pair.blurs)[:, None] * np.random.default_rng(0).normal(
        size=(2, 200_000, 2)
    )
    assert KERNEL.among(pair)[1, 0] == pytest.approx(matern52(np.hypot(*(first - second).T)).mean(), abs=2e-3)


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
    mean, variance = Posterior(tree, tree.nodes(Frame(), 0.0, np.zeros(rows)), Frame(), KERNEL).field(points)
    assert np.quantile(np.abs(mean - values @ weights) / sd, 0.99) < tolerance
    assert np.quantile(np.abs(np.sqrt(variance) / sd - 1), 0.99) < max(tolerance / 5, 0.03)


@given(st.integers(1, 300), st.integers(1, 100), st.sampled_from([0, 3, 9]))
def test_any_cut_holds_each_place_once(rows, most, decimals):
    rng = np.random.default_rng(rows)
    tree = Quadtree(np.round(rng.normal(size=(rows, 2)) ** 3, decimals), np.zeros(rows), rng.normal(size=rows))
    cut = tree.cut(np.where(tree.children > 0, tree.sizes_m, 0.0), most)
    assert len(cut) <= most
    assert [0, *tree.ends[cut]] == [*tree.starts[cut], len(tree.values)]


@pytest.mark.parametrize(
    ("words", "rows", "seeds"), [("map", 150, 3), ("map", 1500, 1), ("map", 15_000, 1), ("fuse", 1500, 1)]
)
def test_the_intervals_hold_the_field_and_held_out_readings(command, words, rows, seeds):
    """bench_map has more seeds and other fields."""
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
