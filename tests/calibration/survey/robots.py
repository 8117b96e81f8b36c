"""Simulated robots in one room, each run through the real engine and recorded as its link would."""

from collections import Counter

import numpy as np

from hostlink.formats.tables import read_columns
from hostlink.model.events import Session
from hostlink.recording import records
from hostlink.recording.recorder import Recorder
from hostlink.recording.streams import FOLDER_NAME
from onboard.config import configured_start, load_config
from onboard.engine.step import Engine
from onboard.frontend.tuning import SAMPLE_CELLS
from onboard.sim.simulation import Scenario, Simulation

ROUTES = ("weave", "eight", "mow")


def record(folder, tables, events, step):
    """`step` gives an event's estimate, or None."""
    recorder = Recorder(folder / FOLDER_NAME, 10**8, 1e9, Counter())
    recorder.set_config(records.config_json(Session(0.0, tables)))
    for event in [Session(0.0, tables), *events]:
        recorder.add("inputs", event.time_s, records.encode_event(event))
        if estimate := step(event):
            recorder.add("poses", estimate.time_s, records.encode_pose(estimate, None))
    recorder.close(timeout_s=120)


def drive(folder, area=None, **options):
    """Record one robot. `area` replaces the room's. Returns its simulation and the map that it made itself."""
    simulation = Simulation(Scenario(**options))
    tables = simulation.tables() | ({"area": area} if area else {})
    config = load_config([], tables)
    engine = Engine(config)
    record(folder, tables, [configured_start(config, 0.0), *simulation.events()], engine.step)
    engine.flush()
    return simulation, engine.snapshot().summary()


def score(room, summary):
    """The RMS error over the floor, in each field's sigmas, and the share of sites within their 95% interval."""
    sites = np.stack(np.meshgrid(summary.x_m, summary.y_m), axis=-1)
    rows = [summary.channels.index(field.name) for field in room.fields]
    errors = summary.mean[rows] - [room.field(field.name, sites) for field in room.fields]
    sigmas = np.array([field.sigma for field in room.fields])[:, None, None]
    return np.sqrt(np.mean((errors / sigmas) ** 2)), np.mean(np.abs(errors) <= 1.96 * summary.sd[rows])


def position_errors_m(result, simulations, names=None):
    """The RMS error of the samples' positions as recorded, and as fused. A sample is centred half a stride back.

    Only the robots of these simulations count. Each is named after its route, unless `names` are given.
    """
    columns = read_columns(result / "positions.csv", ["robot", "t", "x", "y"], others=True, text=["robot"])
    true_m = np.full((len(columns.lines), 2), np.nan)
    for simulation, name in zip(simulations, names or [each.scenario.route for each in simulations], strict=True):
        scenario = simulation.scenario
        rows = np.array(columns["robot"]) == name
        behind_s = (SAMPLE_CELLS * scenario.spacing_m / scenario.speed_m_s - scenario.sample_period_s) / 2
        true_m[rows] = simulation.robot.pose_at(columns["t"][rows] - behind_s)[:, :2]
    errors_m = [np.c_[columns[f"{prefix}x"], columns[f"{prefix}y"]] - true_m for prefix in ("measured_", "")]
    return np.sqrt(np.nanmean(np.sum(np.square(errors_m), axis=2), axis=1))
