"""A tide gauge's or a base station's table of time and level, for `--level`."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibration.survey.columns import Recogniser
from calibration.survey.readings import no_data_codes
from calibration.survey.times import Clock
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.reader import MAX_LOADED_LINES, load
from hostlink.formats.tables.roles import Naming
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats


class Gauge(NamedTuple):
    times_s: Floats  # sorted
    levels: Floats
    clock: Clock
    unit: str | None


def read_gauge(path: Path) -> Gauge:
    """The level is the only other column of numbers, or the one with a usual title. Rows with none are left out."""
    with _open(path) as table:
        found = Recogniser(table)
        found.time()
        choices = list(found.value_columns())
        if len(choices) == 1:
            found.column("level", choices[0], "--level")
        found.by_alias("level", first_will_do=True)
        if not found.has(("t", "level")):
            raise InputError(f"{path}: a gauge's table needs the columns time and level; it has {found.titles()}")
        found.known["value"] = found.known.pop("level")
        table.choose(found.known, text=found.times_in_text())
        columns = load(table, found.times_in_text())
    times, levels = found.read_times(columns), columns["value"]
    usable = np.isfinite(levels + times.seconds) & ~np.isin(levels, no_data_codes(levels)) if times else levels[:0]
    if times is None or usable.sum() < 2:
        raise InputError(f"{path}: fewer than two rows have both a time and a level")
    order = np.argsort(times.seconds[usable], kind="stable")
    return Gauge(times.seconds[usable][order], levels[usable][order], times.clock, found.value_unit())


def _open(path: Path) -> TableReader:
    def reader(naming: Naming) -> TableReader:
        return TableReader(path, ["t"], counts=Counter(), max_lines=MAX_LOADED_LINES, naming=naming, choose=False)

    try:
        return reader(Naming({}, guesses=True))
    except InputError:  # With no such title, the time is in the first column.
        return reader(Naming({"t": "1"}, guesses=True))
