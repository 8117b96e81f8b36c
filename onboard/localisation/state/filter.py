"""An extended Kalman filter over the robot, its sensors' errors and some of its past poses (stochastic cloning).

A *clone* is a copy of the pose, made at some moment and kept in the state. Its covariance with the robot
is what lets a late fix count at its own time, and a loop closure correct the whole track between.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from hostlink.model.events import Start
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.blocks import (
    Allocated,
    Block,
    Estimates,
    Kind,
    decode_blocks,
    encode_blocks,
    shift_for_optional,
)
from onboard.localisation.state.current import SHEAR, Current, shear_slopes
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
from onboard.localisation.state.prediction import add_states, copy_states, predict, subtract_squares
from onboard.maths.se2 import Points, as_pairs, wrap

FIRST_CLONE = ROBOT_STATES

_LEAST_VARIANCE_M2 = 1e-10  # keeps the position's covariance invertible
_VELOCITY = [DRIFT_X, DRIFT_Y]  # of a current, or of a sensor that is carried with no odometry


class PoseFilter:
    """The state is the robot's numbers, `clones` poses for the caller, the recent poses, and the blocks in use."""

    def __init__(self, clones: int, number: int = 0) -> None:
        self.clones, self.number = clones, number
        self._first_block = size = FIRST_CLONE + 3 * (clones + tuning.RECENT_CLONES)
        self._blocks: dict[str, Allocated] = {}
        self._set_state(np.zeros(size), np.full((size, size), 0.0))
        self.motion = MotionSettings()
        self.clock_s = 0.0  # time spent running, which carries on over runs and restarts
        self.heading_is_measured = False
        self.acceleration_noise = 0.0  # m/s for the root of each second; only while there are no wheels
        self.current: Current | None = None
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

    def has(self, block: Block) -> bool:
        return block.name in self._blocks

    def states(self, *blocks: Block) -> list[int]:
        return [state for block in blocks for state in self._blocks[block.name].states]

    def value(self, block: Block) -> Floats:
        return self.mean[self._blocks[block.name].states]

    def block_covariance(self, block: Block) -> Floats:
        states = self._blocks[block.name].states
        return np.asarray(self.covariance[states][:, states])

    def estimates(self) -> Estimates:
        sigmas = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        return {name: (self.mean[each.states], sigmas[each.states]) for name, each in self._blocks.items()}

    def reported_mean(self) -> Floats:
        """The state, allowing for the chance that its optional blocks are nil."""
        return self.mean + shift_for_optional(self.mean, self.covariance, self._blocks.values())

    def use(self, block: Block) -> None:
        """Allocate a block at its prior, unless it is there. One whose size changes needs a new name."""
        if own := self._blocks.get(block.name):
            if own.block is not block:
                self._blocks[block.name] = own._replace(block=block)
            return
        size = len(self.mean)
        self._blocks[block.name] = Allocated(block, list(range(size, size + block.size)), self.clock_s)
        self._set_state(np.pad(self.mean, (0, block.size)), np.pad(self.covariance, (0, block.size)))
        self.add_noise(self.states(block), np.square(block.sigmas))

    def propagate(self, block: Block) -> None:
        """Bring a block up to now. It changes independently of all else, so this can wait until it is read."""
        own = self._blocks[block.name]
        if not block.is_constant and self.clock_s > own.clock_s:
            kept, variances = block.transition(self.clock_s - own.clock_s)
            states = slice(own.states[0], own.states[-1] + 1)
            self.mean[states] *= kept
            self.covariance[states] *= kept
            self.covariance[:, states] *= kept
            self.add_noise(own.states, variances)
            self._blocks[block.name] = own._replace(clock_s=self.clock_s)

    def hold_pose(self, block: Block) -> None:
        """Make a block a copy of the present pose."""
        first = self._blocks[block.name].states[0]
        self.mean[first : first + 3] = self.mean[:3]
        copy_states(self.covariance, 0, first, 3)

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

    def forget_current(self) -> None:
        """For a filter that has taken up the belief of one with another hypothesis of it."""
        if not self.acceleration_noise:
            self.reset(_VELOCITY, [self.motion.drift_sigma] * 2)
        self.reset(self.states(SHEAR), SHEAR.sigmas)

    def widen(self, position_sigma_m: float, heading_sigma_rad: float) -> None:
        """Admit that the robot may have been moved by about this much."""
        self.add_noise([0, 1, HEADING], np.square([position_sigma_m, position_sigma_m, heading_sigma_rad]))
        self._recent_s[:] = -np.inf
        self._keep_recent()

    def add_noise(self, states: Sequence[int], variances: Floats | float) -> None:
        """Independent noise on each of some states."""
        self.covariance[states, states] += variances

    def add_common_noise(self, states: Sequence[int], variance: float) -> None:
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

    def set_free_motion(self, acceleration_noise: float) -> None:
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

    def clone_traces_m2(self) -> Floats:
        """For each two of the caller's clones, the trace of their positions' covariance."""
        return np.asarray(self.covariance[self.axis(0), self.axis(0)] + self.covariance[self.axis(1), self.axis(1)])

    def variances_from_m2(self, x_row: int) -> Floats:
        """The variance of each of the caller's clones' position about another position, as a mean over both axes."""
        own, xs, ys = self.covariance.diagonal(), self.axis(0), self.axis(1)
        shared = self.covariance[x_row, xs] + self.covariance[x_row + 1, ys]
        return np.asarray(np.maximum((own[xs] + own[ys] + own[x_row] + own[x_row + 1]) / 2 - shared, 0.0))

    def recent_pose(self, age_s: float) -> tuple[Floats, list[int], Floats] | None:
        """The pose `age_s` ago, the states that it is read from and its Jacobian in them; None if it is forgotten."""
        wanted_s, later_s, later = self.clock_s - age_s, self.clock_s, [0, 1, 2]
        if age_s <= 0.0:
            return self.mean[later], later, np.eye(3)
        for back in range(tuning.RECENT_CLONES):
            slot = (self._newest_recent - back) % tuning.RECENT_CLONES
            earlier_s, first = self._recent_s[slot], self.rows(self.clones + slot).start
            earlier = [first, first + 1, first + 2]
            if not math.isfinite(earlier_s):
                break
            if earlier_s <= wanted_s + 1e-9:
                share = (wanted_s - earlier_s) / max(later_s - earlier_s, 1e-9)
                jacobian = np.hstack([share * np.eye(3), (1.0 - share) * np.eye(3)])
                return jacobian @ self.mean[later + earlier], later + earlier, jacobian
            later_s, later = earlier_s, earlier
        return None

    def correct(self, cross: Floats, weighted_innovation: Floats, precision: Floats) -> None:
        """The Kalman update for a measurement H x. `cross` is P H', and `precision` is that of the innovation."""
        self.mean += cross @ weighted_innovation
        weights, directions = np.linalg.eigh(_symmetric(precision))
        subtract_squares(self.covariance, (directions * np.sqrt(np.abs(weights))).T @ cross.T, np.sign(weights))

    def correct_along_arcs(self, cross: Floats, weighted_innovation: Floats, precision: Floats) -> Floats:
        """`correct`, for one that turns the track by much. Returns the turn of each of the caller's clones.

        Each pose moves along an arc, so the track keeps its length; and its error is carried, as in `carry_errors`.
        """
        before = self.mean.copy()
        self.correct(cross, weighted_innovation, precision)
        xs = self._pose_xs()
        change = self.mean - before
        turns_rad = change[xs + HEADING]
        shifts_m = (change[xs] + 1j * change[xs + 1]) * np.exp(0.5j * turns_rad) * np.sinc(turns_rad / math.tau)
        self.mean[xs], self.mean[xs + 1] = before[xs] + shifts_m.real, before[xs + 1] + shifts_m.imag
        self.carry_errors(xs, xs + HEADING, shifts_m)
        return np.asarray(turns_rad[1 : 1 + self.clones])

    def correct_only(self, states: list[int], cross: Floats, weighted_innovation: Floats, precision: Floats) -> None:
        """The same update for some states, leaving the others as they are (a Schmidt filter)."""
        self.mean[states] += cross[states] @ weighted_innovation
        rows = self.covariance[states] - cross[states] @ precision @ cross.T
        rows[:, states] = _symmetric(rows[:, states])
        self.covariance[states], self.covariance[:, states] = rows, rows.T

    def carry_errors(self, xs: Indices, headings: Indices, shifts: Points) -> None:
        """After a correction has shifted vectors of the room's frame, let their errors turn about the new values.

        Each turns with one of the `headings`. Otherwise the filter comes to believe that a vector tells the absolute
        heading. An invariant filter has the same covariance.
        """
        add_states(self.covariance, (xs[:, None] + (0, 1)).ravel(), headings.repeat(2), as_pairs(1j * shifts).ravel())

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
        if len(self.mean) != len(other.mean):
            self._set_state(other.mean.copy(), other.covariance.copy())
        self.mean[:], self.covariance[:], self._recent_s[:] = other.mean, other.covariance, other._recent_s
        self._blocks = dict(other._blocks)
        self.clock_s, self.heading_is_measured = other.clock_s, other.heading_is_measured
        self._newest_recent = other._newest_recent

    def scaled(self, factor: float) -> "PoseFilter":
        """This belief with its covariance multiplied, to be read and not corrected."""
        other = copy.copy(self)
        other.covariance = factor * self.covariance
        return other

    def arrays(self) -> dict[str, NDArray]:
        """The recent poses are left out, since no fix can be late across a restart."""
        kept = self._saved_states()
        upper = self.covariance[kept][:, kept][~np.tri(len(kept), k=-1, dtype=bool)]
        return {"mean": self.mean[kept], "covariance": upper, "blocks": encode_blocks(self._blocks.values())}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """A block that was not saved will begin at its prior when it is next used."""
        self._blocks = decode_blocks(arrays["blocks"], self._first_block)
        size = self._first_block + sum(each.block.size for each in self._blocks.values())
        self._set_state(np.zeros(size), np.full((size, size), 0.0))
        kept = self._saved_states()
        self.mean[kept], self.covariance[np.ix_(kept, kept)] = arrays["mean"], from_upper(arrays["covariance"])
        self.widen(0.0, 0.0)

    def _saved_states(self) -> Indices:
        return np.r_[: self.rows(self.clones).start, self._first_block : len(self.mean)]

    def _set_state(self, mean: Floats, covariance: Floats) -> None:
        self.mean, self.covariance = mean, covariance
        self.clone_poses = mean[FIRST_CLONE : self._first_block].reshape(-1, 3)  # a view

    def of_kind(self, kind: Kind) -> list[int]:
        return [state for each in self._blocks.values() if each.block.kind == kind for state in each.states]

    def _pose_xs(self) -> Indices:
        return np.r_[0, FIRST_CLONE : self._first_block : 3, self.of_kind(Kind.POSE)[::3]].astype(np.int64)

    def _frame_rows(self) -> tuple[Indices, Indices, Floats]:
        """The x of each position and of each other vector in the room's frame; and each state's slope in its turn."""
        position_xs, turning = self._pose_xs(), np.zeros(len(self.mean))
        turning[position_xs + HEADING], turning[self.of_kind(Kind.HEADING_OFFSET)] = 1.0, -1.0
        return position_xs, np.array([DRIFT_X, *self.of_kind(Kind.VECTORS)[::2]]), turning

    def _predict(self, leg: Leg) -> None:
        before_m = self.position_m.copy()
        predict(self.mean, self.covariance, leg.numbers, leg_variances(self.motion, leg))
        if self.current and not self.acceleration_noise:
            sources = _VELOCITY + self.states(SHEAR)
            slopes = np.hstack([np.eye(2), shear_slopes(self.position_m - before_m)])
            noise = self.current.walk**2 * leg.duration_s * np.eye(2)
            self.redefine(_VELOCITY, slopes @ self.mean[sources], sources, slopes, noise)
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


def from_upper(upper: Floats) -> Floats:
    """The symmetric matrix with this upper triangle, row by row."""
    size = math.isqrt(2 * len(upper))
    matrix, where = np.zeros((size, size)), ~np.tri(size, k=-1, dtype=bool)
    matrix[where] = matrix.T[where] = upper
    return matrix


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
