"""The `[start]`, `[motion]` and `[wheels]` tables."""

from typing import Annotated

import msgspec

from hostlink.formats.settings import Finite, NonNegative, Positive, Table

MAX_LAG_S = 5.0
MAX_VECTORS = 4  # each takes six of the pose filter's states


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
    distance_noise: NonNegative = 0.0  # metres for the root of each metre driven
    veer_noise: NonNegative = 0.0  # radians for the root of each metre driven
    turn_noise: NonNegative = 0.0  # radians for the root of each radian turned
    turn_scale_sigma: NonNegative = 0.0
    veer_sigma: NonNegative = 0.0  # of a steady turn for each metre driven, as unequal wheels give
    learn: bool = False  # whether the noises and sigmas are learnt from the drive, in place of those above

    def with_noise_of(self, other: "MotionSettings") -> "MotionSettings":
        return msgspec.structs.replace(self, **{key: getattr(other, key) for key in NOISE_KEYS})

    @property
    def claims_perfection(self) -> bool:
        return not (self.learn or any(getattr(self, key) for key in NOISE_KEYS))


NOISE_KEYS = tuple(key for key in MotionSettings.__struct_fields__ if key.endswith(("_noise", "_sigma")))

# With no [motion] table at all, the noise is learnt. What cannot learn assumes a small uncalibrated robot.
UNCALIBRATED = MotionSettings(
    position_noise=0.01, heading_noise=0.02, speed_scale_sigma=0.05, turn_bias_sigma=0.005, learn=True
)


class WheelSettings(Table, frozen=True):
    track: Positive
    diameters: tuple[Positive, Positive]
    ticks_per_turn: Positive
