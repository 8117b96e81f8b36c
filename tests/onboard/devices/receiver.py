"""A made-up GPS receiver on a pty, and a real gpsd that reads it."""

import contextlib
import os
import shutil
import socket
import subprocess
import time

from tests.board_prints import degrees_at, gga, gst, rmc
from tests.onboard.devices.support import repeating
from tests.onboard.pty_port import PtyPort
from tests.support import require

HOME = (11.5166, 48.1173)
GPSD = shutil.which("gpsd", path=os.environ["PATH"] + ":/usr/sbin")


class Receiver:
    """Ten times a second it says that it is `place_m` east and north of HOME, to within 0.25 m."""

    def __init__(self, path):
        self.port = PtyPort(path)
        self.place_m, self.has_fix, self.baud = (0.0, 0.0), True, None
        self.quality, self.states_error, self.more = 1, True, []  # `more` is sent after each position
        self._began_s = time.monotonic()

    def sentences(self):
        utc_s, degrees = 43200 + round(time.monotonic() - self._began_s, 2), degrees_at(HOME, *self.place_m)
        texts = [rmc(utc_s, *degrees, "VA"[self.has_fix]), gga(utc_s, *degrees, self.quality * self.has_fix)]
        texts += [gst(utc_s, 0.25)] * self.states_error + self.more
        return "".join(f"{text}\r\n" for text in texts).encode()

    def step(self):
        self.port.read()  # gpsd probes for other makes
        self.port.write(self.sentences() if self.baud is None or self.port.is_at(self.baud) else b"\x80\xf8\x00x" * 9)

    @contextlib.contextmanager
    def running(self):
        try:
            with repeating(self.step, 0.1):
                yield self
        finally:
            self.port.unplug()


class Gpsd(contextlib.ExitStack):
    """It listens on loopback only, on a port that was free."""

    def __init__(self, folder, *others):
        """`others` are more receivers, which the caller runs."""
        super().__init__()
        require(GPSD, "needs the apt package gpsd")
        self.receiver = self.enter_context(Receiver(folder / "receiver").running())
        self._devices = [os.path.realpath(each.port.path) for each in (self.receiver, *others)]
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        self.source = f"gpsd://127.0.0.1:{self._port}"
        self.start()
        self.callback(self.kill)

    def start(self):
        # In the foreground, reading at once, and never configuring the receiver.
        words = [GPSD, "-N", "-n", "-b", "-S", str(self._port), *self._devices]
        self.process = subprocess.Popen(words, stderr=subprocess.DEVNULL)

    def kill(self):
        self.process.kill()
        self.process.wait()
