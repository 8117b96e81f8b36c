"""The pages that `fuse` writes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from calibration.survey import figures
from calibration.survey.fuse.outcome import Outcome
from calibration.survey.results import Positions, Probes
from calibration.survey.table import Survey
from hostlink.formats.results.files import grid_extent
from hostlink.model.errors import shortened
from hostlink.model.estimates import MapSummary, WeightedHypothesis
from hostlink.model.sparse_maps import mapped_part, mapped_sites
from hostlink.report.chart import WIDTH_PX, Axis, Chart, ColourBar, round_ticks
from hostlink.report.colours import CYCLE, colour_range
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
    chart = Chart.of_floor(title="Tracks")
    for number, (name, colour) in enumerate(zip(dict.fromkeys(robots.tolist()), cycle(CYCLE))):
        (x_m, y_m), (recorded_x_m, recorded_y_m) = (
            each[robots == name].T for each in (positions.corrected_m, positions.measured_m)
        )
        chart.line(recorded_x_m, recorded_y_m, colour, 0.8, opacity=0.4)
        chart.line(x_m, y_m, colour, label=shortened(name, 20) if number < len(CYCLE) else "")
    page.chart(chart, "Each robot's track as mapped, and faint as it was recorded.")


def _add_hypotheses(page: Page, hypotheses: Sequence[WeightedHypothesis], folded: str = "") -> None:
    likeliest = sorted(hypotheses, key=lambda hypothesis: -hypothesis.weight)
    rows = [(each.length_m, each.sigma, each.noise, round(each.weight, 4)) for each in likeliest]
    page.table(("Length (m)", "Sigma", "Noise", "Probability"), rows, folded)


def _add_weights(page: Page, outcome: Outcome) -> None:
    weights = np.array(outcome.weights)
    if weights.shape[1] == 1:
        return
    numbers = [step.number for step in outcome.steps]
    ticks = [(at, f"{at:.0f}") for at, _ in round_ticks(numbers[0], numbers[-1], WIDTH_PX) if at % 1 == 0]
    chart = Chart(Axis("step", ticks=ticks), Axis("probability", (-0.03, 1.03)), 220, "The likeliest hypotheses")
    for index, colour in zip(np.argsort(-weights.max(axis=0))[:5], CYCLE, strict=False):
        length_m, sigma, _ = outcome.model.hypotheses[index]
        if weights[:, index].max() > 0.01:
            chart.line(numbers, weights[:, index], colour, label=f"length {length_m:.3g}, sigma {sigma:.3g}")
    page.chart(chart, "Each one's posterior probability, given the readings so far.")


def _add_sequence(page: Page, outcome: Outcome) -> None:
    lattice, pictured = outcome.model.lattice, outcome.pictured
    means = np.reshape([outcome.layers(fused)[0] for fused in pictured], (-1, lattice.ny, lattice.nx))
    extent, bar = grid_extent(lattice.x_m, lattice.y_m), ColourBar("mean", *colour_range(means), "value")
    page.text("The posterior mean over the whole area, on one colour scale.")
    for fused, mean in zip(pictured, means, strict=True):
        chart = Chart.of_floor(extent, 220, f"Step {fused.step}")
        chart.field(mean, extent, bar)
        page.chart(chart, alt=f"The map at step {fused.step}")
