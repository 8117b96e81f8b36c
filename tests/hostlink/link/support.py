"""A robot's link fed with made-up data, and a relay that counts bytes and can be cut."""

import collections
import contextlib
import csv
import math
import selectors
import socket
import threading
import time

import numpy as np

from hostlink.link.protocol.keys import Pairing, RobotKeys, save_pairing
from hostlink.link.protocol.settings import Address, LinkSettings
from hostlink.link.robot.link import RobotLink
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, MapSummary, PoseState, WeightedHypothesis
from hostlink.model.events import Drive, Sample, Session
from hostlink.recording.reader import Recording

CONFIG = {"area": {"x": [0.0, 3.0], "y": [0.0, 3.0], "spacing": 0.1}}


def wait_for(condition, timeout_s=60.0, every_s=0.02):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(every_s)
    return value


def pose(number, time_s):
    """Its x is its number, so a test can see which poses came."""
    y_m = math.sin(number)
    return Estimate(time_s, float(number), y_m, 0.3, 0.25, -0.125, 0.5, 0.0625, PoseState.FIXES, True, number + 1, y_m)


def smooth_map(seed=0, nx=31, ny=31, channels=("temp",), offset=20.0):
    random = np.random.default_rng(seed)
    x_m, y_m = np.arange(nx) * 0.1, np.arange(ny) * 0.1

    def waves():
        kx, ky, phase = random.normal(0, 2, (3, 6, 1, 1))
        return np.sin(kx * x_m + ky * y_m[:, None] + phase).sum(axis=0) / 2

    shape = (len(channels), ny, nx)
    mean = np.reshape([offset + waves() for _ in channels], shape)
    sd = np.reshape([0.3 * np.exp(waves() / 2) for _ in channels], shape)
    hypotheses = {
        name: [WeightedHypothesis(0.5, 1.0, 0.125, 0.75), WeightedHypothesis(1, 2, 0.25, 0.25)] for name in channels
    }
    return MapSummary(x_m, y_m, tuple(channels), mean, sd, hypotheses)


class Robot:
    """A started link, and a count of the poses that it has been given."""

    def __init__(self, state_dir, *, number=0, time_s=100.0, keep=True, **settings):
        self.link = RobotLink(LinkSettings(**{"listen": "127.0.0.1:0", **settings}), state_dir)
        self.link.start()
        self.address = self.link.endpoint
        self.number, self.time_s = number, time_s
        self.events = [] if keep else collections.deque(maxlen=1)
        self.record(Session(time_s, CONFIG))

    def record(self, event):
        self.events.append(event)
        self.link.record(event)

    def drive(self, count, step_s=0.2):
        for _ in range(count):
            self.time_s += step_s
            self.record(Drive(self.time_s, 0.1, 0.25))
            self.record(Sample(self.time_s, {"temp": 20 + math.cos(self.number)}))
            self.link.publish_pose(pose(self.number, self.time_s), 0.001)
            self.number += 1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.link.close()


def pair(state_dir, address, name="laptop"):
    save_pairing(Address.parse(address), Pairing.from_code(RobotKeys(state_dir).add_host(name)))


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def numbers_in(folder):
    return [int(each.x_m) for each in Recording(folder).estimates()]


def held_poses(folder):
    """How many poses a recording that is still being written holds so far."""
    try:
        return len(numbers_in(folder))
    except InputError:
        return 0


class Relay:
    """A TCP relay on loopback. `target` can be changed; None refuses, like a robot that is off."""

    def __init__(self, target, keep=False, bytes_s=math.inf):
        self.target = target
        self._bytes_s = bytes_s
        self.to_host = self.to_robot = 0
        self.seen = bytearray() if keep else None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while self._running:
            for key, _ in self._selector.select(0.05):
                with contextlib.suppress(OSError):
                    self._accept() if key.data is None else self._forward(key.fileobj, *key.data)
            for key in list(self._selector.get_map().values()):
                if key.data and self.target is None:
                    self._hang_up(key.fileobj)
        for key in list(self._selector.get_map().values()):
            self._hang_up(key.fileobj)

    def _accept(self):
        with contextlib.ExitStack() as stack:
            host = stack.enter_context(self._listener.accept()[0])
            if target := self.target:
                robot = socket.create_connection(Address.parse(target))
                self._selector.register(host, selectors.EVENT_READ, (robot, "to_robot"))
                self._selector.register(robot, selectors.EVENT_READ, (host, "to_host"))
                stack.pop_all()

    def _forward(self, source, sink, counter):
        data = b""
        with contextlib.suppress(OSError):
            data = source.recv(int(min(self._bytes_s / 20, 1 << 16)))
            time.sleep(len(data) / self._bytes_s)
            sink.sendall(data)
        if not data:
            self._hang_up(source, sink)
        setattr(self, counter, getattr(self, counter) + len(data))
        if self.seen is not None:
            self.seen += data

    def _hang_up(self, *connections):
        for connection in connections:
            if connection.fileno() >= 0:
                self._selector.unregister(connection)
                connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
