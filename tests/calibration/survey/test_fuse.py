import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import norm

from calibration.papers.networks import UNCERTAIN
from calibration.papers.sensors_paper import static_network
from calibration.survey.fuse import enumeration
from calibration.survey.fuse.algorithm import fuse_steps
from calibration.survey.fuse.belief import Belief, Layout
from calibration.survey.fuse.model import Model, Reading, Step, gaussian_candidates
from calibration.survey.fuse.setup import build_model
from onboard.config import Config
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import TrendSettings
from tests.calibration.survey.oracle import brute_force, gmrf_covariance

SITES = np.array([(1 + 0.5 * column, -1 + 0.5 * row) for row in range(3) for column in range(4)])
LATTICE = Lattice((1.0, -1.0), 0.5, 4, 3)
HYPOTHESES = [[1.0, 1.0], [2.0, 0.5]]
COVARIANCES = [gmrf_covariance(4, 3, 0.5, *pair, torus=False) for pair in HYPOTHESES]
MODEL = Model(LATTICE, [Hypothesis(*pair, 0.3) for pair in HYPOTHESES], mean=3.0)
TREND = "[trend]\ncentres = [[0, 0], [2, 0]]\nwidths = [inf, 0.8]\ndecay = 0.9\nnoise = 0.4\nsigma = 2\n"
BASIS = np.column_stack([np.ones(12), np.exp(-np.sum((SITES - (2, 0)) ** 2, axis=1) / (2 * 0.8**2))])


def config(boundary="free", persist=True, trend=False):
    return (
        f'[area]\nx = [1, 2.5]\ny = [-1, 0]\nspacing = 0.5\nboundary = "{boundary}"\n'
        f"[field]\nhypotheses = {HYPOTHESES}\nnoise = 0.3\nmean = 3\npersist = {str(persist).lower()}\n"
    ) + (TREND if trend else "")


def random_steps(sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [[(3 + rng.normal(), rng.choice(12, k, False), rng.uniform(0.2, 2, k)) for k in step] for step in sizes]


def as_table(steps):
    rows = [
        f"{number},s{sample},{SITES[site][0]},{SITES[site][1]},{weight},{value}\n"
        for number, step in enumerate(steps, 1)
        for sample, (value, sites, weights) in enumerate(step)
        for site, weight in zip(sites, weights, strict=True)
    ]
    return "step,sample,x,y,weight,value\n" + "".join(rows[::-1])


def as_steps(steps):
    return [
        Step(number, [Reading(value, SITES[sites], weights / weights.sum()) for value, sites, weights in step])
        for number, step in enumerate(steps)
    ]


@pytest.mark.parametrize("order", [1, 2, "t"])
@pytest.mark.parametrize(
    ("boundary", "persist", "trend"), [("free", True, False), ("torus", False, True), ("free", True, True)]
)
def test_command_equals_brute_force(command, order, boundary, persist, trend):
    steps = random_steps([(1, 2, 3), (2, 1), (1,), (2, 1), (2,)])
    words = ("fuse", "table.csv", "--config", "config.toml", "--order", order)
    result = command(*words, table=as_table(steps), config=config(boundary, persist, trend))
    field, candidates = result.table(), result.table("candidates.csv")
    covariances = [gmrf_covariance(4, 3, 0.5, *pair, boundary == "torus") for pair in HYPOTHESES]
    dynamics = (BASIS, 0.9, 0.4, 2.0) if trend else None
    expected = list(brute_force(covariances, 0.3, steps, 5 if order == "t" else order, 3.0, persist, dynamics))
    assert list(field) == ["step", "x", "y", "value", "value_sd"]
    for number, (mean, sd, _, _) in enumerate(expected, 1):
        rows = field["step"] == number
        np.testing.assert_array_equal(np.column_stack([field["x"], field["y"]])[rows], SITES)
        np.testing.assert_allclose([field["value"][rows], field["value_sd"][rows]], [mean, sd], rtol=0, atol=1e-10)
    assert result.summary["exact"]
    assert [each["weight"] for each in result.summary["hypotheses"]["value"]] == pytest.approx(expected[-1][2])

    # A sample's position is given by the last step that still summed over it.
    posterior = [posteriors[0, 2] for *_, posteriors in expected if (0, 2) in posteriors][-1]
    rows = (candidates["step"] == 1) & (candidates["sample"] == "s2")
    assert candidates["posterior"][rows][::-1] == pytest.approx(posterior, abs=1e-10)
    positions = result.table("positions.csv")
    row = (positions["step"] == 1) & (positions["sample"] == "s2")
    assert [*positions["x"][row], *positions["y"][row]] == pytest.approx(posterior @ SITES[steps[0][2][1]])


def test_exact_positions_give_algorithm_1_at_any_order():
    steps = random_steps([(1, 1, 1), (1, 1), (1, 1, 1)])
    expected = list(brute_force(COVARIANCES, 0.3, steps, 3, 3.0))
    for order in (1, 2):
        for fused, (mean, sd, weights, _) in zip(fuse_steps(MODEL, as_steps(steps), order), expected, strict=True):
            assert [*fused.mean, *fused.variance, *fused.weights] == pytest.approx([*mean, *sd**2, *weights], abs=1e-10)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 1000), st.sampled_from([1, 500_000]))
