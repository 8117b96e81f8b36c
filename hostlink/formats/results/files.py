"""The files of a result folder, written and read back."""

import dataclasses
import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.file_names import file_names
from hostlink.formats.common.units import unit_of
from hostlink.formats.tables import TableReader, read_columns, write_table
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats, MapSummary, PoseState, WeightedHypothesis

RESULT_VERSION = 1
RASTER = "field.tif"
MAP_NAME = "map.fsmap"  # the portable map, which `onboard.saved_map.file` reads
MAP_MAGIC = b"FSLAPSIT"  # its first bytes
RESULT_FILES = ("poses.csv", "trajectory.tum", "field.csv", "summary.json", "report.html")
MAX_GRID_SITES = 50_000_000  # of the rectangle round a field.csv's sites, times its channels
_REQUIRED_POSE_COLUMNS = ("t", "x", "y", "heading", "var_x", "cov_xy", "var_y")
_OPTIONAL_POSE_COLUMNS = ("var_heading", "state", "mapping", "reckoned_x", "reckoned_y", "run")
POSE_COLUMNS = _REQUIRED_POSE_COLUMNS + _OPTIONAL_POSE_COLUMNS


def pose_row(estimate: Estimate, run: int) -> tuple[float | str, ...]:
    """The cells under POSE_COLUMNS."""
    return (
        estimate.time_s,
        estimate.x_m,
        estimate.y_m,
        estimate.heading_rad,
        estimate.var_x_m2,
        estimate.cov_xy_m2,
        estimate.var_y_m2,
        estimate.var_heading_rad2,
        str(estimate.state),
        int(estimate.mapping),
        estimate.reckoned_x_m,
        estimate.reckoned_y_m,
        run,
    )


def tum_line(estimate: Estimate) -> str:
    """`timestamp tx ty tz qx qy qz qw`, for a pose in the plane."""
    half_turn = estimate.heading_rad / 2
    place = f"{float(estimate.time_s)!r} {float(estimate.x_m)!r} {float(estimate.y_m)!r}"
    return f"{place} 0 0 0 {math.sin(half_turn)!r} {math.cos(half_turn)!r}\n"


def read_poses(path: Path, counts: Counter[str] | None = None) -> Iterator[tuple[int, Estimate]]:
    """Each row of a poses.csv as its run's number and an Estimate."""
    with TableReader(path, _REQUIRED_POSE_COLUMNS, _OPTIONAL_POSE_COLUMNS, text=("state",), counts=counts) as table:
        for row in table:
            try:
                state = PoseState(row.get("state", PoseState.DEAD_RECKONING).lower())
            except ValueError:
                raise table.error(f"state {row['state']!r} is not one of {', '.join(PoseState)}") from None
            place = row["t"], row["x"], row["y"], row["heading"]
            variances = row["var_x"], row["cov_xy"], row["var_y"], row.get("var_heading", math.nan)
            reckoned = row.get("reckoned_x", math.nan), row.get("reckoned_y", math.nan)
            yield int(row.get("run", 1)), Estimate(*place, *variances, state, bool(row.get("mapping", 1)), *reckoned)


def grid_spacing(x_m: Floats, y_m: Floats) -> float:
    """The side of the square cells around these sites."""
    return max(float(np.ptp(sites)) / max(len(sites) - 1, 1) for sites in (x_m, y_m)) or 1.0


def grid_extent(x_m: Floats, y_m: Floats) -> tuple[float, float, float, float]:
    """The outer edges of the cells around these sites: left, right, bottom and top."""
    half = grid_spacing(x_m, y_m) / 2
    return x_m[0] - half, x_m[-1] + half, y_m[0] - half, y_m[-1] + half


def channel_units(channels: Iterable[str], stated: Mapping[str, str] | None = None) -> dict[str, str]:
    """Each channel's unit, as stated or as its name gives it. A channel with neither is left out."""
    return {name: unit for name in channels if (unit := (stated or {}).get(name) or unit_of(name))}


def field_header(channels: Iterable[str]) -> list[str]:
    """`x,y`, then `NAME,NAME_sd`. A channel whose columns would repeat a name, such as `x`, gets a number."""
    header = ["x", "y"]
    for channel in channels:
        name, copy = channel, 1
        while name in header or f"{name}_sd" in header:
            name = f"{channel}_{(copy := copy + 1)}"
        header += [name, f"{name}_sd"]
    return header


