"""Simulated drives as run folders."""

import csv
from pathlib import Path

import numpy as np
import tomli_w

from onboard.sim.simulation import Scenario, Simulation, motion_labels


def write_run_folder(folder, seed=0, **options):
    """Simulate a drive into a run folder. `options` are the fields of `Scenario`; the result holds the truth."""
    simulation = Simulation(Scenario(seed=seed, **options))
    write_simulation(simulation, Path(folder))
    return simulation


def write_simulation(simulation, folder):
    """Write the drive as a run folder, with its truth.csv."""
    scenario = simulation.scenario
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "run.toml").write_text(tomli_w.dumps(simulation.tables()), encoding="utf-8")
    _write_csv(folder / "truth.csv", ("t", "x", "y", "heading"), np.round(simulation.truth(), 6).tolist())
    columns = {"commands": ("v", "omega"), "heading": ("v", "heading"), "ticks": ("left", "right")}
    rows = ([event.time_s, *motion_labels(event).values()] for event in simulation.odometry())
    _write_csv(folder / "commands.csv", ("t", *columns[scenario.odometry]), rows)
    if scenario.fields:
        rows = ([sample.time_s, *sample.values.values()] for sample in simulation.samples())
        _write_csv(folder / "samples.csv", ("t", *(spec.name for spec in scenario.fields)), rows)
    if scenario.fix_sigma_m is not None:
        rows = ([fix.time_s, fix.x_m, fix.y_m, fix.sigma_m] for fix in simulation.fixes())
        _write_csv(folder / "fixes.csv", ("t", "x", "y", "sigma"), rows)
    if scenario.frames:
        (folder / "frames").mkdir(exist_ok=True)
        listing = []
        for number, frame in enumerate(simulation.frames()):
            name = f"frames/{number:05d}.jpg"
            (folder / name).write_bytes(frame.image)
            listing.append((frame.time_s, name))
        _write_csv(folder / "frames.csv", ("t", "image"), listing)


def _write_csv(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
