"""An upgraded robot takes up its released config, calibrations and checkpoint, and maps on."""

import contextlib
import functools
import itertools
import os
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from tests.release.support import (
    V1,
    Host,
    Robot,
    assert_same_map,
    columns,
    differences,
    overlay,
    read_toml,
    records,
    wait_for,
)

RUN = V1 / "run"
LOST = 3  # in a pose record


class Drive:
    """Plays the fixtures' run in real time, as a board's lines and an MJPEG stream. The robot then stands."""

    def __init__(self, stack):
        self._stack, self._stopping, self._began_s = stack, threading.Event(), None
        stream = self._stream

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                with contextlib.suppress(OSError):  # the robot has stopped
                    stream(self)

            def log_message(self, *_):
                pass

        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        stack.callback(server.shutdown)
        stack.callback(self._stopping.set)
        self._moving = threading.Event()
        self.url = f"http://127.0.0.1:{server.server_port}/stream"

    def begin(self, board):
        self._began_s = time.monotonic()
        self._moving.set()
        thread = threading.Thread(target=self._print, args=(board,))
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(self._stopping.set)

    def _is_over_by(self, time_s):
        return self._stopping.wait(self._began_s + time_s - time.monotonic())

    def _print(self, board):
        ticks, samples = columns(RUN / "commands.csv"), columns(RUN / "samples.csv")
        for time_s in itertools.count(0.0, 0.06):
            if self._is_over_by(time_s):
                return
            cells = {"ms": round(1000 * time_s)}
            cells |= {side: round(np.interp(time_s, ticks["t"], ticks[side])) for side in ("left", "right")}
            cells |= {name: round(np.interp(time_s, samples["t"], samples[name]), 4) for name in ("temp", "mag")}
            with contextlib.suppress(BlockingIOError):
                os.write(board, ",".join(f"{label}:{value}" for label, value in cells.items()).encode() + b"\r\n")

    def _stream(self, viewer):
        viewer.send_response(200)
        viewer.send_header("Content-Type", "multipart/x-mixed-replace;boundary=frame")
        viewer.end_headers()
        while not self._moving.wait(0.05):
            if self._stopping.is_set():
                return
        listing = columns(RUN / "frames.csv")
        for time_s, name in zip(listing["t"], listing["image"], strict=True):
            if self._is_over_by(time_s):
                return
            image = (RUN / name).read_bytes()
            head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {len(image)}\r\n\r\n"
            viewer.wfile.write(head.encode() + image + b"\r\n")


@pytest.mark.parametrize("name", ["calibrated", "every-key", "redrawn"])
def test_the_robot_resumes_and_maps_on(name, stack, tmp_path):
    drive = Drive(stack)
    robot = Robot(stack, tmp_path, name, f'[camera]\nsource = "{drive.url}"\ntimeout = 600.0\n')
    host = stack.enter_context(contextlib.closing(Host(robot.address, paired=False)))
    host.subscribe()
    assert not (robot.state / "checkpoints/kept").exists(), robot.log
    before = wait_for(host.map, "the resumed map")
    assert_same_map(before, robot.expected)

    # The checkpoint is from another boot. Unless the config says otherwise, the robot searches from its last pose.
    watcher = stack.enter_context(contextlib.closing(Host(robot.address, paired=False)))
    first_pose = watcher.ask(["subscribe", 1], "poses")[1][0]
    assert first_pose[2:5] == pytest.approx(robot.expected["pose"], abs=1e-6)
    assert first_pose[12] == LOST or name != "calibrated", "with no stored samples to search, it begins at [start]"

    start = read_toml(RUN / "run.toml")["start"]
    assert robot.console("--", "set", "pose", start["x"], start["y"], start["heading"]) == 0
    drive.begin(robot.board)

    def mapped_on():
        field = host.map()
        return np.all(np.any(field["sd"] < 0.98 * before["sd"], axis=(1, 2))) and field

    after = wait_for(mapped_on, "every channel's map to grow surer somewhere")
    assert after["channels"] == before["channels"]
    assert np.isfinite(after["mean"]).all() and np.isfinite(after["sd"]).all()
    if name != "redrawn":  # which forgets by design
        assert np.all(np.median(after["sd"] / before["sd"], axis=(1, 2)) < 1.5)

    host.close()
    watcher.close()
    assert robot.stop() == 0
    session = [each for each in records(robot.state, "inputs") if each[0] == "session"][-1]
    assert differences(functools.reduce(overlay, map(read_toml, robot.configs)), session[2]) == []
