"""An extended Kalman filter over the robot, its sensors' errors and some of its past poses (stochastic cloning).

A *clone* is a copy of the pose, made at some moment and kept in the state. Its covariance with the robot
is what lets a late fix count at its own time, and a loop closure correct the whole track between.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Start
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.settings import MAX_VECTORS, MotionSettings
from onboard.localisation.state.motion import (
    DRIFT_X,
    DRIFT_Y,
    HEADING,
    ROBOT_STATES,
    TURN_BIAS,
    Leg,
    calibration_sigmas,
    leg_variances,
)
from onboard.localisation.state.prediction import copy_states, predict, subtract_squares
from onboard.maths.se2 import wrap

# The sensors' states follow the robot's. One that is not in use is 0, with no variance.
GYRO_BIAS, GYRO_SCALE, GYRO_HEADING, COMPASS_OFFSET, COMPASS_COS, COMPASS_SIN = range(ROBOT_STATES, ROBOT_STATES + 6)
FIRST_VECTOR, VECTOR_STATES = COMPASS_SIN + 1, 6
FIRST_CLONE = FIRST_VECTOR + VECTOR_STATES * MAX_VECTORS

_LEAST_VARIANCE_M2 = 1e-10  # keeps the position's covariance invertible
_VELOCITY = [DRIFT_X, DRIFT_Y]  # of a sensor that is carried, with no wheels


class PoseFilter:
    """The state is the robot's numbers, the sensors', `clones` poses for the caller, and then the recent poses."""

    def __init__(self, clones: int, number: int = 0) -> None:
        self.clones, self.number = clones, number
        size = FIRST_CLONE + 3 * (clones + tuning.RECENT_CLONES)
        self.mean = np.zeros(size)
        self.covariance = np.full((size, size), 0.0)
        self.clone_poses = self.mean[FIRST_CLONE:].reshape(-1, 3)  # a view
        self.motion = MotionSettings()
        self.clock_s = 0.0  # time spent running, which carries on over runs and restarts
        self.heading_is_measured = False
        self.acceleration_noise = 0.0  # m/s for the root of each second; only while there are no wheels
        self._recent_s = np.full(tuning.RECENT_CLONES, -np.inf)
        self._newest_recent = 0

    @property
    def position_m(self) -> Floats:
        return self.mean[:2]

    @property
    def heading_rad(self) -> float:
        return float(self.mean[HEADING])

    @property
    def position_covariance_m2(self) -> Floats:
        return self.covariance[:2, :2]

    def reported_covariance(self) -> Floats:
        """Of x, y and heading. An error in heading swings the position along an arc, and this allows for its bend."""
        covariance = self.covariance[:3, :3].copy()
        inward_m = np.array([-covariance[1, HEADING], covariance[0, HEADING]])
        covariance[:2, :2] += inward_m[:, None] * inward_m
        return covariance

    def restart(self, start: Start, motion: MotionSettings) -> None:
        """Put the robot somewhere, with nothing known of its wheels. The caller's clones stay."""
        self.motion, self.heading_is_measured, self.acceleration_noise = motion, False, 0.0
        sigmas = [start.sigma_m, start.sigma_m, start.heading_sigma_rad, *calibration_sigmas(motion)]
        mean = np.zeros(ROBOT_STATES)
        mean[:TURN_BIAS] = start.x_m, start.y_m, start.heading_rad
        self.place(mean, np.diag(np.square(sigmas)))

    def place(self, mean: Floats, covariance: Floats, beside_clone: int | None = None) -> None:
        """Replace the robot's states. With `beside_clone`, the covariance is relative to that clone, not the room."""
        self.mean[:ROBOT_STATES] = mean
        self.covariance[:ROBOT_STATES] = self.covariance[:, :ROBOT_STATES] = 0.0
        if beside_clone is not None:
            copy_states(self.covariance, self.rows(beside_clone).start, 0, 2)
        self.covariance[:ROBOT_STATES, :ROBOT_STATES] += _symmetric(covariance)
        self.widen(math.sqrt(_LEAST_VARIANCE_M2), 0.0)

    def widen(self, position_sigma_m: float, heading_sigma_rad: float) -> None:
        """Admit that the robot may have been moved by about this much."""
        self.add_noise([0, 1, HEADING], np.square([position_sigma_m, position_sigma_m, heading_sigma_rad]))
        self._recent_s[:] = -np.inf
        self._keep_recent()

    def add_noise(self, states: Sequence[int], variances: Floats | float) -> None:
        """Independent noise on each of some states."""
        self.covariance[states, states] += variances

    def shake(self, states: Sequence[int], variance: float) -> None:
        """One draw of noise, which all of these states share."""
        self.covariance[np.ix_(states, states)] += variance

    def redefine(
        self, states: Sequence[int], mean: Floats, sources: Sequence[int], jacobian: Floats, noise: Floats
    ) -> None:
        """Make some states a function of the `sources`, with this mean and Jacobian, plus independent noise."""
        rows = jacobian @ self.covariance[sources]
        rows[:, states] = _symmetric(rows[:, sources] @ jacobian.T + noise)
        self.covariance[states], self.covariance[:, states], self.mean[states] = rows, rows.T, mean

    def reset(self, states: Sequence[int], sigmas: Sequence[float]) -> None:
        """Begin some states afresh, at 0."""
        self.redefine(states, np.zeros(len(states)), [], np.zeros((len(states), 0)), np.diag(np.square(sigmas)))

    def leave_wheels(self, acceleration_noise: float) -> None:
        """From now on the robot moves at a velocity that wanders; with a noise of 0, by its wheels again."""
        self.acceleration_noise = acceleration_noise
        self.reset(_VELOCITY, [tuning.CARRIED_SPEED_M_S if acceleration_noise else self.motion.drift_sigma] * 2)

    def advance(self, leg: Leg) -> None:
        if leg.duration_s > 0.0 or not leg.still:
            parts, part = leg.parts()
            for _ in range(parts):
                self._predict(part)
        if any(leg.unseen):
            self.widen(*np.sqrt(leg.unseen).tolist())
        if leg.heading_rad is not None:
            self.heading_is_measured = True
            self.mean[HEADING] += wrap(leg.heading_rad - self.mean[HEADING])
            self.covariance[HEADING] = self.covariance[:, HEADING] = 0.0

    def clone_pose(self, clone: int) -> None:
        """Make a clone a copy of the present pose."""
        self.clone_poses[clone] = self.mean[:3]
        copy_states(self.covariance, 0, self.rows(clone).start, 3)

    def replace_clones(self, poses: Floats, covariance: Floats) -> None:
        """The first clones become these, which share no error with the robot. The others are left unused."""
        every, first = slice(FIRST_CLONE, self.rows(self.clones).start), slice(FIRST_CLONE, FIRST_CLONE + poses.size)
        self.mean[every] = self.covariance[every] = self.covariance[:, every] = 0.0
        self.mean[first], self.covariance[first, first] = poses.ravel(), _symmetric(covariance)

    @staticmethod
    def rows(clone: int, count: int = 3) -> slice:
        """Where a clone's pose is in the state, or with a count of 2, its position."""
        return slice(FIRST_CLONE + 3 * clone, FIRST_CLONE + 3 * clone + count)

    @staticmethod
    def heading_of(clone: int) -> int:
        return FIRST_CLONE + 3 * clone + HEADING

    def axis(self, axis: int) -> slice:
        """Where the x, the y or the heading of all the caller's clones is in the state."""
        return slice(FIRST_CLONE + axis, FIRST_CLONE + 3 * self.clones, 3)

    def variances_from_m2(self, x_row: int) -> Floats:
        """The variance of each of the caller's clones' position about another position, as a mean over both axes."""
        own, xs, ys = self.covariance.diagonal(), self.axis(0), self.axis(1)
        shared = self.covariance[x_row, xs] + self.covariance[x_row + 1, ys]
        return np.asarray(np.maximum((own[xs] + own[ys] + own[x_row] + own[x_row + 1]) / 2 - shared, 0.0))

    def position_jacobian(self, age_s: float) -> Floats | None:
        """The (2, states) matrix that reads the position `age_s` ago, or None if that is forgotten."""
        jacobian = np.zeros((2, self.mean.size))
        wanted_s, later_s, later_rows = self.clock_s - age_s, self.clock_s, slice(0, 2)
        if age_s <= 0.0:
            jacobian[:, later_rows] = np.eye(2)
            return jacobian
        for back in range(tuning.RECENT_CLONES):
            slot = (self._newest_recent - back) % tuning.RECENT_CLONES
            earlier_s, earlier_rows = self._recent_s[slot], self.rows(self.clones + slot, 2)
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
        weights, directions = np.linalg.eigh(_symmetric(precision))
        subtract_squares(self.covariance, (directions * np.sqrt(np.abs(weights))).T @ cross.T, np.sign(weights))

    def correct_along_arcs(self, cross: Floats, weighted_innovation: Floats, precision: Floats) -> Floats:
        """`correct`, for one that turns the track by much. Returns the turn of each of the caller's clones.

        Each pose moves along an arc, so the track keeps its length; and its error is carried, as in `carry_error`.
        """
        before = self.mean.copy()
        self.correct(cross, weighted_innovation, precision)
        xs = np.r_[0, FIRST_CLONE : len(before) : 3]
        change = self.mean - before
        turns_rad = change[xs + HEADING]
        shifts_m = (change[xs] + 1j * change[xs + 1]) * np.exp(0.5j * turns_rad) * np.sinc(turns_rad / math.tau)
        self.mean[xs], self.mean[xs + 1] = before[xs] + shifts_m.real, before[xs + 1] + shifts_m.imag
        for covariance in (self.covariance, self.covariance.T):
            covariance[xs] -= shifts_m.imag[:, None] * covariance[xs + HEADING]
            covariance[xs + 1] += shifts_m.real[:, None] * covariance[xs + HEADING]
        self.covariance[:] = _symmetric(self.covariance)
        return np.asarray(turns_rad[1 : 1 + self.clones])

    def correct_only(self, states: slice, cross: Floats, weighted_innovation: Floats, precision: Floats) -> None:
        """The same update for some states, leaving the others as they are (a Schmidt filter)."""
        self.mean[states] += cross[states] @ weighted_innovation
        rows = self.covariance[states] - cross[states] @ precision @ cross.T
        rows[:, states] = _symmetric(rows[:, states])
        self.covariance[states], self.covariance[:, states] = rows, rows.T

    def carry_error(self, x_row: int, shift: Floats) -> None:
        """After a correction has shifted a vector of the room's frame, let its error turn about the new value.

        Otherwise the filter comes to believe that the vector tells the absolute heading. An invariant filter has the
        same covariance.
        """
        rows, jacobian = [x_row, x_row + 1], np.array([[1.0, 0.0, -shift[1]], [0.0, 1.0, shift[0]]])
        self.redefine(rows, self.mean[rows], [*rows, HEADING], jacobian, np.zeros((2, 2)))

    def move_frame(self, turn_rad: float, shift_m: complex) -> None:
        """Turn the room's frame about its origin, and then shift it."""
        position_xs, vector_xs, turning = self._frame_rows()
        xs, (cos, sin) = np.r_[position_xs, vector_xs], (math.cos(turn_rad), math.sin(turn_rad))
        for rows in (self.mean, self.covariance, self.covariance.T):
            rows[xs], rows[xs + 1] = cos * rows[xs] - sin * rows[xs + 1], sin * rows[xs] + cos * rows[xs + 1]
        self.covariance[:] = _symmetric(self.covariance)
        self.mean += turn_rad * turning
        self.mean[position_xs] += shift_m.real
        self.mean[position_xs + 1] += shift_m.imag

    def anchor(self, covariance: Floats) -> None:
        """The robot's x, y and perhaps heading have this covariance in a new frame. All else is relative to it."""
        (position_xs, vector_xs, turning), count = self._frame_rows(), len(covariance)
        slopes = np.zeros((len(self.mean), 3))  # of every state, in a rigid motion about the robot
        slopes[position_xs, 0] = slopes[position_xs + 1, 1] = 1.0
        slopes[:, HEADING] = turning
        for xs, (x_m, y_m) in ((position_xs, self.position_m), (vector_xs, (0.0, 0.0))):
            slopes[xs, HEADING], slopes[xs + 1, HEADING] = y_m - self.mean[xs + 1], self.mean[xs] - x_m
        slopes = slopes[:, :count]
        relative = self.covariance - slopes @ self.covariance[:count]
        relative -= relative[:, :count] @ slopes.T
        self.covariance[:] = _symmetric(relative + slopes @ covariance @ slopes.T)

    def set_position(self, mean_m: Floats, covariance_m2: Floats) -> None:
        """Give the position new moments; every other state follows by its regression on the position."""
        inverse = np.linalg.inv(self.position_covariance_m2)
        precision = inverse - inverse @ covariance_m2 @ inverse
        self.correct(self.covariance[:, :2].copy(), inverse @ (mean_m - self.position_m), precision)

    def copy(self, other: "PoseFilter") -> None:
        """Take up another filter's belief, and keep this one's noise."""
        self.mean[:], self.covariance[:], self._recent_s[:] = other.mean, other.covariance, other._recent_s
        self.clock_s, self.heading_is_measured = other.clock_s, other.heading_is_measured
        self._newest_recent = other._newest_recent

    def arrays(self) -> dict[str, Floats]:
        """The recent poses are left out, since no fix can be late across a restart."""
        kept = self.rows(self.clones).start
        return {
            "mean": self.mean[:kept].copy(),
            "covariance": self.covariance[:kept, :kept][~np.tri(kept, k=-1, dtype=bool)],
        }

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        kept = self.rows(self.clones).start
        upper, block = ~np.tri(kept, k=-1, dtype=bool), self.covariance[:kept, :kept]
        self.mean[:], self.covariance[:] = 0.0, 0.0
        self.mean[:kept], block[upper], block.T[upper] = arrays["mean"], arrays["covariance"], arrays["covariance"]
        self.widen(0.0, 0.0)

    def _frame_rows(self) -> tuple[Indices, Indices, Floats]:
        """The x of each position and of each other vector in the room's frame; and each state's slope in its turn."""
        position_xs, in_use = np.r_[0, FIRST_CLONE : len(self.mean) : 3], self.covariance.diagonal() > 0.0
        vectors = FIRST_VECTOR + VECTOR_STATES * np.arange(MAX_VECTORS)  # each begins with its hard iron
        turning = np.zeros(len(self.mean))
        turning[position_xs + HEADING] = 1.0
        turning[GYRO_HEADING], turning[COMPASS_OFFSET] = in_use[GYRO_BIAS], -1.0 * in_use[COMPASS_OFFSET]
        return position_xs, np.r_[DRIFT_X, vectors + 2, vectors + 4], turning

    def _predict(self, leg: Leg) -> None:
        predict(self.mean, self.covariance, leg.numbers, leg_variances(self.motion, leg))
        if self.acceleration_noise:
            kept = math.exp(-leg.duration_s / tuning.CARRIED_MEMORY_S)
            noise = self.acceleration_noise**2 * tuning.CARRIED_MEMORY_S / 2 * (1 - kept**2) * np.eye(2)
            self.redefine(_VELOCITY, kept * self.mean[_VELOCITY], _VELOCITY, kept * np.eye(2), noise)
        self.clock_s += leg.duration_s
        if self.clock_s - self._recent_s[self._newest_recent] >= tuning.RECENT_INTERVAL_S - 1e-9:
            self._keep_recent()

    def _keep_recent(self) -> None:
        self._newest_recent = (self._newest_recent + 1) % tuning.RECENT_CLONES
        self._recent_s[self._newest_recent] = self.clock_s
        self.clone_pose(self.clones + self._newest_recent)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
