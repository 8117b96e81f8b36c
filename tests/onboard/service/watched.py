"""`fieldslap`, noting how much of each file it has synced, so that a kill can be made into a power cut."""

import os
import sys
from pathlib import Path

from fieldslap.cli import main

SYNC_LOG = "FIELDSLAP_TEST_SYNC_LOG"


def note_syncs(log_path):
    fsync, log = os.fsync, os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def noting(descriptor):
        size = os.fstat(descriptor).st_size
        fsync(descriptor)
        name = Path(os.readlink(f"/proc/self/fd/{descriptor}")).name.removesuffix(".partial")
        os.write(log, f"{name} {size}\n".encode())

    os.fsync = noting


def cut_power(log_path, paths):
    """Leave these files with only what was synced."""
    synced = dict(line.split() for line in log_path.read_text().splitlines())
    for path in paths:
        os.truncate(path, min(int(synced.get(path.name, 0)), path.stat().st_size))


if __name__ == "__main__":
    note_syncs(os.environ[SYNC_LOG])
    sys.exit(main())
