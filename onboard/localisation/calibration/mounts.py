"""Where the sensors sit on the robot: what `[sensors.NAME]` states, and the state that learns the rest."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from hostlink.model.estimates import without_unit
from onboard.localisation.calibration.terms import Effect
from onboard.localisation.settings import SensorSettings
from onboard.localisation.state.blocks import Block

GPS, CAMERA = "gps", "camera"
FIELD_ARM = "field/arm"

# Users choose the map's spacing to suit the vehicle, so it says about how far from the axle a sensor can be.
_ARM_CELLS, _ARM_RANGE_M = 0.6, (0.03, 0.5)


@dataclass(frozen=True)
class Arm:
    """A lever arm, forward + i left, from the middle of the axle: what was stated, plus a block that is learnt."""

    stated_m: complex
    block: Block


def channels_by_name(
    vectors: Mapping[str, tuple[str, str]], features: Sequence[str], in_use: Set[str]
) -> dict[str, Sequence[str]]:
    """The channels that each NAME of `[sensors.NAME]` stands for. A channel's unit may be left out of it."""
    firsts = {y: x for x, y in vectors.values()}
    channels: dict[str, Sequence[str]] = {without_unit(name) or name: (firsts.get(name, name),) for name in in_use}
    channels |= {name: (firsts.get(name, name),) for name in in_use}
    return channels | {name: pair[:1] for name, pair in vectors.items()} | {CAMERA: features}


@dataclass(frozen=True)
class Mounts:
    """The field sensors share one arm, which loop closure learns. One that sits apart has a term of its own.

    If any position is stated, the shared arm is their mean, and each other sensor is at the axle until it is learnt.
    """

    field_arm: Arm
    gps_arm: Arm
    gps_lag_s: float = 0.0
    terms: Mapping[str, Mapping[Effect, list[float]]] = field(default_factory=dict)  # stated, by channel

    @classmethod
    def of(
        cls,
        sensors: Mapping[str, SensorSettings],
        vectors: Mapping[str, tuple[str, str]],
        features: Sequence[str],
        in_use: Set[str],
        spacing_m: float,
    ) -> "Mounts":
        def arm(name: str, stated: Sequence[tuple[float, float]]) -> Arm:
            sigma_m = 0.0 if stated else float(np.clip(_ARM_CELLS * spacing_m, *_ARM_RANGE_M))
            return Arm(
                complex(*np.mean(stated, axis=0)) if stated else 0j, Block(name, (sigma_m, sigma_m), optional=True)
            )

        channels = channels_by_name(vectors, features, in_use)
        gps = sensors.get(GPS, SensorSettings())
        own = {name: each for name, each in sensors.items() if name != GPS and set(channels.get(name, ())) & in_use}
        shared = arm(FIELD_ARM, [each.position for each in own.values() if each.position])
        terms: dict[str, dict[Effect, list[float]]] = {}
        for name, each in own.items():
            for channel in channels[name]:
                if each.position:
                    apart_m = complex(*each.position) - shared.stated_m
                    terms.setdefault(channel, {})[Effect.POSITION] = [apart_m.real, apart_m.imag]
                if each.lag is not None:
                    terms.setdefault(channel, {})[Effect.LAG] = [each.lag]
        return cls(shared, arm("gps/arm", [gps.position] if gps.position else []), gps.lag or 0.0, terms)
