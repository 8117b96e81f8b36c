"""Named state. Each sensor declares its blocks, and the filters, checkpoints and `refine` know them only by name."""

import json
import math
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats

Estimates = dict[str, tuple[Floats, Floats]]  # the values and deviations of some blocks, by name


class Kind(StrEnum):
    """How a block changes when the map's frame is turned."""

    PLAIN = "plain"  # it does not
    VECTORS = "vectors"  # pairs of x and y along the map's axes
    POSE = "pose"  # x, y and heading
    HEADING_OFFSET = "heading offset"  # an angle whose sum with the heading stays the same


class Block(NamedTuple):
    """Some states with a zero-mean prior. They are constant, unless they have a memory or a random walk."""

    name: str
    sigmas: tuple[float, ...]
    memory_s: float = math.inf  # the correlation time of a first-order Gauss-Markov process with those sigmas
    walk: float = 0.0  # the deviation of a random walk after one second
    kind: Kind = Kind.PLAIN
    optional: bool = False  # as likely as not, it is exactly nil. What is reported and mapped allows for that

    @property
    def size(self) -> int:
        return len(self.sigmas)

    @property
    def is_constant(self) -> bool:
        return self.memory_s == math.inf and not self.walk

    def transition(self, duration_s: Floats | float) -> tuple[Floats, Floats]:
        """The factor on the states over a duration, and each one's added variance: shapes (..., 1) and (..., size)."""
        duration_s = np.asarray(duration_s)[..., None]
        kept = np.exp(-duration_s / self.memory_s)
        return kept, np.square(self.sigmas) * (1 - kept**2) + self.walk**2 * duration_s


class Allocated(NamedTuple):
    """A block in a filter's state."""

    block: Block
    states: list[int]
    clock_s: float  # up to which its prior's process noise has been added


def encode_blocks(blocks: Iterable[Allocated]) -> NDArray[np.uint8]:
    """For a checkpoint, in the order of their states."""
    return np.frombuffer(json.dumps([[*each.block, each.clock_s] for each in blocks]).encode(), np.uint8)


def decode_blocks(array: NDArray, first: int) -> dict[str, Allocated]:
    """By name, with their states numbered from `first`."""
    blocks = {}
    for name, sigmas, memory_s, walk, kind, optional, clock_s in json.loads(array.tobytes()):
        block = Block(name, tuple(sigmas), memory_s, walk, Kind(kind), optional)
        blocks[name], first = Allocated(block, list(range(first, first + block.size)), clock_s), first + block.size
    return blocks


def shift_for_nil(values: Floats, sigmas: Floats, cross: Floats, states: list[int]) -> Floats:
    """What to add to a Gaussian's mean to allow for an even chance that some constant states are exactly nil.

    `cross` is everything's covariance with them, and they have these `values` and prior `sigmas`. The odds are the
    ratio of their posterior density to their prior one, at nil (Savage and Dickey).
    """
    sign, log_determinant = np.linalg.slogdet(cross[states]) if states else (0.0, 0.0)
    if sign <= 0.0 or not values.any():
        return np.zeros(len(cross))
    weighted = np.linalg.solve(cross[states], values)
    nil_nats = float(np.log(sigmas).sum() - (log_determinant + values @ weighted) / 2)
    return np.asarray(-cross @ weighted / (1 + math.exp(min(-nil_nats, 50.0))))


def shift_for_optional(mean: Floats, covariance: Floats, blocks: Iterable[Allocated]) -> Floats:
    """`shift_for_nil`, for those of a filter's blocks that are `optional`."""
    optional = [each for each in blocks if each.block.optional and all(each.block.sigmas)]
    states = [state for each in optional for state in each.states]
    sigmas = np.array([sigma for each in optional for sigma in each.block.sigmas])
    return shift_for_nil(mean[states], sigmas, covariance[states].T, states)
