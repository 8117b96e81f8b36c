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
from onboard.maths.se2 import Points, wrap
from onboard.runtime.saved_attributes import SavedAttributes

Reading = dict[int, float]  # by channel number

# A sample's conditions are means over its readings. The velocity is along the robot's axes as they are at its end, and
# the mean turn is its forward axis along those too.
VELOCITY, MEAN_TURN, TURN_RATE, CLOCK, CONDITIONS = slice(0, 2), slice(2, 4), 4, 5, 6


class FieldSample(NamedTuple):
    offset_m: Floats  # from the robot, along the room's axes
    values: Floats  # by channel number; nan where missing. Vectors are along the robot's axes as they are now
    mean_turns: Points  # the factor on each vector's hard iron: 1, unless the robot turned between the readings
    rates: Floats  # each value's change for each second since its sample before; nan for the first
    conditions: Floats


def single_reading(vectors: int, velocity_m_s: complex, clock_s: float) -> FieldSample:
    """A sample of one moment, whose values the caller fills in."""
    conditions = np.array([velocity_m_s.real, velocity_m_s.imag, 1.0, 0.0, 0.0, clock_s])
    values, rates = np.full((2, MAX_CHANNELS), np.nan)
    return FieldSample(np.zeros(2), values, np.ones(vectors, complex), rates, conditions)


def sharpest_change(values: Floats) -> int:
    """Of some samples (sample, channel) in a row, the one after which the values change most; the last, in a tie."""
    changes = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    scores = ((changes / (changes.mean(axis=0) + 1e-300)) ** 2).sum(axis=1)
    return len(scores) - 1 - int(scores[::-1].argmax())


def centre_rates(earlier: Floats, later: Floats) -> Floats:
    """A sample's rates of change about its own time, once the next sample's are known."""
    return np.where(np.isnan(earlier), later, np.where(np.isnan(later), earlier, (earlier + later) / 2))


class Sampler:
    """A sample is the median of the readings over one stride, at their mean position. A parked robot takes none.

    Vectors are averaged instead, which leaves them linear in a hard iron that may not be known yet.
    """

    SAVED = SavedAttributes(
        _offered_m=tuple[float, float],
        _held=dict[int, list[tuple[float, float]]],
        _moments=list[tuple[float, ...]],
        _before=tuple[float, float, float, float] | None,
        _sampled=dict[int, tuple[float, float]],
        velocity_m_s=complex,
        _turn_rate_rad_s=float,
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
        self._moments: list[tuple[float, ...]] = []  # for each: x, y, heading, clock, velocity and turn rate
        self._before: tuple[float, float, float, float] | None = None  # the first four of the last of those
        self._sampled: dict[int, tuple[float, float]] = {}  # each channel's last sample, and its clock
        self.velocity_m_s, self._turn_rate_rad_s = 0j, 0.0  # between the last two readings that were held
        self._last_m: dict[int, tuple[float, float]] = {}
        self._sampled_m: tuple[float, float] | None = None

    def drop(self, channels: Iterable[int]) -> None:
        """Leave what is held of these channels out of the next sample."""
        for channel in channels:
            self._held.pop(channel, None)
        if not self._held:
            self._moments = []

    def add(self, driven_m: Floats, heading_rad: float, clock_s: float, reading: Reading) -> FieldSample | None:
        place_m = (float(driven_m[0]), float(driven_m[1]))
        before_m, self._offered_m = self._offered_m, place_m
        for channel, value in reading.items():
            last_m = self._last_m.get(channel)
            held = self._held.get(channel, ())
            moved = last_m is None or math.dist(place_m, last_m) >= self._stride_m / READINGS_A_SAMPLE
            if moved and len(held) < 2 * READINGS_A_SAMPLE:
                self._last_m[channel] = place_m
                self._held.setdefault(channel, []).append((value, heading_rad))
                self._note_moment(*place_m, heading_rad, clock_s)
        if not self._held:
            return None
        # Close at the reading that comes nearest to a whole stride, not at the first one past it.
        half_step_m = min(math.dist(place_m, before_m), self._stride_m) / 2
        if self._sampled_m is not None and math.dist(place_m, self._sampled_m) + half_step_m < self._stride_m:
            return None
        moments, (values, mean_turns) = np.array(self._moments), self._values(heading_rad)
        x_m, y_m, _, mean_s, east_m_s, north_m_s, turn_rate_rad_s = moments.mean(axis=0).tolist()
        velocity_m_s = complex(east_m_s, north_m_s) * cmath.rect(1.0, -heading_rad)
        turn = complex(np.exp(1j * (moments[:, 2] - heading_rad)).mean())
        conditions = np.array([velocity_m_s.real, velocity_m_s.imag, turn.real, turn.imag, turn_rate_rad_s, mean_s])
        rates = self._rates(values, mean_turns, mean_s)
        self._held, self._moments, self._sampled_m = {}, [], place_m
        return FieldSample(np.array([x_m, y_m]) - driven_m, values, mean_turns, rates, conditions)

    def _note_moment(self, x_m: float, y_m: float, heading_rad: float, clock_s: float) -> None:
        if (before := self._before) and (step_s := clock_s - before[3]) > 1e-3:
            self.velocity_m_s = complex(x_m - before[0], y_m - before[1]) / step_s
            self._turn_rate_rad_s = wrap(heading_rad - before[2]) / step_s
        self._before = x_m, y_m, heading_rad, clock_s
        self._moments.append((*self._before, self.velocity_m_s.real, self.velocity_m_s.imag, self._turn_rate_rad_s))

    def _rates(self, values: Floats, mean_turns: Points, clock_s: float) -> Floats:
        """A vector's is that of its parts as the sensor read them, turned as its value is."""
        rates, read, pairs = np.full(MAX_CHANNELS, np.nan), values.copy(), self._vectors.pairs()
        turns = [cmath.rect(1.0, cmath.phase(rotor)) for rotor in mean_turns.tolist()]
        for vector, x, y in pairs:
            unturned = complex(values[x], values[y]) / turns[vector]
            read[x], read[y] = unturned.real, unturned.imag
        for channel in self._held:
            if (before := self._sampled.get(channel)) and clock_s > before[1]:
                rates[channel] = (read[channel] - before[0]) / (clock_s - before[1])
            self._sampled[channel] = float(read[channel]), clock_s
        for vector, x, y in pairs:
            turned = complex(rates[x], rates[y]) * turns[vector]
            rates[x], rates[y] = turned.real, turned.imag
        return rates

    def _values(self, heading_rad: float) -> tuple[Floats, Points]:
        values, mean_turns = np.full(MAX_CHANNELS, np.nan), np.ones(len(self._vectors), complex)
        for channel, readings in self._held.items():
            values[channel] = median(value for value, _ in readings)
        for vector, x, y in self._vectors.pairs():
            if x in self._held:  # the front end passes both parts or neither
                turns = np.array([cmath.rect(1.0, then_rad - heading_rad) for _, then_rad in self._held[x]])
                mean = np.mean(turns * (np.array(self._held[x])[:, 0] + 1j * np.array(self._held[y])[:, 0]))
                values[x], values[y], mean_turns[vector] = mean.real, mean.imag, turns.mean()
        return values, mean_turns
