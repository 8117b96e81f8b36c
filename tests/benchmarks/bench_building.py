"""The map with no bounds in a simulated 60 x 30 m building: memory, slow steps, errors, and a plain EKF beside it."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.sim.workload import step_times_s
from tests.benchmarks import reduced_rank_ekf
from tests.benchmarks.bench_scale import MEASURE, replay, within
from tests.benchmarks.ratios import report
from tests.building import Laps
from tests.simulated_runs import write_simulation

BUILDING_M, ROOM_M, TEN_TIMES_M = (60.0, 30.0), (8.0, 5.0), (190.0, 95.0)
LAPS, SEEDS, LOOK_EVERY_S = 4, 10, 60.0


def engine_for(simulation):
    engine = Engine(load_config([], simulation.tables()), channels=[spec.name for spec in simulation.scenario.fields])
    engine.warm_up()
    return engine


def rmse_m(simulation, times_s, positions_m):
    return np.sqrt(np.mean(np.sum((positions_m - simulation.robot.pose_at(times_s)[:, :2]) ** 2, axis=1)))


def drive(seed):
    """The errors with the map and without, and the map's largest value over the readings', live and at the end."""
    simulation = Laps(BUILDING_M, LAPS, seed=seed)
    engine, rows, look_s, largest = engine_for(simulation), [], LOOK_EVERY_S, 0.0
    for event in simulation.events():
        if pose := engine.step(event):
            rows.append((pose.time_s, pose.x_m, pose.y_m, pose.reckoned_x_m, pose.reckoned_y_m))
        if event.time_s >= look_s:
            look_s, largest = look_s + LOOK_EVERY_S, max(largest, np.nanmax(abs(engine.snapshot().summary(True).mean)))
    engine.flush()
    largest = max(largest, np.nanmax(abs(engine.snapshot().summary().mean)))
    read = max(abs(value) for sample in simulation.samples() for value in sample.values.values())
    rows = np.array(rows)
    return rmse_m(simulation, rows[:, 0], rows[:, 1:3]), rmse_m(simulation, rows[:, 0], rows[:, 3:]), largest / read


def errors(_folder):
    scores = []
    for seed in range(SEEDS):
        scores.append(drive(seed))
        print("seed {}: {:.2f} m, {:.2f} m by dead reckoning; peak {:.2f}".format(seed, *scores[-1]), flush=True)
    mapped_m, reckoned_m, peaks = np.transpose(scores)
    ratio = mapped_m.mean() / reckoned_m.mean()
    print(f"position error: {mapped_m.mean():.2f} m / {reckoned_m.mean():.2f} m = {ratio:.2f} (target: at most 0.4)")
    print(f"the map's largest value over the readings': {peaks.max():.2f} at most (target: 1.25)")
    return ratio <= 0.4 and peaks.max() <= 1.25


def steps(_folder):
    building = Laps(BUILDING_M, 2)
    drives = [building, Laps(ROOM_M, duration_s=building.scenario.duration_s)]
    times_s = [[step_times_s(engine_for(each), list(each.events())) for each in drives] for _ in range(3)]
    report("longest step, building against room", *np.max(times_s, axis=2).T)
    report("mean step", *np.mean(times_s, axis=2).T)
    return report("99th-percentile step", *np.percentile(times_s, 99, axis=2).T, at_most=2)


def commands(folder):
    """Whole processes, start-up and report included."""
    met = []
    for name, simulation in (
        ("a room", Laps(ROOM_M, duration_s=700)),
        ("the building", Laps(BUILDING_M, LAPS, seed=1)),
        ("ten times its area", Laps(TEN_TIMES_M, 2, seed=1)),
    ):
        write_simulation(simulation, run := folder / name)
        ours_s, peak_mb = replay(run, folder / "ours")
        baseline = [
            sys.executable,
            reduced_rank_ekf.__file__,
            run,
            folder / "ekf",
            *simulation.scenario.size_m,
            1.5,
            8,
            1,
        ]
        done = subprocess.run([sys.executable, "-c", MEASURE, *map(str, baseline)], capture_output=True, check=True)
        ekf_s, ekf_mb = json.loads(done.stdout)
        poses = np.loadtxt(folder / "ekf" / "poses.csv", delimiter=",", skiprows=1)
        scored = json.loads((folder / "ours" / "summary.json").read_text())["errors"]
        report(f"{name}: `replay` against a reduced-rank EKF", [ours_s], [ekf_s])
        print(
            f"  RMSE {scored['rmse_m']:.2f} m; the EKF's {rmse_m(simulation, poses[:, 0], poses[:, 1:]):.2f} m, in"
            f" {ekf_mb:.0f} MB; dead reckoning's {scored['dead_reckoning_rmse_m']:.2f} m"
        )
        met.append(within(name, peak_mb, 400))
    return all(met)


def main():
    parts = {part.__name__: part for part in (commands, steps, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    engine_for(Laps(ROOM_M, duration_s=1))
    with tempfile.TemporaryDirectory() as folder:
        met = [part(Path(folder)) for name, part in parts.items() if only in (None, name)]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
