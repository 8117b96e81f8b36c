"""A result folder's report.html."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hostlink.formats.results.files import grid_spacing
from hostlink.model.estimates import MapSummary
from hostlink.model.sparse_maps import mapped_sites
from hostlink.report import run_figures
from hostlink.report.page import Page
from hostlink.report.scoring import thinned_matches
from hostlink.report.track import Poses, Track, Truth

DRAWN_POSES = 4000
DRAWN_CHANNELS = 16


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    track: Track,
    field: MapSummary | None,
    truths: Sequence[Truth | None],
    sections: Callable[[Page], None] | None = None,
) -> None:
    poses = track.thinned(DRAWN_POSES)
    page = Page(summary["title"])
    page.tiles(_headlines(summary))
    for warning in summary["warnings"]:
        page.warning(warning)
    _track_section(page, summary, poses, field, thinned_matches(track, truths, DRAWN_POSES))
    if sections:
        sections(page)
    _map_section(page, poses, field)
    if field is not None:
        _hypothesis_section(page, field)
    _timing_section(page, summary["timing"], poses, thinned=len(poses) < track.count)
    page.heading("What was dropped")
    if summary["dropped"]:
        page.table(("Cause", "Count"), summary["dropped"].items())
    else:
        page.text("Nothing was dropped.")
    if summary["incidents"]:
        page.heading("Also counted")
        page.table(("Event", "Count"), summary["incidents"].items())
    page.write(path)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _metres(distance_m: float) -> str:
    return f"{distance_m:.3g} m" if distance_m < 999 else f"{distance_m / 1000:.3g} km"


def _headlines(summary: Mapping[str, Any]) -> dict[str, str]:
    tiles = {"Poses": f"{summary['poses']:,}", "Duration": _duration(summary["duration_s"])}
    if summary["distance_m"]:
        tiles["Distance driven"] = _metres(summary["distance_m"])
    if errors := summary.get("errors"):
        tiles["Position RMSE"] = _metres(errors["rmse_m"])
        if errors["dead_reckoning_rmse_m"] >= 0:  # not NaN
            tiles["RMSE of motion alone"] = _metres(errors["dead_reckoning_rmse_m"])
        tiles["Inside the 95% ellipse"] = f"{errors['inside_95']:.0%}"
    return tiles


def _track_section(
    page: Page, summary: Mapping[str, Any], poses: Poses, field: MapSummary | None, matches: Poses
) -> None:
    page.heading("Track")
    if not len(poses):
        page.text("There are no poses.")
        return
    shares = {state: count / summary["poses"] for state, count in summary["states"].items() if count}
    words = [f"{state} {share:.0%}" if share >= 0.01 else f"{state} under 1%" for state, share in shares.items()]
    page.text(f"What the poses rest on: {', '.join(words)}.")
    if unmapped := summary["poses_not_mapping"]:
        page.text(f"Not mapping for {unmapped:,} of {summary['poses']:,} poses: lost, or outside the area.")
    page.figure(
        run_figures.track_figure(poses, field, matches),
        "The track, coloured by what each pose rests on, with 95% error ellipses. "
        "Dashed: dead reckoning from the motion alone.",
    )
    scored = " A consistent one stays above the true error (black) nearly all the time." if "errors" in summary else ""
    page.figure(
        run_figures.uncertainty_figure(poses, matches), f"In colour, the long radius of the 95% ellipse.{scored}"
    )
    if runs := summary.get("errors", {}).get("runs"):
        keys = "run", "rmse_m", "max_m", "dead_reckoning_rmse_m", "nees"
        header = "Run", "RMSE (m)", "Largest error (m)", "RMSE of motion alone (m)", "NEES"
        page.table(header, [[errors[key] for key in keys] for errors in runs if errors])


def _map_section(page: Page, poses: Poses, field: MapSummary | None) -> None:
    page.heading("Map and its uncertainty")
    if field is None or not field.channels:
        page.text("There is no map: no field reading was mapped.")
        return
    mapped = mapped_sites(field)
    sites, blank = f"{len(field.x_m)} by {len(field.y_m)} sites", ""
    if not mapped.all():
        sites = f"{int(mapped.any(axis=0).sum()):,} mapped sites, {_metres(grid_spacing(field.x_m, field.y_m))} apart"
        blank = " Grey ground is not mapped."
    page.text(f"{sites}, with the track in white.{blank} Trust the mean where the standard deviation is dark.")
    if len(field.channels) > DRAWN_CHANNELS:
        page.text(f"The first {DRAWN_CHANNELS} of {len(field.channels)} channels are drawn; field.csv has them all.")
    for name, is_sd, figure in run_figures.map_figures(field, poses, DRAWN_CHANNELS):
        page.figure(figure, alt=f"{'Standard deviation' if is_sd else 'Posterior mean'} of {name}.")


def _hypothesis_section(page: Page, field: MapSummary) -> None:
    ranked = {
        name: sorted(hypotheses, key=lambda hypothesis: -hypothesis.weight)
        for name, hypotheses in field.hypotheses.items()
        if hypotheses
    }
    if not ranked:
        return

    def rows(most: int | None) -> list[tuple[object, ...]]:
        return [
            (name, h.length_m, h.sigma, h.noise, round(h.weight, 4)) for name in ranked for h in ranked[name][:most]
        ]

    header = ("Channel", "Length (m)", "Sigma", "Noise", "Weight")
    page.heading("Hypothesis weights")
    page.figure(
        run_figures.weights_figure(field, list(ranked)[:DRAWN_CHANNELS]),
        "Each field's correlation length. Weight at either end means that the true length may lie beyond it.",
    )
    page.text("The likeliest hypothesis of each channel, with sigma and noise in the channel's own units:")
    page.table(header, rows(1))
    page.table(header, rows(None), folded="Every hypothesis")


def _timing_section(page: Page, timing: Mapping[str, Any], poses: Poses, thinned: bool) -> None:
    page.heading("Step times")
    if "median_step_s" not in timing:
        page.text("No steps were timed.")
        return
    names = {"median_step_s": "Median", "p95_step_s": "95th percentile", "p99_step_s": "99th", "max_step_s": "slowest"}
    page.text(", ".join(f"{name} {1000 * timing[key]:,.2f} ms" for key, name in names.items()) + ".")
    dot = "the slowest step of a stretch" if thinned else "one sample or frame"
    page.figure(run_figures.timing_figure(poses), f"The estimator's time for each step. A dot is {dot}.")
