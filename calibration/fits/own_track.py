"""Where the robot was by its own estimate, for a drive that has no truth."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Carried, Event, Session, Start
from onboard.config import Config
from onboard.engine.step import Engine
from onboard.maths.se2 import Points, align_locally, as_points

WINDOWS_S = (16.0, 8.0, 4.0, 2.0, 1.0)
MOST_SIGMAS = 1.0  # how far, as an RMS distance, smoothing may move the track


def own_track(config: Config, events: Iterable[Event]) -> Floats:
    """Rows of t, x, y and sigma: one for each sample or frame while the robot was not lost."""
    engine = Engine(config, frames=False)
    stretches: list[list[tuple[float, ...]]] = [[]]
    for event in events:
        if isinstance(event, Session | Start | Carried):
            stretches.append([])
        if not isinstance(event, Session) and (pose := engine.step(event)) and pose.state != PoseState.LOST:
            sigma_m = np.sqrt((pose.var_x_m2 + pose.var_y_m2) / 2)
            stretches[-1].append((event.time_s, pose.x_m, pose.y_m, sigma_m, pose.reckoned_x_m, pose.reckoned_y_m))
    return np.vstack([np.empty((0, 4)), *(_smoothed(np.array(rows)) for rows in stretches if rows)])


def _smoothed(rows: Floats) -> Floats:
    """The estimate jumps at each correction while the field does not, which a fit would take for a rough field.

    So each stretch keeps the shape that the wheels give it, and is aligned with the estimate.
    """
    times_s, sigmas_m = rows[:, 0], rows[:, 3]
    estimated, reckoned = as_points(rows[:, 1:3]), as_points(rows[:, 4:6])
    rate_hz = len(rows) / max(np.ptp(times_s), 1.0)
    for window_s in WINDOWS_S:
        average = partial(_moving_average, size=int(window_s * rate_hz) | 1)
        aligned = align_locally(reckoned - reckoned[0], estimated - estimated[0], average) + estimated[0]
        if np.mean(np.abs(aligned - estimated) ** 2) < MOST_SIGMAS**2 * np.mean(sigmas_m**2):
            return np.column_stack([times_s, aligned.real, aligned.imag, sigmas_m])
    return rows[:, :4]


def _moving_average(points: Points, size: int) -> Points:
    return np.asarray(uniform_filter1d(uniform_filter1d(points, size), size))
