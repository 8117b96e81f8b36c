"""From `map`'s arguments to its result folder."""

import argparse
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibration.survey.map import readings_table, report, wording
from calibration.survey.map.preparation import Preparation
from calibration.survey.map.result import MapResult
from calibration.survey.options import TableOptions
from calibration.survey.results import (
    Z_95,
    announce_reading,
    closing_entries,
    degree_columns,
    log_warnings,
    write_columns,
)
from calibration.survey.table import read_points, read_survey
from hostlink.formats.results.files import RASTER, field_header, write_summary
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.results.output_kinds import SURVEY_FILES, staged_result
from hostlink.model.errors import InputError, printable
from hostlink.model.estimates import MapSummary

CONTOURS = "contours.geojson"


def run(args: argparse.Namespace) -> None:
    started_s = time.perf_counter()
    _check_flags(args)
    counts: Counter[str] = Counter()
    survey, boundary = read_survey(args.files, TableOptions.of(args), counts, as_it_comes=True), None
    announce_reading(survey, counts)
    held_out = read_points(args.probe, survey, ["value"]) if args.probe else None
    if args.boundary:
        from calibration.survey.map.boundary import Boundary  # loads shapely

        boundary = Boundary.read(args.boundary, survey)
    prepared = Preparation(survey, args, boundary, counts)
    del survey  # a large one would be held twice

    names = [*SURVEY_FILES, RASTER, CONTOURS, report.PICTURE, readings_table.NAME]
    with staged_result(args.out, names, [*args.files, args.probe, args.boundary, args.level]) as folder:
        result = MapResult(prepared, boundary, args)
        probes = result.probes(held_out[1], held_out[0]["value"]) if held_out else None
        cautions = list(result.warnings())
        log_warnings(cautions)
        summary = result.summary() | {"probes": probes and probes.scores(), "rasters": _write_raster(folder, result)}
        summary |= closing_entries(counts, cautions, started_s, result.survey)
        _write_field(folder / "field.csv", result)
        result.readings.write(folder / readings_table.NAME, result.surface)
        result.contours.write(folder / CONTOURS, result.survey.place, result.name, result.survey.unit)
        write_summary(folder / "summary.json", summary)
        report.write_report(folder, result, summary, probes)
    grid = result.surface.grid
    lines = [*_changes(summary), *map(str, filter(None, [result.validation, probes])), *wording.crossings(summary)]
    lines += [f"{grid.nx} x {grid.ny} cells of {grid.spacing_m:.4g} m; with 95% intervals:"]
    lines += [f"  {line}" for line in wording.total_lines(summary)]
    lines += [f"wrote {args.out / RASTER}, {args.out / report.PICTURE} and {args.out / 'report.html'}"]
    print("\n".join(map(printable, lines)))


def _check_flags(args: argparse.Namespace) -> None:
    if args.shore is not None and not args.boundary:
        raise InputError("--shore is the value on a boundary, so it needs --boundary FILE")
    if args.range and args.range[0] >= args.range[1]:
        raise InputError(f"--range {args.range[0]:g} {args.range[1]:g}: give the lower value first")


def _changes(summary: Mapping[str, Any]) -> Iterator[str]:
    if spikes := summary["counts"].get("spikes"):
        yield f"left out, spikes: {spikes:,}; {readings_table.NAME} names each"
    corrected = [f"corrected, {phrase}" for phrase in wording.corrections(summary)]
    yield from corrected or [f"nothing was corrected: {wording.why_uncorrected(summary)}"]


def _write_raster(folder: Path, result: MapResult) -> list[str]:
    surface, grid = result.surface, result.surface.grid
    mean, sd = surface.layer(surface.values)[None], surface.layer(surface.value_sd)[None]
    return write_rasters(folder, MapSummary(grid.x_m, grid.y_m, (result.name,), mean, sd), result.survey.place)


def _write_field(path: Path, result: MapResult) -> None:
    """With `--log` the 95% interval is not even about the mean, so it has columns of its own."""
    surface, scale, name = result.surface, result.survey.scale, result.name
    header = field_header([f"{name}_2" if name in ("lon", "lat", "step") else name])
    cells = [*(np.round(surface.points_m, 9) + 0.0).T, surface.values, surface.value_sd]
    columns = dict(zip(header, cells, strict=True))
    for end, sign in (("low", -1), ("high", 1)) if scale.log else ():
        columns[f"{header[2]}_{end}"] = scale.back(surface.mean + sign * Z_95 * surface.sd)
    write_columns(path, columns | degree_columns(surface.points_m, result.survey.place))
