"""Telling by its first bytes what kind of file a table is in."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from hostlink.formats.mavlink.detect import log_kind
from hostlink.formats.tables.delimited import TextRows
from hostlink.formats.tables.geojson import GeoJsonRows, is_json
from hostlink.formats.tables.geosoft import GeosoftRows, is_geosoft
from hostlink.formats.tables.gpx import GpxRows, is_gpx
from hostlink.formats.tables.header import HeaderSearch
from hostlink.formats.tables.input_file import START_BYTES, InputFile
from hostlink.formats.tables.nmea import NmeaRows, is_nmea
from hostlink.formats.tables.rows import Rows
from hostlink.formats.tables.text import MAX_STREAMED_LINES, is_binary
from hostlink.formats.tables.vehicle_log import VehicleLogRows
from hostlink.formats.tables.workbook import MAGIC, SheetRows
from hostlink.model.errors import InputError

_LOADED_START_BYTES = 4 << 20  # A table that is loaded whole can spare the memory to judge its encoding by more.


def open_rows(path: Path, max_lines: int, counts: Counter[str], sheet: str | None, search: HeaderSearch) -> Rows:
    with ExitStack() as stack:
        file = InputFile(path, START_BYTES if max_lines >= MAX_STREAMED_LINES else _LOADED_START_BYTES)
        rows = _rows_of(stack.enter_context(file), max_lines, counts, sheet, search)
        stack.pop_all()
    return rows


def _rows_of(file: InputFile, max_lines: int, counts: Counter[str], sheet: str | None, search: HeaderSearch) -> Rows:
    if file.start.startswith(MAGIC):
        return SheetRows(file, max_lines, sheet, search)
    if log_kind(file.path):
        return VehicleLogRows(file, max_lines, counts, search.naming.given.get("value"))
    lines = file.start[:START_BYTES].decode(file.encoding, "replace").splitlines()
    start = "\n".join(lines).lstrip()
    if is_gpx(start):
        return GpxRows(file, max_lines, counts)
    if is_json(start):
        return GeoJsonRows(file, max_lines)
    if is_nmea(start) and not search.succeeds(lines):
        return NmeaRows(file, max_lines, counts)
    if start.startswith(("<?xml", "<kml")):
        raise InputError(f"{file.path}: XML, not a table; save it as CSV, GPX or GeoJSON")
    rows = (GeosoftRows if is_geosoft(start) else TextRows)(file, max_lines)
    if is_binary(file) and not search.succeeds(lines):
        raise InputError(f"{file.path}: not a text table: it is a binary file of an unknown kind; export it as CSV")
    return rows
