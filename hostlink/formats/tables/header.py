"""Finding a table's separator and header among its first lines."""

import csv
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hostlink.formats.common.units import split_unit
from hostlink.formats.tables.cells import is_number
from hostlink.formats.tables.roles import Match, Naming, column_number, find_named, taken_by, words
from hostlink.model.errors import InputError

MAX_LINES_ABOVE_HEADER = 100
MAX_COLUMNS = 1024

_SEPARATORS = ",;\t|"
# What pandas calls its own index after a second save, and what `rostopic echo -p` prints beside a reading.
_NOT_READINGS = re.compile(r"Unnamed: \d+|field\.(header\.\w+|variance|\w*covariance\d+)")
_COMMENT_MARK = re.compile(r"^(?:[#%]+|//)(?:\s*(?:columns|fields|format)\s*:)?", re.IGNORECASE)
_SPACED_TITLE = re.compile(r"[^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])?")
_NUMBER_START = re.compile(r"[NSEW+\-\u2212 .]*\d")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")

Line = str | list[str]  # a line of text, or the cells of a file that has them apart already


class MissingColumn(InputError):
    """The table has a header, but it lacks a column that is needed."""


@dataclass(frozen=True, slots=True)
class Header:
    position: int  # among the lines that were searched; the rows begin after it
    separator: str
    cells: list[str]
    known: dict[str, Match]  # the wanted columns that are there, and where


def is_comment(line: Line) -> bool:
    text = line if isinstance(line, str) else line[0]
    return text.lstrip().startswith("#") and not text.startswith(_SPREADSHEET_ERRORS)


