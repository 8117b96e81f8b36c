"""What every kind of table file gives its reader: a first look at its lines, and then its rows as cells."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator

from hostlink.cleanup import Closable
from hostlink.formats.tables.header import Header, Line, is_comment
from hostlink.formats.tables.input_file import InputFile
from hostlink.model.errors import InputError

HEAD_LINES = 400  # These settle the header, the separator and the decimal mark.

Cell = str | float  # A file that stores numbers gives them as they are.
Row = tuple[int, list[Cell]]  # its line in the file, and its cells
# Offered the number of a first line and many lines of plain cells, it returns whether it has read them.
BlockReader = Callable[[int, list[str]], bool]


class Rows(Closable):
    """The rows of one open file."""

    line_ended = True  # False while the row last given is a last line with no line end.

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.warnings: list[str] = []  # about the file as a whole
        # By role: the lines at which headings such as "Line 10" stand, and their text.
        self.headings: dict[str, list[tuple[int, str]]] = {}

    @abstractmethod
    def head(self) -> list[Line]:
        """The first lines that are not empty."""

    @abstractmethod
    def below(self, header: Header, skipped: int, read_block: BlockReader | None) -> Iterator[Row]:
        """The rows after the first `skipped` lines of `head`, but for comments and what `read_block` takes."""

    def recent(self) -> list[list[str]]:
        """The cells of the rows before the one last given, if a line of this kind of file can be cut short."""
        return []

    def close(self) -> None:
        self.file.close()


class ConvertedRows(Rows):
    """For a file that is not delimited text. A new kind implements `convert`, and is named in `kinds.open_rows`."""

    def __init__(self, file: InputFile, max_rows: int) -> None:
        super().__init__(file)
        self._max_rows = max_rows
        self._head: list[Row] = []
        self._rest: Iterator[Row] = iter(())

    @abstractmethod
    def convert(self) -> Iterator[Row]:
        """The row of titles, and then the others. An empty cell is ""."""

    def head(self) -> list[Line]:
        self._rest = self.convert()
        self._head = list(itertools.islice(self._rest, HEAD_LINES))
        return [list(map(cell_text, cells)) for _, cells in self._head]

    def below(self, header: Header, skipped: int, read_block: BlockReader | None) -> Iterator[Row]:
        for count, (line, cells) in enumerate(itertools.chain(self._head[skipped:], self._rest)):
            self.check_count(count)
            if cells != header.cells and not (isinstance(cells[0], str) and is_comment(cells[0])):
                yield line, cells

    def check_count(self, rows: int) -> None:
        if rows > self._max_rows:
            raise InputError(f"{self.file.path}: more than the limit of {self._max_rows:,} rows; split or thin it")


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
