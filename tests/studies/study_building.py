"""Position error with no bounds in simulated buildings, beside a reduced-rank EKF's."""

import sys

import numpy as np

from tests.benchmarks import reduced_rank_ekf
from tests.building import BUILDING_M, EKF_FIELD, ROOM_M, Laps
from tests.simulated_runs import write_simulation
from tests.studies.findings import Finding, run_study, summary_of

LAPS, SEEDS, LOOK_EVERY_S = 4, 10, 60.0


def rmse_m(simulation, times_s, positions_m):
    return np.sqrt(np.mean(np.sum((positions_m - simulation.robot.pose_at(times_s)[:, :2]) ** 2, axis=1)))


def drive(seed):
    """The errors with the map and without, and the map's largest value over the readings', live and at the end."""
    simulation = Laps(BUILDING_M, LAPS, seed=seed)
    engine, rows, look_s, largest = simulation.engine(), [], LOOK_EVERY_S, 0.0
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


def errors(options):
    seeds = options.seeds or SEEDS
    mapped_m, reckoned_m, peaks = np.transpose([drive(seed) for seed in range(seeds)])
    ratio = mapped_m.mean() / reckoned_m.mean()
    return Finding(
        f"{seeds} simulated drives of {LAPS} laps round a 60 x 30 m building, with three channels, no bounds and no"
        " fixes.",
        ("Mean RMSE", "Worst", "Dead reckoning's mean", "Ratio of the means"),
        [(f"{mapped_m.mean():.2f} m", f"{mapped_m.max():.2f} m", f"{reckoned_m.mean():.2f} m", f"{ratio:.2f}")],
        {
            "at most 0.4 of dead reckoning's error": ratio <= 0.4,
            f"the map's largest value is at most 1.25 of the readings' ({peaks.max():.2f})": peaks.max() <= 1.25,
        },
    )


def peer(options):
    rows = []
    for name, simulation in (
        ("An 8 x 5 m room, 700 s", Laps(ROOM_M, duration_s=700)),
        ("60 x 30 m, four laps", Laps(BUILDING_M, LAPS, seed=1)),
        ("190 x 95 m, two laps", Laps((190.0, 95.0), 2, seed=1)),
    ):
        write_simulation(simulation, run := options.folder / str(len(rows)))
        scored = summary_of(run / "out", "replay", run)["errors"]
        poses = np.array(reduced_rank_ekf.replay(run, np.array(simulation.scenario.size_m), *EKF_FIELD))
        errors_m = scored["rmse_m"], rmse_m(simulation, poses[:, 0], poses[:, 1:]), scored["dead_reckoning_rmse_m"]
        rows.append((name, *(f"{each:.2f} m" for each in errors_m)))
    return Finding(
        "One simulated drive of each site. The reduced-rank EKF has 200 basis functions a channel, which cannot"
        " resolve a building's field. It is told the site's size and one set of hyperparameters.",
        ("Site", "RMSE of `replay`", "The EKF's", "Dead reckoning's"),
        rows,
        {},
    )


if __name__ == "__main__":
    sys.exit(run_study("building", __doc__, errors, peer))
