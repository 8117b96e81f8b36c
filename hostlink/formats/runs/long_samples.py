"""A samples.csv with a row for each reading, such as `time,id,value`."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from hostlink.formats.common.angle_evidence import compass_unit
from hostlink.formats.common.labels import NO_LABEL, fits_role
from hostlink.formats.common.roles import QUANTITIES
from hostlink.formats.common.units import split_unit, unit_factor
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.cells import is_number
from hostlink.formats.tables.header import MAX_COLUMNS
from hostlink.formats.tables.roles import find_named, is_usual_title
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Event, Gyro, Sample

Row = Mapping[str, Any]
Turning = Mapping[str, tuple[Callable[[float, float], Event], float]]  # by id: its event, and the factor to radians

_WHOLE = re.compile(r"[0-9]{1,20}(\.0*)?")
_TURN_SENSORS: dict[str, type[Gyro] | type[Compass]] = {"gyro": Gyro, "compass": Compass}
_MOST_OTHER_COLUMNS = 2  # of numbers, counting the value: with more, each column is a channel


def id_column(table: TableReader, rows_under: Callable[[str], Iterable[Row]]) -> str | None:
    """The title of the column that names each row's channel, if there is one.

    `rows_under` reads the table with a title as that column.
    """
    given = table.naming.given
    value = find_named(table.titles, given.get("value", "value"))
    if "channel" in table.known:
        if not value:
            raise InputError(f"{table.path}: missing column value; name the readings' column with --column value=NAME")
        return table.titles[table.known["channel"].index]
    for index, title in enumerate(table.titles if value and given.get("channel") != NO_LABEL else ()):
        others = len(table.others) - table.holds_numbers(index)
        if is_usual_title(title, "channel") and others <= _MOST_OTHER_COLUMNS and _are_ids(rows_under(title)):
            return title
    return None


def _are_ids(rows: Iterable[Row]) -> bool:
    """Ids differ, and recur or share a time. A row's number does neither, and a reading has fractions."""
    seen: set[str] = set()
    recurs = False
    counts_rows = True  # each has been one more than the last
    one_time = True
    for before, row in itertools.pairwise(rows):
        last, name = before["channel"], row["channel"]
        seen.add(last)
        if len(seen) > MAX_COLUMNS or (is_number(name) and not _WHOLE.fullmatch(name)):
            return False
        counts_rows &= bool(_WHOLE.fullmatch(name) and _WHOLE.fullmatch(last)) and float(name) == float(last) + 1
        one_time &= row["t"] == before["t"]
        if name != last and (recurs or name in seen or (row["t"] == before["t"] and not counts_rows)):
            return True
        recurs |= name == last
    return one_time and bool(seen) and not recurs


def turning_ids(names: Iterable[str], given: Mapping[str, str], rows: Callable[[], Iterable[Row]]) -> Turning:
    """The ids that are a gyro's or a compass's, by `[labels]` or by their own names."""
    found: dict[str, tuple[Callable[[float, float], Event], float]] = {}
    for name, (role, kind) in itertools.product(names, _TURN_SENSORS.items()):
        (bare, own_unit), (label, unit) = split_unit(name), split_unit(given.get(role, role))
        unit = unit or own_unit
        if label != NO_LABEL and bare.casefold() == label.casefold() and (not unit or fits_role(unit, role)):
            if role == "compass" and not unit:
                own = ((row["t"], row["value"]) for row in rows() if row["channel"] == name and "value" in row)
                if not (unit := compass_unit(own)):
                    continue
            factor = unit and unit_factor(unit, QUANTITIES[role])
            found[name] = (kind, factor) if factor else (partial(Gyro, unit_assumed=True), 1.0)
    return found


def long_samples(rows: Iterable[Row], turning: Turning) -> Iterator[Event]:
    """Rows of one time become one sample, as they would be in a table with a column a channel."""
    for time_s, group in itertools.groupby(rows, key=lambda row: row["t"]):
        values: dict[str, float] = {}
        only_turning = True
        for row in group:
            if row["channel"] in turning:
                kind, to_rad = turning[row["channel"]]
                yield from [kind(time_s, row["value"] * to_rad)] if "value" in row else []
                continue
            only_turning = False
            if row["channel"] in values or len(values) >= MAX_COLUMNS:
                yield Sample(time_s, values)
                values = {}
            if "value" in row:
                values[row["channel"]] = row["value"]
        if not only_turning:
            yield Sample(time_s, values)
