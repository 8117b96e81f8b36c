"""The time from the end of each device fault to the next event delivered, over three trials."""

import logging
import sys
import tempfile
import time
from pathlib import Path

from tests.devices.faults import FAULTS, wait_for_recovery

TARGET_S = 5.0
TRIALS = 3


def recovery_s(stage):
    with tempfile.TemporaryDirectory() as folder, stage(Path(folder)) as (device, events):
        ended_s = time.monotonic()
        wait_for_recovery(device, events)
        return time.monotonic() - ended_s


def main():
    logging.disable(logging.WARNING)
    slowest_s = 0.0
    for name, stage in FAULTS.items():
        times_s = [recovery_s(stage) for _ in range(TRIALS)]
        print(f"{name.replace('_', ' '):36} {min(times_s):.2f} to {max(times_s):.2f} s   (target: {TARGET_S:g} s)")
        slowest_s = max(slowest_s, *times_s)
    return slowest_s > TARGET_S


if __name__ == "__main__":
    sys.exit(main())
