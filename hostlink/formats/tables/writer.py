"""Writing CSV that reads back to the same numbers, and whose text a spreadsheet will not run as a formula."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.cleanup import Closable
from hostlink.model.errors import printable

Cell = float | int | str | None

_to_json = msgspec.json.Encoder().encode


def text_cell(text: str) -> str:
    """Foreign text as an inert cell."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _format(cell: Cell) -> str:
    if type(cell) is float and 1e-4 <= abs(cell) < 1e15:
        return _to_json(cell).decode().removesuffix(".0")  # In this range it is `repr`, but several times as fast.
    if isinstance(cell, str):
        return text_cell(cell)
    if cell is None or math.isnan(cell):
        return ""
    return repr(float(cell)).removesuffix(".0")  # the shortest text that gives the same float back


class TableWriter(Closable):
    """A CSV file written row by row. None and NaN become empty cells."""

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self.write(header)

    def write(self, row: Iterable[Cell]) -> None:
        self._writer.writerow(map(_format, row))

    def write_block(self, labels: Sequence[Cell], numbers: NDArray[np.float64]) -> None:
        """Write rows that begin with the same cells, of which there is at least one, and end with numbers."""
        if not (numbers.size and np.isfinite(numbers).all()):
            for row in numbers.tolist():
                self.write([*labels, *row])
            return
        start = io.StringIO()
        csv.writer(start, lineterminator="").writerow([*map(_format, labels), ""])
        rows = _to_json(numbers.tolist()).decode().replace(".0,", ",").replace(".0]", "]")[2:-2].split("],[")
        self._file.write(start.getvalue() + f"\n{start.getvalue()}".join(rows) + "\n")

    def close(self) -> None:
        self._file.close()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> None:
    with TableWriter(path, header) as table:
        for row in rows:
            table.write(row)
