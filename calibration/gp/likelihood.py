"""The marginal likelihood of blocks of readings, taken as independent, and its maximum by average-information scoring.

Besides the kernel it fits what moves the readings: the anisotropy's frame and the sensor's lag. Effects that are linear
in the values, such as a drifting level, are shared by all blocks and integrated out.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.gp.kernel import JITTER, MEAN_VARIANCE, Cells, Frame, Kernel, correlations, matern_weights, unresolved
from calibration.gp.pooling import Pools
from calibration.gp.regression import Solved
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

# Where each parameter is: the logarithms of the noise and of the position share, the frame's stretch, the zoom, the
# lag, then the logarithms of each Matérn part's sigma, length and smoothness. A very smooth kernel is nearly one term,
# whose length cannot vary by its weights alone, so the zoom is the logarithm of a factor on every length.
NOISE, SHARE, STRETCH, ZOOM, LAG, PARTS = 0, 1, slice(2, 4), 4, 5, 6
LEAST_SHARE = 1e-4

_LENGTH_STEP = 1.6
_FINEST = 2.5e-4  # of the survey's extent
_MOST_STRETCH, _MOST_ZOOM, _MOST_LAG = 2.6, 1.0, 20.0
_VERY_SMOOTH = 5.0
_MOST_STEPS, _LONGEST_STEP, _SMALL_GAIN = 25, 1.2, 0.15
_NEGLIGIBLE = 1e-5  # of the noise variance, for a term's weight
_GUESSING_BLOCKS = 6
_NUDGE = 1e-6
_TREND_SD = 2.0  # across a block


@dataclass(frozen=True)
class Block:
    pools: Pools
    velocities_m: Floats | None = None  # (N, 2): how far a unit of lag moves each reading back
    effects: Floats | None = None  # (N, effects): what a unit of each linear effect adds to each value
    has_trend: bool = False  # whether it has a quadratic trend of its own, besides its own mean
    scale: float = 1.0  # of its whole covariance


@dataclass(frozen=True)
class Fit:
    parameters: Floats
    local: bool = False  # whether the Matérn parts after the first are scaled by each place's gain
    cost: float = math.inf

    @classmethod
    def of(cls, noise: float, *parts: Sequence[float]) -> "Fit":
        return cls(np.concatenate([[math.log(noise), 0, 0, 0, 0, 0], np.log(parts).ravel()]))

    @property
    def frame(self) -> Frame:
        return Frame.from_stretch(self.parameters[STRETCH])

    @property
    def position_share(self) -> float:
        return math.exp(self.parameters[SHARE])

    @property
    def zoom(self) -> float:
        return math.exp(self.parameters[ZOOM])

    @property
    def parts(self) -> Floats:
        """Rows of sigma, length before the zoom, and smoothness."""
        return np.exp(self.parameters[PARTS:]).reshape(-1, 3)

    @property
    def is_very_smooth(self) -> bool:
        return len(self.parts) == 1 and bool(self.parts[0, 2] > _VERY_SMOOTH)

    def with_values(self, where: int | slice, values: float | Floats) -> "Fit":
        parameters = self.parameters.copy()
        parameters[where] = values
        return Fit(parameters, self.local)

    def with_noise(self, added_variance: float) -> "Fit":
        return self.with_values(NOISE, 0.5 * math.log(math.exp(2 * self.parameters[NOISE]) + added_variance))

    def with_parts(self, parts: Sequence[Sequence[float]] | Floats, local: bool = False) -> "Fit":
        return Fit(np.concatenate([self.parameters[:PARTS], np.log(parts).ravel()]), local)

    def weights(self, lengths: Floats) -> Floats:
        """Two rows: the stationary part's weight for each term, and the local part's."""
        each = [matern_weights(lengths, *part) for part in self.parts]
        return np.array([each[0], sum(each[1:])] if self.local else [sum(each), 0 * lengths])

    def kernel(self, lengths: Floats, most_gain: float = 1.0) -> Kernel:
        """Without the terms that are too small to matter."""
        weights, noise = self.weights(lengths), math.exp(self.parameters[NOISE])
        sizes = weights * [[1], [most_gain**2]]
        weights[sizes < min(1e-4 * noise**2, 1e-3 * sizes.max())] = 0.0
        kept = weights.any(axis=0)
        return Kernel(self.zoom * lengths[kept], weights[0, kept], weights[1, kept], noise)


def term_lengths(gap_m: float, extent_m: float) -> Floats:
    """From under the gap between neighbouring readings to beyond the survey's extent."""
    steps = np.log(2 * extent_m / max(gap_m / 2, _FINEST * extent_m)) / np.log(_LENGTH_STEP)
    return 2 * extent_m * _LENGTH_STEP ** np.arange(-max(np.ceil(steps), 2), 1)


