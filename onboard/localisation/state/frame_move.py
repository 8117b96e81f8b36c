"""A rigid move of the whole track and map into another frame."""

import cmath
from typing import NamedTuple


class FrameMove(NamedTuple):
    """A position p, as the complex number x + iy, becomes `rotation * p + shift_m`."""

    turn_rad: float
    shift_m: complex
    finds_position: bool  # false if it only turns the track about a position that is known

    @property
    def rotation(self) -> complex:
        return cmath.rect(1.0, self.turn_rad)

    def of(self, position_m: complex) -> complex:
        return self.rotation * position_m + self.shift_m
