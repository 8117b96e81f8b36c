"""Keeping numba's cache usable: it is written without a sync or a checksum, and outlives an upgrade."""

import contextlib
import hashlib
import json
import logging
import os
import pickletools
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from traceback import walk_tb
from typing import TypeVar

from hostlink.formats.common.atomic import sync, write_atomically
from hostlink.model.errors import InputError, RunError
from onboard.runtime.compile_process import compile_in_pieces

log = logging.getLogger(__name__)

SOURCE_ROOT = Path(__file__).parent.parent
MANIFEST = "checksums-v1.json"
SOURCES_STAMP = "fieldslap-sources-v1.txt"
ROOM_BYTES = 32 << 20  # for every kernel, several times over

Result = TypeVar("Result")


@contextlib.contextmanager
def prepared() -> Iterator[None]:
    """Enter this before numba is imported. A first start then compiles while this process is still small."""
    with _on_a_working_disk():
        _remove_outdated()
        if remove_damaged() or not _is_recorded():
            compile_in_pieces(__name__, call_common_kernels.__name__, (), {})
        yield


def call_common_kernels() -> None:
    """Call the kernels that every config needs. A `[trend]` or a torus needs more, which are compiled later."""
    from onboard.field.gmrf.map import warm_up as warm_up_field
    from onboard.localisation.samples.kernels import warm_up as warm_up_localising
    from onboard.localisation.state.prediction import warm_up as warm_up_prediction

    # The largest come first, since the compiler's memory only grows.
    warm_up_field(trend=False, one_by_one=False)
    warm_up_localising()
    warm_up_prediction()


def cache_folders() -> list[Path]:
    """Every folder where numba may keep this package's kernels, and no one else's."""
    sources = {os.path.abspath(path.parent) for path in SOURCE_ROOT.rglob("__init__.py")}
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        root, folders = Path(chosen), []
    else:
        root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba"
        folders = [Path(source) / "__pycache__" for source in sources]
    folders += [root / f"{Path(source).name}_{hashlib.sha1(source.encode()).hexdigest()}" for source in sources]
    return sorted(folder for folder in folders if os.path.isdir(folder))


def remove_damaged() -> int:
    """Do this before loading a kernel: damaged machine code would crash the process, not raise."""
    removed = 0
    for folder in cache_folders():
        known = _read_manifest(folder)
        for path in _kernel_files(folder):
            with contextlib.suppress(OSError):
                if not _is_intact(path, known.get(path.name)):
                    path.unlink()
                    removed += 1
    if removed:
        log.warning("the kernel cache had %d damaged files; rebuilding them", removed)
    return removed


def record_checksums() -> None:
    """Push new kernels to the disk and note their checksums."""
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            known = _read_manifest(folder)
            found = {
                path.name: [path.stat().st_mtime_ns, zlib.crc32(path.read_bytes())] for path in _kernel_files(folder)
            }
            if found != known:
                for name in (name for name in found if found[name] != known.get(name)):
                    sync(folder / name)
                write_atomically(folder / MANIFEST, [json.dumps(found).encode()])


def with_rebuild(load: Callable[[], Result]) -> Result:
    """Run `load`, and if numba's cache makes it fail, once more with the cache emptied."""
    try:
        return load()
    except (InputError, RunError):
        raise
    except Exception as error:
        if not _came_from_cache(error):
            raise
        log.warning("the kernel cache is damaged (%r); rebuilding it", error)
    _remove_all()
    return load()


@contextlib.contextmanager
def _on_a_working_disk() -> Iterator[None]:
    """numba will not even read a cache that it cannot write to, so on a full or read-only disk it gets a copy."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if not chosen or _has_room(chosen):
        yield
        return
    with tempfile.TemporaryDirectory(prefix="kernels-", dir=os.environ.get("RUNTIME_DIRECTORY")) as copy:
        log.warning("%s is full or read-only, so the kernel cache is copied to %s", chosen, copy)
        with contextlib.suppress(OSError):
            shutil.copytree(chosen, copy, dirs_exist_ok=True)
        os.environ["NUMBA_CACHE_DIR"] = copy
        try:
            yield
        finally:
            os.environ["NUMBA_CACHE_DIR"] = chosen


def _has_room(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return shutil.disk_usage(folder).free >= ROOM_BYTES
    except OSError:
        return False


def _remove_outdated() -> None:
    """numba notices a change to a kernel's own file, but not to the files of the kernels that it calls."""
    if not (chosen := os.environ.get("NUMBA_CACHE_DIR")):
        return
    sources = b"".join(path.read_bytes() for path in sorted(SOURCE_ROOT.rglob("*.py")))
    stamp, digest = Path(chosen, SOURCES_STAMP), hashlib.sha256(sources).hexdigest().encode()
    with contextlib.suppress(OSError):
        if stamp.exists():
            if stamp.read_bytes() == digest:
                return
            log.info("fieldslap has changed, so its kernels are compiled again")
            _remove_all()
        write_atomically(stamp, [digest])


def _is_recorded() -> bool:
    """Return whether the cache is as a start that had loaded all its kernels left it."""
    found = [({path.name for path in _kernel_files(folder)}, _read_manifest(folder)) for folder in cache_folders()]
    return any(names for names, _ in found) and all(names == known.keys() for names, known in found)


def _remove_all() -> None:
    for folder in cache_folders():
        for path in _kernel_files(folder):
            with contextlib.suppress(OSError):
                path.unlink()


def _came_from_cache(error: BaseException) -> bool:
    if any(frame.f_globals.get("__name__") == "numba.core.caching" for frame, _ in walk_tb(error.__traceback__)):
        return True
    return error.__context__ is not None and _came_from_cache(error.__context__)


def _kernel_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.nb[ic]"))


def _read_manifest(folder: Path) -> dict[str, list[int]]:
    try:
        return {
            name: [int(mtime), int(crc)] for name, (mtime, crc) in json.loads((folder / MANIFEST).read_bytes()).items()
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _is_intact(path: Path, known: list[int] | None) -> bool:
    if known is not None and known[0] == path.stat().st_mtime_ns:
        return known[1] == zlib.crc32(path.read_bytes())
    # Written since the last `record_checksums`, so all that can be checked is that it is still a run of whole pickles.
    size = path.stat().st_size
    with path.open("rb") as file:
        try:
            while file.tell() < size:
                for _ in pickletools.genops(file):
                    pass
        except (ValueError, OverflowError, MemoryError):
            return False
    return size > 0
