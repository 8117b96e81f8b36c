"""The page that `map` writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from calibration.survey import figures
from calibration.survey.map.validation import Validation
from calibration.survey.results import Probes
from calibration.survey.table import Survey
from hostlink.model.estimates import MapSummary
from hostlink.report import plots
from hostlink.report.page import Page

DRAWN_READINGS = 1500


def write_report(
    path: Path,
    source: Path,
    survey: Survey,
    field: MapSummary,
    summary: Mapping[str, Any],
    validation: Validation | None,
    probes: Probes | None,
) -> None:
    page = Page(f"Map of {survey.title}", source.name)
    tiles = {"Readings": f"{summary['readings']:,}", "Cell": f"{summary['spacing_m']:.4g} m"}
    tiles["Median error bar"] = f"± {np.nanmedian(field.sd):.2g}"
    if scores := summary["cross_validation"]:
        tiles |= {"RMSE in a gap": f"{scores['rmse']:.3g}", "Within the 95% interval": f"{scores['within_95']:.0%}"}
    page.tiles(tiles)
    figures.add_warnings(page, summary["warnings"])
    height = float(np.clip(1.0 + 3.7 * len(field.y_m) / len(field.x_m), 2.2, 6.0))
    some = f", {DRAWN_READINGS:,} of them at most," if summary["readings"] > DRAWN_READINGS else ""
    for draw, caption in (
        (draw_mean, f"The mean. Dots are the readings{some} on the same colour scale."),
        (
            draw_sd,
            "One standard deviation of the field. Grey ground is too far from the readings to map.",
        ),
    ):
        figure, axes = plots.new_figure(size=(5.4, height))
        draw(axes, survey, field)
        page.figure(figure, caption)
    if survey.place:
        page.text(f"x and y are {survey.place}.")
    if validation:
        page.heading("How far to trust it")
        page.text(
            f"{validation}. Each block was predicted from the readings outside it, so this is the error in a gap of"
            " that"
            " size. Close to readings the map is better, as its standard deviation shows."
        )
        figures.add_errors(page, validation.probes, "reading left out")
    if probes:
        figures.add_probes(page, probes)
    _add_model(page, survey, summary)
    page.heading("What was read")
    page.table(("Taken for", "Column"), survey.taken.items())
    figures.add_input_notes(page, summary["counts"], None)
    page.write(path)


def draw_mean(axes: Axes, survey: Survey, field: MapSummary) -> None:
    low, high = float(np.nanmin(field.mean)), float(np.nanmax(field.mean))
    pad = 0.0 if high - low > 1e-6 * abs(high) else 0.01 * abs(high) or 1.0
    colours = (LogNorm if survey.scale.log and low > 0 else Normalize)(low - pad, high + pad)
    plots.draw_field(axes, field.x_m, field.y_m, field.mean[0], plots.label(survey.title), norm=colours)
    rows = np.sort(np.random.default_rng(0).permutation(len(survey.positions_m))[:DRAWN_READINGS])
    values = survey.scale.back(survey.columns["value"][rows]).clip(low - pad, high + pad)
    x_m, y_m = survey.positions_m[rows].T
    size = float(np.clip(4000 / len(rows), 4, 30))
    axes.scatter(x_m, y_m, s=size, c=values, norm=colours, edgecolors="white", linewidths=size**0.5 / 9)
    _finish(axes, "Map and readings")


def draw_sd(axes: Axes, survey: Survey, field: MapSummary) -> None:
    plots.draw_field(axes, field.x_m, field.y_m, field.sd[0], plots.label(survey.title), plots.SD_COLOURS, vmin=0)
    _finish(axes, "Error bars")


def _finish(axes: Axes, title: str) -> None:
    axes.set_facecolor(plots.NO_DATA)
    axes.set_title(title)
    plots.draw_scale(axes)


def _add_model(page: Page, survey: Survey, summary: Mapping[str, Any]) -> None:
    fitted = summary["hyperparameters"]
    page.heading("Model")
    page.text(
        f"A Gaussian process with a Matérn kernel, fitted to {'the logarithms of ' * survey.scale.log}the readings and"
        f" solved {'exactly' if summary['method'] == 'exact' else 'tile by tile, with far readings pooled'}."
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
