"""The steps from one file of a survey to its usable rows, and a record of the rows that are left out."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.progress import progress
from calibration.survey import places, readings
from calibration.survey.columns import DEGREES, METRES, SIGMAS, Recogniser
from calibration.survey.options import TableOptions
from calibration.survey.times import Clock, spread_shared_stamps
from hostlink.formats.common.units import unit_factor
from hostlink.formats.gps.earth import Place, in_wgs_84, parse_crs
from hostlink.formats.gps.fixes import UNDILUTED_SIGMAS_M
from hostlink.formats.tables import Columns, TableReader
from hostlink.formats.tables.reader import MAX_LOADED_LINES, load
from hostlink.formats.tables.roles import Naming
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

log = logging.getLogger(__name__)

SUMMARY_NAMES = ("total", "totals", "sum", "mean", "average")
RECEIVER_SIGMA_M = UNDILUTED_SIGMAS_M["plain"]

_MEANINGS = {"lon": "longitude", "lat": "latitude", "t": "time", "sigma": "position sigma", "hdop": "position sigma"}
_MEANINGS |= {"lon side": "east or west", "lat side": "north or south", "fix": "fix status", "line": "survey line"}


class LeftOut(NamedTuple):
    """The rows that are not mapped, as arrays of one length. What is unknown is NaN."""

    files: NDArray[np.int64]  # each an index into the survey's paths
    rows: NDArray[np.int64]  # the line in that file, from 1
    positions_m: Floats  # (rows, 2)
    times_s: Floats
    values: Floats  # as they were read, never their logarithms
    reasons: NDArray[Any]  # such as "no position fix"

    @classmethod
    def joined(cls, parts: Sequence["LeftOut"]) -> "LeftOut":
        """All the parts' rows, in the order of the files and their lines."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((whole.rows, whole.files))
        return cls._make(each[order] for each in whole)


def filled(columns: Columns, name: str) -> Floats:
    """A column in which every cell must hold a number."""
    if np.isnan(columns[name]).any():
        raise columns.error(int(np.argmax(np.isnan(columns[name]))), f"column {name} needs a number")
    return columns[name]


def not_negative(columns: Columns, name: str) -> Floats:
    if (filled(columns, name) < 0).any():
        row = int(np.argmax(columns[name] < 0))
        raise columns.error(row, f"column {name} must not be negative, but is {columns[name][row]:g}")
    return columns[name]


def open_table(path: Path, options: TableOptions, counts: Counter[str] | None) -> TableReader:
    forms = sorted((DEGREES, METRES), key=lambda form: not options.columns.keys() & set(form))
    naming = Naming(options.columns, guesses=True)
    return TableReader(
        path, one_of=forms, counts=counts, max_lines=MAX_LOADED_LINES, naming=naming, sheet=options.sheet, choose=False
    )


