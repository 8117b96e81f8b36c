"""The most probable track near a first guess, given odometry, fixes and the field, by Fisher scoring."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from calibration.refine.blocks import Samples, choose_blocks, choose_knots
from calibration.refine.chain import Chain
from calibration.refine.cholesky import Cholesky
from calibration.refine.drive import FACTOR_POSE, Drive, Factors, Flags
from calibration.refine.factor_rows import FactorRows
from calibration.refine.learning import learn, prior_mean
from calibration.refine.likelihood import Hyperparameters, field_cost, field_derivatives
from calibration.refine.variables import Residuals
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.samples.channel_model import evidence_weights
from onboard.localisation.sensors.fixes import Position
from onboard.localisation.state.factors import Factor
from onboard.maths.se2 import Points, as_pairs, as_points

# No covariance describes a real field exactly, and its mistakes do not average out. So its evidence is halved.
_FIELD_WEIGHT = 0.5

_LEAST_SAMPLES = 16  # of a channel, to localise by it
_LARGEST_SPREADS = 8.0
_ONLINE_CELLS = 2.0  # how closely the first guess follows the online track
_MOST_SMOOTHING_STEPS = 30
_SETTLED_NATS = 0.05
_MOMENTUM = 0.5
_LARGEST_TURN_RAD = 0.3  # in one step, past which the linearised odometry fails
_NOISE_STEPS = np.geomspace(1 / 3, 3.0, 5)
_NOISE_WIDTH = 1.0  # of the log of the noise's scale, about the online estimator's
_FIRST_LEARNING_STEPS = 8
_IRON_SHARE = 0.2  # of the readings: how far a hard iron may be from the online one, which stays if the field is unused
# Were the whole track scaled, sheared or turned, the hyperparameters would follow. So the field cannot tell of that.
_WARP_SIGMAS = np.array([0.5, 0.2, 0.2, 0.5])
_HELD_WARP = 1e-4  # of those, where a saved map says how large the ground is and which way it lies


class Fit(NamedTuple):
    state: Floats
    hyper: dict[int, Hyperparameters]  # by channel


class Spread(NamedTuple):
    covariances: Floats  # of each node's x, y and heading
    log_volume: float  # of the states that fit about as well, up to a constant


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


class Smoother:
    """With `use_field` off, or no channel that varies, there are only odometry and fixes."""

    def __init__(self, drive: Drive, spacing_m: float, use_field: bool = True) -> None:
        self.drive, self.spacing_m, self.chain = drive, spacing_m, Chain(drive)
        placed = drive.placed()[drive.samples["moment"]]
        self._rows = drive.samples[placed]
        self._clocks_s, self._pieces = drive.clock_s[self._rows["moment"]], drive.pieces()[self._rows["moment"]]
        self._placed, self._weights = placed, _FIELD_WEIGHT * evidence_weights(drive.channels.groups)
        self.factors = FactorRows(drive, self.chain)
        self._irons = self.chain.variables.add(len(drive.channels.vectors), 2, shared=True)
        self.readings = int(np.isfinite(drive.channels.values[placed]).sum())
        self.spreads: dict[int, float] = {}  # of the values of each channel that is used
        self._expected: dict[int, Hyperparameters] = {}
        self._middles, self._scales = np.zeros(len(self._weights)), np.ones(len(self._weights))
        values = self.room_values(self.online_state(), placed)
        for channel, online in drive.channels.covariances.items() if use_field else ():
            read = values[np.isfinite(values[:, channel]), channel]
            if len(read) >= _LEAST_SAMPLES and (spread := _robust_sd(read)) > 0.0:
                self._middles[channel], self._scales[channel], self.spreads[channel] = np.median(read), spread, spread
                self._expected[channel] = prior_mean(online, spread)

    def online_state(self) -> Floats:
        state = self.chain.online_state()
        self.factors.begin(state)
        state[self._irons] = as_pairs(self.drive.channels.hard_irons)
        return state

    def hard_irons(self, state: Floats) -> Points:
        return as_points(state[self._irons])

    def room_values(self, state: Floats, chosen: Flags) -> Floats:
        """Some of the drive's samples' values, with vectors in the room's frame."""
        channels, nodes = self.drive.channels, self.chain.node_of(self.drive.samples["moment"][chosen])
        headings_rad, irons = self.chain.poses(state)[nodes, 2], self.hard_irons(state)
        return channels.vectors.to_room(channels.values[chosen], channels.rotors[chosen], headings_rad, irons)

    def places(self, state: Floats, rows: np.ndarray) -> tuple[Points, Floats]:
        """Where some of the drive's samples were taken, and at what headings."""
        track_m, headings_rad = (each[rows["moment"]] for each in self.chain.track(state))
        return track_m + rows["offset_m"] * np.exp(1j * (headings_rad - rows["online_rad"])), headings_rad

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
    ) -> Fit:
        """A state with the hyperparameters that suit it."""
        samples = self._samples(state)
        blocks = choose_blocks(samples, self.spacing_m)
        hyper, expected = hyper or self._expected, self._expected
        return Fit(state, {key: learn(samples, blocks, key, old, expected[key], steps) for key, old in hyper.items()})

    def step(self, fit: Fit, last: Floats) -> tuple[Floats, bool]:
        """A change of the state for the better, given the last such change, and whether little is left to gain."""
        gradient, factor, _ = self._linearise(fit)
        solved = factor.solve(gradient)
        step = -solved[: self.chain.size]
        if gradient[: self.chain.size] @ last < 0.0:
            step += _MOMENTUM * last  # Fisher's information overstates the curvature until passes meet
        step /= max(np.abs(self.chain.poses(step)[:, 2]).max() / _LARGEST_TURN_RAD, 1.0)
        return step, bool(gradient @ solved / 2 < _SETTLED_NATS)

    def cost(self, fit: Fit) -> float:
        """Minus the log posterior, up to a constant, with the field at its reduced weight."""
        samples = self._samples(fit.state)
        field = field_cost(samples, choose_blocks(samples, self.spacing_m), fit.hyper)
        return sum(part.cost for part in self._motion(fit.state)) + field

    def spread(self, fit: Fit) -> Spread:
        """Laplace's approximation about a fit. With no hyperparameters, the field plays no part."""
        _, factor, warps = self._linearise(fit)
        covariances = factor.inverse_blocks(np.arange(3 * len(self.chain.nodes)).reshape(-1, 3))
        return Spread(covariances, float(np.linalg.slogdet(warps)[1] - factor.log_determinant()) / 2)

    def correlations(self, fit: Fit, nodes: Indices) -> Floats:
        """Among the x, y and heading of a few nodes."""
        gradient, factor, _ = self._linearise(fit)
        variables, units = (3 * nodes[:, None] + np.arange(3)).ravel(), np.zeros((len(gradient), 3))
        covariance = np.zeros((len(variables), len(variables)))
        for first in range(0, len(variables), 3):
            units[:], units[variables[first : first + 3]] = 0.0, np.eye(3)
            covariance[:, first : first + 3] = factor.solve(units)[variables]
        sigmas = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        return np.asarray((covariance + covariance.T) / 2 / sigmas / sigmas[:, None])

    def rescale_noise(self, fit: Fit) -> bool:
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
        order = None
        for _ in range(_MOST_SMOOTHING_STEPS):
            gradient, information = _normal_equations(self._motion(state) + more(state))
            step = Cholesky(
                information, order := self.chain.variables.order(information) if order is None else order
            ).solve(gradient)
            state = state - step
            if gradient @ step / 2 < _SETTLED_NATS / 100:
                break
        return state

    def _samples(self, state: Floats) -> Samples:
        places_m, headings_rad = self.places(state, self._rows)
        along_m = np.cumsum(np.abs(np.diff(places_m, prepend=places_m[:1])))
        room = self.room_values(state, self._placed)
        fixed = self._clocks_s, self._pieces, self._rows["epoch"], self._standardised(room), self._weights
        samples = Samples(places_m, headings_rad, along_m, *fixed, self._value_slopes(room, headings_rad))
        return samples.after(self._saved_samples) if self._saved_samples else samples

    @cached_property
    def _saved_samples(self) -> Samples | None:
        if self.drive.saved is None:
            return None
        saved = self.drive.saved.samples
        values = self._standardised(saved.room_values(self.drive.channels.vectors))
        before = np.zeros(len(values), np.int64)  # the first epoch, and a piece that is none of the drive's
        track = as_points(saved.poses[:, :2]), saved.poses[:, 2], saved.along_m, saved.clocks_s
        return Samples(*track, before - 2, before, values, self._weights)

    def _standardised(self, values: Floats) -> Floats:
        return np.asarray(np.clip((values - self._middles) / self._scales, -_LARGEST_SPREADS, _LARGEST_SPREADS))

    def _value_slopes(self, room: Floats, headings_rad: Floats) -> Floats | None:
        channels = self.drive.channels
        if not channels.vectors:
            return None
        slopes = np.zeros((*room.shape, 1 + 2 * len(channels.vectors)))
        for vector, x, y in channels.vectors.pairs():
            rotors = channels.rotors[self._placed, vector] * np.exp(1j * headings_rad)
            both = np.column_stack([1j * room[:, x] - room[:, y], -rotors, -1j * rotors])
            columns = [0, 1 + 2 * vector, 2 + 2 * vector]
            slopes[:, x, columns], slopes[:, y, columns] = both.real, both.imag
        return slopes / self._scales[:, None]

    def _motion(self, state: Floats) -> list[Residuals]:
        return [self.chain.odometry(state), *self.factors.residuals(state), self._iron_priors(state)]

    def _iron_priors(self, state: Floats) -> Residuals:
        channels, columns = self.drive.channels, self._irons.reshape(-1, 1)
        parts = [part for _, *pair in channels.vectors.pairs() for part in pair]
        sigma = _IRON_SHARE * (float(np.nan_to_num(np.abs(channels.values[:, parts])).max(initial=0.0)) or 1.0)
        residuals = (state[self._irons] - as_pairs(channels.hard_irons)).ravel() / sigma
        jacobian = self.chain.variables.matrix(np.full(columns.shape, 1 / sigma), columns)
        return Residuals(jacobian, residuals, float(residuals @ residuals) / 2)

    def _linearise(self, fit: Fit) -> tuple[Floats, Cholesky, Floats]:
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

    def _field(self, fit: Fit) -> _Quadratic:
        size = self.chain.size
        if not fit.hyper:
            return _Quadratic(np.zeros(size), sparse.csr_matrix((size, size)))
        samples = self._samples(fit.state)
        knots, shares = choose_knots(samples)
        field_gradient, field_information = field_derivatives(
            samples, choose_blocks(samples, self.spacing_m), fit.hyper, shares
        )
        nodes = self.chain.node_of(self._rows["moment"][knots])
        variables = [3 * nodes, 3 * nodes + 1]
        if samples.slopes is not None:
            variables += [3 * nodes + 2, self._irons.ravel()]
        moves = sparse.identity(size, format="csr")[np.concatenate(variables)]
        # Of the robot's places, not the samples': otherwise the track would change size to shift the samples along it.
        arms_m = as_points(self.chain.poses(fit.state)[nodes, :2]) - samples.places_m.mean()
        warps_m = np.column_stack([arms_m, arms_m.conj(), 1j * arms_m.conj(), 1j * arms_m])
        still = np.zeros((moves.shape[0] - 2 * len(nodes), len(_WARP_SIGMAS)))
        moves = sparse.hstack([moves, np.vstack([warps_m.real, warps_m.imag, still])], format="csr")
        warp_sigmas = _WARP_SIGMAS * (_HELD_WARP if samples.fixed else 1.0)
        priors = sparse.diags(np.r_[np.zeros(size), warp_sigmas**-2])
        return _Quadratic(moves.T @ field_gradient, sparse.csr_matrix(moves.T @ field_information @ moves + priors))


def _robust_sd(values: Floats) -> float:
    """A standard deviation that a few wild readings cannot swell."""
    return float(np.clip(values, *np.quantile(values, [0.01, 0.99], method="nearest")).std())


def _normal_equations(parts: list[Residuals]) -> tuple[Floats, sparse.csr_matrix]:
    jacobian = sparse.vstack([part.jacobian for part in parts], format="csr")
    return jacobian.T @ np.concatenate([part.residuals for part in parts]), jacobian.T @ jacobian
