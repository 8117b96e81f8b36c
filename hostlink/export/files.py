"""Tables, trajectories, grids and pictures. Each writer returns false if the source has nothing for it."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hostlink.formats.file_names import file_names
from hostlink.formats.result_files import POSE_COLUMNS, grid_spacing, pose_row, tum_line, write_field_csv
from hostlink.formats.tables import write_table
from hostlink.model.estimates import Estimate, Floats, MapSummary
from hostlink.recording.saved import Saved
from hostlink.report.track import thinned_poses

# Without a projection file, QGIS may take metres for degrees.
LOCAL_PROJECTION = 'LOCAL_CS["fieldslap floor",UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]'
NO_DATA = -1.0e300  # being past float32's range, it also makes GDAL keep double precision
DRAWN_POSES = 20_000
PICTURE_DPI = 250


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


def write_grids(saved: Saved, folder: Path, projection: str = LOCAL_PROJECTION) -> bool:
    """An ESRI ASCII grid for each channel's mean and standard deviation."""
    field = saved.final_map()
    if field is None or not field.channels:
        return False
    for name, mean, sd in zip(file_names(field.channels), field.mean, field.sd, strict=True):
        for stem, values in ((f"{name}-mean", mean), (f"{name}-sd", sd)):
            _write_grid(folder / f"{stem}.asc", field, values)
            (folder / f"{stem}.prj").write_text(projection, encoding="utf-8")
    return True


def _write_grid(path: Path, field: MapSummary, values: Floats) -> None:
    spacing_m = grid_spacing(field.x_m, field.y_m)
    header = {
        "ncols": len(field.x_m),
        "nrows": len(field.y_m),
        "xllcorner": round(float(field.x_m[0]) - spacing_m / 2, 9),
        "yllcorner": round(float(field.y_m[0]) - spacing_m / 2, 9),
        "cellsize": round(spacing_m, 9),
        "NODATA_value": f"{NO_DATA:.1e}",
    }
    with path.open("w", encoding="ascii", newline="") as file:
        file.writelines(f"{key} {value}\n" for key, value in header.items())
        for row in np.where(np.isfinite(values), values, NO_DATA)[::-1]:
            file.write(" ".join(map(repr, row.tolist())) + "\n")


def write_pictures(saved: Saved, folder: Path) -> bool:
    from hostlink.report import plots, run_figures  # loads matplotlib

    poses = thinned_poses(saved.poses(), folder, DRAWN_POSES)
    field = saved.final_map()
    if len(poses):
        (folder / "track.png").write_bytes(plots.png(run_figures.track_figure(poses, field), PICTURE_DPI))
    if field is not None:
        names = dict(zip(field.channels, file_names(field.channels), strict=True))
        for channel, is_sd, figure in run_figures.map_figures(field, poses, len(field.channels)):
            (folder / f"{names[channel]}-{'sd' if is_sd else 'mean'}.png").write_bytes(plots.png(figure, PICTURE_DPI))
    return bool(len(poses) or (field and field.channels))
