"""The most probable track near a first guess, given odometry, fixes and the field, by Fisher scoring."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibration.refine.blocks import Samples, choose_blocks, choose_knots
from calibration.refine.chain import Chain, Residuals
from calibration.refine.drive import Drive, Flags, Points
from calibration.refine.factor import Factor, elimination_order
from calibration.refine.learning import learn, usual_habits
from calibration.refine.likelihood import Habits, field_cost, pull
from hostlink.estimates import Floats
from onboard.field.lattice import Indices

# No covariance describes a real field exactly, and its mistakes do not average out. So its evidence is halved.
FIELD_WEIGHT = 0.5

_LEAST_SAMPLES = 16  # of a channel, to localise by it
_LARGEST_SPREADS = 8.0
_ONLINE_CELLS = 2.0  # how closely the first guess follows the online track
_MOST_SMOOTHING_STEPS = 30
_SETTLED_NATS = 0.05
_FIRST_LEARNING_STEPS = 8
# Were the whole track scaled, sheared or turned, the hyperparameters would follow. So the field cannot tell of that.
_WARP_SIGMAS = np.array([0.5, 0.2, 0.2, 0.5])


class Fit(NamedTuple):
    state: Floats
    habits: dict[int, Habits]  # by channel


class Smoother:
    """With `use_field` off, or no channel that varies, there are only odometry and fixes."""

    def __init__(self, drive: Drive, spacing_m: float, use_field: bool = True) -> None:
        self.drive, self.spacing_m, self.chain = drive, spacing_m, Chain(drive)
        placed = drive.placed()[drive.samples["moment"]]
        self._rows = drive.samples[placed]
        self._clocks_s, self._pieces = drive.clock_s[self._rows["moment"]], drive.pieces()[self._rows["moment"]]
        self._values = drive.values[placed]
        self.spreads: dict[int, float] = {}  # of the values of each channel that is used
        for channel, values in enumerate(self._values.T if use_field else ()):
            read = values[np.isfinite(values)]
            if len(read) >= _LEAST_SAMPLES and (spread := _spread(read)) > 0.0:
                self.spreads[channel] = spread
                values[:] = np.clip((values - np.median(read)) / spread, -_LARGEST_SPREADS, _LARGEST_SPREADS)

    def places(self, state: Floats, rows: np.ndarray) -> tuple[Points, Floats]:
        """Where some of the drive's samples were taken, and at what headings."""
        track_m, headings_rad = (each[rows["moment"]] for each in self.chain.track(state))
        return track_m + rows["offset_m"] * np.exp(1j * (headings_rad - rows["online_rad"])), headings_rad

    def without_field(self, like_online: bool = False) -> Floats:
        """The state that best fits odometry and fixes; and also, if asked, where the online estimator put samples."""
        seen = self._rows[np.isfinite(self._rows["online_m"]) & like_online]
        moments, sigmas_m = seen["moment"].astype(np.float64), np.full(len(seen), _ONLINE_CELLS * self.spacing_m)
        state = self.chain.online_state()
        for _ in range(_MOST_SMOOTHING_STEPS):
            online = self.chain.sightings(state, moments, seen["online_m"], sigmas_m)[0]
            gradient, information = _normal_equations([*self._motion(state), online])
            step = Factor(information, np.arange(len(state))).solve(gradient)
            state = state - step
            if gradient @ step / 2 < _SETTLED_NATS / 100:
                break
        return state

    def learnt(self, state: Floats, habits: dict[int, Habits] | None = None, steps: int = _FIRST_LEARNING_STEPS) -> Fit:
        """A state with the hyperparameters that suit it."""
        samples = self._samples(state)
        blocks = choose_blocks(samples, self.spacing_m)
        habits = habits or dict.fromkeys(self.spreads, usual_habits(self.spacing_m))
        return Fit(state, {key: learn(samples, blocks, key, old, self.spacing_m, steps) for key, old in habits.items()})

    def step(self, fit: Fit) -> tuple[Fit, bool]:
        """A better track for the same hyperparameters, and whether it hardly differs."""
        gradient, factor = self._linearise(fit)
        step = factor.solve(gradient)
        return Fit(fit.state - step[: self.chain.size], fit.habits), bool(gradient @ step / 2 < _SETTLED_NATS)

    def cost(self, fit: Fit) -> float:
        """Minus the log posterior, up to a constant, with the field at its reduced weight."""
        samples = self._samples(fit.state)
        field = field_cost(samples, choose_blocks(samples, self.spacing_m), fit.habits)
        return sum(part.cost for part in self._motion(fit.state)) + FIELD_WEIGHT * field

    def covariances(self, fit: Fit) -> Floats:
        """Of each node's x, y and heading, by Laplace's approximation. With no habits, the field plays no part."""
        return self._linearise(fit)[1].inverse_blocks(np.arange(3 * len(self.chain.nodes)).reshape(-1, 3))

    def refused_fixes(self, state: Floats) -> Flags:
        return self._fixes(state)[1]

    def _samples(self, state: Floats) -> Samples:
        places_m, headings_rad = self.places(state, self._rows)
        along_m = np.cumsum(np.abs(np.diff(places_m, prepend=places_m[:1])))
        return Samples(places_m, headings_rad, along_m, self._clocks_s, self._pieces, self._rows["epoch"], self._values)

    def _fixes(self, state: Floats) -> tuple[Residuals, Flags]:
        fixes = self.drive.fixes
        return self.chain.sightings(state, fixes["moment"], fixes["position_m"], fixes["sigma_m"])

    def _motion(self, state: Floats) -> list[Residuals]:
        return [self.chain.odometry(state), self._fixes(state)[0]]

    def _linearise(self, fit: Fit) -> tuple[Floats, Factor]:
        """The cost's gradient and factored information, in the state and then the four warps."""
        gradient, information = _normal_equations(self._motion(fit.state))
        if not fit.habits:
            return gradient, Factor(information, np.arange(len(gradient)))
        samples = self._samples(fit.state)
        knots, shares = choose_knots(samples)
        pulls, stiffness = pull(samples, choose_blocks(samples, self.spacing_m), fit.habits, shares)
        nodes = self.chain.node_of(self._rows["moment"][knots])
        moves = sparse.identity(len(gradient), format="csr")[np.concatenate([3 * nodes, 3 * nodes + 1])]
        arms_m = samples.places_m[knots] - samples.places_m.mean()
        warps_m = np.column_stack([arms_m, arms_m.conj(), 1j * arms_m.conj(), 1j * arms_m])
        moves = sparse.hstack([moves, np.vstack([warps_m.real, warps_m.imag])], format="csr")
        gradient = np.pad(gradient, (0, len(_WARP_SIGMAS))) + FIELD_WEIGHT * (moves.T @ pulls)
        information = sparse.block_diag([information, np.diag(_WARP_SIGMAS**-2)], format="csr")
        information += FIELD_WEIGHT * (moves.T @ stiffness @ moves)
        return gradient, Factor(information, self._order(nodes, stiffness[: len(nodes), : len(nodes)]))

    def _order(self, knot_nodes: Indices, links: sparse.csr_matrix) -> Indices:
        """Nodes that only odometry joins go first, then the knots, and last the few variables that touch them all."""
        late = knot_nodes[elimination_order(links + sparse.eye(len(knot_nodes), k=1))]
        late = late[np.sort(np.unique(late, return_index=True)[1])]
        nodes = np.concatenate([np.setdiff1d(np.arange(len(self.chain.nodes)), late), late])
        border = np.arange(3 * len(nodes), self.chain.size + len(_WARP_SIGMAS))
        return np.concatenate([(3 * nodes[:, None] + np.arange(3)).ravel(), border])


def _spread(values: Floats) -> float:
    """A standard deviation that a few wild readings cannot swell."""
    return float(np.clip(values, *np.quantile(values, [0.01, 0.99], method="nearest")).std())


def _normal_equations(parts: list[Residuals]) -> tuple[Floats, sparse.csr_matrix]:
    jacobian = sparse.vstack([part.jacobian for part in parts], format="csr")
    return jacobian.T @ np.concatenate([part.residuals for part in parts]), jacobian.T @ jacobian
