"""The parts of a report that `map`, `fuse` and `regress` share."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from calibration.survey.results import Z_95, Positions, Probes
from hostlink.formats.gps.earth import Place
from hostlink.formats.results.files import grid_extent
from hostlink.model.errors import shortened
from hostlink.model.estimates import Floats, ellipse_outlines
from hostlink.report.chart import Axis, Chart, ColourBar
from hostlink.report.colours import BLUE, GREY, INK, ORANGE, WHITE, colour_range
from hostlink.report.page import Page

MOST_DRAWN = 400


def add_warnings(page: Page, cautions: Iterable[str]) -> None:
    for caution in cautions:
        page.warning(f"{caution[0].upper()}{caution[1:]}.")


def add_maps(page: Page, x_m: Floats, y_m: Floats, mean: Floats, sd: Floats, samples_m: Floats, name: str) -> None:
    """A (y, x) map and its standard deviation, with the samples' places on the second."""
    extent, name = grid_extent(x_m, y_m), shortened(name, 32)
    chart = Chart.of_floor(extent, title=f"Map of {name}")
    chart.field(mean, extent, ColourBar("mean", *colour_range(mean), name))
    page.chart(chart, "The posterior mean." + (" Grey ground is not mapped." if np.isnan(mean).any() else ""))
    chart, shown = Chart.of_floor(extent, title="Standard deviation"), samples_m[:: len(samples_m) // 3000 + 1]
    chart.field(sd, extent, ColourBar("sd", *colour_range(sd, from_zero=True), name))
    chart.dots(shown[:, 0], shown[:, 1], WHITE, 3 if len(shown) < 500 else 1.5)
    page.chart(chart, "Of the field itself, without a reading's noise. Dots are the samples.")


def add_positions(page: Page, positions: Positions, rows: NDArray[np.bool_] | slice = slice(None)) -> None:
    spread = positions.covariances_m2[rows]
    measured_m, corrected_m = positions.measured_m[rows], positions.corrected_m[rows]
    uncertain = np.flatnonzero(spread.any(axis=(1, 2)) | (measured_m != corrected_m).any(axis=1))
    if not len(uncertain):
        return
    exact = np.setdiff1d(np.arange(len(spread)), uncertain)[: 5 * MOST_DRAWN]
    shown = uncertain[:: len(uncertain) // MOST_DRAWN + 1]
    chart = Chart.of_floor(title="Positions")
    if len(exact):
        chart.dots(measured_m[exact, 0], measured_m[exact, 1], GREY, 3.5, "exact")
    chart.line(*_apart(ellipse_outlines(corrected_m[shown], spread[shown])), BLUE, 0.7, opacity=0.3)
    chart.line(*_apart(np.stack([measured_m, corrected_m], axis=1)[shown]), ORANGE, 1)
    chart.dots(measured_m[shown, 0], measured_m[shown, 1], ORANGE, 3.5, "as given")
    chart.dots(corrected_m[shown, 0], corrected_m[shown, 1], BLUE, 3.5, "corrected")
    some = f" {len(shown)} of the {len(uncertain):,} uncertain ones are drawn." if len(shown) < len(uncertain) else ""
    page.chart(chart, f"Where the readings put each sample, with its 95% ellipse.{some}")


def _apart(lines: Floats) -> tuple[Floats, Floats]:
    """The x and y of (lines, points, 2), with a break after each line."""
    x, y = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    return x, y


def add_probes(page: Page, probes: Probes, heading: str = "Against the probes") -> None:
    page.heading(heading)
    page.text(f"{probes}.")
    add_errors(page, probes, "probe")


def add_errors(page: Page, probes: Probes, what: str) -> None:
    values, mean = probes.scale.back(probes.values), probes.scale.back(probes.mean)
    log = probes.scale.log and not probes.scale.offset
    chart, ends = (
        Chart(Axis(what, log=log), Axis("map", log=log), 260, f"Map against {what}"),
        (min(values), max(values)),
    )
    chart.line(ends, ends, GREY)
    chart.dots(values[:5000], mean[:5000], BLUE, 2.5)
    page.chart(chart, "A perfect map of noise-free readings would lie on the line.")
    density, edges = np.histogram(probes.standardised_errors().clip(-5, 5), np.linspace(-5, 5, 41), density=True)
    chart = Chart(Axis("error in standard deviations"), Axis("density"), 260, "Are the error bars honest?")
    chart.line(*_apart(np.array([[(edge, 0), (edge, 0.4)] for edge in (-Z_95, Z_95)])), GREY, 1)
    chart.line(np.repeat(edges, 2), np.pad(np.repeat(density, 2), 1), BLUE)
    smooth = np.linspace(-5, 5, 201)
    chart.line(smooth, np.exp(-0.5 * smooth**2) / np.sqrt(2 * np.pi), INK)
    page.chart(chart, "Honest error bars give the curve, with 95% between the grey lines.")


def add_input_notes(page: Page, counts: Mapping[str, int], place: Place | None) -> None:
    if counts:
        page.heading("Left out or adjusted")
        page.table(("What", "Count"), sorted(counts.items()))
    if place:
        page.text(f"x and y are {place}.")
