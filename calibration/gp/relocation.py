"""Moving each reading to where the others say that it was taken, by expectation propagation.

Noise in proportion to the slope is all that a position's error does while the field is straight across it. Where the
field bends within that error, as at a bank, a reading says more than that about where it was, and about the field.
"""

from dataclasses import replace

import numpy as np

from calibration.gp.kernel import MEAN_VARIANCE, Cells, Kernel
from hostlink.model.estimates import Floats
from onboard.maths.quadrature import grid_points

_ROUNDS, _DAMPING = 5, 0.5
_NODES = grid_points(*[np.linspace(-2.7, 2.7, 7)] * 2)
_NODES = _NODES[np.hypot(*_NODES.T) <= 3.0]  # in standard deviations
_LEAST_PRECISION = 0.02  # of a reading, as a share of what the others give at its place


def relocate(places: Cells, kernel: Kernel) -> Cells:
    """Stand-ins for single places: each with a new position, blur, value and noise. The kernel has no local part."""
    candidates = places.positions[:, None] + np.sqrt(places.blurs)[:, None] * _NODES
    noise = kernel.noise**2 + places.repeat_noise
    cells = places
    for _ in range(_ROUNDS):
        others = _Others(cells, kernel)
        means, variances = others.at_candidates(candidates)
        spreads = variances + noise[:, None]
        misses = places.values[:, None] - means
        costs = 0.5 * (np.sum(_NODES**2, axis=1) + misses**2 / spreads + np.log(spreads))
        weights = np.exp(costs.min(axis=1, keepdims=True) - costs)
        weights /= weights.sum(axis=1, keepdims=True)
        centres = np.einsum("nk,nka->na", weights, candidates)
        blurs = np.einsum("nk,nka->na", weights, (candidates - centres[:, None]) ** 2)
        moved = replace(cells, positions=_mix(cells.positions, centres), blurs=_mix(cells.blurs, blurs))

        # The stand-in reads the blurred field, and changes its mean and variance as the mixture over candidates does.
        mean, variance = others.at_cells(moved)
        gains = np.minimum(variance[:, None], np.sqrt(variance[:, None] * variances)) / spreads
        shift = np.sum(weights * gains * misses, axis=1)
        after = variance + np.sum(weights * ((gains * misses - shift[:, None]) ** 2 - gains**2 * spreads), axis=1)
        precision = np.maximum(1 / np.maximum(after, 1e-6 * variance) - 1 / variance, _LEAST_PRECISION / variance)
        values = mean + shift * (1 + 1 / (precision * variance))
        earlier = 1 / (kernel.nuggets(cells) + kernel.unresolved(cells))
        mixed = _mix(earlier, precision)
        cells = replace(
            moved,
            values=_mix(earlier * cells.values, precision * values) / mixed,
            slope_noise=np.maximum(1 / mixed - noise - kernel.unresolved(moved), 0.0),
        )
    return cells


def _mix(earlier: Floats, later: Floats) -> Floats:
    return earlier + _DAMPING * (later - earlier)


class _Others:
    """The field as all the cells but one give it, for each cell in turn."""

    def __init__(self, cells: Cells, kernel: Kernel) -> None:
        self._cells, self._kernel, self._solved = cells, kernel, kernel.solve(cells)

    def at_candidates(self, candidates: Floats) -> Floats:
        prior = self._kernel.weights.sum()
        each = (self._kernel.cross(points, np.ones(len(points)), self._cells) for points in candidates)
        return np.array([self._without(own, cross, prior) for own, cross in enumerate(each)]).transpose(1, 0, 2)

    def at_cells(self, cells: Cells) -> Floats:
        lengths, weights = self._kernel.lengths, self._kernel.weights
        cross = self._kernel.between(cells, self._cells)
        priors = lengths**2 / np.sqrt(np.prod(lengths**2 + 2 * cells.blurs[:, :, None], axis=1)) @ weights
        return np.hstack([self._without(own, cross[own, None], prior) for own, prior in enumerate(priors)])

    def _without(self, own: int, cross: Floats, prior: float) -> Floats:
        solved, cross = self._solved, cross + MEAN_VARIANCE
        mean, variance = solved.condition(cross, prior + MEAN_VARIANCE)
        pull, precision = cross @ solved.inverse[own], solved.inverse[own, own]
        return np.array([mean - pull * solved.alpha[own] / precision, variance + pull**2 / precision + 1e-12])
