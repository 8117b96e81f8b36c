"""The simulator's serial port, with what tests need to see of the program at its other end."""

import contextlib
import os
import select
import termios

from onboard.sim import rig


class PtyPort(rig.PtyPort):
    def read(self):
        """What has been sent to the board since the last call."""
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._master is not None:
                return os.read(self._master, 4096)
        return b""

    def write_all(self, data):
        """As `write`, but waiting for room, so that nothing is lost."""
        while data:
            assert select.select([], [self._master], [], 60)[1], "nobody reads the port"
            data = data[os.write(self._master, data) :]

    def is_at(self, baud):
        """Whether the reader has set the port to this rate."""
        with self._lock:
            return self._master is not None and termios.tcgetattr(self._slave)[4] == getattr(termios, f"B{baud}")
