import pickle

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from calibration.gp.regression import Kernel, Places
from calibration.survey.regress.derivatives import Expansion
from calibration.survey.regress.fitting import BlurredRegression, blurred
from calibration.survey.regress.methods import METHODS
from calibration.survey.regress.regressor import ApproximationWarning, UncertainPositionRegressor
from hostlink.model.errors import InputError
from tests.calibration.survey.surveys import smooth

KNOWN = {"length": 1.0, "sigma": 1.0, "noise": 0.2, "mean": 0.0}
POINTS = np.array([[0.3], [1.6]])
MEASURED, VALUES = np.array([0.0, 0.8]), np.array([1.0, -0.4])


def kernel(first, second):
    return np.exp(-0.5 * np.sum((first[..., :, None, :] - second[..., None, :, :]) ** 2, axis=-1))


def plain_regression(positions, values, points, noise_variance):
    """Eqs. 3 and 4 and the likelihood, for any number of sets of positions."""
    covariance = kernel(positions, positions) + noise_variance * np.eye(len(values))
    inverse, cross = np.linalg.inv(covariance), kernel(points, positions)
    likelihood = np.exp(-0.5 * values @ inverse @ values) / np.sqrt(np.linalg.det(covariance))
    return cross @ inverse @ values, 1 - np.sum(cross @ inverse * cross, axis=-1), likelihood


def integrate(position_sd):
    """Eqs. 20 and 21 for the two-point problem, on a grid of both positions."""
    shifts = np.stack(np.meshgrid(*[np.linspace(-7, 7, 141)] * 2), axis=-1).reshape(-1, 2)
    positions = MEASURED + position_sd * shifts
    means, variances, weights = plain_regression(positions[..., None], VALUES, POINTS, 0.04)
    weights *= np.exp(-0.5 * np.sum(shifts**2, axis=1))
    weights /= weights.sum()
    mean = weights @ means
    return mean, weights @ (variances + means**2) - mean**2, weights @ positions


def two_point(method, position_sd, **options):
    model = UncertainPositionRegressor(method, position_sd=position_sd, **KNOWN, **options)
    mean, sd = model.fit(MEASURED[:, None], VALUES).predict(POINTS, return_std=True)
    return mean, sd**2, model.positions_[:, 0]


def errors(method, position_sd, **options):
    pairs = zip(two_point(method, position_sd, **options), integrate(position_sd), strict=True)
    return np.array([np.abs(ours - exact).max() for ours, exact in pairs])


@pytest.mark.parametrize(("method", "draws"), [("monte-carlo", 6000), ("hmc", 700)])
def test_sampling_approaches_numerical_integration(method, draws):
    assert np.all(errors(method, 0.25, draws=draws) < 0.025)
    assert np.all(errors("qds2", 0.25) > 0.05)


@pytest.mark.parametrize(
    ("method", "power"), [("simple-laplace", 1), ("linearised", 1), ("mgf", 2), ("three-point", 2)]
)
def test_laplace_approaches_numerical_integration_at_its_order(method, power):
    """Halving the positions' deviation is what four times the readings, n, would do."""
    coarse, fine = errors(method, 0.04)[:2], errors(method, 0.02)[:2]
    assert np.all(coarse / fine > 0.75 * 4**power)
    assert np.all(fine < (1e-3 if power == 1 else 1e-5))


def test_quick_and_dirty_solutions_are_eqs_32_and_33():
    rng = np.random.default_rng(0)
    positions, values, points = rng.normal(size=(6, 2)), rng.normal(size=6), rng.normal(size=(3, 2))
    averaged = (positions[:3] + positions[3:]) / 2, (values[:3] + values[3:]) / 2
    for method, data in (("qds1", (positions, values)), ("qds2", averaged)):
        model = UncertainPositionRegressor(method, **KNOWN).fit(positions, values, 0.3, places=list("cabcab"))
        mean, sd = model.predict(points, return_std=True)
        assert np.array([mean, sd**2]) == pytest.approx(np.array(plain_regression(*data, points, 0.04)[:2]))
        assert model.positions_ == pytest.approx(averaged[0])