@dataclass(frozen=True)
class Effects:
    """The posterior of the linear effects, and what allowing for them adds to the -log likelihood."""

    mean: Floats
    covariance: Floats
    cost: float

    @classmethod
    def of(cls, moments: Floats, prior: Floats) -> "Effects":
        """`moments` is the effects' columns times the inverse covariance times those columns and then the values."""
        widened = np.eye(len(prior)) + prior @ moments[:, :-1]
        covariance = np.asarray(np.linalg.solve(widened, prior), float)
        mean = covariance @ moments[:, -1]
        return cls(mean, covariance, 0.5 * (np.linalg.slogdet(widened)[1] - mean @ moments[:, -1]))


class Evaluation:
    """The blocks, factorised at one set of parameters."""

    def __init__(
        self, fit: Fit, terms: list["_Terms"], weights_of: Callable[[Fit], Floats], effect_prior: Floats | None
    ) -> None:
        self.fit, self._terms, self._weights_of, self._weights = fit, terms, weights_of, weights_of(fit)
        self.solved = [each.solve(fit, self._weights) for each in terms]
        self.misfit = sum(solved.misfit for solved in self.solved)
        self.alphas = [solved.alpha for solved in self.solved]
        self.effects = None
        if effect_prior is not None:
            blocks = [each.block for each in terms]
            self._pulls = [
                solved.inverse @ np.asarray(block.effects) for solved, block in zip(self.solved, blocks, strict=True)
            ]
            self.moments = np.array(
                [
                    pull.T @ np.column_stack([np.asarray(block.effects), block.pools.values])
                    for pull, block in zip(self._pulls, blocks, strict=True)
                ]
            )
            self.effects = effects = Effects.of(self.moments.sum(axis=0), effect_prior)
            self.misfit += effects.cost
            self.alphas = [alpha - pull @ effects.mean for alpha, pull in zip(self.alphas, self._pulls, strict=True)]

    def scores(self, free: Indices) -> tuple[Floats, Floats, Floats]:
        """By these parameters: each block's gradient of the misfit, its average information, and that of them all."""
        fit, count = self.fit, len(free)
        nudged = [fit.with_values(index, fit.parameters[index] + _NUDGE) for index in free.tolist()]
        by_weights = [
            (self._weights_of(each) - self._weights) / _NUDGE
            for each, index in zip(nudged, free, strict=True)
            if index >= PARTS
        ]
        back = np.linalg.inv(fit.frame.matrix)
        stretched = [
            each.frame.matrix @ back * fit.zoom / each.zoom
            for each, index in zip(nudged, free, strict=True)
            if SHARE < index < LAG
        ]
        by_metric = [(matrix.T @ matrix - np.eye(2)) / _NUDGE for matrix in stretched]
        gradients, own = np.zeros((len(self._terms), count)), np.zeros((len(self._terms), count, count))
        shared = np.zeros((count, len(self.effects.mean) if self.effects else 0))
        for number, (terms, solved, alpha) in enumerate(zip(self._terms, self.solved, self.alphas, strict=True)):
            derivatives = terms.derivatives(fit, free, self._weights, np.array(by_weights), by_metric)
            inverse, working = solved.inverse, derivatives @ alpha
            own[number] = 0.5 * working @ inverse @ working.T
            if self.effects:
                pull = self._pulls[number]
                inverse = inverse - pull @ self.effects.covariance @ pull.T
                shared += working @ pull
            gradients[number] = 0.5 * (derivatives.reshape(count, -1) @ inverse.ravel() - working @ alpha)
        information = own.sum(axis=0)
        if self.effects:
            information -= 0.5 * shared @ self.effects.covariance @ shared.T
        return gradients, own, information


