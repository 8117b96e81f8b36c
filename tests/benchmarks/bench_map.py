"""`map` beside PyKrige, GSTools and scikit-learn, at a million rows, and its honesty on known fields."""

import argparse
import csv
import io
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import map_coordinates

from fieldslap import cli
from tests.benchmarks.bench_survey import DATA, run, show
from tests.benchmarks.ratios import report
from tests.calibration.survey import line_surveys, surveys
from tests.support import FIELDSLAP

# What a user of scikit-learn would write. It predicts at the cells that `map` does, and writes and draws nothing.
SCIKIT_LEARN = """
import sys
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
table, cells = (np.loadtxt(path, delimiter=",", skiprows=1) for path in sys.argv[1:])
model = GaussianProcessRegressor(ConstantKernel() * RBF(50.0) + WhiteKernel(0.1), normalize_y=True)
model.fit(table[:, :2], table[:, 3]).predict(cells[:, :2], return_std=True)
"""
# The peak of a child counts its parent's memory at the fork, so a small process starts each one.
MEASURE = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, os.waitstatus_to_exitcode(status))
"""


def cost(*words, code=0):
    """A whole process's processor time and peak megabytes."""
    said = subprocess.run([sys.executable, "-c", MEASURE, *map(str, words)], capture_output=True, check=True).stdout
    seconds, megabytes, ended = map(float, said.split())
    assert ended == code, words
    return seconds, megabytes


def write_survey(folder, rows, seed=0, field=surveys.smooth):
    for name, header, table in zip(
        ("table", "probe"), ("x,y,sigma,value", "x,y,value"), surveys.scattered(rows, seed, field), strict=True
    ):
        np.savetxt(folder / f"{name}.csv", table, "%.3f", ",", header=header, comments="")
    return folder / "table.csv"


def map_cost(table, **options):
    return cost(*FIELDSLAP, "map", table, "--value", "value", "--out", table.parent / "out", **options)


def peer(folder, _):
    table = write_survey(folder, 1500)
    turns = [
        (map_cost(table), cost(sys.executable, "-c", SCIKIT_LEARN, table, folder / "out/field.csv")) for _ in range(3)
    ]
    (ours_s, ours_mb), (theirs_s, theirs_mb) = np.transpose(turns, (1, 2, 0))
    print(f"1,500 rows, memory: {max(ours_mb):.0f} MB / {min(theirs_mb):.0f} MB (target: at most 1)")
    return report("1,500 rows, map / scikit-learn", ours_s, theirs_s, at_most=0.2) and max(ours_mb) <= min(theirs_mb)


def large(folder, _):
    (small_s, _), (large_s, large_mb) = (map_cost(write_survey(folder, rows)) for rows in (100_000, 1_000_000))
    print(f"a million rows: {large_mb:.0f} MB (target: under 1,000)")
    print(
        f"  {held(folder / 'out'):.1%} of the field is within, and {held(folder / 'out', inset_m=30):.1%} away from"
        " its edge"
    )
    (folder / "table.csv").write_text("x,y,value\n" + "1,2,3\n" * 3_000_000)
    met = report(
        "refusing 3 million rows / mapping 100,000",
        [map_cost(folder / "table.csv", code=2)[0]],
        [small_s],
        at_most=0.25,
    )
    return report("a million rows / 100,000", [large_s], [small_s], at_most=15) and large_mb < 1000 and met


def matern_field(smoothness, seed):
    """Drawn exactly on a grid of 1 m, with a length of 50 m and a standard deviation of 1."""
    frequencies = 2 * np.pi * np.fft.fftfreq(1024)
    power = (2 * smoothness / 50**2 + frequencies[:, None] ** 2 + frequencies**2) ** -(smoothness + 1)
    noise = np.random.default_rng([seed, 1]).normal(size=power.shape)
    grid = np.fft.ifft2(np.fft.fft2(noise) * np.sqrt(power / power.mean())).real
    return lambda points_m: map_coordinates(grid, points_m.T, order=1, mode="grid-wrap")


def held(out, field=surveys.smooth, inset_m=0.0):
    with (out / "field.csv").open() as file:
        header, *rows = csv.reader(file)
    return surveys.field_within_95(dict(zip(header, np.array(rows, float).T, strict=True)), field, inset_m)


