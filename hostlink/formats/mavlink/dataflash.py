"""The rows of an ArduPilot log, binary or text, by the names of their columns. A log describes its own rows.

pymavlink's DFReader is not used: it indexes the whole file in memory, prints a line for each bad byte, and stops at a
row of an unknown type. Tests hold this reader to it on whole logs.
"""

import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from hostlink.formats.mavlink.detect import ROW_MAGIC
from hostlink.formats.tables.text import MAX_STREAMED_LINES, TextLines

DAMAGED = "log rows that were damaged"

_BLOCK_BYTES = 1 << 20
_HEAD_BYTES = 3
_LONGEST_ROW_BYTES = 255
_FORMAT_NUMBER = 0x80
# Each column type's code for `struct`, and what a binary log's number is divided by.
_CODES = {**{kind: kind for kind in "bBhHiIqQfd"}, "n": "4s", "N": "16s", "Z": "64s", "M": "B", "g": "e"}
_CODES |= {"c": "h", "C": "H", "e": "i", "E": "I", "L": "i"}
_DIVISORS = {**dict.fromkeys("cCeE", 100), "L": 10**7}
_TEXT_KINDS = "nNZ"

Row = dict[str, Any]


class _Format(NamedTuple):
    name: str
    kinds: str
    columns: list[str]

    def is_sound(self) -> bool:
        """In the rows that are read, only a column called Name holds text."""
        if len(self.kinds) != len(self.columns) or not set(self.kinds) <= _CODES.keys():
            return False
        return all(
            (kind in _TEXT_KINDS) == (name == "Name") for kind, name in zip(self.kinds, self.columns, strict=True)
        )


class LogRows:
    """One reading of a log. It yields the rows of the `wanted` types, each with its type's name."""

    def __init__(self, path: Path, is_text: bool, wanted: Collection[str], counts: Counter[str]) -> None:
        self.is_cut = False
        self.read_bytes = 0
        self._path, self._is_text, self._wanted, self._counts = path, is_text, wanted, counts

    def __iter__(self) -> Iterator[tuple[str, Row]]:
        return self._text_rows() if self._is_text else self._binary_rows()

    def _text_rows(self) -> Iterator[tuple[str, Row]]:
        formats: dict[str, _Format] = {}
        with closing(TextLines(self._path, MAX_STREAMED_LINES)) as lines:
            for _, line in lines:
                self.read_bytes += len(line)
                name = line.partition(",")[0].strip("\ufeff \t")
                if name != "FMT" and name not in formats:
                    continue
                cells = [cell.strip() for cell in line.split(",")[1:]]
                if name == "FMT":
                    formats |= self._wanted_format(cells)
                elif not line.endswith("\n"):  # its last number may have lost digits
                    self.is_cut = True
                elif row := _text_row(formats[name], cells):
                    yield name, row
                else:
                    self._counts[DAMAGED] += 1

    def _wanted_format(self, cells: list[str]) -> dict[str, _Format]:
        if len(cells) < 5 or cells[2] not in self._wanted:
            return {}
        form = _Format(cells[2], cells[3], list(filter(None, cells[4:])))
        self._counts[DAMAGED] += not form.is_sound()
        return {form.name: form} if form.is_sound() else {}

    def _binary_rows(self) -> Iterator[tuple[str, Row]]:
        """Rows have no checksum. One that the next does not follow directly has lost or gained bytes."""
        lengths = {_FORMAT_NUMBER: 89}
        decoders = {_FORMAT_NUMBER: _decoder(_Format("FMT", "BBnNZ", ["Type", "Length", "Name", "Format", "Columns"]))}
        data, at, in_step = b"", 0, True
        with self._path.open("rb") as file:
            while True:
                if len(data) - at < 2 * _LONGEST_ROW_BYTES and (block := file.read(_BLOCK_BYTES)):
                    data, at, self.read_bytes = data[at:] + block, 0, file.tell()
                if at + _HEAD_BYTES > len(data):
                    self.is_cut |= in_step and at < len(data)
                    return
                number = data[at + 2]
                end = at + lengths.get(number, 0)
                if end == at or not data.startswith(ROW_MAGIC, at) or not _ends_a_row(data, end):
                    self.is_cut |= in_step and end > len(data)
                    self._counts[DAMAGED] += in_step and end <= len(data) and data[at] == ROW_MAGIC[0]
                    found = data.find(ROW_MAGIC, at + 1)
                    at, in_step = found if found >= 0 else len(data) - 1, False
                    continue
                if number in decoders:
                    form, layout = decoders[number]
                    row = _binary_row(form, layout.unpack_from(data, at + _HEAD_BYTES))
                    if number != _FORMAT_NUMBER:
                        yield form.name, row
                    elif row["Type"] != _FORMAT_NUMBER and row["Length"] >= _HEAD_BYTES:
                        lengths[row["Type"]] = row["Length"]
                        decoders.pop(row["Type"], None)
                        decoders |= self._wanted_decoder(row)
                at, in_step = end, True

    def _wanted_decoder(self, row: Row) -> dict[int, tuple[_Format, struct.Struct]]:
        form = _Format(row["Name"], row["Format"], row["Columns"].split(","))
        if form.name not in self._wanted:
            return {}
        if form.is_sound() and (decoder := _decoder(form))[1].size + _HEAD_BYTES == row["Length"]:
            return {row["Type"]: decoder}
        self._counts[DAMAGED] += 1
        return {}


def _ends_a_row(data: bytes, end: int) -> bool:
    """A log from a flash chip ends in the erased bytes of its last page."""
    after = data[end : end + len(ROW_MAGIC)]
    return end <= len(data) and (ROW_MAGIC.startswith(after) or after == b"\xff\xff")


def _decoder(form: _Format) -> tuple[_Format, struct.Struct]:
    return form, struct.Struct("<" + "".join(_CODES[kind] for kind in form.kinds))


def _binary_row(form: _Format, values: tuple[Any, ...]) -> Row:
    row = {}
    for column, kind, value in zip(form.columns, form.kinds, values, strict=True):
        if isinstance(value, bytes):
            row[column] = value.partition(b"\0")[0].decode("ascii", "replace")
        else:
            row[column] = value / _DIVISORS[kind] if kind in _DIVISORS else value
    return row


def _text_row(form: _Format, cells: list[str]) -> Row | None:
    """Its numbers are scaled already. A spreadsheet that has saved the log pads each row with empty cells."""
    if any(cells[len(form.columns) :]):
        return None
    try:
        each = zip(form.columns, form.kinds, cells[: len(form.columns)], strict=True)
        return {column: cell if kind in _TEXT_KINDS else float(cell) for column, kind, cell in each}
    except ValueError:
        return None
