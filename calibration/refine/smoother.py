"""The most probable track near a first guess, given odometry, fixes and the field, by Fisher scoring."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from calibration.refine import cholesky, field_rows
from calibration.refine.chain import Chain
from calibration.refine.cholesky import Cholesky
from calibration.refine.drive import FACTOR_POSE, DriveLog, Factors, Flags
from calibration.refine.factor_rows import FactorRows
from calibration.refine.field_rows import choose_knots, field_cost, field_derivatives
from calibration.refine.track_samples import TrackSamples
from calibration.refine.variables import Residuals
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.sensors.fixes import Position
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.state.blocks import Estimates, shift_for_nil
from onboard.localisation.state.factors import Factor
from onboard.localisation.vecchia.blocks import Samples, choose_blocks
from onboard.localisation.vecchia.learning import learn, prior_mean
from onboard.localisation.vecchia.prediction import Hyperparameters
from onboard.maths.se2 import as_pairs, as_points, times

_ONLINE_CELLS = 2.0  # how closely the first guess follows the online track
_MOST_SMOOTHING_STEPS = 30
_SETTLED_NATS = 0.05
_SETTLED_CELLS = 0.04
_MOMENTUM = 0.5
_SHORTENING, _LENGTHENING = 0.5, 1.2  # of the steps, after one that went too far, and one that fell short
_LARGEST_TURN_RAD = 0.3  # in one step, past which the linearised odometry fails
_NOISE_STEPS = np.geomspace(1 / 3, 3.0, 5)
_NOISE_WIDTH = 1.0  # of the log of the noise's scale, about the online estimator's
_FIRST_LEARNING_STEPS = 8
# Were the whole track scaled, sheared or turned, the hyperparameters would follow. So the field cannot tell of that.
_WARP_SIGMAS = np.array([0.5, 0.2, 0.2, 0.5])
_HELD_WARP = 1e-4  # of those, where a saved map says how large the ground is and which way it lies


class TrackFit(NamedTuple):
    state: Floats
    hyper: dict[int, Hyperparameters]  # by channel


class Step(NamedTuple):
    change: Floats  # of the state
    share: float  # of Fisher scoring's whole step
    settled: bool  # whether little is left to gain


class Spread(NamedTuple):
    state: Floats  # allowing for the chance that the optional blocks are nil
    covariances: Floats  # of each node's x, y and heading
    log_volume: float  # of the states that fit about as well, up to a constant
    blocks: Estimates  # of the sensors, at the end of the drive


class _Quadratic(NamedTuple):
    """The field's cost near a state."""

    gradient: Floats
    information: sparse.csr_matrix


@dataclass(frozen=True)
class _Near(Factor):
    """No measurement, but a pull that makes a first guess follow the online track."""

    position_m: Floats

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        return values[0][..., :2] - self.position_m, [np.eye(2, 3)]


@functools.cache
def warm_up() -> None:
    """Compile refinement's kernels, or load them from numba's cache."""
    cholesky.warm_up()
    field_rows.warm_up()


