"""A log of NMEA 0183 sentences as the lines of a table: each sounding, at the position that came last before it."""

import functools
import math
import operator
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from hostlink.formats.tables.text import MAX_STREAMED_LINES, ConvertedLines, TextLines, tab_line
from hostlink.model.errors import InputError

DAMAGED = "sentences that are cut or fail their checksum"

# A logger may put its own time stamp before each sentence.
_SENTENCE = re.compile(r"\$[A-Z]{2}([A-Z]{3}),([^$*\r\n]*)(?:\*([0-9A-F]{0,2}))?", re.IGNORECASE)
_FIRST_OF_PLACE = {"GGA": 1, "GNS": 1, "RMC": 2, "GLL": 0}
_TIME_FIELD = {"GGA": 0, "GNS": 0, "RMC": 0, "GLL": 4}
_IN_METRES_OR_FEET = ((2, 1.0), (0, 0.3048), (4, 1.8288))
# Each channel's sentences, the first that a log has being used, with the fields that may hold it and their factors.
_CHANNELS: dict[str, dict[str, tuple[tuple[int, float], ...]]] = {
    "depth (m)": {"DBT": _IN_METRES_OR_FEET, "DPT": ((0, 1.0),), "DBS": _IN_METRES_OR_FEET, "DBK": _IN_METRES_OR_FEET},
    "temperature (C)": {"MTW": ((0, 1.0),), "MDA": ((6, 1.0),), "MTA": ((0, 1.0),)},
}
_READINGS_A_FIX = 50  # after so many with no position between them, the receiver has gone silent


def is_nmea(start: str) -> bool:
    kinds = {match[1].upper() for match in _SENTENCE.finditer(start)}
    return bool(kinds & {*_FIRST_OF_PLACE, *(kind for sentences in _CHANNELS.values() for kind in sentences), "GSV"})


class NmeaLines(ConvertedLines):
    def __init__(self, path: Path, max_lines: int, counts: Counter[str]) -> None:
        super().__init__(path, max_lines)
        self._counts = counts

    def convert(self) -> Iterator[tuple[int, str]]:
        present = {kind for _, kind, _ in self._sentences(Counter())}
        chosen = {title: next(filter(present.__contains__, kinds), None) for title, kinds in _CHANNELS.items()}
        titles = {kind: title for title, kind in chosen.items() if kind}
        if not titles or not present & _FIRST_OF_PLACE.keys():
            missing = "positions (GGA, GNS, RMC or GLL)" if titles else "depths (DBT, DPT) or temperatures (MTW)"
            raise InputError(f"{self.path}: the NMEA log has no {missing}; it has {', '.join(sorted(present)[:30])}")
        yield 0, tab_line(["time", "lon", "lat", "hdop", *titles.values()])
        fix, hdop, uses, line = ["", "", ""], "", 0, 0
        readings: dict[str, str] = {}
        for number, kind, fields in self._sentences(self._counts):
            if readings and (kind in _FIRST_OF_PLACE or kind in readings):
                yield line, tab_line([*fix, hdop, *(readings.get(each, "") for each in titles)])
                readings, uses = {}, uses + 1
                fix = fix if uses < _READINGS_A_FIX else ["", "", ""]
            if kind in _FIRST_OF_PLACE:
                fix, uses = _fix(kind, fields), 0
                hdop = fields[7] if kind in ("GGA", "GNS") else hdop
            elif kind in titles:
                readings[kind], line = _reading(titles[kind], kind, fields), number
        if readings:
            yield line, tab_line([*fix, hdop, *(readings.get(each, "") for each in titles)])

    def _sentences(self, counts: Counter[str]) -> Iterator[tuple[int, str, list[str]]]:
        """Checksums are optional, but in a log that has them a sentence without one is cut."""
        summed = False
        with closing(TextLines(self.path, MAX_STREAMED_LINES)) as lines:
            for number, line in lines:
                for match in _SENTENCE.finditer(line):
                    body, checksum = match[0][1:].partition("*")[0], match[3]
                    if checksum and len(checksum) == 2:
                        whole = functools.reduce(operator.xor, body.encode()) == int(checksum, 16)
                        summed = summed or whole
                    else:
                        whole = not summed and line.endswith("\n")
                    if whole:
                        yield number, match[1].upper(), [field.strip() for field in match[2].split(",")] + [""] * 14
                    else:
                        counts[f"{self.path.name}: {DAMAGED}"] += 1


def _fix(kind: str, fields: list[str]) -> list[str]:
    """The time, longitude and latitude, which are empty if the receiver has no fix."""
    latitude, north, longitude, east = fields[_FIRST_OF_PLACE[kind] :][:4]
    stamp = fields[_TIME_FIELD[kind]]
    time = f"{stamp[:2]}:{stamp[2:4]}:{stamp[4:]}" if len(stamp) >= 6 else ""
    lost = {
        "GGA": fields[5] in ("0", "6"),  # 6 is dead reckoning
        "GNS": not fields[5].strip("NE"),
        "RMC": fields[1] == "V" or fields[11] in ("N", "E"),
        "GLL": fields[5] == "V" or fields[6] in ("N", "E"),
    }
    return [time, "", ""] if lost[kind] else [time, _degrees(longitude, east, "EW"), _degrees(latitude, north, "NS")]


def _degrees(text: str, side: str, sides: str) -> str:
    whole, minutes = divmod(_number(text), 100)
    known = minutes < 60 and side.upper() in tuple(sides)
    return repr((whole + minutes / 60) * (1 if side.upper() == sides[0] else -1)) if known else ""


def _reading(title: str, kind: str, fields: list[str]) -> str:
    for index, factor in _CHANNELS[title][kind]:
        if math.isfinite(value := _number(fields[index]) * factor):
            return "" if value == 0 and title.startswith("depth") else repr(value)  # a sounder that has no echo
    return ""


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