def field_rows(summary: MapSummary) -> Iterator[list[float]]:
    """A row for each site, x fastest. Sites with no data in any channel are left out, unless that is all of them."""
    empty = np.isnan(summary.mean).all() and np.isnan(summary.sd).all()
    x_m = np.round(summary.x_m, 9) + 0.0  # so that the site at 0.3 is not 0.30000000000000004, nor 0 written -0
    for row, y_m in enumerate(np.round(summary.y_m, 9) + 0.0):
        cells = np.empty((len(x_m), 2 + 2 * len(summary.channels)))
        cells[:, 0], cells[:, 1] = x_m, y_m
        if summary.channels:
            cells[:, 2::2], cells[:, 3::2] = summary.mean[:, row].T, summary.sd[:, row].T
        yield from cells[empty | ~np.isnan(cells[:, 2:]).all(axis=1)].tolist()


def write_field_csv(path: Path, summary: MapSummary) -> None:
    write_table(path, field_header(summary.channels), field_rows(summary))


def read_field_csv(path: Path, hypotheses: Mapping[str, list[WeightedHypothesis]] | None = None) -> MapSummary:
    """The map in a field.csv. Of one with a `step` column, the last step. Sites that it leaves out are NaN."""
    columns = read_columns(path, ("x", "y"), ("step",), others=True)
    if "step" in columns and "step_sd" not in columns:
        last = columns["step"] == columns["step"].max()
        columns.update({name: values[last] for name, values in columns.items()})
    channels = tuple(name for name in columns if f"{name}_sd" in columns)
    (x_m, column), (y_m, row) = _lattice(path, columns["x"], columns["y"], len(channels))

    def grids(suffix: str) -> Floats:
        values = np.full((len(channels), len(y_m), len(x_m)), np.nan)
        for index, name in enumerate(channels):
            values[index, row, column] = columns[name + suffix]
        return values

    return MapSummary(x_m, y_m, channels, grids(""), grids("_sd"), dict(hypotheses or {}))


def _lattice(path: Path, x_m: Floats, y_m: Floats, channels: int) -> list[tuple[Floats, NDArray[np.intp]]]:
    """Along each axis, the grid's coordinates and each site's index."""
    axes = [np.unique(values, return_inverse=True) for values in (x_m, y_m)]
    steps = np.concatenate([np.diff(values) for values, _ in axes])
    counts = np.rint(steps / steps.min(initial=np.inf))
    if len(steps) and np.allclose(steps / counts, steps.min(), rtol=1e-3, atol=0):
        full = len(axes[0][0]) * len(axes[1][0]) == len(x_m) and counts.max() == 1
        spacing_m = steps.sum() / counts.sum()
        column, row = (np.rint((values - values.min()) / spacing_m) for values in (x_m, y_m))
        if full:
            return axes
        if (column.max() + 2) * (row.max() + 1) * max(channels, 1) <= MAX_GRID_SITES:
            sites = np.unique(row * (column.max() + 2) + column)
            if len(sites) == len(x_m) and np.mean(np.diff(sites) == 1) > 0.5:  # scattered points have no neighbours
                pairs = (x_m, column), (y_m, row)
                return [
                    (at.min() + spacing_m * np.arange(index.max() + 1), index.astype(np.intp)) for at, index in pairs
                ]
    raise InputError(f"{path}: its points are not a full grid of square cells, nor part of one, so it is not a map")


def raster_names(channels: Sequence[str]) -> list[str]:
    """field.tif, or NAME.tif for each of several channels."""
    return [RASTER] if len(channels) == 1 else [f"{name}.tif" for name in file_names(channels)]


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    """Strict JSON with the format's version. Arrays and dataclasses become plain; NaN and infinity become null."""
    path.write_text(json.dumps(plain({"version": RESULT_VERSION, **summary}), indent=2) + "\n", encoding="utf-8")


def read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or f'not valid JSON: {error}'}") from error
    version = summary.get("version") if isinstance(summary, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: not a result's summary: it has no version")
    if version > RESULT_VERSION:
        raise InputError(f"{path}: version {version} was written by a newer fieldslap; this reads {RESULT_VERSION}")
    return summary


def plain(value: Any) -> Any:
    """The same value in the types of strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain(dataclasses.asdict(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
