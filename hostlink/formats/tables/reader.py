"""Streaming the rows of a table as numbers, with bad rows refused or skipped and counted."""

import itertools
import logging
import math
import re
import sys
from array import array
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.cleanup import Closable
from hostlink.formats.common.units import is_unit, scaled
from hostlink.formats.tables.cells import (
    MISSING,
    AmbiguousCell,
    BadCell,
    decimal_mark,
    is_number,
    parse_degrees,
    parse_number,
    parse_time,
)
from hostlink.formats.tables.delimited import TextRows, looks_cut
from hostlink.formats.tables.header import (
    Header,
    HeaderSearch,
    Line,
    is_comment,
    other_columns,
    split,
    split_titles,
    stacked_titles,
)
from hostlink.formats.tables.kinds import open_rows
from hostlink.formats.tables.roles import IN_DEGREES, Match, Naming
from hostlink.formats.tables.rows import BlockReader, Cell, cell_text
from hostlink.formats.tables.text import MAX_STREAMED_LINES
from hostlink.model.errors import InputError

log = logging.getLogger(__name__)

MAX_LOADED_LINES = 2_000_000
LARGEST_NUMBER = 1e15  # past this a square overflows the estimator's sums; loggers write such values for "no reading"

_WARNINGS_A_CAUSE = 3
_SPARE_BAD_ROWS = 20  # Reading stops once the bad rows outnumber the good by this many.
_FRACTION = "\0fraction"  # the key of a time's second column
_WITH_UNIT = re.compile(r"([+\-\u2212]?\d[\d.,]{0,20})\s?((?:[^\W\d_]|[%°])\S{0,9})")


@dataclass(slots=True)
class _Column:
    name: str
    index: int
    required: bool
    text: bool
    factor: float = 1.0  # to our units
    suffix: str = ""  # a unit that is written in each cell
    lone_point: str | None = "."  # the decimal mark to assume for 1.234
    lone_comma: str | None = None  # and for 1,234


