"""Atomic writes: after a failure a file is as it was before. Where it is synced, that holds for a power cut too."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path, partial: Path, overwrite: bool = True) -> Iterator[None]:
    """Rename `partial` to `path` if the block succeeds, and delete it otherwise."""
    try:
        yield
        if overwrite or not path.exists():
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, pieces: Iterable[bytes]) -> int:
    """Write, sync, rename, and sync the folder. Returns the file's size."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    with replacing(path, partial):
        size = write_and_close(partial.open("wb"), pieces)
    sync(path.parent)
    return size


def write_and_close(file: BinaryIO, pieces: Iterable[bytes]) -> int:
    """Returns the number of bytes written, once they are synced."""
    with file:
        size = sum(file.write(piece) for piece in pieces)
        file.flush()
        os.fsync(file.fileno())
    return size


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: Path) -> None:
    """As `sync`, for callers that also run on a host, whose system may be unable to sync a folder."""
    with suppress(OSError):
        sync(folder)
