"""Lines of a text file, whatever its encoding and line ends, in bounded memory."""

import codecs
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path

from hostlink.model.errors import InputError

MAX_FILE_BYTES = 2 << 30
MAX_LINE_CHARS = 1 << 16
MAX_STREAMED_LINES = 20_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_IN_A_CELL = str.maketrans('\t\r\n"', "   \u201d")
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook or zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"\x89MCAP": "an MCAP recording",
    b"#ROSBAG": "a ROS bag",
    b"SQLite format 3": "an SQLite database",
    b"%PDF": "a PDF document",
}


class TextLines:
    """Iterates over (line number, text). Text keeps its line end, so a cut last line can be told from a whole one."""

    def __init__(self, path: Path, max_lines: int) -> None:
        self.path = path
        self.legacy = False  # a line was not UTF-8, and was read as Windows-1252
        self._max_lines = max_lines
        try:
            self._raw = path.open("rb")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        try:
            self.size = os.fstat(self._raw.fileno()).st_size
            self._refuse_oversize()
            encoding = text_encoding(path, self._raw.peek(512)[:512])
        except BaseException:
            self._raw.close()
            raise
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        self._file = io.TextIOWrapper(self._raw, encoding=encoding, errors=errors, newline=None)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        number = 0
        while line := self._file.readline(MAX_LINE_CHARS):
            number += 1
            if number > self._max_lines:
                raise self._too_many_lines()
            while len(line) == MAX_LINE_CHARS and not line.endswith("\n"):
                if "\0" not in line:
                    raise InputError(
                        f"{self.path}: line {number}: longer than the limit of {MAX_LINE_CHARS} characters"
                    )
                line = line.replace("\0", "")
                line += self._file.readline(MAX_LINE_CHARS - len(line))
            if "\0" in line:  # what a power cut leaves in place of unwritten blocks
                line = line.replace("\0", "")
            yield number, line if line.isascii() else self._decode_legacy(line)

    def bytes_read(self) -> int:
        return self.size if self._raw.closed or not self._raw.seekable() else self._raw.tell()

    def close(self) -> None:
        self._file.close()

    def _decode_legacy(self, line: str) -> str:
        try:
            line.encode()
        except UnicodeEncodeError:
            self.legacy = True
            line = line.encode(errors="surrogateescape").removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        return line.lstrip("\ufeff")  # files joined end to end have a mark on later lines too

    def _refuse_oversize(self) -> None:
        _refuse_past_size(self.path, self.size)
        if self.size > self._max_lines:
            line_ends = 0
            while block := self._raw.read(1 << 20):
                line_ends += block.count(b"\n")
                if line_ends > self._max_lines:
                    raise self._too_many_lines()
            self._raw.seek(0)

    def _too_many_lines(self) -> InputError:
        return InputError(f"{self.path}: more than the limit of {self._max_lines:,} lines; split or thin it")


class ConvertedLines(ABC):
    """As `TextLines`, for a file of another kind, whose rows are given as lines with tabs."""

    legacy = False

    def __init__(self, path: Path, max_lines: int) -> None:
        self.path, self.size, self._max_lines = path, path.stat().st_size, max_lines
        _refuse_past_size(path, self.size)

    @abstractmethod
    def convert(self) -> Iterator[tuple[int, str]]: ...

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for count, entry in enumerate(self.convert()):
            self.check_count(count)
            yield entry

    def check_count(self, rows: int) -> None:
        if rows > self._max_lines:
            raise InputError(f"{self.path}: more than the limit of {self._max_lines:,} rows; split or thin it")

    def bytes_read(self) -> int:
        return self.size

    def close(self) -> None:  # noqa: B027 (`convert` closes what it opens)
        pass


def tab_line(cells: Iterable[str]) -> str:
    return "\t".join(cell.translate(_NOT_IN_A_CELL) for cell in cells) + "\n"


def _refuse_past_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 30} GB for a table; split it")


def text_encoding(path: Path, start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{path}: not a text table: it is {kind}")
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 3 and min(even_zeros, odd_zeros) < len(start) / 20:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"
