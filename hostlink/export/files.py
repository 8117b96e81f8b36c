"""Tables, trajectories, grids and pictures. Each writer returns false if the source has nothing for it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from scipy.ndimage import map_coordinates

from hostlink.formats.common.file_names import file_names
from hostlink.formats.gps.earth import Place
from hostlink.formats.results.files import POSE_COLUMNS, grid_spacing, pose_row, tum_line, write_field_csv
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.tables import write_table
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats, MapSummary
from hostlink.recording.saved import Saved
from hostlink.report import run_figures
from hostlink.report.track import thinned_poses

# Without a projection file, QGIS may take metres for degrees.
LOCAL_PROJECTION = 'LOCAL_CS["fieldslap floor",UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]'
NO_DATA = -1.0e300  # being past float32's range, it also makes GDAL keep double precision
DRAWN_POSES = 20_000
PICTURE_SCALE = 2.75


def _poses(saved: Saved) -> Iterator[tuple[int, Estimate]] | None:
    poses = saved.poses()
    first = next(poses, None)
    return None if first is None else itertools.chain([first], poses)


def write_csv(saved: Saved, folder: Path) -> bool:
    if poses := _poses(saved):
        rows = (pose_row(estimate, run) for run, estimate in poses)
        write_table(folder / "poses.csv", POSE_COLUMNS, rows)
    if field := saved.final_map():
        write_field_csv(folder / "field.csv", field)
    return bool(poses or field)


def write_tum(saved: Saved, folder: Path) -> bool:
    if poses := _poses(saved):
        with (folder / "trajectory.tum").open("w", encoding="ascii", newline="") as file:
            file.writelines(tum_line(estimate) for _, estimate in poses)
    return bool(poses)


def write_geotiffs(saved: Saved, folder: Path) -> bool:
    field = saved.final_map()
    place = saved.place() if field and field.channels else None
    return bool(field and place and write_rasters(folder, field, place, saved.units(field.channels)))


def write_grids(saved: Saved, folder: Path, projection: str | None = None) -> bool:
    """An ESRI ASCII grid for each channel's mean and standard deviation.

    If the map's place is known, it is carried over into `projection`. Otherwise it is taken to be in it already.
    """
    field = saved.final_map()
    if field is None or not field.channels:
        return False
    if place := saved.place():
        projection = projection or place.crs.to_wkt("WKT1_GDAL") or place.crs.to_wkt()
        field = _reprojected(field, place, projection)
    for name, mean, sd in zip(file_names(field.channels), field.mean, field.sd, strict=True):
        for stem, values in ((f"{name}-mean", mean), (f"{name}-sd", sd)):
            _write_grid(folder / f"{stem}.asc", field, values)
            (folder / f"{stem}.prj").write_text(projection or LOCAL_PROJECTION, encoding="utf-8")
    return True


def _reprojected(field: MapSummary, place: Place, projection: str) -> MapSummary:
    """On a grid of about the same spacing, in the other system's own units."""
    spacing_m = grid_spacing(field.x_m, field.y_m)
    x_m, y_m = np.meshgrid(*(np.linspace(axis[0], axis[-1], 21) for axis in (field.x_m, field.y_m)))
    try:
        target = CRS(projection)
        if target.is_engineering:  # local metres, as the map is
            return field
        transformer = Transformer.from_crs(place.crs, target, always_xy=True)
        x, y = transformer.transform(x_m / place.unit_m, y_m / place.unit_m, errcheck=True)
    except ProjError as error:
        raise InputError(f"--prj: the map cannot be put in that coordinate system: {str(error)[:200]}") from None
    if np.abs([x * place.unit_m - x_m, y * place.unit_m - y_m]).max() < 1e-3 * spacing_m:
        return replace(field, x_m=field.x_m / place.unit_m, y_m=field.y_m / place.unit_m)
    if target.is_geographic:
        x = x[0, 0] + (x - x[0, 0] + 180) % 360 - 180  # in one piece across the 180th meridian
    spacing = spacing_m * np.hypot(np.ptp(x), np.ptp(y)) / np.hypot(np.ptp(x_m), np.ptp(y_m)) / math.sqrt(2)
    x, y = (values.min() + spacing * np.arange(math.ceil(np.ptp(values) / spacing) + 1) for values in (x, y))
    columns, rows = np.meshgrid(x, y)
    back = np.array(transformer.transform(columns, rows, direction="INVERSE")) * place.unit_m
    cells = [(back[1] - field.y_m[0]) / spacing_m, (back[0] - field.x_m[0]) / spacing_m]
    mean, sd = (
        np.array([map_coordinates(layer, cells, order=1, cval=np.nan) for layer in layers])
        for layers in (field.mean, field.sd)
    )
    return replace(field, x_m=x, y_m=y, mean=mean, sd=sd)


def _write_grid(path: Path, field: MapSummary, values: Floats) -> None:
    spacing_m = grid_spacing(field.x_m, field.y_m)
    header = {
        "ncols": len(field.x_m),
        "nrows": len(field.y_m),
        "xllcorner": round(float(field.x_m[0]) - spacing_m / 2, 12),
        "yllcorner": round(float(field.y_m[0]) - spacing_m / 2, 12),
        "cellsize": float(f"{spacing_m:.10g}"),
        "NODATA_value": f"{NO_DATA:.1e}",
    }
    with path.open("w", encoding="ascii", newline="") as file:
        file.writelines(f"{key} {value}\n" for key, value in header.items())
        for row in np.where(np.isfinite(values), values, NO_DATA)[::-1]:
            file.write(" ".join(map(repr, row.tolist())) + "\n")


def write_pictures(saved: Saved, folder: Path) -> bool:
    poses = thinned_poses(saved.poses(), folder, DRAWN_POSES)
    field = saved.final_map()
    if len(poses):
        (folder / "track.png").write_bytes(run_figures.track_chart(poses, field).drawing().png(PICTURE_SCALE))
    if field is not None:
        names = dict(zip(field.channels, file_names(field.channels), strict=True))
        for channel, is_sd, chart in run_figures.map_charts(field, poses, saved.units(field.channels)):
            path = folder / f"{names[channel]}-{'sd' if is_sd else 'mean'}.png"
            path.write_bytes(chart.drawing().png(PICTURE_SCALE))
    return bool(len(poses) or (field and field.channels))