class TableReader(Closable):
    """Iterates once over rows, each a dict by column name with empty cells left out.

    Every row has the `required` columns, and those of the first form in `one_of` that the header satisfies.
    Cells are finite floats, but for the columns in `text`; column `t` may hold ISO 8601 times. With `others`, the
    remaining columns of numbers are read too, and named in `.others`. With `counts`, a bad row is skipped, counted
    there and logged; without, it raises InputError. A cut last line is always skipped and logged.
    The file may also be a workbook (of which `sheet` names one), or any other kind that `open_rows` knows.
    `naming` finds the columns under other titles. Units in the header, or in a row below it, are converted.
    """

    def __init__(
        self,
        path: Path | str,
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
        *,
        one_of: Sequence[Sequence[str]] = ((),),
        text: Sequence[str] = (),
        others: bool = False,
        counts: Counter[str] | None = None,
        max_lines: int = MAX_STREAMED_LINES,
        quiet: bool = False,
        naming: Naming | None = None,
        sheet: str | None = None,
        choose: bool = True,
    ) -> None:
        self.path = Path(path)
        self.line = 0  # of the row last given
        self.clock = "seconds"  # how column t is written
        self.others: tuple[str, ...] = ()
        self.naming = naming or Naming()
        self.head: list[list[str]] = []  # the first rows' cells, until they are iterated over
        self.unread: deque[int] = deque(maxlen=MAX_LOADED_LINES)  # the lines of the rows that were skipped
        self._counts = counts
        self._quiet = quiet
        forms = [(*required, *form) for form in one_of]
        wanted = list(dict.fromkeys([*itertools.chain(*forms), *optional]))
        search = HeaderSearch(self.path, forms, wanted, self.naming)
        self._good_rows = 0
        self._source = open_rows(self.path, max_lines, Counter() if counts is None else counts, sheet, search)
        self.is_text = isinstance(self._source, TextRows)
        self.size, self.warnings = self._source.file.size, self._source.warnings
        try:
            self._read_head(search, text)
            self.form = search.form_in(self._header) or ()
            self._find_others(others)
            if choose:
                self.choose(self.known, self.form, text)
        except BaseException:
            self.close()
            raise

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns if column.name != _FRACTION)

    @property
    def line_ended(self) -> bool:
        """False if the row last given was the last line, and had no line end."""
        return self._source.line_ended

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns if column.required and column.name != _FRACTION)

    def choose(self, known: Mapping[str, Match], required: Sequence[str] = (), text: Sequence[str] = ()) -> None:
        """Read these columns. A caller may look at `titles` and `head`, and choose for itself before the first row."""
        suffixes = {role: "" if role in (*text, *IN_DEGREES) else self.suffix(known[role].index) for role in known}
        suffixes |= {role: "" for role in known if role in self.naming.quantities and not is_unit(suffixes[role])}
        self.known = {
            role: replace(match, unit=suffixes[role] or match.unit or self.units[match.index])
            for role, match in known.items()
        }
        self._columns = []
        for role, match in self.known.items():
            for name, part in ((role, match), (_FRACTION, match.fraction)):
                try:
                    if part:
                        factor = self.naming.factor(role, part)
                        self._columns.append(
                            _Column(name, part.index, role in required, role in text, factor, suffixes[role])
                        )
                except ValueError as error:
                    title = self.titles[match.index]
                    raise InputError(f"{self.path}: column {title}: {error}, so it cannot be {role}") from None
        self._columns += [_Column(name, index, required=False, text=False) for name, index in self._others.items()]
        self._settle_decimal_marks()

    def other_units(self) -> dict[str, str | None]:
        """The unit of each column in `others`, from a row of units."""
        return {name: (self.units[index] or "").strip("-") or None for name, index in self._others.items()}

    def headings_above(self, lines: NDArray[np.int64]) -> dict[str, NDArray[Any]]:
        """By role, the last heading above each of these lines, such as a Geosoft file's `Line 10`."""
        found = {}
        for role, headings in self._source.headings.items():
            numbers, texts = zip((0, ""), *headings, strict=True)
            found[role] = np.array(texts, object)[np.searchsorted(numbers, lines, "right") - 1]
        return found

    def filled(self, index: int) -> list[str]:
        """A column's first cells that hold something."""
        return [row[index] for row in self.head if row[index].lower() not in MISSING]

    def suffix(self, index: int) -> str:
        """The unit that most of a column's cells end in, as in `4.9 m`, if any."""
        cells = self.filled(index)[:40]
        ends = Counter(match[2] for cell in cells if (match := _WITH_UNIT.fullmatch(cell)) and not is_number(cell))
        return next((end for end, count in ends.items() if 2 * count > len(cells)), "")

    def holds_numbers(self, index: int) -> bool:
        return 2 * sum(map(is_number, filled := self.filled(index))) >= len(filled)

    def close(self) -> None:
        self._source.close()

    def bytes_read(self) -> int:
        return self._source.file.bytes_read()

    def error(self, cause: str) -> InputError:
        """An error that names the file and the line of the row last given."""
        return InputError(f"{self.path}: line {self.line}: {cause}")

    def skip(self, kind: str, cause: str, quiet: bool = False) -> None:
        """Count and report what is left out of the current row, or refuse it if the table was opened without counts."""
        if self._counts is None:
            raise self.error(cause)
        key = f"{self.path.name}: {kind}"
        self._counts[key] += 1
        if self._counts[key] <= _WARNINGS_A_CAUSE and not quiet:
            more = " (more like it are only counted)" if self._counts[key] == _WARNINGS_A_CAUSE else ""
            self._warn("%s; skipped%s", self.error(cause), more)

    def skip_cut_line(self) -> None:
        self.unread.append(self.line)
        self._warn("%s", self.error("the last line is cut short; skipped"))
        if self._counts is not None:
            self._counts[f"{self.path.name}: cut last line"] += 1

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self.rows()

    def rows(self, read_block: BlockReader | None = None) -> Iterator[dict[str, Any]]:
        """Every row, but for those of the blocks of lines that `read_block` takes."""
        bad = 0
        self.head = []
        first_fault: InputError | None = None
        for self.line, cells in self._source.below(self._header, self._lines_above_rows, read_block):  # noqa: B020
            if not self._source.line_ended and self._looks_cut(cells):
                self.skip_cut_line()
                break
            try:
                row = self._parse(cells)
            except BadCell as fault:
                if self._counts is None:
                    raise self.error(str(fault)) from None
                bad, first_fault = bad + 1, first_fault or self.error(str(fault))
                if bad > self._good_rows + _SPARE_BAD_ROWS:
                    break
                self.unread.append(self.line)
                self.skip("bad row", str(fault), quiet=not self._good_rows)  # The error below may yet cover them all.
            else:
                if not self._good_rows and first_fault:
                    self._warn("%s; skipped", first_fault)
                self._good_rows += 1
                yield row
        self.close()
        if bad > self._good_rows:
            total = bad + self._good_rows
            raise InputError(f"{first_fault}; {bad} of the first {total} rows are bad, too many to skip")

    def parse_block(self, lines: list[str]) -> dict[str, NDArray[Any]] | None:
        """Many lines' columns at numpy's speed, as `rows` would give them. None if any cell needs more care."""
        separator, numeric = self._header.separator, [column for column in self._columns if not column.text]
        width = len(split(lines[0], separator))
        if not numeric or any(each.suffix or each.lone_point != "." or each.name == _FRACTION for each in numeric):
            return None
        kinds = {column.index: "O" if column.text else "f8" for column in self._columns}
        if len(kinds) < len(self._columns) or not max(kinds) < width <= len(self.titles):
            return None
        fields = [(str(index), kinds.get(index, "U1")) for index in range(width)]
        try:
            delimiter = None if separator == " " else separator
            table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1, encoding=None)
        except ValueError:
            return None
        columns = {}
        for column in self._columns:
            cells = table[str(column.index)]
            if column.text:
                columns[column.name] = cells = np.array([sys.intern(cell.strip()) for cell in cells.tolist()], object)
                usable = not (column.required and "" in cells) and '"' not in "".join(cells)
            else:
                columns[column.name] = cells = scaled(cells, column.factor)
                usable = bool(np.all(np.abs(cells) <= LARGEST_NUMBER))
            if not usable or len(cells) != len(lines):
                return None
        self._good_rows += len(lines)
        return columns

    def _warn(self, message: str, *values: object) -> None:
        if not self._quiet:
            log.warning(message, *values)

    def _read_head(self, search: HeaderSearch, text: Sequence[str]) -> None:
        head = self._source.head()
        self._header = header = search.find(head)
        self.known, self.titles = header.known, stacked_titles(header, head)
        self._width = max((index + 1 for index, cell in enumerate(header.cells) if cell), default=1)
        below, padding = head[header.position + 1 :], [""] * len(self.titles)
        self.units: list[str | None] = [None] * len(self.titles)  # from a row of them
        if len(below) > 1 and (units := _units_in(below[0], text, header)):
            del below[0]
            self.units = [cell.strip("()[] ") or None for cell in units + padding]
        self._lines_above_rows = len(head) - len(below)
        self.head = [split(line, header.separator) + padding for line in below if not is_comment(line)]

    def _find_others(self, wanted: bool) -> None:
        self._others: dict[str, int] = {}
        for name, index in other_columns(self.path, self._header).items() if wanted else ():
            if self.holds_numbers(index):
                # A column keeps its own name beside the one that plays the role of that name.
                self._others[f"{name}_2" if name in self.known else name] = index
            elif self._counts is not None:
                example = self.filled(index)[0][:40]
                self._warn("%s: column %s is ignored: it holds text, such as %r", self.path, name, example)
        self.others = tuple(self._others)

    def _settle_decimal_marks(self) -> None:
        """A column's own cells decide what 1,234 means; failing that the other columns, then the separator."""
        numeric = [column for column in self._columns if not column.text]
        marks = [
            {
                mark
                for row in self.head
                if (mark := decimal_mark(row[column.index].removesuffix(column.suffix).rstrip()))
            }
            for column in numeric
        ]
        in_file = set().union(*marks)
        for column, own in zip(numeric, marks, strict=True):
            if len(own) == 1:
                column.lone_point = column.lone_comma = own.pop()
                continue
            column.lone_point = None if "," in in_file else "."
            if in_file == {","} or (not in_file and self._header.separator == ";"):
                column.lone_comma = ","
            elif in_file == {"."} and self._header.separator == ",":
                column.lone_comma = "."

    def _looks_cut(self, cells: list[Cell]) -> bool:
        numeric = {column.index: column.required for column in self._columns if not column.text}
        return looks_cut(list(map(cell_text, cells)), self._source.recent(), self._width, numeric)

    def _parse(self, cells: list[Cell]) -> dict[str, Any]:
        if len(cells) > self._width and any(cells[max(self._width, len(self.titles)) :]):
            hint = " (with decimal commas, separate cells by semicolons)" if self._header.separator == "," else ""
            raise BadCell(f"{len(cells)} cells under a header of {self._width}{hint}")
        row: dict[str, Any] = {}
        for column in self._columns:
            cell = cells[column.index] if column.index < len(cells) else ""
            if cell == "":
                if column.required:
                    raise BadCell(f"column {column.name} is empty")
            elif column.text:
                row[column.name] = cell_text(cell)
            else:
                try:
                    row[column.name] = self._number(column, cell)
                except AmbiguousCell as fault:
                    raise self.error(f"column {column.name}: {fault}") from None
                except BadCell as fault:
                    if column.required:
                        raise BadCell(f"column {column.name}: {fault}") from None
                    if self._counts is not None or cell_text(cell).lower() not in MISSING:
                        self.skip("bad cell", f"column {column.name}: {fault}", quiet=cell == "*")  # Geosoft's dummy
        if _FRACTION in row and "t" in row:
            row["t"] += row.pop(_FRACTION)
        return row

    def _number(self, column: _Column, cell: Cell) -> float:
        value = math.nan
        if not isinstance(cell, str):
            value = cell
        elif column.lone_point == "." and "_" not in cell:
            try:  # noqa: SIM105 (contextlib.suppress would triple the cost of a cell)
                value = float(cell)
            except ValueError:
                pass
        if not math.isfinite(value):
            cell = cell_text(cell).removesuffix(column.suffix).rstrip()
            try:
                value = parse_number(cell, column.lone_point, column.lone_comma)
            except BadCell:
                if column.name in IN_DEGREES:
                    return parse_degrees(cell, "EW" if column.name == "lon" else "NS")
                if column.name != "t" or (moment := parse_time(cell)) is None:
                    raise
                value, self.clock = moment
                return value
        if column.factor != 1.0:
            value = scaled(value, column.factor)
        if abs(value) > LARGEST_NUMBER:
            hint = " (times are in seconds)" if column.name == "t" else ""
            raise BadCell(f"{cell_text(cell)[:40]} is past the limit of {LARGEST_NUMBER:g}{hint}")
        return value


