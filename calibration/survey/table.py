"""Reading a survey's tables, with positions in metres whichever way they were given."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.progress import progress
from calibration.survey import places, readings
from calibration.survey.columns import DEGREES, METRES, SIGMAS, Recogniser, survey_naming
from calibration.survey.options import TableOptions
from calibration.survey.readings import Scale
from hostlink.formats.common.units import split_unit, unit_factor
from hostlink.formats.gps.earth import Place, TangentPlane, in_wgs_84, parse_crs
from hostlink.formats.gps.fixes import UNDILUTED_SIGMAS_M
from hostlink.formats.tables import Columns, TableReader
from hostlink.formats.tables.reader import MAX_LOADED_LINES, load
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

log = logging.getLogger(__name__)

SUMMARY_NAMES = ("total", "totals", "sum", "mean", "average")
RECEIVER_SIGMA_M = UNDILUTED_SIGMAS_M["plain"]

_MEANINGS = {"lon": "longitude", "lat": "latitude", "t": "time", "sigma": "position sigma", "hdop": "position sigma"}
_MEANINGS |= {"lon side": "east or west", "lat side": "north or south", "fix": "fix status"}


@dataclass(frozen=True)
class Survey:
    """A row for each reading, or for each candidate position of one. The column `value` is on `scale`."""

    columns: Columns
    positions_m: Floats  # (rows, 2)
    sd_m: Floats  # (rows, 2)
    place: Place | None
    title: str  # of the values
    scale: Scale
    taken: dict[str, str]  # what was taken for what
    cautions: list[str]
    options: TableOptions
    in_degrees: bool
    sigma_assumed: bool

    def circular_sd_m(self) -> Floats:
        return np.sqrt(np.mean(self.sd_m**2, axis=1))

    def names(self) -> list[str]:
        """Of each row's sample."""
        names = self.columns.get("sample", [""] * len(self.columns.lines))
        return [name or f"line {line}" for name, line in zip(names, self.columns.lines, strict=True)]


def read_survey(path: Path, options: TableOptions, counts: Counter[str], as_it_comes: bool = False) -> Survey:
    """Rows that cannot be used are left out and counted, except among weighted candidates, whose odds would change.

    `as_it_comes` is for `map`: a sigma is assumed if need be, stray fixes are left out, and rows have no name or step.
    """
    own_counts: Counter[str] = Counter()
    with _open(path, options, own_counts) as table:
        rows = _Rows(Recogniser(table), options, counts, as_it_comes)
        rows.recognise()
        if "weight" not in rows.found.known:
            rows.load(table)
    if "weight" in rows.found.known:
        with _open(path, options, None) as table:
            rows.load(table)
    counts.update({cause: count for cause, count in own_counts.items() if not cause.endswith(": bad cell")})
    return rows.survey()


