"""`MagneticField` messages as channels in microteslas, along the robot's axes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hostlink.formats.bags.mounting import UNREPORTED, in_robot_axes, xyz
from hostlink.formats.bags.topics import channel_name
from hostlink.model.estimates import Floats

# The message asks for teslas, but many drivers send their chip's unit. The Earth's field, 22 to 67 µT, tells which.
# Each unit has its size in µT and the strengths that are taken for it, which leave room for the robot's own iron.
_UNITS = (
    ("teslas", 1e6, 1e-6, 5e-3),
    ("gauss", 100.0, 0.05, 5.0),
    ("milligauss", 0.1, 220.0, 670.0),
    ("microteslas", 1.0, 5.0, 5e3),
    ("nanoteslas", 1e-3, 5e3, 5e6),
)


class Magnetometer:
    def __init__(self, topic: str, messages: Sequence[Any], to_robot: Floats) -> None:
        """`messages` are a sample of the topic's, which shows its unit and which axes it reports."""
        self._to_robot, self._to_microteslas = to_robot, _UNITS[0][1]
        self.name, self.note = channel_name(topic), ""
        fields = [field for message in messages if (field := _reported(message)) is not None]
        reported = np.isfinite([in_robot_axes(to_robot, field) for field in fields]).reshape(-1, 3)
        self.channels = {index: f"{self.name}_{axis}" for index, axis in enumerate("xyz") if reported[:, index].any()}
        if fields:
            self._recognise_unit(topic, float(np.median([math.hypot(*field[np.isfinite(field)]) for field in fields])))

    @property
    def horizontal(self) -> tuple[str, str] | None:
        """The forward and left channels, if it has both."""
        return (self.channels[0], self.channels[1]) if {0, 1} <= self.channels.keys() else None

    def read(self, message: Any) -> dict[str, float]:
        """Raises ValueError for a message with no reading."""
        field = _reported(message)
        parts = [math.nan] * 3 if field is None else in_robot_axes(self._to_robot, field).tolist()
        values = {name: self._to_microteslas * parts[index] for index, name in self.channels.items()}
        if not (values := {name: value for name, value in values.items() if math.isfinite(value)}):
            raise ValueError("messages with no reading")
        return values

    def _recognise_unit(self, topic: str, strength: float) -> None:
        unit = next((each for each in _UNITS if each[2] <= strength < each[3]), None)
        if unit is None:
            self.note = f"{topic} reads about {strength:.3g}, the Earth's field in no usual unit; it is taken as teslas"
        elif unit is not _UNITS[0]:
            self._to_microteslas = unit[1]
            self.note = f"{topic} reads about {strength:.3g}, so it is taken as {unit[0]} and not teslas"


def _reported(message: Any) -> Floats | None:
    """NaN marks an axis that the sensor lacks. A driver that has no reading yet sends zeros."""
    field = xyz(message.magnetic_field)
    has_reading = message.magnetic_field_covariance[0] != UNREPORTED and field[np.isfinite(field)].any()
    return field if has_reading else None
