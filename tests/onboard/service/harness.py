"""A board and a running service for tests and rigs. It needs only fieldslap, so it runs in the rigs' guests too."""

import contextlib
import math
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid

import tomli_w

from onboard.service.console.unix_socket import SOCKET_NAME, ConsoleClient
from onboard.sim.rig import PtyPort

RADIUS_M = 1.0
TABLES = {
    "area": {"x": [-1.5, 1.5], "y": [-0.5, 2.5], "spacing": 0.25},
    "motion": {"position_noise": 0.002, "heading_noise": 0.002},
    "field": {"hypotheses": [[1.0, 2.0]], "noise": 0.1, "mean": 20.0},
    "link": {"listen": "127.0.0.1:0"},
}


def wait_for(condition, what, timeout_s=120.0):
    """The condition's first true value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return value


def temperature(x_m, y_m):
    return 20.0 + 2.0 * math.sin(1.5 * x_m) + math.cos(2.0 * y_m)


def on_circle(heading_rad):
    """Where a robot that set off from the origin along x, turning left, is at this heading."""
    return RADIUS_M * math.sin(heading_rad), RADIUS_M * (1 - math.cos(heading_rad))


class CirclingBoard:
    """Prints lines on a pty for a robot that drives round a circle at `speed_m_s`. It starts parked.

    Its wheels claim `turn_gain` times the true turn.
    """

    def __init__(self, path, period_s=0.03, turn_gain=1.0):
        self._turn_gain = turn_gain
        self.port = PtyPort(path)
        self.speed_m_s = 0.0
        self.heading_rad = 0.0
        self._period_s = period_s
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._print, daemon=True)
        self._thread.start()

    def close(self):
        self._closed.set()
        self._thread.join()
        self.port.unplug()

    def _print(self):
        began_s, line = time.monotonic(), 0
        while not self._closed.wait(max(0.0, began_s + line * self._period_s - time.monotonic())):
            speed, reading = self.speed_m_s, temperature(*on_circle(self.heading_rad))
            ms = round(line * self._period_s * 1000)
            claimed_rad_s = self._turn_gain * speed / RADIUS_M
            self.port.write(f"ms:{ms},v:{speed},omega:{claimed_rad_s},temp:{reading:.3f}\r\n".encode())
            self.heading_rad += speed / RADIUS_M * self._period_s
            line += 1


class Service:
    """The real `fieldslap run`, with this end playing systemd's part in the notify protocol."""

    def __init__(self, folder, tables, program=("-m", "fieldslap"), flags=(), **environment):
        self.config = folder / "robot.toml"
        self.config.write_text(tomli_w.dumps(tables))
        self.state_dir = folder / "state"
        self.notices = []
        self._log = folder / f"log-{uuid.uuid4().hex}.txt"
        self._notify = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notify.bind("\0" + self._log.stem)
        self._notify.settimeout(0.1)
        inherited = {key: value for key, value in os.environ.items() if not key.endswith("_DIRECTORY")}
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *program, "run", "--config", str(self.config), *map(str, flags)],
                stderr=log,
                env={**inherited, "NOTIFY_SOCKET": "@" + self._log.stem, **environment},
            )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def endpoint(self):
        return re.search(r"listening on (\S+)", self.log)[1]

    def wait_ready(self, timeout_s=280.0):
        wait_for(lambda: "READY=1" in self.notices or self.process.poll() is not None, lambda: self.log, timeout_s)
        assert "READY=1" in self.notices, self.log
        return self

    def ask(self, *lines):
        with contextlib.closing(ConsoleClient([self.state_dir / SOCKET_NAME])) as client:
            return "\n".join(text for line in lines for text in client.ask(line))

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        code = self.process.wait(60)
        self._listener.join()
        return code

    def _listen(self):
        with self._notify:
            while True:
                ended = self.process.poll() is not None
                try:
                    self.notices.append(self._notify.recv(4096).decode())
                except TimeoutError:
                    if ended:
                        return


def robot_tables(folder, **more):
    """A config for a `CirclingBoard` at `folder / "board"`, with its state where `Service` looks for it."""
    return {**TABLES, "serial": {"port": str(folder / "board")}, "state": {"dir": str(folder / "state")}, **more}


def pose_in(text):
    """x, y, heading and the standard deviation of x, from the console's `pose`."""
    found = re.search(r"x (\S+) m, y (\S+) m, heading (\S+) rad.*\nsd (\S+) m", text)
    return tuple(map(float, found.groups())) if found else None
