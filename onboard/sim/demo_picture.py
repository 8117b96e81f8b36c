"""The demo in one picture: what the robot saw, where it went, and the map that it made, each beside the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hostlink.model.estimates import Estimate, Floats, MapSummary
from hostlink.report import plots
from onboard.sim.simulation import Simulation

CHANNEL, UNITS = "mag", "µT"
ELLIPSES = 30
DRAWN_POSES = 4000
_WITH_MAP = {"color": plots.GREEN, "linewidth": 1.6, "zorder": 3, "label": "with the map"}
_RECKONED = {"color": plots.ORANGE, "linewidth": 1.2, "linestyle": "--", "label": "dead reckoning"}


def draw_demo(simulation: Simulation, started_s: float, poses: Sequence[Estimate], field: MapSummary | None) -> bytes:
    """A PNG. `started_s` is the simulation's time 0 on the clock of `poses`."""
    poses = poses[:: 1 + len(poses) // DRAWN_POSES]
    times_s = np.array([pose.time_s for pose in poses]) - started_s
    true_m = simulation.robot.pose_at(times_s)[:, :2]
    estimated_m = np.array([(pose.x_m, pose.y_m) for pose in poses])
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in poses])
    covariances_m2 = np.array([[(pose.var_x_m2, pose.cov_xy_m2), (pose.cov_xy_m2, pose.var_y_m2)] for pose in poses])

    figure, ((camera, track, errors), maps) = plots.new_figure(2, 3, (11.5, 5.9))
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 0.95), wspace=0.06, hspace=0.05)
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

    if field is not None and CHANNEL in field.channels:
        _draw_maps(maps, simulation, field, estimated_m)
    else:  # the drive was too short to map anything
        for axes in maps:
            axes.set_axis_off()
    return plots.png(figure)


def _draw_maps(panels: Sequence[Axes], simulation: Simulation, field: MapSummary, track_m: Floats) -> None:
    truth = simulation.room.field(CHANNEL, np.stack(np.meshgrid(field.x_m, field.y_m), axis=-1))
    index = field.channels.index(CHANNEL)
    same_scale = {"vmin": truth.min(), "vmax": truth.max()}
    drawings = (
        ("The room's magnetic field", truth, same_scale),
        ("The robot's map of it", field.mean[index], same_scale),
        ("The map's standard deviation", field.sd[index], {"vmin": 0.0, "colours": plots.SD_COLOURS}),
    )
    for axes, (title, values, options) in zip(panels, drawings, strict=True):
        plots.draw_field(axes, field.x_m, field.y_m, values, UNITS, **options)
        axes.set_title(title)
    for axes in panels[1:]:
        axes.plot(*track_m.T, color="white", linewidth=0.6, alpha=0.75, scalex=False, scaley=False)
