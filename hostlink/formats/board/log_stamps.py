"""The date or time that a terminal or a logger adds to each saved line."""

import re
from typing import NamedTuple

from hostlink.formats.board.line_shapes import CHECKSUM_LABELS, MAX_LINE_BYTES
from hostlink.formats.tables.cells import AmbiguousCell, parse_time

# "12:00:01.250 -> " in the Arduino IDE, and "[2024-01-31 12:00:01]" in minicom.
_TERMINAL_STAMP = re.compile(r"\d\d:\d\d:\d\d\.\d+ -?> |\[[\d\-:. T]{8,}\] ?")
_TIME_OF_DAY = re.compile(r"(\d\d?):?(\d\d):?(\d\d(?:[.,]\d+)?)")
_DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}|\d\d? [A-Za-z]{3,9} \d{4}|[A-Za-z]{3,9} +\d\d?(?:,? \d{4})?"
_TIME = r"\d\d?:\d\d:\d\d(?:\.\d+|,\d{3,6}(?=[ ;\t]))?"  # a comma may instead begin the next cell
_STAMP_CELL = re.compile(
    r"(?P<before>(?:[-+. \d\"]*[,;|\t])*?)"  # a bare row's earlier cells
    r' *(?P<label>(?i:t|time|timestamp|date ?time|date) ?[:=] ?)?"?'
    rf"(?:(?:(?P<date>{_DATE})[T ,;\t_]+)?(?P<time>{_TIME})"
    r"|(?P<day>(?:19|20)\d{6})[T_-](?P<digits>\d{6}(?:\.\d+)?))"
    r'(?P<zone>Z| UTC|[-+]\d\d:?\d\d)?(?P<half> ?[AP]M)?"?(?: ?[,;|\t:]| -?>| -(?= )| |$) *'
)


class Stamped(NamedTuple):
    line: bytes | str  # without its stamp
    time_s: float | None = None  # since 1970 if `dated`, or else since midnight
    dated: bool = False
    cell: int | None = None  # how many cells came before the stamp, if it may have a name among the columns


def split_stamp(raw: bytes | str) -> Stamped:
    """A date that is not ISO 8601 may be read two ways, so only its time of day is used."""
    if not isinstance(raw, str):
        return Stamped(raw)
    if stamp := _TERMINAL_STAMP.match(raw):
        clock = re.search(_TIME, stamp[0])
        return Stamped(raw[stamp.end() :], _of_day_s(clock[0]) if clock else None)
    if not (stamp := _STAMP_CELL.match(raw, 0, MAX_LINE_BYTES)):
        return Stamped(raw)
    before, time = stamp["before"], stamp["time"] or stamp["digits"]
    line = (before if raw[stamp.end() :].strip() else before[:-1]) + raw[stamp.end() :]
    if stamp["label"] and any(label in line.lower() for label in CHECKSUM_LABELS):
        line = raw  # the board printed the stamp, so its checksum covers it
    time_s = _of_day_s(time)
    if stamp["half"]:
        time_s = time_s % 43_200 + 43_200 * stamp["half"].endswith("PM")
    midnight_s = _midnight_s(stamp["date"] or stamp["day"], stamp["zone"] or "")
    cell = len(re.findall(r"[,;|\t]", re.sub(r'"[^"]*"', "", before)))
    return Stamped(line, time_s + (midnight_s or 0.0), midnight_s is not None, cell)


def _of_day_s(text: str) -> float:
    clock = _TIME_OF_DAY.fullmatch(text)
    assert clock is not None
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))


def _midnight_s(date: str | None, zone: str) -> float | None:
    try:
        moment = parse_time(f"{date}T00:00:00{zone}") if date else None
    except AmbiguousCell:
        return None
    return moment[0] if moment else None