def split(line: Line, separator: str) -> list[str]:
    """A line's cells, trimmed."""
    if not isinstance(line, str):
        return line
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip("\n ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def split_titles(line: Line, separator: str) -> list[str]:
    """As `split`, for a line of titles or units, which may be behind a comment mark."""
    if isinstance(line, str):
        return split(unicodedata.normalize("NFC", _COMMENT_MARK.sub("", line)), separator)
    return [unicodedata.normalize("NFC", cell).strip() for cell in (_COMMENT_MARK.sub("", line[0]), *line[1:])]


@dataclass(frozen=True)
class HeaderSearch:
    """The search for a header that has every column of one of the `forms`, and any others that are `wanted`."""

    path: Path
    forms: Sequence[Sequence[str]]
    wanted: Sequence[str]
    naming: Naming

    def find(self, lines: Sequence[Line]) -> Header:
        """The first such line. Columns that are given by number need none, and nor does a plain list of x, y and z."""
        if header := self._numbered(lines):
            return self._checked(header)
        nearest: Header | None = None
        for ways in (_separated, _spaced):  # Spaces come last, since any title splits at them.
            for position in range(min(len(lines), MAX_LINES_ABOVE_HEADER + 1)):
                headers = [self._header(position, separator, cells) for separator, cells in ways(lines, position)]
                if (header := max(headers, key=_likeness, default=None)) is None:
                    continue
                if self.form_in(header) is not None and not _is_remark(header, lines):
                    return self._checked(header)
                if ways is _separated and (nearest is None or _likeness(header) > _likeness(nearest)):
                    nearest = header
        if header := self._plain_xyz(lines):
            return header
        raise self._no_header(nearest)

    def succeeds(self, lines: Sequence[Line]) -> bool:
        try:
            self.find(lines)
        except InputError:
            return False
        return True

    def form_in(self, header: Header) -> Sequence[str] | None:
        return next((form for form in self.forms if set(form) <= header.known.keys()), None)

    def _header(self, position: int, separator: str, cells: list[str]) -> Header:
        return Header(position, separator, cells, self.naming.match(cells[: MAX_COLUMNS + 1], self.forms, self.wanted))

    def _numbered(self, lines: Sequence[Line]) -> Header | None:
        """Where a whole form is given by numbers, the rows begin at the first line with a digit in each such cell."""
        numbers = {role: number for role, text in self.naming.given.items() if (number := column_number(text))}
        form = next((form for form in self.forms if form and numbers.keys() >= set(form)), None)
        if form is None or (first := _first_row(lines, [numbers[role] - 1 for role in form])) is None:
            return None
        position, separator, row = first
        titles = split_titles(lines[position - 1], separator) if position else []
        if len(titles) != len(row) or any(map(is_number, titles)):
            titles = _column_titles(len(row))
        return self._header(position - 1, separator, titles)

    def _plain_xyz(self, lines: Sequence[Line]) -> Header | None:
        """With more than three columns the first may be an id, so only a file called .xyz is taken to begin with x."""
        is_xyz = ".xyz" in map(str.lower, self.path.suffixes)
        if not (is_xyz or "value" in self.naming.given) or (first := _first_row(lines, range(3))) is None:
            return None
        position, separator, row = first
        above = split_titles(lines[position - 1], separator) if position and not is_comment(lines[position - 1]) else []
        has_titles = sum(map(bool, above)) >= 3 and len(above) == len(row)
        if has_titles or (any(row[3:]) and not is_xyz):
            return None
        header = self._header(position - 1, separator, ["x", "y", "z", *_column_titles(len(row))[3:]])
        all_found = all(find_named(header.cells, text) for text in self.naming.given.values())
        return header if all_found and self.form_in(header) is not None else None

    def _checked(self, header: Header) -> Header:
        if len(header.cells) > MAX_COLUMNS:
            raise InputError(f"{self.path}: {len(header.cells)} columns, past the limit of {MAX_COLUMNS}")
        for role, match in header.known.items():
            title = header.cells[match.index]
            if header.cells.count(title) > 1 and not column_number(self.naming.given.get(role, "")):
                raise InputError(f"{self.path}: two columns are named {title}; rename or remove one")
        return header

    def _no_header(self, nearest: Header | None) -> InputError:
        path, expected = self.path, " or ".join(",".join(form) for form in self.forms[:4])
        if nearest is None:
            return InputError(f"{path}: the file is empty; expected the columns {expected}")
        form = max(self.forms, key=lambda names: sum(name in nearest.known for name in names))
        if not nearest.known and any(is_number(word) for cell in nearest.cells for word in cell.split()[:1]):
            flags = " ".join(f"--column {role}={number}" for number, role in enumerate(form, 1))
            return InputError(
                f"{path}: no header row; name the columns {expected} in one, or number them, as in {flags}"
            )
        missing = [name for name in form if name not in nearest.known] or list(form)
        spare = [cell for index, cell in enumerate(nearest.cells) if index not in taken_by(nearest.known)]
        close = difflib.get_close_matches(missing[0], [cell.lower() for cell in spare], n=1, cutoff=0.65)
        titles = ", ".join(self.naming.given.get(role, role) for role in missing)
        return MissingColumn(
            f"{path}: missing column {titles}{f' (is {close[0]} a misspelling?)' if close else ''}; expected"
            f" {expected}, found {','.join(nearest.cells)[:400]}; --column {missing[0]}=NAME names another"
        )


def stacked_titles(header: Header, lines: Sequence[Line]) -> list[str]:
    """The header's titles, with the names and units that rows above it give to columns called `1:Measurement_Value`.

    AirCasting writes a row of `Sensor_Name` cells over a row of names, and likewise `Measurement_Units`.
    """
    titles = list(header.cells)
    above = [split(line, header.separator) for line in lines[: max(header.position, 0)]]
    for index, title in enumerate(header.cells):
        if words(title).endswith("value"):
            cells = [row[index] for row in above if index < len(row)]
            stated = {words(key): text for key, text in itertools.pairwise(cells)}
            name, unit = stated.get("sensor name"), stated.get("measurement units")
            titles[index] = f"{name} ({unit})" if name and unit else name or title
    return titles


def other_columns(path: Path, header: Header) -> dict[str, int]:
    """The named columns that were not asked for. If the header's case was changed, theirs is changed back."""
    own = {role: header.cells[match.index] for role, match in header.known.items()}
    own = {role: title for role, title in own.items() if split_unit(title)[0].casefold() == role.casefold()}
    recased = any(title[:1].isupper() for title in own.values())
    others: dict[str, int] = {}
    taken = taken_by(header.known)
    for index, cell in enumerate(header.cells):
        if cell and index not in taken and not _NOT_READINGS.fullmatch(cell):
            name = cell.lower() if recased else cell
            if name in others or name in own:
                raise InputError(f"{path}: two columns are named {name}; rename or remove one")
            others[name] = index
    return others


def _separated(lines: Sequence[Line], position: int) -> Iterator[tuple[str, list[str]]]:
    line = lines[position]
    if not isinstance(line, str):
        yield "", split_titles(line, "")
        return
    for separator in [mark for mark in _SEPARATORS if mark in line] or ",":
        cells = split_titles(line, separator)
        if _COMMENT_MARK.match(line):  # Such a header is typed by hand, and may not be split as its rows are.
            separator = _separator_below(lines, position, len(cells), separator + _SEPARATORS + " ") or separator
        yield separator, cells


def _spaced(lines: Sequence[Line], position: int) -> Iterator[tuple[str, list[str]]]:
    """Titles between spaces, which may hold spaces themselves. The rows below tell which way is right."""
    if isinstance(line := lines[position], str):
        text = _COMMENT_MARK.sub("", line).strip()
        for cells in split_titles(line, " "), _SPACED_TITLE.findall(text), re.split(r"\s{2,}|\t|(?<=[)\]])\s+", text):
            if separator := _separator_below(lines, position, len(cells), " " + _SEPARATORS):
                yield separator, cells


def _separator_below(lines: Sequence[Line], position: int, width: int, separators: str) -> str | None:
    below = [line for line in lines[position + 1 : position + 12] if not is_comment(line)][:3]
    for separator in separators:
        if any(len(cells := split(line, separator)) == width and any(map(is_number, cells)) for line in below):
            return separator
    return None


def _first_row(lines: Sequence[Line], indices: Sequence[int]) -> tuple[int, str, list[str]] | None:
    """The position, separator and cells of the first line that has a number in each of these columns."""
    for position, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1]):
        rows = {separator: split(line, separator) for separator in ("" if is_comment(line) else ";\t|, ")}
        fitting = [
            (position, separator, row)
            for separator, row in rows.items()
            if len(row) > max(1, *indices) and all(_NUMBER_START.match(row[index]) for index in indices)
        ]
        if fitting:  # Between spaces, decimal commas split a line too, but not into numbers.
            return next((each for each in fitting if all(is_number(each[2][index]) for index in indices)), fitting[0])
    return None


def _column_titles(count: int) -> list[str]:
    return [f"column{number}" for number in range(1, count + 1)]


def _likeness(header: Header) -> tuple[int, int]:
    return len(header.known), len(header.cells)


def _is_remark(header: Header, lines: Sequence[Line]) -> bool:
    """A line such as `Time, place and depth` names a column by an alias, but the rows below are not split its way."""
    if all(header.cells[match.index].casefold().startswith(role) for role, match in header.known.items()):
        return False
    below = [split(line, header.separator) for line in lines[header.position + 1 : header.position + 40]]
    first = [cells for cells in below if any(map(is_number, cells))]
    mostly_numbers = 2 * sum(map(is_number, header.cells)) >= len(header.cells)
    return mostly_numbers or (bool(first) and min(map(len, first)) > len(header.cells) + 1)
