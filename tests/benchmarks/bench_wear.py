"""The bytes that checkpoints write in an hour of driving, from simulated drives saved as the service saves them.

Any arguments pick the cases whose names hold them.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

from hostlink.link.robot.link import RobotLink
from hostlink.model.events import Session
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.field.tiles.shelf import TileShelf
from onboard.service.checkpoints.checkpointer import Checkpointer
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.exposure import KeptExposure
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation

TARGET_MB = 60.0
DRIVE_S = 1800.0
SPACING_M = 0.2
CORRIDORS_M = [(2.0, 2.0), (58.0, 2.0), (58.0, 28.0), (2.0, 28.0)]
BUILDING = {"size_m": (60.0, 30.0), "spacing_m": 0.4, "route": CORRIDORS_M, "speed_m_s": 0.5, "fix_sigma_m": None}
FARM = {"size_m": (190.0, 95.0), "spacing_m": 0.4, "route": "mow", "speed_m_s": 0.5, "duration_s": 3600.0}
BOUNDED = {
    "31 x 31 sites, one sensor": {"size_m": (6.0, 6.0), "fields": FIELDS[:1]},
    "31 x 31 sites, three sensors and a camera": {"size_m": (6.0, 6.0), "frames": True, "frame_period_s": 0.5},
    "100 x 100 sites, one sensor": {"size_m": (19.8, 19.8), "fields": FIELDS[:1]},
}
UNBOUNDED = {
    "no bounds, 6 x 6 m, three sensors and a camera": BOUNDED["31 x 31 sites, three sensors and a camera"],
    "no bounds, 20 x 20 m, one sensor": BOUNDED["100 x 100 sites, one sensor"],
    "no bounds, corridors of 60 x 30 m, three sensors": BUILDING,
    "no bounds, lanes over 190 x 95 m, three sensors": FARM,
}


def drive(simulation, bounded, folder):
    """The bytes of checkpoints and of shelved tiles, and the longest time between two checkpoints."""
    tables = simulation.tables() | {"link": {"listen": "127.0.0.1:0"}}
    if not bounded:
        tables["area"] = {"spacing": simulation.scenario.spacing_m}
    config, shelf = load_config([], tables), TileShelf(folder)
    engine, store, link = Engine(config, shelf=shelf), CheckpointStore(folder), RobotLink(config.link, folder)
    link.start()
    with contextlib.closing(link):
        exposure = KeptExposure(config.camera, store.state_dir, "")
        checkpointer, saved_s, longest_s = Checkpointer(engine, config, store, link, exposure), 0.0, 0.0
        placing = checkpointer.resume(0.0).placing(config, "", 0.0)
        for events in ([Session(0.0, tables), *placing], simulation.events()):
            for event in events:
                link.record(event)
                checkpointer.tracker.observe(event, engine.step(event))
                written = store.bytes_written
                checkpointer.save_if_due(event.time_s)
                assert checkpointer.worker.wait(600) and not checkpointer.warnings()
                if store.bytes_written > written:
                    saved_s, longest_s = event.time_s, max(longest_s, event.time_s - saved_s)
        checkpointer.worker.close()
    return store.bytes_written, shelf.bytes_written, max(longest_s, event.time_s - saved_s)


def main(words=()):
    most_mb = 0.0
    for name, options in (BOUNDED | UNBOUNDED).items():
        if not all(word in name for word in words):
            continue
        scenario = Scenario(**{"duration_s": DRIVE_S, "spacing_m": SPACING_M, "fix_sigma_m": 0.1} | options)
        with tempfile.TemporaryDirectory() as folder:
            saved_bytes, tile_bytes, longest_s = drive(Simulation(scenario), name in BOUNDED, Path(folder))
            recorded_bytes = sum(path.stat().st_size for path in Path(folder).glob("recording/inputs-*"))
        sizes = saved_bytes + tile_bytes, tile_bytes, recorded_bytes
        written_mb, tile_mb, recorded_mb = (size / 1e6 * 3600 / scenario.duration_s for size in sizes)
        print(f"{name}: {written_mb:.0f} MB an hour ({tile_mb:.0f} of tiles), up to {longest_s:.0f} s apart;", end=" ")
        print(f"recorded inputs: {recorded_mb:.0f} MB an hour", flush=True)
        most_mb = max(most_mb, written_mb)
    print(f"most: {most_mb:.0f} MB an hour (target: {TARGET_MB:g})")
    return most_mb > TARGET_MB


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
