"""`map` beside scikit-learn's GP and at a million rows, and the honesty of `map` and `fuse` on known fields."""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.ndimage import map_coordinates

from calibration.survey.map.report import draw_mean, draw_sd
from calibration.survey.options import TableOptions
from calibration.survey.table import read_survey
from hostlink.formats.results.files import read_field_csv
from hostlink.report import plots
from tests.benchmarks.bench_survey import DATA, run, show
from tests.benchmarks.ratios import report
from tests.calibration.survey import surveys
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
    return report("1,500 rows, map / scikit-learn", ours_s, theirs_s, at_most=1) and max(ours_mb) <= min(theirs_mb)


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


def draw_picture(folder, path):
    """The README's: a simulated boat in lanes over a lake, with 2 m of position noise and 5 cm of sounder noise."""
    rng = np.random.default_rng(0)
    x_m = np.linspace(-230, 230, 1400)
    shore_m = 115 * np.sqrt(1 - (x_m / 240) ** 2)
    points_m = np.column_stack([x_m, 45 * np.sin(x_m / 85) + shore_m * np.sin(x_m / 8.5)])
    inward = 1.3 - (x_m / 240) ** 2 - ((points_m[:, 1] - 45 * np.sin(x_m / 85)) / 115) ** 2
    depths_m = inward * (7 + 1.5 * matern_field(2.5, 0)(points_m)) + rng.normal(0, 0.05, len(x_m))
    degrees = surveys.on_earth((8.7, 47.3), points_m + rng.normal(0, 2, points_m.shape))
    (table := folder / "lake.csv").write_text(surveys.as_csv("lon,lat,depth (m)", np.column_stack([degrees, depths_m])))
    run(folder / "out", "map", table, "--value", "depth")
    survey = read_survey(table, TableOptions({"value": "depth"}), Counter(), as_it_comes=True)
    figure, (left, right) = plots.new_figure(1, 2, size=(11, 3.5))
    figure.get_layout_engine().set(wspace=0.06)
    field = read_field_csv(folder / "out/field.csv")
    draw_mean(left, survey, field)
    draw_sd(right, survey, field)
    path.write_bytes(plots.png(figure))


def main():
    parts = {part.__name__: part for part in (peer, large, honesty, river)}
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
