"""One self-contained HTML page of text, tables and pictures. Everything given to it is shown as text."""

import base64
import html
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from hostlink.model.errors import printable
from hostlink.model.estimates import Grade

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hostlink.report.chart import Chart
    from hostlink.report.drawing import Drawing

_WIDE_INCHES = 7.5  # a wider figure gets a row to itself
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _sentence(text: str) -> str:
    """Messages put commands in backticks."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", _escape(text))


def _cell(value: object) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f'<td class="number">{int(value):,}</td>'
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        text = "" if math.isnan(number) else f"{number:,.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.4g}"
        return f'<td class="number">{text}</td>'
    return f"<td>{'' if value is None else _escape(str(value))}</td>"


class Page:
    """Built from top to bottom. Figures that follow one another sit side by side where the screen has room."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{_sentence(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{_sentence(text)}</p>')

    def note(self, text: str) -> None:
        """A warning that does not put the result in doubt."""
        self._parts.append(f'<p class="warning note">{_sentence(text)}</p>')

    def verdict(self, grade: Grade, headline: str, reasons: Iterable[str]) -> None:
        items = "".join(f"<li>{_sentence(reason)}</li>" for reason in reasons)
        self._parts.append(f'<div class="verdict {grade}"><strong>{_escape(headline)}</strong><ul>{items}</ul></div>')

    def code(self, text: str) -> None:
        self._parts.append("<pre>" + "\n".join(map(_escape, text.splitlines())) + "</pre>")

    def tiles(self, figures: Mapping[str, str]) -> None:
        """Headline figures, each under its name."""
        items = "".join(f"<div><dt>{_escape(k)}</dt><dd>{_escape(v)}</dd></div>" for k, v in figures.items())
        self._parts.append(f'<dl class="tiles">{items}</dl>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]], folded: str = "") -> None:
        """Numbers are rounded and set to the right. A table with a `folded` title opens on a click."""
        body = [[_cell(value) for value in row] for row in rows]
        numeric = {index for row in body for index, cell in enumerate(row) if cell.startswith("<td class")}
        head = "".join(
            ('<th class="number">' if index in numeric else "<th>") + f"{_escape(name)}</th>"
            for index, name in enumerate(header)
        )
        lines = "".join(f"<tr>{''.join(row)}</tr>" for row in body)
        table = f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>'
        self._parts.append(f"<details><summary>{_escape(folded)}</summary>{table}</details>" if folded else table)

    def figure(self, figure: "Figure", caption: str = "", alt: str = "") -> None:
        """Draw the figure now, so that it can be changed afterwards. `alt` describes one that needs no caption."""
        from hostlink.report.plots import png

        self._picture("wide" if figure.get_figwidth() > _WIDE_INCHES else "", "png", png(figure), caption, alt)

    def chart(self, chart: "Chart", caption: str = "", alt: str = "") -> None:
        """As `figure`, without matplotlib."""
        self._picture("chart", "svg+xml", chart.drawing().svg(), caption, alt)

    def drawing(self, drawing: "Drawing", caption: str = "") -> None:
        """In a row to itself."""
        self._picture("wide", "svg+xml", drawing.svg(), caption, "")

    def _picture(self, style: str, kind: str, data: bytes, caption: str, alt: str) -> None:
        source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
        self._parts.append(
            (f'<figure class="{style}">' if style else "<figure>")
            + f'<div><img alt="{_escape(alt or caption)}" src="{source}"></div>'
            + (f"<figcaption>{_escape(caption)}</figcaption>" if caption else "")
            + "</figure>"
        )

    def write(self, path: Path | str) -> None:
        body = []
        for are_figures, group in itertools.groupby(self._parts, key=lambda part: part.startswith("<figure")):
            parts = "\n".join(group)
            body.append(f'<div class="figures">{parts}</div>' if are_figures else parts)
        style = files("hostlink.report").joinpath("page.css").read_text(encoding="utf-8")
        lines = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{_escape(self._title)}</title>",
            f"<style>{style}</style></head><body><main>",
            f'<header><p class="brand">fieldslap</p><h1>{_escape(self._title)}</h1>',
            f"<p>{_escape(self._subtitle)}</p></header>" if self._subtitle else "</header>",
            *body,
            "</main></body></html>\n",
        ]
        Path(path).write_text("\n".join(lines), encoding="utf-8")
