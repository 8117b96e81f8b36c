"""The time from the end of each device fault to the next event delivered, with the default settings.

Each fault is ended at several moments after it is named, since recovery depends on where the retries stand.
"""

import logging
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from hostlink.model.events import Drive
from tests.onboard.devices import faults

TARGET_S = 5.0
LASTING_S = (0.0, 1.1, 2.3)


def recovery_s(name, lasts_s):
    logging.disable(logging.WARNING)
    faults.LASTS_S = lasts_s
    with tempfile.TemporaryDirectory() as folder, faults.FAULTS[name](Path(folder)) as (device, events):
        ended_s = time.monotonic()
        faults.wait_for_recovery(device, events)
        return time.monotonic() - ended_s


def stop_after_silence_s():
    """How long a silent board's last command stays in force."""
    with tempfile.TemporaryDirectory() as folder:
        sketch = faults.Sketch(Path(folder) / "port")
        with faults.board_on(sketch) as (board, events):
            faults.wait_for_recovery(board, events)
            sketch.mangle, silent_s = lambda line: b"", time.monotonic()
            faults.wait_until(lambda: events[-1] == Drive(events[-1].time_s, 0.0, 0.0))
            return time.monotonic() - silent_s


def main():
    logging.disable(logging.WARNING)
    slowest_s = 0.0
    with ProcessPoolExecutor(len(LASTING_S)) as pool:  # the trials mostly wait
        for name in faults.FAULTS:
            times_s = list(pool.map(recovery_s, [name] * len(LASTING_S), LASTING_S))
            print(f"{name.replace('_', ' '):38} {min(times_s):.2f} to {max(times_s):.2f} s", flush=True)
            slowest_s = max(slowest_s, *times_s)
    print(f"slowest recovery: {slowest_s:.2f} s (target: {TARGET_S:g} s)")
    print(f"a silent board's command is ended after {stop_after_silence_s():.2f} s")
    return slowest_s > TARGET_S


if __name__ == "__main__":
    sys.exit(main())
