"""Turning readings, which come by the clock, into samples, which come by the distance driven."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.tuning import READINGS_A_SAMPLE, SAMPLE_CELLS

Reading = dict[int, float]  # by channel number


class FieldSample(NamedTuple):
    offset_m: Floats  # from the robot, along the room's axes
    values: Floats  # by channel number; nan where missing


class Sampler:
    """A sample is the median of the readings over one stride, at their mean position. A parked robot takes none."""

    def __init__(self, spacing_m: float) -> None:
        self._stride_m = SAMPLE_CELLS * spacing_m
        self._held: dict[int, list[float]] = {}
        self._places_m: list[tuple[float, float]] = []
        self._last_m: dict[int, tuple[float, float]] = {}
        self._sampled_m: tuple[float, float] | None = None
        self._offered_m = (0.0, 0.0)

    def restart(self) -> None:
        """Drop what is held; the next reading is a sample by itself."""
        self._held, self._places_m, self._last_m, self._sampled_m = {}, [], {}, None

    def add(self, driven_m: Floats, reading: Reading) -> FieldSample | None:
        place_m = (float(driven_m[0]), float(driven_m[1]))
        before_m, self._offered_m = self._offered_m, place_m
        for channel, value in reading.items():
            last_m = self._last_m.get(channel)
            held = self._held.get(channel, ())
            moved = last_m is None or math.dist(place_m, last_m) >= self._stride_m / READINGS_A_SAMPLE
            if moved and len(held) < 2 * READINGS_A_SAMPLE:
                self._last_m[channel] = place_m
                self._held.setdefault(channel, []).append(value)
                self._places_m.append(place_m)
        if not self._held:
            return None
        # Close at the reading that comes nearest to a whole stride, not at the first one past it.
        half_step_m = min(math.dist(place_m, before_m), self._stride_m) / 2
        if self._sampled_m is not None and math.dist(place_m, self._sampled_m) + half_step_m < self._stride_m:
            return None
        values = np.full(MAX_CHANNELS, np.nan)
        for channel, readings in self._held.items():
            values[channel] = median(readings)
        offset_m = np.mean(self._places_m, axis=0) - driven_m
        self._held, self._places_m, self._sampled_m = {}, [], place_m
        return FieldSample(offset_m, values)
