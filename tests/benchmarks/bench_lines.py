"""The board's lines: a saturated 1 Mbaud port in each shape."""

import logging
import random
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

from hostlink.formats.board.line_settings import LineSettings
from onboard.devices.board.reader import Board
from onboard.devices.settings import SerialSettings
from tests.board_prints import SHAPES, drive, gga, rmc
from tests.onboard.devices.support import running, wait_until
from tests.onboard.pty_port import PtyPort

BYTES_S = 100_000  # 1 Mbaud, with a start and a stop bit
PACKET_S = 0.001  # a USB frame
SATURATED_S = 3.0
MOST_OF_A_CORE = 0.25


def share_of_a_core(data, tables):
    """The board's thread, from a pty to events: this process's time, less that of the thread that writes."""
    data = data[: data.rindex(b"\n", 0, int(BYTES_S * SATURATED_S)) + 1]
    with tempfile.TemporaryDirectory() as folder:
        port = PtyPort(Path(folder) / "port")
        settings = SerialSettings(str(port.path), baud=1_000_000)
        with running(Board(settings, deque(maxlen=1).append, LineSettings.from_tables(tables))) as board:
            wait_until(lambda: port.write(b"?\n") or board.counts)
            began_s, others_s, packet = (
                time.monotonic(),
                time.process_time() - time.thread_time(),
                int(BYTES_S * PACKET_S),
            )
            for start in range(0, len(data), packet):
                time.sleep(max(began_s + start / BYTES_S - time.monotonic(), 0))
                port.write_all(data[start : start + packet])
            time.sleep(0.2)
            used_s = time.process_time() - time.thread_time() - others_s
        port.unplug()
    return used_s / (len(data) / BYTES_S), board.used_lines / (len(data) / BYTES_S)


def streams():
    rows = list(drive(15_000))
    for name, shape in SHAPES.items():
        yield name, shape.text(rows).encode(), shape.tables
    sentences = (f"{kind(n, 11.5 + n / 1e6, 48.1)}\r\n" for n in range(3000) for kind in (gga, rmc))
    yield "nmea", "".join(sentences).encode(), {"gps": {"source": "board"}}
    yield "random bytes", random.Random(0).randbytes(400_000), {}


def main():
    logging.disable(logging.WARNING)
    met = []
    for name, data, tables in streams():
        share, lines_s = share_of_a_core(data, tables)
        met.append(share < MOST_OF_A_CORE)
        missed = "" if met[-1] else "  MISSED"
        print(f"1 Mbaud, {name}: {lines_s:,.0f} lines a second on {share:.1%} of a core{missed}", flush=True)
    print(f"target: under {MOST_OF_A_CORE:.0%} of a core")
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
