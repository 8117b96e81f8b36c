"""The pages that `fuse` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from calibration.fuse.outcome import Outcome
from calibration.survey import figures
from calibration.survey.projection import Projection
from calibration.survey.results import Positions
from hostlink import plots
from hostlink.estimates import WeightedHypothesis
from hostlink.report import Page


def write_table_report(
    path: Path,
    table: Path,
    outcome: Outcome,
    positions: Positions,
    summary: Mapping[str, Any],
    projection: Projection | None,
) -> None:
    model, last = outcome.model, outcome.last
    lattice = model.lattice
    page = Page("Fused map", str(table))
    page.tiles(
        {
            "Samples": f"{summary['samples']:,}",
            "Steps": f"{summary['steps']:,}",
            "Sites": f"{lattice.nx} x {lattice.ny}",
            "Order m": str(summary["order"]),
            "Sum over positions": "exact" if summary["exact"] else "approximate",
        }
    )
    figures.add_warnings(page, summary["warnings"])
    page.heading(f"At step {last.step}")
    numbers = np.array(positions.labels["step"])
    rows = np.full(len(numbers), True) if model.persist else numbers == last.step
    mean, sd = (layer.reshape(lattice.ny, lattice.nx) for layer in (last.mean, np.sqrt(last.variance)))
    figures.add_maps(page, lattice.x_m, lattice.y_m, mean, sd, positions.corrected_m[rows], "value")
    figures.add_positions(page, positions, rows)
    if len(outcome.steps) > 1:
        _add_weights(page, outcome)
        page.heading("Step by step")
        _add_sequence(page, outcome)
    if probes := outcome.probes():
        figures.add_probes(page, probes)
    page.heading("Hypotheses")
    add_hypotheses(page, outcome.hypotheses())
    figures.add_input_notes(page, summary["counts"], projection)
    page.write(path)


def add_hypotheses(page: Page, hypotheses: Sequence[WeightedHypothesis], folded: str = "") -> None:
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
    low, high = min(fused.mean.min() for fused in pictured), max(fused.mean.max() for fused in pictured)
    for axes in panels.flat:
        axes.set_axis_off()
    for axes, fused in zip(panels.flat, pictured, strict=False):
        image = axes.imshow(fused.mean.reshape(lattice.ny, lattice.nx), origin="lower", vmin=low, vmax=high)
        axes.set_title(f"Step {fused.step}")
    figure.colorbar(image, ax=panels, label="value", shrink=0.8).outline.set_visible(False)
    page.figure(figure, "The posterior mean over the whole area, on one colour scale.")
