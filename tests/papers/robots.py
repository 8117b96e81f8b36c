"""Simulated robots in one room, each run through the real engine and recorded as its link would."""

from collections import Counter

import numpy as np

from hostlink.events import Session
from hostlink.recording import records
from hostlink.recording.recorder import Recorder
from hostlink.recording.streams import FOLDER_NAME
from onboard.config import configured_start, load_config
from onboard.engine import Engine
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


def drive(folder, **options):
    """Record one robot. Returns its simulation and the map that it made itself."""
    simulation = Simulation(Scenario(**options))
    config = load_config([], simulation.tables())
    engine = Engine(config)
    record(folder, simulation.tables(), [configured_start(config, 0.0), *simulation.events()], engine.step)
    engine.flush()
    return simulation, engine.snapshot().summary()


def score(room, summary):
    """The RMS error over the floor, in each field's sigmas, and the share of sites within their 95% interval."""
    sites = np.stack(np.meshgrid(summary.x_m, summary.y_m), axis=-1)
    rows = [summary.channels.index(field.name) for field in room.fields]
    errors = summary.mean[rows] - [room.field(field.name, sites) for field in room.fields]
    sigmas = np.array([field.sigma for field in room.fields])[:, None, None]
    return np.sqrt(np.mean((errors / sigmas) ** 2)), np.mean(np.abs(errors) <= 1.96 * summary.sd[rows])
