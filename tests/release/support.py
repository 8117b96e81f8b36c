"""The fixtures, and readers and clients written from the released manual. Nothing here imports a private module."""

import contextlib
import csv
import json
import os
import re
import shutil
import subprocess
import time
import tomllib
import tty
import urllib.request
import zlib
from pathlib import Path

import msgpack
import numpy as np
import zmq
from mcap.reader import make_reader

from fieldslap.cli import main
from tests.support import FIELDSLAP, ROOT

V1, V2 = (Path(__file__).resolve().parent / "fixtures" / name for name in ("v1", "v2"))
CAPTURE = V1 / "capture"
RELEASED_ADDRESS = "127.0.0.1:7707"  # only ever a name: in the examples, and of the host's key file
HOST_KEY = V1 / "host" / "fieldslap" / "robots" / "127.0.0.1_7707.key"
PATIENCE_S = 240  # a first start compiles the kernels


def stored(name, release=V1):
    return json.loads((release / name).read_text(encoding="utf-8"))


def command(*words):
    """The command line, in this process. Returns the exit code."""
    return main([str(word) for word in words])


def wait_for(condition, what):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def environment(code=ROOT):
    """For a process that runs the code in that folder, and is no part of a systemd service."""
    systemd = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "JOURNAL_STREAM", "STATE_DIRECTORY", "RUNTIME_DIRECTORY")
    return {name: value for name, value in os.environ.items() if name not in systemd} | {"PYTHONPATH": str(code)}


