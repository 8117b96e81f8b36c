"""Cost against map size: steps, whole replays, peak memory, and the largest map that fits a Pi."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from matplotlib.figure import Figure

from hostlink.formats.common.settings import to_tables
from hostlink.model.events import Drive, Sample
from onboard.field import budget
from onboard.field.model.lattice import Lattice
from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import FieldSettings
from onboard.sim.workload import simulate, step_times_s
from tests.benchmarks.cost import process_cost
from tests.benchmarks.ratios import report, seconds
from tests.building import BUILDING_M, ROOM_M, Laps
from tests.support import FIELDSLAP

STEPS, ROUNDS, CHANNELS = 1500, 3, 3
SIDES = (31, 50, 71, 100, 141, 200, 316)
PIS = {"512 MB": 512e6, "4 GB": 4e9}


def profile(workload):
    """Each step's time, whether it changed the map, and the time of a whole-map solve."""
    engine, times_s, changed = workload.engine(), [], []
    for first in range(0, len(workload.events), 2):
        revision = engine.maps.revision
        times_s.extend(step_times_s(engine, workload.events[first : first + 2]))
        changed.append(engine.maps.revision != revision)
    return np.array(times_s), np.array(changed), seconds(lambda: engine.snapshot().summary())


def write_run(workload, folder):
    folder.mkdir()
    tables = to_tables(workload.config)
    (folder / "run.toml").write_text(tomli_w.dumps({name: tables[name] for name in ("area", "start", "motion")}))
    drives = [(e.time_s, e.speed_m_s, e.turn_rate_rad_s) for e in workload.events if isinstance(e, Drive)]
    samples = [(e.time_s, *e.values.values()) for e in workload.events if isinstance(e, Sample)]
    for name, rows, columns in (("commands", drives, ("v", "omega")), ("samples", samples, workload.channels)):
        np.savetxt(folder / f"{name}.csv", rows, "%.6f", ",", header=",".join(("t", *columns)), comments="")
    return folder


def replay(run, out):
    """The real command's processor seconds and peak megabytes."""
    return process_cost([*FIELDSLAP, "replay", run, "--out", out])


def within(name, peak_mb, target_mb):
    print(f"peak memory, {name}: {peak_mb:.0f} MB (target: {target_mb}){'' if peak_mb <= target_mb else '  MISSED'}")
    return peak_mb <= target_mb


def compare(folder):
    print(f"100 x 100 against 31 x 31 sites, {CHANNELS} channels of 9 hypotheses, {STEPS:,} steps:", flush=True)
    small = simulate(31, STEPS, CHANNELS)
    workloads = [small.centred_in(100, 100), small]  # one drive, so that the pose has the same work on both
    runs = [write_run(workload, folder / f"run{number}") for number, workload in enumerate(workloads)]
    rows = []
    for _ in range(ROUNDS):
        for workload, run in zip(workloads, runs, strict=True):
            times_s, changed, solve_s = profile(workload)
            whole_s = times_s.sum() + solve_s
            rows.append([np.median(times_s), np.median(times_s[changed]), whole_s, *replay(run, folder / "out")])
    median_s, update_s, whole_s, command_s, peak_mb = np.reshape(rows, (ROUNDS, 2, -1)).T
    met = [
        report("median step", *median_s, at_most=1.5),
        report("median step that updates the map", *update_s, at_most=1.5),
        report("all steps and the map's summary", *whole_s, at_most=5),
        report("the whole replay command", *command_s, at_most=5),
        within("100 x 100", peak_mb[0].max(), 600),
        within("31 x 31", peak_mb[1].max(), 300),
    ]
    return all(met)


