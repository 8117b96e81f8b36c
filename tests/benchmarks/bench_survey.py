"""`fuse` and `regress` on real tables, the Sensors paper's static step, and several robots' captures."""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from calibration.papers.networks import UNCERTAIN
from calibration.papers.sensors_paper import static_network
from fieldslap import cli
from hostlink.formats.results.files import read_field_csv
from hostlink.formats.tables import read_columns, write_table
from onboard.engine.step import Engine
from onboard.replay.sources import open_source
from tests.calibration.survey import robots
from tests.support import SHARED

DATA = SHARED / "data"


def run(out, *words):
    """A command's summary, with the processor time that it took."""
    began_s = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main([*map(str, words), "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text()) | {"cpu_s": time.process_time() - began_s}


def show(name, summary):
    probes = summary["probes"]
    print(
        f"{name}: RMSE {probes['rmse']:.4g}; {probes['within_95']:.1%} within the 95% interval"
        f" ({probes['within_95_without_noise']:.1%} without the noise); {summary['cpu_s']:.0f} s",
        flush=True,
    )
    return probes["rmse"]


def ozone(folder, _):
    table, exact = DATA / "ozone/table.csv", folder / "exact.csv"
    columns = read_columns(table, ["step", "sample", "x", "y", "value"])
    write_table(exact, list(columns), zip(*columns.values(), strict=True))
    options = "--config", DATA / "ozone/model.toml", "--probe", DATA / "ozone/probe.csv"
    show("ozone, positions taken as exact", run(folder / "exact", "fuse", exact, "--position-sigma", 0, *options))
    return show("ozone", run(folder / "ozone", "fuse", table, *options)) <= 8.80


def river(folder, _):
    words = "regress", DATA / "river/table.csv", "--at", DATA / "river/probe.csv", "--probe", DATA / "river/probe.csv"
    for method in ("qds1", "qds2-noise", "monte-carlo", "simple-laplace", "linearised", "mgf", "three-point"):
        show(f"river, {method}", run(folder / method, *words, "--method", method))
    return show("river, no options", run(folder / "river", *words)) <= 0.255


def static(*_):
    network, began_s = static_network(9, np.random.default_rng(0), steps=1), time.process_time()
    (fused,) = network.fuse(UNCERTAIN)
    taken_s = time.process_time() - began_s
    print(f"the static step, 4^9 combinations under 25 hypotheses: {taken_s:.1f} s")
    return taken_s < 60 and not fused.one_by_one


def simulated(folder, seeds):
    """Three robots for a minute each. Map errors are in the fields' sigmas, over the whole floor."""
    wins = 0
    for name, fix_sigma_m in (("fixes", 0.3), ("no fixes", None)):
        rows = []
        for seed in range(seeds):
            lab, options = (
                folder / f"{name}-{seed}",
                {"room_seed": seed, "duration_s": 60.0, "fix_sigma_m": fix_sigma_m},
            )
            drives = [
                robots.drive(lab / route, seed=10 * seed + number, route=route, **options)
                for number, route in enumerate(robots.ROUTES)
            ]
            simulations = [simulation for simulation, _ in drives]
            run(lab / "fused", "fuse", *(lab / route for route in robots.ROUTES))
            room = simulations[0].room
            best = min(robots.score(room, own)[0] for _, own in drives)
            error, held = robots.score(room, read_field_csv(lab / "fused/field.csv"))
            rows.append([best, error, held, *robots.position_errors_m(lab / "fused", simulations)])
            wins += error < best
            print(f"  seed {seed}: {np.round(rows[-1], 3)}", flush=True)
        print(
            "three robots, {}: the best one's map {:.3f}, fused {:.3f}, {:.0%} within the 95% interval;"
            " positions {:.3f} m as recorded, {:.3f} m aligned".format(name, *np.mean(rows, axis=0))
        )
    print(f"the fused map is the better one in {wins} of {2 * seeds} rooms")
    return wins == 2 * seeds


def floor(folder, _):
    """Four real drives of one floor, each as a robot of its own, against a fifth drive."""
    captures = [folder / f"floor-a{number}" for number in range(1, 5)]
    for capture in captures:
        source = open_source(DATA / capture.name)
        session, *events = source.events()
        robots.record(capture, session.config, events, Engine(source.config).step)
    cases = {capture.name: [capture, "--no-align"] for capture in captures}
    cases |= {"all four, as recorded": [*captures, "--no-align"], "all four": captures}
    errors = []
    for name, words in cases.items():
        probes = run(folder / "floor", "fuse", *words, "--probe", DATA / "floor-probe.csv")["probes"].values()
        errors.append(np.sqrt(np.mean([each["rmse"] ** 2 for each in probes])))
        held = np.mean([each["within_95"] for each in probes])
        print(f"{name}: RMSE {errors[-1]:.3f}; {held:.0%} within the 95% interval", flush=True)
    return errors[-1] < min(errors[:4])


def main():
    parts = {part.__name__: part for part in (ozone, river, static, simulated, floor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=3, help="simulated rooms, with fixes and again without")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the result folders here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        met = [parts[name](folder, args.seeds) for name in args.only]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
