"""Each device fault, staged on a pty, a socket or a driver's process.

A fault is a context manager. It checks that the fault is named, ends it, and yields the device and its events.
The tests then wait for recovery, and `tests.benchmarks.bench_recovery` times it.
"""

import contextlib
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import serial
from PIL import Image

from hostlink.formats.board import lines as board_lines
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.gps.fixes import GpsSettings, MapOrigin
from hostlink.model.events import Drive, Fix, Frame, Ticks
from onboard.devices.board.reader import BOOT_JUNK, Board
from onboard.devices.cameras.camera import Camera
from onboard.devices.device import Cause
from onboard.devices.gps.receiver import Gps
from onboard.devices.ports import other_readers
from onboard.devices.settings import CameraSettings, SerialSettings
from onboard.sim.rig import MjpegServer
from tests.onboard.devices.receiver import Gpsd, Receiver
from tests.onboard.devices.support import repeating, running, wait_for_cause, wait_until
from tests.onboard.pty_port import PtyPort

FAULTS = {}
WITH_WHEELS = LineSettings.from_tables({"wheels": {}})
# The tests shorten these waits from their defaults, and the benchmark varies how long each fault lasts.
BOARD_SETTINGS, CAMERA_SETTINGS, HANGING_CAMERA_SETTINGS, GPS_SETTINGS = {}, {}, {}, {}
LASTS_S = 0.0


def fault(stage):
    FAULTS[stage.__name__] = contextlib.contextmanager(stage)
    return stage


def named(device, cause):
    """Wait until the device names this cause, and let the fault last. Returns that status."""
    status = wait_for_cause(device, cause)
    time.sleep(LASTS_S)
    return status


def wait_for_recovery(device, events):
    """Until the device is well, and has delivered since this call."""
    seen = len(events)
    wait_until(
        lambda: device.status().ok and any(isinstance(event, Drive | Ticks | Frame | Fix) for event in events[seen:]),
        device.status,
    )


def jpeg(colour=(200, 30, 30), size=(64, 48), **options):
    encoded = io.BytesIO()
    Image.new("RGB", size, colour).save(encoded, "JPEG", **options)
    return encoded.getvalue()


class Sketch:
    """Prints lines on a pty. `mangle` stands between it and the wire; a reader at another `baud` gets junk."""

    def __init__(self, path):
        self.port = PtyPort(path)
        self.booted_s = time.monotonic() - 100
        self.mangle = lambda line: line
        self.baud = None

    def step(self):
        line = b"ms:%d,v:0.20,omega:0.10,temp:21.5\r\n" % ((time.monotonic() - self.booted_s) * 1000)
        heard = self.baud is None or self.port.is_at(self.baud)
        self.port.write(self.mangle(line) if heard else b"\x00\xf8\x80x\xfe\x00\x80\xf8")


class Bridge:
    """Answers as ros_arduino_bridge does. In its boot loader, any byte keeps it there for another second."""

    def __init__(self, path):
        self.port = PtyPort(path)
        self.heard = b""
        self.first_heard_s = None
        self.counts = [0, 0]
        self.loader_until_s = 0.0
        self._pending = b""

    def step(self):
        if not (data := self.port.read()):
            return
        self.heard += data
        self.first_heard_s = self.first_heard_s or time.monotonic()
        if time.monotonic() < self.loader_until_s:
            self.loader_until_s = time.monotonic() + 1.0
            return
        *commands, self._pending = (self._pending + data).split(b"\r")
        for command in commands:
            self.counts = [self.counts[0] + 30, self.counts[1] - 20]
            self.port.write(b"%d %d\r\n" % tuple(self.counts) if command == b"e" else b"Invalid Command\r\n")


@contextlib.contextmanager
def board_on(sketch, period_s=0.02, **settings):
    events = []
    board = Board(SerialSettings(str(sketch.port.path), **BOARD_SETTINGS | settings), events.append, WITH_WHEELS)
    try:
        with repeating(sketch.step, period_s), running(board):
            yield board, events
    finally:
        sketch.port.unplug()


@fault
def board_not_powered_yet(folder):
    sketch = Sketch(folder / "port")
    sketch.port.unplug()
    with board_on(sketch) as (board, events):
        assert str(sketch.port.path) in named(board, Cause.ABSENT).detail
        sketch.port.plug()
        yield board, events


@fault
def board_unplugged(folder):
    sketch = Sketch(folder / "port")
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        sketch.port.unplug()
        wait_until(lambda: board.counts["board faults: unplugged"])
        assert events[-1] == Drive(events[-2].time_s, 0.0, 0.0)
        sketch.port.plug()
        yield board, events


@fault
def board_silent(folder):
    sketch = Sketch(folder / "port")
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        sketch.mangle = lambda line: b""
        named(board, Cause.SILENT)
        wait_until(lambda: events[-1] == Drive(events[-2].time_s, 0.0, 0.0))
        sketch.mangle = lambda line: line
        yield board, events


