"""A block of named state as variables of the least-squares problem."""

import numpy as np

from calibration.refine.variables import Residuals, Variables
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.state.blocks import Block

_STEPS_A_MEMORY = 100  # a Gauss-Markov process keeps 98% of its variance over one of these
_LONGEST_STEP_S = 20.0
_LEAST_VARIANCE = 1e-12  # so that a block that is stated exactly still gives a system that can be solved


class BlockVariables:
    """A constant block has one set of variables. Another has a set for each step of time in which it is read."""

    def __init__(self, variables: Variables, block: Block, clocks_s: Floats) -> None:
        self.block, self._variables = block, variables
        self._step_s = np.inf if block.is_constant else min(block.memory_s / _STEPS_A_MEMORY, _LONGEST_STEP_S)
        self._steps, first = np.unique(clocks_s // self._step_s, return_index=True)
        self.columns = variables.add(len(first), block.size, shared=len(first) == 1)
        kept, variances = block.transition(np.diff(clocks_s[first]))
        self._kept = np.vstack([np.zeros((1, 1)), kept]).repeat(block.size, axis=1)
        self._weights = 1 / np.sqrt(np.vstack([np.square(block.sigmas), variances]) + _LEAST_VARIANCE)

    def at(self, clocks_s: Floats) -> Indices:
        """The columns (n, size) for some of the times that it was given."""
        return np.asarray(self.columns[np.searchsorted(self._steps, clocks_s // self._step_s)])

    def prior(self, state: Floats) -> Residuals:
        """The first set about zero, and each later one about the one before."""
        columns = np.column_stack([self.columns.ravel(), np.roll(self.columns, 1, axis=0).ravel()])
        entries = np.column_stack([self._weights.ravel(), -(self._weights * self._kept).ravel()])
        residuals = (entries * state[columns]).sum(axis=1)
        return Residuals(self._variables.matrix(entries, columns), residuals, float(residuals @ residuals) / 2)
