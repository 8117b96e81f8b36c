"""Finding a table's separator and header among its first lines, and matching the column names."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hostlink.formats.tables.cells import is_number
from hostlink.model.errors import InputError

MAX_LINES_ABOVE_HEADER = 100
MAX_COLUMNS = 1024

_NAME_AND_UNIT = re.compile(r"(.{1,80}?)\s*[(\[](.*)[)\]]")
_ROW_NUMBERS = re.compile(r"Unnamed: \d+")  # what pandas calls its own index after a second save
# Units that nothing here is measured in: reading past one would scale the column silently.
_FOREIGN_UNIT = re.compile(
    r"(ms|msec|us|μs|ns|min|h|hr|mm|cm|km|in|ft|deg|degrees?|°|rpm|mph|kn|knots?|milli\w+|minutes?|hours?)(/\w+)?"
)
_MEASURED_IN = {"t": "seconds", "v": "metres a second", "omega": "radians a second", "heading": "radians"}
_MEASURED_IN |= dict.fromkeys(("x", "y"), "metres")


@dataclass(frozen=True, slots=True)
class Header:
    position: int  # among the lines given to `find_header`
    separator: str
    cells: list[str]
    known: dict[str, int]  # the wanted columns that are there, and where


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


def find_header(path: Path, lines: Sequence[str], forms: Sequence[Sequence[str]], wanted: Sequence[str]) -> Header:
    """The first line that names every column of one of the `forms`."""
    nearest: Header | None = None
    # Spaces come last, since any title splits at them.
    for separators in (",;\t|", " "):
        for position, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1]):
            readings = []
            for separator in separators:
                cells = [unicodedata.normalize("NFC", cell) for cell in split(line.lstrip("#%"), separator)]
                readings.append(Header(position, separator, cells, _match(cells, wanted)))
            header = max(readings, key=_likeness)
            if any(set(form) <= header.known.keys() for form in forms) and not _is_remark(header, lines):
                _check(path, header)
                return header
            if separators != " " and (nearest is None or _likeness(header) > _likeness(nearest)):
                nearest = header
    raise _no_header(path, nearest, forms)


def check_unit(path: Path, name: str, unit: str) -> None:
    """Refuse a column that says it is in a unit other than ours."""
    if name in _MEASURED_IN and _FOREIGN_UNIT.fullmatch(unit.strip("()[] ").casefold()):
        raise InputError(f"{path}: column {name} is in {unit}; convert it to {_MEASURED_IN[name]}")


def other_columns(path: Path, header: Header) -> dict[str, int]:
    """The named columns that were not asked for. If the header's case was changed, theirs is changed back."""
    recased = any(header.cells[index][:1].isupper() for index in header.known.values())
    others: dict[str, int] = {}
    for index, cell in enumerate(header.cells):
        if cell and index not in header.known.values() and not _ROW_NUMBERS.fullmatch(cell):
            name = cell.lower() if recased else cell
            if name in others or name in header.known:
                raise InputError(f"{path}: two columns are named {name}; rename or remove one")
            others[name] = index
    return others


def _name_and_unit(cell: str) -> tuple[str, str]:
    match = _NAME_AND_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def _match(cells: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """An exact name wins, so that `t` and `T` can be the time and a temperature."""
    known = {}
    for spellings in (cells, [_name_and_unit(cell)[0] for cell in cells]):
        folded = [spelling.casefold() for spelling in spellings]
        for name in wanted:
            if name not in known and name.casefold() in folded:
                known[name] = spellings.index(name) if name in spellings else folded.index(name.casefold())
    return {name: known[name] for name in wanted if name in known}


def _likeness(header: Header) -> tuple[int, int]:
    return len(header.known), len(header.cells)


def _is_remark(header: Header, lines: Sequence[str]) -> bool:
    """A line such as `# t in seconds` names columns, but the rows below it are not split its way."""
    if header.separator != " ":
        return False
    below = [split(line, " ") for line in lines[header.position + 1 : header.position + 4]]
    return not any(len(cells) == len(header.cells) and any(map(is_number, cells)) for cells in below)


def _check(path: Path, header: Header) -> None:
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{path}: {len(header.cells)} columns, past the limit of {MAX_COLUMNS}")
    for name, index in header.known.items():
        if header.cells.count(header.cells[index]) > 1:
            raise InputError(f"{path}: two columns are named {name}; rename or remove one")
        check_unit(path, name, _name_and_unit(header.cells[index])[1])


def _no_header(path: Path, nearest: Header | None, forms: Sequence[Sequence[str]]) -> InputError:
    expected = " or ".join(",".join(form) for form in forms)
    if nearest is None:
        return InputError(f"{path}: the file is empty; expected the columns {expected}")
    if not nearest.known and any(map(is_number, nearest.cells)):
        return InputError(f"{path}: no header row; the first row must name the columns {expected}")
    form = max(forms, key=lambda names: sum(name in nearest.known for name in names))
    missing = [name for name in form if name not in nearest.known]
    spare = [cell for index, cell in enumerate(nearest.cells) if index not in nearest.known.values()]
    close = difflib.get_close_matches(missing[0], [cell.lower() for cell in spare], n=1)
    return InputError(
        f"{path}: missing column {', '.join(missing)}{f' (is {close[0]} a misspelling?)' if close else ''}; "
        f"expected {expected}, found {','.join(nearest.cells)[:120]}"
    )
