"""The pictures of a run: its track, its maps, and how it went over time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter

from hostlink.model.estimates import STATES, Floats, MapSummary
from hostlink.model.sparse_maps import mapped_part, mapped_sites
from hostlink.report import plots
from hostlink.report.scoring import LONG_GAP_S
from hostlink.report.track import Poses

_ELLIPSES = 24
_MOST_DOTS = 500
_WIDTH = 5.2  # inches
AREA_SHADE, MAPPED_SHADE = "#f1f4f7", "#e2eefa"


def _panel(height: float, margins: tuple[float, float, float, float]) -> tuple[Figure, Axes]:
    """Fixed margins (left, bottom, right, top, in inches): an automatic layout would double the drawing time."""
    figure, axes = plots.new_figure(size=(_WIDTH, height))
    figure.set_layout_engine("none")
    left, bottom, right, top = margins
    axes.set_position((left / _WIDTH, bottom / height, 1 - (left + right) / _WIDTH, 1 - (bottom + top) / height))
    return figure, axes


def _broken(poses: Poses, values: Floats) -> Floats:
    """With a gap wherever the pose restarts."""
    return np.insert(values.astype(float), np.flatnonzero(np.diff(poses["piece"])) + 1, np.nan)


def _state_colours(poses: Poses) -> list[str]:
    return [plots.STATE_COLOURS[STATES[state]] for state in poses["state"]]


def _draw_by_state(axes: Axes, poses: Poses, x: Floats, y: Floats) -> None:
    """One line for each stretch in one state, joined to the stretch before unless the pose restarted."""
    starts = np.flatnonzero(np.r_[True, (np.diff(poses["state"]) != 0) | (np.diff(poses["piece"]) != 0)])
    points = np.column_stack([x, y])
    lines = [
        points[start - int(start > 0 and poses["piece"][start - 1] == poses["piece"][start]) : end]
        for start, end in zip(starts, [*starts[1:], len(poses)], strict=True)
    ]
    axes.add_collection(LineCollection(lines, colors=_state_colours(poses[starts]), linewidths=1.6, zorder=4))
    axes.autoscale_view()


def _legend(axes: Axes, poses: Poses) -> None:
    states = [STATES[state] for state in np.unique(poses["state"])]
    keys = [Line2D([], [], color=plots.STATE_COLOURS[state], linewidth=2, label=str(state)) for state in states]
    handles = [*keys, *axes.get_legend_handles_labels()[0]]
    assert axes.figure is not None
    axes.figure.legend(
        handles=handles, loc="upper center", ncols=4 if len(handles) > 6 else 3, columnspacing=1.2, handlelength=1.6
    )


def _draw_at_truth(axes: Axes, matches: Poses, x: Floats, y: Floats, **style: Any) -> None:
    """A line that breaks at the truth's gaps, and a dot for each row that stands alone. Thinning makes no gap."""
    gaps_s = np.diff(matches["t"])
    thinned = len(matches) > _MOST_DOTS
    apart = (gaps_s > max(LONG_GAP_S, 3 * np.median(gaps_s) if thinned else 0)) | (np.diff(matches["piece"]) != 0)
    alone = np.r_[True, apart] & np.r_[apart, True]
    breaks = np.flatnonzero(apart) + 1
    if alone.any():
        style |= {"marker": "o", "markersize": 3, "markevery": np.insert(alone, breaks, False).tolist(), "zorder": 6}
    axes.plot(np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan), **style)


def draw_track(axes: Axes, poses: Poses, matches: Poses | None = None) -> None:
    """The track coloured by state, with its 95% ellipses, dead reckoning and the truth that `matches` holds."""
    if matches is not None and len(matches):
        _draw_at_truth(axes, matches, matches["true_x"], matches["true_y"], color=plots.INK, lw=0.7, label="truth")
    _draw_by_state(axes, poses, poses["x"], poses["y"])
    marked = poses[np.unique(np.linspace(0, len(poses) - 1, _ELLIPSES).astype(int))]
    covariances = np.array([[marked["var_x"], marked["cov_xy"]], [marked["cov_xy"], marked["var_y"]]])
    centres = np.column_stack([marked["x"], marked["y"]])
    plots.draw_ellipses(axes, centres, covariances.transpose(2, 0, 1), _state_colours(marked), zorder=3)
    first = poses[np.r_[True, np.diff(poses["piece"]) != 0]]
    axes.plot(first["x"], first["y"], "o", color="white", mec=plots.INK, ms=5, zorder=5, label="start")
    if np.isfinite(poses["reckoned_x"]).any():
        reckoned = _broken(poses, poses["reckoned_x"]), _broken(poses, poses["reckoned_y"])
        axes.plot(*reckoned, "--", color=plots.GREY, linewidth=0.9, zorder=1, label="motion alone")


