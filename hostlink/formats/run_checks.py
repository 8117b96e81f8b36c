"""Signs that a run's numbers are in another unit than they would be read in.

What cannot be a real drive is refused, and what is merely unlikely gets a warning. A stated unit is always believed.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.run_columns import is_per_row
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.cells import is_number, parse_number
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

Peek = Callable[[str], TableReader]

_ROWS = 400  # that are judged
_ROWS_SEARCHED = 50_000  # for those in which something changes
_LEAST_ROWS = 10
_COARSE_STEP = 5.0  # whole numbers this far apart are more often milliseconds than seconds
_FASTEST_TURN_RAD_S = 2 * math.pi
_USUAL_TURN_RAD_S = 1.5  # few robots turn faster than this most of the time
_PAST_A_TURN_RAD = 2 * math.pi + 0.1
_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def check_run(names: Sequence[str], peek: Peek, tables: Mapping[str, Any]) -> list[str]:
    """The warnings about these files of a run. InputError where a unit is plainly wrong."""
    steps = {}
    for name in names:
        with peek(name) as table:
            _check_epoch(table)
            steps[name] = _coarse_step(table)
    warnings = list(_time_warnings(steps, peek, tables))
    if "commands.csv" in names:
        for check in (_heading_warnings, _turn_rate_warnings, _tick_warnings):
            with peek("commands.csv") as table:
                warnings += check(table)
    return warnings


def _advice(table: TableReader, role: str, unit: str, scope: str = "") -> str:
    title = table.titles[table.known[role].index]
    return f"if so, title the column '{title} ({unit})' or give --column '{scope}{role}={title} ({unit})'"


def _time_message(table: TableReader, unit: str, sign: str, scope: str = "") -> str:
    return f"{table.path}: {sign}, so its times look like {_UNITS[unit]}; {_advice(table, 't', unit, scope)}"


def _first_numbers(table: TableReader, role: str) -> list[float]:
    return [parse_number(cell, ".", ",") for cell in table.filled(table.known[role].index) if is_number(cell)]


def _check_epoch(table: TableReader) -> None:
    times = _first_numbers(table, "t")
    if times and not table.known["t"].unit and 1e11 < (middle := float(np.median(times))) < 1e20:  # past the year 5000
        unit = "ms" if middle < 1e14 else "us" if middle < 1e17 else "ns"
        raise InputError(_time_message(table, unit, f"t is about {middle:.3g}"))


def _coarse_step(table: TableReader) -> float | None:
    """The usual step in time, if the times have no unit and are whole numbers far apart."""
    times = np.array([row["t"] for row in itertools.islice(table, _ROWS)])
    steps = np.diff(np.unique(times))
    if table.known["t"].unit or table.clock != "seconds" or len(steps) < _LEAST_ROWS or (times % 1).any():
        return None
    return step if (step := float(np.median(steps))) >= _COARSE_STEP else None


def _span(peek: Peek, name: str) -> float:
    """From the first time to the last; 0 for a table too short to tell."""
    first, last, count = math.inf, -math.inf, 0
    with peek(name) as table:
        for row in table:
            first, last, count = min(first, row["t"]), max(last, row["t"]), count + 1
    return last - first if count >= _LEAST_ROWS else 0.0


def _time_warnings(steps: Mapping[str, float | None], peek: Peek, tables: Mapping[str, Any]) -> Iterator[str]:
    coarse = {name: step for name, step in steps.items() if step}
    if coarse and len(coarse) < len(steps):
        spans = {name: _span(peek, name) for name in steps}
        for name, other in itertools.product(coarse, steps.keys() - coarse.keys()):
            ratio = spans[name] / spans[other] if spans[other] else 0.0
            for unit, factor in zip(_UNITS, (1e3, 1e6, 1e9), strict=True):
                if factor / 3 < ratio < factor * 3:
                    sign = f"it lasts {ratio:,.0f} times as long as {other}"
                    with peek(name) as table:
                        raise InputError(_time_message(table, unit, sign, f"{Path(name).stem}."))
    elif step := coarse.get("commands.csv"):
        unit = "ms" if step < 5e3 else "us" if step < 5e6 else "ns"
        with peek("commands.csv") as table:
            rows = list(itertools.islice(table, _ROWS))
        turn_rad, travel_m = (step * _usual([row.get(role, 0.0) for row in rows]) for role in ("omega", "v"))
        message = _time_message(table, unit, f"its rows are {step:g} s apart")
        if turn_rad > 2 * math.pi or travel_m > _area_size_m(tables) / 4:
            raise InputError(f"{message}; '(s)' says that they are seconds")
        yield message


def _usual(values: Sequence[float]) -> float:
    sizes = [abs(value) for value in values if value]
    return float(np.median(sizes)) if len(sizes) >= _LEAST_ROWS else 0.0


def _area_size_m(tables: Mapping[str, Any]) -> float:
    try:
        return math.hypot(*(float(np.ptp(tables["area"][axis])) for axis in "xy"))
    except (KeyError, TypeError, ValueError):
        return math.inf


def _changes(table: TableReader, role: str, least: float = 0.0) -> tuple[Floats, Floats, Floats]:
    """The first changes of a column, to or from `least` or more: its value, the change, and the seconds taken."""
    rows = (row for row in itertools.islice(table, _ROWS_SEARCHED) if role in row)
    changes = (
        (row[role], row[role] - before[role], row["t"] - before["t"])
        for before, row in itertools.pairwise(rows)
        if row[role] != before[role] and max(abs(row[role]), abs(before[role])) >= least
    )
    values, steps, durations_s = np.array(list(itertools.islice(changes, _ROWS))).reshape(-1, 3).T
    return values, steps, durations_s


def _heading_warnings(table: TableReader) -> Iterator[str]:
    """Radians may be left unwrapped, so a large heading proves nothing. Its changes do."""
    if "heading" not in table.known or table.known["heading"].unit:
        return
    first = list(map(abs, _first_numbers(table, "heading")))
    headings, turns, durations_s = _changes(table, "heading", _PAST_A_TURN_RAD)
    largest = max([*first, *np.abs(headings)], default=0.0)
    if largest <= _PAST_A_TURN_RAD:
        return
    message = (
        f"{table.path}: heading reaches {largest:.4g}, so it looks like degrees; {_advice(table, 'heading', 'deg')}"
    )
    rates = np.abs(turns) / np.maximum(durations_s, 0.05)
    wraps = np.any(np.abs(np.abs(turns) - 355) <= 5) and largest <= 360
    if wraps or (len(rates) >= _LEAST_ROWS and np.median(rates) > _FASTEST_TURN_RAD_S):
        raise InputError(f"{message}; '(rad)' says that it is in radians")
    brisk = len(rates) and (np.median(rates) > _USUAL_TURN_RAD_S or np.percentile(rates, 90) > math.pi)
    if brisk or any(value > _PAST_A_TURN_RAD for value in first[:1]):
        yield message


def _turn_rate_warnings(table: TableReader) -> Iterator[str]:
    roles = [role for role in ("omega", "gyro") if role in table.known and not table.known[role].unit]
    turning = (row for row in itertools.islice(table, _ROWS_SEARCHED if roles else 0) if any(map(row.get, roles)))
    rows = list(itertools.islice(turning, _ROWS))
    for role in roles:
        rates = [abs(row[role]) for row in rows if row.get(role)]
        if len(rates) >= _LEAST_ROWS and (fast := np.percentile(rates, 75)) > 1.5 * _FASTEST_TURN_RAD_S:
            yield (
                f"{table.path}: {role} is often {fast:.3g} or more, so it looks like degrees a second;"
                f" {_advice(table, role, 'deg/s')}"
            )


def _tick_warnings(table: TableReader) -> Iterator[str]:
    """A cumulative count goes on the way that it went. Each row's own count goes up and down about its level."""
    if "left" not in table.required or is_per_row(table) or table.known["left"].unit == "cumulative":
        return
    level = _usual(_first_numbers(table, "left"))
    counts, steps, _ = _changes(table, "left")
    titles = [table.titles[table.known[side].index] for side in ("left", "right")]
    message = (
        f"{table.path}: left and right look like each row's own ticks, not cumulative counts; if so, title them"
        f" '{titles[0]} (per row)' and '{titles[1]} (per row)', or give --column 'left={titles[0]} (per row)'"
    )
    if len(steps) >= _LEAST_ROWS and np.mean(steps[1:] * steps[:-1] > 0) < 0.55:
        if np.ptp(counts) > 3 and np.median(np.abs(counts)) < 50 * np.ptp(counts):  # not a parked wheel's jitter
            raise InputError(f"{message}; '(cumulative)' says that they are cumulative")
        if level > 1:
            yield message
    elif level and (len(steps) < _LEAST_ROWS or (0.3 < np.mean(steps > 0) < 0.7 and np.ptp(counts) < level)):
        yield message  # the count only stays or wavers, and the wheels never get anywhere
