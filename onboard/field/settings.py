"""The `[area]`, `[field]` and `[trend]` tables."""

import math
from typing import Annotated, Literal

import msgspec

from hostlink.formats.common.settings import Finite, NonNegative, Positive, Table
from hostlink.formats.gps.fixes import Degrees
from hostlink.model.estimates import without_unit

MAX_CHANNELS = 32


class AreaSettings(Table, frozen=True):
    """Along an axis with no bounds, the map grows where the robot drives."""

    x: tuple[Finite, Finite] | None = None
    y: tuple[Finite, Finite] | None = None
    spacing: Positive = 0.25
    boundary: Literal["free", "torus"] = "free"
    origin: Degrees | None = None  # of the map's (0, 0), with x east and y north

    def __post_init__(self) -> None:
        for name, ends in (("x", self.x), ("y", self.y)):
            if ends and ends[1] <= ends[0]:
                raise ValueError(f"{name} must be [low, high] with low below high, not [{ends[0]:g}, {ends[1]:g}]")
        if self.boundary == "torus" and not self.bounded:
            raise ValueError("a torus needs both x and y")

    @property
    def bounded(self) -> bool:
        return self.x is not None and self.y is not None

    @property
    def ranges_m(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Of x and y; infinite where none is given."""
        return self.x or (-math.inf, math.inf), self.y or (-math.inf, math.inf)

    def without_origin(self) -> "AreaSettings":
        """What shapes the map. An origin only says where it lies, and may come later."""
        return msgspec.structs.replace(self, origin=None)


class ChannelSettings(Table, frozen=True):
    """Guesses about one channel, in its own units. What is left out is learnt."""

    length: Positive | None = None
    sigma: Positive | None = None
    noise: Positive | None = None
    mean: Finite | None = None
    hypotheses: list[tuple[Positive, Positive]] | None = None


class FieldSettings(ChannelSettings, frozen=True):
    """Guesses about every channel; `[field.channel.NAME]` overrides them for one."""

    persist: bool = True
    channel: dict[str, ChannelSettings] = msgspec.field(default_factory=dict)

    def for_channel(self, name: str) -> ChannelSettings:
        """A name such as `Temp (C)` is also found without its unit."""
        own = self.channel.get(name) or self.channel.get(without_unit(name), ChannelSettings())
        keys = ChannelSettings.__struct_fields__
        return ChannelSettings(*(getattr(self if getattr(own, key) is None else own, key) for key in keys))


class TrendSettings(Table, frozen=True):
    """The Sensors paper's time-varying mean (eqs. 13 and 14). On the robot, one step is one second."""

    centres: list[tuple[Finite, Finite]]
    widths: list[Annotated[float, msgspec.Meta(gt=0)]]
    noise: NonNegative
    sigma: Positive
    decay: Annotated[float, msgspec.Meta(ge=0, le=1)] = 1.0

    def __post_init__(self) -> None:
        if not self.centres or len(self.centres) != len(self.widths):
            raise ValueError(f"needs one width for each centre, not {len(self.widths)} for {len(self.centres)}")