@fault
def board_boot_junk(folder):
    sketch = Sketch(folder / "port")
    sketch.mangle = lambda line: b"\xf0\x00Booting the robot\r\n"
    with board_on(sketch) as (board, events):
        wait_until(lambda: board.counts[BOOT_JUNK])
        assert not events
        sketch.mangle = lambda line: line
        yield board, events


@fault
def board_cut_lines(folder):
    sketch = Sketch(folder / "port")
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        sketch.mangle = lambda line: line[5:]
        assert "v:0.20" in named(board, Cause.CUT_LINES).detail
        assert board.counts[board_lines.CUT]
        sketch.mangle = lambda line: line
        yield board, events


@fault
def board_prints_other_text(folder):
    sketch = Sketch(folder / "port")
    sketch.mangle = lambda line: b"Temperature is 21.5\r\n"
    with board_on(sketch) as (board, events):
        assert "Temperature is" in named(board, Cause.WRONG_FORMAT).detail
        sketch.mangle = lambda line: line
        yield board, events


@fault
def board_wrong_baud_in_the_config(folder):
    sketch = Sketch(folder / "port")
    sketch.baud = 9600
    with board_on(sketch, baud=57600) as (board, events):
        assert "57600" in named(board, Cause.WRONG_BAUD).detail
        assert sketch.port.is_at(57600)
        sketch.baud = 57600
        yield board, events


@fault
def board_at_an_unknown_baud(folder):
    sketch = Sketch(folder / "port")
    sketch.baud = 230400  # the last that is tried
    with board_on(sketch) as (board, events):
        wait_for_cause(board, Cause.WRONG_BAUD)
        yield board, events
        assert "230400" in board.status().detail


@fault
def board_reset(folder):
    sketch = Sketch(folder / "port")
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        sketch.booted_s = time.monotonic()
        yield board, events
        wait_until(lambda: board.counts[board_lines.RESETS] == 1)
        times_s = [event.time_s for event in events]
        assert times_s == sorted(times_s)


@fault
def board_locked_by_another_reader(folder):
    sketch = Sketch(folder / "port")
    other = serial.Serial(str(sketch.port.path), exclusive=True)
    with other, board_on(sketch) as (board, events):
        assert "another reader" in named(board, Cause.IN_USE).detail
        other.close()
        yield board, events


@fault
def board_read_by_another_program(folder):
    """It takes no lock, as `cat` takes none, and races for the bytes."""
    sketch = Sketch(folder / "port")
    script = "import os, sys\nport = os.open(sys.argv[1], os.O_RDONLY | os.O_NOCTTY)\nwhile True: os.read(port, 99)"
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        with subprocess.Popen([sys.executable, "-c", script, sketch.port.path]) as other:
            try:
                wait_until(lambda: f"(pid {other.pid})" in str(other_readers(sketch.port.path)))
                wait_until(lambda: "another reader" in board.status().detail, board.status)
            finally:
                other.kill()
        yield board, events


@fault
def board_baud_changed_by_another_program(folder):
    sketch = Sketch(folder / "port")
    sketch.baud = 115200
    with board_on(sketch) as (board, events):
        wait_for_recovery(board, events)
        serial.Serial(str(sketch.port.path), 9600).close()
        wait_until(lambda: board.counts["board faults: wrong baud rate"], board.status)
        yield board, events


@fault
def bridge_reset(folder):
    bridge = Bridge(folder / "port")
    bridge.counts = [50_000, 50_000]
    with board_on(bridge, 0.005, protocol="ros_arduino_bridge") as (board, events):
        wait_until(lambda: len(events) > 4)
        bridge.loader_until_s, bridge.counts = time.monotonic() + 1.0, [0, 0]
        yield board, events
        restarts = wait_until(lambda: [event for event in events[1:] if isinstance(event, Ticks) and event.restarted])
        assert (restarts[0].left, restarts[0].right) == (30, -20)


@contextlib.contextmanager
def gps_on(source, **settings):
    events = []
    with running(Gps(GpsSettings(str(source), **GPS_SETTINGS | settings), events.append, MapOrigin(None))) as gps:
        yield gps, events


@fault
def gps_unplugged(folder):
    receiver = Receiver(folder / "gps")
    with receiver.running(), gps_on(receiver.port.path) as (gps, events):
        wait_for_recovery(gps, events)
        receiver.port.unplug()
        assert "[gps] source" in named(gps, Cause.ABSENT).fix
        receiver.port.plug()
        yield gps, events


@fault
def gps_loses_its_fix(folder):
    receiver = Receiver(folder / "gps")
    with receiver.running(), gps_on(receiver.port.path) as (gps, events):
        wait_for_recovery(gps, events)
        receiver.has_fix = False
        assert "sky" in named(gps, Cause.NO_FIX).fix
        receiver.has_fix = True
        yield gps, events


