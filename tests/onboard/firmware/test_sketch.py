"""The reference sketch, compiled for the Mega 2560 and run in simavr with two motors and encoders (mega.c)."""

import contextlib
import math
import os
import re
import select
import shutil
import socket
import subprocess
import threading
import time
import tty
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from hostlink.formats.board.lines import parse_line
from hostlink.formats.board.pose_line import format_pose
from hostlink.model.estimates import Estimate, PoseState
from hostlink.recording.reader import Recording
from hostlink.recording.records import MapRecord
from tests.onboard.devices.support import wait_until
from tests.onboard.service.harness import Service, pose_in, robot_tables
from tests.support import ROOT, require

SKETCH = ROOT / "onboard/firmware/fieldslap_mega/fieldslap_mega.ino"
WHEELS = {"track": 0.20, "diameters": [0.065, 0.065], "ticks_per_turn": 1440}
TICK_M = math.pi * 0.065 / 1440


class Wheels(NamedTuple):
    """The simulated motors' own account, which does not pass through the sketch."""

    ms: int
    left_power: int
    right_power: int
    left_edges: int
    right_edges: int


def build(sketch, folder):
    """The simulator and the compiled sketch. A second sketch in the same folder reuses it, and Arduino's core."""
    present = all(map(shutil.which, ("arduino-builder", "avr-gcc", "gcc"))) and Path("/usr/include/simavr").is_dir()
    require(present, "needs the apt packages arduino-builder, arduino-core-avr, libsimavr-dev and libelf-dev")
    for name in (sketch.stem, "cache"):
        (folder / name).mkdir(exist_ok=True)
    builder = (
        "arduino-builder -compile -hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder"
        " -tools /usr/bin -fqbn arduino:avr:mega:cpu=atmega2560"
        " -prefs compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"  # Debian's core needs it, and its gcc lacks it
    )
    source = Path(__file__).with_name("mega.c")
    commands = [[*builder.split(), "-build-path", folder / sketch.stem, "-build-cache", folder / "cache", sketch]]
    if not (folder / "mega").exists():
        commands += [["gcc", "-O2", source, "-I/usr/include/simavr", "-lsimavr", "-lelf", "-lm", "-o", folder / "mega"]]
    for command in commands:
        built = subprocess.run(command, capture_output=True, text=True, check=False)
        assert built.returncode == 0, built.stdout + built.stderr
    return folder / "mega", folder / sketch.stem / f"{sketch.name}.elf"


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    return build(SKETCH, tmp_path_factory.mktemp("mega"))


@pytest.fixture
def usb(tmp_path):
    """The board's end of a pty, whose other end is where `robot_tables` looks for it."""
    master, slave = os.openpty()
    tty.setraw(slave)
    (tmp_path / "board").symlink_to(os.ttyname(slave))
    yield master
    os.close(master)
    os.close(slave)


class Mega:
    """The running board, whose USB port writes to the descriptor `usb`."""

    def __init__(self, programs, usb, script=()):
        self.wheels, self.said = [], []
        commands, self._steering = os.pipe()
        self.steer(script)  # before it starts, so that each line arrives at its simulated time
        self._process = subprocess.Popen(
            [*programs, str(usb)], stdin=commands, stdout=subprocess.PIPE, pass_fds=[usb], text=True
        )
        os.close(commands)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def steer(self, script):
        os.write(self._steering, "".join(f"{ms} {text}\n" for ms, text in script).encode())

    def run_until(self, ms):
        while not self.wheels or self.wheels[-1].ms < ms:
            seen = len(self.wheels)
            wait_until(lambda seen=seen: len(self.wheels) > seen, self._process.poll)

    def where(self, after_ms=0):
        """What the sketch says of its pose."""
        self.run_until(20)
        seen = len(self.said)
        self.steer([(self.wheels[-1].ms + after_ms, "where")])
        return wait_until(lambda: self.said[seen:])[0]

    def between(self, first_ms, last_ms):
        return np.array([row for row in self.wheels if first_ms <= row.ms <= last_ms])

    def close(self):
        self._process.kill()
        self._process.wait()
        self._reader.join()
        os.close(self._steering)

    def _read(self):
        with self._process.stdout as lines:
            for line in lines:
                if line.startswith("wheels "):
                    self.wheels.append(Wheels(*map(int, line.split()[1:])))
                elif line.startswith("said "):
                    self.said.append(line.split()[1:])


