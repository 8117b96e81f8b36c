"""A gauge's level at the time of each reading."""

from pathlib import Path

import numpy as np

from calibration.survey.gauge import read_gauge
from calibration.survey.readings import to_unit
from calibration.survey.table import Survey
from calibration.survey.times import DAY_S, Clock
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

_LONGEST_GAP = 10  # of the table's usual steps, across which the level is interpolated


def levels_at_readings(path: Path, survey: Survey) -> Floats:
    """In the readings' unit. NaN for a reading whose time is unknown, or which the table does not cover."""
    gauge = read_gauge(path)
    (times_s, rows), clock = np.unique(gauge.times_s, return_inverse=True), gauge.clock
    levels = to_unit(path, gauge.unit, survey.unit) * np.bincount(rows, gauge.levels) / np.bincount(rows)
    if len(times_s) < 2:
        raise InputError(f"{path}: all of its rows have the same time")
    if survey.times_s is None:
        raise InputError(
            f"--level needs the time of each reading, and {survey.paths[0]} has none; give --column t=NAME"
        )
    own_s = survey.times_s.copy()
    for number, own in enumerate(survey.clocks):
        in_file = survey.files == number
        if {own, clock} == {"dates", "times of day"}:
            dated_s = own_s[in_file] if own == "dates" else times_s
            if np.nanmax(dated_s) - np.nanmin(dated_s) > DAY_S:
                undated = path if own == "dates" else survey.paths[number]
                raise InputError(f"{undated}: has times of day only, and the other table spans several days; add dates")
            own_s[in_file] += DAY_S * round((np.median(times_s) - np.nanmedian(own_s[in_file])) / DAY_S)
    step_s = float(np.median(np.diff(times_s)))
    after = np.searchsorted(times_s, own_s).clip(1, len(times_s) - 1)
    covered = (own_s >= times_s[0] - step_s / 2) & (own_s <= times_s[-1] + step_s / 2)
    covered &= times_s[after] - times_s[after - 1] <= _LONGEST_GAP * step_s
    if covered.mean() < 0.5:
        raise InputError(
            f"{path}: covers only {covered.mean():.0%} of the readings; it runs {_span(times_s, clock)} and the survey"
            f" {_span(survey.times_s, survey.clocks[0])}. Are both in one time zone?"
        )
    return np.where(covered, np.interp(own_s, times_s, levels), np.nan)


def _span(times_s: Floats, clock: Clock | None) -> str:
    ends = np.nanmin(times_s), np.nanmax(times_s)
    if clock == "dates":
        return "from {} to {} UTC".format(*(np.datetime64(int(end), "s") for end in ends))
    return "from {:.10g} to {:.10g} s".format(*ends)
