"""The `[start]`, `[motion]`, `[wheels]` and `[sensors.NAME]` tables."""

from typing import Annotated, Literal, get_args

import msgspec

from hostlink.formats.common.settings import Finite, NonNegative, Positive, Table

MAX_LAG_S = 5.0
MAX_SENSOR_LAG_S = 60.0
MAX_FIX_LAG_S = 2.0
MAX_ARM_M = 100.0
MAX_VECTORS = 4  # each takes six of the pose filter's states

StartPart = Literal["position", "heading"]
START_KEYS: dict[StartPart, set[str]] = {"position": {"x", "y", "sigma"}, "heading": {"heading", "heading_sigma"}}
NoiseKey = Literal[
    "position_noise",
    "heading_noise",
    "speed_scale_sigma",
    "turn_bias_sigma",
    "drift_sigma",
    "distance_noise",
    "veer_noise",
    "turn_noise",
    "turn_scale_sigma",
    "veer_sigma",
]
NOISE_KEYS: tuple[NoiseKey, ...] = get_args(NoiseKey)


class StartSettings(Table, frozen=True):
    x: Finite = 0.0
    y: Finite = 0.0
    heading: Finite = 0.0
    sigma: NonNegative = 0.01
    heading_sigma: NonNegative = 0.01
    unknown: tuple[StartPart, ...] = ()  # these are only a guess; `load_config` lists those that no file states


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
    # Which noises and sigmas are learnt, in place of their values above. `load_config` lists those that no file states.
    learn: bool | tuple[NoiseKey, ...] = False

    @property
    def learnt_keys(self) -> tuple[NoiseKey, ...]:
        return NOISE_KEYS * self.learn if isinstance(self.learn, bool) else self.learn

    def with_learnt(self, other: "MotionSettings") -> "MotionSettings":
        """With the other's values for the keys that are learnt."""
        return msgspec.structs.replace(self, **{key: getattr(other, key) for key in self.learnt_keys})

    @property
    def claims_perfection(self) -> bool:
        return not (self.learn or any(getattr(self, key) for key in NOISE_KEYS))


# An estimator that cannot learn takes these in place of what is to be learnt: a small uncalibrated robot's.
UNCALIBRATED = MotionSettings(
    position_noise=0.01, heading_noise=0.02, speed_scale_sigma=0.05, turn_bias_sigma=0.005, learn=True
)


_Arm = Annotated[float, msgspec.Meta(ge=-MAX_ARM_M / 4, le=MAX_ARM_M / 4)]


class SensorSettings(Table, frozen=True):
    """What the user knows of a channel, a vector, `gps` or `camera`. What is left out is learnt."""

    position: tuple[_Arm, _Arm] | None = None  # metres forward and left of the middle of the axle
    lag: Annotated[float, msgspec.Meta(ge=0, le=MAX_SENSOR_LAG_S)] | None = None


class WheelSettings(Table, frozen=True):
    track: Positive
    diameters: tuple[Positive, Positive]
    ticks_per_turn: Positive