class SurveyFile:
    """One file, read and screened. Its coordinates are in `roles`: degrees, or x and y in the file's own unit.

    Rows that cannot be used are left out and counted, except among weighted candidates, whose odds would change.
    """

    columns: Columns

    def __init__(self, path: Path, options: TableOptions, counts: Counter[str], as_it_comes: bool) -> None:
        self._path, self._options, self._as_it_comes = path, options, as_it_comes
        self._crs = parse_crs(options.crs) if options.crs else None
        self._labels: dict[str, str] = {}
        self._wanted: dict[str, list[str]] = {}
        self._notes: dict[str, str] = {}  # by role: what to report in place of its column's title
        self._left_out: list[tuple[str, NDArray[np.int64], Floats]] = []  # with rows of x, y, time and value
        self.cautions: list[str] = []
        self.sigma_assumed = False
        self.clock: Clock | None = None

        self._read(counts)
        self._check_names()
        if self.found.has(DEGREES):
            places.tidy_degrees(self.columns, self.found)
        self.roles = self._position_roles()
        self._read_times()
        self._forget_false_positions()
        self._place_between_fixes()
        self._select()
        self._drop_unplaced()
        self.sd_m = self._position_sd_m()
        if as_it_comes:
            stray = places.strays(places.pairs_of(self.columns, self.roles), self.in_degrees)
            self.sd_m = self.sd_m[~stray]
            self._leave_out(stray, "rows far from all the others")
        counts.update(self._left_out_counts())

    @property
    def in_degrees(self) -> bool:
        return self.roles == DEGREES

    def taken(self) -> dict[str, str]:
        """The title of each column that was used, by its meaning."""
        titles = {role: self.found.title(role) for role in self.found.known if not role.startswith(("label", "where"))}
        return {_MEANINGS.get(role, role): title for role, title in (titles | self._notes).items()}

    def degrees(self) -> Floats:
        """The rows' longitudes and latitudes in WGS 84, for a file that is in degrees."""
        return self._in_wgs_84(places.pairs_of(self.columns, DEGREES))

    def positions_m(self, place: Place | None) -> Floats:
        """The rows' positions in the survey's frame. This adds to `cautions`."""
        columns, found = self.columns, self.found
        if self.in_degrees:
            self.cautions += places.degree_warnings(places.pairs_of(columns, DEGREES), found)
            positions_m = places.degrees_to_metres(columns, self.degrees(), place)[0]
        else:
            positions_m = places.pairs_of(columns, METRES) * places.grid_unit_m(found, place)
            if self._options.origin is None:
                self.cautions += places.metre_warnings(columns, found, self.sd_m, self.sigma_assumed)
            self.cautions += places.grid_warnings(self._path, positions_m, place, self._as_it_comes)
        self.cautions += readings.mixture_warnings(columns, positions_m, self._labels, found.title("value"))
        return positions_m

    def left_out(self, number: int, place: Place | None, value_factor: float) -> LeftOut:
        """The rows that were left out, in the survey's frame and unit. `number` is this file's in the survey."""
        unread = self.columns.unread
        unreadable = (
            "cut short, or more cells than titles",
            np.array(unread, np.int64),
            np.full((len(unread), 4), np.nan),
        )
        causes, rows, cells = zip(*self._left_out, unreadable, strict=True)
        reasons = [cause.removeprefix("rows with ").removeprefix("rows ") for cause in causes]
        lines, table = np.concatenate(rows), np.concatenate(cells)
        if self.in_degrees and place:
            positions_m = place.to_metres(self._in_wgs_84(table[:, :2]))
        else:
            positions_m = table[:, :2] * places.grid_unit_m(self.found, place)
        positions_m[~np.isfinite(positions_m).all(axis=1)] = np.nan
        each_reason = np.repeat(np.array(reasons, object), list(map(len, rows)))
        files = np.full(len(lines), number)
        return LeftOut(files, lines, positions_m, table[:, 2], value_factor * table[:, 3], each_reason)

    def _in_wgs_84(self, degrees: Floats) -> Floats:
        return in_wgs_84(degrees, self._crs) if self._crs and self._crs.is_geographic else degrees

    def _read(self, counts: Counter[str]) -> None:
        own_counts: Counter[str] = Counter()
        with open_table(self._path, self._options, own_counts) as table:
            self.found = Recogniser(table)
            self._recognise()
            if "weight" not in self.found.known:
                self._load(table)
        if "weight" in self.found.known:
            with open_table(self._path, self._options, None) as table:
                self._load(table)
        self.cautions += table.warnings
        counts.update({cause: count for cause, count in own_counts.items() if not cause.endswith(": bad cell")})

    def _recognise(self) -> None:
        found, options = self.found, self._options
        found.positions()
        if found.has(METRES) and not found.has(DEGREES):
            self._check_not_angles()
        if not (self._as_it_comes and options.position_sigma_m is not None):
            found.accuracy(by_alias=options.position_sigma_m is None)
        if self._as_it_comes:
            found.by_alias("fix", first_will_do=True)
            if "fix" in found.known and not found.table.holds_numbers(found.known["fix"].index):
                found.forget("fix")
        else:
            found.by_own_name("value", "step", "sample", "weight")
            if "weight" in found.known and "sigma" not in found.given and found.title_is_alias("sigma"):
                found.forget("sigma", "hdop")
        found.time()
        if "value" not in found.known:
            choices = list(found.value_columns())
            is_sounder_log = not found.table.is_text and "depth (m)" in choices
            if not is_sounder_log or (self._as_it_comes and len(choices) > 1):
                listed = found.value_choices() or "no other holds numbers"
                raise InputError(f"{self._path}: say which column to map with --value: {listed}")
            found.column("value", "depth (m)", "--value")
        if self._as_it_comes:
            found.by_alias("line", first_will_do=True)
        for name, text in options.where:
            found.column("where", name, "--where")
            match = found.known.pop("where")
            found.known[role := f"where {match.index}"] = match
            self._wanted.setdefault(role, []).append(text)
        if "step" not in found.known and not any(text == "*" for _, text in options.where):
            self._labels = {role: found.title(role) for role in found.labels()}

    def _load(self, table: TableReader) -> None:
        found = self.found
        text = ["sample", "line", "lon side", "lat side", *found.times_in_text(), *self._labels, *self._wanted]
        required = ["value", *(METRES if found.has(METRES) else DEGREES)] if "weight" in found.known else []
        table.choose(found.known, required, text)
        found.table = table
        self.columns = load(table, text, lambda rows: progress(rows, "reading rows"))
        for role, headings in table.headings_above(self.columns.lines).items():
            if self._as_it_comes and (role == "line" or ("t" in found.known and role not in found.known)):
                self.columns[role], self._notes[role] = headings, "the headings above the rows"

    def _check_not_angles(self) -> None:
        found = self.found
        units = [found.known[role].unit or found.table.units[found.known[role].index] or "" for role in METRES]
        if self._crs and self._crs.is_geographic:
            found.known |= {new: found.known.pop(old) for old, new in zip(METRES, DEGREES, strict=True)}
        elif any(unit_factor(unit, "angle") for unit in units):
            raise InputError(
                f"{self._path}: x and y are angles, so say which is which: --column lon=NAME --column lat=NAME"
            )

    def _check_names(self) -> None:
        columns = self.columns
        names = columns.get("sample", [""])
        if names[-1].casefold().rstrip(":") in SUMMARY_NAMES:
            cause = f"sample {names[-1]} looks like a summary of the others; delete or rename it"
            raise columns.error(len(names) - 1, cause)
        if "weight" in columns and not all(names):
            raise columns.error(list(names).index(""), "a candidate with a weight needs a sample to belong to")

    def _position_roles(self) -> tuple[str, ...]:
        """A table with both pairs is read by x and y if they are the same places, unless `map` needs the Earth."""
        found, columns = self.found, self.columns
        if found.has(DEGREES) and found.has(METRES):
            same = places.agree(columns)
            by_grid = self._crs is not None and self._crs.is_projected
            plain = not (found.title_is_alias("x") or found.title_is_alias("y"))
            moves = places.degrees_vary(columns)
            if same and (by_grid or not moves or (plain and not self._as_it_comes)):
                found.forget(*DEGREES, "lon side", "lat side")
            else:
                if not same and not self._as_it_comes:
                    x, y = (found.title(role) for role in METRES)
                    self.cautions.append(
                        f"{x} and {y} are not the places that the longitudes and latitudes give, so the degrees are"
                        f" used; --column x={x} --column y={y} takes the others"
                    )
                found.forget(*METRES)
        return DEGREES if found.has(DEGREES) else METRES

    def _read_times(self) -> None:
        columns, found = self.columns, self.found
        if "t" not in columns:
            return
        if (times := found.read_times(columns)) is None:
            found.forget("t", "date")
            return
        # Rows of several sensors share their stamps because they really are of one moment.
        labels = [columns[role] for role in (*self._labels, *self._wanted)]
        interleaved = any(4 * np.sum(cells[1:] != cells[:-1]) > len(cells) for cells in labels)
        columns["t"], self.clock = times.seconds if interleaved else spread_shared_stamps(times.seconds), times.clock
        if times.note:
            self._notes["t"] = f"{found.title('t')} ({times.note})"

    def _forget_false_positions(self) -> None:
        """Set to NaN the positions that are no-data codes, or whose row says that there was no fix."""
        columns = self.columns
        positions = places.pairs_of(columns, self.roles)
        codes = [code for code in self._options.no_data if code]  # A coordinate may well be 0.
        lost = np.any(np.isnan(positions) | np.isin(positions, codes), axis=1)
        for axis in () if self.in_degrees else positions.T:
            lost |= np.isin(axis, readings.no_data_codes(axis))
        if "fix" in columns and np.any(columns["fix"] > 0):
            lost |= columns["fix"] == 0
        for role in self.roles:
            columns[role][lost] = np.nan

    def _place_between_fixes(self) -> None:
        """Interpolate by time, in a log that has readings more often than fixes."""
        columns = self.columns
        if not self._as_it_comes or "t" not in columns:
            return
        positions, has_value = places.pairs_of(columns, self.roles), np.isfinite(columns["value"])
        positions[places.held_fixes(positions, columns["t"])] = np.nan
        between = places.fill_between_fixes(positions, columns["t"])
        count = int(np.sum(between & has_value))
        if count > has_value.sum() / 4:  # Fewer are a receiver's drop-outs, in which it may have gone anywhere.
            for role, axis in zip(self.roles, positions.T, strict=True):
                columns[role][between] = axis[between]
            self._notes["between fixes"] = f"{count:,} readings, placed by their times"

    def _select(self) -> None:
        """Leave out the rows of other sensors, and those with no reading."""
        columns, title = self.columns, self.found.title("value")
        for role, texts in self._wanted.items():
            name, kept = self.found.title(role), readings.matching(columns[role], texts)
            if not kept.any():
                raise InputError(
                    f"{self._path}: --where: no row has {name}={texts[0]}; it has {readings.listed(columns[role])}"
                )
            self._leave_out(~kept, f"rows with another {name}", named=False)
        self._leave_out(np.isnan(columns["value"]), f"rows with no number for {title}")
        for code in dict.fromkeys([*self._options.no_data, *readings.no_data_codes(columns["value"])]):
            self._leave_out(columns["value"] == code, f"rows with the no-data code {code:.10g}")

    def _drop_unplaced(self) -> None:
        columns = self.columns
        self._leave_out(np.isnan(columns[self.roles[0]]), "rows with no position fix")
        if self.in_degrees:
            impossible = (np.abs(columns["lon"]) > 360) | (np.abs(columns["lat"]) > 90)
            if self._as_it_comes and impossible.mean() < 0.05:
                self._leave_out(impossible, "rows with a position that is not on the Earth")
            places.check_degrees(columns, self.found)

    def _position_sd_m(self) -> Floats:
        """Each row's standard deviation along x and y."""
        columns, given_m = self.columns, self._options.position_sigma_m
        stated = [role for role in (*SIGMAS, "hdop") if role in columns]
        if stated and given_m is not None and not self._as_it_comes:
            raise InputError(f"{self._path}: has a {stated[0]} column, so --position-sigma does not apply")
        if stated not in ([], ["sigma"], ["hdop"], ["sigma_x", "sigma_y"]):
            raise InputError(f"{self._path}: give either the column sigma, or both sigma_x and sigma_y")
        for role in stated:
            self._tidy_sigma(role)
        if stated and given_m is None and not np.isnan(columns[stated[0]]).any():
            sd_m = np.column_stack([columns[role] for role in (stated * 2)[:2]])
            if stated == ["hdop"]:
                self._notes["hdop"] = f"{RECEIVER_SIGMA_M:g} m times {self.found.title('hdop')}"
                return RECEIVER_SIGMA_M * sd_m
            return sd_m
        self.found.forget(*stated)
        if given_m is not None or "weight" in columns:
            self._notes["sigma"] = f"{given_m or 0:g} m, as given"
            return np.full((len(columns.lines), 2), given_m or 0.0)
        if not self._as_it_comes:
            raise InputError(
                f"{self._path}: missing column sigma, the positions' standard deviation in metres;"
                " add it, name it with --column sigma=NAME, or give --position-sigma (0 is exact)"
            )
        assumed_m, self.sigma_assumed = RECEIVER_SIGMA_M if self.in_degrees else 0.0, True
        kind = "a satellite fix's" if assumed_m else "exact"
        self._notes["sigma"] = f"{assumed_m:g} m ({kind}), assumed; --position-sigma changes it"
        return np.full((len(columns.lines), 2), assumed_m)

    def _tidy_sigma(self, role: str) -> None:
        columns, title = self.columns, self.found.title(role)
        values = columns[role]
        if "weight" in columns:
            not_negative(columns, role)
        if self.found.title_is_alias(role) and role not in self.found.given:
            values[values <= 0] = np.nan  # as phones write an unknown accuracy
        values[np.isin(values, readings.no_data_codes(values))] = np.nan
        missing = np.isnan(values)
        if missing.all():
            return
        if 2 * missing.sum() > len(values):
            values[missing] = np.median(values[~missing])
            self.cautions.append(f"{missing.sum():,} rows have no {title}, and were given the median of the others")
        else:
            self._leave_out(missing, f"rows with no number for {title}")
        not_negative(columns, role)

    def _leave_out(self, rows: places.Flags, cause: str, named: bool = True) -> None:
        if not rows.any():
            return
        columns, unknown = self.columns, np.full(len(rows), np.nan)
        cells = np.column_stack([columns.get(role, unknown)[rows] for role in (*self.roles, "t", "value")])
        self._left_out.append((cause, columns.lines[rows], cells))
        if rows.all():
            causes = "; ".join(f"{count:,} {what}" for what, count in self._left_out_counts().items())
            raise InputError(f"{self._path}: no row is left to map: {causes}")
        if named:
            lines = ", ".join(map(str, columns.lines[rows][:3])) + (", ..." if rows.sum() > 3 else "")
            log.info("%s: line %s: %s", self._path, lines, cause)
        columns.keep(~rows)

    def _left_out_counts(self) -> Counter[str]:
        return sum((Counter({cause: len(lines)}) for cause, lines, _ in self._left_out), Counter())
