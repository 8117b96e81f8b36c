"""The bytes of a user's file, which may be packed with gzip, xz, bzip2 or zip."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from hostlink.cleanup import Closable
from hostlink.formats.common.text import encoding_of
from hostlink.model.errors import InputError

MAX_FILE_BYTES = 2 << 30
MAX_UNPACKED_BYTES = 400 << 20
UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, UnicodeError)
ZIP_MAGIC = b"PK\x03\x04"
START_BYTES = 1 << 15

_GZIP_MAGIC = b"\x1f\x8b"
_XZ_MAGIC = b"\xfd7zXZ\0"
_BZIP2_MAGIC = re.compile(rb"BZh\d1AY&SY")
_WORKBOOK_PARTS = ("xl/", "mimetype")
_NOT_DATA = re.compile(r"\..*|(read_?me|licen[cs]e|notes?\b|metadata).*|.*\.(pdf|md|html?|xml|prj|png|jpe?g|docx?)")


class InputFile(Closable):
    """An open file or pipe. `stream` and `size` are those of its contents once unpacked, and `start` is their start."""

    def __init__(self, path: Path, start_bytes: int = START_BYTES) -> None:
        self.path = path
        with ExitStack() as stack:
            try:
                self.stream: Any = stack.enter_context(io.BufferedReader(io.FileIO(path), start_bytes))
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from error
            self.size = os.fstat(self.stream.fileno()).st_size
            if self.size > MAX_FILE_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 30} GB for a table; split it")
            self._line_ends: int | None = None
            try:
                unpacked = self._unpacked(self.stream.peek(16))
                if unpacked is not None:
                    self.stream = stack.enter_context(io.BufferedReader(unpacked, start_bytes))
                    self._measure_unpacked()
            except UNPACKING_ERRORS as error:
                raise InputError(
                    f"{path}: a spreadsheet workbook or archive that cannot be unpacked: {error}"
                ) from None
            self.start: bytes = self.stream.peek(start_bytes)
            self._open = stack.pop_all()

    @cached_property
    def encoding(self) -> str:
        return encoding_of(self.start)

    def rewound(self) -> BinaryIO:
        """The stream at its start. A pipe can be read only once."""
        if self.stream.seekable():
            self.stream.seek(0)
        return self.stream

    def has_more_lines_than(self, limit: int) -> bool:
        """Count without decoding, so that a refusal is quick. A pipe's lines are counted only as they are read."""
        if self._line_ends is None and self.size > limit:
            self._line_ends, stream = 0, self.rewound()
            while self._line_ends <= limit and (block := stream.read(1 << 20)):
                self._line_ends += block.count(b"\n")
        return (self._line_ends or 0) > limit

    def bytes_read(self) -> int:
        return self.size if self.stream.closed or not self.stream.seekable() else self.stream.tell()

    def close(self) -> None:
        self._open.close()

    def _unpacked(self, start: bytes) -> Any:
        """A stream of the contents, or None if the file is not packed."""
        if start.startswith(_GZIP_MAGIC):
            return gzip.open(self.stream)
        if start.startswith(_XZ_MAGIC):
            return lzma.open(self.stream)
        if _BZIP2_MAGIC.match(start):
            return bz2.open(self.stream)
        if not start.startswith(ZIP_MAGIC):
            return None
        archive = zipfile.ZipFile(self.stream)
        if any(name.startswith(_WORKBOOK_PARTS) for name in archive.namelist()):
            self.stream.seek(0)
            return None
        entry = self._only_table(archive)
        self._refuse_past_limit(entry.file_size)
        return archive.open(entry)

    def _only_table(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        files = [entry for entry in archive.infolist() if not entry.is_dir()]
        tables = [entry for entry in files if not _NOT_DATA.fullmatch(PurePosixPath(entry.filename.lower()).name)]
        if len(tables := tables or files) != 1:
            names = ", ".join(entry.filename[:80] for entry in tables[:10])
            raise InputError(f"{self.path}: the archive holds {len(tables)} files ({names}); unpack it, and name them")
        return tables[0]

    def _measure_unpacked(self) -> None:
        """Unpack once and keep nothing, since only zip states a size that can be relied on."""
        self.size = self._line_ends = 0
        while block := self.stream.read(1 << 20):
            self.size += len(block)
            self._line_ends += block.count(b"\n")
            self._refuse_past_limit(self.size)
        self.stream.seek(0)

    def _refuse_past_limit(self, size: int) -> None:
        if size > MAX_UNPACKED_BYTES:
            raise InputError(f"{self.path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB; split it")
