"""The bytes that checkpoints write in an hour of driving, from simulated drives saved as the service saves them."""

import contextlib
import sys
import tempfile
from pathlib import Path

from hostlink.link.robot.link import RobotLink
from hostlink.model.events import Session
from onboard.config import load_config
from onboard.engine import Engine
from onboard.service.checkpoints.checkpointer import Checkpointer
from onboard.service.checkpoints.store import CheckpointStore
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation

TARGET_MB = 60.0
DRIVE_S = 1800.0
SPACING_M = 0.2
CASES = {
    "31 x 31 sites, one sensor": {"size_m": (6.0, 6.0), "fields": FIELDS[:1]},
    "31 x 31 sites, three sensors and a camera": {"size_m": (6.0, 6.0), "frames": True, "frame_period_s": 0.5},
    "100 x 100 sites, one sensor": {"size_m": (19.8, 19.8), "fields": FIELDS[:1]},
}


def drive(simulation, folder):
    """The bytes written, from the first checkpoint on, and the longest time between two."""
    tables = simulation.tables() | {"link": {"listen": "127.0.0.1:0"}}
    config = load_config([], tables)
    engine, store, link = Engine(config), CheckpointStore(folder), RobotLink(config.link, folder)
    link.start()
    with contextlib.closing(link):
        checkpointer, saved_s, longest_s = Checkpointer(engine, config, store, link), 0.0, 0.0
        for events in ([Session(0.0, tables), *checkpointer.resume(0.0)], simulation.events()):
            for event in events:
                link.record(event)
                checkpointer.tracker.observe(event, engine.step(event))
                written = store.bytes_written
                checkpointer.save_if_due(event.time_s)
                assert checkpointer.worker.wait(600) and not checkpointer.warnings()
                if store.bytes_written > written:
                    saved_s, longest_s = event.time_s, max(longest_s, event.time_s - saved_s)
        checkpointer.worker.close()
    return store.bytes_written, longest_s


def main():
    most_mb = 0.0
    for name, options in CASES.items():
        scenario = Scenario(**{"duration_s": DRIVE_S, "spacing_m": SPACING_M, "fix_sigma_m": 0.1} | options)
        with tempfile.TemporaryDirectory() as folder:
            written_bytes, longest_s = drive(Simulation(scenario), Path(folder))
            recorded_bytes = sum(path.stat().st_size for path in Path(folder).glob("recording/inputs-*"))
        written_mb, recorded_mb = (size / 1e6 * 3600 / DRIVE_S for size in (written_bytes, recorded_bytes))
        print(f"{name}: {written_mb:.0f} MB an hour, up to {longest_s:.0f} s apart;", end=" ")
        print(f"recorded inputs: {recorded_mb:.0f} MB an hour", flush=True)
        most_mb = max(most_mb, written_mb)
    print(f"most: {most_mb:.0f} MB an hour (target: {TARGET_MB:g})")
    return most_mb > TARGET_MB


if __name__ == "__main__":
    sys.exit(main())
