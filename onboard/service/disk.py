"""Writing so that a power cut leaves a file as it was before, or as it is after."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def write_atomically(path: Path, pieces: Iterable[bytes]) -> int:
    """Write, sync, rename, and sync the folder. Returns the file's size."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    try:
        with partial.open("wb") as file:
            size = sum(file.write(piece) for piece in pieces)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    sync(path.parent)
    return size


def append(path: Path, pieces: Iterable[bytes]) -> int:
    """Add to the end and sync. A cut may leave part of it, so the reader needs a checksum. Returns the bytes added."""
    with path.open("ab") as file:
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
