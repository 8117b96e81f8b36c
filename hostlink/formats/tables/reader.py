"""Streaming the rows of a table as numbers, with bad rows refused or skipped and counted."""

import itertools
import logging
import math
import re
import sys
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from hostlink.formats.tables.header import Header, find_header, other_columns, split
from hostlink.formats.tables.kinds import open_lines
from hostlink.formats.tables.roles import IN_DEGREES, Match, Naming
from hostlink.formats.tables.text import MAX_STREAMED_LINES, TextLines
from hostlink.model.errors import InputError

log = logging.getLogger(__name__)

MAX_LOADED_LINES = 2_000_000
LARGEST_NUMBER = 1e15  # past this a square overflows the estimator's sums; loggers write such values for "no reading"

_HEAD_LINES = 400  # looked at before the first row is given, to settle the separator and the decimal mark
_LINES_IN_A_CELL = 20
_WARNINGS_A_CAUSE = 3
_MIN_ROWS_TO_COMPARE = 20
_FRACTION = "\0fraction"  # the key of a time's second column
_WITH_UNIT = re.compile(r"([+\-\u2212]?\d[\d.,]{0,20})\s?((?:[^\W\d_]|[%°])\S{0,9})")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")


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
    The file may also be a workbook (of which `sheet` names one), a GPX file or an NMEA log.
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
        self.line_ended = True  # false if that row was the last and had no line end
        self.clock = "seconds"  # how column t is written
        self.others: tuple[str, ...] = ()
        self.naming = naming or Naming()
        self.head: list[list[str]] = []  # the first rows' cells, until they are iterated over
        self.unread: deque[int] = deque(maxlen=MAX_LOADED_LINES)  # the lines of the rows that were skipped
        self._counts = counts
        self._quiet = quiet
        forms = [(*required, *form) for form in one_of]
        wanted = list(dict.fromkeys([*itertools.chain(*forms), *optional]))

        def fits(lines: Sequence[str]) -> bool:
            try:
                return bool(find_header(self.path, lines, forms, wanted, self.naming))
            except InputError:
                return False

        self._source = open_lines(self.path, max_lines, Counter() if counts is None else counts, sheet, fits)
        self.is_text = isinstance(self._source, TextLines)
        self.size = self._source.size
        self._lines = (entry for entry in self._source if entry[1].strip() and not entry[1].startswith("```"))
        try:
            self.form = self._read_head(forms, wanted, text, others)
            if choose:
                self.choose(self.known, self.form, text)
        except BaseException:
            self.close()
            raise

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns if column.name != _FRACTION)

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
        return self._source.bytes_read()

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
        good = bad = 0
        self.head = []
        first_fault: InputError | None = None
        last_cells: deque[str] = deque(maxlen=1000)
        for cells in self._cell_rows():
            if not self.line_ended and self._looks_cut(cells, last_cells):
                self.skip_cut_line()
                break
            last_cells.append(cells[self._width - 1] if len(cells) >= self._width else "")
            try:
                row = self._parse(cells)
            except BadCell as fault:
                if self._counts is None:
                    raise self.error(str(fault)) from None
                bad, first_fault = bad + 1, first_fault or self.error(str(fault))
                if bad > good + _MIN_ROWS_TO_COMPARE:
                    break
                self.unread.append(self.line)
                self.skip("bad row", str(fault), quiet=not good)  # the error below may yet cover them all
            else:
                if not good and first_fault:
                    self._warn("%s; skipped", first_fault)
                good += 1
                yield row
        self.close()
        if bad > good:
            raise InputError(f"{first_fault}; {bad} of the first {bad + good} rows are bad, too many to skip")

    def _warn(self, message: str, *values: object) -> None:
        if not self._quiet:
            log.warning(message, *values)

    def _read_head(
        self, forms: Sequence[Sequence[str]], wanted: Sequence[str], text: Sequence[str], others: bool
    ) -> Sequence[str]:
        """Returns the form that the header has."""
        head = list(itertools.islice(self._lines, _HEAD_LINES))
        header = find_header(self.path, [line for _, line in head], forms, wanted, self.naming)
        form = next(form for form in forms if set(form) <= header.known.keys())
        self._separator, self.titles = header.separator, header.cells
        self._width = max((index + 1 for index, cell in enumerate(header.cells) if cell), default=1)
        self._head = head[header.position + 1 :]
        padding = [""] * len(self.titles)
        self.head = [split(line, self._separator) + padding for _, line in self._head if line[0] != "#"]
        self.units: list[str | None] = [None] * len(self.titles)  # from a row of them
        if len(self._head) > 1 and self._is_units_row(cells := split(self._head[0][1], self._separator), text, header):
            self.units = [cell.strip("()[] ") or None for cell in cells + padding]
            self.head = self.head[self._head.pop(0)[1][0] != "#" :]
        self._others: dict[str, int] = {}
        for name, index in other_columns(self.path, header).items() if others else ():
            if self.holds_numbers(index):
                # A column keeps its own name beside the one that plays the role of that name.
                self._others[f"{name}_2" if name in header.known else name] = index
            elif self._counts is not None:
                example = self.filled(index)[0][:40]
                self._warn("%s: column %s is ignored: it holds text, such as %r", self.path, name, example)
        self.others = tuple(self._others)
        if self._source.legacy and self._counts is not None and not "".join(self.others).isascii():
            self._warn("%s: not UTF-8, so its column names were read as Windows-1252", self.path)
        self.known = header.known
        return form

    def _is_units_row(self, cells: list[str], text: Sequence[str], header: Header) -> bool:
        found = {role: cells[match.index] for role, match in header.known.items() if match.index < len(cells)}
        units = [cell for role, cell in found.items() if role not in text]
        if any("." in cell for role, cell in found.items() if role in text):
            return False  # a file's name, so this is a row with a bad number
        if all(unit.lower() in MISSING - {"-", "--"} for unit in units) or any(map(is_number, cells)):
            return False
        strange = [unit for unit in units if not is_unit(unit.strip("()[]"))]
        return not any(char.isdigit() for unit in strange for char in unit.lstrip("1"))  # 1/s is a unit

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
            if in_file == {","} or (not in_file and self._separator == ";"):
                column.lone_comma = ","
            elif in_file == {"."} and self._separator == ",":
                column.lone_comma = "."

    def _cell_rows(self) -> Iterator[list[str]]:
        lines = itertools.chain(self._head, self._lines)
        waiting: deque[tuple[int, str]] = deque()
        while entry := (waiting.popleft() if waiting else next(lines, None)):
            self.line, line = entry
            if line.lstrip().startswith("#") and not line.startswith(
                ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")
            ):
                continue
            if self._opens_quote(line):  # a note typed over several lines, or a stray quote
                waiting.extend(itertools.islice(lines, _LINES_IN_A_CELL - len(waiting)))
                end = next((n for n, (_, later) in enumerate(waiting, 1) if later.count('"') % 2), 0)
                line = line.replace("\n", " ") if end else line
                line += "".join(waiting.popleft()[1] for _ in range(end))
            self.line_ended = line.endswith("\n")
            cells = split(line, self._separator)
            if any(cells) and cells != self.titles:  # a logger that restarts writes its header again
                yield cells if self.line_ended or not self._opens_quote(line) else cells[:-1]

    def _opens_quote(self, line: str) -> bool:
        if line.count('"') % 2 == 0:
            return False
        before = line.replace('""', "").rpartition('"')[0].rstrip(" ")
        return not before or before.endswith(self._separator)

    def _looks_cut(self, cells: list[str], earlier: Sequence[str]) -> bool:
        """Whether a last line with no line end lacks cells, or stops where no earlier row did."""
        if len(cells) < self._width:
            return True
        column = next((column for column in self._columns if column.index == self._width - 1), None)
        if column is None or column.text:
            return False
        cell = cells[column.index]
        if not cell:
            return column.required or (len(earlier) >= _MIN_ROWS_TO_COMPARE and all(earlier))
        if cell[-1] in ".,+-eE" and not any(other.endswith(cell[-1]) for other in earlier):
            return len(earlier) > 0 and cell.lower() not in MISSING
        filled = [other for other in earlier if other]
        if len(filled) < _MIN_ROWS_TO_COMPARE:
            return False
        if max(map(_decimals, filled)) < 0:  # whole numbers, such as ticks: a cut leaves a tenth or less
            recent = [abs(int(other)) for other in (*filled[-_MIN_ROWS_TO_COMPARE:], cell) if _WHOLE.fullmatch(other)]
            return len(recent) > _MIN_ROWS_TO_COMPARE and 0 < 5 * recent[-1] < min(recent[:-1])
        return _decimals(cell) < min(map(_decimals, filled))

    def _parse(self, cells: list[str]) -> dict[str, Any]:
        if len(cells) > self._width and any(cells[max(self._width, len(self.titles)) :]):
            hint = " (with decimal commas, separate cells by semicolons)" if self._separator == "," else ""
            raise BadCell(f"{len(cells)} cells under a header of {self._width}{hint}")
        row: dict[str, Any] = {}
        for column in self._columns:
            cell = cells[column.index] if column.index < len(cells) else ""
            if not cell:
                if column.required:
                    raise BadCell(f"column {column.name} is empty")
            elif column.text:
                row[column.name] = cell
            else:
                try:
                    row[column.name] = self._number(column, cell)
                except AmbiguousCell as fault:
                    raise self.error(f"column {column.name}: {fault}") from None
                except BadCell as fault:
                    if column.required:
                        raise BadCell(f"column {column.name}: {fault}") from None
                    if self._counts is not None or cell.lower() not in MISSING:
                        self.skip("bad cell", f"column {column.name}: {fault}")
        if _FRACTION in row and "t" in row:
            row["t"] += row.pop(_FRACTION)
        return row

    def _number(self, column: _Column, cell: str) -> float:
        value = math.nan
        if column.suffix:
            cell = cell.removesuffix(column.suffix).rstrip()
        if column.lone_point == "." and "_" not in cell:
            try:  # noqa: SIM105 (contextlib.suppress would triple the cost of a cell)
                value = float(cell)
            except ValueError:
                pass
        if not math.isfinite(value):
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
            raise BadCell(f"{cell[:40]} is past the limit of {LARGEST_NUMBER:g}{hint}")
        return value


def _decimals(cell: str) -> int:
    """How many characters follow the decimal mark; -1 if there is none."""
    return len(cell) - 1 - mark if (mark := max(cell.rfind("."), cell.rfind(","))) >= 0 else -1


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


def load(table: TableReader, text: Sequence[str] = (), rows: Iterable[dict[str, Any]] | None = None) -> Columns:
    """All of an open table's rows, which may come through `rows`. An empty optional cell is NaN, or "" for text."""
    numbers = {name: array("d") for name in table.columns if name not in text}
    words: dict[str, list[str]] = {name: [] for name in table.columns if name in text}
    lines = array("q")
    for row in rows or table:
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
