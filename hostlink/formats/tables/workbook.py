"""A sheet of an Excel or OpenDocument workbook, as the rows of a table."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from hostlink.formats.common.settings import suggestion
from hostlink.formats.tables.header import MAX_LINES_ABOVE_HEADER, HeaderSearch
from hostlink.formats.tables.input_file import MAX_UNPACKED_BYTES, UNPACKING_ERRORS, ZIP_MAGIC, InputFile
from hostlink.formats.tables.rows import Cell, ConvertedRows, Row, cell_text
from hostlink.model.errors import InputError

MAGIC = (ZIP_MAGIC, b"\xd0\xcf\x11\xe0")
MAX_CELLS = 20_000_000  # in the rectangle round a sheet's filled cells, all of which is held in memory

_CELL_ADDRESS = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*[^/]>')


class SheetRows(ConvertedRows):
    """The sheet that is named, or else the one in which the search finds its header."""

    def __init__(self, file: InputFile, max_rows: int, sheet: str | None, search: HeaderSearch) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

        super().__init__(file, max_rows)
        path = file.path
        try:
            _refuse_oversize(file)
            with CalamineWorkbook.from_filelike(file.rewound()) as book:
                names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
                if sheet is not None:
                    names = [name for name in names if name.casefold() == sheet.casefold()] or _no_sheet(sheet, names)
                fitting, self._sheet = [], None
                for name in names:
                    candidate = book.get_sheet_by_name(name)
                    first_rows = itertools.islice(_rows(candidate), 2 * MAX_LINES_ABOVE_HEADER)
                    head = [list(map(cell_text, cells)) for _, cells in first_rows]
                    if head and search.succeeds(head):
                        fitting.append(name)
                    if head and (self._sheet is None or fitting == [name]):
                        self._sheet = candidate
        except (CalamineError, *UNPACKING_ERRORS) as error:
            raise InputError(f"{path}: a spreadsheet workbook that cannot be read: {error}") from None
        if len(fitting) > 1:
            raise InputError(f"{path}: the sheets {', '.join(fitting[:20])} each hold a table; choose one with --sheet")

    def convert(self) -> Iterator[Row]:
        return _rows(self._sheet) if self._sheet else iter(())


def _no_sheet(sheet: str, names: Sequence[str]) -> list[str]:
    raise InputError(f"--sheet {sheet}: the workbook has no such sheet; {suggestion(sheet, names)}")


def _rows(sheet: Any) -> Iterator[Row]:
    for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
        if (cells := list(map(_cell, row))).count("") < len(cells):
            yield number, cells


def _cell(value: object) -> Cell:
    if isinstance(value, float):
        return value
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else " ".join(str(value).split())


def _refuse_oversize(file: InputFile) -> None:
    if not file.start.startswith(ZIP_MAGIC):
        return
    path = file.path
    with zipfile.ZipFile(file.rewound()) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB; save it as CSV")
        for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
            columns, rows, block = 1, 1, b""
            with archive.open(name) as part:
                while more := part.read(1 << 20):
                    block = block[-200:] + more
                    for letters, digits in _CELL_ADDRESS.findall(block):
                        columns, rows = max(columns, _column_number(letters)), max(rows, int(digits))
            if columns * rows > MAX_CELLS:
                raise InputError(
                    f"{path}: a sheet spans {rows:,} rows of {columns:,} columns, past the limit of {MAX_CELLS:,}"
                    " cells; delete stray cells, or save it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return letters[0] - 64 if len(letters) == 1 else 26 * _column_number(letters[:-1]) + letters[-1] - 64
