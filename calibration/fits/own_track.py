"""Where the robot was by its own estimate, for a drive that has no truth."""

from collections.abc import Iterable

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Carried, Event, Session, Start
from onboard.config import Config
from onboard.engine import Engine
from onboard.field.settings import AreaSettings

Points = NDArray[np.complex128]

WINDOWS_S = (16.0, 8.0, 4.0, 2.0, 1.0)
MOST_SIGMAS = 1.0  # how far, as an RMS distance, smoothing may move the track


def own_track(config: Config, events: Iterable[Event]) -> Floats:
    """Rows of t, x, y and sigma: one for each sample or frame while the robot was not lost."""
    estimator = "slap"
    if config.area is None:  # no map, so the wheels and any fixes; a robot outside its area keeps its pose
        area = AreaSettings((config.start.x, config.start.x + 4), (config.start.y, config.start.y + 4), 1.0)
        config, estimator = msgspec.structs.replace(config, area=area), "odometry"
    engine = Engine(config, estimator, frames=False)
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

    So each stretch keeps the shape that the wheels give it, and is laid over the estimate.
    """
    times_s, sigmas_m = rows[:, 0], rows[:, 3]
    estimated, reckoned = rows[:, 1:3] @ [1, 1j], rows[:, 4:6] @ [1, 1j]
    rate_hz = len(rows) / max(np.ptp(times_s), 1.0)
    for window_s in WINDOWS_S:
        laid = _laid_locally(reckoned - reckoned[0], estimated - estimated[0], window_s * rate_hz) + estimated[0]
        if np.mean(np.abs(laid - estimated) ** 2) < MOST_SIGMAS**2 * np.mean(sigmas_m**2):
            return np.column_stack([times_s, laid.real, laid.imag, sigmas_m])
    return rows[:, :4]


def _laid_locally(source: Points, target: Points, window: float) -> Points:
    """Each point of `source` under the shift and turn that best lay its neighbours over those of `target`."""

    def around(points: Points) -> Points:
        size = int(window) | 1
        return np.asarray(uniform_filter1d(uniform_filter1d(points, size), size))

    source_mean, target_mean = around(source), around(target)
    turn = np.exp(1j * np.angle(around(target * source.conj()) - target_mean * source_mean.conj()))
    return np.asarray(target_mean + turn * (source - source_mean))
