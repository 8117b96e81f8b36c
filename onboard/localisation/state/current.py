"""A current or wind that carries the robot. Its velocity varies linearly with place, and walks in time."""

from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation.state.blocks import Block

_SIGMA_M_S = 0.3  # of the velocity at the start
_SPEED_SHARE = 0.25  # of the vehicle's own speed, at most: nobody surveys in a current that outruns the vehicle
SHEAR = Block("current/shear", (0.01,) * 4)  # the velocity's gradient in 1/s, row by row


class Current(NamedTuple):
    """A hypothesis of it."""

    walk: float  # m/s after one second

    @property
    def wander(self) -> Block:
        """The velocity's random walk. The filter adds it to its own velocity, and `refine` keeps it apart."""
        return Block("current/wander", (0.0, 0.0), walk=self.walk)


def speed_sigma_m_s(own_m_s: float) -> float:
    return min(_SPEED_SHARE * own_m_s, _SIGMA_M_S)


def shear_slopes(step_m: Floats) -> Floats:
    """The Jacobian (..., 2, 4) in the shear of the velocity's change over a step (..., 2)."""
    slopes = np.zeros((*step_m.shape[:-1], 2, 4))
    slopes[..., 0, :2] = slopes[..., 1, 2:] = step_m
    return slopes
