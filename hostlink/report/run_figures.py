"""The pictures of a run: its track, its maps, and how it went over time."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from PIL import ImageColor

from hostlink.formats.results.files import grid_extent, grid_spacing
from hostlink.model.errors import shortened
from hostlink.model.estimates import SIGMAS_95, STATES, Floats, MapSummary, ellipse_outlines
from hostlink.model.sparse_maps import mapped_part, mapped_sites, thinned
from hostlink.report.chart import Axis, Chart, ColourBar
from hostlink.report.colours import BLUE, CYCLE, GREY, INK, STATE_COLOURS, WHITE, colour_range
from hostlink.report.scoring import LONG_GAP_S
from hostlink.report.track import Poses

AREA_SHADE, MAPPED_SHADE = "#f1f4f7", "#e2eefa"
_ELLIPSES = 24
_MOST_DOTS = 500
_MOST_TICKS = 9
_MOST_DRAWN_SITES = 1000  # along a side
_TALL_PX, _LOW_PX = 330, 170


def _broken(poses: Poses, values: Floats) -> Floats:
    """With a gap wherever the pose restarts."""
    return np.insert(values.astype(float), np.flatnonzero(np.diff(poses["piece"])) + 1, np.nan)


def _draw_by_state(chart: Chart, poses: Poses, x: Floats, y: Floats) -> None:
    """A line for each state, whose stretches are joined to the pose before unless the pose restarted."""
    joined = np.r_[np.diff(poses["piece"]) == 0, False]  # to the next pose
    for state in np.unique(poses["state"]):
        own = poses["state"] == state
        drawn = np.flatnonzero(own | (joined & np.roll(own, -1)))
        breaks = np.flatnonzero((np.diff(drawn) > 1) | ~joined[drawn[:-1]] | ~own[drawn[1:]]) + 1
        along, up = (np.insert(values[drawn], breaks, np.nan) for values in (x, y))
        chart.line(along, up, STATE_COLOURS[STATES[state]], 1.8, str(STATES[state]))


def _draw_at_truth(chart: Chart, matches: Poses, x: Floats, y: Floats, colour: str, label: str) -> None:
    """A line that breaks at the truth's gaps, and a dot for each row that stands alone. Thinning makes no gap."""
    gaps_s = np.diff(matches["t"])
    thinned = len(matches) > _MOST_DOTS
    apart = (gaps_s > max(LONG_GAP_S, 3 * np.median(gaps_s) if thinned else 0)) | (np.diff(matches["piece"]) != 0)
    alone = np.r_[True, apart] & np.r_[apart, True]
    breaks = np.flatnonzero(apart) + 1
    chart.line(np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan), colour, 0.8, label)
    if alone.any():
        chart.dots(x[alone], y[alone], colour, 4.5, label)


def _draw_ellipses(chart: Chart, poses: Poses) -> None:
    marked = poses[np.unique(np.linspace(0, len(poses) - 1, _ELLIPSES).astype(int))]
    covariances = np.array([[marked["var_x"], marked["cov_xy"]], [marked["cov_xy"], marked["var_y"]]])
    outlines = ellipse_outlines(np.column_stack([marked["x"], marked["y"]]), covariances.transpose(2, 0, 1))
    for outline, state in zip(outlines, marked["state"], strict=True):
        chart.line(outline[:, 0], outline[:, 1], STATE_COLOURS[STATES[state]], 0.8, opacity=0.6)


def _drawn_sites(summary: MapSummary) -> MapSummary:
    step = math.ceil(max(len(summary.x_m), len(summary.y_m)) / _MOST_DRAWN_SITES)
    return thinned(summary, step, grid_spacing(summary.x_m, summary.y_m))


def _shade_map(chart: Chart, summary: MapSummary) -> None:
    """The whole area, or the ground that a map with no bounds has reached."""
    mapped = np.asarray(mapped_sites(summary).any(axis=0), np.uint8)
    if np.any(mapped):
        label, shade = ("area", AREA_SHADE) if np.all(mapped) else ("mapped", MAPPED_SHADE)
        pixels = mapped[:, :, None] * np.array(ImageColor.getcolor(shade, "RGBA"), np.uint8)
        chart.raster(pixels, grid_extent(summary.x_m, summary.y_m))
        chart.key(label, shade, 12)


def track_chart(poses: Poses, summary: MapSummary | None, matches: Poses | None = None) -> Chart:
    """The track coloured by state, with its 95% ellipses, dead reckoning and the truth that `matches` holds."""
    chart = Chart.of_floor(height_px=_TALL_PX)
    if np.isfinite(poses["reckoned_x"]).any():
        chart.line(_broken(poses, poses["reckoned_x"]), _broken(poses, poses["reckoned_y"]), GREY, 0.8, "motion alone")
    _draw_ellipses(chart, poses)
    _draw_by_state(chart, poses, poses["x"], poses["y"])
    if matches is not None and len(matches):
        _draw_at_truth(chart, matches, matches["true_x"], matches["true_y"], INK, "truth")
    first = poses[np.r_[True, np.diff(poses["piece"]) != 0]]
    chart.dots(first["x"], first["y"], INK, 8, "start")
    if summary is not None:
        _shade_map(chart, _drawn_sites(summary))
    # Runaway dead reckoning, a lost robot's ellipse or a large area must not shrink the track to a dot.
    slack_m = 0.4 * max(*(np.nanmax(poses[name]) - np.nanmin(poses[name]) for name in "xy"), 0.1)
    for axis, name in ((chart.x, "x"), (chart.y, "y")):
        drawn_m = np.concatenate([getattr(each, name) for each in chart.series])
        low_m = max(np.nanmin(drawn_m), np.nanmin(poses[name]) - slack_m)
        high_m = min(np.nanmax(drawn_m), np.nanmax(poses[name]) + slack_m)
        axis.limits = low_m - 0.1 * slack_m, high_m + 0.1 * slack_m
    return chart


