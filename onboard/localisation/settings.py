"""The `[start]`, `[motion]` and `[wheels]` tables."""

from typing import Annotated

import msgspec

from hostlink.formats.settings import Finite, NonNegative, Positive, Table

MAX_LAG_S = 5.0


class StartSettings(Table, frozen=True):
    x: Finite = 0.0
    y: Finite = 0.0
    heading: Finite = 0.0
    sigma: NonNegative = 0.01
    heading_sigma: NonNegative = 0.01


class MotionSettings(Table, frozen=True):
    position_noise: NonNegative = 0.0
    heading_noise: NonNegative = 0.0
    speed_scale_sigma: NonNegative = 0.0
    turn_bias_sigma: NonNegative = 0.0
    drift_sigma: NonNegative = 0.0
    lag: Annotated[float, msgspec.Meta(ge=0, le=MAX_LAG_S)] = 0.0
    speed_gain: Finite = 1.0
    turn_gains: tuple[Finite, Finite] = (1.0, 1.0)  # for left (positive) and right turns


# With no [motion] table at all, assume a small uncalibrated robot rather than a perfect one.
UNCALIBRATED = MotionSettings(position_noise=0.01, heading_noise=0.02, speed_scale_sigma=0.05, turn_bias_sigma=0.005)


class WheelSettings(Table, frozen=True):
    track: Positive
    diameters: tuple[Positive, Positive]
    ticks_per_turn: Positive
