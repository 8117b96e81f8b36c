"""The bytes that checkpoints write in an hour of driving, from simulated drives saved at the default interval."""

import tempfile
from pathlib import Path

from hostlink.model.events import Session
from onboard.config import load_config
from onboard.engine import Engine
from onboard.service.checkpoints.checkpointer import Checkpointer
from onboard.service.checkpoints.store import CheckpointStore
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation

DRIVE_S = 240.0
SPACING_M = 0.2
CASES = {
    "31 x 31 sites, one sensor": {"size_m": (6.0, 6.0), "fields": FIELDS[:1]},
    "31 x 31 sites, three sensors and a camera": {"size_m": (6.0, 6.0), "frames": True, "frame_period_s": 0.5},
    "100 x 100 sites, one sensor": {"size_m": (19.8, 19.8), "fields": FIELDS[:1]},
}


def written_bytes(simulation, folder):
    """Leaving out the first checkpoint, which a start writes once."""
    config = load_config([], simulation.tables())
    engine, store = Engine(config), CheckpointStore(folder)
    checkpointer, due_s, first_bytes = Checkpointer(engine, config, store), 0.0, 0
    engine.step(Session(0.0, simulation.tables()))
    for event in simulation.events():
        if engine.step(event) and event.time_s >= due_s:
            due_s += config.state.checkpoint_interval
            assert checkpointer.save_now() and checkpointer.worker.wait(600) and not checkpointer.warnings()
            first_bytes = first_bytes or store.bytes_written
    checkpointer.worker.close()
    return store.bytes_written - first_bytes


def main():
    for name, options in CASES.items():
        scenario = Scenario(duration_s=DRIVE_S, spacing_m=SPACING_M, fix_sigma_m=0.1, **options)
        with tempfile.TemporaryDirectory() as folder:
            later_bytes = written_bytes(Simulation(scenario), Path(folder))
        print(f"{name}: {later_bytes / 1e6 * 3600 / DRIVE_S:.0f} MB an hour at {scenario.speed_m_s:g} m/s", flush=True)


if __name__ == "__main__":
    main()
