"""A vehicle's log as the rows of a survey: each reading with its time and place."""

from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hostlink.formats.mavlink.logs import VehicleLog
from hostlink.formats.mavlink.reports import DEPTH, UNITS, Located, Readings
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

PLACE_TITLES = ("time (s)", "longitude", "latitude", "position_sigma (m)")
UNPLACED = "readings with no fix near them in time"

_LONGEST_FIX_GAP_S = 3.0


@dataclass(frozen=True)
class LogSurvey:
    """`channels` has a table for each channel, whose columns are those of PLACE_TITLES and then the reading.

    The position's sigma is the accuracy that the receiver stated, or NaN if the log holds no fixes.
    """

    channels: dict[str, Floats]
    counts: Counter[str]
    warnings: list[str]

    @property
    def titles(self) -> list[str]:
        return [*PLACE_TITLES, *(f"{name} ({UNITS[name]})" if name in UNITS else name for name in self.channels)]

    def rows(self) -> Iterator[list[float]]:
        """Under `titles`, a channel at a time. Each row holds one reading, and NaN for the other channels."""
        for number, table in enumerate(self.channels.values()):
            before, after = [np.nan] * number, [np.nan] * (len(self.channels) - number - 1)
            for row in table:
                *place, value = row.tolist()
                yield [*place, *before, value, *after]

    def only(self, name: str) -> "LogSurvey":
        return LogSurvey({name: self.channels[name]}, self.counts, self.warnings)


def read_survey(path: Path) -> LogSurvey:
    """`depth` comes first, if there is one. A depth has the autopilot's place; other readings lie between fixes."""
    log = VehicleLog(path)
    fixes, filtered, readings = array("d"), array("d"), dict[str, array]()
    for report in log.reports():
        if isinstance(report, Located):
            (fixes if report.is_fix else filtered).extend((report.time_s, *report.position))
        elif isinstance(report, Readings):
            for name, value in report.values.items():
                row = report.time_s, *(report.degrees or (np.nan, np.nan)), np.nan, value
                readings.setdefault(name, array("d")).extend(row)
    track = np.array(fixes or filtered).reshape(-1, 4)
    track = track[np.argsort(track[:, 0], kind="stable")]
    channels, counts = {}, log.counts
    for name in sorted(readings, key=lambda name: name != DEPTH):
        table = _without_repeats(np.array(readings.pop(name)).reshape(-1, 5))
        table = _placed(table, track, states_accuracy=bool(fixes))
        if (is_placed := np.isfinite(table[:, 1])).any():
            channels[name] = table[is_placed]
        counts[f"{name}: {UNPLACED}"] += int((~is_placed).sum())
    if not channels:
        causes = "".join(f"; {count:,} {cause}" for cause, count in (+counts).most_common(3))
        raise InputError(f"{path}: the log holds no depth, magnetic field or named value with a position{causes}")
    return LogSurvey(channels, +counts, log.warnings())


def _without_repeats(table: Floats) -> Floats:
    """A sounder's first reading may come as a plain range just before it comes as a depth with a place."""
    has_place = np.isfinite(table[:, 1])
    is_repeat = ~has_place[:-1] & has_place[1:] & (table[:-1, 4].round(2) == table[1:, 4].round(2))
    return table[~np.append(is_repeat, False)]


def _placed(table: Floats, track: Floats, states_accuracy: bool) -> Floats:
    if not len(track):
        return table
    times_s, fix_times_s = table[:, 0], track[:, 0]
    before = np.maximum(np.searchsorted(fix_times_s, times_s, "right") - 1, 0)
    after = np.minimum(np.searchsorted(fix_times_s, times_s, "left"), len(track) - 1)
    is_between = (fix_times_s[0] <= times_s) & (times_s <= fix_times_s[-1])
    to_place = np.isnan(table[:, 1]) & is_between & (fix_times_s[after] - fix_times_s[before] <= _LONGEST_FIX_GAP_S)
    longitudes_deg = np.interp(times_s[to_place], fix_times_s, np.unwrap(track[:, 1], period=360))
    table[to_place, 1] = longitudes_deg - 360 * np.round(longitudes_deg / 360)
    table[to_place, 2] = np.interp(times_s[to_place], fix_times_s, track[:, 2])
    if states_accuracy:
        table[:, 3] = track[before, 3]
    return table