def _elapsed(poses: Poses) -> tuple[Floats, Axis]:
    """Time for the x axis, with the pauses between runs taken out."""
    steps_s = np.where(np.diff(poses["run"]) == 0, np.diff(poses["t"]).clip(0), 0)
    elapsed_s = np.r_[0, np.cumsum(steps_s)]
    unit, unit_s = ("h", 3600) if elapsed_s[-1] > 3 * 3600 else ("min", 60) if elapsed_s[-1] > 1200 else ("s", 1)
    return elapsed_s / unit_s, Axis(f"time from the start ({unit})")


def uncertainty_chart(poses: Poses, matches: Poses) -> Chart:
    elapsed, time_axis = _elapsed(poses)
    chart = Chart(time_axis, Axis("distance (m)"), _TALL_PX)
    middle, half_gap = (poses["var_x"] + poses["var_y"]) / 2, (poses["var_x"] - poses["var_y"]) / 2
    radius_m = SIGMAS_95 * np.sqrt((middle + np.hypot(half_gap, poses["cov_xy"])).clip(0))
    highest_m = _highest(radius_m)
    if len(matches):
        scored_at = np.full(len(matches), np.nan)  # stays so for a run too short to be among the poses drawn
        for run in np.unique(poses["run"]):
            drawn, scored = poses["run"] == run, matches["run"] == run
            scored_at[scored] = np.interp(matches["t"][scored], poses["t"][drawn], elapsed[drawn])
        error_m, reckoned_m = (
            np.hypot(matches[f"{prefix}x"] - matches["true_x"], matches[f"{prefix}y"] - matches["true_y"])
            for prefix in ("", "reckoned_")
        )
        _draw_at_truth(chart, matches, scored_at, reckoned_m, GREY, "error of motion alone")
        _draw_at_truth(chart, matches, scored_at, error_m, INK, "error")
        # Runaway dead reckoning must not flatten the two lines that the reader compares.
        highest_m = max(highest_m, _highest(error_m))
        highest_m = min(max(highest_m, _highest(reckoned_m)), 2 * highest_m)
    _draw_by_state(chart, poses, elapsed, radius_m)
    chart.y.limits = 0.0, 1.05 * highest_m or 1.0
    return chart


def _highest(values: Floats) -> float:
    return float(values[np.isfinite(values)].max(initial=0.0))


def timing_chart(poses: Poses) -> Chart:
    elapsed, time_axis = _elapsed(poses)
    chart = Chart(time_axis, Axis("step time (ms)", log=True), _LOW_PX)
    chart.dots(elapsed, 1000 * poses["step_s"].clip(1e-6), BLUE, 2)
    return chart


def weights_chart(summary: MapSummary, channels: Sequence[str]) -> Chart:
    """Each channel's posterior over the correlation length, summed over the other hyperparameters."""
    chart = Chart(Axis("correlation length (m)"), Axis("posterior weight", (-0.03, 1.03)), _LOW_PX)
    lengths_m: set[float] = set()
    for index, name in enumerate(channels):
        weights: dict[float, float] = {}
        for hypothesis in sorted(summary.hypotheses[name], key=lambda hypothesis: hypothesis.length_m):
            weights[hypothesis.length_m] = weights.get(hypothesis.length_m, 0.0) + hypothesis.weight
        lengths_m |= weights.keys()
        colour, lap = CYCLE[index % len(CYCLE)], index // len(CYCLE) % 3  # a colour's second use has larger dots
        chart.line(np.log(list(weights)), list(weights.values()), colour, 1.2)
        chart.dots(np.log(list(weights)), list(weights.values()), colour, 5 + 3 * lap, shortened(name, 20))
    ticks: list[tuple[float, str]] = []
    for length_m in sorted(lengths_m):
        if not ticks or math.log(length_m) - ticks[-1][0] > math.log(max(lengths_m) / min(lengths_m)) / _MOST_TICKS:
            ticks.append((math.log(length_m), f"{length_m:.3g}"))
    chart.x.ticks = ticks
    return chart


def map_charts(
    summary: MapSummary, poses: Poses, units: Mapping[str, str], most: int | None = None
) -> Iterator[tuple[str, bool, Chart]]:
    """(channel, whether it is the deviation, chart) for the first channels."""
    summary = _drawn_sites(mapped_part(summary))
    extent_m = grid_extent(summary.x_m, summary.y_m)
    track_m = _broken(poses, poses["x"]), _broken(poses, poses["y"])
    for name, mean, sd in zip(summary.channels[:most], summary.mean, summary.sd, strict=False):
        unit = shortened(units.get(name, "no unit stated"), 16)
        for layer, meaning, values in (("mean", "mean", mean), ("sd", "standard deviation", sd)):
            chart = Chart.of_floor(extent_m, _TALL_PX, f"{shortened(name)}: {meaning}")
            chart.field(values, extent_m, ColourBar(layer, *colour_range(values, from_zero=layer == "sd"), unit))
            chart.line(*track_m, WHITE, 0.7, opacity=0.75)
            yield name, layer == "sd", chart