def read_points(
    path: Path, survey: Survey | None, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> tuple[Columns, Floats]:
    """A table of exact positions, in the survey's frame. No row is skipped, since results follow its order."""
    options = survey.options if survey else TableOptions()
    named = {role: text for role, text in options.columns.items() if not split_unit(text)[0].isdigit()}
    with _open(path, TableOptions({"value": survey.title} | named if survey else {}), None) as table:
        found = Recogniser(table, strict=False)
        found.forget(*found.known.keys() - {*DEGREES, *METRES, *required})
        found.positions()
        found.by_own_name(*required, *optional)
        for role in set(required) - found.known.keys():
            raise InputError(f"{path}: missing column {survey.title if survey and role == 'value' else role}")
        if found.has(DEGREES) and found.has(METRES):
            found.forget(*(METRES if survey and survey.in_degrees else (*DEGREES, "lon side", "lat side")))
        table.choose(found.known, [*DEGREES, *METRES, *required], ("lon side", "lat side"))
        columns = load(table, ("lon side", "lat side"))
    place = survey.place if survey else None
    if "value" in required and survey:
        columns["value"] = survey.scale.forward(columns["value"])
    crs = parse_crs(options.crs) if options.crs else None
    if "lon" in columns:
        places.tidy_degrees(columns, found)
        for role in DEGREES:
            filled(columns, role)
        places.check_degrees(columns, found)
    elif not (crs and crs.is_geographic):
        return columns, _grid_metres(columns, found, place)
    if place is None:
        raise InputError(f"{path}: is in degrees but the readings are in metres; relate them with --origin")
    degrees = places.pairs_of(columns, DEGREES if "lon" in columns else METRES)
    degrees = in_wgs_84(degrees, crs) if crs and crs.is_geographic else degrees
    return columns, places.degrees_to_metres(columns, degrees, place)[0]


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


def _open(path: Path, options: TableOptions, counts: Counter[str] | None) -> TableReader:
    forms = sorted((DEGREES, METRES), key=lambda form: not options.columns.keys() & set(form))
    naming = survey_naming(options.columns)
    return TableReader(
        path, one_of=forms, counts=counts, max_lines=MAX_LOADED_LINES, naming=naming, sheet=options.sheet, choose=False
    )


def _grid_metres(columns: Columns, found: Recogniser, place: Place | None) -> Floats:
    """Coordinates with no unit of their own are in the grid's."""
    stated = [found.table.known[role].unit for role in METRES]
    converted = all(unit and unit_factor(unit, "length") for unit in stated)
    if place is None or place.unit_m == 1 or not converted:
        return places.pairs_of(columns, METRES) * (place.unit_m if place else 1.0)
    factor = unit_factor(stated[0] or "", "length") or 1.0
    in_its_feet = abs(factor / place.unit_m - 1) < 1e-4  # a survey foot is 2 parts in a million longer
    return places.pairs_of(columns, METRES) * (place.unit_m / factor if in_its_feet else 1.0)


class _Rows:
    """The steps from an open table to a `Survey`."""

    columns: Columns

    def __init__(self, found: Recogniser, options: TableOptions, counts: Counter[str], as_it_comes: bool) -> None:
        self.found, self._options, self._counts, self._as_it_comes = found, options, counts, as_it_comes
        self._path = found.table.path
        self._crs = parse_crs(options.crs) if options.crs else None
        self._labels: dict[str, str] = {}
        self._wanted: dict[str, list[str]] = {}
        self._cautions: list[str] = []
        self._assumed = False  # the position sigma
        self._left_out: Counter[str] = Counter()

    def recognise(self) -> None:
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
        found.by_alias("t", first_will_do=True)
        if "value" not in found.known:
            choices = list(found.value_columns())
            if self._as_it_comes or found.table.is_text or "depth (m)" not in choices:  # else a sounder's log
                listed = found.value_choices() or "no other holds numbers"
                raise InputError(f"{self._path}: say which column to map with --value: {listed}")
            found.column("value", "depth (m)", "--value")
        for name, text in options.where:
            found.column("where", name, "--where")
            match = found.known.pop("where")
            found.known[role := f"where {match.index}"] = match
            self._wanted.setdefault(role, []).append(text)
        if "step" not in found.known and not any(text == "*" for _, text in options.where):
            self._labels = {role: found.title(role) for role in found.labels()}

    def load(self, table: TableReader) -> None:
        found = self.found
        text = ["sample", "lon side", "lat side", *self._labels, *self._wanted]
        strict = "weight" in found.known
        known = {role: match for role, match in found.known.items() if role != "t" or self._fixes_come_apart()}
        table.choose(known, ["value", *(METRES if found.has(METRES) else DEGREES)] if strict else (), text)
        found.table = table
        self.columns = load(table, text, progress(table, "reading rows"))

    def survey(self) -> Survey:
        columns, found, options = self.columns, self.found, self._options
        self._check_names()
        if found.has(DEGREES):
            places.tidy_degrees(columns, found)
        roles = self._position_roles()
        self._select()
        self._drop_unplaced(roles)
        sd_m, sigma_note = self._position_sd_m(roles)
        if self._as_it_comes:
            stray = places.strays(places.pairs_of(columns, roles), roles == DEGREES)
            sd_m = sd_m[~stray]
            self._leave_out(stray, "rows far from all the others")
        positions_m, place = self._positions_m(roles, sd_m)
        if place:
            sd_m = sd_m * place.scale_at(np.median(positions_m, axis=0))
        title = found.title("value")
        self._cautions += readings.mixture_warnings(columns, positions_m, self._labels, title)
        scale = Scale.logarithmic(columns, title) if options.log else Scale()
        self._cautions += readings.value_warnings(columns, title, scale)
        columns["value"] = scale.forward(columns["value"])
        self._check_moved(positions_m, sd_m)
        self._counts.update(self._left_out)
        taken = {
            _MEANINGS.get(role, role): found.title(role)
            for role in found.known
            if role.split()[0] not in ("label", "where")
        }
        taken |= {"position sigma": sigma_note} if sigma_note else {}
        return Survey(
            columns,
            positions_m,
            sd_m,
            place,
            title,
            scale,
            taken,
            self._cautions,
            options,
            roles == DEGREES,
            self._assumed,
        )

    def _check_not_angles(self) -> None:
        found = self.found
        units = [found.known[role].unit or found.table.units[found.known[role].index] or "" for role in METRES]
        if self._crs and self._crs.is_geographic:
            found.known |= {new: found.known.pop(old) for old, new in zip(METRES, DEGREES, strict=True)}
        elif any(unit_factor(unit, "angle") for unit in units):
            raise InputError(
                f"{self._path}: x and y are angles, so say which is which: --column lon=NAME --column lat=NAME"
            )

    def _fixes_come_apart(self) -> bool:
        """Whether positions and readings are on rows of their own, as in a log of several sensors."""
        found = self.found
        place, value = (found.known[role].index for role in ("lon" if found.has(DEGREES) else "x", "value"))
        placed = [bool(row[place]) for row in found.table.head if row[value]]
        fixes = sum(bool(row[place]) for row in found.table.head)
        goes_on = not all(row[place] for row in found.table.head[-20:])  # and is not just the wait for a first fix
        return self._as_it_comes and fixes > 1 and 2 * sum(placed) < len(placed) and goes_on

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
                    self._cautions.append(
                        f"{x} and {y} are not the places that the longitudes and latitudes give, so the degrees are"
                        f" used; --column x={x} --column y={y} takes the others"
                    )
                found.forget(*METRES)
        return DEGREES if found.has(DEGREES) else METRES

    def _select(self) -> None:
        """Leave out the rows of other sensors, and those with no reading."""
        columns, title = self.columns, self.found.title("value")
        if "t" in columns:
            roles = DEGREES if self.found.has(DEGREES) else METRES
            positions = places.pairs_of(columns, roles)
            between = places.fill_between_fixes(positions, columns["t"]) & np.isfinite(columns["value"])
            columns.update(zip(roles, positions.T, strict=True))
            if between.any():
                self._cautions.append(f"{between.sum():,} readings were placed between the fixes before and after them")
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

    def _drop_unplaced(self, roles: tuple[str, ...]) -> None:
        columns = self.columns
        positions = places.pairs_of(columns, roles)
        codes = [code for code in self._options.no_data if code]  # a coordinate may well be 0
        lost = np.any(np.isnan(positions) | np.isin(positions, codes), axis=1)
        if roles == METRES:
            for axis in positions.T:
                lost |= np.isin(axis, readings.no_data_codes(axis))
        if "fix" in columns and np.any(columns["fix"] > 0):
            lost |= columns["fix"] == 0
        self._leave_out(np.asarray(lost), "rows with no position fix")
        if roles == DEGREES:
            impossible = (np.abs(columns["lon"]) > 360) | (np.abs(columns["lat"]) > 90)
            if self._as_it_comes and impossible.mean() < 0.05:
                self._leave_out(impossible, "rows whose position is not on the Earth")
            places.check_degrees(columns, self.found)

    def _position_sd_m(self, roles: tuple[str, ...]) -> tuple[Floats, str]:
        """Each row's, and what to say of it if it is not simply a column's."""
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
                return RECEIVER_SIGMA_M * sd_m, f"{RECEIVER_SIGMA_M:g} m times {self.found.title('hdop')}"
            return sd_m, ""
        self.found.forget(*stated)
        if given_m is not None or "weight" in columns:
            return np.full((len(columns.lines), 2), given_m or 0.0), f"{given_m or 0:g} m, as given"
        if not self._as_it_comes:
            raise InputError(
                f"{self._path}: missing column sigma, the positions' standard deviation in metres;"
                " add it, name it with --column sigma=NAME, or give --position-sigma (0 is exact)"
            )
        assumed_m, self._assumed = RECEIVER_SIGMA_M if roles == DEGREES else 0.0, True
        kind = "a satellite fix's" if assumed_m else "exact"
        note = f"{assumed_m:g} m ({kind}), assumed; --position-sigma changes it"
        return np.full((len(columns.lines), 2), assumed_m), note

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
            self._cautions.append(f"{missing.sum():,} rows have no {title}, and were given the median of the others")
        else:
            self._leave_out(missing, f"rows with no number for {title}")
        not_negative(columns, role)

    def _positions_m(self, roles: tuple[str, ...], sd_m: Floats) -> tuple[Floats, Place | None]:
        columns, crs, origin = self.columns, self._crs, self._options.origin
        place = Place(crs) if crs and crs.is_projected else TangentPlane(*origin) if origin else None
        if roles == DEGREES:
            degrees = places.pairs_of(columns, roles)
            self._cautions += places.degree_warnings(degrees, self.found)
            return places.degrees_to_metres(columns, in_wgs_84(degrees, crs) if crs and not place else degrees, place)
        positions_m = _grid_metres(columns, self.found, place)
        if origin is None:
            self._cautions += places.metre_warnings(columns, self.found, sd_m, self._assumed)
        self._cautions += places.grid_warnings(self._path, positions_m, place, self._as_it_comes)
        return positions_m, place

    def _check_moved(self, positions_m: Floats, sd_m: Floats) -> None:
        """If not, every row is put at the one place, since a pattern made of the positions' errors would be false."""
        if "weight" in self.columns:
            return
        if not places.never_moved(positions_m, sd_m):
            self._cautions += places.shape_warnings(positions_m, sd_m)
        elif self._assumed and np.ptp(positions_m, axis=0).any():
            self._cautions.append(
                "the positions scatter no more than a satellite fix does; if the sensor never moved, any pattern is"
                " false, and if it did, give --position-sigma"
            )
        else:
            positions_m[:], sd_m[:] = np.median(positions_m, axis=0), 0.0
            self._cautions.append(
                "the sensor never moved by more than its position's error, so the readings are of one place and the"
                " map has no pattern"
            )

    def _leave_out(self, rows: places.Flags, cause: str, named: bool = True) -> None:
        if not rows.any():
            return
        self._left_out[cause] += int(rows.sum())
        if rows.all():
            causes = "; ".join(f"{count:,} {what}" for what, count in self._left_out.items())
            raise InputError(f"{self._path}: no row is left to map: {causes}")
        if named:
            lines = ", ".join(map(str, self.columns.lines[rows][:3])) + (", ..." if rows.sum() > 3 else "")
            log.info("%s: line %s: %s", self._path, lines, cause)
        self.columns.keep(~rows)
