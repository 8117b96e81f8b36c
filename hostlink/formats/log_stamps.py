"""The date or time that a terminal or a logger puts at the start of each saved line."""

import re
from typing import NamedTuple

from hostlink.formats.line_shapes import CHECKSUM_LABELS
from hostlink.formats.tables.cells import AmbiguousCell, parse_time

# "12:00:01.250 -> " in the Arduino IDE, and "[2024-01-31 12:00:01]" in minicom.
_TERMINAL_STAMP = re.compile(r"\d\d:\d\d:\d\d\.\d+ -?> |\[[\d\-:. T]{8,}\] ?")
_TIME_OF_DAY = re.compile(r"(\d\d):(\d\d):(\d\d(?:\.\d+)?)")
_TIME = r"\d\d?:\d\d:\d\d(?:\.\d+|,\d{3,6}(?=[ ;\t]))?"  # a comma may instead begin the next cell
_FIRST_CELL = re.compile(
    r'\s*(?i:(?:t|time|timestamp|date ?time|date) ?[:=] ?)?"?'
    rf"(?:(?P<date>\d{{4}}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\w{{1,3}}[-/.]\d{{2,4}})[T ,;\t_]+(?P<time>{_TIME})"
    r"|(?P<day>(?:19|20)\d{6})[T_-](?P<digits>\d{6}(?:\.\d+)?)"
    rf"|(?P<alone>{_TIME}))"
    r'(?P<zone>Z| UTC|[-+]\d\d:?\d\d)?"?(?: ?[,;|\t:]| -?>| -(?= )| ) *'
)


class Stamped(NamedTuple):
    line: bytes | str  # without its stamp
    time_s: float | None = None  # since 1970 if `dated`, or else since midnight
    dated: bool = False
    is_cell: bool = False  # the stamp may have a name among the columns
    fault: str = ""  # why a stamp could not be read


def split_stamp(raw: bytes | str) -> Stamped:
    if not isinstance(raw, str):
        return Stamped(raw)
    if stamp := _TERMINAL_STAMP.match(raw):
        clock = _TIME_OF_DAY.search(stamp[0])
        time_s = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else None
        return Stamped(raw[stamp.end() :], time_s)
    if not (cell := _FIRST_CELL.match(raw)):
        return Stamped(raw)
    line = raw[cell.end() :]
    if cell[0].lstrip()[:1].isalpha() and any(label in line.lower() for label in CHECKSUM_LABELS):
        line = raw  # the board printed the stamp, so its checksum covers it
    text = cell["alone"] or f"{cell['date'] or cell['day']}T{cell['time'] or cell['digits']}"
    if cell["time"] and cell["time"][1] == ":":  # an hour of one digit
        text = f"{cell['date']}T0{cell['time']}"
    try:
        moment = parse_time(text if cell["alone"] else text + (cell["zone"] or ""))
    except AmbiguousCell:
        moment = None
    if moment is None:
        fault = f"the date in {cell[0].strip(' ,;|')!r} is not ISO 8601; write it like 2024-01-31T14:05:09.25"
        return Stamped(line, is_cell=True, fault=fault)
    return Stamped(line, moment[0], not cell["alone"], is_cell=True)