@contextlib.contextmanager
def running(words, code=ROOT, **options):
    with subprocess.Popen(list(map(str, words)), env=environment(code), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def differences(released, today, where=""):
    """What `today` lacks or has changed. Tables may have gained keys."""
    if not (isinstance(released, dict) and isinstance(today, dict)):
        return [] if released == today else [f"{where}: {released!r} became {today!r}"]
    lost = [f"{where}/{key} is gone" for key in released if key not in today]
    return lost + [
        each for key in released if key in today for each in differences(released[key], today[key], f"{where}/{key}")
    ]


def overlay(lower, upper):
    if not (isinstance(lower, dict) and isinstance(upper, dict)):
        return upper
    return lower | {key: overlay(lower.get(key), value) for key, value in upper.items()}


def read_toml(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def columns(path):
    """A table by column. A cell is a number if it can be, and None if it is empty."""

    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert rows, f"{path} is empty"
    return {name: [cell(row[index]) for row in rows] for index, name in enumerate(header)}


def records(folder, stream):
    """One stream of the recording in that folder."""
    found = []
    for path in sorted((folder / "recording").glob(f"{stream}-*.mcap")):
        with path.open("rb") as file:
            messages = make_reader(file).iter_messages(log_time_order=False)
            found += [msgpack.unpackb(message.data) for _, _, message in messages]
    assert found, f"{folder} has no {stream}"
    return found


def begins_with(today, released):
    """Whether the released records come first, whole. Each may have grown at its end."""
    return [now[: len(then)] for now, then in zip(today, released, strict=False)] == released


def frames(end, release=V1):
    """The recorded messages from the "host" or the "robot"."""
    return msgpack.unpackb((release / "messages" / f"from-{end}.msgpack").read_bytes())


def unpacked(deflated):
    return msgpack.unpackb(zlib.decompress(deflated))


class Host:
    """A client of the link."""

    def __init__(self, address, paired):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.rcvtimeo = 60_000
        if paired:
            keys = json.loads(HOST_KEY.read_text())
            self.socket.curve_serverkey = keys["robot_public"].encode()
            self.socket.curve_publickey = keys["public"].encode()
            self.socket.curve_secretkey = keys["secret"].encode()
        self.socket.connect(f"tcp://{address}")

    def close(self):
        self._context.destroy(linger=0)

    def receive(self):
        return msgpack.unpackb(self.socket.recv())

    def ask(self, request, kind):
        self.socket.send(msgpack.packb(request))
        while (reply := self.receive())[0] != kind:
            pass
        return reply[1:]

    def subscribe(self):
        self.session = self.ask(["subscribe", 1, False, True], "hello")[2]

    def inputs(self):
        """Those of this session that have reached the robot's disk."""
        inputs, sequence, more = [], 0, True
        while more:
            _, _, first, more, _, deflated = self.ask(["fetch", "inputs", self.session, sequence, 1 << 18], "records")
            inputs += (batch := unpacked(deflated))
            sequence = first + len(batch)
        return inputs

    def map(self):
        """The exact map, or None if the robot has not yet solved one."""
        _, _, total, data = self.ask(["get-map", 0, 0, 1 << 18], "map-part")[:4]
        if not total:
            return None
        assert len(data) == total
        return map_of(msgpack.unpackb(data))


def map_of(record):
    """A `map` or `sparse-map` record, with NaN where nothing is mapped."""
    x_m, y_m, channels, *layers, hypotheses = record[3:9]
    held = np.ones((len(channels), len(y_m), len(x_m)), bool)
    if record[0] == "sparse-map":
        held.flat = np.unpackbits(np.frombuffer(zlib.decompress(record[9]), np.uint8), count=held.size)
    mean, sd = np.full((2, *held.shape), np.nan)
    mean[held], sd[held] = (np.frombuffer(each, "<f8") for each in layers)
    return {"x_m": x_m, "y_m": y_m, "channels": channels, "mean": mean, "sd": sd, "hypotheses": hypotheses}


def assert_same_map(field, expected):
    assert list(field["channels"]) == expected["channels"]
    for name in ("x_m", "y_m", "mean", "sd"):
        np.testing.assert_allclose(field[name], np.array(expected[name], float), rtol=1e-6, atol=1e-9, err_msg=name)
    for channel, rows in expected["hypotheses"].items():
        wanted = [[row[key] for key in ("length_m", "sigma", "noise", "weight")] for row in rows]
        np.testing.assert_allclose([row[:4] for row in field["hypotheses"][channel]], wanted, rtol=1e-5, atol=1e-7)


class Service:
    """Today's `fieldslap run` in a folder, with its board and UART on pseudo-terminals."""

    def __init__(self, stack, folder, configs):
        self.state, self.configs = folder / "state", configs
        self.board, _ = (_terminal(stack, folder / port) for port in ("board", "uart"))
        flags = [word for path in configs for word in ("--config", path)]
        self._log = folder / "log.txt"
        with self._log.open("w") as log:
            self._process = stack.enter_context(running([*FIELDSLAP, "run", *flags], cwd=folder, stderr=log))
        wait_for(lambda: self._process.poll() is not None or "ready" in self.log.splitlines(), "the robot")
        assert self._process.poll() is None, self.log
        self.address = re.search(r"listening on (\S+)", self.log)[1]

    @property
    def log(self):
        return self._log.read_text()

    def console(self, *words):
        return command("console", "--state", self.state, *words)

    def stop(self):
        self._process.terminate()
        return self._process.wait(PATIENCE_S)


class Robot(Service):
    """On a copy of one of the first release's state folders."""

    def __init__(self, stack, folder, name, more=""):
        self.expected = stored(f"robots/{name}/expected.json")
        shutil.copytree(V1 / "robots" / name / "state", folder / "state")
        (folder / "more.toml").write_text(more)
        super().__init__(stack, folder, [*(V1 / path for path in self.expected["configs"]), folder / "more.toml"])


def _terminal(stack, path):
    near, far = os.openpty()
    for descriptor in (near, far):
        stack.callback(os.close, descriptor)
    tty.setraw(far)
    os.set_blocking(near, False)
    path.symlink_to(os.ttyname(far))
    return near


@contextlib.contextmanager
def watching(source):
    """`fieldslap watch`, as a function from a route to its content type and body."""
    with running([*FIELDSLAP, "watch", source, "--port", 0], stdout=subprocess.PIPE) as process:
        url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]

        def get(route):
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + route, timeout=60) as answer:
                kind, body = answer.headers.get_content_type(), answer.read()
            return kind, json.loads(body) if kind == "application/json" else body

        yield get
