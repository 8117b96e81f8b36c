"""The errors that a field sensor may have. Each term is linear: corrected reading = reading - slopes @ term.

A *sensor* is one channel, or a vector's two. Its reading is a complex number: forward + i left for a vector, and real
otherwise. A *visit* is a stretch of driving from one start or pick-up to the next.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.frontend.sampler import CLOCK, MEAN_TURN, TURN_RATE, VELOCITY
from onboard.maths.se2 import Points, as_points

EARLIER = -1  # the visit of a sample whose own offset, gain and drift have already been taken out

_SETTLING_S = np.array([40.0, 160.0, 640.0, 2560.0, 10240.0])  # sums of these fit a warm-up or a slow drift
_BOTH_AXES = np.array([1, 1j])


class Effect(StrEnum):
    POSITION = "position"  # metres forward and left of where the other sensors are
    LAG = "lag"  # seconds, of a first-order response or a short delay
    LOAD = "load"  # an offset for each m/s, as the motors' current gives
    TURNING = "turning"  # an offset that turns with the robot; for a vector, a correction of its hard iron
    SOFT_IRON = "soft_iron"  # reading = vector + soft iron x its conjugate
    OFFSET = "offset"
    GAIN = "gain"  # the share of a reading's distance from the site's mean that is too much
    DRIFT = "drift"  # the amplitudes of exponentials in the visit's time


class Sensor(NamedTuple):
    name: str
    channels: tuple[int, ...]
    vector: int | None = None

    def read(self, table: Floats) -> Points:
        """Its column of a table (sample, channel)."""
        return np.asarray(table[:, self.channels] @ _BOTH_AXES[: len(self.channels)])


class Readings(NamedTuple):
    """Samples as they were read. Those of a saved map have no rates or motion, so no sensor's term reaches them."""

    values: Floats  # (sample, channel), nan where missing
    rates: Floats  # of the values, for each second
    conditions: Floats  # as `FieldSample` has them
    mean_turns: Points  # (sample, vector)
    headings_rad: Floats
    visits: Indices

    @property
    def axes(self) -> Points:
        """The robot's mean forward axis during each sample, in the map's frame."""
        return np.asarray(as_points(self.conditions[:, MEAN_TURN]) * np.exp(1j * self.headings_rad))

    @property
    def velocities_m_s(self) -> Points:
        """In the map's frame."""
        return np.asarray(as_points(self.conditions[:, VELOCITY]) * np.exp(1j * self.headings_rad))

    @property
    def turn_rates_rad_s(self) -> Floats:
        return self.conditions[:, TURN_RATE]


def sensor_slopes(effect: Effect, sensor: Sensor, readings: Readings, read: Points) -> Points:
    """(sample, size) of a term that stays with the sensor. `read` and the rates are in the map's units."""
    if effect is Effect.LAG:
        return np.asarray(-np.nan_to_num(sensor.read(readings.rates))[:, None])
    if effect is Effect.LOAD:
        return np.asarray(np.abs(readings.velocities_m_s)[:, None] * _offset_slopes(sensor, readings))
    if sensor.vector is None:
        return np.asarray(readings.axes[:, None].view(np.float64) + 0j)
    if effect is Effect.TURNING:
        return _offset_slopes(sensor, readings)
    turns = readings.mean_turns[:, sensor.vector]
    return np.asarray((read.conj() * turns**2 / np.maximum(np.abs(turns), 1e-9) ** 2)[:, None] * _BOTH_AXES)


def visit_slopes(
    effect: Effect, sensor: Sensor, readings: Readings, from_mean: Points, began_s: float, level_s: float
) -> Points:
    """(sample, size) of a term of one visit, for its samples. The drift is nil at the time `level_s`."""
    if effect is Effect.GAIN:
        return from_mean[:, None]
    offsets = _offset_slopes(sensor, readings)
    if effect is Effect.OFFSET:
        return offsets
    ages_s = np.maximum(readings.conditions[:, CLOCK, None] - began_s, 0.0)
    shapes = np.exp(-ages_s / _SETTLING_S) - np.exp(-max(level_s - began_s, 0.0) / _SETTLING_S)
    return np.asarray((shapes[:, :, None] * offsets[:, None]).reshape(len(offsets), shapes.shape[1] * offsets.shape[1]))


def drift_over(duration_s: float) -> Floats:
    """The Jacobian of an offset's change from a visit's start, in the amplitudes of its drift."""
    return np.asarray(np.expm1(-duration_s / _SETTLING_S))[None]


def _offset_slopes(sensor: Sensor, readings: Readings) -> Points:
    if sensor.vector is None:
        return np.ones((len(readings.visits), 1), complex)
    return np.asarray(readings.mean_turns[:, sensor.vector, None] * _BOTH_AXES)
