"""Factors: measurements as plain data. The filters take each once, and `refine` solves them all together."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.state.blocks import Block


class Loss(NamedTuple):
    """A robust loss. A residual has its full weight up to `limit` squared deviations, and Student-t tails beyond."""

    limit: float
    freedom: float = 0.0
    gated: bool = False  # beyond the limit it is a glitch, which says nothing

    def filter_weight(self, squares: float) -> float:
        """The factor on an innovation's precision."""
        if squares <= self.limit:
            return 1.0
        return 0.0 if self.gated else (self.freedom + self.limit) / (self.freedom + squares)

    def smoother_terms(self, squares: Floats) -> tuple[Floats, Floats]:
        """The factors on residuals' precisions, and their costs in nats.

        A hard gate has no slope by which a smoother could take a measurement back. It becomes dynamic covariance
        scaling, whose cost levels off at the gate's.
        """
        if self.gated:
            kept = self.limit / 2 / np.maximum(squares, self.limit / 2)
            return kept**2, np.minimum(squares, self.limit / 2) * (2 - kept) / 2
        weights = (self.freedom + self.limit) / (self.freedom + np.maximum(squares, self.limit))
        return weights, (np.minimum(squares, self.limit) - (self.freedom + self.limit) * np.log(weights)) / 2


HEAVY_TAILS = Loss(tuning.OUTLIER_SIGMAS**2)


@dataclass(frozen=True, slots=True)
class Recent:
    """The robot's pose now, or a moment ago."""

    age_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Held:
    """The pose that `FilterBank.hold_pose` copied into a block, this long ago."""

    block: Block
    age_s: float


@dataclass(frozen=True, slots=True)
class Viewpoint:
    """The camera's pose at a stored view: a clone plus an offset, which has a row for each filter."""

    number: int
    clone: int
    offsets: Floats
    saved_heading_rad: float | None = None  # of a view that came with a saved map


PoseKey = Recent | Held | Viewpoint


@dataclass(frozen=True)
class Factor:
    """A measurement of some poses and blocks, with the same noise `variance` on each of its rows.

    A subclass adds its numbers as fields, and writes `residual` so that it also works on arrays of them: `refine`
    stacks all the factors of one class.
    """

    poses: tuple[PoseKey, ...]
    blocks: tuple[Block, ...]
    variance: float

    loss: ClassVar[Loss] = HEAVY_TAILS

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        """Predicted less measured, (..., rows), given each pose (..., 3) and then each block (..., size).

        Also its Jacobian in each of them, of a shape that broadcasts to (..., rows, size).
        """
        raise NotImplementedError

    def in_hindsight(self) -> Self:
        """For a whole drive's factors, stacked: give the early ones what the sensor had learnt by the last."""
        return self


OF_HEADING = np.array([[0.0, 0.0, 1.0]])  # the Jacobian of a pose's heading


def row(*entries: Floats | float) -> Floats:
    """A Jacobian with one row, from entries of the same shape."""
    return np.moveaxis(np.array([entries]), (0, 1), (-2, -1))
