"""Odometry as a least-squares problem over a chain of poses.

The state begins with x, y and heading for each *node*, which is a chosen moment. Then comes each beginning's
calibration of the odometry, in units of its prior deviations. The motion is that of the pose filter's prediction, for
all legs at once, and it is integrated afresh for each state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.refine.block_variables import BlockVariables
from calibration.refine.drive import DriveLog, Flags
from calibration.refine.variables import Residuals, Variables
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.state.current import SHEAR, shear_slopes
from onboard.localisation.state.motion import DRIFT_X, DRIFT_Y, ROBOT_STATES, SPEED_SCALE, TURN_BIAS, TURN_SCALE, VEER
from onboard.maths.se2 import Points, as_pairs, as_points, midpoint_steps, wrap_all

_NODE_S, _NODE_FACTOR_S = 1.0, 0.1  # a node for each second of motion, and for one sensor's factors this far apart
_LEAST_VARIANCE = 1e-9  # m² or rad², so that perfect wheels still give a system that can be solved
_HELD = 100.0
_CALIBRATIONS = ROBOT_STATES - TURN_BIAS
_SCALE, _DRIFT = SPEED_SCALE - TURN_BIAS, slice(DRIFT_X - TURN_BIAS, DRIFT_Y - TURN_BIAS + 1)
_TURNING = [0, TURN_SCALE - TURN_BIAS, VEER - TURN_BIAS]  # the calibrations that add to a turn


class _Reckoning(NamedTuple):
    """Each moment's pose from the node before it, and derivatives in that node's heading and in the calibration."""

    step_m: Points
    heading_rad: Floats
    follows: Flags  # whether the heading still depends on the node's, with none measured since
    step_by_heading: Points
    step_by_turning: Points  # (moment, 3)
    step_by_scale: Points
    heading_by_turning: Floats  # likewise


class Chain:
    def __init__(self, drive: DriveLog) -> None:
        self._drive, legs = drive, drive.legs
        self._reckoned: tuple[Floats, _Reckoning] | None = None
        self.noise_scale = 1.0  # on the deviations of the odometry's errors that were not stated
        moments = np.arange(len(legs))
        self._turning_s = legs["duration_s"] * (
            (legs["distance_m"] != 0) | (legs["turn_rad"] != 0) | (legs["sideways_m"] != 0)
        )
        self._turn_slopes = np.column_stack([-self._turning_s, legs["turn_rad"], legs["distance_m"]])
        self._begun = np.array([beginning.moment for beginning in drive.beginnings])
        self.nodes = self._choose_nodes()
        self.variables = Variables()
        self.variables.add(len(self.nodes), 3)
        self._calibrations = self.variables.add(len(self._begun), _CALIBRATIONS, shared=True)
        self._next = np.searchsorted(self.nodes, moments)  # each moment's node, or the next
        self._base = self.nodes[np.maximum(self._next - 1, 0)]  # the moment of the node before that
        self._run = np.searchsorted(self._begun, moments, side="right") - 1
        self._sigmas = np.array([beginning.calibration_sigmas for beginning in drive.beginnings])
        measured = np.maximum.accumulate(np.where(np.isfinite(legs["measured_rad"]), moments, 0))
        self._known = np.maximum(measured, self._base)  # the last moment with a heading to count on from
        self._elapsed_s = self._since(legs["duration_s"], self._base)
        whole_s = self._elapsed_s[self.nodes][self._next]
        self._share = np.divide(self._elapsed_s, whole_s, out=np.ones(len(legs)), where=whole_s > 0)
        self._wanders_m2 = self._at_nodes(("position_m2", "stated_m2"), self._base)
        self._wanders_rad2 = self._at_nodes(("heading_rad2", "stated_rad2"), self._known)
        self._learnt = np.concatenate([beginning.learnt for beginning in drive.beginnings])
        clocks_s = drive.clock_s[self.nodes]
        blocks = (SHEAR, drive.current.wander) if drive.current else ()
        self._current = [BlockVariables(self.variables, block, clocks_s) for block in blocks]
        self._moved_m2, self._moved_rad2 = np.zeros((2, len(self.nodes)))
        for move in drive.moves:
            first, last = self._next[move.after] + 1, self._next[move.until] + 1
            self._moved_m2[first:last] = (2 * move.distance_m) ** 2 / (last - first)
            self._moved_rad2[first:last] = np.pi**2 / (last - first)

    @property
    def size(self) -> int:
        return self.variables.size

    @property
    def _wander_m2(self) -> Floats:
        """The variance that each coordinate gains from the node before."""
        return np.asarray(self._wanders_m2 @ (self.noise_scale**2, 1.0))

    @property
    def _calibration_scales(self) -> Floats:
        return np.where(self._learnt, self.noise_scale, 1.0)

    def node_of(self, moments: Indices) -> Indices:
        return self._next[moments]

    def online_state(self) -> Floats:
        """The online track, but with headings reckoned back from where the robot was found to where it was lost."""
        legs, pieces = self._drive.legs[self.nodes], self._drive.pieces()[self.nodes]
        state = np.zeros(self.size)
        poses = self.poses(state)
        poses[:, :2], poses[:, 2] = as_pairs(legs["online_m"]), legs["online_rad"]
        reckoning = self._reckon(state)
        turns_rad = reckoning.heading_rad[self.nodes[1:]] - poses[:-1, 2]
        for node in np.flatnonzero(legs["lost"][:-1] & (pieces[:-1] == pieces[1:]))[::-1]:
            if reckoning.follows[self.nodes[node + 1]]:
                poses[node, 2] = poses[node + 1, 2] - turns_rad[node]
        return state

    def poses(self, state: Floats) -> Floats:
        """A view of the nodes' x, y and heading."""
        return state[: 3 * len(self.nodes)].reshape(-1, 3)

    def variables_of(self, beginning: int) -> Indices:
        """Where in the state one beginning's poses are, and then its calibration."""
        nodes = np.flatnonzero(self._run[self.nodes] == beginning)
        return np.r_[3 * nodes[0] : 3 * nodes[-1] + 3, self._calibrations[beginning]]

    def turn_biases(self, state: Floats, deviations: float) -> Residuals:
        """Rows that hold every steady turn at this many of its prior deviations: by time, and by distance."""
        rows = self._calibration_priors()
        jacobian = _HELD * sparse.vstack(
            [rows[::_CALIBRATIONS], -rows[VEER - TURN_BIAS :: _CALIBRATIONS]], format="csr"
        )
        return Residuals(jacobian, jacobian @ state - _HELD * deviations, 0.0)

    def calibrations(self, state: Floats) -> Floats:
        """Each beginning's states from TURN_BIAS on, as the online filter has them."""
        return np.asarray(state[self._calibrations] * self._sigmas)

    def track(self, state: Floats) -> tuple[Points, Floats]:
        """Every moment's position and heading: reckoned from the node before, and eased onto the next."""
        poses, reckoning = self.poses(state), self._reckon(state)
        nodes_m = as_points(poses[:, :2])
        reckoned_m = nodes_m[np.maximum(self._next - 1, 0)] + reckoning.step_m
        residuals_m = nodes_m - reckoned_m[self.nodes]
        residuals_rad = wrap_all(poses[:, 2] - reckoning.heading_rad[self.nodes])
        headings_rad = reckoning.heading_rad + self._share * residuals_rad[self._next]
        return reckoned_m + self._share * residuals_m[self._next], headings_rad

    def covariances(self, at_nodes: Floats, moments: Indices) -> Floats:
        """Poses' covariances (moment, 3, 3) from those of the nodes either side, and the wander in between."""
        later, share = self._next[moments], self._share[moments][:, None, None]
        wander_m2 = share * (1 - share) * self._wander_m2[later, None, None] * np.diag([1.0, 1.0, 0.0])
        return np.asarray(share * at_nodes[later] + (1 - share) * at_nodes[np.maximum(later - 1, 0)] + wander_m2)

    def difference(self, state: Floats, other: Floats) -> Floats:
        """One state less another, with headings compared the short way round."""
        change = state - other
        self.poses(change)[:, 2] = wrap_all(self.poses(change)[:, 2])
        return change

    def odometry(self, state: Floats) -> Residuals:
        """Three rows a node, from the node before or from its start, and one for each calibration's prior."""
        poses, count = self.poses(state), len(self.nodes)
        ahead = _Reckoning._make(column[self.nodes] for column in self._reckon(state))
        expected = np.column_stack([np.roll(poses[:, :2], 1, axis=0) + as_pairs(ahead.step_m), ahead.heading_rad])
        # The columns are the node before, the calibration, and the node itself.
        slopes = np.zeros((count, 3, 6 + _CALIBRATIONS))
        slopes[:, 0, 0] = slopes[:, 1, 1] = 1.0
        slopes[:, :2, 2], slopes[:, 2, 2] = as_pairs(ahead.step_by_heading), ahead.follows
        by_calibration = slopes[:, :, 3:-3]
        by_calibration[:, :2, _TURNING] = as_pairs(ahead.step_by_turning).swapaxes(1, 2)
        by_calibration[:, 2, _TURNING] = ahead.heading_by_turning
        by_calibration[:, :2, _DRIFT] = self._elapsed_s[self.nodes, None, None] * np.eye(2)
        # Slip grows with the speed scale. Otherwise a long track would shrink, to make all its corrections cheaper.
        gains = 1 + self.calibrations(state)[self._run[self.nodes], _SCALE]
        by_calibration[:, :2, _SCALE] = as_pairs(ahead.step_by_scale) - (expected - poses)[:, :2] / gains[:, None]
        by_calibration *= self._sigmas[self._run[self.nodes], None]
        noise, (carried_m, by_current, current_columns) = self._noise(ahead, gains), self._carried(state)
        expected[:, :2] += carried_m
        slopes = np.concatenate([by_current, slopes], axis=2)
        for beginning in self._drive.beginnings:
            node, start = self._next[beginning.moment], beginning.start
            expected[node], slopes[node] = (start.x_m, start.y_m, start.heading_rad), 0.0
            noise[node] = np.diag(np.square([start.sigma_m, start.sigma_m, start.heading_sigma_rad]))
        slopes[:, :, -3:] = -np.eye(3)
        residuals = expected - poses
        residuals[:, 2] = wrap_all(residuals[:, 2])
        whiten = np.linalg.inv(np.linalg.cholesky(noise + _LEAST_VARIANCE * np.eye(3)))
        own = 3 * np.arange(count)[:, None] + np.arange(3)
        calibration = self._calibrations[self._run[self.nodes]]
        columns = np.hstack([current_columns, np.roll(own, 1, axis=0), calibration, own]).repeat(3, axis=0)
        steps = self.variables.matrix((whiten @ slopes).reshape(3 * count, -1), columns)
        priors = self._calibration_priors()
        residuals = np.concatenate([(whiten @ residuals[:, :, None]).ravel(), priors @ state])
        log_sigmas = np.log(self._calibration_scales).sum() - np.log(whiten.diagonal(axis1=1, axis2=2)).sum()
        return Residuals(
            sparse.vstack([steps, priors], format="csr"), residuals, float(residuals @ residuals) / 2, float(log_sigmas)
        )

    def current_priors(self, state: Floats) -> list[Residuals]:
        return [variables.prior(state) for variables in self._current]

    def _carried(self, state: Floats) -> tuple[Floats, Floats, Indices]:
        """How far the varying part of a current moves the robot to each node; the Jacobian; and its columns.

        The places at which it is read are the online estimator's, since it changes little over their error.
        """
        count, legs = len(self.nodes), self._drive.legs
        slopes, columns = np.zeros((count, 3, 6 * bool(self._current))), np.zeros((count, 0), np.int64)
        if self._current:
            midway_m = (legs["online_m"][self.nodes] + legs["online_m"][self._base[self.nodes]]) / 2
            slopes[:, :2, :4] = shear_slopes(as_pairs(midway_m - legs["online_m"][self._begun[self._run[self.nodes]]]))
            slopes[:, :2, 4:] = np.eye(2)
            slopes *= self._elapsed_s[self.nodes, None, None]
            columns = np.hstack([each.at(self._drive.clock_s[self.nodes]) for each in self._current])
        return (slopes @ state[columns][:, :, None])[:, :2, 0], slopes, columns

    def poses_at(self, state: Floats, moments: Floats) -> tuple[Floats, Indices, Floats, Floats]:
        """Poses (n, 3) at any moments; the columns (n, 6) of the nodes either side; the Jacobian (n, 3, 6) in those;
        and the variance of each coordinate about them.
        """
        (track_m, headings_rad), whole = self.track(state), np.ceil(moments).astype(np.int64)
        every, later = np.arange(len(track_m)), self._next[whole]
        earlier = np.maximum(later - 1, 0)
        share = np.clip(np.interp(moments, every, self._next - 1 + self._share) - earlier, 0.0, 1.0)
        poses = np.column_stack([as_pairs(np.interp(moments, every, track_m)), headings_rad[whole]])
        columns = (3 * np.column_stack([earlier, later])[:, :, None] + np.arange(3)).reshape(-1, 6)
        slopes = np.concatenate([each[:, None, None] * np.eye(3) for each in (1 - share, share)], axis=2)
        return poses, columns, slopes, share * (1 - share) * self._wander_m2[later]

    def _choose_nodes(self) -> Indices:
        drive = self._drive
        read = [np.ceil(keys["moment"]).astype(np.int64) for factors in drive.factors for keys in factors.poses]
        chosen = [
            np.unique(np.cumsum(self._turning_s) // _NODE_S, return_index=True)[1],
            *(moments[np.unique(drive.clock_s[moments] // _NODE_FACTOR_S, return_index=True)[1]] for moments in read),
            drive.samples["moment"],
            drive.views["moment"],
            self._begun,
            self._begun[1:] - 1,
            [len(drive.legs) - 1, *(moment for move in drive.moves for moment in (move.after, move.until))],
        ]
        return np.unique(np.concatenate(chosen))

    @staticmethod
    def _since(amounts: np.ndarray, moments: Indices) -> np.ndarray:
        """For each moment, the sum of the legs' amounts since the corresponding one of `moments`."""
        totals = np.cumsum(amounts, axis=0)
        return np.asarray(totals - totals[moments])

    def _at_nodes(self, columns: tuple[str, ...], moments: Indices) -> Floats:
        """`_since` for each node, of some of the legs' variances."""
        variances = np.column_stack([self._drive.legs[column] for column in columns])
        return np.abs(self._since(variances, moments)[self.nodes])

    def _calibration_priors(self) -> sparse.csr_matrix:
        """Rows that read each calibration in units of its prior deviation."""
        scales = self._calibration_scales
        return sparse.csr_matrix(sparse.diags(1 / scales, 3 * len(self.nodes), (len(scales), self.size)))

    def _reckon(self, state: Floats) -> _Reckoning:
        """One step asks for this several times over."""
        if self._reckoned is None or not np.array_equal(state, self._reckoned[0]):
            self._reckoned = state.copy(), self._reckon_afresh(state)
        return self._reckoned[1]

    def _reckon_afresh(self, state: Floats) -> _Reckoning:
        legs = self._drive.legs
        calibrations = self.calibrations(state)[self._run]
        node_rad = self.poses(state)[np.maximum(self._next - 1, 0), 2]
        turns_rad = legs["turn_rad"] + (calibrations[:, _TURNING] * self._turn_slopes).sum(axis=1)
        follows = self._known == self._base
        headings_rad = np.where(follows, node_rad, legs["measured_rad"][self._known])
        headings_rad += self._since(turns_rad, self._known)
        turned = self._since(self._turn_slopes, self._known)
        first = self._base >= np.arange(len(legs)) - 1  # a node's first leg sets out from the node's own heading
        before_rad = np.where(first, node_rad, np.roll(headings_rad, 1))
        midway = np.where(first[:, None], 0.0, np.roll(turned, 1, axis=0)) + self._turn_slopes / 2
        rolled_m = midpoint_steps(before_rad, legs["distance_m"] + 1j * legs["sideways_m"], turns_rad)
        steps_m = rolled_m * (1 + calibrations[:, _SCALE])
        return _Reckoning(
            self._since(steps_m, self._base) + as_points(calibrations[:, _DRIFT]) * self._elapsed_s,
            headings_rad,
            follows,
            self._since(1j * steps_m * (first | np.roll(follows, 1)), self._base),
            self._since(1j * steps_m[:, None] * midway, self._base),
            self._since(rolled_m, self._base),
            turned,
        )

    def _noise(self, ahead: _Reckoning, gains: Floats) -> Floats:
        """The covariance of each node given the one before. A heading that wanders also swings the step sideways."""
        position_m2 = (self._wander_m2 + self._moved_m2) * gains**2
        heading_rad2 = self._wanders_rad2 @ (self.noise_scale**2, 1.0)
        swing_m = as_pairs(ahead.step_by_heading) * ahead.follows[:, None]
        noise = np.ones((len(self.nodes), 3, 3))
        noise[:, :2, :2] = swing_m[:, :, None] * swing_m[:, None] / 3
        noise[:, :2, 2] = noise[:, 2, :2] = swing_m / 2
        noise *= heading_rad2[:, None, None]
        noise[:, [0, 1], [0, 1]] += position_m2[:, None]
        noise[:, 2, 2] += self._moved_rad2 * ahead.follows
        return noise
