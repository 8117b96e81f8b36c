"""Numbers and times as people write them. What could mean two things is refused, never guessed."""

import math
import re
import unicodedata
from datetime import UTC, datetime

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "*"})

_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 or 1.234: a decimal mark or a thousands mark
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")
_YEAR_LAST = re.compile(r"\d{1,2}[/. -](\d{1,2}|[A-Za-z]{3,9})[/. -]\d{2,4}\b|[A-Za-z]{3,9} \d{1,2},? \d{4}")
_TIME_OF_DAY = re.compile(r"(\d{1,2}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
# The marks are as NFKC leaves them: the ordinal sign, often typed for degrees, is an o, and a double prime is two.
_DEGREES = re.compile(
    r"(?P<before>[NSEW])? *(?P<sign>[+-])?(?P<degrees>\d{1,5}(?:\.\d+)?)"
    r"(?:(?: *(?:[\u00b0OD:]|DEG) *| +)(?:(?P<minutes>\d\d?(?:\.\d+)?)"
    r"(?:(?: *['\u2032:] *| +)(?:(?P<seconds>\d\d?(?:\.\d+)?) *(?:[\"\u201d]|['\u2032]{2})?)?)?)?)? *(?P<after>[NSEW])?"
)
_OTHER_MARK = {".": ",", ",": "."}


class BadCell(ValueError):
    """One cell cannot be read; its row may be skipped."""


class AmbiguousCell(ValueError):
    """A cell has two readings, and so have the others like it: the file must be saved another way."""


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that this cell proves its column to use, if any."""
    cell = _plain(cell)
    if _ONE_GROUP.fullmatch(cell):
        return None
    if match := _DECIMAL.fullmatch(cell):
        return match[1]
    if match := _GROUPED.fullmatch(cell):
        return match[2] or _OTHER_MARK.get(match[1])
    return None


def is_number(cell: str) -> bool:
    try:
        parse_number(cell, ".", ".")
    except BadCell:
        return False
    return True


def parse_number(cell: str, lone_point: str | None, lone_comma: str | None) -> float:
    """A finite number. `lone_point` and `lone_comma` are the decimal marks to assume for 1.234 and for 1,234."""
    text = _plain(cell)
    if match := _ONE_GROUP.fullmatch(text):
        mark = lone_point if match[1] == "." else lone_comma
        if mark is None:
            raise AmbiguousCell(
                f"{cell!r} could be {text.replace(',', '.')} or {text.replace(match[1], '')}; "
                "save the table with decimal points and no thousands separators"
            )
        text = text.replace(_OTHER_MARK[mark], "")
    elif match := _GROUPED.fullmatch(text):
        text = text.replace(match[1], "")
    try:
        value = float(text.replace(",", ".")) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BadCell(f"{cell[:40]!r} is not a finite number")
    return value


def parse_time(cell: str) -> tuple[float, str] | None:
    """Seconds, and the kind of clock, for a cell that is a date or a time of day. A date with no zone is in UTC."""
    if match := _TIME_OF_DAY.fullmatch(cell):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", ".")), "times of day"
    try:
        moment = datetime.fromisoformat(_YEAR_FIRST.sub(r"\1-\2-\3", cell).upper().replace(" UTC", "Z"))
    except ValueError:
        if _YEAR_LAST.match(cell):
            raise AmbiguousCell(
                f"the date {cell[:40]!r} is not ISO 8601; write it like 2024-01-31T14:05:09.25, or as seconds"
            ) from None
        return None
    if moment.tzinfo is None:
        return moment.replace(tzinfo=UTC).timestamp(), "dates with no time zone"
    return moment.timestamp(), "dates with a time zone"


def parse_degrees(cell: str, letters: str) -> float:
    """An angle such as `48.2011 N`, `W071 17.986` or `48°12'04.0"N`. `letters` are the positive and negative sides."""
    text = _plain(cell).upper().replace(",", ".")
    match = _DEGREES.fullmatch(text.strip())
    side = (match["before"] or "") + (match["after"] or "") if match else ""
    if not match or side not in ("", *letters) or (side and match["sign"] == "-"):
        raise BadCell(f"{cell[:40]!r} is not an angle to the {'east or west' if 'E' in letters else 'north or south'}")
    degrees, minutes, seconds = (float(match[part] or 0) for part in ("degrees", "minutes", "seconds"))
    if max(minutes, seconds) > 60:
        raise BadCell(f"{cell[:40]!r} has more than 60 minutes or seconds")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if match["sign"] == "-" or side == letters[1] else 1)


def _plain(cell: str) -> str:
    if not cell.isascii():  # full-width digits, no-break spaces, typographic minus signs and apostrophes
        cell = unicodedata.normalize("NFKC", cell).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell
