"""A sheet of an Excel or OpenDocument workbook, as the lines of a table."""

import datetime
import itertools
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hostlink.formats.common.settings import suggestion
from hostlink.formats.tables.header import MAX_LINES_ABOVE_HEADER
from hostlink.formats.tables.text import ConvertedLines, tab_line
from hostlink.model.errors import InputError

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED_BYTES = 400 << 20
MAX_CELLS = 20_000_000  # in the rectangle round a sheet's filled cells, all of which is held in memory

_CELL_ADDRESS = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*[^/]>')


class SheetLines(ConvertedLines):
    """`fits` says whether a sheet's first lines hold the table that is wanted."""

    def __init__(self, path: Path, max_lines: int, sheet: str | None, fits: Callable[[Sequence[str]], bool]) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

        super().__init__(path, max_lines)
        try:
            _refuse_oversize(path)
            with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
                names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
                if sheet is not None:
                    names = [name for name in names if name.casefold() == sheet.casefold()] or _no_sheet(sheet, names)
                fitting, self._sheet = [], None
                for name in names:
                    candidate = book.get_sheet_by_name(name)
                    head = [line for _, line in itertools.islice(_lines(candidate), 2 * MAX_LINES_ABOVE_HEADER)]
                    if head and fits(head):
                        fitting.append(name)
                    if head and (self._sheet is None or fitting == [name]):
                        self._sheet = candidate
        except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"{path}: a spreadsheet workbook or zip archive that cannot be read: {error}") from None
        if len(fitting) > 1:
            raise InputError(f"{path}: the sheets {', '.join(fitting[:20])} each hold a table; choose one with --sheet")

    def convert(self) -> Iterator[tuple[int, str]]:
        return _lines(self._sheet) if self._sheet else iter(())


def _no_sheet(sheet: str, names: Sequence[str]) -> list[str]:
    raise InputError(f"--sheet {sheet}: the workbook has no such sheet; {suggestion(sheet, names)}")


def _lines(sheet: Any) -> Iterator[tuple[int, str]]:
    for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
        if (line := tab_line(map(_cell, row))).strip():
            yield number, line


def _cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _refuse_oversize(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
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
                    " cells;"
                    " delete stray cells, or save it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return letters[0] - 64 if len(letters) == 1 else 26 * _column_number(letters[:-1]) + letters[-1] - 64
