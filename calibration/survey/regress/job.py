"""From `regress`'s arguments to its result folder."""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibration.gp.regression import Places
from calibration.survey import figures
from calibration.survey.options import TableOptions
from calibration.survey.regress.methods import FULLY_EXPONENTIAL, METHODS
from calibration.survey.regress.regressor import ApproximationWarning, UncertainPositionRegressor
from calibration.survey.results import (
    Positions,
    Probes,
    announce_reading,
    closing_entries,
    degree_columns,
    log_warnings,
    write_columns,
)
from calibration.survey.table import Survey, read_points, read_survey
from hostlink.formats.results.files import RASTER, write_summary
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.results.output_kinds import SURVEY_FILES, staged_result
from hostlink.model.errors import InputError, printable
from hostlink.model.estimates import Floats, MapSummary
from hostlink.report.page import Page
from onboard.maths.quadrature import grid_points

MAX_POINTS = 1_000_000
GRID_SITES = 48  # along the longer side of the report's map


def run(args: argparse.Namespace) -> None:
    started_s = time.perf_counter()
    counts: Counter[str] = Counter()
    survey = read_survey(args.table, TableOptions.of(args), counts)
    announce_reading(survey, counts)
    _check_is_for_regress(survey)
    x_m, y_m = _grid_over(survey)
    grid_m = grid_points(x_m, y_m)
    points_m = read_points(args.at, survey)[1] if args.at else grid_m
    if len(points_m) > MAX_POINTS:
        raise InputError(f"{args.at}: {len(points_m):,} points is past the limit of {MAX_POINTS:,}")
    held_out = read_points(args.probe, survey, ["value"]) if args.probe else None
    given = {name: getattr(args, name) for name in ("length", "sigma", "noise", "mean", "draws")}
    model = UncertainPositionRegressor(args.method, **given, random_state=args.seed, verbose=True)

    files = [*SURVEY_FILES, "positions.csv", *([RASTER] if survey.place else [])]
    with staged_result(args.out, files, [args.table, args.at, args.probe]) as folder:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ApproximationWarning)
            try:
                model.fit(survey.positions_m, survey.columns["value"], survey.sd_m, survey.names())
            except InputError as error:
                raise InputError(f"{args.table}: {error}") from error
            mean, sd = model.predict(points_m, return_std=True)
            probes = None
            if held_out:
                at_probes = (mean, sd) if np.array_equal(held_out[1], points_m) else model.predict(held_out[1], True)
                probes = Probes(held_out[0]["value"], at_probes[0], at_probes[1], model.noise_, survey.scale)
        cautions = [str(warning.message) for warning in caught if warning.category is ApproximationWarning]
        cautions += survey.cautions
        picture = survey.scale.moments(*((mean, sd) if points_m is grid_m else model.sketch(grid_m)))
        maps = np.reshape(picture, (2, 1, len(y_m), len(x_m)))
        if survey.place:
            write_rasters(folder, MapSummary(x_m, y_m, ("value",), maps[0], maps[1]), survey.place)
        mean, sd = survey.scale.moments(mean, sd)
        log_warnings(cautions)

        columns = {"x": points_m[:, 0], "y": points_m[:, 1], "value": mean, "value_sd": sd}
        write_columns(folder / "field.csv", columns | degree_columns(points_m, survey.place))
        positions = _positions(survey, model)
        positions.write(folder / "positions.csv", survey.place)
        summary = {
            "method": model.method_,
            "readings": len(survey.names()),
            "places": len(model.positions_),
            "hyperparameters": {name: getattr(model, f"{name}_") for name in ("length", "sigma", "noise", "mean")},
            "fitted": [name for name in ("length", "sigma", "noise", "mean") if given[name] is None],
            "effective_sample_size": model.effective_sample_size_,
            "probes": probes and probes.scores(),
            **closing_entries(counts, cautions, started_s, survey),
        }
        write_summary(folder / "summary.json", summary)
        page = _begin_report(args.table, model, summary)
        figures.add_maps(page, x_m, y_m, maps[0, 0], maps[1, 0], model.positions_, survey.title)
        figures.add_positions(page, positions)
        if probes:
            figures.add_probes(page, probes)
        figures.add_input_notes(page, counts, survey.place)
        page.write(folder / "report.html")
    if probes:
        print(probes)
    print(printable(f"{summary['places']} places by {model.method_}; wrote {args.out / 'report.html'}"))


def _check_is_for_regress(survey: Survey) -> None:
    columns = survey.columns
    if "weight" in columns:
        raise InputError(f"{columns.path}: regress needs a sigma column; candidates with a weight are for `fuse`")
    if "step" in columns and len(np.unique(columns["step"][~np.isnan(columns["step"])])) > 1:
        raise InputError(f"{columns.path}: column step: regress maps one moment; keep one step's rows, or use `fuse`")
    # Rows of one sample that cannot be at one place are most likely two samples with one name.
    first_rows: dict[str, int] = {}
    for row, name in enumerate(survey.names()):
        first = first_rows.setdefault(name, row)
        allowed_m = 10 * np.hypot(survey.sd_m[row], survey.sd_m[first])
        if np.any(np.abs(survey.positions_m[row] - survey.positions_m[first]) > allowed_m + 1e-9):
            raise columns.error(
                row,
                f"sample {name} is too far from its place on line {columns.lines[first]} for their sigma;"
                " rows that share a sample are readings at one place",
            )


def _grid_over(survey: Survey) -> tuple[Floats, Floats]:
    low, high = survey.positions_m.min(axis=0), survey.positions_m.max(axis=0)
    margin_m = max(0.05 * (high - low).max(), float(np.median(survey.sd_m))) or 1.0
    low, high = low - margin_m, high + margin_m
    spacing_m = (high - low).max() / (GRID_SITES - 1)
    x_m, y_m = (low[axis] + spacing_m * np.arange(round((high - low)[axis] / spacing_m) + 1) for axis in range(2))
    return x_m, y_m


def _positions(survey: Survey, model: UncertainPositionRegressor) -> Positions:
    measured = Places.from_readings(survey.positions_m, survey.sd_m, survey.columns["value"], model.places_)
    labels = {"sample": list(dict.fromkeys(survey.names()))}
    return Positions(labels, measured.positions, model.positions_, model.position_covariances_)


def _begin_report(table: Path, model: UncertainPositionRegressor, summary: Mapping[str, Any]) -> Page:
    page = Page("Regression under uncertain positions", str(table))
    tiles = {"Readings": f"{summary['readings']:,}", "Places": f"{summary['places']:,}", "Method": model.method_}
    if model.effective_sample_size_ is not None:
        tiles["Effective draws"] = f"{model.effective_sample_size_:.0f}"
    page.tiles(tiles)
    figures.add_warnings(page, summary["warnings"])
    page.heading("Model")
    page.text(f"A Gaussian process with a squared-exponential kernel. Method: {METHODS[model.method_]}.")
    rows = [
        ("Length along x (m)", model.length_[0], "length"),
        ("Length along y (m)", model.length_[1], "length"),
        ("Field's standard deviation", model.sigma_, "sigma"),
        ("Reading's noise", model.noise_, "noise"),
        ("Mean", model.mean_, "mean"),
    ]
    page.table(
        ("Hyperparameter", "Value", "Source"),
        [(name, value, "fitted" if key in summary["fitted"] else "given") for name, value, key in rows],
    )
    page.heading("Map")
    if model.method_ in FULLY_EXPONENTIAL:
        page.text("field.csv holds this method's values. The pictures of other points use the quicker `linearised`.")
    return page
