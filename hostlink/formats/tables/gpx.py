"""A GPX file's points as the rows of a table, with a column for each element that they hold, extensions too."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.rows import ConvertedRows, Row
from hostlink.formats.tables.text import decoded
from hostlink.model.errors import InputError

CUT = "cut ending"

_POINTS = ("trkpt", "wpt", "rtept")  # the first kind that a file has is read
_MOST_ELEMENTS = 200
_LONGEST_TEXT = 200
_MOST_DEPTH = 50
_TITLES = {"ele": "ele (m)"}

Point = tuple[int, str, dict[str, str]]  # its line, its kind and its texts by name


def is_gpx(start: str) -> bool:
    return start.startswith("<") and re.search(r"<(\w+:)?gpx[\s>]", start) is not None


class GpxRows(ConvertedRows):
    def __init__(self, file: InputFile, max_rows: int, counts: Counter[str]) -> None:
        super().__init__(file, max_rows)
        self._counts = counts

    def convert(self) -> Iterator[Row]:
        names: dict[str, dict[str, None]] = {}
        for number, (_, kind, texts) in enumerate(self._points(Counter())):
            self.check_count(number)
            if len(known := names.setdefault(kind, {"lon": None, "lat": None})) < _MOST_ELEMENTS:
                known |= dict.fromkeys(texts)
        if (chosen := next((kind for kind in _POINTS if kind in names), None)) is None:
            raise InputError(f"{self.file.path}: the GPX file holds no track points or waypoints")
        yield 0, [_TITLES.get(name, name) for name in names[chosen]]
        for line, kind, texts in self._points(self._counts):
            if kind == chosen:
                if texts.get("fix") == "none":  # A logger with no fix repeats its last position.
                    texts |= {"lon": "", "lat": ""}
                yield line, [texts.get(name, "").strip() for name in names[chosen]]

    def _points(self, counts: Counter[str]) -> Iterator[Point]:
        path = self.file.path
        collector = _Collector(path)
        try:
            for number, text in enumerate(decoded(self.file)):
                collector.parser.Parse(text if number else text.lstrip())
                yield from collector.take()
        except expat.ExpatError as error:
            raise InputError(f"{path}: not valid GPX: {error}") from None
        try:
            collector.parser.Parse("", True)
        except expat.ExpatError:
            counts[f"{path.name}: {CUT}"] += 1  # A logger that lost power never closes its elements.
        yield from collector.take()


class _Collector:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._done: list[Point] = []
        self._point: Point | None = None
        self._text, self._depth = "", 0
        self.parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._characters, self._entity

    def take(self) -> list[Point]:
        done, self._done = self._done, []
        return done

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._text, self._depth = "", self._depth + 1
        if self._depth > _MOST_DEPTH:
            raise InputError(f"{self._path}: line {self.parser.CurrentLineNumber}: its elements nest too deeply")
        if (name := tag.rpartition(":")[2]) in _POINTS:
            place = {key: attributes.get(key, "")[:_LONGEST_TEXT] for key in ("lon", "lat")}
            self._point = self.parser.CurrentLineNumber, name, place

    def _characters(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:_LONGEST_TEXT]

    def _end(self, tag: str) -> None:
        name, text = tag.rpartition(":")[2], self._text.strip()
        self._text, self._depth = "", self._depth - 1
        if self._point and name == self._point[1]:
            self._done.append(self._point)
            self._point = None
        elif self._point and text and len(self._point[2]) < _MOST_ELEMENTS:
            self._point[2].setdefault(name, text)

    def _entity(self, *_: object) -> None:
        raise InputError(f"{self._path}: it declares XML entities, which no GPX file needs; remove its DOCTYPE")