def test_repeated_readings_reduce_to_their_place_without_loss():
    values, place = np.array([1.0, 1.3, 0.8, -0.4]), np.array([0, 0, 0, 1])
    measured, sd = np.array([[0.1], [-0.2], [0.0], [0.8]]), np.array([[0.2], [0.4], [0.1], [0.3]])
    places, costs = Places.from_readings(measured, sd, values, place), []
    for shift in ([0.0, 0.0], [1.0, -0.5]):
        at = Expansion(places, Kernel(1.0, np.ones(1), 0.2), np.array(shift))
        mean, variance, likelihood = plain_regression(at.positions[place], values, POINTS, 0.04)
        assert np.array(at.predict(POINTS)) == pytest.approx(np.array([mean, variance]))
        costs.append(0.5 * np.sum(((measured - at.positions[place]) / sd) ** 2) - np.log(likelihood) - at.energy)
    assert costs[0] == pytest.approx(costs[1])


def random_places(rng):
    sd = rng.uniform(0.1, 0.3, (8, 2)) * (rng.random((8, 2)) > 0.2)
    return Places.from_readings(rng.normal(size=(8, 2)), sd, rng.normal(size=8), np.array([0, 1, 2, 3, 4, 5, 4, 0]))


def slopes(function, at):
    return np.array([(function(at + step) - function(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))])


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_by_position_match_numerical_ones(seed):
    rng = np.random.default_rng(seed)
    places, point = random_places(rng), rng.normal(size=2)
    shift = rng.normal(size=places.free.sum())

    def at(shift):
        return Expansion(places, Kernel(1.2, np.array([1.0, 1.5]), 0.3, 0.5), shift)

    for taylor in (lambda s: at(s).taylor, lambda s: at(s).prediction(point)[0], lambda s: at(s).prediction(point)[1]):
        assert taylor(shift).gradient == pytest.approx(slopes(lambda s, f=taylor: f(s).value, shift), abs=1e-7)
        assert taylor(shift).hessian == pytest.approx(slopes(lambda s, f=taylor: f(s).gradient, shift), abs=1e-7)
    weights = np.cov(rng.normal(size=(len(shift), 30)))
    third = slopes(lambda s: np.sum(weights * at(s).taylor.hessian), shift)
    assert at(shift).skew(weights) == pytest.approx(third, abs=1e-7)
    assert at(shift).mean_gradients(point[None])[0] == pytest.approx(at(shift).prediction(point)[0].gradient)


def test_the_fit_s_gradient_matches_a_numerical_one():
    places = random_places(np.random.default_rng(0))

    def cost(logs):
        return BlurredRegression(places, Kernel(np.exp(logs[0]), np.exp(logs[1:3]), np.exp(logs[3]), 0.5)).cost()

    logs = np.array([0.2, 0.1, -0.3, -1.0])
    assert cost(logs)[1] == pytest.approx(slopes(lambda logs: cost(logs)[0], logs), abs=1e-6)


def test_the_blurred_kernel_is_the_mean_of_the_kernel():
    offset, variance = np.array([0.7, -0.4]), np.array([0.3, 0.1])
    draws = multivariate_normal.rvs(offset, np.diag(variance), 100_000, random_state=0)
    ours = blurred(Kernel(1.0, np.ones(2), 0.1), offset[:, None, None], variance[:, None, None])
    assert ours.item() == pytest.approx(kernel(draws, np.zeros((1, 2))).mean(), abs=3e-3)


def test_anisotropic_hyperparameters_are_recovered_and_positions_corrected():
    """One field gives the longer length only to about a sixth, so three are averaged."""
    fits = []
    for rng in map(np.random.default_rng, range(3)):
        true = rng.uniform(0, (20, 60), (160, 2))
        covariance = 25 * kernel(true / (3, 12), true / (3, 12)) + 0.04 * np.eye(160)
        values = 1000 + np.linalg.cholesky(covariance) @ rng.normal(size=160)
        measured = true + 0.5 * rng.normal(size=true.shape)
        model = UncertainPositionRegressor("qds2-noise", position_sd=0.5).fit(measured, values)
        fits.append([*model.length_, model.sigma_])
    assert np.mean(fits, axis=0) == pytest.approx([3, 12, 5], rel=0.2)
    model.set_params(method="linearised", length=model.length_, sigma=model.sigma_, noise=model.noise_)
    assert np.std((model.fit(measured, values).positions_ - true)[:, 0]) < 0.85 * np.std((measured - true)[:, 0])


def test_few_effective_samples_give_a_warning():
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 5, (30, 2))
    model = UncertainPositionRegressor("monte-carlo", position_sd=0.3, length=1.5, sigma=1, noise=0.01, draws=200)
    with pytest.warns(ApproximationWarning, match="effective sample size"):
        model.fit(true + 0.3 * rng.normal(size=true.shape), np.sin(true).sum(axis=1))
    assert 1 <= model.effective_sample_size_ < 5