def _units_in(line: Line, text: Sequence[str], header: Header) -> list[str] | None:
    """The cells of the line below the header, if it is a row of units."""
    cells = split_titles(line, header.separator) if is_comment(line) else split(line, header.separator)
    if any(map(is_number, cells)) or (is_comment(line) and len(cells) != len(header.cells)):
        return None
    found = {role: cells[match.index] for role, match in header.known.items() if match.index < len(cells)}
    if any("." in cell for role, cell in found.items() if role in text):
        return None  # That is a file's name, so this is a row with a bad number.
    units = [cell for role, cell in found.items() if role not in text]
    if all(unit.lower() in MISSING - {"-", "--"} for unit in units):
        return None
    strange = [unit for unit in units if not is_unit(unit.strip("()[]"))]
    return None if any(char.isdigit() for unit in strange for char in unit.lstrip("1")) else cells  # 1/s is a unit.


class Columns(dict[str, NDArray[Any]]):
    """A whole table by column name, with each row's line in the file for messages."""

    def __init__(
        self, columns: Mapping[str, NDArray[Any]], path: Path, lines: NDArray[np.int64], unread: Sequence[int] = ()
    ) -> None:
        super().__init__(columns)
        self.path, self.lines = path, lines
        self.unread = unread  # the lines of the rows that were skipped as bad or cut short

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.lines[row]}: {cause}")

    def keep(self, rows: NDArray[np.bool_]) -> None:
        self.update({name: values[rows] for name, values in self.items()})
        self.lines = self.lines[rows]


