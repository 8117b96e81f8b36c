"""How a robot's position errors hang together along its track.

They are taken to be those of a Kalman filter with the robot's `[motion]` model, which was told its position and
heading just well enough to report the variances that the robot did. So dead reckoning gives errors that grow and turn
the track whole, and good fixes give errors that soon fade.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hostlink.model.estimates import Floats
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.motion import HEADING, ROBOT_STATES, Leg, calibration_sigmas, leg_variances
from onboard.localisation.state.prediction import move

SLACK = 0.1  # of each step, for what a linear model of the errors leaves out
LONGEST_STEP_S = 10.0  # a robot that took longer over one sample was parked
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Track:
    """One robot's samples, in the order taken."""

    times_s: Floats
    positions_m: Floats  # (samples, 2)
    covariances_m2: Floats  # (samples, 2, 2)
    heading_variances_rad2: Floats
    durations_s: Floats  # since the sample before; infinite where odometry does not join the two
    values: Floats  # (samples, MAX_CHANNELS), by channel number; NaN where missing
    motion: MotionSettings


class Drift:
    """The errors (samples, 2, columns) as a linear function of standard normals (samples, ROBOT_STATES, columns)."""

    def __init__(self, tracks: Sequence[Track]) -> None:
        carries, self._spreads = map(np.array, zip(*(step for track in tracks for step in _steps(track)), strict=True))
        count = len(carries)
        earlier = np.maximum(np.arange(count) - 1, 0)
        chain = sparse.identity(count * ROBOT_STATES) - sparse.bsr_matrix(
            (carries, earlier, np.arange(count + 1)), (count * ROBOT_STATES,) * 2
        )
        self._chain = splu(sparse.csc_matrix(chain), "NATURAL", 0.0)

    def shifts_m(self, w: Floats) -> Floats:
        return self._chain.solve((self._spreads @ w).reshape(-1, w.shape[2])).reshape(w.shape)[:, :2]

    def transposed(self, gradient: Floats) -> Floats:
        """The transpose of `shifts_m`."""
        padded = np.pad(gradient, ((0, 0), (0, ROBOT_STATES - 2), (0, 0)))
        states = self._chain.solve(padded.reshape(-1, gradient.shape[2]), "T").reshape(padded.shape)
        return self._spreads.transpose(0, 2, 1) @ states


def _steps(track: Track) -> Iterator[tuple[Floats, Floats]]:
    """For each sample, A and B such that the error of the robot's states is A times the one before, plus B w."""
    P = identity = np.eye(ROBOT_STATES)
    for index, duration_s in enumerate(track.durations_s.tolist()):
        before = P
        if math.isinf(duration_s):
            A, P = 0 * identity, np.diag([0, 0, 0, *calibration_sigmas(track.motion) ** 2])
        else:
            dx_m, dy_m = (track.positions_m[index] - track.positions_m[index - 1]).tolist()
            leg = Leg(min(duration_s, LONGEST_STEP_S), math.hypot(dx_m, dy_m), 0.0)
            _, A = move(math.atan2(dy_m, dx_m) * identity[HEADING], leg)
            position_m2, heading_rad2 = leg_variances(track.motion, leg)
            P = A @ P @ A.T + np.diag([position_m2, position_m2, heading_rad2, *[0] * (ROBOT_STATES - 3)])
        for rows, stated in (
            (slice(0, 2), track.covariances_m2[index]),
            (slice(2, 3), track.heading_variances_rad2[index]),
        ):
            kept, P = _match(P, rows, np.atleast_2d(stated))
            A = kept @ A
        added = P - A @ before @ A.T
        if not math.isinf(duration_s):
            added[[0, 1], [0, 1]] += (SLACK * leg.distance_m) ** 2
        variances, axes = np.linalg.eigh(added)
        yield A, axes * np.sqrt(np.maximum(variances, 0.0))


def _match(P: Floats, rows: slice, stated: Floats) -> tuple[Floats, Floats]:
    """Measure along the axes where P is wider than stated, and add noise along the rest. Returns I - KH and P."""
    variances, root = np.linalg.eigh(stated)
    root *= np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    whiten = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(whiten @ P[rows, rows] @ whiten.T)
    H = np.zeros((len(ratios), ROBOT_STATES))
    H[:, rows] = axes.T @ whiten
    wide = np.maximum(ratios, 1.0)
    kept = np.eye(ROBOT_STATES) - P @ H.T * ((wide - 1) / wide**2) @ H
    P = kept @ P
    P[rows, rows] += root @ axes * np.maximum(1 - ratios, 0.0) @ axes.T @ root.T
    return kept, (P + P.T) / 2
