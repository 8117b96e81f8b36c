"""Where the robot was by its own sensors, for a drive that has no truth."""

import math
from collections.abc import Iterable

import numpy as np

from calibration.refine.tracks import refine_tracks
from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Event, Session
from onboard.config import Config
from onboard.engine.step import Engine


def own_track(config: Config, events: Iterable[Event]) -> Floats:
    """Rows of t, x, y and sigma: one for each sample or frame while the robot was not lost.

    The online estimate jumps at each correction, which a fit would take for a rough field. The refined one does not.
    """
    run = (event for event in events if not isinstance(event, Session))
    (poses,) = refine_tracks(Engine(config, frames=False), [run]).poses
    rows = [
        (pose.time_s, pose.x_m, pose.y_m, math.sqrt((pose.var_x_m2 + pose.var_y_m2) / 2))
        for pose in poses
        if pose.state != PoseState.LOST
    ]
    return np.reshape(rows, (-1, 4))
