"""Finding a table's separator and header among its first lines."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hostlink.formats.common.units import split_unit
from hostlink.formats.tables.cells import is_number
from hostlink.formats.tables.roles import Match, Naming, column_number, taken_by
from hostlink.model.errors import InputError

MAX_LINES_ABOVE_HEADER = 100
MAX_COLUMNS = 1024

_SEPARATORS = ",;\t|"
# What pandas calls its own index after a second save, and what `rostopic echo -p` prints beside a reading.
_NOT_READINGS = re.compile(r"Unnamed: \d+|field\.(header\.\w+|variance|\w*covariance\d+)")
_COMMENT_MARK = re.compile(r"^(?:[#%]+|//)(?:\s*(?:columns|fields|format)\s*:)?", re.IGNORECASE)
_SPACED_TITLE = re.compile(r"[^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])?")


class MissingColumn(InputError):
    """The table has a header, but it lacks a column that is needed."""


@dataclass(frozen=True, slots=True)
class Header:
    position: int  # among the lines given to `find_header`; the rows begin after it
    separator: str
    cells: list[str]
    known: dict[str, Match]  # the wanted columns that are there, and where


def split(line: str, separator: str) -> list[str]:
    """A line's cells, trimmed."""
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip("\n ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def find_header(
    path: Path, lines: Sequence[str], forms: Sequence[Sequence[str]], wanted: Sequence[str], naming: Naming
) -> Header:
    """The first line that names every column of one of the `forms`. Columns given by number need none."""
    if header := _numbered(lines, forms, wanted, naming):
        return _checked(path, header, naming)
    nearest: Header | None = None
    # Spaces come last, since any title splits at them.
    for spaced in (False, True):
        for position in range(min(len(lines), MAX_LINES_ABOVE_HEADER + 1)):
            readings = [
                Header(position, separator, cells, naming.match(cells[: MAX_COLUMNS + 1], forms, wanted))
                for separator, cells in (_spaced if spaced else _separated)(lines, position)
            ]
            if not readings:
                continue
            header = max(readings, key=_likeness)
            if any(set(form) <= header.known.keys() for form in forms) and not _is_remark(header, lines):
                return _checked(path, header, naming)
            if not spaced and (nearest is None or _likeness(header) > _likeness(nearest)):
                nearest = header
    raise _no_header(path, nearest, forms, naming)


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


def _titles(line: str, separator: str) -> list[str]:
    return split(unicodedata.normalize("NFC", _COMMENT_MARK.sub("", line)), separator)


def _separated(lines: Sequence[str], position: int) -> Iterator[tuple[str, list[str]]]:
    line = lines[position]
    for separator in [mark for mark in _SEPARATORS if mark in line] or ",":
        cells = _titles(line, separator)
        if _COMMENT_MARK.match(line):  # such a header is typed by hand, and may not be split as its rows are
            separator = _separator_below(lines, position, len(cells), separator + _SEPARATORS + " ") or separator
        yield separator, cells


def _spaced(lines: Sequence[str], position: int) -> Iterator[tuple[str, list[str]]]:
    """Titles between spaces, which may hold spaces themselves. The rows below tell which way is right."""
    line = _COMMENT_MARK.sub("", lines[position]).strip()
    ways = _titles(lines[position], " "), _SPACED_TITLE.findall(line), re.split(r"\s{2,}|\t|(?<=[)\]])\s+", line)
    for cells in ways:
        if separator := _separator_below(lines, position, len(cells), " " + _SEPARATORS):
            yield separator, cells


def _separator_below(lines: Sequence[str], position: int, width: int, separators: str) -> str | None:
    below = [line for line in lines[position + 1 : position + 12] if not line.startswith("#")][:3]
    for separator in separators:
        if any(len(cells := split(line, separator)) == width and any(map(is_number, cells)) for line in below):
            return separator
    return None


def _numbered(
    lines: Sequence[str], forms: Sequence[Sequence[str]], wanted: Sequence[str], naming: Naming
) -> Header | None:
    """Where a whole form is given by numbers, the rows begin at the first line with a digit in each of its cells."""
    numbers = {role: column_number(text) for role, text in naming.given.items()}
    form = next((form for form in forms if form and all(numbers.get(role) for role in form)), None)
    for position, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1] if form else ()):
        for separator in () if line.startswith("#") else ";\t|, ":
            row = split(line, separator)
            cells = [row[index] if (index := (numbers[role] or 0) - 1) < len(row) else "" for role in form or ()]
            if len(row) > 1 and all(re.match(r"[NSEW+\-\u2212 .]*\d", cell) for cell in cells):
                titles = _titles(lines[position - 1], separator) if position else []
                if len(titles) != len(row) or any(map(is_number, titles)):
                    titles = [f"column{number}" for number in range(1, len(row) + 1)]
                return Header(position - 1, separator, titles, naming.match(titles, forms, wanted))
    return None


def _likeness(header: Header) -> tuple[int, int]:
    return len(header.known), len(header.cells)


def _is_remark(header: Header, lines: Sequence[str]) -> bool:
    """A line such as `Time, place and depth` names a column by an alias, but the rows below are not split its way."""
    if all(header.cells[match.index].casefold().startswith(role) for role, match in header.known.items()):
        return False
    below = [split(line, header.separator) for line in lines[header.position + 1 : header.position + 40]]
    first = [cells for cells in below if any(map(is_number, cells))]
    mostly_numbers = 2 * sum(map(is_number, header.cells)) >= len(header.cells)
    return mostly_numbers or (bool(first) and min(map(len, first)) > len(header.cells) + 1)


def _checked(path: Path, header: Header, naming: Naming) -> Header:
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{path}: {len(header.cells)} columns, past the limit of {MAX_COLUMNS}")
    for role, match in header.known.items():
        title = header.cells[match.index]
        if header.cells.count(title) > 1 and not column_number(naming.given.get(role, "")):
            raise InputError(f"{path}: two columns are named {title}; rename or remove one")
    return header


def _no_header(path: Path, nearest: Header | None, forms: Sequence[Sequence[str]], naming: Naming) -> InputError:
    expected = " or ".join(",".join(form) for form in forms[:4])
    if nearest is None:
        return InputError(f"{path}: the file is empty; expected the columns {expected}")
    form = max(forms, key=lambda names: sum(name in nearest.known for name in names))
    if not nearest.known and any(map(is_number, nearest.cells)):
        flags = " ".join(f"--column {role}={number}" for number, role in enumerate(form, 1))
        return InputError(f"{path}: no header row; name the columns {expected} in one, or number them, as in {flags}")
    missing = [name for name in form if name not in nearest.known]
    spare = [cell for index, cell in enumerate(nearest.cells) if index not in taken_by(nearest.known)]
    close = difflib.get_close_matches(missing[0], [cell.lower() for cell in spare], n=1, cutoff=0.65)
    titles = ", ".join(naming.given.get(role, role) for role in missing)
    return MissingColumn(
        f"{path}: missing column {titles}{f' (is {close[0]} a misspelling?)' if close else ''}; expected {expected},"
        f" found {','.join(nearest.cells)[:400]}; --column {missing[0]}=NAME names another"
    )