def read_columns(
    path: Path | str,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    *,
    one_of: Sequence[Sequence[str]] = ((),),
    text: Sequence[str] = (),
    others: bool = False,
    counts: Counter[str] | None = None,
    naming: Naming | None = None,
) -> Columns:
    """Load a table of at least one row, as `TableReader` reads it."""
    options: dict[str, Any] = {"one_of": one_of, "text": text, "others": others, "counts": counts, "naming": naming}
    with TableReader(path, required, optional, max_lines=MAX_LOADED_LINES, **options) as table:
        return load(table, text)


def load(
    table: TableReader, text: Sequence[str] = (), watch: Callable[[Iterable[Any]], Iterable[Any]] = iter
) -> Columns:
    """All of an open table's rows. An empty optional cell is NaN, or "" for text.

    Clean blocks of lines are read by numpy, and the others row by row, through `watch`.
    """
    numbers = {name: array("d") for name in table.columns if name not in text}
    words: dict[str, list[str]] = {name: [] for name in table.columns if name in text}
    lines = array("q")

    def read_block(first_line: int, block: list[str]) -> bool:
        if (parsed := table.parse_block(block)) is None:
            return False
        lines.frombytes(np.arange(first_line, first_line + len(block), dtype=np.int64).tobytes())
        for name, values in numbers.items():
            values.frombytes(parsed[name].tobytes())
        for name, cells in words.items():
            cells.extend(parsed[name].tolist())
        return True

    for row in watch(table.rows(read_block)):
        lines.append(table.line)
        for name, values in numbers.items():
            values.append(row.get(name, math.nan))
        for name, cells in words.items():
            cells.append(sys.intern(row.get(name, "")))
    if not lines:
        raise InputError(f"{table.path}: no rows below the header")
    columns = {
        name: np.array(words[name], object) if name in text else np.asarray(numbers[name]) for name in table.columns
    }
    return Columns(columns, table.path, np.asarray(lines), table.unread)
