"""What a calibration found, and writing it: config for `--config`, a page beside it, and lines for the terminal."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import tomli_w

from hostlink.model.errors import printable
from hostlink.report.page import Page
from onboard.config import CONFIG_VERSION, load_config

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = re.compile(r"\[\n((?: +[-+.e\d]+,\n)+) *\]")  # an array, as tomli_w spreads it over lines


class Number(NamedTuple):
    """A fitted number and its standard deviation. One that the data did not determine has none."""

    value: float
    sd: float | None
    unit: str = ""

    def __str__(self) -> str:
        if self.sd is None:
            return f"{self.value:.6g} {self.unit}".strip() + " (not fitted)"
        places = max(1 - math.floor(math.log10(self.sd)), 0) if 0 < self.sd < math.inf else 6
        return f"{self.value:.{places}f} +/- {self.sd:.{places}f} {self.unit}".strip()


class Comparison(NamedTuple):
    """A table of errors, whose first column names each row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]


@dataclass
class CalibrationResult:
    tables: dict[str, Any]  # the config
    numbers: dict[str, Number]
    comparisons: list[Comparison]
    notes: list[str] = field(default_factory=list)  # how to read the result
    warnings: list[str] = field(default_factory=list)  # what the data could not tell, and what drive would
    figures: list[tuple["Figure", str]] = field(default_factory=list)
    details: dict[str, Number] = field(default_factory=dict)  # too many for a terminal: on the page only
    attachments: dict[str, bytes] = field(default_factory=dict)  # by the suffix that each takes beside the config

    def lines(self) -> list[str]:
        """The result as plain text."""
        lines = ["Each number, with one standard deviation:"]
        lines += _columns([(name, str(number)) for name, number in self.numbers.items()])
        for title, header, rows in self.comparisons:
            cells = [[cell if isinstance(cell, str) else _figure(cell) for cell in row] for row in rows]
            lines += ["", f"{title}:", *_columns([header, *cells])]
        for note in (*filter(None, [" ".join(self.notes)]), *(f"Warning: {warning}" for warning in self.warnings)):
            lines += ["", *textwrap.wrap(printable(note), 110)]
        return lines

    def write(self, out: Path, title: str, subtitle: str, base: dict[str, Any]) -> None:
        """Write `out` and the files beside it. `base` is the config that it is meant to lie over."""
        comments = "".join(
            f"# {line}".rstrip() + "\n" for line in [printable(f"{title}: {subtitle}"), "", *self.lines()]
        )
        config = _NUMBERS.sub(_on_one_line, tomli_w.dumps({"version": CONFIG_VERSION, **self.tables}))
        out.write_text(f"{comments}\n{config}", encoding="utf-8")
        load_config([out], base)  # never hand over a file that `--config` would refuse
        self._page(title, subtitle, config).write(out.with_suffix(".html"))
        for suffix, content in self.attachments.items():
            out.with_suffix(suffix).write_bytes(content)

    def _page(self, title: str, subtitle: str, config: str) -> Page:
        page = Page(title, subtitle)
        for warning in self.warnings:
            page.warning(warning)
        for figure, caption in self.figures:
            page.figure(figure, caption)
        page.heading("Numbers")
        header = ("Name", "Value and one standard deviation")
        page.table(header, [(name, str(number).replace("+/-", "±")) for name, number in self.numbers.items()])
        if self.details:
            rows = [(name, str(number).replace("+/-", "±")) for name, number in self.details.items()]
            page.table(header, rows, folded="Every hyperparameter")
        for note in self.notes:
            page.text(note)
        for comparison in self.comparisons:
            page.heading(comparison.title)
            page.table(comparison.header, comparison.rows)
        if len(config) < 8000:
            page.heading("Config")
            page.code(config)
        return page


def rounded(value: float, digits: int = 6) -> float:
    """A number short enough to read in a config."""
    return float(f"{value:.{digits}g}")


def _on_one_line(array: re.Match[str]) -> str:
    return "[" + " ".join(array[1].split()).removesuffix(",") + "]"


def _figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
