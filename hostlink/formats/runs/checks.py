"""Signs that a run's numbers are in another unit than they would be read in.

What cannot be a real drive is refused, and what is merely unlikely gets a warning. A stated unit is always believed.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.board.label_guesses import FASTEST_M_S, IMPOSSIBLE
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.pwm_scale import peak_pwm, pwm_mismatch
from hostlink.formats.board.wheel_turn import WheelTurn
from hostlink.formats.common.angle_evidence import FASTEST_RAD_S, WIDEST_RAD, AngleEvidence, compass_unit
from hostlink.formats.common.tick_counts import TickTotals, tick_step
from hostlink.formats.common.units import split_unit
from hostlink.formats.runs.columns import RunColumns, counts_per_row
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.cells import is_number, parse_number
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

Peek = Callable[[str], TableReader]

_ROWS = 400  # that are judged
_ROWS_SEARCHED = 50_000  # for those in which something changes
_LEAST_ROWS = 10
_COARSE_STEP = 5.0  # whole numbers this far apart are more often milliseconds than seconds
# Past a limit, a rate looks like this, and is likeliest in this unit.
_RATES = {
    "v": (FASTEST_M_S, "cm/s, mm/s or a PWM command", "cm/s"),
    "omega": (FASTEST_RAD_S, "degrees a second", "deg/s"),
    "gyro": (FASTEST_RAD_S, "degrees a second", "deg/s"),
}
_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def check_run(names: Sequence[str], peek: Peek, columns: RunColumns, tables: Mapping[str, Any]) -> list[str]:
    """The warnings about these files of a run. InputError where a unit is plainly wrong.

    `columns` is told what the values show of a heading and a compass.
    """
    steps = {}
    for name in names:
        with peek(name) as table:
            _check_epoch(table)
            steps[name] = _coarse_step(table)
    warnings = list(_time_warnings(steps, peek, tables))
    for name in names:
        with peek(name) as table:
            warnings += _judge_compass(name, table, columns)
    if "commands.csv" in names:
        settings = LineSettings.from_tables({name: tables[name] for name in ("wheels", "motors") if name in tables})
        with peek("commands.csv") as table:
            by_ticks = settings.wheels is not None and table.known.keys() >= {"left", "right"}
            warnings += _rate_warnings(table, drives="v" in table.required and not by_ticks)
        with peek("commands.csv") as table:
            warnings += _judge_heading(table, columns, settings)
        with peek("commands.csv") as table:
            warnings += _tick_warnings(table)
        with peek("commands.csv") as table:
            warnings += () if by_ticks else _pwm_warnings(table, settings)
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


def _changes(table: TableReader, role: str) -> tuple[Floats, Floats]:
    """The first changes of a counter: its value, and the change."""
    values = (row[role] for row in _rows(table) if role in row)
    changes = ((after, tick_step(before, after)) for before, after in itertools.pairwise(values) if after != before)
    reached, steps = np.array(list(itertools.islice(changes, _ROWS))).reshape(-1, 2).T
    return reached, steps


def _rows(table: TableReader) -> Iterator[dict[str, Any]]:
    return itertools.islice(table, _ROWS_SEARCHED)


def _judge_heading(table: TableReader, columns: RunColumns, settings: LineSettings) -> Iterator[str]:
    """A heading is taken as exact. One in degrees, or a compass's, is left out, or refused if the motion needs it."""
    match = table.known.get("heading")
    if match is None or match.by_user or ("heading" in table.required and match.unit):
        return
    evidence, wheels, totals, largest = AngleEvidence(), WheelTurn(settings), TickTotals(), 0.0
    for row in _rows(table):
        if "left" in table.required and not counts_per_row(table):
            wheels.ticks(*totals.take((row["left"], row["right"])))
        wheels_rad = wheels.until(row["t"])
        if "heading" in row:
            evidence.add(row["t"], row["heading"], wheels_rad)
            largest = max(largest, abs(row["heading"]))
        if "pwm_left" in table.required:
            wheels.pwm(row["pwm_left"], row["pwm_right"])
        elif "omega" in table.required:
            wheels.command(row["omega"])
    title = table.titles[match.index]
    as_compass = f"for a compass, which runs clockwise, give --column 'compass={split_unit(title)[0]} ({{}})'"
    if evidence.reversed:
        columns.assume("commands.csv", "heading", None)
        advice = as_compass.format(match.unit or "rad")
        yield f"{table.path}: {title} turns against the wheels, so it is not used; {advice}"
    elif not match.unit and not evidence.in_radians and largest > WIDEST_RAD:
        message = f"{table.path}: heading reaches {largest:.4g}, so it looks like degrees"
        advice = _advice(table, "heading", "deg")
        if "heading" in table.required:
            raise InputError(f"{message}; {advice}; '(rad)' says that it is in radians")
        columns.assume("commands.csv", "heading", None)
        yield f"{message}, and is not used until its unit is known; {advice}; {as_compass.format('deg')}"


def _judge_compass(name: str, table: TableReader, columns: RunColumns) -> Iterator[str]:
    if "compass" in table.known and not table.known["compass"].unit:
        unit = compass_unit((row["t"], row["compass"]) for row in _rows(table) if "compass" in row)
        columns.assume(name, "compass", unit)
        if unit is None:
            title = table.titles[table.known["compass"].index]
            yield f"{table.path}: {title} is in neither radians nor degrees, so it is not used as a compass"


def _rate_warnings(table: TableReader, drives: bool) -> Iterator[str]:
    """`drives` says that `v` and `omega` give the motion, so that a wrong unit would give a wrong track."""
    roles = [role for role in _RATES if role in table.known and not table.known[role].unit]
    rates: dict[str, list[float]] = {role: [] for role in roles if role == "gyro" or drives}
    for row in _rows(table) if rates else ():
        for role, sizes in rates.items():
            sizes += [abs(row[role])] if row.get(role) and len(sizes) < _ROWS else []
        if all(len(sizes) == _ROWS for sizes in rates.values()):
            break
    for role, sizes in rates.items():
        limit, looks, unit = _RATES[role]
        if len(sizes) >= _LEAST_ROWS and (fast := np.percentile(sizes, 75)) > limit:
            message = f"{table.path}: {role} is often {fast:.3g} or more, so it looks like {looks}"
            message += f"; {_advice(table, role, unit)}"
            if fast > IMPOSSIBLE.get(role, math.inf):
                raise InputError(message)
            yield message


def _pwm_warnings(table: TableReader, settings: LineSettings) -> Iterator[str]:
    if "pwm_left" in table.required and settings.motors:
        mismatch = pwm_mismatch(peak_pwm(table), settings.motors)
        if mismatch and mismatch.fatal:
            raise InputError(f"{table.path}: {mismatch.problem}. {mismatch.fix}")
        if mismatch:
            yield f"{table.path}: {mismatch.problem}. {mismatch.fix}"


def _tick_warnings(table: TableReader) -> Iterator[str]:
    """A cumulative count goes on the way that it went. Each row's own count goes up and down about its level."""
    if "left" not in table.required or counts_per_row(table) or table.known["left"].unit == "cumulative":
        return
    level = _usual(_first_numbers(table, "left"))
    counts, steps = _changes(table, "left")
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
