"""The picture and the page that `map` writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibration.survey import figures
from calibration.survey.map import wording
from calibration.survey.map.picture import Picture
from calibration.survey.map.readings_table import CONTRADICTED, NAME, SPIKE, Readings, row_name
from calibration.survey.map.result import MapResult
from calibration.survey.map.surface import Surface
from calibration.survey.results import Probes
from hostlink.model.errors import shortened
from hostlink.report.page import Page

_MOST_LISTED = 200
PICTURE = "map.png"
_PRINT_SCALE = 1.5  # about 150 dots an inch across A4 on its side


def write_report(folder: Path, result: MapResult, summary: Mapping[str, Any], probes: Probes | None) -> None:
    surface, contours, readings, validation = result.surface, result.contours, result.readings, result.validation
    survey, corrected = readings.survey, [_capital(phrase) for phrase in wording.corrections(summary)]
    sources = ", ".join(path.name for path in survey.paths)
    notes = [
        f"{summary['readings']:,} readings from {shortened(sources, 100)}",
        f"Cells of {summary['spacing_m']:.4g} m; contours every {contours.step:.6g}{wording.unit_of(summary)}",
        "Colours span 2% to 98% of the map",
        *["Degrees are WGS 84"] * bool(survey.place),
        "",
        "With 95% intervals:",
        *wording.total_lines(summary),
        *["", "Corrected, with standard deviations:"] * bool(corrected),
        *corrected,
    ]
    picture = Picture(
        surface, contours, readings, result.boundary.rings_m() if result.boundary else [], notes
    ).drawing()
    (folder / PICTURE).write_bytes(picture.png(_PRINT_SCALE))

    page, totals = Page(f"Map of {survey.title}", sources), wording.totals(summary)
    page.tiles({name: value for name, (value, _) in totals.items()})
    page.text(f"95% intervals: {'; '.join(f'{name.lower()} {ends}' for name, (_, ends) in totals.items() if ends)}.")
    page.text(f"Corrected, with standard deviations. {'. '.join(corrected)}." if corrected else _uncorrected(summary))
    figures.add_warnings(page, summary["warnings"])
    page.drawing(
        picture,
        "The standard deviation is the field's, without a reading's noise. Grey ground is not mapped.",
    )
    if validation:
        page.heading("How far to trust it")
        page.text(
            f"{validation}. Each was predicted from the other readings, so this is the error in such a gap. Close to"
            " readings the map is better, as its standard deviation shows."
        )
        for phrase in wording.crossings(summary):
            page.text(f"{_capital(phrase)}.")
        figures.add_errors(page, validation.probes, "reading left out")
    if probes:
        figures.add_probes(page, probes)
    _add_doubtful_readings(page, readings, surface)
    _add_model(page, summary)
    page.heading("What was read")
    page.table(("Taken for", "Column"), survey.taken.items())
    figures.add_input_notes(page, summary["counts"], survey.place)
    page.write(folder / "report.html")


def _capital(phrase: str) -> str:
    return phrase[0].upper() + phrase[1:]


def _uncorrected(summary: Mapping[str, Any]) -> str:
    return f"Nothing was corrected: {wording.why_uncorrected(summary)}."


def _add_doubtful_readings(page: Page, readings: Readings, surface: Surface) -> None:
    survey, left, back = readings.survey, readings.survey.left_out, readings.survey.scale.back
    spikes, kept = np.flatnonzero(left.reasons == SPIKE), np.flatnonzero(readings.contradicted)
    at_spikes = surface.interpolated(surface.values, left.positions_m[spikes])
    rows = [
        (row_name(survey, left.files[row], left.rows[row]), left.values[row], mapped, f"left out as {SPIKE}")
        for row, mapped in zip(spikes[:_MOST_LISTED], at_spikes, strict=False)
    ]
    for row in kept[:_MOST_LISTED]:
        name = row_name(survey, survey.files[row], survey.rows[row])
        rows.append((name, back(readings.values[row]), back(readings.mapped[row]), f"kept, but {CONTRADICTED}"))
    if rows:
        page.heading("Readings to look at")
        page.text(f"A hazard that only one or two readings saw would be among these. {NAME} has them all, with places.")
        page.table(("Where", "Reading", "Map", "What was done"), rows, f"{len(rows)} readings" * (len(rows) > 15))


def _add_model(page: Page, summary: Mapping[str, Any]) -> None:
    fitted = summary["hyperparameters"]
    page.heading("Model")
    page.text(
        f"A Gaussian process with a Matérn kernel, fitted to {'the logarithms of ' * summary['log']}the readings and"
        f" solved {'exactly' if summary['method'] == 'exact' else 'tile by tile, with far readings pooled'}."
        + " Some ground is rougher than the rest, so the variance differs from place to place."
        * fitted["rough_ground"]
    )
    rows = [
        ("Field's standard deviation", fitted["sigma"]),
        ("Reading's noise", fitted["noise"]),
        ("Distance at which the correlation is a half (m)", fitted["half_correlation_m"]),
        ("Smoothness", fitted["smoothness"]),
    ]
    if fitted["anisotropy"] > 1:
        rows += [
            ("Long axis over short", fitted["anisotropy"]),
            ("Long axis from x (degrees)", fitted["long_axis_deg"]),
        ]
    page.table(("Hyperparameter", "Value"), rows)