def honesty(folder, seeds):
    fields = {
        "sines": lambda _: surveys.smooth,
        "Matérn 5/2": lambda seed: matern_field(2.5, seed),
        "Matérn 1": lambda seed: matern_field(1.0, seed),
    }
    met = True
    for command, name in [*(("map", name) for name in fields), ("fuse", "sines")]:
        for rows in (150, 1500, 15_000):
            shares = []
            for seed in range(seeds):
                table = write_survey(folder, rows, seed, field := fields[name](seed))
                summary = run(folder / "out", command, table, "--value", "value", "--probe", folder / "probe.csv")
                shares.append([held(folder / "out", field), summary["probes"]["within_95"]])
            mean, low, high = (100 * each(shares, axis=0) for each in (np.mean, np.min, np.max))
            within = bool(np.all((mean >= 90) & (mean <= 99)))
            met &= within
            print(
                f"{command}, {name}, {rows:,} rows: {mean[0]:.1f}% of the field ({low[0]:.0f} to {high[0]:.0f}),"
                f" {mean[1]:.1f}% of held-out readings ({low[1]:.0f} to {high[1]:.0f}){'' if within else '  MISSED'}",
                flush=True,
            )
    return met


def river(folder, _):
    words = DATA / "river/table.csv", "--value", "value", "--probe", DATA / "river/probe.csv"
    return max(show(f"river, {name}", run(folder / "out", name, *words)) for name in ("map", "fuse")) <= 0.255


def map_here(folder, table, *words):
    """The summary and field.csv's columns, from this process and with no pictures."""
    (folder / "table.csv").write_text(table)
    with redirect_stdout(io.StringIO()), mock.patch("calibration.survey.map.report.write_report"):
        words = "map", folder / "table.csv", "--value", "depth", "--out", folder / "out", *words
        assert cli.main(list(map(str, words))) == 0
    field = np.genfromtxt(folder / "out/field.csv", delimiter=",", names=True)
    return json.loads((folder / "out/summary.json").read_text()), field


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


def flaws(folder, seeds):
    """Against the true field, at cells that no tool is given. None is told of the flaw.

    On all but the rough field scikit-learn's kernel is the true one, and with no flaw it is the best there can be.
    """
    peers, met = {"PyKrige": by_pykrige, "GSTools": by_gstools, "scikit-learn": by_scikit_learn}, True
    for flaw in ("clean", "clean and rough", "spikes", "lag", "heading", "tide", "two days"):
        scores = {name: [] for name in ("map", *peers)}
        for seed in range(seeds):
            drive = line_surveys.drive(
                seed, [flaw], line_surveys.random_field(seed, 11, freedom=5 if "rough" in flaw else None), 80
            )
            for name, each in scores.items():
                started_s = time.process_time()
                if name == "map":
                    field = map_here(folder, drive.table())[1]
                else:
                    points, cells = np.column_stack([drive.places.real, drive.places.imag]), field[["x", "y"]].tolist()
                    field["depth"], field["depth_sd"] = peers[name](points, drive.values, np.array(cells))
                seconds, (errors, sd) = time.process_time() - started_s, drive.errors(field)
                each.append([np.mean(errors**2), np.mean(np.abs(errors) <= 1.96 * sd), seconds])
        rmse = {name: np.mean(each, axis=0)[0] ** 0.5 for name, each in scores.items()}
        for name, each in scores.items():
            _, within, seconds = np.mean(each, axis=0)
            print(f"{flaw}, {name}: RMSE {rmse[name]:.3f}, {within:.0%} within the 95% interval, {seconds:.1f} s")
        best = min(rmse[name] for name in peers)
        ratio, most = rmse["map"] / best, 1.0 if "clean" in flaw else 0.5
        print(f"{flaw}, map's error / the best peer's: {ratio:.2f} (target: at most {most})")
        met &= round(ratio, 2) <= most
    return met


