"""Atomic writes: after a failure a file is as it was before. Where it is synced, that holds for a power cut too."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hostlink.model.errors import InputError

PARTIAL_SUFFIX = ".partial"
_STAGE_PREFIX = ".unfinished-"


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


@contextmanager
def staged_folder(out_dir: Path | str, stale: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose entries move into `out_dir` if the block succeeds.

    Other files in `out_dir` stay, but for the names in `stale`: an earlier result's, which this one may not write.
    `stale` is read once the block ends, so the block may add to it.
    """
    out_dir = Path(out_dir)
    made = [folder for folder in (out_dir, *out_dir.parents) if not folder.exists()]
    try:
        out_dir.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=out_dir))
    except OSError as error:
        cause = "it is a file" if out_dir.is_file() else error.strerror
        raise InputError(f"{out_dir}: cannot be the output folder: {cause}") from error
    try:
        yield stage
        _move_in(stage, out_dir, stale)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for folder in made:
            with suppress(OSError):  # not empty, since the block succeeded
                folder.rmdir()


@contextmanager
def staged_file(path: Path | str) -> Iterator[Path]:
    """A scratch path that replaces `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file to write")
    with staged_folder(path.parent) as stage:
        yield stage / path.name


def _move_in(stage: Path, out_dir: Path, stale: Sequence[str]) -> None:
    files = sorted(path.relative_to(stage) for path in stage.rglob("*") if not path.is_dir())
    for file in files:  # all that can fail comes before the first replacement
        if (out_dir / file).is_dir():
            raise InputError(f"{out_dir / file}: is a folder, where a file must be written")
        (out_dir / file).parent.mkdir(parents=True, exist_ok=True)
    for file in files:
        os.replace(stage / file, out_dir / file)
    for name in stale:
        if Path(name) not in files:
            (out_dir / name).unlink(missing_ok=True)
