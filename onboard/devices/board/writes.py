"""All that is ever written to a board: ros_arduino_bridge's encoder query, or the pose. Neither commands a motor."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Callable

import serial

from onboard.devices.serial_lines import SerialLines

ENCODER_QUERY = b"e\r"
UNANSWERED_S = 1.0
UNREAD_POSES = "poses not sent to a board that is not reading"
WAITING_BYTES = 64  # in the driver; a pose behind more than these would be older than it says


class EncoderPoller:
    """Keeps quiet for `boot_s` after opening, and after the answers stop: bytes can hold a Mega in its boot loader."""

    def __init__(self, lines: SerialLines, rate: float, boot_s: float) -> None:
        self._lines, self._period_s, self._boot_s = lines, 1 / rate, boot_s
        self._due_s = self._asking_since_s = lines.opened_s + boot_s

    def write(self, now_s: float) -> float:
        """If it is time. Returns the wait until the next time."""
        if now_s - max(self._asking_since_s, self._lines.good_s or 0.0) > UNANSWERED_S:
            self._due_s = self._asking_since_s = now_s + self._boot_s
        if now_s >= self._due_s:
            self._due_s = max(self._due_s + self._period_s, now_s)
            with contextlib.suppress(serial.SerialTimeoutException):
                self._lines.port.write(ENCODER_QUERY)
        return self._due_s - now_s


class PoseWriter:
    """Never waits for the port. It writes only while good lines come, which shows a sketch at this baud rate."""

    def __init__(
        self, lines: SerialLines, rate: float, timeout_s: float, pose_line: Callable[[], bytes], counts: Counter[str]
    ) -> None:
        self._lines, self._period_s, self._timeout_s = lines, 1 / rate, timeout_s
        self._pose_line, self._counts = pose_line, counts
        self._due_s = -math.inf
        self._torn = False

    def write(self, now_s: float) -> float:
        """If it is time. Returns the wait until the next time."""
        if now_s >= self._due_s:
            self._due_s = max(self._due_s, now_s - self._period_s / 2) + self._period_s
            if not self._lines.overdue(now_s, self._timeout_s) and (line := self._pose_line()):
                self._counts[UNREAD_POSES] += not self._send(line)
        return self._due_s - now_s

    def _send(self, line: bytes) -> bool:
        port = self._lines.port
        if port.out_waiting > WAITING_BYTES:
            return False
        line = b"\n" * self._torn + line  # so that the stump of the last one fails its checksum alone
        try:
            self._torn = os.write(port.fileno(), line) < len(line)
        except BlockingIOError:
            return False
        return not self._torn
