"""Writing output so that a failed command leaves the earlier output whole."""

import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from hostlink.model.errors import InputError

_STAGE_PREFIX = ".unfinished-"
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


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


def file_name(text: str) -> str:
    """Foreign text as one harmless file name, on any system."""
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", text))[:60].strip("._-") or "unnamed"
    return f"_{name}" if _RESERVED_ON_WINDOWS.match(name) else name


def file_names(texts: Iterable[str]) -> list[str]:
    """As `file_name`, numbered where two would be the same file, even on a disk that ignores case."""
    names: dict[str, str] = {}
    for text in texts:
        name, copy = file_name(text), 1
        while name.casefold() in names:
            name = f"{file_name(text)}-{(copy := copy + 1)}"
        names[name.casefold()] = name
    return list(names.values())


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
