"""A result folder's report.html."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hostlink.formats.results.files import grid_spacing
from hostlink.model.estimates import Grade, MapSummary
from hostlink.model.health import HealthReport, fitting_fields
from hostlink.model.sparse_maps import mapped_sites
from hostlink.report import run_figures
from hostlink.report.meanings import VERDICT_MEANINGS, channel_meaning
from hostlink.report.page import Page
from hostlink.report.scoring import thinned_matches
from hostlink.report.track import Poses, Track, Truth

DRAWN_POSES = 4000
DRAWN_CHANNELS = 16
# Errors are correlated along a track, so an honest run can have well under 95% of its poses inside their ellipses.
_LEAST_INSIDE = {Grade.FAILED: 0.5, Grade.DOUBTFUL: 0.8}
_QUANTITY_UNITS = {"position": "m", "lag": "s", "delay": "s", "gyro_bias": "rad/s", "compass_offset": "rad"}
_QUANTITY_UNITS |= {"camera_delay": "s"}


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
    grade = _verdict_section(page, summary)
    page.tiles(_headlines(summary))
    for warning in summary["warnings"]:
        (page.note if grade == Grade.GOOD else page.warning)(warning)
    _track_section(page, summary, poses, field, thinned_matches(track, truths, DRAWN_POSES))
    if sections:
        sections(page)
    _map_section(page, poses, field, summary["units"])
    if field is not None:
        _hypothesis_section(page, field, summary["units"])
    if rows := list(_sensor_rows(summary.get("sensors", {}), summary["units"])):
        page.heading("Sensors")
        page.text("What the drive showed of each sensor. A position is forward and left of the robot's centre.")
        page.table(("Sensor", "Quantity", "Value", "Standard deviation", "Unit"), rows)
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


def _verdict_section(page: Page, summary: Mapping[str, Any]) -> Grade | None:
    """The estimator's check of itself, and the truth's if that is worse. Returns the worse of the two."""
    verdict = fitting_fields(summary, HealthReport).judged()
    inside = summary.get("errors", {}).get("inside_95", 1.0)
    by_truth = next((grade for grade, least in _LEAST_INSIDE.items() if inside < least), None)
    grade = max(filter(None, (verdict.grade if verdict else None, by_truth)), key=list(Grade).index, default=None)
    if grade is None:
        return None
    headline, reasons = f"Verdict: {grade}", list(verdict.reasons if verdict else ())
    if by_truth:
        reasons.append(f"Only {inside:.0%} of the poses are within their 95% ellipse of the truth.")
    if verdict and verdict.grade != grade:
        headline += " against the truth"
        reasons.append(f"The estimator's own check, which does not see the truth, said {verdict.grade}.")
    page.verdict(grade, headline, reasons or [VERDICT_MEANINGS[grade]])
    return grade


def _sensor_rows(sensors: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[tuple[str, ...]]:
    """An entry is a sensor's quantities, each with a value and an sd; or one quantity, alone or by sensor."""

    def numbers(value: Any) -> str:
        parts = value if isinstance(value, list | tuple) else [value]
        return ", ".join(f"{part:.3g}" if isinstance(part, float) else str(part) for part in parts if part is not None)

    for name, entry in sensors.items():
        for key, found in entry.items() if isinstance(entry, Mapping) else [("", entry)]:
            if isinstance(found, Mapping):
                sensor, quantity, value, sd = name, key, found.get("value"), found.get("sd")
            else:
                sensor, quantity, value, sd = key, name, found, None
            own_unit = units.get(sensor, "") if "offset" in quantity else ""
            unit = _QUANTITY_UNITS.get(quantity) or _QUANTITY_UNITS.get(f"{sensor}_{quantity}") or own_unit
            yield sensor, quantity.replace("_", " "), numbers(value), numbers(sd), unit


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
    page.chart(
        run_figures.track_chart(poses, field, matches),
        "The track, coloured by what each pose rests on, with 95% error ellipses. "
        "Grey: dead reckoning from the motion alone.",
    )
    scored = " A consistent one stays above the true error (black) nearly all the time." if "errors" in summary else ""
    page.chart(run_figures.uncertainty_chart(poses, matches), f"In colour, the long radius of the 95% ellipse.{scored}")
    if runs := summary.get("errors", {}).get("runs"):
        keys = "run", "rmse_m", "max_m", "dead_reckoning_rmse_m", "nees"
        header = "Run", "RMSE (m)", "Largest error (m)", "RMSE of motion alone (m)", "NEES"
        page.table(header, [[errors[key] for key in keys] for errors in runs if errors])


def _map_section(page: Page, poses: Poses, field: MapSummary | None, units: Mapping[str, str]) -> None:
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
    for name, is_sd, chart in run_figures.map_charts(field, poses, units, DRAWN_CHANNELS):
        alt = f"{'Standard deviation' if is_sd else 'Posterior mean'} of {name}."
        page.chart(chart, "" if is_sd else channel_meaning(name), alt)


def _hypothesis_section(page: Page, field: MapSummary, units: Mapping[str, str]) -> None:
    ranked = {
        name: sorted(hypotheses, key=lambda hypothesis: -hypothesis.weight)
        for name, hypotheses in field.hypotheses.items()
        if hypotheses
    }
    if not ranked:
        return

    def rows(most: int | None) -> list[tuple[object, ...]]:
        return [
            (name, h.length_m, h.sigma, h.noise, units.get(name), round(h.weight, 4))
            for name in ranked
            for h in ranked[name][:most]
        ]

    header = ("Channel", "Length (m)", "Sigma", "Noise", "Unit", "Weight")
    page.heading("Hypothesis weights")
    page.chart(
        run_figures.weights_chart(field, list(ranked)[:DRAWN_CHANNELS]),
        "Each field's correlation length. Weight at either end means that the true length may lie beyond it.",
    )
    page.text(
        "The likeliest hypothesis of each channel. Length is the distance over which the field changes, sigma is how"
        " much it varies, and noise is the error of one reading."
    )
    page.table(header, rows(1))
    page.table(header, rows(None), folded="Every hypothesis")


def _timing_section(page: Page, timing: Mapping[str, Any], poses: Poses, thinned: bool) -> None:
    page.heading("Step times")
    if "median_step_s" not in timing:
        page.text("No steps were timed.")
        return
    names = {"median_step_s": "Median", "p95_step_s": "95th percentile", "p99_step_s": "99th", "max_step_s": "slowest"}
    page.text(", ".join(f"{name} {1000 * timing[key]:,.2f} ms" for key, name in names.items()) + ".")
    if timing.get("map_deferred"):
        page.text("The map's work was put off until it was needed. On a robot, each step does a share of that too.")
    dot = "the slowest step of a stretch" if thinned else "one sample or frame"
    page.chart(run_figures.timing_chart(poses), f"The estimator's time for each step. A dot is {dot}.")
