"""The lines of a text file, whatever its encoding and line ends, in bounded memory."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from hostlink.formats.tables.input_file import ZIP_MAGIC, InputFile
from hostlink.model.errors import InputError

MAX_LINE_CHARS = 1 << 16
MAX_STREAMED_LINES = 20_000_000

Block = tuple[int, str]  # the number of its first line, and whole lines

_PIECE_CHARS = 1 << 14
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x1a]")
_NOT_TEXT = {
    ZIP_MAGIC: "a spreadsheet workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"\x89MCAP": "an MCAP recording",
    b"#ROSBAG": "a ROS bag",
    b"SQLite format 3": "an SQLite database",
    b"%PDF": "a PDF document",
}


class TextLines:
    """Iterates over (line number, text). Text keeps its line end, so a cut last line can be told from a whole one."""

    least_block_chars = 0  # A reader that holds the whole table anyway may ask for larger blocks.

    def __init__(self, file: Path | InputFile, max_lines: int) -> None:
        self.file = file if isinstance(file, InputFile) else InputFile(file)
        self.path, self.size, self._max_lines = self.file.path, self.file.size, max_lines
        with ExitStack() as stack:
            stack.callback(self.close)
            for magic, kind in _NOT_TEXT.items():
                if self.file.start.startswith(magic):
                    raise InputError(f"{self.path}: not a text table: it is {kind}")
            if self.file.start[257:263] in (b"ustar\0", b"ustar "):
                raise InputError(f"{self.path}: not a text table: it is a tar archive; unpack it")
            if self.file.has_more_lines_than(max_lines):
                raise self._too_many_lines()
            stack.pop_all()

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for block in self.blocks():
            yield from self.lines_in(block)

    def blocks(self) -> Iterator[Block]:
        """Many lines at a time. A last line with no line end is a block of its own."""
        number, rest = 1, ""
        for text in itertools.chain(decoded(self.file), [None]):
            rest += text or ""
            if text is not None and len(rest) < self.least_block_chars:
                continue
            lines, end, rest = rest.rpartition("\n")
            if end:
                yield number, lines + end
                number += lines.count("\n") + 1
            if number - 1 > self._max_lines:
                raise self._too_many_lines()
            self._check_length(number, rest)
        if rest:
            yield number, rest

    def lines_in(self, block: Block) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(io.StringIO(block[1]), block[0]):
            if len(line) > MAX_LINE_CHARS:
                self._check_length(number, line)
            yield number, line

    def bytes_read(self) -> int:
        return self.file.bytes_read()

    def close(self) -> None:
        self.file.close()

    def _check_length(self, number: int, line: str) -> None:
        if len(line) > MAX_LINE_CHARS:
            raise InputError(f"{self.path}: line {number}: longer than the limit of {MAX_LINE_CHARS} characters")

    def _too_many_lines(self) -> InputError:
        return InputError(f"{self.path}: more than the limit of {self._max_lines:,} lines; split or thin it")


def decoded(file: InputFile) -> Iterator[str]:
    """The file's text, in pieces."""
    text = io.TextIOWrapper(file.rewound(), file.encoding, "replace")
    try:
        while piece := text.read(_PIECE_CHARS):
            # A power cut leaves zeros for unwritten blocks, and files joined end to end keep their byte-order marks.
            yield piece.replace("\0", "").replace("\ufeff", "")
    finally:
        if not text.closed:
            text.detach()  # Otherwise it would close the file, which may be read again.


def is_binary(file: InputFile) -> bool:
    start = file.start[:4096]
    return not file.encoding.lower().startswith(("utf-16", "utf-32")) and (
        len(_CONTROL_BYTE.findall(start)) > 16 + len(start) / 50
    )
