"""Kills the real service at all kinds of moments, on a map with no bounds that drifting wheels keep in need of repair.

What a kill cost is measured from outside, as how far round its circle the board had driven past what a start resumes.
"""

import contextlib
import functools
import math
import random
import shutil
import signal
import threading
import time

import numpy as np

from hostlink.formats.common.settings import parse
from hostlink.model.errors import RunError
from hostlink.model.events import Sample, Session
from hostlink.recording.streams import FOLDER_NAME
from hostlink.recording.tail import Tail
from onboard.config import Config
from onboard.engine.step import Engine
from onboard.service.checkpoints.checkpointer import boot_id
from onboard.service.checkpoints.file import decode
from onboard.service.checkpoints.resume import Resumption
from onboard.service.checkpoints.store import CheckpointStore
from tests.onboard.service import watched
from tests.onboard.service.harness import RADIUS_M, CirclingBoard, Service, on_circle, robot_tables, wait_for

TARGET_S = 5.0
SPEED_M_S = 0.6
TURN_GAIN = 1.03
MAP = {"area": {"spacing": 0.1}, "motion": {"position_noise": 0.01, "heading_noise": 0.02}}  # six tiles
MOMENTS = ("starting", "replaying", "mapping", "writing", "losing power", watched.REBUILDING, watched.SHELVING)


def read_back(tables, state_dir):
    """The heading that a start would resume, the samples in its tiles, and their precision before the track's doubt."""
    copy = shutil.copytree(state_dir / "checkpoints", state_dir.parent / "copy/checkpoints").parent
    config = parse(tables, Config, "rig")
    engine = Engine(config)
    resumed = Resumption(
        engine, CheckpointStore(copy), functools.partial(Tail, state_dir / FOLDER_NAME), lambda _: None
    )
    shutil.rmtree(copy)
    assert resumed.follows, "the recording's tail was not replayed whole"
    for event in (Session(0.0, tables), *resumed.placing(config, boot_id(), 0.0)):
        engine.step(event)
    engine.flush()
    (field,), grid = engine.snapshot().maps.maps, engine.maps.grid()
    held = {number for tile in field.tiles.values() for number in tile.arrays()["numbers"].tolist()}
    precision = float(np.nansum(field.mean_and_sd(grid, quick=False)[1] ** -2.0))
    return engine.step(Sample(0.0, {})).heading_rad, len(held), precision


def set_off(service, board):
    wait_for(lambda: "board      ok" in service.ask("status"), "the board")
    x_m, y_m = on_circle(board.heading_rad)
    service.ask(f"set pose {x_m} {y_m} {math.remainder(board.heading_rad, math.tau)} 0.01")
    board.speed_m_s = SPEED_M_S


def wait_for_a_write(service, store):
    def ask():
        with contextlib.suppress(RunError):  # it is killed before it answers
            service.ask("save")

    def sizes():
        with contextlib.suppress(FileNotFoundError):
            return [path.stat().st_size for path in sorted(store.folder.glob("map-*"))]

    deadline_s, before = time.monotonic() + 2 * TARGET_S, sizes()
    threading.Thread(target=ask).start()
    while sizes() == before and time.monotonic() < deadline_s:
        time.sleep(0.0002)


def kill_repeatedly(folder, moments, seed, longest_drive_s=8.0, report=lambda text: None):
    """The seconds of driving that each kill of a mapping service lost. A last start checks the last kill."""
    rng, losses_s, held, sharpest = random.Random(seed), [], 0, 0.0
    tables, store = robot_tables(folder, **MAP), CheckpointStore(folder / "state")
    with contextlib.closing(CirclingBoard(folder / "board", turn_gain=TURN_GAIN)) as board:
        for kill, moment in enumerate([*moments, None]):
            newest = store.current()[:1]
            earlier_files = set(store.folder.parent.glob("*/*"))
            with Service(folder, tables, ["-m", watched.__name__], **{watched.FOLDER: str(folder)}) as service:
                if moment == "starting":
                    time.sleep(rng.uniform(0, 3))
                elif moment == "replaying":
                    wait_for(lambda: "resumed the map" in service.log, lambda: service.log)
                else:
                    service.wait_ready()
                    wait_for(lambda: "ready" in service.log, "the log")
                    assert all(f"resumed the map from {path.name}" in service.log for path in newest), service.log
                    if moment is None:
                        break
                    set_off(service, board)
                    first_s = TARGET_S if kill == 0 else 0  # so that there is a map to lose
                    time.sleep(first_s + rng.uniform(0, longest_drive_s))
                    if moment == "writing":
                        wait_for_a_write(service, store)
                    elif moment in (watched.REBUILDING, watched.SHELVING):
                        (folder / moment).touch()
                        assert service.process.wait(120) == -signal.SIGKILL, service.log
                        (folder / moment).unlink()
                service.process.send_signal(signal.SIGKILL)
                drove, board.speed_m_s, killed_at_rad = board.speed_m_s > 0, 0.0, board.heading_rad
            if moment == "losing power":
                files = set(store.folder.parent.glob("*/*")) - earlier_files
                watched.cut_power(
                    folder / watched.SYNC_LOG, [path for path in files if path.suffix in (".mcap", ".ckpt")]
                )
            assert not store.kept_folder.exists() and "Traceback" not in service.log, service.log
            for path in store.current():
                decode(path.read_bytes())
            saved_rad, samples, precision = read_back(tables, store.folder.parent)
            assert samples >= max(held, 1), f"kill {kill + 1} lost map: {held} samples became {samples}"
            # A sample at an uncertain position can lower the precision somewhat.
            assert precision > sharpest / 2, f"kill {kill + 1} lost map: precision {sharpest:.0f} to {precision:.0f}"
            held, sharpest, cost = samples, max(sharpest, precision), ""
            if drove:
                behind_rad = (killed_at_rad - saved_rad + 0.5) % math.tau - 0.5
                losses_s.append(behind_rad * RADIUS_M / SPEED_M_S)
                cost = f", losing {losses_s[-1]:.1f} s"
            torn = any(store.folder.glob("*.partial")) or decode(store.current()[0].read_bytes()).ignored_bytes
            cut = ", with a checkpoint half written" if torn else ""
            report(f"kill {kill + 1} while {moment}{cut}{cost}; the map has {samples} samples")
    return losses_s
