"""Telling by its first bytes what kind of file a table is in."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from hostlink.formats.common.settings import read_start
from hostlink.formats.tables.gpx import GpxLines, is_gpx
from hostlink.formats.tables.nmea import NmeaLines, is_nmea
from hostlink.formats.tables.text import ConvertedLines, TextLines, text_encoding
from hostlink.formats.tables.workbook import MAGIC, SheetLines
from hostlink.model.errors import InputError

_START_BYTES = 1 << 14


def open_lines(
    path: Path, max_lines: int, counts: Counter[str], sheet: str | None, fits: Callable[[Sequence[str]], bool]
) -> TextLines | ConvertedLines:
    """`fits` says whether some first lines hold the header that is wanted."""
    start = read_start(path, _START_BYTES) if path.is_file() else b""  # a pipe can be read only once
    if start.startswith(MAGIC):
        return SheetLines(path, max_lines, sheet, fits)
    encoding = text_encoding(path, start[:512])
    text = start.decode(encoding, "replace")
    if is_gpx(text):
        return GpxLines(path, max_lines, encoding, counts)
    if is_nmea(text) and not fits(text.splitlines()):
        return NmeaLines(path, max_lines, counts)
    if text.lstrip("\ufeff \t\r\n").startswith(("<?xml", "<kml", '{"', "{\n", "{\r", "[{")):
        raise InputError(f"{path}: XML or JSON, not a table; save it as CSV or GPX")
    return TextLines(path, max_lines)