def every_100_ms(first_ms, last_ms, *texts):
    return [(ms, texts[index % len(texts)]) for index, ms in enumerate(range(first_ms, last_ms + 1, 100))]


def test_the_sketch_drives_counts_reports_and_stops_when_commands_cease(programs, tmp_path):
    noise = ("0.3", "nan 0", "0.3 1 2", "0.3,1", "fast", "0.3 " + "0" * 40)
    script = [
        *every_100_ms(200, 1500, "0.3 1.0"),
        *every_100_ms(1600, 2400, *noise),
        *every_100_ms(2500, 2800, "-2 4"),
    ]
    with (tmp_path / "usb").open("wb") as usb, contextlib.closing(Mega(programs, usb.fileno(), script)) as mega:
        mega.run_until(3800)
    lines = [parse_line(raw) for raw in (tmp_path / "usb").read_bytes().split(b"\r\n")[:-1]]

    def commands(first_ms, last_ms):
        return {line.command for line in lines if first_ms <= line.ms <= last_ms}

    assert all(line.checked for line in lines)
    assert np.abs(np.array([line.ms for line in lines]) - 60 * np.arange(1, len(lines) + 1)).max() <= 3

    assert commands(0, 200) == {(0, 0)} and commands(260, 1980) == {(0.3, 1.0)}
    steady = mega.between(1400, 1900)
    assert (steady[-1, 3:] - steady[0, 3:]) * TICK_M / 0.5 == pytest.approx([0.2, 0.4], rel=0.04)

    # The last good command ends at about 1520 ms, and what follows it is noise.
    assert commands(2060, 2500) == {(0, 0)} and not mega.between(2060, 2500)[:, 1:3].any()

    # Too fast for the motors, so it is slowed along the same curve: the outer wheel gets their 0.6 m/s.
    assert commands(2560, 3280) == {(-0.5, 1.0)} and (mega.between(2560, 3280)[:, 1:3] < 0).all()
    assert lines[-1].command == (0, 0) and lines[-1].ticks == mega.wheels[-1][3:]


def test_the_sketch_drives_fieldslap_run_through_a_pty(programs, usb, tmp_path):
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(Service(tmp_path, robot_tables(tmp_path, wheels=WHEELS))).wait_ready()
        mega = stack.enter_context(contextlib.closing(Mega(programs, usb)))
        wait_until(lambda: f"reading {tmp_path / 'board'}" in service.log, lambda: service.log)
        mega.run_until(100)
        now_ms = mega.wheels[-1].ms
        mega.steer(every_100_ms(now_ms, now_ms + 700, "0.3 0") + every_100_ms(now_ms + 800, now_ms + 1500, "0.3 1.2"))
        wait_until(lambda: any(row.left_power for row in mega.wheels))
        while np.ptp(np.array(mega.wheels[-10:])[:, 1:], axis=0).any():  # until it has rolled to a stop
            mega.run_until(mega.wheels[-1].ms + 100)

        left_m, right_m = np.diff(np.array(mega.wheels)[:, 3:], axis=0).T * TICK_M
        turns_rad = (right_m - left_m) / WHEELS["track"]
        end_m = np.sum((left_m + right_m) / 2 * np.exp(1j * (np.cumsum(turns_rad) - turns_rad / 2)))
        truth = pytest.approx((end_m.real, end_m.imag, turns_rad.sum()), abs=0.01)
        assert abs(end_m) > 0.1 and turns_rad.sum() > 0.3
        wait_until(
            lambda: (pose := pose_in(service.ask("pose"))) and pose[:3] == truth, lambda: (service.ask("pose"), truth)
        )
        assert "checksum" not in service.ask("errors")
        assert service.stop() == 0
        assert mega.where()[0] == "unsure" and mega.said[-1][1:5] == ["0.000"] * 4  # fieldslap sent no pose


