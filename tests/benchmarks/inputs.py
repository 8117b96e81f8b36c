"""Simulated inputs that both today's code and the baseline commit read."""

import numpy as np
import tomli_w

from tests.calibration.survey import surveys
from tests.simulated_runs import write_simulation

# The baseline refuses keys that were added after it.
KNOWN_KEYS = {
    "start": ("x", "y", "heading", "sigma", "heading_sigma"),
    "motion": ("position_noise", "heading_noise", "speed_scale_sigma", "turn_bias_sigma"),
}


def portable(tables):
    return tables | {name: {key: tables[name][key] for key in keys} for name, keys in KNOWN_KEYS.items()}


def write_drive(folder, simulation):
    write_simulation(simulation, run := folder / "run")
    (run / "run.toml").write_text(tomli_w.dumps(portable(simulation.tables())))
    return run


def write_survey(folder, rows, seed, field=surveys.smooth):
    """Write table.csv and probe.csv, and return the first."""
    for name, header, table in zip(
        ("table", "probe"), ("x,y,sigma,value", "x,y,value"), surveys.scattered(rows, seed, field), strict=True
    ):
        np.savetxt(folder / f"{name}.csv", table, "%.3f", ",", header=header, comments="")
    return folder / "table.csv"
