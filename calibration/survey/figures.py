"""The parts of a report that `map`, `fuse` and `regress` share."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from calibration.survey.results import Z_95, Positions, Probes
from hostlink.formats.gps.earth import Place
from hostlink.model.estimates import Floats
from hostlink.report import plots
from hostlink.report.page import Page

MOST_DRAWN = 400


def add_warnings(page: Page, cautions: Iterable[str]) -> None:
    for caution in cautions:
        page.warning(f"{caution[0].upper()}{caution[1:]}.")


def add_maps(page: Page, x_m: Floats, y_m: Floats, mean: Floats, sd: Floats, samples_m: Floats, name: str) -> None:
    """A (y, x) map and its standard deviation, with the samples' places on the second."""
    figure, axes = plots.new_figure()
    plots.draw_field(axes, x_m, y_m, mean, plots.label(name))
    axes.set_title(f"Map of {plots.label(name)}")
    page.figure(figure, "The posterior mean." + (" Grey ground is not mapped." if np.isnan(mean).any() else ""))
    figure, axes = plots.new_figure()
    plots.draw_field(axes, x_m, y_m, sd, plots.label(name), plots.SD_COLOURS)
    shown = samples_m[:: len(samples_m) // 3000 + 1]
    axes.scatter(*shown.T, s=7 if len(shown) < 500 else 2, c="white", edgecolors=plots.INK, linewidths=0.2)
    axes.set_title("Standard deviation")
    page.figure(figure, "Of the field itself, without a reading's noise. Dots are the samples.")


def add_positions(page: Page, positions: Positions, rows: NDArray[np.bool_] | slice = slice(None)) -> None:
    spread = positions.covariances_m2[rows]
    measured_m, corrected_m = positions.measured_m[rows], positions.corrected_m[rows]
    uncertain = np.flatnonzero(spread.any(axis=(1, 2)) | (measured_m != corrected_m).any(axis=1))
    if not len(uncertain):
        return
    exact = np.setdiff1d(np.arange(len(spread)), uncertain)[: 5 * MOST_DRAWN]
    shown = uncertain[:: len(uncertain) // MOST_DRAWN + 1]
    figure, axes = plots.new_figure()
    if len(exact):
        axes.scatter(*measured_m[exact].T, s=8, c=plots.GREY, linewidths=0, label="exact")
    plots.draw_ellipses(axes, corrected_m[shown], spread[shown], alpha=0.3)
    axes.add_collection(LineCollection(list(np.stack([measured_m, corrected_m], axis=1)[shown]), colors=plots.ORANGE))
    axes.scatter(*measured_m[shown].T, s=12, c=plots.ORANGE, marker="x", linewidths=0.8, label="as given")
    axes.scatter(*corrected_m[shown].T, s=9, c=plots.BLUE, linewidths=0, label="corrected", zorder=3)
    axes.set_title("Positions", pad=20)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, handletextpad=0, columnspacing=0.5, borderaxespad=0)
    plots.floor_axes(axes)
    some = f" {len(shown)} of the {len(uncertain):,} uncertain ones are drawn." if len(shown) < len(uncertain) else ""
    page.figure(figure, f"Where the readings put each sample, with its 95% ellipse.{some}")


def add_probes(page: Page, probes: Probes, heading: str = "Against the probes") -> None:
    page.heading(heading)
    page.text(f"{probes}.")
    add_errors(page, probes, "probe")


def add_errors(page: Page, probes: Probes, what: str) -> None:
    values, mean = probes.scale.back(probes.values), probes.scale.back(probes.mean)
    figure, axes = plots.new_figure()
    axes.scatter(values[:5000], mean[:5000], s=6, alpha=0.6, linewidths=0)
    ends = values.min(), values.max()
    axes.plot(ends, ends, color=plots.GREY)
    axes.set(title=f"Map against {what}", xlabel=what, ylabel="map")
    if probes.scale.log and not probes.scale.offset:
        axes.set(xscale="log", yscale="log")
    page.figure(figure, "A perfect map of noise-free readings would lie on the line.")
    figure, axes = plots.new_figure()
    edges = np.linspace(-5, 5, 41)
    axes.hist(probes.standardised_errors().clip(-5, 5), edges, density=True, alpha=0.7)
    smooth = np.linspace(-5, 5, 201)
    axes.plot(smooth, np.exp(-0.5 * smooth**2) / np.sqrt(2 * np.pi), color=plots.INK)
    for edge in (-Z_95, Z_95):
        axes.axvline(edge, color=plots.GREY, linestyle=":")
    axes.set(title="Are the error bars honest?", xlabel="error in standard deviations", ylabel="density")
    page.figure(figure, "Honest error bars give the curve, with 95% between the dotted lines.")


def add_input_notes(page: Page, counts: Mapping[str, int], place: Place | None) -> None:
    if counts:
        page.heading("Left out or adjusted")
        page.table(("What", "Count"), sorted(counts.items()))
    if place:
        page.text(f"x and y are {place}.")
