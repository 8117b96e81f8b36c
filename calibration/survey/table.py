"""Reading a survey's tables, with positions in metres whichever way they were given."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.survey.projection import MAX_DISTANCE_M, Projection
from hostlink.formats.tables import Columns, read_columns
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

log = logging.getLogger(__name__)

POSITION_COLUMNS = [("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat")]
SUMMARY_NAMES = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class Survey:
    """A row for each reading, or for each candidate position of one."""

    columns: Columns
    names: list[str]  # of each row's sample
    positions_m: Floats  # (rows, 2)
    sd_m: Floats  # (rows, 2)
    projection: Projection | None


def read_survey(
    path: Path, position_sigma_m: float | None, origin: Sequence[float] | None, counts: Counter[str]
) -> Survey:
    """Bad rows are skipped and counted, except among weighted candidates, where the others' odds would change."""

    def read(counts: Counter[str] | None) -> Columns:
        optional = ["step", "sample", "sigma", "sigma_x", "sigma_y", "weight"]
        return read_columns(path, ["value"], optional, one_of=POSITION_COLUMNS, text=["sample"], counts=counts)

    columns = read(counts)
    if "weight" in columns and counts:
        columns = read(None)
    names = columns.get("sample", [""] * len(columns.lines))
    if names[-1].casefold().rstrip(":") in SUMMARY_NAMES:
        raise columns.error(
            len(names) - 1, f"sample {names[-1]} looks like a summary of the others; delete or rename it"
        )
    if origin is not None and abs(origin[1]) > 90:
        raise InputError(f"--origin: {origin[1]:g} is no latitude; give the longitude first")
    positions_m, projection = _positions_m(columns, Projection(*origin) if origin else None, choose_origin=True)
    sd_m = _position_sd_m(columns, position_sigma_m)
    if "x" in columns:
        _check_not_degrees(columns, positions_m, sd_m)
    if "weight" in columns and not all(names):
        raise columns.error(list(names).index(""), "a candidate with a weight needs a sample to belong to")
    names = [name or f"line {line}" for name, line in zip(names, columns.lines, strict=True)]
    return Survey(columns, names, positions_m, sd_m, projection)


def read_points(
    path: Path, projection: Projection | None, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> tuple[Columns, Floats]:
    """A table of exact positions, in the survey's frame. No row is skipped, since results follow its order."""
    columns = read_columns(path, required, optional, one_of=POSITION_COLUMNS)
    return columns, _positions_m(columns, projection, choose_origin=False)[0]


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


def _positions_m(
    columns: Columns, projection: Projection | None, choose_origin: bool
) -> tuple[Floats, Projection | None]:
    names = next(names for names in POSITION_COLUMNS if set(names) <= columns.keys())
    pairs = np.column_stack([columns[name] for name in names])
    if names == ("x", "y"):
        return pairs, projection
    for name, limit in zip(names, (360, 90), strict=True):
        if np.abs(columns[name]).max() > limit:
            row = int(np.argmax(np.abs(columns[name]) > limit))
            raise columns.error(row, f"column {name}: {columns[name][row]:g} is not in decimal degrees")
    if projection is None and not choose_origin:
        raise InputError(f"{columns.path}: is in degrees but the readings are in metres; relate them with --origin")
    projection = projection or Projection.around(pairs)
    if projection.distances_m(pairs).max() > MAX_DISTANCE_M:
        usual = Projection(*np.median(pairs, axis=0)) if choose_origin else projection
        row = int(np.argmax(usual.distances_m(pairs)))
        raise columns.error(
            row,
            f"longitude {pairs[row, 0]:g}, latitude {pairs[row, 1]:g} is more than {MAX_DISTANCE_M / 1000:g} km from"
            f" the origin ({projection.longitude_deg:g}, {projection.latitude_deg:g}), too far to map on a plane",
        )
    return projection.to_metres(pairs), projection


def _position_sd_m(columns: Columns, position_sigma_m: float | None) -> Floats:
    stated = [name for name in ("sigma", "sigma_x", "sigma_y") if name in columns]
    if stated and position_sigma_m is not None:
        raise InputError(f"{columns.path}: has a {stated[0]} column, so --position-sigma does not apply")
    if stated == ["sigma"]:
        return np.column_stack([not_negative(columns, "sigma")] * 2)
    if stated == ["sigma_x", "sigma_y"]:
        return np.column_stack([not_negative(columns, name) for name in stated])
    if stated:
        raise InputError(f"{columns.path}: give either the column sigma, or both sigma_x and sigma_y")
    if position_sigma_m is None and "weight" not in columns:
        raise InputError(
            f"{columns.path}: missing column sigma, the positions' standard deviation in metres;"
            " add it, or give --position-sigma (0 is exact)"
        )
    return np.full((len(columns.lines), 2), position_sigma_m or 0.0)


def _check_not_degrees(columns: Columns, positions: Floats, sd_m: Floats) -> None:
    """A survey that is tiny beside its distance from zero, and within the range of degrees, is probably in degrees."""
    span, offset = np.ptp(positions, axis=0).max(), np.abs(positions).max(axis=0)
    if not (span > 0 and offset.max() <= 180 and offset.min() <= 90 and offset.max() > 50 * span):
        return
    advice = "x and y look like degrees; if they are, name the columns lon and lat"
    if sd_m.any() and np.median(sd_m[sd_m > 0]) > 2 * span:
        raise InputError(f"{columns.path}: all positions lie within {span:.3g} m, less than their sigma: {advice}")
    log.warning("%s: %s", columns.path, advice)
