"""The errors of `map` beside PyKrige's, GSTools' and scikit-learn's, and its honesty on known fields."""

import csv
import json
import sys
import warnings
from unittest import mock

import numpy as np
from scipy.ndimage import map_coordinates

from tests.benchmarks.inputs import write_survey
from tests.calibration.survey import line_surveys, surveys
from tests.studies.findings import Finding, run_study, summary_of

SEEDS = 4


def matern_field(smoothness, seed):
    """Drawn exactly on a grid of 1 m, with a length of 50 m and a standard deviation of 1."""
    frequencies = 2 * np.pi * np.fft.fftfreq(1024)
    power = (2 * smoothness / 50**2 + frequencies[:, None] ** 2 + frequencies**2) ** -(smoothness + 1)
    noise = np.random.default_rng([seed, 1]).normal(size=power.shape)
    grid = np.fft.ifft2(np.fft.fft2(noise) * np.sqrt(power / power.mean())).real
    return lambda points_m: map_coordinates(grid, points_m.T, order=1, mode="grid-wrap")


def held(out, field):
    with (out / "field.csv").open() as file:
        header, *rows = csv.reader(file)
    return surveys.field_within_95(dict(zip(header, np.array(rows, float).T, strict=True)), field)


def honesty(options):
    fields = {
        "Sines": lambda _: surveys.smooth,
        "Matérn 5/2": lambda seed: matern_field(2.5, seed),
        "Matérn 1": lambda seed: matern_field(1.0, seed),
    }
    folder, seeds, rows, checks = options.folder, options.seeds or SEEDS, [], {}
    for command, name in [*(("map", name) for name in fields), ("fuse", "Sines")]:
        cells = []
        for count in (150, 1500, 15_000):
            shares = []
            for seed in range(seeds):
                table = write_survey(folder, count, seed, field := fields[name](seed))
                words = command, table, "--value", "value", "--probe", folder / "probe.csv"
                readings = summary_of(folder / "out", *words)["probes"]["within_95"]
                shares.append([held(folder / "out", field), readings])
            mean = np.mean(shares, axis=0)
            cells.append("{:.0%}, {:.0%}".format(*mean))
            checks[f"90 to 99% inside: {command}, {name}, {count:,} rows"] = np.all((mean >= 0.90) & (mean <= 0.99))
        rows.append((f"`{command}`", name, *cells))
    return Finding(
        "The share of the true field, and of held-out readings, inside the 95% interval. Each is a mean over"
        f" {seeds} simulated surveys, scattered over 400 x 400 m with 3 m of position error.",
        ("Command", "Field", "150 rows", "1,500 rows", "15,000 rows"),
        rows,
        checks,
    )


def map_here(folder, table, *words):
    """The summary and field.csv's columns, from this process and with no pictures."""
    (folder / "table.csv").write_text(table)
    with mock.patch("calibration.survey.map.report.write_report"):
        summary = summary_of(folder / "out", "map", folder / "table.csv", "--value", "depth", *words)
    return summary, np.genfromtxt(folder / "out/field.csv", delimiter=",", names=True)


# A fitted variogram often has no nugget, and then the solve fails. So both kriging tools are told the least noise.
def by_pykrige(points, values, cells):
    from pykrige.ok import OrdinaryKriging

    model = OrdinaryKriging(*points.T, values, "gaussian", nlags=20, weight=True)
    model.variogram_model_parameters[2] = max(model.variogram_model_parameters[2], line_surveys.NOISE**2)
    mean, variance = model.execute("points", *cells.T)
    return mean, np.sqrt(np.maximum(variance - model.variogram_model_parameters[2], 0))


def by_gstools(points, values, cells):
    import gstools

    model = gstools.Matern(dim=2)
    model.fit_variogram(*gstools.vario_estimate(points.T, values), nugget=True)
    model.nugget = max(model.nugget, line_surveys.NOISE**2)
    mean, variance = gstools.krige.Ordinary(model, points.T, values, exact=False)(cells.T)
    return mean, np.sqrt(np.maximum(variance - model.nugget, 0))


def by_scikit_learn(points, values, cells):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    model = GaussianProcessRegressor(ConstantKernel() * RBF(10.0) + WhiteKernel(0.1), normalize_y=True)
    mean, sd = model.fit(points, values).predict(cells, return_std=True)
    return mean, np.sqrt(np.maximum(sd**2 - model.kernel_.k2.noise_level * values.var(), 0))