@pytest.mark.filterwarnings("ignore::calibration.survey.regress.regressor.ApproximationWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("positions", "values", "sd"),
    [
        ([[1, 2]], [5], 1),
        ([[1, 2], [1, 2], [1, 2]], [5, 6, 7], [1, 1, 0]),
        ([[0, 0], [0, 0], [3, 1]], [5, 6, 7], 0),
        ([[0, 0], [1, 0], [3, 0]], [0.1, 0.1, 0.1], 0.5),
    ],
    ids=["one reading", "one spot", "exact duplicates", "constant"],
)
def test_degenerate_data_give_a_sound_answer(method, positions, values, sd):
    model = UncertainPositionRegressor(method, draws=5).fit(positions, values, sd)
    mean, sd = model.predict([[1, 2], [50, 50]], return_std=True)
    assert np.all(np.abs(mean - np.mean(values)) < 3) and np.all(sd > 0) and np.all(np.isfinite(sd))


def test_the_estimator_interface():
    model = UncertainPositionRegressor("mgf", position_sd=0.05, noise=0.1)
    assert repr(model) == "UncertainPositionRegressor(method='mgf', position_sd=0.05, noise=0.1)"
    twin = UncertainPositionRegressor().set_params(**model.get_params())
    positions = np.linspace(0, 6, 15)[:, None]
    assert twin.fit(positions, np.sin(positions[:, 0])) is twin
    assert twin.get_params() == model.get_params()
    assert pickle.loads(pickle.dumps(twin)).score(positions, np.sin(positions[:, 0])) > 0.99


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: model.predict([[0, 0]]), "fit before"),
        (lambda model: model.fit([0, 1], [0, 1]), "rows, axes"),
        (lambda model: model.fit([[0], [1]], [0, np.nan]), "NaN"),
        (lambda model: model.fit([[0], [1]], [0]), "one reading for each"),
        (lambda model: model.fit([[0], [1]], [0, 1], -1), "negative"),
        (lambda model: model.fit([[0], [1]], [0, 1], [1, 2, 3]), "shape"),
        (lambda model: model.fit([[0], [1]], [0, 1]).predict([[0, 0]]), "2 columns"),
        (lambda model: model.fit(np.zeros((2001, 2)), np.zeros(2001)), "limit"),
        (lambda model: model.set_params(lenght=1), "did you mean length"),
        (lambda model: model.set_params(noise=0).fit([[0]], [0]), "positive"),
        (lambda model: model.set_params(method="hcm").fit([[0]], [0]), "did you mean hmc"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(UncertainPositionRegressor())


def test_river(command, shared_data):
    table, probe = shared_data / "river/table.csv", shared_data / "river/probe.csv"
    result = command("regress", table, "--at", probe, "--probe", probe, pictures=True)
    field, probes = result.table(), np.loadtxt(probe, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([field["x"], field["y"]]), probes[:, :2])
    rmse = np.sqrt(np.mean((field["value"] - probes[:, 2]) ** 2))
    assert rmse <= 0.255
    assert result.summary["probes"]["rmse"] == pytest.approx(rmse)
    assert result.summary["probes"]["within_95"] > 0.9
    assert len(result.table("positions.csv")["x"]) == 150
    assert (result.folder / "report.html").read_text().count("<img") == 5


def test_many_places_get_the_dense_laplace_estimate_from_a_low_rank(monkeypatch):
    rng, sd = np.random.default_rng(0), np.where(np.arange(260) % 5, 3.0, 0.0)
    true, points = rng.uniform(0, 130, (2, 260, 2))
    positions, values = true + sd[:, None] * rng.normal(size=(260, 2)), smooth(true) + rng.normal(0, 0.05, 260)

    def fitted():
        model = UncertainPositionRegressor("linearised", length=50, sigma=2, noise=0.05).fit(positions, values, sd)
        return model, *model.predict(points, return_std=True)

    dense, mean, spread = fitted()
    monkeypatch.setattr("calibration.survey.regress.methods.MAX_PLACES_DENSE", 100)
    monkeypatch.setattr("calibration.survey.regress.regressor.Laplace", None)
    low_rank, its_mean, its_spread = fitted()
    assert np.max(np.abs(its_mean - mean) / spread) < 0.1 and np.abs(low_rank.positions_ - dense.positions_).max() < 0.3
    assert np.median(its_spread / spread) == pytest.approx(1, abs=0.05)
    ratios = [np.trace(model.position_covariances_.sum(axis=0)) for model in (low_rank, dense)]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.05)
