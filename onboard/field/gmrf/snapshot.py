"""A map as it stood at one moment, cheap to take on the loop's thread and safe to use on any other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.model.lattice import Lattice
from onboard.field.solver import store
from onboard.field.solver.frozen import Frozen
from onboard.field.solver.layout import Tree

_NEGLIGIBLE_WEIGHT = 1e-13  # below rounding, so such a hypothesis is not solved


@dataclass(frozen=True)
class Units:
    """How the hypotheses' beliefs, which are relative to a channel's offset and scale, make up its field."""

    weights: Floats  # (H, C)
    scales2: Floats  # (H, C): the factor on a variance
    offsets: Floats  # (C,)
    unit: float  # of the means

    def mix(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance (C, K) of a mixture of means (H, C, K) and variances (H, K): Sensors paper eq. 27."""
        mixed = np.einsum("hc,hck->ck", self.weights, mean)
        spread = (self.weights * self.scales2).T @ variance + np.einsum("hc,hck->ck", self.weights, (mean - mixed) ** 2)
        return self.offsets[:, None] + self.unit * mixed, self.unit**2 * spread


@dataclass(frozen=True)
class MapSnapshot:
    lattice: Lattice
    tree: Tree | None  # None if the map is one dense window
    state: dict[str, NDArray]
    frozen: dict[str, Frozen]
    units: Units
    hypotheses: Floats  # length, sigma and noise, of all
    active: list[int]  # the H of them that the arrays hold
    basis: Callable[[Floats], tuple[Floats, Floats]]  # positions to border rows, and the variance of drift beyond them

    def arrays(self) -> dict[str, NDArray]:
        """Everything that `FieldMap.restore` needs."""
        return self.state | {name: array.read() for name, array in self.frozen.items()}

    def weighted_hypotheses(self, channel: int = 0) -> list[WeightedHypothesis]:
        return weighted_hypotheses(self.hypotheses, self.active, self.units, channel)

    def mean_and_sd(self) -> tuple[Floats, Floats]:
        """The field's mean and standard deviation at every site, each (C, ny, nx). This is the slow whole-map solve."""
        count, channels = self.units.weights.shape
        basis, drift = self.basis(self.lattice.points())
        mean, variance = np.zeros((count, channels, self.lattice.size)), np.zeros((count, self.lattice.size))
        for h in np.flatnonzero(self.units.weights.max(axis=1) > _NEGLIGIBLE_WEIGHT).tolist():
            mean[h], variance[h] = self._sparse(self.tree, h, basis) if self.tree else self._dense(h, basis)
        mean, variance = self.units.mix(mean, np.maximum(variance, 0) + drift)
        shape = channels, self.lattice.ny, self.lattice.nx
        return mean.reshape(shape), np.sqrt(variance).reshape(shape)

    def _dense(self, h: int, basis: Floats) -> tuple[Floats, Floats]:
        mean, covariance, border = self.state["mean"][h], self.state["covariance"][h], basis.shape[1]
        upper = covariance[:border, :border]
        shared = basis @ (np.triu(upper) + np.triu(upper, 1).T) + 2 * covariance[:border, border:].T
        return mean[:, border:] + mean[:, :border] @ basis.T, covariance.diagonal()[border:] + np.sum(
            shared * basis, axis=1
        )

    def _sparse(self, tree: Tree, h: int, basis: Floats) -> tuple[Floats, Floats]:
        border = basis.shape[1]
        entries = self.frozen["entries"].read(slice(h, h + 1))[0]
        variance, solved, corner = store.solve(tree, entries, self.state["corner"][h])
        slopes = basis - solved[:, :border]
        spread = np.linalg.solve(corner[:border], slopes.T)
        return solved[:, border:].T + corner[border:] @ spread, variance + np.sum(slopes.T * spread, axis=0)


def weighted_hypotheses(hypotheses: Floats, active: list[int], units: Units, channel: int) -> list[WeightedHypothesis]:
    """Rows of length, sigma and noise in the channel's own units, each with its posterior probability.

    One that is not active has none, and is given at the likeliest one's scale.
    """
    weights, scales = np.zeros(len(hypotheses)), np.sqrt(units.scales2[:, channel])
    all_scales = np.full(len(hypotheses), scales[units.weights[:, channel].argmax()])
    weights[active], all_scales[active] = units.weights[:, channel], scales
    rows = zip(hypotheses.tolist(), all_scales.tolist(), weights.tolist(), strict=True)
    return [
        WeightedHypothesis(length_m, sigma * scale, noise * scale, weight)
        for (length_m, sigma, noise), scale, weight in rows
    ]