class Smoother:
    """With `use_field` off, or no channel that varies, there are only odometry and fixes."""

    def __init__(self, drive: DriveLog, spacing_m: float, use_field: bool = True) -> None:
        warm_up()
        self.drive, self.spacing_m, self.chain = drive, spacing_m, Chain(drive)
        self.factors, self.samples = FactorRows(drive, self.chain), TrackSamples(drive, self.chain, spacing_m)
        self._rows = self.samples.rows
        self._chosen: tuple[bytes, Indices] = b"", np.zeros(0, np.int64)
        self.readings = int(np.isfinite(drive.channels.values[self.samples.placed]).sum())
        used = self.samples.standardise(self.online_state()) if use_field else []
        self.spreads = {channel: float(self.samples.scales[channel]) for channel in used}
        self._expected = {key: prior_mean(drive.channels.covariances[key], self.spreads[key]) for key in used}

    def online_state(self) -> Floats:
        state = self.chain.online_state()
        self.factors.begin(state)
        self.samples.begin(state)
        return state

    def plain(self) -> Floats:
        """The state that best fits odometry and fixes."""
        return self._smooth(self.online_state(), lambda _: [])

    def like_online(self) -> Floats:
        """A smooth state that puts the samples about where the online estimator last had them."""
        seen = self._rows[np.isfinite(self._rows["online_m"])]
        stacked = _Near((), (), (_ONLINE_CELLS * self.spacing_m) ** 2, as_pairs(seen["online_m"]))
        keys = np.array([[(moment, -1, math.nan) for moment in seen["moment"].tolist()]], FACTOR_POSE)
        pulls = [Factors(stacked, keys)] * (len(seen) > 0)
        return self._smooth(self.online_state(), lambda state: [self.factors.rows(state, each)[0] for each in pulls])

    def with_turn_bias(self, plain: Floats, deviations: float) -> Floats:
        """What `plain` would be if every run's turn bias were known."""
        return self._smooth(plain, lambda state: [self.chain.turn_biases(state, deviations)])

    def learnt(
        self, state: Floats, hyper: dict[int, Hyperparameters] | None = None, steps: int = _FIRST_LEARNING_STEPS
    ) -> TrackFit:
        """A state with the hyperparameters that suit it."""
        samples, blocks = self._blocks_at(state)
        hyper, expected = hyper or self._expected, self._expected
        return TrackFit(
            state, {key: learn(samples, blocks, key, old, expected[key], steps) for key, old in hyper.items()}
        )

    def step(self, fit: TrackFit, last: Step | None) -> Step:
        """A change of the state for the better, given the last such change.

        Each step chooses its blocks anew, so whole steps can swing about a peak for ever. They are shortened if so.
        """
        gradient, factor, _ = self._linearise(fit)
        solved = factor.solve(gradient)
        change, share = -solved[: self.chain.size], last.share if last else 1.0
        if last and gradient[: self.chain.size] @ last.change < 0.0:
            change += _MOMENTUM * last.change  # Fisher's information overstates the curvature until passes meet
            share = min(_LENGTHENING * share, 1.0)
        elif last and np.vdot(*(self.chain.poses(each)[:, :2] for each in (change, last.change))) < 0.0:
            share *= _SHORTENING
        change *= share
        change /= max(np.abs(self.chain.poses(change)[:, 2]).max() / _LARGEST_TURN_RAD, 1.0)
        settled = gradient @ solved / 2 < _SETTLED_NATS or self.largest_move_cells(change) < _SETTLED_CELLS
        return Step(change, share, bool(settled))

    def largest_move_cells(self, change: Floats) -> float:
        """Of any node, for a change of the state."""
        return float(np.abs(as_points(self.chain.poses(change)[:, :2])).max()) / self.spacing_m

    def cost(self, fit: TrackFit) -> float:
        """Minus the log posterior, up to a constant, with the field at its reduced weight."""
        field = field_cost(*self._blocks_at(fit.state), fit.hyper)
        return sum(part.cost for part in self._motion(fit.state)) + field

    def spread(self, fit: TrackFit) -> Spread:
        """Laplace's approximation about a fit. With no hyperparameters, the field plays no part."""
        _, factor, warps = self._linearise(fit)
        covariances = factor.inverse_blocks(np.arange(3 * len(self.chain.nodes)).reshape(-1, 3))
        named = {name: each.columns[-1] for name, each in self.factors.blocks.items()}
        named |= {iron_block(vector).name: columns for vector, columns in enumerate(self.samples.irons)}
        named[self.samples.arm.block.name] = self.samples.arm.columns[0]
        optional = [each for each in (*self.factors.blocks.values(), self.samples.arm) if each.block.optional]
        optional = [each for each in optional if all(each.block.sigmas)]
        states = [column for each in optional for column in each.columns[0].tolist()]
        sigmas = np.array([sigma for each in optional for sigma in each.block.sigmas])
        cross = factor.inverse_columns(np.array(states, np.int64))[: self.chain.size]
        state = fit.state + shift_for_nil(fit.state[states], sigmas, cross, states)
        blocks = {
            name: (state[columns], np.sqrt(np.abs(factor.inverse_among(columns).diagonal())))
            for name, columns in named.items()
        }
        return Spread(state, covariances, float(np.linalg.slogdet(warps)[1] - factor.log_determinant()) / 2, blocks)

    def correlations(self, fit: TrackFit, nodes: Indices) -> Floats:
        """Among the x, y and heading of a few nodes."""
        covariance = self._linearise(fit)[1].inverse_among((3 * nodes[:, None] + np.arange(3)).ravel())
        sigmas = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        return np.asarray((covariance + covariance.T) / 2 / sigmas / sigmas[:, None])

    def rescale_noise(self, fit: TrackFit) -> bool:
        """Where the wheels' noise was learnt online, learn its scale again, by Laplace's evidence. True if it moved."""
        if self.drive.learnt is None:
            return False
        chain, field, before, evidences = self.chain, self._field(fit), self.chain.noise_scale, []
        for chain.noise_scale in (scales := before * _NOISE_STEPS).tolist():
            motion = self._motion(fit.state)
            gradient, factor = self._with_motion(field, motion)
            cost = sum(part.cost + part.log_sigmas for part in motion) - gradient @ factor.solve(gradient) / 2
            evidences.append(
                -cost - factor.log_determinant() / 2 - (math.log(chain.noise_scale) / _NOISE_WIDTH) ** 2 / 2
            )
        chain.noise_scale = math.sqrt(softmax(evidences) @ scales**2)
        return abs(math.log(chain.noise_scale / before)) > math.log(_NOISE_STEPS[-1]) / 4

    def fixes(self, state: Floats) -> tuple[Floats, Flags]:
        """Each fix's moment, and whether it is too far from this track to count."""
        for factors in self.drive.factors:
            if isinstance(factors.stacked, Position):
                return factors.poses["moment"][0], self.factors.rows(state, factors)[1] > factors.stacked.loss.limit
        return np.zeros(0), np.zeros(0, bool)

    def _smooth(self, state: Floats, more: Callable[[Floats], list[Residuals]]) -> Floats:
        for _ in range(_MOST_SMOOTHING_STEPS):
            gradient, information = _normal_equations(self._motion(state) + more(state))
            step = Cholesky(information, self.chain.variables.order(information)).solve(gradient)
            state = state - step
            if gradient @ step / 2 < _SETTLED_NATS / 100:
                break
        return state

    def _blocks_at(self, state: Floats) -> tuple[Samples, Indices]:
        """Learning and then stepping ask for the same ones."""
        samples = self.samples.at(state)
        key = samples.places_m.tobytes() + np.isnan(samples.values).tobytes()
        if key != self._chosen[0]:
            self._chosen = key, choose_blocks(samples, self.spacing_m)
        return samples, self._chosen[1]

    def _motion(self, state: Floats) -> list[Residuals]:
        odometry = [self.chain.odometry(state), *self.chain.current_priors(state)]
        return [*odometry, *self.factors.residuals(state), *self.samples.priors(state)]

    def _linearise(self, fit: TrackFit) -> tuple[Floats, Cholesky, Floats]:
        """The cost's gradient and factored information, in the state and then the warps; and the warps' own block."""
        field = self._field(fit)
        return *self._with_motion(field, self._motion(fit.state)), field.information[
            self.chain.size :, self.chain.size :
        ].toarray()

    def _with_motion(self, field: _Quadratic, motion: list[Residuals]) -> tuple[Floats, Cholesky]:
        gradient, information = _normal_equations(motion)
        information.resize(field.information.shape)
        information = information + field.information
        gradient = np.pad(gradient, (0, len(field.gradient) - len(gradient)))
        return gradient + field.gradient, Cholesky(information, self.chain.variables.order(information))

    def _field(self, fit: TrackFit) -> _Quadratic:
        size = self.chain.size
        if not fit.hyper:
            return _Quadratic(np.zeros(size), sparse.csr_matrix((size, size)))
        samples, blocks = self._blocks_at(fit.state)
        knots, shares = choose_knots(samples)
        irons = self.samples.irons.size
        by_knots = sparse.block_diag([*[shares] * (3 if irons else 2), sparse.identity(irons)])
        by_arm, axes = np.zeros((by_knots.shape[0], 2)), np.pad(self.samples.axes(fit.state), (samples.fixed, 0))
        by_arm[: 2 * len(axes)] = np.concatenate(times(axes).swapaxes(0, 1))
        field_gradient, field_information = field_derivatives(
            samples, blocks, fit.hyper, sparse.hstack([by_knots, by_arm], format="csr")
        )
        nodes = self.chain.node_of(self._rows["moment"][knots])
        variables = [3 * nodes, 3 * nodes + 1]
        if samples.slopes is not None:
            variables += [3 * nodes + 2, self.samples.irons.ravel()]
        variables.append(self.samples.arm.columns[0])
        moves = sparse.identity(size, format="csr")[np.concatenate(variables)]
        # Of the robot's places, not the samples': otherwise the track would change size to shift the samples along it.
        arms_m = as_points(self.chain.poses(fit.state)[nodes, :2]) - samples.places_m.mean()
        warps_m = np.column_stack([arms_m, arms_m.conj(), 1j * arms_m.conj(), 1j * arms_m])
        still = np.zeros((moves.shape[0] - 2 * len(nodes), len(_WARP_SIGMAS)))
        moves = sparse.hstack([moves, np.vstack([warps_m.real, warps_m.imag, still])], format="csr")
        warp_sigmas = _WARP_SIGMAS * (_HELD_WARP if samples.fixed else 1.0)
        priors = sparse.diags(np.r_[np.zeros(size), warp_sigmas**-2])
        return _Quadratic(moves.T @ field_gradient, moves.T.tocsr() @ (field_information @ moves) + priors)


def _normal_equations(parts: list[Residuals]) -> tuple[Floats, sparse.csr_matrix]:
    jacobian = sparse.vstack([part.jacobian for part in parts], format="csr")
    return jacobian.T @ np.concatenate([part.residuals for part in parts]), jacobian.T.tocsr() @ jacobian
