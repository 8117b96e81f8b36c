"""Result folders and map files as outputs, and how to recognise one that is on no list."""

import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from hostlink.formats.results.files import MAP_MAGIC, MAP_NAME, RASTER, read_summary
from hostlink.formats.results.outputs import Output
from hostlink.model.errors import InputError

SURVEY_FILES = ("field.csv", "summary.json", "report.html")
PAGE_START = rb'(?s)<!doctype html>.*<p class="brand">fieldslap</p>'

_START_BYTES = 1 << 16
_WRITING_S = 120.0  # the files of one result are written, or copied, within this time of each other
_RASTER_START = rb"(?s)II[*+]\0.*fieldslap\0"
_STARTS = {
    "report.html": PAGE_START,
    "poses.csv": rb"t,x,y,heading,var_x,cov_xy,var_y,var_heading,state,mapping,reckoned_x,reckoned_y,run\n",
    "trajectory.tum": rb"(\S+ \S+ \S+ 0 0 0 \S+ \S+\n|\Z)",
    "field.csv": rb"(step,)?x,y(,.*_sd.*)?\n",
    "positions.csv": rb".*,x,y,var_x,cov_xy,var_y,measured_x,measured_y(,lon,lat)?\n",
    "candidates.csv": rb"step,sample,x,y,prior,posterior\n",
    "readings.csv": rb"(file,)?row,.*,value,corrected,residual,left_out,note\n",
    "contours.geojson": rb'\{"type":"FeatureCollection","features":\[(\]|\{"type":"Feature","properties":\{"level":)',
    "map.png": rb"\x89PNG",
    MAP_NAME: re.escape(MAP_MAGIC),
}


def result_output(folder: Path, inputs: Iterable[Path | None] = ()) -> Output:
    """A result folder. Any command's result may replace any other's."""
    paths = [path for path in inputs if path is not None]
    if (folder / "recording").is_dir() and any(path.exists() and path.samefile(folder) for path in paths):
        raise InputError(f"{folder}: is an input, and the output would replace its results; name a new file or folder")
    return Output(folder, "result", paths, partial(unlisted_result, folder))


def staged_result(
    folder: Path, names: Iterable[str], inputs: Iterable[Path | None] = ()
) -> AbstractContextManager[Path]:
    return result_output(folder, inputs).staged(names)


def map_output(path: Path, is_superseded: Callable[[], bool] = lambda: True, began_on_it: bool = False) -> Output:
    """A map file by itself. It also replaces a map of which it has all, but another result's only if it began on it."""

    def recognise() -> list[str]:
        is_free = starts_with(path, _STARTS[MAP_NAME]) and (began_on_it or not output.is_listed_by_another(path.name))
        return [path.name] if is_free and is_superseded() else []

    output = Output(path.parent, path.name, (), recognise, overrides_list=True)
    return output


def unlisted_result(folder: Path) -> list[str]:
    """The files that the folder's summary implies, if each begins as fieldslap's does and is no newer than the rest."""
    try:
        summary = read_summary(folder / "summary.json")
    except InputError:
        return []
    names = ["report.html"]
    if {"title", "poses", "states", "hypotheses"} <= summary.keys():  # from replay, refine, capture or demo
        names += ["field.csv"] + [MAP_NAME] * (summary.get("estimator") in ("slap", "refine"))
        lines = {"poses.csv": 1, "trajectory.tum": 0}  # before the first pose
        names += [name for name, header in lines.items() if _count_lines(folder / name) - header == summary["poses"]]
    elif {"counts", "timings", "probes"} <= summary.keys():  # from map, fuse or regress
        names += ["field.csv"] + ["positions.csv"] * ("spacing_m" not in summary)
        names += ["readings.csv", "contours.geojson", "map.png"] * ("totals" in summary)
        names += ["candidates.csv"] * ("steps" in summary) + [RASTER] * bool({"origin", "crs"} & summary.keys())
    elif not {"quick", "studies"} <= summary.keys():  # from reproduce
        return []
    if isinstance(rasters := summary.get("rasters"), list):
        names += [name for name in rasters if isinstance(name, str) and name.endswith(".tif")]
    ours = [name for name in names if starts_with(folder / name, _STARTS.get(name, _RASTER_START))]
    return ["summary.json", *(name for name in ours if written_with(folder / name, folder / "summary.json"))]


def starts_with(path: Path, pattern: bytes) -> bool:
    """Whether this is a file whose first bytes match the regular expression."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(pattern, file.read(_START_BYTES)) is not None


def written_with(path: Path, other: Path) -> bool:
    """False if `path` was changed well after `other` was written."""
    return path.stat().st_mtime <= other.stat().st_mtime + _WRITING_S


def _count_lines(path: Path) -> int:
    if not path.is_file():
        return -1
    with path.open("rb") as file:
        return sum(1 for _ in file)
