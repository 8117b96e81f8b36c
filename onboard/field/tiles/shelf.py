"""Where the tiles that are not in use are kept: the newest in memory, and the rest in a scratch file.

The file has no name, so nothing is left of it after a crash. Checkpoints and map files hold the tiles for good.
"""

import math
import tempfile
import threading
import weakref
from collections import Counter, deque
from pathlib import Path
from typing import IO

MEMORY_BYTES = 4 << 20
_PAGE_BYTES = 16 << 10


class StoredBytes:
    """Bytes that never change. Any thread may read them, and their room is freed with the last reference."""

    def __init__(self, shelf: "TileShelf", data: bytes) -> None:
        self._shelf, self.size = shelf, len(data)
        self.data: bytes | None = data
        self.pages: list[int] = []

    def read(self) -> bytes:
        """OSError if the disk has failed."""
        data = self.data
        return self._shelf.read(self.pages)[: self.size] if data is None else data

    def __del__(self) -> None:
        self._shelf.freed.append((0 if self.data is None else self.size, self.pages))


class TileShelf:
    """With no folder, or while the disk is full, all stay in memory."""

    def __init__(self, folder: Path | None = None, memory_bytes: int = MEMORY_BYTES) -> None:
        self._folder, self._memory_bytes = folder, memory_bytes
        self.counts: Counter[str] = Counter()
        self.bytes_written = self.bytes_in_memory = 0
        self.freed: deque[tuple[int, list[int]]] = deque()  # a finaliser may run anywhere, so it takes no lock
        self._in_memory: weakref.WeakKeyDictionary[StoredBytes, None] = weakref.WeakKeyDictionary()  # oldest first
        self._file: IO[bytes] | None = None
        self._free_pages: list[int] = []
        self._pages = 0
        self._fault: str | None = None
        self._lock = threading.Lock()
        self._position_lock = threading.Lock()  # held for one page's seek and transfer, since Windows has no pread

    def put(self, data: bytes) -> StoredBytes:
        stored = StoredBytes(self, data)
        with self._lock:
            while self.freed:
                size, pages = self.freed.popleft()
                self.bytes_in_memory -= size
                self._free_pages += pages
            self.bytes_in_memory += stored.size
            self._in_memory[stored] = None
            for _ in range(2):  # enough to catch up after a full disk, without a stall
                if self._folder and self.bytes_in_memory > self._memory_bytes and self._in_memory:
                    self._spill(next(iter(self._in_memory)), self._folder)
        return stored

    def read(self, pages: list[int]) -> bytes:
        return b"".join(map(self._read_page, pages))

    def warnings(self) -> list[str]:
        return [self._fault] if self._fault else []

    def _read_page(self, page: int) -> bytes:
        assert self._file
        with self._position_lock:
            self._file.seek(page * _PAGE_BYTES)
            return self._file.read(_PAGE_BYTES)

    def _write_at(self, data: memoryview, offset: int) -> int:
        """Returns how many of the bytes were written."""
        assert self._file
        with self._position_lock:
            self._file.seek(offset)
            return self._file.write(data)

    def _spill(self, stored: StoredBytes, folder: Path) -> None:
        data, pages = memoryview(stored.data or b""), []
        try:
            if self._file is None:
                folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=folder, prefix="tiles-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            for number in range(math.ceil(len(data) / _PAGE_BYTES)):
                pages.append(self._free_pages.pop() if self._free_pages else self._pages)
                self._pages = max(self._pages, pages[-1] + 1)
                part, at = data[number * _PAGE_BYTES :][:_PAGE_BYTES], pages[-1] * _PAGE_BYTES
                while part:  # a disk that is nearly full takes some, and then says why it takes no more
                    count = self._write_at(part, at)
                    part, at = part[count:], at + count
        except OSError as error:
            self._free_pages += pages
            self.counts["tiles that could not be written, and stay in memory"] += 1
            self._fault = f"cannot write tiles to {folder}: {error.strerror}; they stay in memory"
            return
        stored.pages, self._fault = pages, None
        stored.data = None
        del self._in_memory[stored]
        self.bytes_written += stored.size
        self.bytes_in_memory -= stored.size