class Likelihood:
    """`blur_share` of the position variance blurs the readings. `effect_prior` is the linear effects' covariance."""

    def __init__(
        self, blocks: Sequence[Block], lengths: Floats, blur_share: float = 0.0, effect_prior: Floats | None = None
    ) -> None:
        self._blocks, self.lengths, self._blur_share, self._effect_prior = blocks, lengths, blur_share, effect_prior
        self._geometry: list[float] = []
        self._terms: list[_Terms] = []
        self._used, self._most_gain = slice(0, 0), max(block.pools.gains.max() for block in blocks)

    def of_blocks(self, blocks: Sequence[Block]) -> "Likelihood":
        return Likelihood(blocks, self.lengths, self._blur_share, self._effect_prior)

    def at(self, fit: Fit) -> Evaluation:
        """Terms of no weight are not computed. A smooth kernel needs only a few."""
        sizes = fit.weights(self.lengths).T @ (1, self._most_gain**2)
        needed = np.flatnonzero(sizes >= min(_NEGLIGIBLE * math.exp(2 * fit.parameters[NOISE]), 1e-3 * sizes.max()))
        geometry = fit.parameters[STRETCH.start : PARTS].tolist()
        if geometry != self._geometry or needed[0] < self._used.start or needed[-1] >= self._used.stop:
            spare = 2 * (geometry == self._geometry)
            self._geometry, self._used, self._terms = (
                geometry,
                slice(max(needed[0] - spare, 0), needed[-1] + 1 + spare),
                [],
            )
            self._terms = [_Terms(block, fit, self.lengths[self._used], self._blur_share) for block in self._blocks]
        return Evaluation(fit, self._terms, lambda each: each.weights(self.lengths)[:, self._used], self._effect_prior)

    def cost(self, fit: Fit) -> float:
        """The -log posterior."""
        return self._judge(fit)[0]

    def coarse_cost(self, fit: Fit, variance: float) -> float:
        """The expected misfit if each reading had this much more noise, which would hide the field's fine detail."""
        evaluation = self.at(fit.with_noise(variance))
        pairs = zip(evaluation.solved, self._blocks, strict=True)
        added = sum(block.scale * np.diag(solved.inverse) @ block.pools.shares for solved, block in pairs)
        return evaluation.misfit + 0.5 * variance * float(added)

    def first_guess(self) -> Fit:
        lengths = np.geomspace(self.lengths[1], self.lengths[-1] / 4, 4)
        guesses = [Fit.of(noise, (1.0, length, 1.5)) for length in lengths for noise in (0.08, 0.6)]
        return min(guesses, key=self.of_blocks(self._blocks[:: len(self._blocks) // _GUESSING_BLOCKS + 1]).cost)

    def maximise(
        self, start: Fit, *, share: bool = False, frame: bool = False, lag: bool = False, zoom: bool = True
    ) -> Fit:
        """Fit the noise and the Matérn parts, and whichever of the others are asked for and can matter."""
        free = np.flatnonzero(
            [True, share, frame, frame, zoom and start.is_very_smooth, lag, *[True] * start.parts.size]
        )
        centres, deviations, low, high = self._prior(start)
        fit = Fit(np.clip(start.parameters, low, high), start.local)
        (cost, evaluation), reach = self._judge(fit), _LONGEST_STEP
        for _ in range(_MOST_STEPS):
            if evaluation is None:
                break
            gradients, _, information = evaluation.scores(free)
            evaluation, values = None, fit.parameters[free]
            gradient = gradients.sum(axis=0) + ((fit.parameters - centres) / deviations**2)[free]
            information += np.diag(deviations[free] ** -2)
            for _ in range(4):
                step = _step(gradient, information, low[free] - values, high[free] - values, reach)
                expected = -step @ (gradient + 0.5 * information @ step)
                if expected < _SMALL_GAIN:
                    break
                trial = Fit(fit.parameters + np.bincount(free, step, len(centres)), fit.local)
                trial_cost, found = self._judge(trial)
                gain = cost - trial_cost
                reach = min(2 * reach, _LONGEST_STEP) if gain > 0.25 * expected else 0.35 * np.abs(step).max()
                if gain > 0:
                    fit, cost, evaluation = trial, trial_cost, found if max(gain, expected / 3) > _SMALL_GAIN else None
                    break
        return replace(fit, cost=cost)

    def _judge(self, fit: Fit) -> tuple[float, Evaluation | None]:
        try:
            evaluation = self.at(fit)
        except np.linalg.LinAlgError:  # extreme parameters, at which rounding leaves no valid covariance
            return math.inf, None
        centres, deviations, _, _ = self._prior(fit)
        return evaluation.misfit + 0.5 * float(np.sum(((fit.parameters - centres) / deviations) ** 2)), evaluation

    def _prior(self, fit: Fit) -> Floats:
        """Rows of the parameters' centres, deviations, and lower and upper bounds."""
        shortest, longest = self.lengths[[0, -1]]
        logs = [(0.2, 2.0, 1e-4, 3.0), (1.0, 4.0, LEAST_SHARE, 1.0)]
        part = [(1.0, 1.5, 1e-3, 30.0), (longest / 10, 1.5, shortest, longest), (2.0, 1.0, 0.15, 30.0)]
        table = np.array(logs + part * len(fit.parts))
        table[:, [0, 2, 3]] = np.log(table[:, [0, 2, 3]])
        plain = [(0.0, 1.2, -_MOST_STRETCH, _MOST_STRETCH)] * 2 + [
            (0.0, 1.0, -_MOST_ZOOM, _MOST_ZOOM),
            (0.0, 5.0, -_MOST_LAG, _MOST_LAG),
        ]
        return np.insert(table, STRETCH.start, plain, axis=0).T


def _step(gradient: Floats, information: Floats, low: Floats, high: Floats, reach: float) -> Floats:
    """Newton's step within these bounds, damped until no parameter moves farther than `reach`."""
    damping = 0.0
    while True:
        damped, step = information + damping * np.eye(len(gradient)), np.zeros(len(gradient))
        moving = ~((low >= 0) & (gradient > 0) | (high <= 0) & (gradient < 0))
        while moving.any():
            pull = gradient[moving] + damped[np.ix_(moving, ~moving)] @ step[~moving]
            step[moving] = -np.linalg.solve(damped[np.ix_(moving, moving)], pull)
            beyond = (step < low) | (step > high)
            if not beyond.any() or np.abs(step).max() > reach:
                break
            step, moving = np.clip(step, low, high), moving & ~beyond
        if not np.abs(step).max() > reach:
            return step
        damping = max(3 * damping, 0.3)


@functools.lru_cache(16)
def _triangle(size: int) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of a lower triangle, and where each entry of the symmetric matrix is among them."""
    rows, columns = np.tril_indices(size)
    places = np.empty((size, size), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places


class _Terms:
    """A block's covariance is linear in the terms' weights, so each term is computed once for a frame and a lag."""

    def __init__(self, block: Block, fit: Fit, lengths: Floats, blur_share: float) -> None:
        self.block, pools, matrix = block, block.pools, fit.frame.matrix
        lengths = fit.zoom * lengths
        self._velocities = 0 * pools.positions_m if block.velocities_m is None else block.velocities_m @ matrix.T
        self._cells: Cells = pools.cells(fit.frame, blur_share)
        positions = self._cells.positions - fit.parameters[LAG] * self._velocities
        rows, columns, self._places = _triangle(len(pools))
        self._offsets = [axis[rows] - axis[columns] for axis in positions.T]
        blurs = self._cells.blurs
        same = (blurs == blurs[0]).all()
        summed = list(2 * blurs[0]) if same else [axis[rows] + axis[columns] for axis in blurs.T]
        self._terms = np.array(list(correlations(self._offsets, summed, lengths)))
        self._terms[:, np.diag(self._places)] += unresolved(self._cells, lengths)
        self._gains = pools.gains[rows] * pools.gains[columns]
        self._widths = lengths**2 + 2 * blurs.mean()

    def solve(self, fit: Fit, weights: Floats) -> Solved:
        covariance = self._weighted(weights, fit)[self._places] + MEAN_VARIANCE
        diagonal = np.einsum("ii->i", covariance)
        diagonal += sum(self._noises(fit)) + self._cells.repeat_noise + JITTER * diagonal
        if self.block.has_trend:
            covariance += self._trend(fit.parameters[LAG])
        return Solved(self.block.scale * covariance, self._cells.values)

    def derivatives(
        self, fit: Fit, free: Indices, weights: Floats, by_weights: Floats, by_metric: list[Floats]
    ) -> Floats:
        """Of the covariance, by each free parameter. Those by frame and lag take every cell to have the mean blur."""
        (x, y), (rows, columns, _) = self._offsets, _triangle(len(self._places))
        noise, slope_noise = self._noises(fit)
        diagonals = [2 * noise] * (NOISE in free) + [slope_noise] * (SHARE in free)
        lower = np.zeros((len(free), len(x)))
        for row, diagonal in enumerate(diagonals):
            lower[row, np.diag(self._places)] = diagonal
        if len(by_weights):
            lower[-len(by_weights) :] = self._weighted(by_weights, fit)
        if by_metric or LAG in free:
            falloff = self._weighted(weights / self._widths, fit)
            for row, ((xx, xy), (_, yy)) in enumerate(by_metric, len(diagonals)):
                lower[row] = -0.5 * falloff * (xx * x * x + 2 * xy * x * y + yy * y * y)
            if LAG in free:
                along_x, along_y = (axis[rows] - axis[columns] for axis in self._velocities.T)
                lower[-len(by_weights) - 1] = falloff * (x * along_x + y * along_y)
        derivatives = lower.take(self._places, axis=1)
        if LAG in free and self.block.has_trend:
            lag = fit.parameters[LAG]
            derivatives[-len(by_weights) - 1] += (self._trend(lag + _NUDGE) - self._trend(lag)) / _NUDGE
        return self.block.scale * derivatives

    def _trend(self, lag: float) -> Floats:
        positions_m, velocities_m = self.block.pools.positions_m, self.block.velocities_m
        offsets_m = positions_m - positions_m.mean(axis=0) - (0.0 if velocities_m is None else lag * velocities_m)
        x, y = offsets_m.T / (np.ptp(positions_m, axis=0).max() or 1.0)
        columns = _TREND_SD * np.array([x, y, x * x, x * y, y * y])
        return columns.T @ columns

    def _weighted(self, weights: Floats, fit: Fit) -> Floats:
        total = weights[..., 0, :] @ self._terms
        return total + weights[..., 1, :] @ self._terms * self._gains if fit.local else total

    def _noises(self, fit: Fit) -> tuple[Floats, Floats]:
        pools = self.block.pools
        return math.exp(2 * fit.parameters[NOISE]) * pools.shares, fit.position_share * pools.slope_noise
