"""Turning readings, which come by the clock, into samples, which come by the distance driven."""

import cmath
import math
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.tuning import READINGS_A_SAMPLE, SAMPLE_CELLS
from onboard.frontend.vectors import VectorChannels
from onboard.maths.se2 import Points
from onboard.runtime.saved_attributes import SavedAttributes

Reading = dict[int, float]  # by channel number


class FieldSample(NamedTuple):
    offset_m: Floats  # from the robot, along the room's axes
    values: Floats  # by channel number; nan where missing. Vectors are along the robot's axes as they are now
    rotors: Points  # the factor on each vector's hard iron: 1, unless the robot turned between the readings


class Sampler:
    """A sample is the median of the readings over one stride, at their mean position. A parked robot takes none.

    Vectors are averaged instead, which leaves them linear in a hard iron that may not be known yet.
    """

    SAVED = SavedAttributes(
        _offered_m=tuple[float, float],
        _held=dict[int, list[tuple[float, float]]],
        _places_m=list[tuple[float, float]],
        _last_m=dict[int, tuple[float, float]],
        _sampled_m=tuple[float, float] | None,
    )

    def __init__(self, spacing_m: float, vectors: VectorChannels) -> None:
        self._stride_m, self._vectors = SAMPLE_CELLS * spacing_m, vectors
        self._offered_m = (0.0, 0.0)
        self.restart()

    def restart(self) -> None:
        """Drop what is held; the next reading is a sample by itself."""
        self._held: dict[int, list[tuple[float, float]]] = {}  # each reading, and the heading at it
        self._places_m: list[tuple[float, float]] = []
        self._last_m: dict[int, tuple[float, float]] = {}
        self._sampled_m: tuple[float, float] | None = None

    def drop(self, channels: Iterable[int]) -> None:
        """Leave what is held of these channels out of the next sample."""
        for channel in channels:
            self._held.pop(channel, None)
        if not self._held:
            self._places_m = []

    def add(self, driven_m: Floats, heading_rad: float, reading: Reading) -> FieldSample | None:
        place_m = (float(driven_m[0]), float(driven_m[1]))
        before_m, self._offered_m = self._offered_m, place_m
        for channel, value in reading.items():
            last_m = self._last_m.get(channel)
            held = self._held.get(channel, ())
            moved = last_m is None or math.dist(place_m, last_m) >= self._stride_m / READINGS_A_SAMPLE
            if moved and len(held) < 2 * READINGS_A_SAMPLE:
                self._last_m[channel] = place_m
                self._held.setdefault(channel, []).append((value, heading_rad))
                self._places_m.append(place_m)
        if not self._held:
            return None
        # Close at the reading that comes nearest to a whole stride, not at the first one past it.
        half_step_m = min(math.dist(place_m, before_m), self._stride_m) / 2
        if self._sampled_m is not None and math.dist(place_m, self._sampled_m) + half_step_m < self._stride_m:
            return None
        sample = FieldSample(np.mean(self._places_m, axis=0) - driven_m, *self._values(heading_rad))
        self._held, self._places_m, self._sampled_m = {}, [], place_m
        return sample

    def _values(self, heading_rad: float) -> tuple[Floats, Points]:
        values, rotors = np.full(MAX_CHANNELS, np.nan), np.ones(len(self._vectors), complex)
        for channel, readings in self._held.items():
            values[channel] = median(value for value, _ in readings)
        for vector, x, y in self._vectors.pairs():
            if x in self._held:  # the front end passes both parts or neither
                turns = np.array([cmath.rect(1.0, then_rad - heading_rad) for _, then_rad in self._held[x]])
                mean = np.mean(turns * (np.array(self._held[x])[:, 0] + 1j * np.array(self._held[y])[:, 0]))
                values[x], values[y], rotors[vector] = mean.real, mean.imag, turns.mean()
        return values, rotors
