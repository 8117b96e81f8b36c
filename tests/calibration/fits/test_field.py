import shutil
import tomllib

import numpy as np
import pytest
import tomli_w
from scipy import special, stats
from scipy.spatial.distance import cdist

from calibration.fits.field.fit import Readings, fit_channel
from calibration.fits.field.likelihood import Process
from onboard.maths.matern import SQUARED_EXPONENTIAL
from onboard.sim.room import MAGNETOMETER
from tests.calibration.fits import known


def matern(points_m, length_m, smoothness):
    """As Rasmussen and Williams's eq. 4.14 has it."""
    apart = cdist(points_m, points_m) / length_m
    if smoothness == SQUARED_EXPONENTIAL:
        return np.exp(-(apart**2) / 2)
    scaled = np.sqrt(2 * smoothness) * apart + 1e-12
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)


def lanes(count):
    """A path that crosses itself."""
    phase = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return 1.5 * np.column_stack([np.sin(3 * phase), np.sin(4 * phase)])


@pytest.mark.parametrize("smoothness", [1.0, 2.5, SQUARED_EXPONENTIAL])
def test_the_likelihood_and_its_gradient_are_the_textbook_ones(smoothness):
    rng = np.random.default_rng(0)
    points_m, values, along_m = rng.uniform(0, 2, (25, 2)), rng.normal(size=25), np.cumsum(rng.uniform(0, 0.3, 25))

    def misfit(logs):
        sigma, noise, length_m, pass_length_m, pass_sigma = np.exp(logs)
        covariance = sigma**2 * matern(points_m, length_m, smoothness) + noise**2 * np.eye(25) + 3.0**2
        covariance += pass_sigma**2 * matern(along_m[:, None], pass_length_m, 2.5)
        return -stats.multivariate_normal(cov=covariance).logpdf(values) - 12.5 * np.log(2 * np.pi)

    logs = np.log([1.3, 0.4, 0.7, 0.5, 0.3])
    value, gradient = Process([points_m], smoothness, 3.0, along_m)._misfit(values, np.exp(logs))
    assert value == pytest.approx(misfit(logs), abs=1e-3)
    slopes = [(misfit(logs + step) - misfit(logs - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert gradient == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("smoothness", [1.0, SQUARED_EXPONENTIAL])
def test_recovers_fields_rougher_and_smoother_than_the_simulators_despite_a_spike(smoothness):
    rng, points_m = np.random.default_rng(0), lanes(300)
    values = 1e5 + np.linalg.cholesky(4 * matern(points_m, 0.5, smoothness) + 0.04 * np.eye(300)) @ rng.normal(size=300)
    values[100] += 500
    fit = fit_channel(Readings(points_m, values))
    assert (fit.spikes, fit.pass_error) == (1, 0)
    assert (np.abs(np.subtract(fit.own, (0.5, 2.0, 0.2))) < 3 * np.array(fit.own_sd)).all()
    assert abs(fit.mean - 1e5) < 3 * fit.mean_sd


def test_what_differs_between_passes_goes_into_the_robots_noise():
    rng, points_m = np.random.default_rng(0), lanes(300)
    warming = 0.8 * np.sin(np.arange(300) / 9)
    values = np.linalg.cholesky(4 * matern(points_m, 1.0, 2.5) + 0.0025 * np.eye(300)) @ rng.normal(size=300) + warming
    fit = fit_channel(Readings(points_m, values))
    assert fit.own.noise == pytest.approx(0.05, rel=0.3)
    assert 0.3 < fit.for_map.noise < 1.2


def test_works_from_the_estimated_track_and_its_config_replays(calibrate, command, tmp_path):
    run = tmp_path / "run"
    known.drive(run, without=["truth.csv"], fields=[known.GAS], route="mow", duration_s=50, fix_sigma_m=0.03)
    outcome = calibrate("field", run, drawn=True)
    assert outcome.says("Positions are from the estimated track")
    gas = outcome.tables["field"]["channel"]["gas"]
    assert 0.3 < gas["length"] < 1.2
    assert 0.6 < gas["noise"] < 2
    assert outcome.tables["area"]["spacing"] < gas["length"] / 2
    assert command("replay", run, "--config", tmp_path / "field.toml", "--out", tmp_path / "out").code == 0
    sites = np.genfromtxt(tmp_path / "out" / "field.csv", delimiter=",", names=True)
    assert np.diff(np.unique(sites["x"])) == pytest.approx(outcome.tables["area"]["spacing"])


def test_a_robot_with_no_area_is_given_a_spacing_and_no_bounds(calibrate, tmp_path):
    run = tmp_path / "run"
    known.drive(run, without=["truth.csv"], fields=[known.GAS], route="mow", duration_s=50, fix_sigma_m=0.03)
    tables = tomllib.loads((run / "run.toml").read_text())
    del tables["area"]
    (run / "run.toml").write_text(tomli_w.dumps(tables))
    tables = calibrate("field", run).tables
    assert 0.3 < tables["field"]["channel"]["gas"]["length"] < 1.2
    assert tables["area"].keys() == {"spacing"} and 0.05 < tables["area"]["spacing"] < 0.3


def test_real_readings_on_a_rough_track_give_about_what_the_true_track_does(calibrate, shared_data, tmp_path):
    """The fixes are good to 1 m, so the estimate jumps about and its passes miss one another."""
    run = shutil.copytree(shared_data / "floor-b2", tmp_path / "run")
    samples = np.genfromtxt(run / "samples.csv", delimiter=",", names=True)
    known.write_table(run / "samples.csv", "t,bx", np.column_stack([samples["t"], samples["bx"]])[::2])
    by_truth, by_estimate = (calibrate("field", run, "--against", each) for each in ("truth", "estimate"))
    assert by_estimate.says("too rough to compare one pass with another")
    for key in ("length", "sigma"):
        assert 0.5 < by_estimate.numbers()[f"bx {key}"][0] / by_truth.numbers()[f"bx {key}"][0] < 2
    assert by_estimate.tables["field"]["channel"]["bx"]["noise"] < 4


def test_says_what_the_readings_cannot_tell(calibrate, tmp_path):
    times_s, rng = np.arange(120.0), np.random.default_rng(0)
    columns = [times_s, np.full(120, 7.0), rng.normal(size=120), lanes(120)[:, 0] + 0.01 * rng.normal(size=120)]
    known.write_table(tmp_path / "samples.csv", "t,stuck,hiss,slope", np.column_stack(columns))
    known.write_table(tmp_path / "truth.csv", "t,x,y", np.column_stack([times_s, lanes(120)]))
    outcome = calibrate("field", tmp_path)
    assert outcome.says("Channel stuck is always 7; check its sensor")
    assert outcome.says("Channel hiss is more noise than field")
    assert outcome.says("too small to settle the length and sigma of slope; drive over more of the floor")
    assert "stuck" not in outcome.tables["field"]["channel"]

    known.write_table(tmp_path / "truth.csv", "t,x,y", np.column_stack([times_s, np.ones((120, 2))]))
    assert calibrate("field", tmp_path).refuses("never moved from its place; drive it over the floor in lanes")
    known.write_table(tmp_path / "truth.csv", "t,x,y", np.column_stack([times_s + 1000, lanes(120)]))
    assert calibrate("field", tmp_path).refuses("put both on one clock")


def test_a_vector_in_the_robots_frame_is_fitted_in_the_rooms(calibrate, tmp_path):
    known.drive(tmp_path / "run", fields=MAGNETOMETER, hard_iron=30 + 10j, route="mow")
    tables = calibrate("field", tmp_path / "run").tables["field"]["channel"]
    for spec in MAGNETOMETER:
        assert tables[spec.name]["mean"] == pytest.approx(spec.mean, abs=spec.sigma)