def _shade_map(axes: Axes, summary: MapSummary) -> None:
    """The whole area, or the ground that a map with no bounds has reached."""
    left, right, bottom, top = extent = plots.grid_extent(summary.x_m, summary.y_m)
    mapped = mapped_sites(summary).any(axis=0)
    if np.all(mapped):
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, color=AREA_SHADE, zorder=0, label="area"))
    elif np.any(mapped):
        colours = ListedColormap(["white", MAPPED_SHADE])
        axes.imshow(mapped, colours, origin="lower", extent=extent, interpolation="nearest", zorder=0)
        axes.add_patch(Rectangle((left, bottom), 0, 0, color=MAPPED_SHADE, linewidth=0, label="mapped"))


def track_figure(poses: Poses, summary: MapSummary | None, matches: Poses | None = None) -> Figure:
    margins = (0.65, 0.5, 0.15, 0.5)
    figure, axes = _panel(4.4, margins)
    draw_track(axes, poses, matches)
    # Runaway dead reckoning, a lost robot's ellipse or a large area must not shrink the track to a dot.
    low, high = (extreme([poses["x"], poses["y"]], axis=1) for extreme in (np.nanmin, np.nanmax))
    slack = 0.4 * max(*(high - low), 0.1)
    low, high = np.fmax(axes.dataLim.min, low - slack), np.fmin(axes.dataLim.max, high + slack)
    if summary is not None:
        _shade_map(axes, summary)
    box = np.array([_WIDTH - margins[0] - margins[2], 4.4 - margins[1] - margins[3]])
    half = 0.52 * box * max(*((high - low) / box), 0.01)
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    axes.set(xlim=(left, right), ylim=(bottom, top))
    plots.floor_axes(axes)
    _legend(axes, poses)
    return figure


def _elapsed(axes: Axes, poses: Poses) -> Floats:
    """Time along the x axis, with the pauses between runs taken out."""
    steps_s = np.where(np.diff(poses["run"]) == 0, np.diff(poses["t"]).clip(0), 0)
    elapsed_s = np.r_[0, np.cumsum(steps_s)]
    unit, unit_s = ("h", 3600) if elapsed_s[-1] > 3 * 3600 else ("min", 60) if elapsed_s[-1] > 1200 else ("s", 1)
    axes.set_xlabel(f"time from the start ({unit})")
    axes.grid(axis="y")
    axes.set_axisbelow(True)
    return elapsed_s / unit_s


def uncertainty_figure(poses: Poses, matches: Poses) -> Figure:
    figure, axes = _panel(4.4, (0.7, 0.5, 0.15, 0.5))
    elapsed = _elapsed(axes, poses)
    middle, half_gap = (poses["var_x"] + poses["var_y"]) / 2, (poses["var_x"] - poses["var_y"]) / 2
    radius_m = plots.SIGMAS_95 * np.sqrt((middle + np.hypot(half_gap, poses["cov_xy"])).clip(0))
    _draw_by_state(axes, poses, elapsed, radius_m)
    ceiling_m = 0.0
    if len(matches):
        scored_at = np.full(len(matches), np.nan)  # stays so for a run too short to be among the poses drawn
        for run in np.unique(poses["run"]):
            drawn, scored = poses["run"] == run, matches["run"] == run
            scored_at[scored] = np.interp(matches["t"][scored], poses["t"][drawn], elapsed[drawn])
        for prefix, name, style, colour in (
            ("", "error", "-", plots.INK),
            ("reckoned_", "error of motion alone", "--", plots.GREY),
        ):
            error_m = np.hypot(matches[f"{prefix}x"] - matches["true_x"], matches[f"{prefix}y"] - matches["true_y"])
            _draw_at_truth(axes, matches, scored_at, error_m, ls=style, color=colour, lw=0.8, label=name)
            if not prefix:  # runaway dead reckoning must not flatten the two lines that the reader compares
                ceiling_m = 2 * float(np.nanmax(np.r_[radius_m, error_m]))
    axes.set_ylim(0, min(axes.get_ylim()[1], ceiling_m or np.inf))
    axes.set_ylabel("distance (m)")
    _legend(axes, poses)
    return figure


