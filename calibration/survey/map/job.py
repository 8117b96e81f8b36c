"""From `map`'s arguments to its result folder."""

import argparse
import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calibration.gp.model import Kriging
from calibration.survey.map.grid import grid_over, near_readings
from calibration.survey.map.validation import Validation
from calibration.survey.options import TableOptions
from calibration.survey.results import (
    Z_95,
    Probes,
    announce_reading,
    closing_entries,
    degree_columns,
    log_warnings,
    write_columns,
)
from calibration.survey.table import Survey, read_points, read_survey
from hostlink.formats.common.units import split_unit
from hostlink.formats.results.files import RASTER, field_header, write_summary
from hostlink.formats.results.geotiff import write_rasters
from hostlink.formats.results.output_kinds import SURVEY_FILES, staged_result
from hostlink.model.errors import printable
from hostlink.model.estimates import Floats, MapSummary

_FEW_PLACES = 15
_MOSTLY_SHARED = 0.5  # of the stated position variance


def run(args: argparse.Namespace) -> None:
    started_s = time.perf_counter()
    counts: Counter[str] = Counter()
    survey = read_survey(args.file, TableOptions.of(args), counts, as_it_comes=True)
    announce_reading(survey, counts)
    held_out = read_points(args.probe, survey, ["value"]) if args.probe else None
    grid = grid_over(survey.positions_m, args.spacing, survey.place.unit_m if survey.place else 1.0)
    near_readings(grid, survey.positions_m, 0.0, args.reach)  # so that a grid past the limit is refused before the fit

    with staged_result(args.out, [*SURVEY_FILES, RASTER], [args.file, args.probe]) as folder:
        model = Kriging(survey.positions_m, survey.circular_sd_m(), survey.columns["value"], shown=True)
        blocks = model.cross_validate()
        validation = Validation.of(blocks, survey.scale) if blocks else None
        widening = validation.widening if validation else 1.0
        near, reach_m = near_readings(grid, survey.positions_m, model.distance_at(0.5), args.reach)
        points_m = grid.points()[near]
        mean, sd = model.predict(points_m, not survey.sigma_assumed)
        layers = np.full((2, grid.size), np.nan)
        layers[:, near] = survey.scale.moments(mean, widening * sd)
        name = split_unit(survey.title)[0]
        means, sds = layers.reshape(2, 1, grid.ny, grid.nx)
        field = MapSummary(grid.x_m, grid.y_m, (name,), means, sds)
        probes = None
        if held_out:
            at_probes = model.predict(held_out[1], not survey.sigma_assumed)
            probes = Probes(held_out[0]["value"], at_probes[0], widening * at_probes[1], model.noise, survey.scale)

        cautions = [*survey.cautions, *_model_warnings(survey, model), *(validation.warnings() if validation else ())]
        log_warnings(cautions)
        summary = {
            "value": survey.title,
            "readings": len(survey.positions_m),
            "places": model.places,
            "method": "exact" if model.exact else "tiled",
            "spacing_m": grid.spacing_m,
            "reach_m": reach_m,
            "hyperparameters": _hyperparameters(model),
            "cross_validation": validation and validation.scores(),
            "probes": probes and probes.scores(),
            "rasters": write_rasters(folder, field, survey.place),
            **closing_entries(counts, cautions, started_s, survey),
        }
        _write_field(folder / "field.csv", survey, name, points_m, mean, widening * sd)
        write_summary(folder / "summary.json", summary)
        del model
        from calibration.survey.map.report import write_report  # loads matplotlib

        write_report(folder / "report.html", args.file, survey, field, summary, validation, probes)
    print(f"{grid.nx} x {grid.ny} cells of {grid.spacing_m:.4g} m; none is mapped over {reach_m:g} m from a reading")
    for scores in filter(None, [validation, probes]):
        print(scores)
    print(printable(f"wrote {args.out / RASTER} and {args.out / 'report.html'}"))


def _hyperparameters(model: Kriging) -> dict[str, float]:
    return {
        "sigma": model.sigma,
        "noise": model.noise,
        "half_correlation_m": model.distance_at(0.5),
        "smoothness": model.smoothness,
        "anisotropy": model.frame.ratio,
        "long_axis_deg": math.degrees(model.frame.angle_rad),
        "independent_position_share": model.position_share,
    }


def _model_warnings(survey: Survey, model: Kriging) -> Iterator[str]:
    if 1 < model.places < _FEW_PLACES:
        yield f"there are only {model.places} places, too few to learn the field's scale, so the error bars are rough"
    if survey.sd_m.any() and model.position_share < _MOSTLY_SHARED:
        outcome = (
            "if they share such an error, --position-sigma puts it in the error bars"
            if survey.sigma_assumed
            else "they are taken to share that error, which widens the error bars on slopes"
        )
        yield (
            f"neighbouring readings agree better than positions good to {np.median(survey.sd_m):.2g} m allow; {outcome}"
        )


def _write_field(path: Path, survey: Survey, name: str, points_m: Floats, mean: Floats, sd: Floats) -> None:
    """With `--log` the 95% interval is not even about the mean, so it has columns of its own."""
    header = field_header([f"{name}_2" if name in ("lon", "lat", "step") else name])
    columns = dict(zip(header, [*(np.round(points_m, 9) + 0.0).T, *survey.scale.moments(mean, sd)], strict=True))
    for end, sign in (("low", -1), ("high", 1)) if survey.scale.log else ():
        columns[f"{header[2]}_{end}"] = survey.scale.back(mean + sign * Z_95 * sd)
    write_columns(path, columns | degree_columns(points_m, survey.place))