def flaw_scores(folder, flaw, seed):
    """The mean squared error and the coverage of `map`, then of each peer at the same cells."""
    truth = line_surveys.random_field(seed, 11, freedom=5 if "rough" in flaw else None)
    drive = line_surveys.drive(seed, [flaw], truth, 80)
    field = map_here(folder, drive.table())[1]
    points, cells = np.column_stack([drive.places.real, drive.places.imag]), np.array(field[["x", "y"]].tolist())
    for peer in (None, by_pykrige, by_gstools, by_scikit_learn):
        if peer:
            with warnings.catch_warnings(action="ignore"):
                field["depth"], field["depth_sd"] = peer(points, drive.values, cells)
        errors, sd = drive.errors(field)
        yield np.mean(errors**2), np.mean(np.abs(errors) <= 1.96 * sd)


def flaws(options):
    seeds, rows, checks = options.seeds or SEEDS, [], {}
    for flaw in ("clean", "clean and rough", "spikes", "lag", "heading", "tide", "two days"):
        squares, inside = np.mean([list(flaw_scores(options.folder, flaw, seed)) for seed in range(seeds)], axis=0).T
        cells = (f"{square**0.5:.3f}, {share:.0%}" for square, share in zip(squares, inside, strict=True))
        rows.append((flaw.capitalize(), *cells))
        ratio, most = (squares[0] / squares[1:].min()) ** 0.5, 1.0 if "clean" in flaw else 0.5
        checks[f"{flaw}, at most {most} of the best peer's error ({ratio:.2f})"] = round(ratio, 2) <= most
    return Finding(
        f"RMSE against the true field, and the share of it inside the 95% interval, over {seeds} simulated line surveys"
        " with each flaw. No tool is told of the flaw. But for the rough field, scikit-learn's kernel is the true one.",
        ("Survey", "`map`", "PyKrige", "GSTools", "scikit-learn"),
        rows,
        checks,
    )


def clean_surveys(count):
    """In lanes and scattered, on smooth and rough fields."""
    for seed in range(count):
        field = line_surveys.random_field(100 + seed, 8 + seed % 4 * 3, freedom=(None, 5, 3)[seed % 3])
        drive = line_surveys.drive(100 + seed, field=field, side_m=80, gap_m=4 + seed % 5)
        if seed % 5 == 4:
            rng = np.random.default_rng(seed)
            places = rng.uniform(0, 80, (len(drive.places), 2)) @ (1, 1j)
            values = field(places) + rng.normal(0, line_surveys.NOISE, len(places))
            drive = line_surveys.Drive(places, drive.times_s, values, field, 80)
        yield drive


def clean(options):
    results = [(drive, *map_here(options.folder, drive.table())) for drive in clean_surveys(options.seeds or 30)]
    corrected = sum(bool(summary["corrections"]) for _, summary, _ in results)
    spikes = sum(summary["counts"].get("spikes", 0) for _, summary, _ in results)
    errors, sd = np.hstack([drive.errors(field) for drive, _, field in results])
    rmse, inside = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= 1.96 * sd)
    return Finding(
        "Simulated surveys with no flaw, where any correction is a false one.",
        ("Surveys", "Corrected", "Readings left out", "RMSE", "Inside the 95% interval"),
        [(len(results), corrected, spikes, f"{rmse:.4f}", f"{inside:.1%}")],
        {"at most 2 in 30 are corrected": 30 * corrected <= 2 * len(results)},
    )


def lakes(options):
    shore, seeds, rows, checks = options.folder / "shore.json", options.seeds or 50, [], {}
    shore.write_text(json.dumps({"type": "Polygon", "coordinates": [line_surveys.LAKE_SHORE]}))
    for name, words in (("`--boundary`", []), ("`--boundary --shore 0`", ["--shore", 0])):
        inside = []
        for seed in range(seeds):
            drive, volume = line_surveys.lake(seed, gap_m=(8, 12, 15, 20)[seed % 4])
            summary, field = map_here(options.folder, drive.table(), "--boundary", shore, "--spacing", 2, *words)
            truths = {"volume": volume, "greatest": drive.field(field["x"] + 1j * field["y"]).max()}
            totals = summary["totals"]
            inside.append([totals[key]["low"] <= true <= totals[key]["high"] for key, true in truths.items()])
        volumes, depths = np.mean(inside, axis=0)
        rows.append((name, f"{volumes:.0%}", f"{depths:.0%}"))
        checks[f"88 to 99% of volumes inside, with {name}"] = 0.88 <= volumes <= 0.99
    return Finding(
        f"How often the 95% interval holds the truth, over {seeds} simulated lakes with lines 8 to 20 m apart.",
        ("Flags", "Volume", "Greatest depth"),
        rows,
        checks,
    )


if __name__ == "__main__":
    sys.exit(run_study("map", __doc__, flaws, clean, lakes, honesty))
