"""The pages that `fuse` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from calibration.survey import figures
from calibration.survey.fuse.outcome import Outcome
from calibration.survey.results import Positions, Probes
from calibration.survey.table import Survey
from hostlink.model.estimates import MapSummary, WeightedHypothesis
from hostlink.model.sparse_maps import mapped_part, mapped_sites
from hostlink.report import plots
from hostlink.report.page import Page

DRAWN_CHANNELS = 6


def write_table_report(
    path: Path,
    table: Path,
    outcome: Outcome,
    positions: Positions,
    summary: Mapping[str, Any],
    survey: Survey,
) -> None:
    model, last = outcome.model, outcome.last
    lattice = model.lattice
    page = Page("Fused map", str(table))
    paper = {"Order m": str(summary["order"]), "Sum over positions": "exact" if summary["exact"] else "approximate"}
    page.tiles(
        {
            "Samples": f"{summary['samples']:,}",
            "Steps": f"{summary['steps']:,}",
            "Sites": f"{lattice.nx} x {lattice.ny}",
        }
        | ({"Method": "kriging"} if summary["method"] == "kriging" else paper)
    )
    figures.add_warnings(page, summary["warnings"])
    page.heading(f"At step {last.step}")
    numbers = np.array(positions.labels["step"])
    rows = np.full(len(numbers), True) if model.persist else numbers == last.step
    mean, sd = (layer.reshape(lattice.ny, lattice.nx) for layer in outcome.layers(last))
    figures.add_maps(page, lattice.x_m, lattice.y_m, mean, sd, positions.corrected_m[rows], survey.title)
    figures.add_positions(page, positions, rows)
    if len(outcome.steps) > 1:
        _add_weights(page, outcome)
        page.heading("Step by step")
        _add_sequence(page, outcome)
    if probes := outcome.probes():
        figures.add_probes(page, probes)
    page.heading("Hypotheses")
    _add_hypotheses(page, outcome.hypotheses())
    figures.add_input_notes(page, summary["counts"], survey.place)
    page.write(path)


def write_capture_report(
    path: Path, fused: MapSummary, positions: Positions, probes: Mapping[str, Probes], summary: Mapping[str, Any]
) -> None:
    robots, fused = summary["robots"], mapped_part(fused)
    mapped = mapped_sites(fused).any(axis=0)
    page = Page("Fused map", ", ".join(robot["name"] for robot in robots))
    page.tiles(
        {
            "Robots": str(len(robots)),
            "Samples": f"{summary['samples']:,}",
            "Sites": f"{len(fused.x_m)} x {len(fused.y_m)}" if np.all(mapped) else f"{np.sum(mapped):,}",
            "Tracks": "aligned" if summary["aligned"] else "repaired" if summary["repaired"] else "as recorded",
        }
    )
    figures.add_warnings(page, summary["warnings"])
    page.heading("Tracks")
    page.table(
        ("Robot", "Samples", "Error that it stated (m)", "Moved by (m)", "Error estimated to remain (m)"),
        [list(robot.values()) for robot in robots],
    )
    _add_tracks(page, positions)
    if len(fused.channels) > DRAWN_CHANNELS:
        page.text(f"The first {DRAWN_CHANNELS} of {len(fused.channels)} channels are drawn; field.csv has them all.")
    for name, mean, sd in zip(fused.channels[:DRAWN_CHANNELS], fused.mean, fused.sd, strict=False):
        page.heading(name)
        figures.add_maps(page, fused.x_m, fused.y_m, mean, sd, positions.corrected_m, name)
        _add_hypotheses(page, fused.hypotheses[name], folded="Hypotheses")
        if name in probes:
            figures.add_probes(page, probes[name], f"{name} against the probes")
    figures.add_input_notes(page, summary["counts"], None)
    page.write(path)


def _add_tracks(page: Page, positions: Positions) -> None:
    robots = np.array(positions.labels["robot"])
    names = list(dict.fromkeys(robots.tolist()))
    figure, axes = plots.new_figure(size=(5.0, 4.6))
    lines = []
    for name in names:
        lines += axes.plot(*positions.corrected_m[robots == name].T, linewidth=1.2)
        axes.plot(*positions.measured_m[robots == name].T, ":", color=lines[-1].get_color(), linewidth=0.8)
    plots.floor_axes(axes)
    figure.legend(lines[:9], [plots.label(name, 20) for name in names[:9]], loc="outside upper center", ncols=3)
    page.figure(figure, "Each robot's track as mapped, and dotted as it was recorded.")


def _add_hypotheses(page: Page, hypotheses: Sequence[WeightedHypothesis], folded: str = "") -> None:
    likeliest = sorted(hypotheses, key=lambda hypothesis: -hypothesis.weight)
    rows = [(each.length_m, each.sigma, each.noise, round(each.weight, 4)) for each in likeliest]
    page.table(("Length (m)", "Sigma", "Noise", "Probability"), rows, folded)


def _add_weights(page: Page, outcome: Outcome) -> None:
    weights = np.array(outcome.weights)
    if weights.shape[1] == 1:
        return
    figure, axes = plots.new_figure()
    for index in np.argsort(-weights.max(axis=0))[:5]:
        length_m, sigma, _ = outcome.model.hypotheses[index]
        if weights[:, index].max() > 0.01:
            name = f"length {length_m:.3g}, sigma {sigma:.3g}"
            axes.plot([step.number for step in outcome.steps], weights[:, index], label=name)
    axes.set(title="The likeliest hypotheses", xlabel="step", ylabel="probability", ylim=(-0.03, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    page.figure(figure, "Each one's posterior probability, given the readings so far.")


def _add_sequence(page: Page, outcome: Outcome) -> None:
    lattice, pictured = outcome.model.lattice, outcome.pictured
    rows = 1 if len(pictured) <= 3 else 2
    columns = -(-len(pictured) // rows)
    height = float(np.clip(9.0 / columns * lattice.ny / lattice.nx, 1.2, 3.2))
    figure, panels = plots.new_figure(rows, columns, size=(10.0, rows * (height + 0.3)), squeeze=False)
    means = [outcome.layers(fused)[0] for fused in pictured]
    low, high = np.min(means), np.max(means)
    for axes in panels.flat:
        axes.set_axis_off()
    for axes, fused, mean in zip(panels.flat, pictured, means, strict=False):
        image = axes.imshow(mean.reshape(lattice.ny, lattice.nx), origin="lower", vmin=low, vmax=high)
        axes.set_title(f"Step {fused.step}")
    figure.colorbar(image, ax=panels, label="value", shrink=0.8).outline.set_visible(False)
    page.figure(figure, "The posterior mean over the whole area, on one colour scale.")