def timing_figure(poses: Poses) -> Figure:
    figure, axes = _panel(2.6, (0.7, 0.5, 0.15, 0.15))
    steps_ms = 1000 * poses["step_s"].clip(1e-6)
    axes.plot(_elapsed(axes, poses), steps_ms, ".", markersize=2)
    low, high = np.log10([np.nanmin(steps_ms), np.nanmax(steps_ms)])
    axes.set(yscale="log", ylabel="step time (ms)", ylim=(10 ** np.floor(low - 0.01), 10 ** np.ceil(high + 0.01)))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    return figure


def weights_figure(summary: MapSummary, channels: Sequence[str]) -> Figure:
    """Each channel's posterior over the correlation length, summed over the other hyperparameters."""
    figure, axes = _panel(2.6, (0.7, 0.5, 1.25, 0.15))
    lengths_m: set[float] = set()
    for index, name in enumerate(channels):
        weights: dict[float, float] = {}
        for hypothesis in sorted(summary.hypotheses[name], key=lambda hypothesis: hypothesis.length_m):
            weights[hypothesis.length_m] = weights.get(hypothesis.length_m, 0.0) + hypothesis.weight
        lengths_m |= weights.keys()
        style = "osD"[index // 6 % 3] + "-"
        axes.plot(np.log(list(weights)), list(weights.values()), style, markersize=4, linewidth=1, clip_on=False)
    ticks = sorted(lengths_m)[:: 1 + len(lengths_m) // 9]
    axes.set_xticks(np.log(ticks), [f"{length:.3g}" for length in ticks])
    axes.set(xlabel="correlation length (m)", ylabel="posterior weight", ylim=(0, 1))
    axes.grid(axis="y")
    names = [plots.label(name, 14) for name in channels]
    figure.legend(axes.lines, names, loc="center right", labelspacing=0.5 if len(names) < 11 else 0.1, fontsize=7.5)
    return figure


def map_figures(summary: MapSummary, poses: Poses, most: int) -> Iterator[tuple[str, bool, Figure]]:
    """(channel, whether it is the deviation, figure) for the first channels. One figure is redrawn, for speed."""
    summary = mapped_part(summary)
    left, right, bottom, top = plots.grid_extent(summary.x_m, summary.y_m)
    margins = (0.65, 0.5, 1.0, 0.35)
    height = np.clip((_WIDTH - margins[0] - margins[2]) * (top - bottom) / (right - left), 1.2, 3.8)
    figure, axes = _panel(float(height) + margins[1] + margins[3], margins)
    axes.plot(_broken(poses, poses["x"]), _broken(poses, poses["y"]), color="white", linewidth=0.6, alpha=0.75)
    image = plots.draw_field(axes, summary.x_m, summary.y_m, np.zeros((len(summary.y_m), len(summary.x_m))))
    for name, mean, sd in zip(summary.channels[:most], summary.mean, summary.sd, strict=False):
        for is_sd, values in ((False, mean), (True, sd)):
            finite = values[np.isfinite(values)]
            low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
            pad = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
            image.set_data(values)
            image.set_cmap(plots.SD_COLOURS if is_sd else plots.MEAN_COLOURS)
            image.set_clim(0.0 if is_sd else low - pad, high + pad)
            assert image.colorbar is not None
            image.colorbar.set_label(f"{plots.label(name, 16)}, in its own units")
            axes.set_title(f"{plots.label(name)}: {'standard deviation' if is_sd else 'mean'}", y=1.0)
            yield name, is_sd, figure