@fault
def gps_at_an_unknown_baud(folder):
    receiver = Receiver(folder / "gps")
    receiver.baud = 38400
    with receiver.running(), gps_on(receiver.port.path) as (gps, events):
        wait_for_cause(gps, Cause.WRONG_BAUD)
        yield gps, events


@fault
def gpsd_killed(folder):
    with Gpsd(folder) as daemon, gps_on(daemon.source) as (gps, events):
        wait_for_recovery(gps, events)
        daemon.kill()
        assert "systemctl" in named(gps, Cause.UNREACHABLE).fix
        daemon.start()
        yield gps, events


@fault
def gpsd_hangs(folder):
    with Gpsd(folder) as daemon, gps_on(daemon.source) as (gps, events):
        wait_for_recovery(gps, events)
        daemon.process.send_signal(signal.SIGSTOP)
        named(gps, Cause.SILENT)
        daemon.process.send_signal(signal.SIGCONT)
        yield gps, events


@contextlib.contextmanager
def camera_on(source, **settings):
    events = []
    with running(Camera(CameraSettings(str(source), **CAMERA_SETTINGS | settings), events.append)) as camera:
        yield camera, events


@contextlib.contextmanager
def streaming():
    """An MJPEG server that sends frames while its `hung` is false."""
    server, image = MjpegServer(), jpeg()
    server.hung = False
    try:
        with repeating(lambda: server.hung or server.publish(image, time.monotonic()), 0.03):
            yield server
    finally:
        server.unplug()


@fault
def stream_vanishes(folder):
    with streaming() as server, camera_on(server.url) as (camera, events):
        wait_for_recovery(camera, events)
        server.unplug()
        named(camera, Cause.UNREACHABLE)
        assert camera.counts["camera faults: unplugged"]
        server.plug()
        yield camera, events


@fault
def stream_hangs(folder):
    with streaming() as server, camera_on(server.url, **HANGING_CAMERA_SETTINGS) as (camera, events):
        wait_for_recovery(camera, events)
        server.hung = True
        named(camera, Cause.HUNG)
        server.hung = False
        yield camera, events


@contextlib.contextmanager
def picamera2_double(folder, condition="well"):
    """Puts the double where a driver's process finds it. Writing to the yielded file changes its condition."""
    (folder / "condition").write_text(condition)
    with (
        mock.patch.object(sys, "path", [str(Path(__file__).parent / "double"), *sys.path]),
        mock.patch.dict(os.environ, PICAMERA2_DOUBLE=str(folder)),
    ):
        yield folder / "condition"


def _picamera2_fault(folder, trouble, cause):
    with picamera2_double(folder) as condition, camera_on("picamera2", **HANGING_CAMERA_SETTINGS) as (camera, events):
        wait_for_recovery(camera, events)
        condition.write_text(trouble)
        named(camera, cause)
        condition.write_text("well")
        yield camera, events


@fault
def picamera2_ribbon_comes_loose(folder):
    """Capture times out, and then stop() blocks for ever."""
    yield from _picamera2_fault(folder, "loose", Cause.HUNG)


@fault
def picamera2_blocks_in_its_driver(folder):
    yield from _picamera2_fault(folder, "frozen", Cause.HUNG)


@fault
def picamera2_crashes(folder):
    yield from _picamera2_fault(folder, "crashing", Cause.FAILED)


@contextlib.contextmanager
def video_pipe(path, colour=(200, 30, 30), size=(64, 48)):
    """A named pipe carrying raw video (YUV4MPEG), which stands for a webcam from PyAV's demuxer on."""
    os.mkfifo(path)
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    red, green, blue = colour  # ITU-R BT.601, limited range
    luma = round(16 + (65.481 * red + 128.553 * green + 24.966 * blue) / 255)
    blue_difference = round(128 + (-37.797 * red - 74.203 * green + 112 * blue) / 255)
    red_difference = round(128 + (112 * red - 93.786 * green - 18.214 * blue) / 255)
    frame = b"FRAME\n" + b"".join(
        bytes([plane]) * size[0] * size[1] for plane in (luma, blue_difference, red_difference)
    )
    unsent = bytearray(b"YUV4MPEG2 W%d H%d F30:1 Ip A1:1 C444\n" % size)

    def send():
        unsent.extend(b"" if len(unsent) > len(frame) else frame)
        with contextlib.suppress(BlockingIOError):
            del unsent[: os.write(pipe, unsent)]

    try:
        with repeating(send, 0.03):
            yield
    finally:
        path.unlink()
        os.close(pipe)


@fault
def video_device_unplugged(folder):
    with camera_on(folder / "video") as (camera, events):
        with video_pipe(folder / "video"):
            wait_for_recovery(camera, events)
        named(camera, Cause.UNPLUGGED)
        with video_pipe(folder / "video"):
            yield camera, events
