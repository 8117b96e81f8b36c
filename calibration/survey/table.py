"""Reading the files of a survey into one table, with positions in metres whichever way they were given."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration.survey import places, readings
from calibration.survey.columns import DEGREES, METRES, Recogniser
from calibration.survey.options import TableOptions
from calibration.survey.readings import Scale
from calibration.survey.survey_file import LeftOut, SurveyFile, filled, not_negative, open_table
from calibration.survey.times import Clock
from hostlink.formats.common.units import split_unit
from hostlink.formats.gps.earth import Place, TangentPlane, in_wgs_84, parse_crs
from hostlink.formats.tables import Columns
from hostlink.formats.tables.reader import MAX_LOADED_LINES, load
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

__all__ = ["LeftOut", "Survey", "filled", "not_negative", "read_points", "read_survey"]


@dataclass(frozen=True)
class Survey:
    """A row for each reading, or for each candidate position of one, in the order of the files and their lines.

    The column `value` is on `scale`.
    """

    columns: Columns
    positions_m: Floats  # (rows, 2)
    sd_m: Floats  # (rows, 2)
    place: Place | None
    title: str  # of the values
    unit: str | None  # of the values, if a file states it
    scale: Scale
    taken: dict[str, str]  # the title of each column that was used, by its meaning
    cautions: list[str]
    options: TableOptions
    in_degrees: bool
    sigma_assumed: bool
    paths: tuple[Path, ...]
    files: NDArray[np.int64]  # each row's index into `paths`
    clocks: tuple[Clock | None, ...]  # how each file's times are counted; None if it has none
    left_out: LeftOut

    @property
    def rows(self) -> NDArray[np.int64]:
        """Each row's line in its file, from 1."""
        return self.columns.lines

    @property
    def times_s(self) -> Floats | None:
        """Each row's time, or NaN. None if no file has times."""
        return self.columns.get("t")

    @property
    def survey_lines(self) -> NDArray[Any] | None:
        """The name of each row's survey line, such as "Line 10" or "Tie 2", or "". None if no file names them."""
        return self.columns.get("line")

    def circular_sd_m(self) -> Floats:
        return np.sqrt(np.mean(self.sd_m**2, axis=1))

    def names(self) -> list[str]:
        """The name of each row's sample."""
        names = self.columns.get("sample", [""] * len(self.columns.lines))
        return [name or f"line {line}" for name, line in zip(names, self.columns.lines, strict=True)]

    def without(self, rows: places.Flags, reason: str) -> "Survey":
        """A copy in which these rows have moved to `left_out`."""
        times_s = np.full(len(rows), np.nan) if self.times_s is None else self.times_s
        values, reasons = self.scale.back(self.columns["value"]), np.full(len(rows), reason, object)
        moved = LeftOut._make(
            each[rows] for each in (self.files, self.rows, self.positions_m, times_s, values, reasons)
        )
        columns = Columns(self.columns, self.columns.path, self.rows)
        columns.keep(~rows)
        return replace(
            self,
            columns=columns,
            positions_m=self.positions_m[~rows],
            sd_m=self.sd_m[~rows],
            files=self.files[~rows],
            left_out=LeftOut.joined([self.left_out, moved]),
        )


def read_survey(
    paths: Path | Sequence[Path], options: TableOptions, counts: Counter[str], as_it_comes: bool = False
) -> Survey:
    """Read one file, or several of one site. Values are in the first file's unit.

    `as_it_comes` is for `map`: a sigma is assumed if need be, stray fixes are left out, and rows have no name or step.
    """
    paths = (paths,) if isinstance(paths, Path) else tuple(paths)
    files = _read_files(paths, options, counts, as_it_comes)
    first, place = files[0], _place_of(files, options)
    title, unit = first.found.title("value"), next(filter(None, (each.found.value_unit() for each in files)), None)
    factors = [readings.to_unit(each.columns.path, each.found.value_unit(), unit) for each in files]
    for each, factor in zip(files, factors, strict=True):
        each.columns["value"] = each.columns["value"] * factor
    positions_m = np.ascontiguousarray(np.concatenate([each.positions_m(place) for each in files]))
    sd_m = np.concatenate([each.sd_m for each in files])
    if place:
        sd_m = sd_m * place.scale_at(np.median(positions_m, axis=0))

    scale = Scale.logarithmic([each.columns for each in files], title) if options.log else Scale()
    cautions = list(_cautions(files, title, scale))
    columns = _joined([each.columns for each in files])
    columns["value"] = scale.forward(columns["value"])
    sigma_assumed = any(each.sigma_assumed for each in files)
    if "weight" not in columns:
        cautions += places.check_moved(positions_m, sd_m, sigma_assumed)
    return Survey(
        columns,
        positions_m,
        sd_m,
        place,
        title,
        unit,
        scale,
        _taken(files),
        cautions,
        options,
        first.in_degrees,
        sigma_assumed,
        paths,
        np.repeat(np.arange(len(files)), [len(each.sd_m) for each in files]),
        tuple(each.clock for each in files),
        LeftOut.joined([each.left_out(number, place, factors[number]) for number, each in enumerate(files)]),
    )


