"""From a table of samples to `fuse`'s result folder."""

import argparse
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.progress import progress
from calibration.survey.fuse import kriged, setup
from calibration.survey.fuse.algorithm import Fused, fuse_steps
from calibration.survey.fuse.limits import DEFAULT_COMBINATIONS, MAX_FIELD_ROWS
from calibration.survey.fuse.model import Model, Step
from calibration.survey.fuse.outcome import Outcome
from calibration.survey.fuse.report import write_table_report
from calibration.survey.fuse.samples import group_steps, step_numbers
from calibration.survey.options import TableOptions
from calibration.survey.results import announce_reading, closing_entries, degree_columns, log_warnings
from calibration.survey.table import Survey, read_points, read_survey
from hostlink.formats.common.settings import read_toml
from hostlink.formats.results.files import RASTER, write_summary
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.results.output_kinds import SURVEY_FILES, result_output
from hostlink.formats.tables import TableWriter
from hostlink.model.errors import InputError, printable
from hostlink.model.estimates import Floats, MapSummary
from onboard.config import load_config
from onboard.field.model.lattice import Lattice


def run(args: argparse.Namespace) -> None:
    started_s = time.perf_counter()
    table, config = args.inputs[0], load_config(args.config)
    counts: Counter[str] = Counter()
    area, options = config.map_area, TableOptions.of(args)
    if not (options.origin or options.crs):
        options = replace(options, origin=area.origin)
    survey = read_survey(table, options, counts)
    announce_reading(survey, counts)
    counted = counts.copy()
    # The default spacing suits a robot in a room, and a table may cover a sea.
    spacing_given = any("spacing" in read_toml(path).get("area", {}) for path in args.config)
    lattice = Lattice.from_area(setup.completed_area(area, spacing_given, survey.positions_m, survey.sd_m))
    steps = group_steps(survey, lattice, counts)
    if not args.last_step and len(steps) * lattice.size > MAX_FIELD_ROWS:
        raise InputError(
            f"{table}: {len(steps):,} steps of {lattice.size:,} sites is past the limit of {MAX_FIELD_ROWS:,} rows"
            " in field.csv; give --last-step"
        )
    probes = _read_probes(args.probe, survey, lattice, steps, counts) if args.probe else None
    output = result_output(args.out, [table, args.probe, *args.config])
    output.check([*SURVEY_FILES, "positions.csv", "candidates.csv", *([RASTER] if survey.place else [])])
    order, sparse, kriging = min(args.order, len(steps)), False, None
    as_in_paper = args.method == "paper" or args.order > 1 or args.max_combinations != DEFAULT_COMBINATIONS
    results: Iterable[Fused]
    if not as_in_paper and kriged.suits(survey, config, steps):
        kriging = kriged.Kriged(survey, steps, lattice if area.x or area.y or spacing_given else None)
        model, steps, results, lattice_variance = kriging.model, kriging.steps, kriging.results(), 0.0
        lattice = model.lattice
    else:
        model = setup.build_model(config, lattice, steps)
        model, lattice_variance = (model, 0.0) if as_in_paper else setup.allow_for_lattice(model, config, steps)
        if sparse := setup.needs_sparse_map(model, steps, order, args.max_combinations):
            from calibration.survey.fuse.sparse_map import fuse_on_sparse_map  # loads numba

            results = fuse_on_sparse_map(model, steps)
        else:
            results = fuse_steps(model, steps, order, args.max_combinations)
    outcome = Outcome(model, steps, probes, survey.scale, kriging, lattice_variance)

    with output.staged() as folder:
        sites_m = np.round(lattice.points(), 9) + 0.0
        degrees = degree_columns(sites_m, survey.place)
        with TableWriter(folder / "field.csv", ["step", "x", "y", "value", "value_sd", *degrees]) as field:
            for fused in progress(results, "steps", total=len(steps)):
                outcome.add(fused)
                if not args.last_step or fused.step == steps[-1].number:
                    field.write_block(
                        [fused.step], np.column_stack([sites_m, *outcome.layers(fused), *degrees.values()])
                    )
        if survey.place:
            mean, sd = np.reshape(outcome.layers(outcome.last), (2, 1, lattice.ny, lattice.nx))
            write_rasters(folder, MapSummary(lattice.x_m, lattice.y_m, ("value",), mean, sd), survey.place)
        positions = outcome.positions()
        positions.write(folder / "positions.csv", survey.place)
        with TableWriter(folder / "candidates.csv", ("step", "sample", "x", "y", "prior", "posterior")) as candidates:
            for labels, numbers in outcome.candidates():
                candidates.write_block(labels, numbers)
        approximations = list(outcome.approximations(order, args.max_combinations, sparse))
        cautions = [*approximations, *outcome.misfits(), *survey.cautions]
        if config.area is None:
            cautions.append(f"the config has no [area], so one was chosen: {_describe_area(model)}")
        elif not (area.bounded and spacing_given):
            cautions.append(f"the [area] was completed to suit the samples: {_describe_area(model)}")
        log_warnings([*cautions, *(f"left out: {count} {what}" for what, count in (counts - counted).items())])
        scored = outcome.probes()
        summary = {
            "steps": len(steps),
            "samples": len(positions.measured_m),
            "method": "kriging" if kriging else "paper",
            "order": order,
            "exact": not (approximations or kriging),
            "sparse_map": sparse,
            "max_combinations": args.max_combinations,
            "steps_taken_one_by_one": outcome.one_by_one,
            "steps_with_order_cut": outcome.order_cut,
            "hypotheses": {"value": outcome.hypotheses()},
            "trend_coefficients": outcome.last.coefficients,
            "probes": scored and scored.scores(),
            **closing_entries(counts, cautions, started_s, survey),
        }
        write_summary(folder / "summary.json", summary)
        write_table_report(folder / "report.html", table, outcome, positions, summary, survey)
    if scored:
        print(scored)
    how = "by kriging" if kriging else f"in {len(steps):,} steps at order {order}"
    print(printable(f"{summary['samples']:,} samples {how}; wrote {args.out / 'report.html'}"))


def _read_probes(
    path: Path, survey: Survey, lattice: Lattice, steps: Sequence[Step], counts: Counter[str]
) -> dict[int, tuple[Floats, Floats]]:
    """Positions and values by step. Probes with no step are set against the last map."""
    columns, points_m = read_points(path, survey, ["value"], ["step"])
    numbers = np.array(step_numbers(columns)) if "step" in columns else np.full(len(points_m), steps[-1].number)
    usable = np.isin(numbers, [step.number for step in steps]) & [lattice.contains(*point) for point in points_m]
    if not usable.any():
        raise InputError(f"{path}: no probe is both within the area and at one of the table's steps")
    if not usable.all():
        counts["probes outside the area or the steps"] = int(np.sum(~usable))
    rows = {int(number): usable & (numbers == number) for number in np.unique(numbers[usable])}
    return {number: (points_m[chosen], columns["value"][chosen]) for number, chosen in rows.items()}


def _describe_area(model: Model) -> str:
    x_m, y_m = model.lattice.x_m, model.lattice.y_m
    return (
        f"x = [{x_m[0]:.9g}, {x_m[-1]:.9g}], y = [{y_m[0]:.9g}, {y_m[-1]:.9g}], spacing = {model.lattice.spacing_m:g}"
    )
