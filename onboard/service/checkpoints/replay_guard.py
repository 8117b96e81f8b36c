"""Keeps an input that crashes or hangs the engine from doing so at every start.

A small file says which input of the tail is being replayed. It is never synced: it only has to outlive the process.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from hostlink.recording.segments import Mark

VERSION = 1
MAX_SKIPPED = 4
MAX_CRASHES = 10  # in a row, wherever they fall, as when the replay runs out of memory
NONE = -1

# version, the mark's hash, crashes in a row, the input in hand, the one in hand at the last crash, those skipped
_LAYOUT = struct.Struct(f"<III{2 + MAX_SKIPPED}q")


class ReplayGuard:
    """Inputs are counted from the mark. One crash may be a kill, but two at the same input are blamed on it."""

    def __init__(self, path: Path, mark: Mark) -> None:
        self.skipped: list[int] = []
        self._path = path
        self._key = zlib.crc32(f"{mark.run} {mark.sequence}".encode())
        self._crashes, self._crashed_at = 0, NONE
        self._descriptor: int | None = None
        with contextlib.suppress(OSError, struct.error):
            version, key, crashes, in_hand, crashed_at, *skipped = _LAYOUT.unpack(path.read_bytes())
            if (version, key) == (VERSION, self._key):
                self.skipped = [index for index in skipped if index != NONE]
                if in_hand != NONE:
                    self._crashes, self._crashed_at = crashes + 1, in_hand
                    if in_hand == crashed_at:
                        self.skip(in_hand)

    @property
    def limit(self) -> int | None:
        """How many inputs may be replayed, if skipping a few has not helped."""
        if self._crashes >= MAX_CRASHES:
            return 0
        return min(self.skipped) if len(self.skipped) >= MAX_SKIPPED else None

    def skip(self, index: int) -> None:
        self.skipped = sorted({*self.skipped, index})[:MAX_SKIPPED]

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Leaving the block, even by an exception, does not count as a crash."""
        with contextlib.suppress(OSError):  # a read-only disk is no reason to lose the tail
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
        try:
            yield
        finally:
            self.take(NONE)
            if (descriptor := self._descriptor) is not None:
                self._descriptor = None
                os.close(descriptor)

    def take(self, index: int) -> None:
        if self._descriptor is not None:
            skipped = (self.skipped + [NONE] * MAX_SKIPPED)[:MAX_SKIPPED]
            with contextlib.suppress(OSError):
                state = _LAYOUT.pack(VERSION, self._key, self._crashes, index, self._crashed_at, *skipped)
                os.pwrite(self._descriptor, state, 0)
