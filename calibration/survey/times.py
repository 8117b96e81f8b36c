"""The time of each row of a survey, from the clocks that loggers and spreadsheets write.

A time only helps a map, so a cell that cannot be read is unknown (NaN) and never an error.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.tables.cells import AmbiguousCell, parse_time
from hostlink.model.estimates import Floats

Clock = Literal["dates", "times of day", "seconds"]

DAY_S = 86_400.0

_YEAR_1990_S = 631_152_000
_SPREADSHEET_DAYS_TO_1970 = 25_569
_COARSEST_STAMP_S = 60.0  # A spreadsheet may save times without their seconds.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A spreadsheet may save a time as 45:30.5, without its hour. That is no time of day.
_TIME_OF_DAY = re.compile(
    r"(?<![\d+:-])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?)|(?![.,]\d)) ?(?:([ap])\.?m)?", re.IGNORECASE
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")


class Times(NamedTuple):
    seconds: Floats  # since 1970, since the first day's midnight, or from any start, as `clock` says
    clock: Clock
    note: str = ""  # what had to be assumed


def read_times(cells: NDArray[Any], dates: NDArray[Any] | None = None, has_unit: bool = False) -> Times | None:
    """Read a column of numbers or text, with any separate column of dates. None if no cell holds a time."""
    times = _from_text(cells) if cells.dtype == object else _from_numbers(cells, has_unit)
    if not np.isfinite(times.seconds).any():
        return None
    if dates is not None and np.nanmax(times.seconds) <= DAY_S:
        days = _from_text(dates)
        if days.clock == "dates":
            is_elapsed = times.clock == "seconds" and np.nanmin(times.seconds) < _COARSEST_STAMP_S
            return Times(days.seconds + times.seconds, "seconds" if is_elapsed else "dates", days.note)
    return times._replace(seconds=_past_midnight(times.seconds)) if times.clock == "times of day" else times


def spread_shared_stamps(times_s: Floats) -> Floats:
    """Space the rows that share a stamp evenly over its second or minute, for a logger that outruns its clock."""
    starts = np.flatnonzero(np.diff(times_s, prepend=np.nan) != 0)
    if len(starts) < 3 or len(starts) > 0.75 * len(times_s) or np.any(times_s % 1 > 0):
        return times_s
    tick_s = np.median(np.nan_to_num(np.diff(times_s[starts])))
    if tick_s not in (1.0, _COARSEST_STAMP_S):
        return times_s
    sizes = np.diff(starts, append=len(times_s))
    slots = np.maximum(sizes, np.median(sizes))
    slots[1:-1] = sizes[1:-1]
    ranks = np.arange(len(times_s)) - np.repeat(starts, sizes)
    ranks[: sizes[0]] += int(slots[0]) - sizes[0]  # The log began part of the way through its first tick.
    return times_s + tick_s * ranks / np.repeat(slots, sizes)


def epoch_unit(value: float) -> str | None:
    """The unit in which a number is a time since 1970 between 1990 and 2180, if it is smaller than the second."""
    factors = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    return next((unit for unit, factor in factors.items() if 1 <= value * factor / _YEAR_1990_S < 10.5), None)


def _from_numbers(values: Floats, has_unit: bool) -> Times:
    known = values[np.isfinite(values)]
    steps = np.abs(np.diff(known))
    if len(known) and np.median(known) > _YEAR_1990_S:
        return Times(np.where(values > 0, values, np.nan), "dates")  # A logger writes 0 until its clock is set.
    if has_unit or len(known) < 20 or not steps.any() or known.min() < 0:
        return Times(values, "seconds")
    # No survey is logged a thousand times a second, so such small steps are of days or hours.
    if np.median(steps[steps > 0]) < 0.9e-3:
        if known.min() > _SPREADSHEET_DAYS_TO_1970:
            return Times((values - _SPREADSHEET_DAYS_TO_1970) * DAY_S, "dates", "read as a spreadsheet's days")
        if 1 < known.max() <= 24:
            return Times(values * 3600, "times of day", "read as hours")
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    on_a_clock = not np.any((hours >= 24) | (minutes >= 60) | (seconds >= 60))
    if on_a_clock and np.ptp(known) >= 100 and len(np.unique(known % 100)) >= 6:
        return Times(3600 * hours + 60 * minutes + seconds, "times of day", "read as hhmmss")
    return Times(values, "seconds")


def _from_text(cells: NDArray[Any]) -> Times:
    texts = cells.tolist()
    if all(map(_PLAIN_ISO.fullmatch, texts)):
        with suppress(ValueError):
            moments = np.array([text.removesuffix("Z") for text in texts], "datetime64[us]")
            return Times(moments.astype(np.int64) / 1e6, "dates")
    parts = {text: _date_and_time(text) for text in set(texts)}
    midnights_s, note = _midnights_s({date for date, _ in parts.values() if date})
    seconds = {
        text: midnights_s.get(date, np.nan) + time_s if date else time_s for text, (date, time_s) in parts.items()
    }
    values = np.array([seconds[text] for text in texts])
    if np.any(values > _YEAR_1990_S):
        return Times(np.where(values > _YEAR_1990_S, values, np.nan), "dates", note)
    return Times(values, "times of day")


def _date_and_time(text: str) -> tuple[str, float]:
    """A date that is not ISO 8601, as it is written, and the seconds to add to its midnight."""
    with suppress(AmbiguousCell):
        if moment := parse_time(text):
            return "", moment[0]
    if not (clock := _TIME_OF_DAY.search(text)):
        return text, 0.0 if text else np.nan
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    time_s = 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    date = (text[: clock.start()] + text[clock.end() :]).strip()
    return date if re.search(r"\d", date) else "", time_s


def _midnights_s(dates: set[str]) -> tuple[dict[str, float], str]:
    """The day comes first unless more dates are valid, or they lie closer together, with the month first."""
    day_first, month_first = (
        {date: midnight_s for date in dates if (midnight_s := _midnight_s(date, order)) is not None}
        for order in ("dmy", "mdy")
    )
    if day_first == month_first:
        return day_first, ""
    if (-len(month_first), _span(month_first.values())) < (-len(day_first), _span(day_first.values())):
        return month_first, "read with the month first"
    return day_first, "read with the day first"


def _span(values: Iterable[float]) -> float:
    ordered = sorted(values)
    return ordered[-1] - ordered[0] if ordered else 0.0


def _midnight_s(date: str, order: str) -> float | None:
    numbers = re.findall(r"\d+", date)
    named = [number for number, month in enumerate(_MONTHS, 1) if month in date.casefold()]
    if named:
        order = "yd" if numbers and len(numbers[0]) == 4 else "dy"
    elif numbers and len(numbers[0]) == 4:
        order = "ymd"
    try:
        part = dict(zip(order, map(int, numbers), strict=False))
        year = part["y"] + (2000 if part["y"] < 90 else 1900 if part["y"] < 100 else 0)
        return datetime(year, named[0] if named else part["m"], part["d"], tzinfo=UTC).timestamp()
    except (KeyError, ValueError, OverflowError):
        return None


def _past_midnight(times_s: Floats) -> Floats:
    """Add a day wherever the clock goes from late evening to early morning."""
    known = np.flatnonzero(np.isfinite(times_s))
    steps_s = np.diff(times_s[known], prepend=times_s[known[0]])
    unwrapped_s = times_s.copy()
    unwrapped_s[known] += DAY_S * np.cumsum((steps_s < -0.75 * DAY_S).astype(int) - (steps_s > 0.75 * DAY_S))
    return unwrapped_s