def clean_surveys():
    """Thirty, in lanes and scattered, on smooth and rough fields."""
    for seed in range(30):
        field = line_surveys.random_field(100 + seed, 8 + seed % 4 * 3, freedom=(None, 5, 3)[seed % 3])
        drive = line_surveys.drive(100 + seed, field=field, side_m=80, gap_m=4 + seed % 5)
        if seed % 5 == 4:
            rng = np.random.default_rng(seed)
            places = rng.uniform(0, 80, (len(drive.places), 2)) @ (1, 1j)
            values = field(places) + rng.normal(0, line_surveys.NOISE, len(places))
            drive = line_surveys.Drive(places, drive.times_s, values, field, 80)
        yield drive


def clean(folder, _):
    results = [(drive, *map_here(folder, drive.table())) for drive in clean_surveys()]
    corrected = sum(bool(summary["corrections"]) for _, summary, _ in results)
    spikes = sum(summary["counts"].get("spikes", 0) for _, summary, _ in results)
    errors, sd = np.hstack([drive.errors(field) for drive, _, field in results])
    print(
        f"30 clean surveys: {corrected} corrected (target: at most 2), {spikes} readings left out, RMSE"
        f" {np.sqrt(np.mean(errors**2)):.4f}, {np.mean(np.abs(errors) <= 1.96 * sd):.1%} within the 95% interval"
    )
    return corrected <= 2


def lakes(folder, _):
    (folder / "shore.json").write_text(json.dumps({"type": "Polygon", "coordinates": [line_surveys.LAKE_SHORE]}))
    met = True
    for words in ([], ["--shore", 0]):
        held = []
        for seed in range(50):
            drive, volume = line_surveys.lake(seed, gap_m=(8, 12, 15, 20)[seed % 4])
            summary, field = map_here(
                folder, drive.table(), "--boundary", folder / "shore.json", "--spacing", 2, *words
            )
            truths = {"volume": volume, "greatest": drive.field(field["x"] + 1j * field["y"]).max()}
            totals = summary["totals"]
            held.append([totals[name]["low"] <= true <= totals[name]["high"] for name, true in truths.items()])
        volumes, depths = np.mean(held, axis=0)
        print(
            f"50 lakes, {'with' if words else 'without'} --shore: the 95% interval holds {volumes:.0%} of the volumes"
            f" (target: 88 to 99) and {depths:.0%} of the greatest depths"
        )
        met &= 0.88 <= volumes <= 0.99
    return met


def draw_picture(folder, path):
    """The README's: a simulated boat on a lake with an island. Its sounder lags and has spikes, and the water rises."""
    bumps, rock = line_surveys.random_field(3, 45, freedom=6), 290 + 205j

    def depth(places):
        x, y = places.real - 200, places.imag - 200 - 35 * np.sin((places.real - 200) / 75)
        basin = 1 - (x / 195) ** 2 - (y / 125) ** 2 - 1.2 * np.exp(-(abs(places - 120 - 170j) ** 2) / 900)
        return basin * (1.5 * bumps(places) - 7) - 4 * np.exp(-(abs(places - rock) ** 2) / 90)

    axis, home = np.arange(0.0, 400), (8.7, 47.3)
    basin = depth((axis + 1j * axis[:, None]).ravel()).reshape(400, 400)
    shore = {
        "type": "MultiLineString",
        "coordinates": [
            surveys.on_earth(home, ring).tolist() for ring in contour_generator(axis, axis, basin).lines(0)
        ],
    }
    (folder / "shore.geojson").write_text(json.dumps(shore))
    drive = line_surveys.drive(0, ["spikes", "lag", "tide"], depth, side_m=400, gap_m=14.5, step_m=3)
    degrees = surveys.on_earth(home, np.column_stack([drive.places.real, drive.places.imag]))
    rows = np.column_stack([drive.times_s, degrees, drive.values])[depth(drive.places) > 1.2]
    (table := folder / "lake.csv").write_text(surveys.as_csv("time,lon,lat,depth (m)", rows))
    run(
        folder / "out",
        "map",
        table,
        "--value",
        "depth",
        "--boundary",
        folder / "shore.geojson",
        "--shore",
        0,
        "--spacing",
        2,
    )
    shutil.copy(folder / "out/map.png", path)


def main():
    parts = {part.__name__: part for part in (flaws, clean, lakes, peer, large, honesty, river)}
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--picture", type=Path, metavar="PNG", help="only draw the README's picture")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.picture:
            return draw_picture(Path(scratch), args.picture)
        met = [parts[name](Path(scratch), args.seeds) for name in args.only]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