def building():
    """Steps with no bounds, in a building against a room."""
    laps = Laps(BUILDING_M, 2)
    drives = [laps, Laps(ROOM_M, duration_s=laps.scenario.duration_s)]
    times_s = [[step_times_s(each.engine(), list(each.events())) for each in drives] for _ in range(ROUNDS)]
    report("longest step, building against room", *np.max(times_s, axis=2).T)
    report("mean step", *np.mean(times_s, axis=2).T)
    return report("99th-percentile step", *np.percentile(times_s, 99, axis=2).T, at_most=2)


def sweep():
    print(f"One channel of 9 hypotheses, {STEPS:,} steps; times in ms:")
    print("  side  median  update    mean     99%   solve  map MB", flush=True)
    rows = []
    for side in SIDES:
        times_s, changed, solve_s = profile(simulate(side, STEPS, 1))
        figures_s = np.median(times_s), np.median(times_s[changed]), times_s.mean(), np.percentile(times_s, 99), solve_s
        needed = budget.peak_bytes(Lattice((0.0, 0.0), 1.0, side, side), cost_of([("a",)])) - budget.PROGRAM_BYTES
        rows.append([*(1e3 * np.array(figures_s)), needed / 1e6])
        print(f"{side:6}", *(f"{value:7.{2 if value < 10 else 0}f}" for value in rows[-1]), flush=True)
    return np.transpose(rows)


def cost_of(groups):
    return MultiChannelMap(Lattice((0.0, 0.0), 1.0, 100, 100), FieldSettings(), None, 16_384).cost(groups)


def largest_maps(folder):
    """What fits by the start-up check's sums, and whether a real replay keeps within those sums."""
    sensors = {"one channel": [("a",)], "a camera": [("a", "b", "c", "d")], "three channels": [("a",), ("b",), ("c",)]}
    for name, groups in sensors.items():
        sides = (f"{budget.largest_side(cost_of(groups), size)} in {pi}" for pi, size in PIS.items())
        print(f"most sites a side with {name}: {', '.join(sides)}")
    cost, met = cost_of([("a",)]), []
    for side in budget.largest_side(cost, PIS["512 MB"]), SIDES[-1]:
        peak_mb = replay(write_run(simulate(side, STEPS // 5, 1), folder / f"side{side}"), folder / "out")[1]
        promised_mb = budget.peak_bytes(Lattice((0.0, 0.0), 1.0, side, side), cost) // 10**6
        met.append(within(f"{side} x {side}, one channel, against the start-up check", peak_mb, promised_mb))
    return all(met)


def plot(figures, path):
    median_ms, update_ms, mean_ms, slow_ms, solve_ms, memory_mb = figures
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    times, memory = figure.subplots(1, 2, width_ratios=(3, 2))
    curves = {
        "whole-map solve (off the loop)": solve_ms,
        "99th-percentile step": slow_ms,
        "mean step": mean_ms,
        "median step that updates the map": update_ms,
        "median step": median_ms,
    }
    for (label, values), marker in zip(curves.items(), "s^Dov", strict=True):
        times.loglog(SIDES, values, marker=marker, label=label)
    times.legend(frameon=False, fontsize=9)
    memory.loglog(SIDES, memory_mb, "ko-")
    for axes, label in ((times, "processor time (ms)"), (memory, "the map's memory, at most (MB)")):
        axes.set(xlabel="sites a side", ylabel=label)
        axes.set_xticks(SIDES, map(str, SIDES))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.grid(alpha=0.3)
    figure.suptitle("Cost against map size: one channel, nine hypotheses")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["compare", "largest", "building", "sweep"])
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the sweep")
    args, met = parser.parse_args(), []
    simulate(SIDES[0], 1, 1).engine().warm_up()
    with tempfile.TemporaryDirectory() as folder:
        if args.only in (None, "compare"):
            met.append(compare(Path(folder)))
        if args.only in (None, "largest"):
            met.append(largest_maps(Path(folder)))
    if args.only in (None, "building"):
        met.append(building())
    if args.only in (None, "sweep"):
        figures = sweep()
        if args.plot:
            plot(figures, args.plot)
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