def test_tree_equals_the_plain_sum_however_it_is_chunked(sizes, seed, chunk):
    steps = random_steps([sizes], seed)
    ((mean, sd, _, _),) = brute_force(COVARIANCES, 0.3, steps, 1, 3.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(enumeration, "CHUNK_ELEMENTS", chunk)
        (fused,) = fuse_steps(MODEL, as_steps(steps))
    assert [*fused.mean, *fused.variance] == pytest.approx([*mean, *sd**2], abs=1e-10)


def test_a_gap_in_the_step_numbers_lets_that_much_time_pass():
    trend = TrendSettings([(0, 0), (2, 0)], [np.inf, 0.8], noise=0.4, sigma=2.0, decay=0.9)
    model = Model(LATTICE, MODEL.hypotheses, 3.0, trend=trend)
    first, last = (step.readings for step in as_steps(random_steps([(1, 2), (2, 1)])))
    *_, gap = fuse_steps(model, [Step(0, first), Step(3, last)])
    *_, filled = fuse_steps(model, [Step(0, first), Step(1, []), Step(2, []), Step(3, last)])
    assert [*gap.mean, *gap.variance] == pytest.approx([*filled.mean, *filled.variance])


def test_the_static_step_is_summed_in_full():
    (fused,) = static_network(9, np.random.default_rng(0), steps=1).fuse(UNCERTAIN)
    assert not fused.one_by_one
    assert (len(fused.mean), len(fused.weights)) == (260, 25)
    assert np.prod([len(posterior) for posterior in fused.posteriors.values()]) == 4**9


def test_past_the_limit_samples_are_taken_one_by_one_and_it_says_so(command):
    (step,) = random_steps([(3, 1, 3)])
    words = ("fuse", "table.csv", "--config", "config.toml", "--max-combinations", 8)
    result = command(*words, table=as_table([step]), config=config())
    assert not result.summary["exact"]
    assert result.summary["steps_taken_one_by_one"] == [1]
    assert "one by one" in (result.folder / "report.html").read_text()
    step.sort(key=lambda sample: np.trace(np.cov(SITES[sample[1]].T, aweights=sample[2], bias=True)))
    *_, (mean, _, _, _) = brute_force(COVARIANCES, 0.3, [[sample] for sample in step], 1, 3.0)
    assert result.table()["value"] == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize("trend", [None, TrendSettings([(0, 0), (2, 0)], [np.inf, 0.8], noise=0.4, sigma=2.0)])
@pytest.mark.parametrize("unseen_weight", [1e-16, 0.5])
def test_one_by_one_on_a_fresh_field_equals_resolving_each_sample_in_full(monkeypatch, trend, unseen_weight):
    """A hypothesis below `unseen_weight` makes no map, and its evidence and trend must not suffer for that."""
    monkeypatch.setattr("calibration.survey.fuse.algorithm.UNSEEN_WEIGHT", unseen_weight)
    monkeypatch.setattr("calibration.survey.fuse.one_by_one._BATCH", 2)
    model = Model(LATTICE, MODEL.hypotheses, 3.0, trend=trend, persist=False)
    for seed in range(5):
        steps = as_steps(random_steps([(3, 2, 4, 2, 3)] * 3, seed))
        layout = Layout(model, [reading for step in steps for reading in step.readings])
        beliefs = [Belief(layout, hypothesis) for hypothesis in model.hypotheses]
        for step, fused in zip(steps, fuse_steps(model, steps, max_combinations=1), strict=True):
            for belief in beliefs:
                belief.advance(1)
                for reading in sorted(step.readings, key=Reading.variance_m2):
                    belief.defer([reading], layout.observation_matrix([reading]))
                    belief.resolve()
            weights = softmax([belief.log_weight for belief in beliefs])
            means, variances = np.transpose([belief.field() for belief in beliefs], (1, 0, 2))
            assert fused.weights == pytest.approx(weights, abs=1e-10)
            assert fused.coefficients == pytest.approx(weights @ [each.coefficients() for each in beliefs], abs=1e-10)
            if weights.min() > unseen_weight:
                assert fused.mean == pytest.approx(weights @ means, abs=1e-10)
                assert fused.variance == pytest.approx(weights @ (variances + (means - fused.mean) ** 2), abs=1e-10)


@pytest.mark.parametrize(
    ("noise", "persist", "tolerance"), [(0.5, False, 1e-5), (1e-3, False, 1e-8), (0.5, True, 1e-10)]
)
def test_one_by_one_on_a_wide_covariance_loses_digits_only_where_that_is_safe(noise, persist, tolerance):
    """It spans several panels. Single precision would fail with little noise, or with a field that persists."""
    rng, lattice = np.random.default_rng(0), Lattice((0.0, 0.0), 1.0, 20, 16)
    model = Model(lattice, [Hypothesis(4.0, 1.0, noise)], 3.0, mean_sd=1.0, persist=persist)
    exact = [Reading.exact(rng.normal(3.0), rng.uniform(0, 15, 2)) for _ in range(5)]
    uncertain = [
        Reading(rng.normal(3.0), *gaussian_candidates(lattice, rng.uniform(2, 13, 2), np.full(2, sd)))
        for sd in (0.3, 1.0, 1.2, 1.4, 1.5, 1.5)
    ]
    belief = Belief(layout := Layout(model, exact + uncertain), model.hypotheses[0])
    steps = [Step(number, exact + uncertain) for number in range(2)]
    for fused in fuse_steps(model, steps, max_combinations=1):
        belief.advance(1)
        belief.observe(exact)
        for reading in sorted(uncertain, key=Reading.variance_m2):
            belief.defer([reading], layout.observation_matrix([reading]))
            belief.resolve()
        assert [*fused.mean, *fused.variance] == pytest.approx(np.concatenate(belief.field()), abs=tolerance)


def test_a_hypothesis_that_comes_back_within_a_step_has_its_whole_map():
    """Readings at the mean leave the wide field 1e-16 behind; a far-off one then makes it certain."""
    narrow, wide = Hypothesis(1.0, 0.01, 0.01), Hypothesis(1.0, 30.0, 0.01)
    quiet = [Reading.exact(3.0, site) for site in SITES[:8]]
    wild = [Reading(value, SITES[sites], np.full(2, 0.5)) for value, sites in ((3.1, [8, 9]), (20.0, [10, 11]))]

    def last(hypotheses, readings):
        (fused,) = fuse_steps(Model(LATTICE, hypotheses, 3.0, persist=False), [Step(0, readings)], max_combinations=1)
        return fused

    assert 1e-50 < last([narrow, wide], quiet).weights[1] < 1e-16
    both, alone = last([narrow, wide], quiet + wild), last([wide], quiet + wild)
    assert [*both.mean, *both.variance] == pytest.approx([*alone.mean, *alone.variance], abs=1e-10)


def test_past_the_limit_the_order_is_cut_first():
    steps = as_steps(random_steps([(2, 2), (2, 2)]))
    *_, cut = fuse_steps(MODEL, steps, order=2, max_combinations=8)
    *_, first_order = fuse_steps(MODEL, steps)
    assert cut.order_cut and not cut.one_by_one
    assert cut.mean == pytest.approx(first_order.mean)


def test_a_wide_gaussian_gets_the_mass_of_each_voronoi_cell():
    points, priors = gaussian_candidates(Lattice((0.0, 0.0), 2.0, 20, 20), np.array([20.6, 17.0]), np.array([2.0, 2.4]))
    cells = norm.cdf(points + 1, (20.6, 17.0), (2.0, 2.4)) - norm.cdf(points - 1, (20.6, 17.0), (2.0, 2.4))
    assert not np.any(points % 2)
    assert cells.prod(axis=1).sum() > 0.98
    assert priors == pytest.approx(cells.prod(axis=1) / cells.prod(axis=1).sum())


@given(st.floats(-3, 22), st.floats(-3, 22), st.floats(-6, 9), st.booleans())
def test_any_gaussian_gives_a_few_sound_candidates(x, y, log_sd, torus):
    lattice = Lattice((0.0, 0.0), 1.0, 20, 20, torus)
    points, priors = gaussian_candidates(lattice, np.array([x, y]), np.full(2, 10**log_sd))
    assert len(points) <= 150
    if lattice.contains(x, y):
        assert priors.min() > 0 and priors.sum() == pytest.approx(1)


def test_a_learnt_mean_works_at_any_offset():
    maps = []
    for offset in (0.0, 101325.0):
        steps = as_steps(
            [[(value + offset, *rest) for value, *rest in step] for step in random_steps([(1, 2) * 3] * 2)]
        )
        *_, fused = fuse_steps(build_model(Config(), LATTICE, steps), steps)
        maps.append([*(fused.mean - offset), *fused.variance])
    assert maps[1] == pytest.approx(maps[0], abs=1e-3)


def test_ozone(command, shared_data):
    """With the config's own guess as the one hypothesis, for speed. The benchmark runs all nine."""
    folder = shared_data / "ozone"
    words = ("fuse", folder / "table.csv", "--config", folder / "model.toml", "--config", "config.toml")
    result = command(*words, "--probe", folder / "probe.csv", pictures=True, config="field.hypotheses = [[200, 14]]")
    probes = result.summary["probes"]
    assert probes["count"] == 1676 and probes["rmse"] <= 8.80
    assert 0.92 < probes["within_95"] < 0.98
    assert (result.folder / "report.html").read_text().count("<img") == 11


def test_the_sparse_map_gives_what_dense_beliefs_give(command, monkeypatch):
    rng = np.random.default_rng(0)
    rows = [
        f"{index // 8},{index},{x},{y},{0.7 * (index % 8 == 0)},{np.sin(x / 4) + 0.1 * rng.normal()}\n"
        for index, (x, y) in enumerate(rng.uniform(0, 29, (24, 2)))
    ]
    area = (
        "[area]\nx = [0, 29]\ny = [0, 29]\nspacing = 1\n[field]\nhypotheses = [[5, 1], [9, 1]]\nnoise = 0.1\nmean = 0\n"
    )
    words = ("fuse", "table.csv", "--config", "config.toml")
    dense = command(*words, table="step,sample,x,y,sigma,value\n" + "".join(rows), config=area)
    expected, was_sparse = dense.table(), dense.summary["sparse_map"]
    monkeypatch.setattr("calibration.survey.fuse.setup.LARGE_COVARIANCE", 0)
    sparse = command(*words)
    assert sparse.summary["sparse_map"] and sparse.summary["exact"] and not was_sparse
    for name, column in sparse.table().items():
        assert column == pytest.approx(expected[name], abs=1e-7)
