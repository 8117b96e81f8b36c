"""The most probable track near a first guess, given odometry, fixes and the field, by Fisher scoring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.smoothing.refine.blocks import Samples, choose_blocks, choose_knots
from calibration.smoothing.refine.chain import Chain, Residuals
from calibration.smoothing.refine.drive import Drive, Flags
from calibration.smoothing.refine.factor import Factor, elimination_order
from calibration.smoothing.refine.learning import learn, prior_mean
from calibration.smoothing.refine.likelihood import Hyperparameters, field_cost, field_derivatives
from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.maths.se2 import Points

# No covariance describes a real field exactly, and its mistakes do not average out. So its evidence is halved.
# The features of one image also share their mistakes, so n of them count as the square root of n.
_FIELD_WEIGHT = 0.5

_LEAST_SAMPLES = 16  # of a channel, to localise by it
_LARGEST_SPREADS = 8.0
_ONLINE_CELLS = 2.0  # how closely the first guess follows the online track
_MOST_SMOOTHING_STEPS = 30
_SETTLED_NATS = 0.05
_MOMENTUM = 0.5
_LARGEST_TURN_RAD = 0.3  # in one step, past which the linearised odometry fails
_FIRST_LEARNING_STEPS = 8
# Were the whole track scaled, sheared or turned, the hyperparameters would follow. So the field cannot tell of that.
_WARP_SIGMAS = np.array([0.5, 0.2, 0.2, 0.5])


class Fit(NamedTuple):
    state: Floats
    hyper: dict[int, Hyperparameters]  # by channel


class Spread(NamedTuple):
    covariances: Floats  # of each node's x, y and heading
    log_volume: float  # of the states that fit about as well, up to a constant


class Smoother:
    """With `use_field` off, or no channel that varies, there are only odometry and fixes."""

    def __init__(self, drive: Drive, spacing_m: float, use_field: bool = True) -> None:
        self.drive, self.spacing_m, self.chain = drive, spacing_m, Chain(drive)
        placed = drive.placed()[drive.samples["moment"]]
        self._rows = drive.samples[placed]
        self._clocks_s, self._pieces = drive.clock_s[self._rows["moment"]], drive.pieces()[self._rows["moment"]]
        self._values = drive.values[placed]
        self._weights = _FIELD_WEIGHT / np.sqrt([len(group) for group in drive.groups for _ in group])
        self.readings = int(np.isfinite(self._values).sum())
        self.spreads: dict[int, float] = {}  # of the values of each channel that is used
        for channel, values in enumerate(self._values.T if use_field else ()):
            read = values[np.isfinite(values)]
            if len(read) >= _LEAST_SAMPLES and (spread := _robust_sd(read)) > 0.0:
                self.spreads[channel] = spread
                values[:] = np.clip((values - np.median(read)) / spread, -_LARGEST_SPREADS, _LARGEST_SPREADS)

    def places(self, state: Floats, rows: np.ndarray) -> tuple[Points, Floats]:
        """Where some of the drive's samples were taken, and at what headings."""
        track_m, headings_rad = (each[rows["moment"]] for each in self.chain.track(state))
        return track_m + rows["offset_m"] * np.exp(1j * (headings_rad - rows["online_rad"])), headings_rad

    def plain(self) -> Floats:
        """The state that best fits odometry and fixes."""
        return self._smooth(self.chain.online_state(), lambda _: [])

    def like_online(self) -> Floats:
        """A smooth state that puts the samples about where the online estimator last had them."""
        seen = self._rows[np.isfinite(self._rows["online_m"])]
        positions = (
            seen["moment"].astype(np.float64),
            seen["online_m"],
            np.full(len(seen), _ONLINE_CELLS * self.spacing_m),
        )
        return self._smooth(self.chain.online_state(), lambda state: [self.chain.positions(state, *positions)[0]])

    def with_turn_bias(self, plain: Floats, deviations: float) -> Floats:
        """What `plain` would be if every run's turn bias were known."""
        return self._smooth(plain, lambda state: [self.chain.turn_biases(state, deviations)])

    def learnt(
        self, state: Floats, hyper: dict[int, Hyperparameters] | None = None, steps: int = _FIRST_LEARNING_STEPS
    ) -> Fit:
        """A state with the hyperparameters that suit it."""
        samples = self._samples(state)
        blocks = choose_blocks(samples, self.spacing_m)
        hyper = hyper or dict.fromkeys(self.spreads, prior_mean(self.spacing_m))
        return Fit(state, {key: learn(samples, blocks, key, old, self.spacing_m, steps) for key, old in hyper.items()})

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

    def refused_fixes(self, state: Floats) -> Flags:
        return self._fixes(state)[1]

    def _smooth(self, state: Floats, more: Callable[[Floats], list[Residuals]]) -> Floats:
        for _ in range(_MOST_SMOOTHING_STEPS):
            gradient, information = _normal_equations(self._motion(state) + more(state))
            step = Factor(information, np.arange(len(state))).solve(gradient)
            state = state - step
            if gradient @ step / 2 < _SETTLED_NATS / 100:
                break
        return state

    def _samples(self, state: Floats) -> Samples:
        places_m, headings_rad = self.places(state, self._rows)
        along_m = np.cumsum(np.abs(np.diff(places_m, prepend=places_m[:1])))
        fixed = self._clocks_s, self._pieces, self._rows["epoch"], self._values, self._weights
        return Samples(places_m, headings_rad, along_m, *fixed)

    def _fixes(self, state: Floats) -> tuple[Residuals, Flags]:
        fixes = self.drive.fixes
        return self.chain.positions(state, fixes["moment"], fixes["position_m"], fixes["sigma_m"])

    def _motion(self, state: Floats) -> list[Residuals]:
        return [self.chain.odometry(state), self._fixes(state)[0]]

    def _linearise(self, fit: Fit) -> tuple[Floats, Factor, Floats]:
        """The cost's gradient and factored information, in the state and then the warps; and the warps' own block."""
        gradient, information = _normal_equations(self._motion(fit.state))
        if not fit.hyper:
            return gradient, Factor(information, np.arange(len(gradient))), np.eye(0)
        samples = self._samples(fit.state)
        knots, shares = choose_knots(samples)
        field_gradient, field_information = field_derivatives(
            samples, choose_blocks(samples, self.spacing_m), fit.hyper, shares
        )
        nodes = self.chain.node_of(self._rows["moment"][knots])
        moves = sparse.identity(len(gradient), format="csr")[np.concatenate([3 * nodes, 3 * nodes + 1])]
        arms_m = samples.places_m[knots] - samples.places_m.mean()
        warps_m = np.column_stack([arms_m, arms_m.conj(), 1j * arms_m.conj(), 1j * arms_m])
        moves = sparse.hstack([moves, np.vstack([warps_m.real, warps_m.imag])], format="csr")
        gradient = np.pad(gradient, (0, len(_WARP_SIGMAS))) + moves.T @ field_gradient
        information = sparse.block_diag([information, np.diag(_WARP_SIGMAS**-2)], format="csr")
        information += moves.T @ field_information @ moves
        order, size = self._order(nodes, field_information[: len(nodes), : len(nodes)]), self.chain.size
        return gradient, Factor(information, order), information[size:, size:].toarray()

    def _order(self, knot_nodes: Indices, links: sparse.csr_matrix) -> Indices:
        """Nodes that only odometry joins go first, then the knots, and last the few variables that touch them all."""
        late = knot_nodes[elimination_order(links + sparse.eye(len(knot_nodes), k=1))]
        late = late[np.sort(np.unique(late, return_index=True)[1])]
        nodes = np.concatenate([np.setdiff1d(np.arange(len(self.chain.nodes)), late), late])
        border = np.arange(3 * len(nodes), self.chain.size + len(_WARP_SIGMAS))
        return np.concatenate([(3 * nodes[:, None] + np.arange(3)).ravel(), border])


def _robust_sd(values: Floats) -> float:
    """A standard deviation that a few wild readings cannot swell."""
    return float(np.clip(values, *np.quantile(values, [0.01, 0.99], method="nearest")).std())


def _normal_equations(parts: list[Residuals]) -> tuple[Floats, sparse.csr_matrix]:
    jacobian = sparse.vstack([part.jacobian for part in parts], format="csr")
    return jacobian.T @ np.concatenate([part.residuals for part in parts]), jacobian.T @ jacobian
