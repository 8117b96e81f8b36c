"""`fieldslap`, made ready for kills that need its help: power cuts, and those inside a rebuild or a tile's write."""

import contextlib
import os
import signal
import sys
import time
from pathlib import Path

from fieldslap.cli import main
from onboard.field.tiles import shelf
from onboard.field.tiles.tiled import TiledField

FOLDER = "FIELDSLAP_TEST_FOLDER"
SYNC_LOG = "synced.txt"
REBUILDING, SHELVING = "rebuilding", "writing a tile"  # a file of this name in the folder asks for that death
PATIENCE_S = 2.0
FEW_SAMPLES_WORK = 200


def note_syncs(log_path):
    fsync, log = os.fsync, os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def noting(descriptor):
        size = os.fstat(descriptor).st_size
        fsync(descriptor)
        name = Path(os.readlink(f"/proc/self/fd/{descriptor}")).name.removesuffix(".partial")
        os.write(log, f"{name} {size}\n".encode())

    os.fsync = noting


def die_when_asked(folder):
    go_on, add = TiledField.go_on, TiledField.add

    def die_if(moment):
        if (folder / moment).exists():
            os.kill(os.getpid(), signal.SIGKILL)

    def adding(field, row):
        add(field, row)
        with contextlib.suppress(FileNotFoundError):
            if time.time() - (folder / REBUILDING).stat().st_mtime > PATIENCE_S:
                field.outdate()  # a map that has been driven over often seldom needs repair

    def rebuilding(field, work):
        job = field._job
        done = go_on(field, min(work, FEW_SAMPLES_WORK) if job and job.is_rebuild else work)
        if job and job.is_rebuild and job.feed.left and job.tile.active:
            die_if(REBUILDING)
        return done

    def writing_half(tiles, data, offset, write_at=shelf.TileShelf._write_at):
        count = write_at(tiles, data[: (len(data) + 1) // 2] if len(data) > 4096 else data, offset)
        if count < len(data):
            die_if(SHELVING)
        return count

    TiledField.go_on, TiledField.add = rebuilding, adding
    shelf.TileShelf._write_at = writing_half
    shelf.TileShelf.__init__.__defaults__ = (None, 0)  # so that even a small map's tiles go to the disk


def cut_power(log_path, paths):
    """Leave these files with only what was synced."""
    synced = dict(line.split() for line in log_path.read_text().splitlines())
    for path in paths:
        os.truncate(path, min(int(synced.get(path.name, 0)), path.stat().st_size))


if __name__ == "__main__":
    note_syncs(Path(os.environ[FOLDER], SYNC_LOG))
    die_when_asked(Path(os.environ[FOLDER]))
    sys.exit(main())
