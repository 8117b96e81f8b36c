"""Kills the real service at random moments: while it starts, while it maps, and inside a checkpoint's write.

What a kill cost is measured from outside, as how far round its circle the board had driven past the saved state.
"""

import contextlib
import math
import random
import signal
import time

import numpy as np

from hostlink.formats.settings import parse
from hostlink.model.events import Sample
from onboard.config import Config
from onboard.engine import Engine
from onboard.service.checkpoints.file import decode
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service_settings import StateSettings
from tests.onboard.service.harness import RADIUS_M, CirclingBoard, Service, on_circle, robot_tables, wait_for

TARGET_S = 5.0
SPEED_M_S = 0.6


def read_back(tables, path):
    """A checkpoint's heading, the samples in its map, and that map's precision before the track's doubt widens it."""
    engine = Engine(parse(tables, Config, "rig"))
    engine.restore(decode(path.read_bytes()).arrays)
    maps = engine.snapshot().maps
    precision = sum(float(np.sum(one.mean_and_sd()[1] ** -2.0)) for one in maps.maps)
    return engine.step(Sample(0.0, {})).heading_rad, int(maps.writes.sum()), precision


def set_off(service, board):
    wait_for(lambda: "board      ok" in service.ask("status"), "the board")
    x_m, y_m = on_circle(board.heading_rad)
    service.ask(f"set pose {x_m} {y_m} {math.remainder(board.heading_rad, math.tau)} 0.01", "save")
    board.speed_m_s = SPEED_M_S


def wait_for_a_write(store):
    deadline_s, newest = time.monotonic() + 2 * TARGET_S, store.current()[0]
    size = newest.stat().st_size
    while newest.stat().st_size == size and time.monotonic() < deadline_s:
        time.sleep(0.0002)


def kill_repeatedly(folder, kills, seed, interval_s=None, report=lambda text: None):
    """The seconds of driving that each kill of a mapping service lost. A last start checks the last kill."""
    rng, losses_s, held, sharpest = random.Random(seed), [], 0, 0.0
    tables, store = robot_tables(folder), CheckpointStore(folder / "state")
    if interval_s:
        tables["state"]["checkpoint_interval"] = interval_s
    with contextlib.closing(CirclingBoard(folder / "board")) as board:
        for kill in range(kills + 1):
            moment = rng.choices(["starting", "mapping", "writing"], [2, 5, 3])[0] if 0 < kill < kills else "mapping"
            newest = store.current()[:1]
            with Service(folder, tables) as service:
                if moment == "starting":
                    time.sleep(rng.uniform(0, 3))
                else:
                    service.wait_ready()
                    wait_for(lambda: "ready" in service.log, "the log")
                    assert all(f"resumed the map from {path.name}" in service.log for path in newest), service.log
                    if kill == kills:
                        break
                    set_off(service, board)
                    first_s = TARGET_S if kill == 0 else 0  # so that there is a map to lose
                    time.sleep(first_s + rng.uniform(0, 1.5 * (interval_s or StateSettings().checkpoint_interval)))
                    if moment == "writing":
                        wait_for_a_write(store)
                service.process.send_signal(signal.SIGKILL)
                board.speed_m_s, killed_at_rad = 0.0, board.heading_rad
            assert not store.kept_folder.exists() and "Traceback" not in service.log, service.log
            for path in store.current():
                decode(path.read_bytes())
            saved_rad, samples, precision = read_back(tables, store.current()[0])
            assert samples >= max(held, 1), f"kill {kill + 1} lost map: {held} samples became {samples}"
            # A sample at an uncertain position can lower the precision somewhat.
            assert precision > sharpest / 2, f"kill {kill + 1} lost map: precision {sharpest:.0f} to {precision:.0f}"
            held, sharpest, cost = samples, max(sharpest, precision), ""
            if moment != "starting":
                behind_rad = (killed_at_rad - saved_rad + 0.5) % math.tau - 0.5
                losses_s.append(behind_rad * RADIUS_M / SPEED_M_S)
                cost = f", losing {losses_s[-1]:.1f} s"
            cut = ", with a checkpoint half written" if decode(store.current()[0].read_bytes()).ignored_bytes else ""
            report(f"kill {kill + 1} while {moment}{cut}{cost}; the map has {samples} samples")
    return losses_s
