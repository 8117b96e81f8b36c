"""The demo in one picture: what the robot saw, where it went, and its map before and after a loop closure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hostlink.model.estimates import Estimate, Floats, MapSummary
from hostlink.report import plots
from onboard.sim.closure_watch import Unrepaired
from onboard.sim.simulation import Simulation

CHANNEL, UNITS = "mag (µT)", "µT"
ELLIPSES = 30
DRAWN_POSES = 4000
_WITH_MAP = {"color": plots.GREEN, "linewidth": 1.6, "zorder": 3, "label": "with the map"}
_RECKONED = {"color": plots.ORANGE, "linewidth": 1.2, "linestyle": "--", "label": "dead reckoning"}


def draw_demo(
    simulation: Simulation,
    started_s: float,
    poses: Sequence[Estimate],
    field: MapSummary | None,
    before: Unrepaired | None,
) -> bytes:
    """A PNG. `started_s` is the simulation's time 0 on the clock of `poses`."""
    poses = poses[:: 1 + len(poses) // DRAWN_POSES]
    times_s = np.array([pose.time_s for pose in poses]) - started_s
    true_m = simulation.robot.pose_at(times_s)[:, :2]
    estimated_m = np.array([(pose.x_m, pose.y_m) for pose in poses])
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in poses])
    covariances_m2 = np.array([[(pose.var_x_m2, pose.cov_xy_m2), (pose.cov_xy_m2, pose.var_y_m2)] for pose in poses])

    figure, ((camera, track, errors), (truth, *maps), (sd, *misses)) = plots.new_figure(3, 3, (11.5, 8.4))
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 0.965), wspace=0.06, hspace=0.05)
    x_m, y_m, heading_rad = simulation.robot.pose_at(times_s[-1])
    camera.imshow(simulation.camera.render(x_m, y_m, heading_rad, np.random.default_rng(0)))
    camera.set_title("What the mirror camera sees")
    camera.set_anchor("N")
    camera.set_axis_off()

    track.plot(*estimated_m.T, **_WITH_MAP)
    track.plot(*reckoned_m.T, **_RECKONED)
    track.plot(*true_m.T, color=plots.INK, linewidth=0.6, zorder=4, label="truth")
    track.margins(0.1)
    track.set(xlim=track.get_xlim(), ylim=track.get_ylim())  # a lost robot's ellipse must not shrink the track
    marked = slice(None, None, 1 + len(poses) // ELLIPSES)
    plots.draw_ellipses(track, estimated_m[marked], covariances_m2[marked], plots.GREEN)
    track.set_title("The track, with 95% ellipses")
    track.set_anchor("N")
    plots.floor_axes(track)

    bound_m = plots.SIGMAS_95 * np.sqrt(np.linalg.eigvalsh(covariances_m2)[:, -1].clip(0))
    errors.plot(times_s, np.hypot(*(estimated_m - true_m).T), **_WITH_MAP)
    errors.plot(times_s, np.hypot(*(reckoned_m - true_m).T), **_RECKONED)
    errors.fill_between(times_s, bound_m, color=plots.GREEN, alpha=0.15, linewidth=0, label="its own 95% bound")
    errors.plot([], [], color=plots.INK, linewidth=0.6, label="truth")
    errors.set(title="Position error", xlabel="time (s)", ylabel="error (m)", ylim=(0, None))
    errors.margins(x=0)
    figure.legend(*errors.get_legend_handles_labels(), loc="upper right", ncols=4, fontsize=9)

    moments = [(f"At {times_s[-1]:.0f} s, after it", field, estimated_m)]
    if before:
        closed_s = before.time_s - started_s
        moments.insert(
            0, (f"At {closed_s:.0f} s, before a loop closure", before.field, estimated_m[times_s <= closed_s])
        )
        errors.axvline(closed_s, color=plots.INK, linewidth=0.6, linestyle=":")
    for axes in (sd, *maps, *misses):
        axes.set_axis_off()  # a short drive has less to show
    scale = _draw_truth(truth, simulation)
    for mean, miss, (title, shown, track_m) in zip(maps[::-1], misses[::-1], moments[::-1], strict=False):
        if shown is not None and CHANNEL in shown.channels:
            index, sites_m = shown.channels.index(CHANNEL), np.stack(np.meshgrid(shown.x_m, shown.y_m), axis=-1)
            error, spread = (
                shown.mean[index] - simulation.room.field(CHANNEL, sites_m),
                (scale["vmax"] - scale["vmin"]) / 3,
            )
            _draw_map(mean, simulation, shown, shown.mean[index], title, track_m, **scale)
            _draw_map(
                miss, simulation, shown, error, "That map's error", None, vmin=-spread, vmax=spread, colours="RdBu_r"
            )
            if shown is field:
                _draw_map(
                    sd,
                    simulation,
                    shown,
                    shown.sd[index],
                    "The last map's standard deviation",
                    track_m,
                    vmin=0.0,
                    colours=plots.SD_COLOURS,
                )
    return plots.png(figure)


def _draw_truth(axes: Axes, simulation: Simulation) -> dict[str, Any]:
    """Returns the colours' range."""
    x_m, y_m = (np.arange(0.0, size_m + 1e-9, simulation.scenario.spacing_m / 2) for size_m in simulation.room.size_m)
    truth = simulation.room.field(CHANNEL, np.stack(np.meshgrid(x_m, y_m), axis=-1))
    plots.draw_field(axes, x_m, y_m, truth, UNITS)
    axes.set_title("The room's magnetic field")
    return {"vmin": truth.min(), "vmax": truth.max()}


def _draw_map(
    axes: Axes,
    simulation: Simulation,
    field: MapSummary,
    values: Floats,
    title: str,
    track_m: Floats | None,
    **options: Any,
) -> None:
    """Over the room's floor."""
    axes.set_axis_on()
    plots.draw_field(axes, field.x_m, field.y_m, values, UNITS, **options)
    if track_m is not None:
        axes.plot(*track_m.T, color="white", linewidth=0.6, alpha=0.75)
    axes.set(title=title, xlim=(0, simulation.room.size_m[0]), ylim=(0, simulation.room.size_m[1]))
