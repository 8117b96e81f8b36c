"""Making glibc give back what checkpoints and map summaries borrow, and sparing Python's collector needless work."""

import contextlib
import ctypes
import gc
import mmap
import sys
from collections.abc import Iterator
from pathlib import Path

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
PR_SET_THP_DISABLE = 41
LARGE_BYTES = 1 << 20  # above what a step allocates, so that steps do not pay for fresh pages


def _load_glibc() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(None)
    except (OSError, TypeError):  # Windows cannot open the running program as a library
        return None
    return library if hasattr(library, "gnu_get_libc_version") else None


_libc = _load_glibc()


def fix_thresholds() -> None:
    """Left alone, glibc raises them to the largest block yet freed, and each thread then keeps tens of MB."""
    if _libc:
        _libc.mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
        _libc.mallopt(M_TRIM_THRESHOLD, 2 * LARGE_BYTES)
        _libc.mallopt(M_ARENA_MAX, 1)  # the top of a thread's own arena is never trimmed below the threshold
        # With huge pages, the unused parts of a solve's arrays would take memory too.
        _libc.prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def resident_bytes() -> int:
    """Return the memory that this process holds now, or 0 where the system does not say."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0


def release_free_pages() -> None:
    if _libc:
        _libc.malloc_trim(ctypes.c_size_t(0))


def release_unused() -> None:
    """After something large has been let go, whose parts refer to one another."""
    gc.collect()
    release_free_pages()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many lasting objects and little garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """For a command's large imports, whose objects are then left out of every collection.

    So is all else that exists by then, so enter it before making anything large that must later be freed.
    """
    modules = len(sys.modules)
    with collector_paused():
        yield
        if len(sys.modules) > modules:
            gc.freeze()
