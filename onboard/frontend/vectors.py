"""Channels that are a vector's parts along the robot's own axes. Here a vector is the complex number forward + i left.

A sensor reads the room's vector turned back by the heading, plus its *hard iron*, which turns with the robot.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from hostlink.model.estimates import Floats
from onboard.maths.se2 import Points

_LEAST_TURNS_RAD2 = 0.01  # holds the fit at 0 for a robot that hardly turned


class Numbered(Protocol):
    numbers: dict[str, int]


class VectorChannels:
    """The pairs of `[vectors]`, in its order."""

    def __init__(self, table: Numbered, names: Sequence[tuple[str, str]] = ()) -> None:
        self._table, self.names = table, list(names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def numbers(self) -> dict[str, int]:
        """Of all the channels, by name."""
        return self._table.numbers

    def pairs(self) -> list[tuple[int, int, int]]:
        """Each vector's number and those of its two channels, if they have any yet."""
        numbers = self._table.numbers
        return [
            (vector, numbers[x], numbers[y]) for vector, (x, y) in enumerate(self.names) if {x, y} <= numbers.keys()
        ]

    def in_reading(self, reading: Mapping[int, float]) -> dict[int, complex]:
        """By number, the vectors of which a reading holds both parts."""
        return {
            vector: complex(reading[x], reading[y]) for vector, x, y in self.pairs() if x in reading and y in reading
        }

    def to_room(self, values: Floats, mean_turns: Points, headings_rad: Floats, hard_irons: Points) -> Floats:
        """Samples' values (sample, channel) with their vectors in the room's frame, less the hard iron."""
        values, turns = values.copy(), np.exp(1j * headings_rad)
        for vector, x, y in self.pairs():
            room = turns * (values[:, x] + 1j * values[:, y] - mean_turns[:, vector] * hard_irons[vector])
            values[:, x], values[:, y] = room.real, room.imag
        return values


def fit_hard_iron(turned: Points, mean_turns: Points) -> complex:
    """From samples in track order: each reading, and 1, turned by the heading. Neighbours see nearly the same field."""
    read = np.isfinite(turned)
    changes, turns = np.diff(turned[read]), np.diff(mean_turns[read])
    return complex(np.vdot(turns, changes) / (np.vdot(turns, turns).real + _LEAST_TURNS_RAD2))
