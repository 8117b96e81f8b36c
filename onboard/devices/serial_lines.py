"""One opening of a serial port: its bytes as lines, and the evidence gathered since the last good line."""

import contextlib
import math
import os
import select
import termios
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import serial

from hostlink.formats.board.line_shapes import MAX_LINE_BYTES
from onboard.devices.device import Cause, Fault

READ_BYTES = 4096
JUNK_BYTES = 8  # at least this many, and a quarter of what came, mean a wrong baud rate
LONGEST_SILENCE_S = 10.0
STOLEN_FOR_S = 2.0
BUSY_BYTES_S = 20_000
GATHER_S = 0.015  # a port that is busier is read only this often, since waking costs as much as ten lines

_TEXT_BYTES = b"\t\r\n" + bytes(range(0x20, 0x7F))


def junk_bytes(data: bytes) -> int:
    return len(data.translate(None, _TEXT_BYTES))


class SerialLines:
    """Reads that another program takes are counted under `stolen_cause`."""

    def __init__(self, path: Path, port: serial.Serial, counts: Counter[str], stolen_cause: str):
        self.path, self.port, self._counts, self._stolen_cause = path, port, counts, stolen_cause
        self.opened_s = self._read_s = time.monotonic()
        self.partial = b""
        self.good_s: float | None = None
        self._gap_s = 0.0
        self._stolen_s = -math.inf
        self._busy = False
        self.forget_evidence(self.opened_s)

    @contextlib.contextmanager
    def in_use(self, owner: str) -> Iterator["SerialLines"]:
        """Names an unplugged port as a Fault, and closes the port."""
        try:
            yield self
        except (OSError, termios.error) as error:
            fix = f"Check the cable and the {owner}'s power"
            raise Fault(Cause.UNPLUGGED, f"{self.path} was unplugged", fix) from error
        finally:
            with contextlib.suppress(OSError, termios.error):
                self.port.reset_output_buffer()  # or closing waits for a stuck board to take them
            self.port.close()

    def forget_evidence(self, now_s: float) -> None:
        self.evidence_s = now_s
        self.bytes = self.junk_bytes = 0
        self.bad_lines: Counter[str] = Counter()
        self.last_bad = b""
        self.stolen = False

    @property
    def sends_junk(self) -> bool:
        return self.junk_bytes >= max(JUNK_BYTES, self.bytes / 4)

    def saw_good_line(self, now_s: float) -> None:
        """The longest gap fades with time and not with lines, which may come in bursts."""
        if self.good_s is not None:
            gap_s = min(now_s - self.good_s, LONGEST_SILENCE_S / 3)
            self._gap_s = max(gap_s, self._gap_s - gap_s / 2)
        self.good_s = now_s
        self.forget_evidence(now_s)

    def overdue(self, now_s: float, timeout_s: float) -> bool:
        """Whether a good line should have come by now, allowing for a device that prints seldom."""
        return self.good_s is None or now_s - self.good_s > max(timeout_s, 3 * self._gap_s)

    def stolen_lately(self) -> bool:
        return time.monotonic() - self._stolen_s < STOLEN_FOR_S

    def check_still_there(self) -> None:
        if os.stat(self.path).st_rdev != os.fstat(self.port.fileno()).st_rdev:
            raise OSError("the name now leads to another port")

    def read_lines(self, wait_s: float) -> tuple[list[bytes], float]:
        """The lines completed by one short wait for bytes, and when they arrived."""
        if self._busy:
            time.sleep(min(GATHER_S, wait_s))
        try:
            ready, _, _ = select.select([self.port], [], [], wait_s)
            data = self.port.read(READ_BYTES) if ready else b""
            if ready and not data:
                raise serial.SerialException("the bytes went elsewhere")
        except serial.SerialException:
            termios.tcgetattr(self.port.fileno())  # pyserial raises the same for both; only unplugging fails this too
            self._counts[self._stolen_cause] += 1
            self.stolen, self._stolen_s, data = True, time.monotonic(), b""
            time.sleep(0.005)
        now_s = time.monotonic()
        self._busy, self._read_s = BUSY_BYTES_S * max(now_s - self._read_s, 0.004) < len(data) < READ_BYTES * 0.9, now_s
        self.bytes += len(data)
        self.junk_bytes += junk_bytes(data)
        *lines, rest = (self.partial + data).replace(b"\r", b"\n").split(b"\n")
        self.partial = rest[: MAX_LINE_BYTES + 1]  # one byte over, so that it is refused when it ends
        return list(filter(bytes.strip, lines)), now_s
