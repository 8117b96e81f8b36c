"""A simulated drive played in real time: a board on a pseudo-terminal, and an MJPEG camera on loopback."""

import contextlib
import itertools
import math
import os
import socket
import threading
import time
import tty
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.cleanup import Closable
from hostlink.formats.board.lines import format_line
from hostlink.model.events import Ticks
from onboard.sim.simulation import Simulation, motion_labels

CLOCK_DRIFT = 0.002  # the board's clock runs fast, as a resonator may


class PtyPort:
    """A serial port at a fixed `path`, which can be unplugged and plugged in again, as udev's links can."""

    def __init__(self, path: Path):
        self.path = path
        self._master: int | None = None
        self._lock = threading.Lock()
        self.plug()

    def plug(self) -> None:
        with self._lock:
            if self._master is None:
                self._master, self._slave = os.openpty()
                tty.setraw(self._slave)
                os.set_blocking(self._master, False)
                self.path.unlink(missing_ok=True)
                self.path.symlink_to(os.ttyname(self._slave))

    def unplug(self) -> None:
        with self._lock:
            if self._master is not None:
                self.path.unlink(missing_ok=True)
                os.close(self._master)
                os.close(self._slave)
                self._master = None

    def write(self, data: bytes) -> None:
        """Send bytes as the board. Like a UART's, they are lost if nobody reads them."""
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._master is not None:
                os.write(self._master, data)


class MjpegServer:
    """Serves what is given to `publish` as an ESP32-CAM does. It can be unplugged, and returns on the same port."""

    def __init__(self) -> None:
        self._fresh = threading.Condition()
        self._part = b""
        self._server: ThreadingHTTPServer | None = None
        self._port = 0
        self.plug()
        self.url = f"http://127.0.0.1:{self._port}/stream"

    def publish(self, image: bytes, stamp_s: float) -> None:
        head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {len(image)}\r\nX-Timestamp: {stamp_s:.6f}"
        with self._fresh:
            self._part = head.encode() + b"\r\n\r\n" + image + b"\r\n"
            self._fresh.notify_all()

    def plug(self) -> None:
        if self._server is not None:
            return
        stream = self._stream

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                with contextlib.suppress(OSError):  # the viewer left
                    stream(self)

            def log_message(self, *_: Any) -> None:
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), Handler)
        self._port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.05,), name="sim camera server", daemon=True).start()

    def unplug(self) -> None:
        with self._fresh:
            server, self._server = self._server, None
            self._fresh.notify_all()
        if server is not None:
            server.shutdown()
            server.server_close()

    def _stream(self, viewer: BaseHTTPRequestHandler) -> None:
        sent = self._part
        viewer.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        viewer.send_response(200)
        viewer.send_header("Content-Type", "multipart/x-mixed-replace;boundary=frame")
        viewer.end_headers()
        while True:
            with self._fresh:
                while self._part is sent and self._server is viewer.server:
                    self._fresh.wait()
                if self._server is not viewer.server:
                    return
                sent = self._part
            viewer.wfile.write(sent)


class LiveRig(Closable):
    """Plays a Simulation on real devices' interfaces. Use it as a context manager.

    It is silent until `switch_on()`, stands at its start until `drive()`, and stands again when `finished` is set.
    For faults, `board` and `camera` have `unplug()` and `plug()`, and `reset_board()` zeroes its clock and counts.
    """

    def __init__(self, simulation: Simulation, folder: Path):
        self.simulation = simulation
        self.board = PtyPort(folder / "board")
        self.camera = MjpegServer()
        self.finished = threading.Event()
        self.started_s = math.inf  # the simulation's time 0 on the monotonic clock, once it drives
        self._reset_wanted = False
        self._drive_wanted, self._driving, self._stopping = threading.Event(), threading.Event(), threading.Event()
        loops = [self._run_board, self._run_camera] if simulation.scenario.frames else [self._run_board]
        self._threads = [threading.Thread(target=loop, name="sim rig", daemon=True) for loop in loops]

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()
        self.board.unplug()
        self.camera.unplug()

    def tables(self) -> dict[str, Any]:
        """The config for `fieldslap run`, but for its `[link]` and `[state]`."""
        scenario = self.simulation.scenario
        camera = {"source": self.camera.url, "rate": 1 / scenario.frame_period_s} if scenario.frames else {}
        return {**self.simulation.tables(), "serial": {"port": str(self.board.path)}, "camera": camera}

    def switch_on(self) -> None:
        for thread in self._threads:
            thread.start()

    def drive(self) -> None:
        """Set off, at the board's next line."""
        self._drive_wanted.set()
        self._driving.wait()

    def reset_board(self) -> None:
        self._reset_wanted = True

    def _run_board(self) -> None:
        simulation, rng = self.simulation, np.random.default_rng([self.simulation.scenario.seed, 3])
        period_s = simulation.robot.period_s
        lines_a_sample = max(1, round(simulation.scenario.sample_period_s / period_s))
        odometry = list(simulation.odometry())
        first_s = booted_s = time.monotonic()
        step, zero = -1, {"left": 0.0, "right": 0.0}
        for number in itertools.count():
            # Each line is stamped with when it was due, so a busy computer delays lines but does not bend the drive.
            due_s = first_s + number * period_s
            if self._stopping.wait(max(0.0, due_s - time.monotonic())):
                return
            if step >= 0:
                step += 1
            elif self._drive_wanted.is_set():
                step, self.started_s = 0, due_s
                self._driving.set()
            event = odometry[min(max(step, 0), len(odometry) - 1)]
            labels = motion_labels(event)
            if self._reset_wanted:
                self._reset_wanted, booted_s, zero = False, due_s, labels
            if isinstance(event, Ticks):
                labels = {side: count - zero[side] for side, count in labels.items()}
            elif step < 0:
                labels = {label: value if label == "heading" else 0.0 for label, value in labels.items()}
            if number % lines_a_sample == 0:
                readings = simulation.read_fields(max(due_s - self.started_s, 0.0), rng)
                labels |= {name: round(value, 4) for name, value in readings.items()}
            ms = round((due_s - booted_s) * (1 + CLOCK_DRIFT) * 1000)
            self.board.write(format_line({"ms": ms, **labels}, checksum=True))
            if step == len(odometry):  # this line has shown it standing
                self.finished.set()

    def _run_camera(self) -> None:
        rng = np.random.default_rng([self.simulation.scenario.seed, 4])
        due_s = time.monotonic()
        while not self._stopping.wait(max(0.0, due_s - time.monotonic())):
            now_s = time.monotonic()
            self.camera.publish(self.simulation.take_frame(max(now_s - self.started_s, 0.0), rng), now_s)
            due_s = max(due_s + self.simulation.scenario.frame_period_s, now_s)
