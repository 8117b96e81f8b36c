"""An extended Kalman filter over the robot and a fixed number of its past positions (stochastic cloning).

A *clone* is a copy of the position, made at some moment and kept in the state. Its covariance with the robot
is what lets a late fix count at its own time, and a loop closure correct the whole track between.
"""

import math

import numpy as np
from scipy.linalg.blas import dgemm

from hostlink.model.estimates import Floats
from hostlink.model.events import Start
from onboard.localisation import tuning
from onboard.localisation.motion import HEADING, ROBOT_STATES, TURN_BIAS, Leg, calibration_sigmas, leg_variances, move
from onboard.localisation.settings import MotionSettings
from onboard.maths.se2 import wrap

_LEAST_VARIANCE_M2 = 1e-10  # keeps the position's covariance invertible


class PoseFilter:
    """The state is the robot's seven numbers, then `clones` positions for the caller, then the recent positions."""

    def __init__(self, clones: int) -> None:
        self.clones = clones
        size = ROBOT_STATES + 2 * (clones + tuning.RECENT_CLONES)
        self.mean = np.zeros(size)
        self.covariance = np.zeros((size, size))
        self._upper = np.triu(np.ones((size, size), bool))  # all that a checkpoint needs of it
        self.clone_positions_m = self.mean[ROBOT_STATES:].reshape(-1, 2)  # a view
        self.motion = MotionSettings()
        self.clock_s = 0.0  # time spent running, which carries on over runs and restarts
        self.travelled_m = 0.0
        self.driven_m = np.zeros(2)  # the sum of the predicted steps, which no correction disturbs
        self.heading_is_measured = False
        self._recent_s = np.full(tuning.RECENT_CLONES, -np.inf)
        self._newest_recent = 0

    @property
    def position_m(self) -> Floats:
        return self.mean[:2]

    @property
    def position_covariance_m2(self) -> Floats:
        return self.covariance[:2, :2]

    def reported_covariance(self) -> Floats:
        """Of x, y and heading. An error in heading swings the position along an arc, and this allows for its bend."""
        covariance = self.covariance[:3, :3].copy()
        inward_m = np.array([-covariance[1, HEADING], covariance[0, HEADING]])
        covariance[:2, :2] += np.outer(inward_m, inward_m)
        return covariance

    def restart(self, start: Start, motion: MotionSettings) -> None:
        """Put the robot somewhere, with nothing known of its wheels. The caller's clones stay."""
        self.motion, self.heading_is_measured = motion, False
        sigmas = [start.sigma_m, start.sigma_m, start.heading_sigma_rad, *calibration_sigmas(motion)]
        mean = np.array([start.x_m, start.y_m, start.heading_rad, 0.0, 0.0, 0.0, 0.0])
        self.place(mean, np.diag(np.square(sigmas)))

    def place(self, mean: Floats, covariance: Floats, beside_clone: int | None = None) -> None:
        """Replace the robot's states. With `beside_clone`, the covariance is relative to that clone, not the room."""
        self.mean[:ROBOT_STATES] = mean
        self.covariance[:ROBOT_STATES] = self.covariance[:, :ROBOT_STATES] = 0.0
        if beside_clone is not None:
            self._copy_covariance(self.rows(beside_clone), slice(0, 2))
        self.covariance[:ROBOT_STATES, :ROBOT_STATES] += covariance
        self.covariance[[0, 1], [0, 1]] += _LEAST_VARIANCE_M2
        self._recent_s[:] = -np.inf
        self._keep_recent()

    def widen(self, position_sigma_m: float, heading_sigma_rad: float) -> None:
        """Admit that the robot may have been moved by about this much."""
        self.covariance[[0, 1, HEADING], [0, 1, HEADING]] += np.square([*[position_sigma_m] * 2, heading_sigma_rad])
        self._recent_s[:] = -np.inf
        self._keep_recent()

    def advance(self, leg: Leg) -> None:
        parts, part = leg.parts()
        if part.duration_s > 0.0 or not part.still:
            for _ in range(parts):
                self._predict(part)
        if leg.heading_rad is not None:
            self.heading_is_measured = True
            self.mean[HEADING] += wrap(leg.heading_rad - self.mean[HEADING])
            self.covariance[HEADING] = self.covariance[:, HEADING] = 0.0

    def clone_position(self, clone: int) -> None:
        """Make a clone a copy of the present position."""
        self.clone_positions_m[clone] = self.mean[:2]
        self._copy_covariance(slice(0, 2), self.rows(clone))

    @staticmethod
    def rows(clone: int) -> slice:
        return slice(ROBOT_STATES + 2 * clone, ROBOT_STATES + 2 * clone + 2)

    def variances_from_m2(self, clone: int) -> Floats:
        """The variance of each of the caller's clones' position relative to this one, as a mean over the two axes."""
        rows, stop = self.rows(clone), ROBOT_STATES + 2 * self.clones
        own, shared = self.covariance.diagonal()[ROBOT_STATES:stop], self.covariance[rows, ROBOT_STATES:stop]
        own = own[::2] + own[1::2]
        return np.asarray(np.maximum((own + own[clone]) / 2 - shared[0, ::2] - shared[1, 1::2], 0.0))

    def position_jacobian(self, age_s: float) -> Floats | None:
        """The (2, states) matrix that reads the position `age_s` ago, or None if that is forgotten."""
        jacobian = np.zeros((2, self.mean.size))
        wanted_s, later_s, later_rows = self.clock_s - age_s, self.clock_s, slice(0, 2)
        if age_s <= 0.0:
            jacobian[:, later_rows] = np.eye(2)
            return jacobian
        for back in range(tuning.RECENT_CLONES):
            slot = (self._newest_recent - back) % tuning.RECENT_CLONES
            earlier_s, earlier_rows = self._recent_s[slot], self.rows(self.clones + slot)
            if not math.isfinite(earlier_s):
                break
            if earlier_s <= wanted_s + 1e-9:
                share = (wanted_s - earlier_s) / max(later_s - earlier_s, 1e-9)
                jacobian[:, later_rows], jacobian[:, earlier_rows] = share * np.eye(2), (1.0 - share) * np.eye(2)
                return jacobian
            later_s, later_rows = earlier_s, earlier_rows
        return None

    def correct(self, cross: Floats, weighted_innovation: Floats, precision: Floats) -> None:
        """The Kalman update for a measurement H x. `cross` is P H', and `precision` is that of the innovation."""
        self.mean += cross @ weighted_innovation
        scaled = cross @ ((precision + precision.T) / 2)
        dgemm(-1.0, scaled, cross, beta=1.0, c=self.covariance.T, trans_b=True, overwrite_c=True)

    def set_position(self, mean_m: Floats, covariance_m2: Floats) -> None:
        """Give the position new moments; every other state follows by its regression on the position."""
        inverse = np.linalg.inv(self.position_covariance_m2)
        precision = inverse - inverse @ covariance_m2 @ inverse
        self.correct(self.covariance[:, :2].copy(), inverse @ (mean_m - self.position_m), precision)

    def arrays(self) -> dict[str, Floats]:
        progress = np.array([self.clock_s, self.travelled_m, self.heading_is_measured])
        return {"mean": self.mean.copy(), "covariance": self.covariance[self._upper], "progress": progress}

    def restore(self, arrays: dict[str, Floats]) -> None:
        self.mean[:] = arrays["mean"]
        self.covariance[self._upper] = self.covariance.T[self._upper] = arrays["covariance"]
        self.clock_s, self.travelled_m, measured = arrays["progress"].tolist()
        self.heading_is_measured = bool(measured)
        self.widen(0.0, 0.0)

    def _predict(self, leg: Leg) -> None:
        covariance = self.covariance
        moved, jacobian = move(self.mean[:ROBOT_STATES], leg)
        self.driven_m += moved[:2] - self.position_m
        self.mean[:ROBOT_STATES] = moved
        # Only position and heading change, so only their rows and columns do.
        changed = jacobian[:TURN_BIAS]
        rows = changed @ covariance[:ROBOT_STATES]
        rows[:, :TURN_BIAS] = rows[:, :ROBOT_STATES] @ changed.T
        position_m2, heading_rad2 = leg_variances(self.motion, leg)
        rows[0, 0] += position_m2
        rows[1, 1] += position_m2
        rows[HEADING, HEADING] += heading_rad2
        covariance[:TURN_BIAS] = rows
        covariance[:, :TURN_BIAS] = rows.T
        self.clock_s += leg.duration_s
        self.travelled_m += abs(leg.distance_m)
        if self.clock_s - self._recent_s[self._newest_recent] >= tuning.RECENT_INTERVAL_S - 1e-9:
            self._keep_recent()

    def _keep_recent(self) -> None:
        self._newest_recent = (self._newest_recent + 1) % tuning.RECENT_CLONES
        self._recent_s[self._newest_recent] = self.clock_s
        self.clone_position(self.clones + self._newest_recent)

    def _copy_covariance(self, source: slice, target: slice) -> None:
        self.covariance[target] = self.covariance[source]
        self.covariance[:, target] = self.covariance[:, source]
