"""The errors of `fuse` and `regress`, on real tables and on several robots' captures."""

import sys

import numpy as np

from hostlink.formats.results.files import read_field_csv
from hostlink.formats.tables import read_columns, write_table
from onboard.engine.step import Engine
from onboard.replay.sources import open_source
from tests.calibration.survey import robots
from tests.studies.findings import DATA, Finding, run_study, summary_of

PROBE_HEADER = "RMSE", "Readings inside the 95% interval"


def probe_row(name, summary):
    return name, f"{summary['probes']['rmse']:.4g}", f"{summary['probes']['within_95']:.1%}"


def ozone(options):
    table, exact = DATA / "ozone/table.csv", options.folder / "exact.csv"
    columns = read_columns(table, ["step", "sample", "x", "y", "value"])
    write_table(exact, list(columns), zip(*columns.values(), strict=True))
    flags = "--config", DATA / "ozone/model.toml", "--probe", DATA / "ozone/probe.csv"
    as_exact = summary_of(options.folder / "exact", "fuse", exact, "--position-sigma", 0, *flags)
    as_stated = summary_of(options.folder / "stated", "fuse", table, *flags)
    return Finding(
        "`fuse` on 45 days of real ozone readings, in ppb. A quarter of the stations are moved by 60 km of noise, and"
        " another quarter is held out.",
        ("Positions", *PROBE_HEADER),
        [probe_row("Taken as exact", as_exact), probe_row("With their uncertainty", as_stated)],
        {"an RMSE of at most 8.80": as_stated["probes"]["rmse"] <= 8.80},
    )


def river(options):
    table, probe = DATA / "river/table.csv", DATA / "river/probe.csv"
    methods = "qds1", "qds2-noise", "monte-carlo", "simple-laplace", "linearised", "mgf", "three-point"
    cases = {command: [command, "--value", "value"] for command in ("map", "fuse")}
    cases["regress"] = ["regress", "--at", probe]
    cases |= {f"regress --method {method}": [*cases["regress"], "--method", method] for method in methods}
    summaries = {
        name: summary_of(options.folder / "out", *words, table, "--probe", probe) for name, words in cases.items()
    }
    worst = max(summaries[name]["probes"]["rmse"] for name in ("map", "fuse", "regress"))
    return Finding(
        "The real `river` table, scored on its held-out readings.",
        ("Command", *PROBE_HEADER),
        [probe_row(f"`{name}`", summary) for name, summary in summaries.items()],
        {"an RMSE of at most 0.255 by each command's default method": worst <= 0.255},
    )


def three_robots(lab, seed, fix_sigma_m):
    """The best single map's error, the fused map's error and coverage, and position errors before and after."""
    shared = {"room_seed": seed, "duration_s": 60.0, "fix_sigma_m": fix_sigma_m}
    drives = [
        robots.drive(lab / route, seed=10 * seed + number, route=route, **shared)
        for number, route in enumerate(robots.ROUTES)
    ]
    simulations = [simulation for simulation, _ in drives]
    summary_of(lab / "fused", "fuse", *(lab / route for route in robots.ROUTES))
    room = simulations[0].room
    best = min(robots.score(room, own)[0] for _, own in drives)
    error, held = robots.score(room, read_field_csv(lab / "fused/field.csv"))
    return best, error, held, *robots.position_errors_m(lab / "fused", simulations)


def simulated(options):
    seeds, rows, checks = options.seeds or 3, [], {}
    for name, fix_sigma_m in (("0.3 m", 0.3), ("None", None)):
        scores = np.array([three_robots(options.folder / f"{name}-{seed}", seed, fix_sigma_m) for seed in range(seeds)])
        best, fused, held, recorded_m, aligned_m = scores.mean(axis=0)
        rows.append((name, f"{best:.3f}", f"{fused:.3f}", f"{held:.0%}", f"{recorded_m:.3f} m", f"{aligned_m:.3f} m"))
        checks[f"the fused map is the better in every room (fixes: {name})"] = np.all(scores[:, 1] < scores[:, 0])
    return Finding(
        f"`fuse` on three simulated robots that drive for a minute each, in {seeds} rooms. Map errors are in the"
        " field's own sigmas, over the whole floor.",
        ("Fixes", "The best robot's map", "Fused", "Inside the 95% interval", "Positions as recorded", "Aligned"),
        rows,
        checks,
    )


def floor(options):
    captures = [options.folder / f"floor-a{number}" for number in range(1, 5)]
    for capture in captures:
        source = open_source(DATA / capture.name)
        session, *events = source.events()
        robots.record(capture, session.config, events, Engine(source.config).step)
    cases = {f"`{capture.name}`": [capture, "--no-align"] for capture in captures}
    cases |= {"All four, as recorded": [*captures, "--no-align"], "All four, aligned": captures}
    errors, rows = [], []
    for name, words in cases.items():
        probes = summary_of(options.folder / "out", "fuse", *words, "--probe", DATA / "floor-probe.csv")["probes"]
        errors.append(np.sqrt(np.mean([each["rmse"] ** 2 for each in probes.values()])))
        rows.append((name, f"{errors[-1]:.3f}", f"{np.mean([each['within_95'] for each in probes.values()]):.0%}"))
    return Finding(
        "`fuse` on four real drives of one floor, each taken as a robot of its own, scored on a fifth drive.",
        ("Drives", *PROBE_HEADER),
        rows,
        {"all four beat each alone": errors[-1] < min(errors[:4])},
    )


if __name__ == "__main__":
    sys.exit(run_study("survey", __doc__, ozone, river, simulated, floor, needs_data=True))