def test_the_sketch_reads_back_the_pose_that_the_service_sends(programs, usb, tmp_path):
    tables = robot_tables(tmp_path, wheels=WHEELS, start={"x": -1.25, "y": 0.5, "heading": 2.0})
    tables["serial"]["pose_rate"] = 10
    tables["motion"] = tables["motion"] | {"learn": False}  # learning widens the deviation that is sent
    with Service(tmp_path, tables) as service, contextlib.closing(Mega(programs, usb)) as mega:
        service.wait_ready()
        said = wait_until(lambda: (words := mega.where())[0] == "at" and words, lambda: mega.said)
        assert said[1:4] == ["-1.250", "0.500", "2.000"] and said[5:] == ["nan", "nan"]
        service.ask("set pose 0.125 2.25 -3 0.25")
        wait_until(lambda: mega.where()[:5] == ["at", "0.125", "2.250", "-3.000", "0.250"], lambda: mega.said[-1])


def test_the_sketch_steers_only_by_a_pose_that_is_whole_fresh_and_not_lost(programs):
    def line(state=PoseState.FIXES, age_s=0.1, x_m=1.0):
        return format_pose(Estimate(0, x_m, 2, 0, 0.0009, 0, 0.0004, 0, state, True, 0, 0), age_s, (3.0, 2.5))

    def powers_after(sent):
        """The link is asked where it is, and to drive on, until the sketch has read all that was sent."""
        ours.sendall(sent)
        wait_until(lambda: not select.select([its], [], [], 0)[0])
        now_ms = mega.wheels[-1].ms
        mega.steer([(now_ms + 80, "next")])
        return mega.where(after_ms=160)[:2], mega.wheels[-1][1:3]

    ours, its = socket.socketpair()
    with ours, its, contextlib.closing(Mega(programs, its.fileno())) as mega:
        mega.run_until(40)
        words, (left, right) = powers_after(line())
        assert words == ["at", "1.000"] and mega.said[-1][4:] == ["0.030", "3.000", "2.500"] and right > left > 0
        assert powers_after(line(PoseState.LOST, x_m=1.5)) == (["unsure", "1.500"], (0, 0))
        assert powers_after(line().replace(b"1.000", b"1.001") + line()[:-9] + b"\n") == (["unsure", "1.500"], (0, 0))
        assert powers_after(line(age_s=1.2)) == (["unsure", "1.000"], (0, 0))
        ours.sendall(line(x_m=0.5))
        mega.run_until(mega.wheels[-1].ms + 1100)
        assert powers_after(b"") == (["unsure", "0.500"], (0, 0))
    assert len(line()) <= 63


def test_a_sketch_that_prints_only_pwm_and_one_sensor_gives_a_map(programs, usb, tmp_path):
    """A busy computer slows the simulator, and commands hold by the clock, so its lines are played in time."""
    programs = build(Path(__file__).with_name("pwm_only") / "pwm_only.ino", programs[0].parent)
    with (tmp_path / "usb").open("wb") as out, contextlib.closing(Mega(programs, out.fileno(), [(300, "g")])) as mega:
        mega.run_until(3200)
    end_m = mega.wheels[-1].left_edges * TICK_M
    labels, motors = {"pwm_left": "L", "pwm_right": "R"}, {"track": 0.2, "top_speed": 3600 * TICK_M}
    tables = robot_tables(tmp_path, labels=labels, motors=motors, field={})
    tables["area"] = {"x": [-0.25, 1.5], "y": [-0.5, 0.5], "spacing": 0.125}
    with Service(tmp_path, tables) as service:
        service.wait_ready()
        began_s = time.monotonic()
        for line in (tmp_path / "usb").read_bytes().splitlines(keepends=True):
            if stamp := re.match(rb"Time: (\d+) ms", line):
                time.sleep(max(began_s + int(stamp[1]) / 1000 - time.monotonic(), 0))
            os.write(usb, line)
        wait_until(lambda: re.search(r"L +6\d ", service.ask("labels")), lambda: service.ask("labels"))
        assert service.stop() == 0
    recording = Recording(service.state_dir)
    assert list(recording.estimates())[-1].x_m == pytest.approx(end_m, abs=0.06) and end_m > 0.9
    field = recording.newest(MapRecord).summary()
    driven = (field.x_m > 0.1) & (field.x_m < 0.9)
    assert field.channels == ("Light level (mV)",)
    assert field.mean[0, 4, driven] == pytest.approx(1000 + 2000 * field.x_m[driven], abs=150)