def read_points(
    path: Path, survey: Survey | None, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> tuple[Columns, Floats]:
    """A table of exact positions, in the survey's frame. No row is skipped, since results follow its order."""
    options = survey.options if survey else TableOptions()
    named = {role: text for role, text in options.columns.items() if not split_unit(text)[0].isdigit()}
    with open_table(path, TableOptions({"value": survey.title} | named if survey else {}), None) as table:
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
        return columns, places.pairs_of(columns, METRES) * places.grid_unit_m(found, place)
    if place is None:
        raise InputError(f"{path}: is in degrees but the readings are in metres; relate them with --origin")
    degrees = places.pairs_of(columns, DEGREES if "lon" in columns else METRES)
    degrees = in_wgs_84(degrees, crs) if crs and crs.is_geographic else degrees
    return columns, places.degrees_to_metres(columns, degrees, place)[0]


def _read_files(
    paths: Sequence[Path], options: TableOptions, counts: Counter[str], as_it_comes: bool
) -> list[SurveyFile]:
    files: list[SurveyFile] = []
    for number, path in enumerate(paths):
        if path.resolve() in [earlier.resolve() for earlier in paths[:number]]:
            raise InputError(f"{path}: given twice, which would count each of its readings twice")
        files.append(SurveyFile(path, options, counts, as_it_comes))
        if sum(len(each.sd_m) for each in files) > MAX_LOADED_LINES:
            raise InputError(f"{path}: with this file there are more than the limit of {MAX_LOADED_LINES:,} readings")
    return files


def _place_of(files: Sequence[SurveyFile], options: TableOptions) -> Place | None:
    """The frame that the user gave, or else a tangent plane in the middle of all the files' degrees."""
    if options.crs and (crs := parse_crs(options.crs)).is_projected:
        return Place(crs)
    if options.origin:
        return TangentPlane(*options.origin)
    in_degrees = [each for each in files if each.in_degrees]
    if in_degrees and (other := next((each for each in files if not each.in_degrees), None)):
        raise InputError(
            f"{in_degrees[0].columns.path} is in degrees and {other.columns.path} in x and y; relate them with --crs"
            " or --origin"
        )
    return TangentPlane.around(np.concatenate([each.degrees() for each in files])) if in_degrees else None


def _cautions(files: Sequence[SurveyFile], title: str, scale: Scale) -> Iterator[str]:
    for each in files:
        prefix = f"{each.columns.path.name}: " if len(files) > 1 else ""
        for caution in (*each.cautions, *readings.value_warnings(each.columns, title, scale)):
            yield prefix + caution


def _taken(files: Sequence[SurveyFile]) -> dict[str, str]:
    titles: dict[str, dict[str, None]] = {}
    for each in files:
        for meaning, title in each.taken().items():
            titles.setdefault(meaning, {})[title] = None
    return {meaning: "; ".join(each) for meaning, each in titles.items()}


def _joined(tables: Sequence[Columns]) -> Columns:
    """The tables end to end, with NaN or "" where one lacks a column."""
    blanks = {name: "" if cells.dtype == object else np.nan for table in tables for name, cells in table.items()}
    columns = {
        name: np.concatenate(
            [table.get(name, np.full(len(table.lines), blank, object if blank == "" else float)) for table in tables]
        )
        for name, blank in blanks.items()
    }
    return Columns(columns, tables[0].path, np.concatenate([table.lines for table in tables]))
