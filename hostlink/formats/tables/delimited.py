"""The rows of a text table, whose cells are parted by a separator."""

import itertools
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence

from hostlink.formats.tables.cells import MISSING
from hostlink.formats.tables.header import Header, Line, is_comment, split
from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.rows import HEAD_LINES, BlockReader, Row, Rows
from hostlink.formats.tables.text import Block, TextLines

_LINES_IN_A_CELL = 20
_QUICK_BLOCK_CHARS = 1 << 17
_RECENT_LINES = 1000
_MIN_ROWS_TO_COMPARE = 20
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_COMMENT = re.compile(r"^[ \t]*#", re.MULTILINE)


class TextRows(Rows):
    def __init__(self, file: InputFile, max_lines: int) -> None:
        super().__init__(file)
        self._text = TextLines(file, max_lines)
        self._blocks = self.blocks()
        self._waiting: deque[tuple[int, str]] = deque()  # lines that are read but not yet given
        self._recent: deque[str] = deque(maxlen=_RECENT_LINES)
        self._separator = ","

    def blocks(self) -> Iterator[Block]:
        return self._text.blocks()

    def head(self) -> list[Line]:
        self._read_ahead(HEAD_LINES)
        return [line for _, line in itertools.islice(self._waiting, HEAD_LINES)]

    def below(self, header: Header, skipped: int, read_block: BlockReader | None) -> Iterator[Row]:
        self._separator = header.separator
        self._text.least_block_chars = _QUICK_BLOCK_CHARS if read_block else 0
        for _ in range(skipped):
            self._waiting.popleft()
        yield from self._waiting_rows(header)
        for block in self._blocks:
            if read_block and (lines := self._plain_lines(block[1])) and read_block(block[0], lines):
                self._recent.extend(lines[-_RECENT_LINES:])
            else:
                self._wait(block)
                yield from self._waiting_rows(header)

    def recent(self) -> list[list[str]]:
        return [split(line, self._separator) for line in self._recent]

    def _wait(self, block: Block) -> None:
        lines = self._text.lines_in(block)
        self._waiting.extend(entry for entry in lines if entry[1].strip() and not entry[1].startswith("```"))

    def _read_ahead(self, lines: int) -> None:
        while len(self._waiting) < lines and (block := next(self._blocks, None)):
            self._wait(block)

    def _plain_lines(self, text: str) -> list[str]:
        """A block's lines, or none if it has a comment, an unended line or quotes that may hide a line end."""
        if not text.endswith("\n") or ("#" in text and _COMMENT.search(text)):
            return []
        lines = text.split("\n")[:-1]
        return [] if '"' in text and (self._separator == " " or any(line.count('"') % 2 for line in lines)) else lines

    def _waiting_rows(self, header: Header) -> Iterator[Row]:
        while self._waiting:
            number, line = self._waiting.popleft()
            if is_comment(line):
                continue
            if self._opens_quote(line):
                line = self._with_rest_of_cell(line)
            self.line_ended = line.endswith("\n")
            cells: list = split(line, self._separator)
            if any(cells) and cells != header.cells:  # A logger that restarts writes its header again.
                yield number, cells if self.line_ended or not self._opens_quote(line) else cells[:-1]
                self._recent.append(line)

    def _with_rest_of_cell(self, line: str) -> str:
        """Join a note that was typed over several lines. A stray quote, which no later line closes, joins nothing."""
        self._read_ahead(_LINES_IN_A_CELL)
        later = itertools.islice(self._waiting, _LINES_IN_A_CELL)
        count = next((count for count, (_, text) in enumerate(later, 1) if text.count('"') % 2), 0)
        return line.replace("\n", " ") + "".join(self._waiting.popleft()[1] for _ in range(count)) if count else line

    def _opens_quote(self, line: str) -> bool:
        if line.count('"') % 2 == 0:
            return False
        before = line.replace('""', "").rpartition('"')[0].rstrip(" ")
        return not before or before.endswith(self._separator)


def looks_cut(cells: Sequence[str], earlier: Sequence[Sequence[str]], width: int, numeric: Mapping[int, bool]) -> bool:
    """Whether a last line with no line end lacks cells or digits that the earlier rows have.

    `numeric` holds the indices of the columns of numbers that are read, and whether each is required.
    """
    lengths = sorted(map(len, earlier))
    if len(cells) < min(width, lengths[len(lengths) // 10] if lengths else width):  # Rows may omit empty last cells.
        return True
    if (index := min(len(cells), width) - 1) not in numeric:
        return False
    cell, above = cells[index], [row[index] if index < len(row) else "" for row in earlier]
    if not cell:
        return numeric[index] or (len(above) >= _MIN_ROWS_TO_COMPARE and all(above))
    if cell[-1] in ".,+-eE" and not any(other.endswith(cell[-1]) for other in above):
        return len(above) > 0 and cell.lower() not in MISSING
    filled = [other for other in above if other]
    if len(filled) < _MIN_ROWS_TO_COMPARE or cell.lower() in MISSING:
        return False
    if max(map(_decimals, filled)) < 0:  # Of whole numbers, such as ticks, a cut leaves a tenth or less.
        recent = [abs(int(other)) for other in (*filled[-_MIN_ROWS_TO_COMPARE:], cell) if _WHOLE.fullmatch(other)]
        return len(recent) > _MIN_ROWS_TO_COMPARE and 0 < 5 * recent[-1] < min(recent[:-1])
    return _decimals(cell) < min(map(_decimals, filled))


def _decimals(cell: str) -> int:
    """How many characters follow the decimal mark; -1 if there is none."""
    return len(cell) - 1 - mark if (mark := max(cell.rfind("."), cell.rfind(","))) >= 0 else -1
